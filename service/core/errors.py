"""Errors that a user can mend. The command line and HTTP show their text, never a traceback."""


class InputError(ValueError):
    """A file, a setting or a request is wrong; the message names the cause."""


class NotFoundError(InputError):
    """No radar, calibration, recording or token has that name."""


class ConflictError(InputError):
    """The request is sound, but not in the present state."""


class OverrunError(InputError):
    """A lossless client wants frames that are no longer in the buffer."""


class BusyError(InputError):
    """A stated limit on clients or on the rate of requests is reached."""


class UnavailableError(InputError):
    """A relay cannot reach the radar just now."""
