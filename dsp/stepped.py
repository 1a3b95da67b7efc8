"""The stepped-frequency processor, for network analysers."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .engine import Signals
from .radars import SteppedRadar
from .spectral import SpectralProcessor, switched_echoes


class SteppedProcessor(SpectralProcessor):
    """Turns complex ``raw[frame, transmit, channel, step]`` into scattering matrices.

    The options are those of :class:`ChirpProcessor`, whose division the analyser has done.
    """

    _AXES = "transmit, channel, step"

    def __init__(
        self,
        radar: SteppedRadar,
        window: str = "hann",
        correction: ArrayLike | None = None,
        threads: int = 1,
        *,
        padding: int = 1,
        average: int = 1,
        background: ArrayLike | None = None,
        range_law: str = "off",
    ) -> None:
        self.radar = radar
        rows, elements = switched_echoes(radar.transmit, radar.channels)
        super().__init__(
            radar,
            Signals(rows, (), radar.steps, range(radar.steps), radar.full_scale),
            elements,
            window=window,
            correction=correction,
            threads=threads,
            padding=padding,
            average=average,
            background=background,
            range_law=range_law,
        )
