"""The stepped-frequency radar, such as a VNA: its description and its processor."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from ..capabilities import BaseRadar, Capabilities, Processor
from ..checks import names
from ..diagnostics import Diagnostic
from ..kernels.engine import Signals
from .field_checks import DEFAULT_SWEEP_S, FREE, check_receivers, check_steps, store_fields
from .spectral import SpectralProcessor
from .switching import DOPPLER_OPTIONS, switched_echoes, switched_times_s, timing_warnings


@dataclass(frozen=True)
class SteppedRadar(BaseRadar):
    """A network analyser. A frame is ``(transmit, channel, step)`` of complex ratios."""

    sweeps_are_spectra: ClassVar = True
    options: ClassVar = DOPPLER_OPTIONS

    band_hz: tuple[float, float]
    """The radio frequencies of the first and the last step."""
    steps: int
    transmit: tuple[str, ...] = ("h", "v")
    channels: tuple[str, ...] = ("h", "v")
    sweep_s: float = field(default=DEFAULT_SWEEP_S, metadata=FREE)
    """The time that the sweep for one transmit polarization takes."""
    range_offset_m: float = field(default=0.0, metadata=FREE)
    full_scale: float | None = field(default=None, metadata=FREE)
    kind: Literal["stepped"] = "stepped"

    def __post_init__(self) -> None:
        transmit = names("transmit", self.transmit, ("h", "v"))
        store_fields(
            self,
            **check_steps(self.band_hz, self.steps, self.sweep_s),
            transmit=transmit,
            channels=check_receivers(self.channels),
        )

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        return np.linspace(*self.band_hz, self.steps)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return len(self.transmit), len(self.channels), self.steps

    @property
    def frame_duration_s(self) -> float:
        return len(self.transmit) * self.sweep_s

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"transmit": self.transmit, "channel": self.channels, "step": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        return switched_times_s(self.transmit, self.channels, self.frame_duration_s)

    @property
    def element_times_known(self) -> bool:
        return self.sweep_s != DEFAULT_SWEEP_S or len(self.transmit) == 1

    def warnings(self, frame_period_s: float | None, doppler: bool) -> tuple[Diagnostic, ...]:
        return timing_warnings(self, "sweep_s", frame_period_s) if doppler else ()

    def _capabilities(self) -> Capabilities:
        return Capabilities(channels=self.channels)

    def processor(self, **options: Any) -> Processor:
        return SteppedProcessor(self, **options)


@dataclass(eq=False, repr=False)
class SteppedProcessor(SpectralProcessor):
    """Turns complex ``raw[frame, transmit, channel, step]`` into scattering matrices.

    The options are those of :class:`ChirpProcessor`, whose division the analyser has done.
    """

    _radar_type: ClassVar = SteppedRadar

    radar: SteppedRadar

    def _layout(self) -> tuple[Signals, NDArray[Any]]:
        radar = self.radar
        rows, elements = switched_echoes(radar.transmit, radar.channels)
        return Signals(rows, (), radar.steps, range(radar.steps), radar.full_scale), elements
