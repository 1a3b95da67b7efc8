"""How a calibration says that it cannot, or can hardly, be trusted."""


class UndeterminedError(ValueError):
    """The measurements cannot determine the distortion. The message says what would."""


class CalibrationWarning(UserWarning):
    """A solution was found, but deserves doubt. It is also in ``Solution.warnings``."""
