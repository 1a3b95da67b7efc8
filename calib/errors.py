"""The exceptions and the warning class of ``sinclair.calib``.

Every module of the package raises these for bad input. The service shows their messages to users,
and treats any other exception from the package as a bug.
"""


class CalibrationInputError(ValueError):
    """An argument, a measurement or a calibration file is wrong.

    The message names the cause. Any other exception from ``sinclair.calib`` is a bug in Sinclair.
    """


class UndeterminedError(CalibrationInputError):
    """The measurements cannot determine the distortion. The message says what would."""


class CalibrationWarning(UserWarning):
    """A solution was found, but deserves doubt. It is also in ``Solution.warnings``."""
