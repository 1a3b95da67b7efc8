"""Which exceptions are the user's mistake. Every other exception is a bug in Sinclair.

Catch :data:`USER_ERRORS`, never ``ValueError``: NumPy raises that for a wrong shape, and such a bug
must reach the log with its traceback. This module is apart from ``errors`` because it imports the
numerical packages, which ``sinclair --help`` must not wait for.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ...calib.errors import CalibrationInputError
from ...dsp.errors import RadarInputError
from .errors import InputError

USER_ERRORS = (InputError, RadarInputError, CalibrationInputError)


@contextmanager
def as_input_error() -> Iterator[None]:
    """Raise a refusal from ``dsp`` or ``calib`` as the service's own :class:`InputError`."""
    try:
        yield
    except (RadarInputError, CalibrationInputError) as error:
        raise InputError(str(error)) from error


def cause_of(error: Exception) -> str:
    """Return what to tell a user about a failure. The caller logs a bug with its traceback."""
    if isinstance(error, (*USER_ERRORS, OSError)):
        return str(error)
    return f"a bug in Sinclair, whose traceback is in the log ({type(error).__name__}: {error})"
