"""Which echo is which element, and when it is measured, in a radar that sends H and V in turn.

The chirp radar and the stepped radar both work this way. A frame holds one pulse or sweep for each
transmit polarization, and each of those is received on every channel at once. Elements are in the
row-major order hh, hv, vh, vv, where the first letter is the receive polarization.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..capabilities import BaseRadar
from ..checks import ELEMENTS
from ..diagnostics import Diagnostic
from .field_checks import PAUSE_RATIO

DOPPLER_OPTIONS = ("doppler", "suppress_fixed", "frame_period_s")
"""The options of a processor that belong to Doppler mode."""


def switched_echoes(
    transmit: Sequence[str], channels: Sequence[str]
) -> tuple[tuple[int, ...], NDArray[np.float64]]:
    """Return where a frame's echoes are, and which element each echo measures.

    The first result indexes the frame's ``(transmit, channel)`` axes, flattened into one. The
    second, ``[1, element, echo]``, is 1 where the echo measures the element and 0 elsewhere.
    """
    indices, elements = [], []
    for pulse, sent in enumerate(transmit):
        for received in ("h", "v"):
            if received in channels:
                indices.append(pulse * len(channels) + channels.index(received))
                elements.append(ELEMENTS.index(received + sent))
    return tuple(indices), np.eye(4)[None, :, elements]


def reference_rows(transmit: Sequence[str], channels: Sequence[str], name: str) -> tuple[int, ...]:
    """Return where each pulse's channel ``name`` is, as in :func:`switched_echoes`, if anywhere."""
    if name not in channels:
        return ()
    return tuple(range(channels.index(name), len(transmit) * len(channels), len(channels)))


def switched_times_s(
    transmit: Sequence[str], channels: Sequence[str], frame_duration_s: float
) -> dict[str, float]:
    """Return the time from the start of a frame to each element that is measured."""
    interval_s = frame_duration_s / len(transmit)
    return {
        element: transmit.index(element[1]) * interval_s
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
    back_to_back = (frame_period_s or 0) < PAUSE_RATIO * radar.frame_duration_s
    if radar.element_times_known or back_to_back:
        return ()
    return (
        Diagnostic(
            "pulse_timing_assumed",
            f"H and V are taken to be {radar.frame_duration_s / 2:g} s apart. If they are not, the "
            f"matrices of moving targets are wrong: state {key}.",
        ),
    )
