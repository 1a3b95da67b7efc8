"""Recognises two kinds of signal in a record, so that ``inspect`` can suggest a radar's settings.

:func:`measure_chirp` finds the pulse length and the band in a chirp radar's reference channel.
:func:`measure_sync` finds the sweep length in the square wave that marks an FM-CW radar's sweeps.
Both look only at the start of the channel, and return None unless the signal is clear.

The limits below are chosen values. They err towards no suggestion, because a wrong one may run.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..framing.pulses import sync_edges
from ..waveform import CHUNK_SAMPLES, Channel

_LARGEST_VALUE = 1e30  # A larger sample is damage, or a mark of over-range.

_SHORTEST_PULSE = 16  # No shorter period is sought. A correlation peak is taken to be no wider.
_REPEAT_CORRELATION = 0.9  # The reference repeats where its normalised autocorrelation passes this.
_FEWEST_BAND_BINS = 8  # A spectrum with fewer strong bins is a tone, and no chirp.
_BAND_FILL = 0.8  # A chirp fills at least this share of the bins between its band's edges.

_FEWEST_EDGES = 4  # These give two periods to compare.
_SHORTEST_HALF_PERIOD = 8  # A faster signal has too few samples to show whether it is square.
# The rise of an edge is measured from this many samples before it to this many after.
_SAMPLES_BEFORE_EDGE = 3
_SAMPLES_AFTER_EDGE = 2
_STEADY_PERIOD = 0.05  # A period is steady if it is within this share of the median period,
_STEADY_SHARE = 0.8  # and more than this share of the periods must be.
_RISE_OVER_SINE = 1.5  # An edge must rise this many times as far as a sine wave's would,
_RISE_LIMITS = (0.5, 0.9)  # but the rise that is asked for stays within these shares of the swing.
_SWEEP_QUANTILE = 0.1  # The sweep's length is this quantile of the high times, so that most fit it.


class MeasuredChirp(NamedTuple):
    """A chirp's length in samples, and its band as it is sampled, to three digits."""

    samples: int
    band_hz: tuple[float, float]


class MeasuredSync(NamedTuple):
    """A channel that holds a square wave, and the samples for which the wave stays high."""

    channel: Channel
    high_samples: int


def measure_chirp(reference: Channel, segments: int, rate_hz: float) -> MeasuredChirp | None:
    """Return the chirp in a record of whole pulses, which lie back to back or one in a segment."""
    length = reference.samples // segments
    values = reference.values(reference.read(0, min(length, CHUNK_SAMPLES))).astype(complex)
    is_usable = len(values) >= 2 * _SHORTEST_PULSE and (np.abs(values) < _LARGEST_VALUE).all()
    if not is_usable or not np.ptp(values):
        return None
    values -= values.mean()
    period = _find_repeat(values)
    if segments > 1:
        # Each segment must hold just one pulse, all of which has been read.
        period = length if period is None and length == len(values) else None
    if period is None or length % period:
        return None
    band_hz = _find_band(values[:period], rate_hz)
    return None if band_hz is None else MeasuredChirp(period, band_hz)


def _find_repeat(values: NDArray[np.complex128]) -> int | None:
    """Return the shortest lag after which a signal repeats, by its autocorrelation, or None."""
    autocorrelation = np.fft.ifft(np.abs(np.fft.fft(values, 2 * len(values))) ** 2)
    lags = np.arange(_SHORTEST_PULSE, len(values) // 2 + 1)
    overlap = 1 - lags / len(values)
    correlation = np.abs(autocorrelation[lags]) / autocorrelation[0].real / overlap
    repeats = np.flatnonzero(correlation > _REPEAT_CORRELATION)
    if not len(repeats):
        return None
    flank = repeats[0]
    return int(lags[flank + np.argmax(correlation[flank : flank + _SHORTEST_PULSE])])


def _find_band(pulse: NDArray[np.complex128], rate_hz: float) -> tuple[float, float] | None:
    """Return the edges of a pulse's band, or None if its spectrum is not a chirp's."""
    amplitude = np.abs(np.fft.fft(pulse))
    frequency_hz = np.fft.fftfreq(len(pulse), 1 / rate_hz)
    if not pulse.imag.any():
        amplitude[frequency_hz < 0] = 0
    # A chirp's spectrum is flat, and falls to half its amplitude at the ends of the sweep.
    plateau = np.median(amplitude[amplitude > amplitude.max() / 2])
    inside_hz = frequency_hz[amplitude > plateau / 2]
    if len(inside_hz) < max(
        _FEWEST_BAND_BINS, _BAND_FILL * np.ptp(inside_hz) * len(pulse) / rate_hz
    ):
        return None
    return float(f"{inside_hz.min():.3g}"), float(f"{inside_hz.max():.3g}")


def measure_sync(channel: Channel) -> MeasuredSync | None:
    """Return a channel as a sync signal, if it is a square wave with a steady period.

    A beat signal can be periodic too, but its edges are far less steep.
    """
    start = dataclasses.replace(channel, samples=min(channel.samples, CHUNK_SAMPLES))
    values = start.values(start.read(0, start.samples))
    if values.dtype.kind == "c" or not (np.abs(values) < _LARGEST_VALUE).all():
        return None
    edges = sync_edges(start, "both")
    if len(edges) < _FEWEST_EDGES or np.median(np.diff(edges)) < _SHORTEST_HALF_PERIOD:
        return None
    inner = edges[(edges >= _SAMPLES_BEFORE_EDGE) & (edges < len(values) - _SAMPLES_AFTER_EDGE)]
    if not (_has_steady_period(inner) and _has_steep_edges(values.astype(np.float64), inner)):
        return None
    high_samples = np.diff(edges)[::2]  # The first edge is a rising one.
    return MeasuredSync(channel, int(np.quantile(high_samples, _SWEEP_QUANTILE)))


def _has_steady_period(edges: NDArray[np.int64]) -> bool:
    periods = edges[2:] - edges[:-2]
    if not len(periods):
        return False
    return bool(np.mean(np.abs(periods / np.median(periods) - 1) < _STEADY_PERIOD) > _STEADY_SHARE)


def _has_steep_edges(values: NDArray[np.float64], edges: NDArray[np.int64]) -> bool:
    before, after = values[edges - _SAMPLES_BEFORE_EDGE], values[edges + _SAMPLES_AFTER_EDGE]
    rise = np.median(np.abs(after - before) / np.ptp(values))
    # At its steepest, a sine wave rises by π / period of its whole swing in each sample.
    samples = _SAMPLES_BEFORE_EDGE + _SAMPLES_AFTER_EDGE
    sine_rise = samples * np.pi / (2 * np.median(np.diff(edges)))
    return bool(rise > np.clip(_RISE_OVER_SINE * sine_rise, *_RISE_LIMITS))
