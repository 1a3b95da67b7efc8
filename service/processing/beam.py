"""The antenna's beam as one chain sees it: averaged over the chain's band, under its window.

A range profile weights each frequency's amplitude by the window ``w``. So the peak of a point's
echo is a mean of amplitudes under ``w``. The power of a surface or a volume is, by Parseval's
theorem, a mean of powers under ``w²``, in which each frequency counts by its beam's solid angle.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...calib.algebra import Real
from ...dsp.diagnostics import Diagnostic
from ...dsp.windows import make_window
from ..core.antenna import Antenna
from .chain import Chain

# The band is averaged in at most this many pieces. A beamwidth varies smoothly, so the chosen
# number costs no accuracy that matters, and keeps the work for each row small.
_MOST_PIECES = 32
# Two beams whose centres lie a whole beamwidth apart lose 6 dB. Each horn is then at its half-power
# point, and beyond that a real horn's pattern parts from a Gaussian one.
_TRUSTED_OVERLAP = 0.25
# No more loss than this is taken out (20 dB). It is a chosen limit, which keeps the antennas' own
# coupling, at a range where the beams do not meet, from being raised without bound.
_LEAST_OVERLAP = 0.01

_BEAMS_APART = Diagnostic(
    "beams_barely_overlap",
    "The echo is so near that the beams of the two antennas barely overlap. They lose over 6 dB "
    "there, and the correction depends on the edges of their patterns: measure from farther away, "
    "or turn the antennas towards each other and state toe_in_deg",
)


class Beam:
    """The beamwidth and the overlap of an antenna, over the frequencies of a chain."""

    def __init__(self, chain: Chain, antenna: Antenna) -> None:
        self._antenna = antenna
        frequency_hz = chain.processor.frequency_hz
        window = make_window(chain.setup.processing.window, len(frequency_hz))
        widths_rad = antenna.beamwidth_at(frequency_hz)
        varies = bool(np.ptp(widths_rad))
        self.beamwidth_rad = float(
            np.sqrt(np.average(widths_rad**2, weights=window**2)) if varies else widths_rad[0]
        )
        """The constant beamwidth that would gather the same power from a surface or a volume."""
        self.has_two_antennas = bool(antenna.baseline_m or antenna.toe_in_deg)
        """False if every overlap is 1."""
        pieces = min(_MOST_PIECES, len(window)) if varies else 1
        starts = np.arange(pieces) * len(window) // pieces
        counts = np.diff(starts, append=len(window))
        self._piece_hz = np.add.reduceat(frequency_hz, starts) / counts
        self._point_weights = np.add.reduceat(window, starts)
        filling = (window * widths_rad) ** 2
        self._filling_weights = np.add.reduceat(filling, starts) / filling.sum()

    def filled_overlap(self, range_m: ArrayLike) -> Real:
        """Return the factor on the calibrated power of a surface or a volume at each range."""
        return np.asarray(self.overlap_at(range_m, self._piece_hz) @ self._filling_weights)

    def point_overlap(self, range_m: ArrayLike) -> Real:
        """Return the factor on the calibrated peak power of a point at each range."""
        amplitude = np.sqrt(self.overlap_at(range_m, self._piece_hz)) @ self._point_weights
        return np.asarray(amplitude**2)

    def overlap_at(self, range_m: ArrayLike, frequency_hz: Real) -> Real:
        """Return ``[..., frequency]``: the factor on the calibrated power from ``range_m[...]``."""
        overlap = self._antenna.overlap(np.asarray(range_m)[..., None], frequency_hz)
        return np.maximum(overlap, _LEAST_OVERLAP)

    def warnings(self, range_m: ArrayLike) -> list[Diagnostic]:
        """Return a warning if the correction is doubtful for an echo at any of these ranges."""
        if not self.has_two_antennas:
            return []
        overlap = self._antenna.overlap(np.asarray(range_m)[..., None], self._piece_hz)
        return [_BEAMS_APART] if np.any(overlap @ self._point_weights < _TRUSTED_OVERLAP) else []
