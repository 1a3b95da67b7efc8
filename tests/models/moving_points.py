"""Moving points before a chirp, stepped or switched FM-CW radar, for Doppler processing.

A point with the velocity v, positive away, gives ``S exp(-4πi f (r + v t) / c)``. Every sample is
taken at its own true time t: the pulses or sweeps of a frame follow one another, and so do the
frequencies of a sweep. The samples therefore hold range walk, range-Doppler coupling and the phase
that motion puts between the elements of one matrix.

The model reads a radar's plain fields, and its ``frequency_hz``, ``frame_shape``,
``frame_duration_s``, ``bins`` and ``falling``.
"""

import numpy as np

from .physics import INDEX, LIGHT_M_S, round_trip


def cell_m(radar):
    return LIGHT_M_S / (2 * len(radar.frequency_hz) * np.diff(radar.frequency_hz[:2])[0])


def fastest(radar, period_s=None):
    """Return the unambiguous velocity, ``λ / 4T``."""
    return LIGHT_M_S / radar.frequency_hz.mean() / 4 / (period_s or radar.frame_duration_s)


def distortion(radar, seed=0):
    """Return ``[frequency, 4, 4]``: cross-talk of -20 dB, and each element's delay and gain."""
    rng, hz = np.random.default_rng(seed), radar.frequency_hz
    across = np.linspace(-1, 1, len(hz))[:, None, None]
    leaks = 0.07 * (rng.standard_normal((2, 4, 4, 2)) @ [1, 1j])
    gains = np.exp(2j * np.pi * across * rng.uniform(-1, 1, (4, 1))) * rng.uniform(0.6, 1.4, (4, 1))
    return gains * (np.eye(4) + leaks[0] + leaks[1] * across)


def record(radar, targets, frames, *, period_s=None, mixing=None, noise=0.0, seed=0):
    """Return raw frames of ``(range_m, velocity_m_s, matrix)``, with ranges at the middle time."""
    rng, hz = np.random.default_rng(seed), radar.frequency_hz
    period_s = period_s or radar.frame_duration_s
    turn_s = radar.frame_duration_s / radar.frame_shape[0]
    starts = (np.arange(frames) - (frames - 1) / 2) * period_s
    mixing = np.broadcast_to(np.eye(4) if mixing is None else mixing, (len(hz), 4, 4))

    def echo(element, turn, sweep_s, falling=False):
        """Return ``[frame, frequency]`` of one element, measured in this turn of each frame."""
        along = ((np.arange(len(hz)) + 0.5) / len(hz) - 0.5) * sweep_s * (-1 if falling else 1)
        t = starts[:, None] + (turn - (radar.frame_shape[0] - 1) / 2) * turn_s + along
        row = mixing[:, list(INDEX).index(element)]
        total = np.zeros(t.shape, complex)
        for range_m, velocity, matrix in targets:
            total += row @ np.ravel(matrix) * round_trip(hz, range_m + velocity * t)
        return total

    noise = noise * (rng.standard_normal((frames, *radar.frame_shape, 2)) @ [1, 1j])
    sample = {"fmcw": _fmcw_samples, "stepped": _stepped_samples, "chirp": _chirp_samples}
    return sample[radar.kind](radar, echo, noise)


def _fmcw_samples(radar, echo, noise):
    raw, sweep_s = np.zeros_like(noise), len(radar.frequency_hz) / radar.sample_rate_hz
    for turn, (element, falling) in enumerate(zip(radar.channels, radar.falling, strict=True)):
        beat = echo(element, turn, sweep_s, falling).conj()
        raw[:, turn] = beat[:, ::-1] if falling else beat
    return raw + noise if radar.full_beat_band else (raw + noise).real


def _stepped_samples(radar, echo, noise):
    raw = np.zeros_like(noise)
    for turn, sent in enumerate(radar.transmit):
        for place, channel in enumerate(radar.channels):
            raw[:, turn, place] = echo(channel + sent, turn, radar.sweep_s)
    return raw + noise


def _chirp_samples(radar, echo, noise):
    """Return real pulses. Nothing moves within a pulse, and the reference is free of noise."""
    spectra, count = np.zeros_like(noise), len(radar.frequency_hz)
    pulse = np.exp(1j * np.pi * np.arange(count) ** 2 / count / 4) * 32
    for turn, sent in enumerate(radar.transmit):
        for place, channel in enumerate(radar.channels):
            band = pulse * (1 if channel == "ref" else echo(channel + sent, turn, 0))
            spectra[:, turn, place, radar.bins.start : radar.bins.stop] = band
            if channel == "ref":
                noise[:, turn, place] = 0
    return (np.fft.ifft(spectra) + noise).real
