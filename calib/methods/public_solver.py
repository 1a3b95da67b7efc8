"""How a solver's warnings reach its caller.

A solver only returns its warnings, in ``Solution.warnings``. :func:`public_solver` also issues them
through Python's ``warnings`` module, so that a script cannot miss them. A campaign stores them in
the calibration instead, so it calls the solver through :func:`without_python_warnings`. No warning
filter is touched, since the filters are shared by all threads.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import ParamSpec

import numpy as np

from ..errors import CalibrationWarning
from ..fitting.checks import ERRORS_UNKNOWN
from ..solution import Solution

_Arguments = ParamSpec("_Arguments")


def public_solver(solver: Callable[_Arguments, Solution]) -> Callable[_Arguments, Solution]:
    """Make a solver issue each warning of its solution as a :class:`CalibrationWarning`.

    The warning of unknown errors is not issued, since exact data without redundancy always draw
    it. NumPy's floating-point warnings are silenced, since a solver judges its own NaNs.
    """
    quiet_solver = np.errstate(all="ignore")(solver)

    @functools.wraps(quiet_solver)
    def warning_solver(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Solution:
        solution = quiet_solver(*args, **kwargs)
        for warning in solution.warnings:
            if warning != ERRORS_UNKNOWN:
                warnings.warn(str(warning), CalibrationWarning, stacklevel=2)
        return solution

    return warning_solver


def without_python_warnings(
    solver: Callable[_Arguments, Solution],
) -> Callable[_Arguments, Solution]:
    """Return a :func:`public_solver` that only returns its warnings, in ``Solution.warnings``."""
    return solver.__wrapped__  # type: ignore[attr-defined, no-any-return]
