"""Divides each channel's drift out of raw frames, for every kind of radar.

The service measures drift on a reference reflector, and calls :func:`without_drift` before any
processor sees the frames. So every product and every mode is corrected alike, and the processors
need no option for it. A reference channel and a delay line are left as they are, since the drift is
measured on what remains once the processor has divided by those.

The corrected samples are single-precision floats around zero, whatever the digitiser gave.
"""

from __future__ import annotations

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..capabilities import BaseRadar, capabilities_of
from ..checks import ELEMENTS, sample_limits
from ..errors import RadarInputError
from ..kernels.iq_image import image_ratios, with_image, without_image
from ..windows import make_window
from .chirp import ChirpRadar
from .coherent_on_receive import CoherentOnReceiveRadar
from .fmcw.delay_line import line_tone
from .fmcw.description import FmcwDescription
from .stepped import SteppedRadar


class ChannelDrift(NamedTuple):
    """Each element's drift, ``gain·exp(−j2π(f − centre_hz)·delay_s)``, in some frames."""

    gain: NDArray[np.complex128]
    """``[frame, element]``, in the order (hh, hv, vh, vv)."""
    delay_s: NDArray[np.float64]
    """``[frame, element]``."""
    centre_hz: float

    def inverse(self, frequency_hz: NDArray[np.float64], elements: Any) -> NDArray[np.complex64]:
        """Return the factor that undoes the drift, as ``[frame, *elements.shape, frequency]``."""
        offset_rad = (2 * np.pi * (frequency_hz - self.centre_hz)).astype(np.float32)
        angle = self.delay_s[:, elements, None].astype(np.float32) * offset_rad
        ramp = np.empty(angle.shape, np.complex64)
        ramp.real, ramp.imag = np.cos(angle), np.sin(angle)
        ramp *= (1 / self.gain[:, elements, None]).astype(np.complex64)
        return ramp


def drift_paths(radar: BaseRadar) -> tuple[int, ...]:
    """Return a number for each of hh, hv, vh and vv. Elements with the same number drift alike."""
    if not capabilities_of(radar).separate_channels:
        return 0, 0, 0, 0
    # Wave plates stand behind a single transmitter, so only the receivers can drift apart.
    return (0, 1, 2, 3) if radar.transmit_states is None else (0, 0, 1, 1)


def without_drift(radar: BaseRadar, raw: NDArray[Any], drift: ChannelDrift) -> NDArray[Any]:
    """Return a copy of ``raw[frame, *radar.frame_shape]``, as it would be without the drift."""
    if (ratios := image_ratios(radar.iq_imbalance)) is None:
        return _divided(radar, raw, drift)
    # An unbalanced receiver's image turns against its echo. The processor will take the image out,
    # so it is put back once the echoes have been turned.
    return with_image(_divided(radar, without_image(raw, ratios), drift), ratios)


@singledispatch
def _divided(radar: BaseRadar, raw: NDArray[Any], drift: ChannelDrift) -> NDArray[Any]:
    """Return a balanced receiver's frames, divided by the drift. Each kind registers its way."""
    raise RadarInputError(f"the drift of a {type(radar).__name__} cannot be corrected")


@_divided.register
def _sweeps_without_drift(
    radar: SteppedRadar | CoherentOnReceiveRadar, raw: NDArray[Any], drift: ChannelDrift
) -> NDArray[Any]:
    channels, elements = _receivers(radar)
    samples = _centred(raw, radar.full_scale)
    samples[:, :, channels] *= drift.inverse(radar.frequency_hz, elements)
    return samples


@_divided.register
def _pulses_without_drift(
    radar: ChirpRadar, raw: NDArray[Any], drift: ChannelDrift
) -> NDArray[Any]:
    channels, elements = _receivers(radar)
    samples, count = _centred(raw, radar.full_scale), radar.samples_per_pulse
    is_complex = samples.dtype.kind == "c"
    baseband_hz = (fft.fftfreq if is_complex else fft.rfftfreq)(count, 1 / radar.sample_rate_hz)
    echoes = samples[:, :, channels]
    spectra = fft.fft(echoes) if is_complex else fft.rfft(echoes)
    spectra *= drift.inverse(np.add(radar.carrier_hz, baseband_hz, dtype=np.float64), elements)
    samples[:, :, channels] = fft.ifft(spectra) if is_complex else fft.irfft(spectra, count)
    return samples


