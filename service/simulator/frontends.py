"""The front end of each simulated radar: from the echo at its antenna to its digitiser's samples.

``echoes.py`` gives the scene's matrix ``S`` against frequency. A front end applies the distortion
``R·S·T`` and the polarizations that it sends and receives. It multiplies by the transmitter's
ripple, drift and jitter, and adds noise and RFI. The models are written from the physics, and share
no code with the processors that they test.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from ...dsp import ChirpRadar, CoherentOnReceiveRadar, FmcwRadar, SinusoidalPolarizer
from .echoes import Complex, FrequencySchedule, gaussian, phasor
from .hardware import Hardware

# The angles from vertical of plates 1 and 2 for each transmit state (Nashashibi et al., 1995).
_PLATE_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}


# The numbers below are invented, to give plausible signals.

# RFI is a tone that lasts for a fifth of a pulse's or a sweep's samples. Its frequency is drawn
# from this range of cycles per sample.
_RFI_LENGTH_DIVISOR = 5
_RFI_CYCLES_PER_SAMPLE = (0.03, 0.2)
# A chirp starts after this share of the samples and lasts for this share. The rest hold the echoes.
_PULSE_START_SHARE = 0.02
_PULSE_LENGTH_SHARE = 0.5
# The chirp's amplitude in the reference channel, which leaves 8 bits room for ripple and drift.
_REFERENCE_COUNTS = 80.0
# The chirp's spectrum falls smoothly to zero over so many FFT bins outside each edge of the band.
_SKIRT_BINS = 12
# The amplitude of the FM-CW delay line, which leaves most of the 16 bits to the echoes.
_DELAY_LINE_COUNTS = 6000.0
# Echoes are cut off a little before the range at which they would alias: so many cells before it in
# an FM-CW radar, and at this share of it in a stepped radar.
_FMCW_MARGIN_CELLS = 2
_STEPPED_REACH_SHARE = 0.95


class Frontend(ABC):
    """The part of a simulated radar that all kinds share. An FM-CW or stepped "pulse" is a sweep.

    Parameters
    ----------
    hardware
        The radar's distortion and its imperfections.
    schedule
        When the radar sends which frequency.
    sent
        ``[pulse, (h, v)]``: the field that leaves the feed.
    taken
        ``[pulse, channel, (h, v)]``: the polarization that each channel receives.
    """

    delay_line: complex | None = None
    """The delay line's echo at the foot of the sweep, before any drift. None if there is none."""

    def __init__(
        self,
        hardware: Hardware,
        schedule: FrequencySchedule,
        sent: NDArray[Any],
        taken: NDArray[Any],
    ) -> None:
        self.schedule = schedule
        self._hardware = hardware
        frequency_hz = schedule.frequency_hz
        truth = hardware.cabled()
        receive, transmit = truth.receive[None], truth.transmit[None]
        if truth.frequency_hz is not None:
            # A pulse's skirts reach past the band, and take the values at its edges.
            clipped_hz = frequency_hz.clip(truth.frequency_hz[0], truth.frequency_hz[-1])
            inside_hz, index = np.unique(clipped_hz, return_inverse=True)
            truth = truth.at(inside_hz)
            receive, transmit = truth.receive[index], truth.transmit[index]
        # A channel's voltage is takenᵀ·R·S·T·sent, which is a weighted sum of the elements of S.
        weights = np.einsum("pca,kai,kjb,pb->pcijk", taken, receive, transmit, sent)
        self._weights = weights.reshape(*taken.shape[:2], 4, -1).astype(np.complex64)
        self._ripple = hardware.ripple(frequency_hz).astype(np.complex64)

    def samples(self, echo: Complex, time_s: float, random: np.random.Generator) -> NDArray[Any]:
        """Return one frame of raw samples, from ``echo[pulse or 1, element, frequency]``."""
        source = self._ripple[None] * np.complex64(self._hardware.drift(time_s))
        if self._hardware.jitter_s:
            late_s = random.normal(0, self._hardware.jitter_s, (len(self._weights), 1))
            frequency_hz = self.schedule.frequency_hz
            source = source * phasor(late_s * (frequency_hz - frequency_hz[0]))
        return self._digitise((self._weights * echo[:, None]).sum(axis=2), source, random)

    def _interference(self, length: int, random: np.random.Generator) -> Complex | None:
        """Return ``length`` samples of another transmitter's tone, or None for a clean frame."""
        faults = self._hardware.faults
        if not faults.interference_share or random.random() >= faults.interference_share:
            return None
        duration = length // _RFI_LENGTH_DIVISOR
        since_start = np.arange(length) - random.integers(length - duration)
        level = self._hardware.noise * 10 ** (faults.interference_db / 20) * np.sqrt(2)
        is_on = (since_start >= 0) & (since_start < duration)
        tone = phasor(random.uniform(*_RFI_CYCLES_PER_SAMPLE) * since_start)
        return np.asarray(tone * level * is_on, np.complex64)

    @abstractmethod
    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        """Return the frame that the digitiser makes of ``received[pulse, channel, frequency]``.

        ``source[pulse or 1, frequency]`` is the transmitter's gain, with its ripple, drift and
        jitter.
        """

    def _add_noise_and_quantise(
        self, volts: NDArray[Any], dtype: type[np.integer[Any]], random: np.random.Generator
    ) -> NDArray[Any]:
        """Add the receiver's noise, and then round and clip as a converter of ``dtype`` does."""
        noisy = random.standard_normal(volts.shape, np.float32)
        noisy *= self._hardware.noise
        noisy += volts
        if not self._hardware.quantise:
            return noisy
        return np.rint(noisy).clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


