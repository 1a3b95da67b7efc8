"""Transmitting H and V in turn, as chirp and stepped radars do: which echo is which, and when."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..capabilities import BaseRadar
from ..checks import ELEMENTS
from ..diagnostics import Diagnostic

DOPPLER_OPTIONS = ("doppler", "suppress_fixed", "frame_period_s")


def switched_echoes(
    transmit: Sequence[str], channels: Sequence[str]
) -> tuple[tuple[int, ...], NDArray[Any]]:
    """Return the rows of a frame that hold echoes, and ``[1, 4, echo]``: each echo's element."""
    found = [
        (pulse * len(channels) + channels.index(received), 2 * r + "hv".index(sent))
        for pulse, sent in enumerate(transmit)
        for r, received in enumerate("hv")
        if received in channels
    ]
    rows, elements = zip(*found, strict=True)
    return rows, np.eye(4)[None, :, list(elements)]


def switched_times_s(
    transmit: Sequence[str], channels: Sequence[str], frame_duration_s: float
) -> dict[str, float]:
    """Return the time from the start of a frame to each element that is measured."""
    turn_s = frame_duration_s / len(transmit)
    return {
        element: transmit.index(element[1]) * turn_s
        for element in ELEMENTS
        if element[0] in channels and element[1] in transmit
    }


def timing_warnings(
    radar: BaseRadar, key: str, frame_period_s: float | None
) -> tuple[Diagnostic, ...]:
    """Warn if the time between H and V is assumed, because the field ``key`` is not stated.

    Frames that follow each other without a pause need no warning: the assumed time is then the
    only one possible.
    """
    if radar.element_times_known or (frame_period_s or 0) < 1.01 * radar.frame_duration_s:
        return ()
    return (
        Diagnostic(
            "pulse_timing_assumed",
            f"H and V are taken to be {radar.frame_duration_s / 2:g} s apart. If they are not, the "
            f"matrices of moving targets are wrong: state {key}.",
        ),
    )
