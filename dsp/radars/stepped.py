"""The stepped-frequency processor, for network analysers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..kernels.engine import Signals
from .descriptions import SteppedRadar
from .spectral import SpectralProcessor, switched_echoes


@dataclass(eq=False, repr=False)
class SteppedProcessor(SpectralProcessor):
    """Turns complex ``raw[frame, transmit, channel, step]`` into scattering matrices.

    The options are those of :class:`ChirpProcessor`, whose division the analyser has done.
    """

    radar: SteppedRadar

    def _layout(self) -> tuple[Signals, NDArray[Any]]:
        radar = self.radar
        rows, elements = switched_echoes(radar.transmit, radar.channels)
        return Signals(rows, (), radar.steps, range(radar.steps), radar.full_scale), elements