class ChirpFrontend(Frontend):
    """A chirp radar that samples h, v and a copy of the pulse, each in 8 bits."""

    def __init__(self, radar: ChirpRadar, hardware: Hardware) -> None:
        self._length = radar.samples_per_pulse
        sampled_s = self._length / radar.sample_rate_hz
        start_s = _PULSE_START_SHARE * sampled_s
        pulse_s = _PULSE_LENGTH_SHARE * sampled_s
        bins = np.arange(radar.bins.start - _SKIRT_BINS, radar.bins.stop + _SKIRT_BINS)
        self._bins = slice(bins[0], bins[-1] + 1)
        reach_m = (sampled_s - start_s - pulse_s) * speed_of_light / 2
        interval_s = hardware.faults.pulse_interval_s or radar.frame_duration_s / 2
        schedule = FrequencySchedule(
            radar.carrier_hz + bins / sampled_s, np.array([[0.0], [interval_s]]), reach_m
        )
        super().__init__(hardware, schedule, np.eye(2), np.stack([np.eye(2)] * 2))
        # A linear chirp's spectrum is flat, with a delay that grows steadily across it.
        step = np.arange(len(bins))
        cycles = step * (start_s + pulse_s * step / (2 * len(bins))) / sampled_s
        skirt = np.minimum(1, np.minimum(step + 1, len(bins) - step) / _SKIRT_BINS)
        # By Parseval's theorem, this level in each bin gives the pulse that amplitude in time.
        level = _REFERENCE_COUNTS / 2 * self._length * np.sqrt(pulse_s / sampled_s / len(bins))
        self._pulse = phasor(cycles) * (level * np.sin(np.pi / 2 * skirt) ** 2).astype(np.float32)

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        pulse = source * self._pulse
        spectra = np.zeros((2, 3, self._length // 2 + 1), np.complex64)
        spectra[:, :2, self._bins] = received * pulse[:, None]
        spectra[:, 2, self._bins] = pulse
        volts = np.fft.irfft(spectra, self._length)
        if (rfi := self._interference(self._length, random)) is not None:
            volts[:, :2] += rfi.real
        return self._add_noise_and_quantise(volts, np.int8, random)


class FmcwFrontend(Frontend):
    """An FM-CW radar with rising sweeps, a sinusoidal polarizer and one real 16-bit channel."""

    def __init__(
        self, radar: FmcwRadar, polarizer: SinusoidalPolarizer, hardware: Hardware
    ) -> None:
        sweeps, length = radar.frame_shape
        time_share = np.arange(length) / length
        faults = hardware.faults
        bend = faults.sweep_bend * (4 * (time_share - 0.5) ** 2 - 1)
        frequency_hz = radar.carrier_hz + radar.excursion_hz * (time_share - 0.5 + bend)
        # Time is counted from the middle of sweep 0, so that a moving target has the phase of its
        # stated range in that sweep.
        time_s = (np.arange(sweeps)[:, None] + time_share - 0.5) * length / radar.sample_rate_hz
        reach_m = (length / 2 - _FMCW_MARGIN_CELLS) * speed_of_light / (2 * radar.excursion_hz)
        turns = np.arange(sweeps) / sweeps + faults.polarizer_lag_s / radar.frame_duration_s
        swing = np.sin(2 * np.pi * turns)
        theta = np.pi - polarizer.rest_rad - np.radians(faults.polarizer_swing_deg) * swing
        sent = np.stack([np.cos(theta), np.sin(theta)], axis=1)
        phase_rad = (polarizer.phase_rad + faults.polarizer_phase_rad) * swing**2
        level = 10 ** (-faults.polarizer_loss_db * swing**2 / 40)  # one way, in amplitude
        sent = sent * (level * np.exp(1j * phase_rad))[:, None]
        super().__init__(
            hardware, FrequencySchedule(frequency_hz, time_s, reach_m), sent, sent[:, None]
        )
        delay_s = 2 * (radar.delay_line_m or 0.0) / speed_of_light
        self._delay_line = np.float32(_DELAY_LINE_COUNTS) * phasor(frequency_hz * delay_s)
        self.delay_line = complex(self._delay_line[0])

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        volts = ((received[:, 0] + self._delay_line) * source).real
        if (rfi := self._interference(volts.shape[-1], random)) is not None:
            volts[random.integers(len(volts))] += rfi.real
        return self._add_noise_and_quantise(volts, np.int16, random)


class CoherentOnReceiveFrontend(Frontend):
    """A VNA that sweeps once for each setting of two wave plates."""

    def __init__(self, radar: CoherentOnReceiveRadar, hardware: Hardware) -> None:
        frequency_hz = radar.frequency_hz
        states = len(radar.states)
        time_s = (np.arange(states)[:, None] + np.arange(radar.steps) / radar.steps) * radar.sweep_s
        reach_m = _STEPPED_REACH_SHARE * speed_of_light / (2 * (frequency_hz[1] - frequency_hz[0]))
        sent = np.array([_through_plates(state, hardware) for state in radar.states])
        schedule = FrequencySchedule(frequency_hz, time_s, reach_m)
        super().__init__(hardware, schedule, sent, np.stack([np.eye(2)] * states))

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        noise = gaussian(random, *received.shape) * np.float32(self._hardware.noise / np.sqrt(2))
        if (rfi := self._interference(received.shape[-1], random)) is not None:
            noise[random.integers(len(noise))] += rfi
        return received * source[:, None] + noise


def _through_plates(state: str, hardware: Hardware) -> NDArray[np.complex128]:
    """Return the ``(h, v)`` field that the wave plates make of a vertically polarized wave.

    The wave meets plate 2 first. A plate passes the component along its fast axis unchanged, and
    multiplies the other component by its phase factor.
    """
    field = np.array([0, 1], complex)
    angles_deg = np.add(_PLATE_ANGLES_DEG[state], hardware.faults.plate_errors_deg)
    for angle_deg, factor in zip(angles_deg[::-1], hardware.wave_plates[::-1], strict=True):
        fast = np.array([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
        field = factor * field + (1 - factor) * fast * (fast @ field)
    return field