@_divided.register
def _beats_without_drift(
    radar: FmcwDescription, raw: NDArray[Any], drift: ChannelDrift
) -> NDArray[Any]:
    samples, falling, shift = _centred(raw, radar.full_scale), radar.falling, 0
    if falling.any():
        shift = radar.falling_shift_samples
        samples[:, falling] = np.roll(samples[:, falling, ::-1], shift, axis=-1)
    _correct_rising_sweeps(radar, samples, drift)
    if falling.any():
        samples[:, falling] = np.roll(samples[:, falling], -shift, axis=-1)[..., ::-1]
    return samples


def background_without_drift(
    radar: BaseRadar, background: NDArray[np.complex64], drift: ChannelDrift
) -> NDArray[np.complex64]:
    """Return what a processor's ``measure_background`` gave, less the drift of that one frame."""
    if not isinstance(radar, FmcwDescription):
        is_in_order = list(radar.frame_labels.values())[1] in (("h", "v"), ("h",), ("v",))
        if is_in_order and not capabilities_of(radar).sample_rate_hz:
            return np.asarray(
                without_drift(radar, background[None], drift)[0]
            )  # it is a mean frame
        return np.asarray(background * drift.inverse(radar.frequency_hz, _receivers(radar)[1])[0])
    # An FM-CW background holds the conjugate of rising sweeps, which are real if the samples were.
    sweeps = np.array(background.conj() if background.imag.any() else background.real)[None]
    if (ratios := image_ratios(radar.iq_imbalance)) is not None:
        sweeps = without_image(sweeps, ratios)
    _correct_rising_sweeps(radar, sweeps, drift)
    if ratios is not None:
        sweeps = with_image(sweeps, ratios)
    return np.asarray(sweeps[0].conj(), np.complex64)


def _receivers(radar: BaseRadar) -> tuple[list[int], NDArray[np.int64]]:
    """Return the channels of the h and v receivers, and the element of ``[pulse, receiver]``."""
    pulses, names = list(radar.frame_labels.values())[:2]
    receivers = [name for name in "hv" if name in names]
    if radar.transmit_states is not None:
        pulses = ("h",) * len(pulses)  # every state drifts as its receiver does
    elements = [[ELEMENTS.index(received + sent) for received in receivers] for sent in pulses]
    return [names.index(name) for name in receivers], np.array(elements)


def _centred(raw: NDArray[Any], full_scale: float | None) -> NDArray[Any]:
    """Return a copy of the samples in single precision, with zero for no signal."""
    samples = raw.astype(np.complex64 if raw.dtype.kind == "c" else np.float32)
    if zero := sample_limits(raw.dtype, full_scale)[2]:
        samples -= np.float32(zero)
    return samples


def _correct_rising_sweeps(
    radar: FmcwDescription, samples: NDArray[Any], drift: ChannelDrift
) -> None:
    """Take the drift out of ``samples[frame, sweep, n]`` in place."""
    names = radar.channels or ("hh",) * samples.shape[1]  # a polarizer's sweeps all drift alike
    sweeps = [sweep for sweep, name in enumerate(names) if name in ELEMENTS]
    elements = [ELEMENTS.index(names[sweep]) for sweep in sweeps] if radar.channels else [0]
    factor = drift.inverse(radar.frequency_hz, elements)
    is_complex = samples.dtype.kind == "c"
    beats = samples[:, sweeps].conj() if is_complex else _positive_ranges(samples[:, sweeps])
    corrected = beats * factor
    if radar.delay_line_m is not None and "loop" not in names:
        # The line lies among the echoes, and is put back as it was.
        tone = line_tone(radar, radar.delay_line_m).astype(np.complex64)
        line = np.vecdot(make_window("hann", len(tone)).astype(np.float32) * tone, beats)
        corrected += line[..., None] * tone * (1 - factor)
    samples[:, sweeps] = corrected.conj() if is_complex else corrected.real


def _positive_ranges(sweeps: NDArray[np.float32]) -> NDArray[np.complex64]:
    """Return the complex beat signal whose real part the sweeps are, without the mirror images."""
    count = sweeps.shape[-1]
    spectra = fft.rfft(sweeps)
    spectra[..., 1 : (count + 1) // 2] *= 2
    return np.asarray(fft.ifft(spectra, count).conj(), np.complex64)
