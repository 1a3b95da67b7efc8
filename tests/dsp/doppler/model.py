"""Moving points before each kind of radar. Every sample is taken at its own true time."""

import dataclasses

import numpy as np

from sinclair.dsp import ChirpRadar, FmcwRadar, SteppedRadar

from .. import chirps

C = chirps.C
TARGET = chirps.TARGET
CHIRP = ChirpRadar(1e9, 256, (20e6, 270e6), 34.8e9, pulse_interval_s=1e-4)
STEPPED = SteppedRadar((9.9e9, 10.1e9), 64, sweep_s=5e-4)
FMCW = FmcwRadar(1e6, 128, 150e6, 24e9, channels=("hh", "vv", "hv", "vh"))
TRIANGULAR = dataclasses.replace(FMCW, sweep="triangular", sweep_interval_s=1.5e-4)
RADARS = {"chirp": CHIRP, "stepped": STEPPED, "fmcw": FMCW, "triangular": TRIANGULAR}


def cell_m(radar):
    return C / (2 * len(radar.frequency_hz) * np.diff(radar.frequency_hz[:2])[0])


def fastest(radar, period_s=None):
    """The unambiguous velocity."""
    return C / radar.frequency_hz.mean() / 4 / (period_s or radar.frame_duration_s)


def distortion(radar, seed=0):
    """``[frequency, 4, 4]``: cross-talk at -20 dB, and a delay and a gain in each element."""
    rng, hz = np.random.default_rng(seed), radar.frequency_hz
    across = np.linspace(-1, 1, len(hz))[:, None, None]
    leaks = 0.07 * (rng.standard_normal((2, 4, 4, 2)) @ [1, 1j])
    gains = np.exp(2j * np.pi * across * rng.uniform(-1, 1, (4, 1))) * rng.uniform(0.6, 1.4, (4, 1))
    return gains * (np.eye(4) + leaks[0] + leaks[1] * across)


def record(radar, targets, frames, *, period_s=None, mixing=None, noise=0.0, seed=0):
    """Raw frames of ``(range_m, velocity_m_s, matrix)``, the range being that of the middle."""
    rng, hz = np.random.default_rng(seed), radar.frequency_hz
    period_s = period_s or radar.frame_duration_s
    turn_s = radar.frame_duration_s / radar.frame_shape[0]
    starts = (np.arange(frames) - (frames - 1) / 2) * period_s
    mixing = np.broadcast_to(np.eye(4) if mixing is None else mixing, (len(hz), 4, 4))

    def echo(element, turn, sweep_s, falling=False):
        along = ((np.arange(len(hz)) + 0.5) / len(hz) - 0.5) * sweep_s * (-1 if falling else 1)
        t = starts[:, None] + (turn - (radar.frame_shape[0] - 1) / 2) * turn_s + along
        row = mixing[:, ("hh", "hv", "vh", "vv").index(element)]
        total = np.zeros(t.shape, complex)
        for range_m, velocity, matrix in targets:
            total += (
                row @ np.ravel(matrix) * np.exp(-4j * np.pi * hz * (range_m + velocity * t) / C)
            )
        return total

    raw = np.zeros((frames, *radar.frame_shape), complex)
    hiss = noise * (rng.standard_normal((*raw.shape, 2)) @ [1, 1j])
    if radar.kind == "fmcw":
        for turn, (element, falling) in enumerate(zip(radar.channels, radar.falling, strict=True)):
            beat = echo(element, turn, len(hz) / radar.sample_rate_hz, falling).conj()
            raw[:, turn] = beat[:, ::-1] if falling else beat
        return raw + hiss if radar.full_beat_band else (raw + hiss).real
    for turn, sent in enumerate(radar.transmit):
        for place, channel in enumerate(radar.channels):
            if radar.kind == "stepped":
                raw[:, turn, place] = echo(channel + sent, turn, radar.sweep_s)
            else:
                pulse = np.exp(1j * np.pi * np.arange(len(hz)) ** 2 / len(hz) / 4) * 32
                band = pulse * (1 if channel == "ref" else echo(channel + sent, turn, 0))
                raw[:, turn, place, radar.bins.start : radar.bins.stop] = band
                hiss[:, turn, place] *= channel != "ref"
    return raw + hiss if radar.kind == "stepped" else (np.fft.ifft(raw) + hiss).real


def shape_error_db(found, matrix):
    """The error that is left after the best common phase, so that the level counts."""
    known = np.isfinite(found)
    found, matrix = found[known], np.asarray(matrix)[known]
    turned = found * np.exp(1j * np.angle(np.vdot(found, matrix)))
    return 20 * np.log10(np.linalg.norm(turned - matrix) / np.linalg.norm(matrix) + 1e-30)
