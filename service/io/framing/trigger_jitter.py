"""Takes out the jitter between an oscilloscope's trigger and its sample clock.

The sample clock runs freely, so each segment starts up to one sample earlier or later after its
trigger. That turns an echo at half the Nyquist frequency by up to 90° from one pulse to the next.
The oscilloscope measures each segment's *origin*, the time from its trigger to its first sample.
``records`` uses the origins to interpolate every pulse onto one grid.

A radar with a reference pulse is left alone, since its reference has the same jitter as its echo.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..frame_plan import FramePlan
from ..waveform import Waveform

# Origins within this chosen fraction of a sample are equal, as when the clock is locked to the
# radar. It turns a phase by under 0.2° even at the Nyquist frequency.
_EQUAL_SAMPLES = 1e-3
# Jitter spans one sample, so origins further than this from the common one have another cause.
_MOST_LATE_SAMPLES = 2
# Origins usually fill the sample interval after a whole number of samples, or the one around it.
# Rounding their middle down after adding a quarter gives that whole number in both cases.
_ROUNDING_SAMPLES = 0.25


def common_origin_s(
    origins_s: NDArray[np.float64], rate_hz: float, earlier_s: float | None = None
) -> float:
    """Return the origin to shift segments to, which is ``earlier_s`` as long as that fits them.

    It lies a whole number of samples from the trigger, so that separate captures share it.
    """
    origins = origins_s * rate_hz
    if earlier_s is not None and np.abs(origins - earlier_s * rate_hz).max() < _MOST_LATE_SAMPLES:
        return earlier_s
    if not np.isfinite(origins).all() or np.ptp(origins) < _EQUAL_SAMPLES:
        return float(origins_s[0])
    return math.floor(float(origins.min() + origins.max()) / 2 + _ROUNDING_SAMPLES) / rate_hz


def segment_lateness(record: Waveform, plan: FramePlan) -> NDArray[np.float64] | None:
    """Return by how many samples each segment was sampled late, or None to shift nothing."""
    origins_s, rate_hz = record.segment_origin_s, plan.sample_rate_hz
    if origins_s is None or rate_hz is None or plan.has_reference_pulse:
        return None
    if len(origins_s) != record.segments:  # The record was cut up again after it was read.
        return None
    with np.errstate(over="ignore", invalid="ignore"):  # A damaged file may hold any numbers.
        lateness = (origins_s - common_origin_s(origins_s, rate_hz, record.origin_s)) * rate_hz
    return lateness if _EQUAL_SAMPLES <= np.abs(lateness).max() < _MOST_LATE_SAMPLES else None


def shift_pulses(pulses: NDArray[Any], lateness: NDArray[np.float64]) -> NDArray[Any]:
    """Return ``pulses[..., frame, pulse, sample]`` delayed by ``lateness[frame, pulse]`` samples.

    The delay is a phase ramp across the spectrum, which is right for a signal below the Nyquist
    frequency. Each pulse is first extended by its mirror image, so that its ends join up.
    """
    length = pulses.shape[-1]
    spectra = scipy.fft.fft(np.concatenate([pulses, pulses[..., ::-1]], axis=-1))
    ramp = np.exp(-2j * np.pi * lateness[..., None] * scipy.fft.fftfreq(2 * length))
    shifted = scipy.fft.ifft(spectra * ramp.astype(np.complex64))[..., :length]
    is_iq = pulses.dtype.kind == "c"
    return np.asarray(shifted, np.complex64) if is_iq else np.asarray(shifted.real, np.float32)
