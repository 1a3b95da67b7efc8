"""Detections as points: a mean over frames would mix one target with another."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from ....dsp.results import FAULTS
from ...core.result import Result
from .header import FileHeader

_MOST_ROWS = 4000
_SHOWN = {"range_m": "Range (m)", "velocity_m_s": "Velocity (m/s)"}


def draw_targets(figure: Figure, head: FileHeader, blocks: Iterable[Result]) -> int:
    """Range and velocity against time, coloured by strength. Returns the rows flagged."""
    step = -(-head.rows // _MOST_ROWS)
    kept, times, faults = [], [], []
    row = flagged = 0
    for block in blocks:
        taken = slice(-row % step, None, step)
        kept.append(block.data[taken].copy())
        times.append(block.stamps.time_ns[taken].copy())
        faults.append(block.stamps.flags[taken] & FAULTS != 0)
        row += len(block.data)
        flagged += int(np.count_nonzero(block.stamps.flags))
    data, time_ns, faulty = np.concatenate(kept), np.concatenate(times), np.concatenate(faults)
    if not faulty.all():
        data[faulty] = np.nan
    # The weakest first, so that the strongest is drawn on top.
    found = dict(zip(head.form.axes["quantity"].values, data[:, ::-1].T, strict=True))
    time_s = np.broadcast_to((time_ns - time_ns[0]) / 1e9, found["snr_db"].shape)
    names = [name for name in _SHOWN if name == "range_m" or np.isfinite(found[name]).any()]
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        points = axes.scatter(time_s, found[name], c=found["snr_db"], s=12, rasterized=True)
        axes.set(xlabel="Time (s)", ylabel=_SHOWN[name])
        axes.grid(alpha=0.3)
        axes.label_outer()
    figure.colorbar(points, ax=panels, label="Signal to noise (dB)")
    return flagged
