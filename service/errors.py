"""Errors that a user can mend. The command line and HTTP show their text, never a traceback."""


class InputError(ValueError):
    """A file, a setting or a request is wrong; the message names the cause."""


class NotFoundError(InputError):
    """No radar, calibration, recording or token has that name."""


class ConflictError(InputError):
    """The request is sound, but not in the present state."""
