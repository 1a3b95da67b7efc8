"""How a calibration says that it cannot, or can hardly, be trusted."""


class CalibrationInputError(ValueError):
    """An argument, a measurement or a calibration file is wrong.

    The message names the cause. Any other exception from ``sinclair.calib`` is a bug in Sinclair.
    """


class UndeterminedError(CalibrationInputError):
    """The measurements cannot determine the distortion. The message says what would."""


class CalibrationWarning(UserWarning):
    """A solution was found, but deserves doubt. It is also in ``Solution.warnings``."""
