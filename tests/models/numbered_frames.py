"""VNA frames whose level tells their number, so that a test can follow each frame end to end.

An ideal VNA sees one point at the centre of cell k, which over N frequencies is the phase ramp
``S exp(-2πi k n / N)``. The profile of a frame therefore shows exactly ``level(sequence) * TARGET``
in that cell. A frame that is lost, repeated or corrected by the wrong calibration shows at once.
"""

import numpy as np

from .physics import stepped_cell_m

BAND_HZ, STEPS = (9e9, 10e9), 128
CELL_M = stepped_cell_m(STEPS, BAND_HZ[1] - BAND_HZ[0])
CELL = 20
TARGET = np.array([[1.0, 0.25j], [0.25j, -0.5]])


def level(sequence):
    """Return a frame's amplitude. The period is prime, so no usual block length hides a slip."""
    return 1 + np.asarray(sequence) % 97 / 100


def frames(first, count, target=TARGET):
    """Return ``[frame, transmit, receive, step]`` for ``count`` frames from number ``first``."""
    ramp = np.exp(-2j * np.pi * CELL * np.arange(STEPS) / STEPS)
    levels = level(np.arange(first, first + count))[:, None, None, None]
    return (levels * target.T[:, :, None] * ramp).astype(np.complex64)
