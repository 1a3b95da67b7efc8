"""The one rule for which frames go into a coherent average or a dwell.

A frame's quality flags give it a rank, and an average uses only the frames of the best rank that it
has. The compiled frame loop applies the rule frame by frame, and
:mod:`..estimators.coherent_average` applies it to whole arrays. So both functions here take numbers
or arrays, in a kernel or from Python. For that reason they multiply by a condition, and never
branch.
"""

from __future__ import annotations

from typing import Any

from ..results import NOT_CLEAN, UNUSABLE, Quality
from .jit import subroutine

CLEAN, DOUBTFUL, NOISY_REFERENCE, EMPTY = range(4)
"""The ranks, best first. A doubtful frame has a fault such as clipping. An empty one is never used.

The frame loop can tell a reference that is only noise from one that is missing. It gives such a
frame a rank of its own, so that a user who has no better frames still sees a flagged result.
"""

_INCOMPLETE = int(Quality.INCOMPLETE)


@subroutine
def frame_rank(flags: Any) -> Any:
    """Return the rank that a frame's flags give it."""
    return DOUBTFUL * ((flags & NOT_CLEAN) != 0) + (EMPTY - DOUBTFUL) * ((flags & UNUSABLE) != 0)


@subroutine
def average_flags(merged: Any, used: Any, average: int) -> Any:
    """Return an average's flags, given the ``merged`` flags of all its frames.

    The average is also incomplete if it ``used`` fewer frames than the ``average`` asked for.
    """
    return merged | _INCOMPLETE * ((average > 1) & (used < average))
