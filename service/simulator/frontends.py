"""Each kind of radar, from the echo at its antenna to its digitiser's samples.

These are written from the physics and share no code with the processors that they test.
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

_PLATE_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}


class Frontend(ABC):
    """``sent[pulse, (h, v)]`` leaves the feed, and ``taken[pulse, channel, (h, v)]`` listens."""

    delay_line: complex | None = None
    """Its echo at the foot of the sweep, before any drift."""

    def __init__(
        self,
        hardware: Hardware,
        waveform: FrequencySchedule,
        sent: NDArray[Any],
        taken: NDArray[Any],
    ) -> None:
        self.waveform = waveform
        self._hardware = hardware
        frequency_hz, truth = waveform.frequency_hz, hardware.cabled()
        receive, transmit = truth.receive[None], truth.transmit[None]
        if truth.frequency_hz is not None:
            # A pulse's skirts reach past the band, and take the values at its edges.
            held_hz = frequency_hz.clip(truth.frequency_hz[0], truth.frequency_hz[-1])
            inside_hz, index = np.unique(held_hz, return_inverse=True)
            truth = truth.at(inside_hz)
            receive, transmit = truth.receive[index], truth.transmit[index]
        weights = np.einsum("pca,kai,kjb,pb->pcijk", taken, receive, transmit, sent)
        self._weights = weights.reshape(*taken.shape[:2], 4, -1).astype(np.complex64)
        self._ripple = hardware.ripple(frequency_hz).astype(np.complex64)

    def samples(self, echo: Complex, time_s: float, random: np.random.Generator) -> NDArray[Any]:
        """One frame, from ``echo[pulse or 1, vec S, frequency]``."""
        source = self._ripple[None] * np.complex64(self._hardware.drift(time_s))
        if self._hardware.jitter_s:
            late_s = random.normal(0, self._hardware.jitter_s, (len(self._weights), 1))
            frequency_hz = self.waveform.frequency_hz
            source = source * phasor(late_s * (frequency_hz - frequency_hz[0]))
        return self._digitise((self._weights * echo[:, None]).sum(axis=2), source, random)

    def _burst(self, length: int, random: np.random.Generator) -> Complex | None:
        """In some frames, another transmitter's tone over a fifth of each record."""
        faults = self._hardware.faults
        if not faults.interference_share or random.random() >= faults.interference_share:
            return None
        sample = np.arange(length) - random.integers(length - length // 5)
        level = self._hardware.noise * 10 ** (faults.interference_db / 20) * np.sqrt(2)
        on = (sample >= 0) & (sample < length // 5)
        return np.asarray(phasor(random.uniform(0.03, 0.2) * sample) * level * on, np.complex64)

    @abstractmethod
    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        """From ``received[pulse, channel, frequency]`` and ``source[pulse or 1, frequency]``."""

    def _convert(
        self, volts: NDArray[Any], dtype: type[np.integer[Any]], random: np.random.Generator
    ) -> NDArray[Any]:
        noisy = random.standard_normal(volts.shape, np.float32)
        noisy *= self._hardware.noise
        noisy += volts
        if not self._hardware.quantise:
            return noisy
        return np.rint(noisy).clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


class ChirpFrontend(Frontend):
    """Channels h, v and a copy of the pulse, in 8 bits. The pulse fills half of the record."""

    _REFERENCE_COUNTS = 80.0
    _SKIRT_BINS = 12

    def __init__(self, radar: ChirpRadar, hardware: Hardware) -> None:
        self._length = radar.samples_per_pulse
        record_s = self._length / radar.sample_rate_hz
        start_s, pulse_s = 0.02 * record_s, 0.5 * record_s
        bins = np.arange(radar.bins.start - self._SKIRT_BINS, radar.bins.stop + self._SKIRT_BINS)
        self._bins = slice(bins[0], bins[-1] + 1)
        reach_m = (record_s - start_s - pulse_s) * speed_of_light / 2
        apart_s = hardware.faults.pulse_interval_s or radar.frame_duration_s / 2
        waveform = FrequencySchedule(
            radar.carrier_hz + bins / record_s, np.array([[0.0], [apart_s]]), reach_m
        )
        super().__init__(hardware, waveform, np.eye(2), np.stack([np.eye(2)] * 2))
        # A linear chirp's spectrum is flat, with a delay that grows steadily across it.
        step = np.arange(len(bins))
        cycles = step * (start_s + pulse_s * step / (2 * len(bins))) / record_s
        skirt = np.minimum(1, np.minimum(step + 1, len(bins) - step) / self._SKIRT_BINS)
        level = self._REFERENCE_COUNTS / 2 * self._length * np.sqrt(pulse_s / record_s / len(bins))
        self._pulse = phasor(cycles) * (level * np.sin(np.pi / 2 * skirt) ** 2).astype(np.float32)

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        pulse = source * self._pulse
        spectra = np.zeros((2, 3, self._length // 2 + 1), np.complex64)
        spectra[:, :2, self._bins] = received * pulse[:, None]
        spectra[:, 2, self._bins] = pulse
        volts = np.fft.irfft(spectra, self._length)
        if (burst := self._burst(self._length, random)) is not None:
            volts[:, :2] += burst.real
        return self._convert(volts, np.int8, random)


class FmcwFrontend(Frontend):
    """One real beat signal in 16 bits, from rising sweeps through a sinusoidal polarizer."""

    _DELAY_LINE_COUNTS = 6000.0

    def __init__(
        self, radar: FmcwRadar, polarizer: SinusoidalPolarizer, hardware: Hardware
    ) -> None:
        sweeps, length = radar.frame_shape
        across = np.arange(length) / length
        faults = hardware.faults
        bend = faults.sweep_bend * (4 * (across - 0.5) ** 2 - 1)
        frequency_hz = radar.carrier_hz + radar.excursion_hz * (across - 0.5 + bend)
        # Time is counted from the middle of sweep 0, so a mover's phase is right for that sweep.
        time_s = (np.arange(sweeps)[:, None] + across - 0.5) * length / radar.sample_rate_hz
        reach_m = (length / 2 - 2) * speed_of_light / (2 * radar.excursion_hz)
        turns = np.arange(sweeps) / sweeps + faults.polarizer_lag_s / radar.frame_duration_s
        swing = np.sin(2 * np.pi * turns)
        theta = np.pi - polarizer.rest_rad - np.radians(faults.polarizer_swing_deg) * swing
        sent = np.stack([np.cos(theta), np.sin(theta)], axis=1)
        phase_rad = (polarizer.phase_rad + faults.polarizer_phase_rad) * swing**2
        level = 10 ** (-faults.polarizer_loss_db * swing**2 / 40)
        sent = sent * (level * np.exp(1j * phase_rad))[:, None]
        super().__init__(
            hardware, FrequencySchedule(frequency_hz, time_s, reach_m), sent, sent[:, None]
        )
        delay_s = 2 * (radar.delay_line_m or 0.0) / speed_of_light
        self._delay_line = np.float32(self._DELAY_LINE_COUNTS) * phasor(frequency_hz * delay_s)
        self.delay_line = complex(self._delay_line[0])

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        volts = ((received[:, 0] + self._delay_line) * source).real
        if (burst := self._burst(volts.shape[-1], random)) is not None:
            volts[random.integers(len(volts))] += burst.real
        return self._convert(volts, np.int16, random)


class CoherentOnReceiveFrontend(Frontend):
    """A network analyser that sweeps once for each setting of two wave plates."""

    def __init__(self, radar: CoherentOnReceiveRadar, hardware: Hardware) -> None:
        frequency_hz, states = radar.frequency_hz, len(radar.states)
        time_s = (np.arange(states)[:, None] + np.arange(radar.steps) / radar.steps) * radar.sweep_s
        reach_m = 0.95 * speed_of_light / (2 * (frequency_hz[1] - frequency_hz[0]))
        sent = np.array([_through_plates(state, hardware) for state in radar.states])
        waveform = FrequencySchedule(frequency_hz, time_s, reach_m)
        super().__init__(hardware, waveform, sent, np.stack([np.eye(2)] * states))

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        noise = gaussian(random, *received.shape) * np.float32(self._hardware.noise / np.sqrt(2))
        if (burst := self._burst(received.shape[-1], random)) is not None:
            noise[random.integers(len(noise))] += burst
        return received * source[:, None] + noise


def _through_plates(state: str, hardware: Hardware) -> NDArray[np.complex128]:
    """The ``(h, v)`` field that a v-polarized wave becomes. It meets the second plate first."""
    field = np.array([0, 1], complex)
    angles_deg = np.add(_PLATE_ANGLES_DEG[state], hardware.faults.plate_errors_deg)
    for angle_deg, factor in zip(angles_deg[::-1], hardware.wave_plates[::-1], strict=True):
        fast = np.array([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
        field = factor * field + (1 - factor) * fast * (fast @ field)
    return field
