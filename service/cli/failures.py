"""How a command that fails tells the user: one line for a mistake, and a traceback for a bug.

``main`` sends every exception here, and so does ``sinclair process`` for each recording that fails.
"""

from __future__ import annotations

import sys
import traceback

from ..core.errors import InputError

MISTAKE_STATUS = 2
"""The exit status for input that the user can correct. argparse uses it for a wrong flag too."""
BUG_STATUS = 70
"""The exit status for a bug in Sinclair. It is ``EX_SOFTWARE`` of BSD's sysexits.h."""


def report_failure(error: Exception, prefix: str = "") -> int:
    """Print an exception on standard error, and return the exit status that goes with it."""
    if not _is_mistake(error):
        traceback.print_exception(error)
        advice = "This is a bug in Sinclair. Please report it with the traceback above."
        print(f"sinclair: {prefix}internal error. {advice}", file=sys.stderr)
        return BUG_STATUS
    cause = str(error)
    if isinstance(error, OSError) and error.filename and error.strerror:
        cause = f"{error.filename}: {error.strerror}"
    print(f"sinclair: error: {prefix}{cause}", file=sys.stderr)
    return MISTAKE_STATUS


def _is_mistake(error: Exception) -> bool:
    if isinstance(error, InputError | OSError):
        return True
    from ..core.user_errors import USER_ERRORS  # loads numba, which most failures need not wait for

    return isinstance(error, USER_ERRORS)
