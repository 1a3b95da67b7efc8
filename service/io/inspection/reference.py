"""What a chirp radar's reference channel shows of its pulses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..waveform import CHUNK_SAMPLES, Channel


class MeasuredChirp(NamedTuple):
    samples: int
    band_hz: tuple[float, float]


def measure_chirp(reference: Channel, segments: int, rate_hz: float) -> MeasuredChirp | None:
    """None unless the record is whole pulses, back to back or one in each segment."""
    length = reference.samples // segments
    values = reference.values(reference.read(0, min(length, CHUNK_SAMPLES))).astype(complex)
    if len(values) < 32 or not (np.abs(values) < 1e30).all() or not np.ptp(values):
        return None
    values -= values.mean()
    power = np.abs(np.fft.fft(values, 2 * len(values))) ** 2
    lags = np.arange(16, len(values) // 2 + 1)
    echo = np.fft.ifft(power)
    likeness = np.abs(echo[lags]) / echo[0].real / (1 - lags / len(values))
    if (likeness > 0.9).any():
        near = np.argmax(likeness > 0.9)
        period = int(lags[near + np.argmax(likeness[near : near + 16])])
    else:
        period = length if segments > 1 else 0
    if not period or length % period or period > len(values) or (segments > 1 and period < length):
        return None
    size, frequency_hz = np.abs(np.fft.fft(values[:period])), np.fft.fftfreq(period, 1 / rate_hz)
    if not values.imag.any():
        size[frequency_hz < 0] = 0
    # A chirp's spectrum is flat, and falls to half at the ends of its sweep.
    inside = frequency_hz[size > 0.5 * np.median(size[size > 0.5 * size.max()])]
    if len(inside) < max(8, 0.8 * np.ptp(inside) * period / rate_hz):
        return None
    return MeasuredChirp(period, (float(f"{inside.min():.3g}"), float(f"{inside.max():.3g}")))
