"""An FM-CW radar's beat signal, and the plain float64 processor that Sinclair's must match.

While the sweep passes the frequency f, a point at the range r gives the complex beat
``conj(V) exp(4πi f r / c)``, and a single mixer gives its real part. A switched radar measures one
element of S in each sweep, so V is that element. A radar with a sinusoidal polarizer (Unal et al.,
1994) sends and receives one field p, so ``V = pᵀ S p``, where for a period T::

    s = sin(2π t / T)
    p = (cos α, sin α) exp(i phase_rad s²),  α = π - rest_rad - s π / 2

The reference processor, or oracle, transforms every sweep, and then picks the elements or fits them
by least squares. Both use nothing of a radar but its plain fields.
"""

import numpy as np

from . import distortion
from .physics import INDEX, LIGHT_M_S, round_trip

# Arbitrary matrices whose elements differ, so that a swap shows.
RECIPROCAL = np.array([[1.0 + 0.2j, 0.3 - 0.1j], [0.3 - 0.1j, -0.6 + 0.5j]])
GENERAL = np.array([[1.0 + 0.2j, 0.3 - 0.1j], [-0.2 + 0.25j, -0.6 + 0.5j]])


def cell_m(radar, cell):
    """Return the beat range of a cell, before the radar's offset is subtracted."""
    return cell * LIGHT_M_S / (2 * radar.excursion_hz)


def frequencies(radar):
    """Return the frequency at each sample of a rising sweep."""
    count = radar.samples_per_sweep
    foot_hz = radar.carrier_hz - radar.excursion_hz / 2
    return foot_hz + radar.excursion_hz * np.arange(count) / count


def sweep_count(radar):
    return radar.polarizer.sweeps_per_period if radar.polarizer else len(radar.channels)


def interval_s(radar):
    return radar.sweep_interval_s or radar.samples_per_sweep / radar.sample_rate_hz


def falls(radar, sweep):
    """Return whether the frequency falls during this sweep of a frame."""
    return (radar.first_sweep == "falling") != (radar.sweep == "triangular" and sweep % 2 == 1)


def polarization(radar):
    """Return ``[sweep, (h, v)]``: the field that is sent, and that the receiver listens for."""
    polarizer, count = radar.polarizer, sweep_count(radar)
    time_s = np.arange(count) * interval_s(radar) + polarizer.lag_s
    swing = np.sin(2 * np.pi * time_s / (count * interval_s(radar)))
    angle = np.pi - polarizer.rest_rad - np.pi / 2 * swing
    phase = np.exp(1j * polarizer.phase_rad * swing**2)
    return np.stack([np.cos(angle), np.sin(angle)], axis=1) * phase[:, None]


def beat(radar, matrix, range_m, velocity_m_s=0.0, frames=1, moves_in_sweep=False):
    """Return the complex beat ``[frame, sweep, n]`` of a point. Its real part is a single mixer's.

    ``matrix`` is ``[2, 2]``, ``[n, 2, 2]`` against frequency, or a number for an internal echo.
    """
    count, samples = sweep_count(radar), radar.samples_per_sweep
    out = np.zeros((frames, count, samples), complex)
    internal = np.ndim(matrix) == 0
    for sweep in range(count):
        if radar.polarizer:
            field = polarization(radar)[sweep]
            voltage = matrix if internal else (field @ matrix) @ field
        elif internal:
            seen = radar.channels[sweep] == "loop" or "loop" not in radar.channels
            voltage = matrix if seen else 0
        elif radar.channels[sweep] in INDEX:
            voltage = matrix[(..., *INDEX[radar.channels[sweep]])]
        else:
            continue
        voltage, hz = np.broadcast_to(voltage, samples), frequencies(radar)
        if falls(radar, sweep):
            voltage = voltage[::-1]
            hz = hz[::-1] + radar.falling_shift_samples * radar.excursion_hz / samples
        time_s = (np.arange(frames)[:, None] * count + sweep) * interval_s(radar)
        if moves_in_sweep:
            time_s = time_s + (np.arange(samples) - samples / 2) / radar.sample_rate_hz
        distance_m = range_m + velocity_m_s * time_s
        if radar.channel_offset_m:
            distance_m = distance_m + radar.channel_offset_m[sweep]
        out[:, sweep] = voltage.conj() * np.exp(4j * np.pi * hz * distance_m / LIGHT_M_S)
    return out


def at_foot(radar, matrix, range_m):
    """Return what a profile shows at a cell's centre: the phase is that of the lowest frequency."""
    return matrix * round_trip(frequencies(radar)[0], range_m)


def oracle(radar, raw, window=np.hanning, correction=None, padding=1, exponent=0):
    """Return ``[frame, cell, 2, 2]`` the slow way: a transform for every sweep, then the fit."""
    count = radar.samples_per_sweep
    samples = np.array(raw, complex if np.iscomplexobj(raw) else float)
    if raw.dtype.kind == "u":
        samples -= 2.0 ** (8 * raw.dtype.itemsize - 1)
    for sweep in range(sweep_count(radar)):
        if falls(radar, sweep):
            samples[:, sweep] = np.roll(samples[:, sweep, ::-1], radar.falling_shift_samples, -1)
    taper = window(count) / window(count).sum() * (1 if np.iscomplexobj(raw) else 2)
    cells = count * padding if radar.full_beat_band else (count * padding + 1) // 2
    correction = np.eye(4) if correction is None else correction
    correction = np.broadcast_to(correction, (count, 4, 4))

    def voltages(weight):
        spectrum = np.fft.fft(samples * (taper * weight).conj(), count * padding)
        return spectrum[..., :cells].conj()

    def element(name, weight):
        if radar.polarizer:
            h, v = polarization(radar).T
            fit = np.linalg.pinv(np.stack([h * h, 2 * h * v, v * v], axis=1))
            return np.einsum("s,fsc->fc", fit[sum(INDEX[name])], voltages(weight))
        sweep = radar.channels.index(name)
        offset_m = radar.channel_offset_m[sweep] if radar.channel_offset_m else 0.0
        return voltages(weight * np.exp(4j * np.pi * frequencies(radar) * offset_m / LIGHT_M_S))[
            :, sweep
        ]

    measured = [(i, name) for i, name in enumerate(INDEX) if name in (radar.channels or INDEX)]
    out = np.full((len(raw), cells, 4), np.nan, complex)
    for row, _ in measured:
        out[..., row] = sum(element(name, correction[:, row, i]) for i, name in measured)
    range_m = cell_m(radar, np.arange(cells) / padding) - radar.range_offset_m
    return (out * range_m.clip(0)[:, None] ** exponent).reshape(len(raw), cells, 2, 2)


def noise(radar, frames, dtype=np.int16, seed=0):
    """Return random samples that nearly fill ``dtype``, and do not clip."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    shape = (frames, sweep_count(radar), radar.samples_per_sweep)
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return rng.uniform(limits.min * 0.9 + 2, limits.max * 0.9, shape).astype(dtype)
    values = rng.normal(size=shape)
    return (values + 1j * rng.normal(size=shape) if dtype.kind == "c" else values).astype(dtype)


def random_correction(shape=()):
    """Return the stand-in for a calibration that the FM-CW tests use."""
    return distortion.random_correction(*shape, spread=0.3, seed=1)
