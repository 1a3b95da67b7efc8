"""The chirped-pulse radar, and the processor that compresses its pulses.

The fields of :class:`ChirpRadar` are the keys of a ``radar.toml`` with ``kind = "chirp"``. The
processor follows Nashashibi et al. (2002). With ``E`` and ``P`` the FFTs of an echo and of the
transmitted pulse, pulse compression gives one of these at each frequency in the band:

- ``E·P* / max(|P|², floor)``, by division. The floor keeps a null in ``P`` from blowing up.
- ``E·P* / mean(|P|²)``, by the matched filter. The mean is weighted by the window.

``P`` comes from the reference channel of the same pulse, or else from a stored :class:`Pulse`.
``spectral.py`` takes the spectra on to range profiles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from ..capabilities import BaseRadar, Capabilities, Processor
from ..checks import finite, is_one_of, names, positive, whole
from ..diagnostics import Diagnostic
from ..errors import RadarInputError
from ..kernels.engine import Signals
from ..kernels.frame_loop import NULL_FLOOR
from ..kernels.iq_image import Imbalance
from ..windows import make_window
from .field_checks import (
    ADDED,
    FREE,
    TIME_TOLERANCE,
    check_band,
    check_receivers,
    is_past_nyquist,
    store_fields,
)
from .pulses.framer import PulseFramer
from .pulses.replica import Pulse
from .spectral import SpectralProcessor
from .switching import (
    DOPPLER_OPTIONS,
    reference_rows,
    switched_echoes,
    switched_times_s,
    timing_warnings,
)

# Chosen limits on samples_per_pulse. The upper one (8 ms at 2 GS/s) refuses a mistyped number
# before memory is allocated for it.
_MIN_SAMPLES = 4
_MAX_SAMPLES = 1 << 24
# An FFT bin that lies on the band's edge counts as inside, even if rounding moves it out this far.
_EDGE_TOLERANCE_BINS = 1e-6


@dataclass(frozen=True)
class ChirpRadar(BaseRadar):
    """The description of a radar that sends chirped pulses and digitises their echoes.

    A frame is ``(transmit, channel, sample)``: one pulse for each transmit polarization. Usually
    one channel, ``"ref"``, samples a copy of the transmitted pulse. A radar with no such channel
    needs ``pulse`` instead.

    Raises
    ------
    RadarInputError
        If a field is not valid, or two fields contradict each other.
    """

    options: ClassVar = ("compression", *DOPPLER_OPTIONS)

    sample_rate_hz: float
    """The digitiser's sample rate, in Hz."""
    samples_per_pulse: int
    """The number of samples taken for each pulse. They must hold the whole of the farthest echo."""
    band_hz: tuple[float, float]
    """The low and the high edge of the pulse's band at the digitiser, in Hz.

    Keep it inside what the pulse covers, or division magnifies the noise. A negative edge needs
    complex (I/Q) samples.
    """
    carrier_hz: float
    """The radio frequency that reaches the digitiser as 0 Hz."""
    transmit: tuple[str, ...] = ("h", "v")
    """The polarization of each pulse of a frame, in order: "h", "v" or both."""
    channels: tuple[str, ...] = ("h", "v", "ref")
    """What each channel samples, in order: the receiver "h" or "v", "ref", or "unused".

    One receiver is enough.
    """
    range_offset_m: float = field(default=0.0, metadata=FREE)
    """The delay in cables and antennas, in metres of range. It is subtracted from every range."""
    full_scale: float | None = field(default=None, metadata=FREE)
    """The magnitude at which a sample is clipped, or the top code of unsigned samples.

    By default integers clip at the limits of their type, and floats never clip.
    """
    kind: Literal["chirp"] = "chirp"
    """The name that selects this class in ``radar.toml``."""
    pulse_interval_s: float | None = field(default=None, kw_only=True, metadata=FREE)
    """The time from the start of one pulse of a frame to the next, in seconds.

    State it if targets move. The default is the time that ``samples_per_pulse`` take.
    """
    pulse: Pulse | None = field(default=None, kw_only=True, metadata=ADDED)
    """The transmitted pulse, for a radar that has no "ref" channel."""
    iq_imbalance: Imbalance | None = field(default=None, kw_only=True, metadata=FREE)
    """The gain in dB and the phase error in degrees of Q against I, for each of ``channels``.

    The image that they cause is taken out of the samples. A calibration fits this field.
    """

    def __post_init__(self) -> None:
        store_fields(
            self,
            sample_rate_hz=positive("sample_rate_hz", self.sample_rate_hz),
            samples_per_pulse=whole(
                "samples_per_pulse", self.samples_per_pulse, _MIN_SAMPLES, _MAX_SAMPLES
            ),
            band_hz=check_band(self.band_hz),
            carrier_hz=finite("carrier_hz", self.carrier_hz),
            transmit=names("transmit", self.transmit, ("h", "v")),
            channels=check_receivers(self.channels, "ref"),
        )
        if self.carrier_hz < 0:
            raise RadarInputError(f"carrier_hz cannot be negative, and is {self.carrier_hz:g}")
        if self.pulse_interval_s is not None:
            store_fields(self, pulse_interval_s=positive("pulse_interval_s", self.pulse_interval_s))
            if self.pulse_interval_s < self._sampled_s * (1 - TIME_TOLERANCE):
                raise RadarInputError(
                    f"pulse_interval_s={self.pulse_interval_s:g} is shorter than the "
                    f"{self._sampled_s:g} s that a pulse's samples take"
                )
        low, high = self.band_hz
        if is_past_nyquist(self.band_hz, self.sample_rate_hz):
            raise RadarInputError(
                f"band_hz ({low:g}, {high:g}) goes past the Nyquist frequency, "
                f"{self.sample_rate_hz / 2:g} Hz: give it without the carrier"
            )
        if len(self.bins) < 2:
            raise RadarInputError(
                f"band_hz ({low:g}, {high:g}) holds fewer than two frequency bins, "
                f"which are {self.sample_rate_hz / self.samples_per_pulse:g} Hz apart"
            )
        self._check_pulse()

    @property
    def bins(self) -> range:
        """The FFT bins inside the band, with its edges included. Bins below 0 Hz are negative."""
        low, high = (edge * self.samples_per_pulse / self.sample_rate_hz for edge in self.band_hz)
        first = math.ceil(low - _EDGE_TOLERANCE_BINS)
        last = math.floor(high + _EDGE_TOLERANCE_BINS)
        # The two Nyquist frequencies are one bin, which a full I/Q band must not hold twice.
        return range(first, min(last + 1, first + self.samples_per_pulse))

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        """The radio frequency of each of :attr:`bins`, in Hz."""
        bins = np.arange(self.bins.start, self.bins.stop, dtype=np.float64)
        return self.carrier_hz + bins * (self.sample_rate_hz / self.samples_per_pulse)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return len(self.transmit), len(self.channels), self.samples_per_pulse

    @property
    def frame_duration_s(self) -> float:
        return len(self.transmit) * (self.pulse_interval_s or self._sampled_s)

    @property
    def _sampled_s(self) -> float:
        """The time that the samples of one pulse take."""
        return self.samples_per_pulse / self.sample_rate_hz

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"transmit": self.transmit, "channel": self.channels, "sample": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        return switched_times_s(self.transmit, self.channels, self.frame_duration_s)

    @property
    def element_times_known(self) -> bool:
        return self.pulse_interval_s is not None or len(self.transmit) == 1

    @property
    def reference_kind(self) -> Literal["pulse"] | None:
        return "pulse" if self.pulse is None else None

    @property
    def pulse_spectrum(self) -> NDArray[np.complex128] | None:
        """The FFT of :attr:`pulse` at :attr:`frequency_hz`. None if there is a "ref" channel."""
        if self.pulse is None:
            return None
        return self.pulse.spectrum(
            self.sample_rate_hz, self.samples_per_pulse, self.bins, self.band_hz
        )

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
            A warning if there is no reference channel, and another if Doppler mode has to assume
            the time between H and V.
        """
        timing = timing_warnings(self, "pulse_interval_s", frame_period_s) if doppler else ()
        if self.pulse is None:
            return timing
        message = (
            "The radar has no reference channel, so the transmitter's drift in level and phase, "
            "and trigger jitter, do not cancel."
        )
        if self.pulse.samples is None:
            message += " The pulse's ripple raises the sidelobes: a stored copy would take it out."
        return Diagnostic("no_reference_channel", message), *timing

    def _capabilities(self) -> Capabilities:
        return Capabilities(
            sample_rate_hz=self.sample_rate_hz,
            carrier_hz=self.carrier_hz,
            channels=self.channels,
            image_is_an_echo=False,
        )

    def processor(self, **options: Any) -> Processor:
        """Return a processor for this radar's frames.

        Parameters
        ----------
        **options
            The options of :class:`ChirpProcessor`.

        Returns
        -------
        ChirpProcessor
        """
        return ChirpProcessor(self, **options)

    def pulse_framer(self, first: Literal["h", "v"]) -> PulseFramer | None:
        """Return a framer that finds this radar's frames in one continuous record.

        Parameters
        ----------
        first : {"h", "v"}
            The polarization of the first whole pulse in the record.

        Returns
        -------
        PulseFramer

        Raises
        ------
        RadarInputError
            If the radar has no "ref" channel, or does not transmit ``first``.
        """
        return PulseFramer(self, first=first)

    def _check_pulse(self) -> None:
        """Require one source of the transmitted pulse: a "ref" channel or a usable ``pulse``."""
        if self.pulse is not None and not isinstance(self.pulse, Pulse):
            raise RadarInputError(f"pulse must be a Pulse, not {type(self.pulse).__name__}")
        if "ref" in self.channels and self.pulse is not None:
            raise RadarInputError('give either a "ref" channel or pulse, but not both')
        if "ref" not in self.channels and self.pulse_spectrum is None:
            raise RadarInputError(
                'channels must have "ref", the copy of the transmitted pulse. If the radar has '
                "none, add a [pulse] table with the chirp's length_s, or a stored copy as file"
            )


@dataclass(eq=False, repr=False)
class ChirpProcessor(SpectralProcessor):
    """Turns a chirp radar's samples into scattering matrices, by pulse compression.

    Its methods take ``raw[frame, transmit, channel, sample]``. Each echo is divided by the
    reference channel of its own pulse, which removes the chirp, its ripple, the transmitter's drift
    and trigger jitter. A radar with no reference channel is compressed against its ``pulse``, and
    then drift and jitter stay in. Next the background is subtracted, frames are averaged, and the
    correction is applied.

    A processor keeps nothing from call to call, and several threads may call it at once.

    Parameters
    ----------
    radar : ChirpRadar
        The radar that took the samples.
    window : str
        The window across the band: "hann", "rectangular", "hamming", "blackman", "blackmanharris",
        or one with a parameter, such as "kaiser 6", "tukey 0.2", "taylor 35" or "chebyshev 60".
    correction : array_like, optional
        A calibration's correction, ``(4, 4)`` or ``(frequency, 4, 4)``. It multiplies the measured
        elements in the order (hh, hv, vh, vv).
    threads : int
        The number of threads that share the work of one call.
    padding : int
        The number of range cells for each resolution cell, made by zero-padding.
    average : int
        The number of frames in each coherent average, counted from the first frame of a call.
    background : array_like, optional
        What :meth:`measure_background` gave for the empty scene. It is subtracted from each frame.
    range_law : {"off", "inverse", "inverse_square"}
        The loss of amplitude to take out of profiles, by multiplying them by 1, ``r`` or ``r²``.
    doppler : bool
        Whether to take each ``average`` frames as a dwell, find the velocity in each cell, and take
        the motion out of that cell's matrix.
    suppress_fixed : bool
        Whether Doppler mode removes the echoes that stand still.
    frame_period_s : float, optional
        The time from the start of one frame to the next, in seconds, for Doppler mode. By default
        frames follow each other without a pause.
    compression : {"division", "matched"}
        The matched filter multiplies by the conjugate of the reference instead of dividing by it.
        That gives the best signal-to-noise ratio, but ripple in the pulse raises the sidelobes.

    Attributes
    ----------
    frequency_hz : ndarray
        ``[frequency]``: the axis of :meth:`spectra`, and of ``correction``.
    range_m : ndarray
        ``[cell]``: the axis of :meth:`profiles`.

    Raises
    ------
    RadarInputError
        If an option is not valid.

    References
    ----------
    A. Y. Nashashibi, K. Sarabandi, P. Frantzis, R. D. De Roo and F. T. Ulaby, "An Ultrafast
    Wide-Band Millimeter-Wave (MMW) Polarimetric Radar for Remote Sensing Applications", 2002.

    Examples
    --------
    An echo that comes 132 samples after a 1 µs chirp, at 2 GS/s, is from 9.89 m:

    >>> import numpy as np
    >>> from sinclair.dsp import ChirpProcessor, ChirpRadar, point_quality
    >>> radar = ChirpRadar(2e9, 4096, band_hz=(8e6, 508e6), carrier_hz=34.8e9)
    >>> time_s = np.arange(2000) / radar.sample_rate_hz
    >>> pulse = np.pad(np.cos(np.pi * 520e12 * time_s**2), (0, 2096))
    >>> target = np.array([[0.5, 0.1], [0.1, 0.3]])
    >>> raw = np.zeros((1, *radar.frame_shape))
    >>> raw[:, :, :2] = target.T[..., None] * np.roll(pulse, 132)
    >>> raw[:, :, 2] = pulse
    >>> peak = point_quality(ChirpProcessor(radar).profiles(raw))
    >>> print(f"{peak.range_m:.2f} m", abs(peak.matrix).round(2))
    9.89 m [[0.5 0.1]
            [0.1 0.3]]
    """

    _radar_type: ClassVar = ChirpRadar

    radar: ChirpRadar
    compression: Literal["division", "matched"] = field(default="division", kw_only=True)

    def _echo_layout(self) -> tuple[Signals, NDArray[Any]]:
        radar = self.radar
        length = radar.samples_per_pulse
        elements: NDArray[Any]  # real, unless a stored pulse's filter is put in
        echoes, elements = switched_echoes(radar.transmit, radar.channels)
        references = reference_rows(radar.transmit, radar.channels, "ref")
        if (stored := radar.pulse_spectrum) is not None:
            elements = elements * self._compression_filter(stored)[:, None, None]
        signals = Signals(echoes, references, length, radar.bins, radar.full_scale, in_time=True)
        return signals, elements

    def _compression_filter(self, pulse: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Return ``[frequency]``: the filter that compresses against a stored pulse's spectrum.

        The kernel works out the same filter for each pulse of a reference channel.
        """
        power = np.abs(pulse) ** 2
        if self._uses_matched_filter():
            return np.asarray(pulse.conj() / (power @ make_window(self.window, len(pulse))))
        return np.asarray(pulse.conj() / np.maximum(power, NULL_FLOOR * power.mean()))

    def _uses_matched_filter(self) -> bool:
        if not is_one_of(compression := self.compression, ("division", "matched")):
            raise RadarInputError(
                f'compression must be "division" or "matched", not {compression!r}'
            )
        return compression == "matched"

    def _why_complex_is_needed(self) -> str | None:
        low = self.radar.band_hz[0]
        return f"band_hz starts below zero, at {low:g} Hz" if low < 0 else None
