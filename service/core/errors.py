"""The errors that a user can put right, as opposed to bugs in Sinclair.

The command line and the HTTP routes show the text of these errors, and never a traceback. Each
subclass lets the routes choose a fitting status code. ``user_errors`` joins these errors with those
of ``dsp`` and ``calib``.
"""


class InputError(ValueError):
    """A file, a setting or a request is wrong. The message names the cause and the remedy."""


class NotFoundError(InputError):
    """No radar, calibration, recording or token has the name that was asked for."""


class ConflictError(InputError):
    """The request is valid, but the service cannot carry it out in its present state."""


class OverrunError(InputError):
    """A lossless client wants frames that are no longer in the buffer."""


class BusyError(InputError):
    """A limit on the number of clients, or on the rate of requests, has been reached."""


class UnavailableError(InputError):
    """A relay cannot reach the radar just now."""
