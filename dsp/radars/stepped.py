"""The stepped-frequency radar, such as a vector network analyser (VNA), and its processor.

A VNA steps across its band and records the ratio of the received wave to the sent wave, so its
samples are already spectra. The fields of :class:`SteppedRadar` are the keys of a ``radar.toml``
with ``kind = "stepped"``. The processor only says which channel is which element, and
``spectral.py`` does the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from ..capabilities import BaseRadar, Capabilities, Processor
from ..checks import names
from ..diagnostics import Diagnostic
from ..kernels.engine import Signals
from ..kernels.iq_image import Imbalance
from .field_checks import DEFAULT_SWEEP_S, FREE, check_receivers, check_steps, store_fields
from .spectral import SpectralProcessor
from .switching import (
    DOPPLER_OPTIONS,
    reference_rows,
    switched_echoes,
    switched_times_s,
    timing_warnings,
)


@dataclass(frozen=True)
class SteppedRadar(BaseRadar):
    """The description of a stepped-frequency radar, such as a vector network analyser (VNA).

    A frame is ``(transmit, channel, step)`` of complex ratios: one sweep for each transmit
    polarization.

    Raises
    ------
    RadarInputError
        If a field is not valid.
    """

    sweeps_are_spectra: ClassVar = True
    options: ClassVar = DOPPLER_OPTIONS

    band_hz: tuple[float, float]
    """The radio frequencies of the first and the last step, in Hz."""
    steps: int
    """The number of evenly spaced frequencies in a sweep, which is at least 2."""
    transmit: tuple[str, ...] = ("h", "v")
    """The transmit polarization of each sweep of a frame, in order: "h", "v" or both."""
    channels: tuple[str, ...] = ("h", "v")
    """The receiver on each channel, in order: "h", "v", or "unused" for a channel to skip.

    A channel named "loop" holds a trace through an internal cable. Each sweep's echoes are divided
    by it, frequency by frequency, which cancels the drift of whatever they share with it.
    """
    sweep_s: float = field(default=DEFAULT_SWEEP_S, metadata=FREE)
    """The time from the start of one sweep of a frame to the next, in seconds.

    State it if targets move, because the default is only a placeholder.
    """
    range_offset_m: float = field(default=0.0, metadata=FREE)
    """The delay in cables and antennas, in metres of range. It is subtracted from every range."""
    full_scale: float | None = field(default=None, metadata=FREE)
    """The magnitude of I or Q at which a sample is clipped. By default none counts as clipped."""
    kind: Literal["stepped"] = "stepped"
    """The name that selects this class in ``radar.toml``."""
    iq_imbalance: Imbalance | None = field(default=None, kw_only=True, metadata=FREE)
    """The gain in dB and the phase error in degrees of Q against I, for each of ``channels``.

    The image that they cause is taken out of the samples. A calibration fits this field.
    """

    def __post_init__(self) -> None:
        transmit = names("transmit", self.transmit, ("h", "v"))
        store_fields(
            self,
            **check_steps(self.band_hz, self.steps, self.sweep_s),
            transmit=transmit,
            channels=check_receivers(self.channels, "loop"),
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

    @property
    def reference_kind(self) -> Literal["pulse"] | None:
        return "pulse" if "loop" in self.channels else None

    def warnings(self, frame_period_s: float | None, doppler: bool) -> tuple[Diagnostic, ...]:
        """Return the warnings that apply to everything that this radar measures.

        Parameters
        ----------
        frame_period_s : float or None
            The time from the start of one frame to the next, in seconds, if it is known.
        doppler : bool
            Whether the frames are processed in Doppler mode.

        Returns
        -------
        tuple of Diagnostic
            A warning if Doppler mode has to assume the time between H and V.
        """
        return timing_warnings(self, "sweep_s", frame_period_s) if doppler else ()

    def _capabilities(self) -> Capabilities:
        return Capabilities(channels=self.channels)

    def processor(self, **options: Any) -> Processor:
        """Return a processor for this radar's frames.

        Parameters
        ----------
        **options
            The options of :class:`SteppedProcessor`.

        Returns
        -------
        SteppedProcessor
        """
        return SteppedProcessor(self, **options)


@dataclass(eq=False, repr=False)
class SteppedProcessor(SpectralProcessor):
    """Turns a stepped-frequency radar's sweeps into scattering matrices.

    Its methods take complex ``raw[frame, transmit, channel, step]``.

    Parameters
    ----------
    radar : SteppedRadar
        The radar that measured the sweeps.
    window, correction, threads, padding, average, background, range_law
        As for :class:`ChirpProcessor`.
    doppler, suppress_fixed, frame_period_s
        Doppler mode, as for :class:`ChirpProcessor`.

    Raises
    ------
    RadarInputError
        If an option is not valid.

    Examples
    --------
    A target at 6 m, seen over 1 GHz, comes out at its range and with its matrix:

    >>> import numpy as np
    >>> from sinclair.dsp import SteppedProcessor, SteppedRadar, point_quality
    >>> radar = SteppedRadar(band_hz=(9e9, 10e9), steps=201)
    >>> target = np.array([[0.5, 0.1], [0.1, 0.3]])
    >>> delay = np.exp(-4j * np.pi * radar.frequency_hz * 6.0 / 299_792_458)
    >>> raw = target.T[None, :, :, None] * delay
    >>> peak = point_quality(SteppedProcessor(radar).profiles(raw))
    >>> print(f"{peak.range_m:.2f} m", abs(peak.matrix).round(2))
    6.00 m [[0.5 0.1]
            [0.1 0.3]]
    """

    _radar_type: ClassVar = SteppedRadar

    radar: SteppedRadar

    def _echo_layout(self) -> tuple[Signals, NDArray[Any]]:
        radar = self.radar
        echoes, elements = switched_echoes(radar.transmit, radar.channels)
        loops = reference_rows(radar.transmit, radar.channels, "loop")
        return Signals(echoes, loops, radar.steps, range(radar.steps), radar.full_scale), elements
