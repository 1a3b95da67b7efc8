"""Draws detections as points of range and velocity against time, coloured by their SNR.

``plot`` calls this for a product that has a ``target`` axis. Such rows cannot be averaged as other
products are, because a mean over frames would mix one target with another. A long result is thinned
to every n-th row instead.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from ...core.result import ROW_FAULTS, Result
from .header import FileHeader

# At most this many rows are drawn. It is a chosen limit, of a few rows for each pixel across.
_MOST_ROWS = 4000
_PANEL_LABELS = {"range_m": "Range (m)", "velocity_m_s": "Velocity (m/s)"}


def draw_targets(figure: Figure, head: FileHeader, blocks: Iterable[Result]) -> int:
    """Draw the detections, and return how many rows have a flag.

    Rows with a fault are left out, unless all have one. Velocity gets a panel only if it is known.
    """
    stride = math.ceil(head.rows / _MOST_ROWS)
    kept, times, faults = [], [], []
    row = flagged = 0
    for block in blocks:
        taken = slice(-row % stride, None, stride)  # The stride carries on from the last block.
        kept.append(block.data[taken].copy())
        times.append(block.stamps.time_ns[taken].copy())
        faults.append(block.stamps.flags[taken] & ROW_FAULTS != 0)
        row += len(block.data)
        flagged += int(np.count_nonzero(block.stamps.flags))
    data, time_ns, faulty = np.concatenate(kept), np.concatenate(times), np.concatenate(faults)
    if not faulty.all():
        data[faulty] = np.nan
    # The targets are reversed to put the weakest first, so the strongest is drawn on top.
    quantities = dict(zip(head.form.axes["quantity"].values, data[:, ::-1].T, strict=True))
    time_s = np.broadcast_to((time_ns - time_ns[0]) / 1e9, quantities["snr_db"].shape)
    names = [
        name for name in _PANEL_LABELS if name == "range_m" or np.isfinite(quantities[name]).any()
    ]
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        points = axes.scatter(
            time_s, quantities[name], c=quantities["snr_db"], s=12, rasterized=True
        )
        axes.set(xlabel="Time (s)", ylabel=_PANEL_LABELS[name])
        axes.grid(alpha=0.3)
        axes.label_outer()
    figure.colorbar(points, ax=panels, label="Signal to noise (dB)")
    return flagged
