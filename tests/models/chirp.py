"""A chirp radar's raw pulses, and the plain float64 processor that Sinclair's must match.

Each pulse is a linear chirp with the spectrum P(f). The ``ref`` channel records the pulse itself,
and a receiver records ``S P(f) exp(-4πi (f_c + f) r / c)`` for each point. The delay is applied in
the frequency domain, so it is circular. Trigger jitter delays all the channels of a pulse alike.
There is no spreading loss.

The reference processor, or oracle, divides each echo's spectrum by the reference's, corrects it,
applies a window and transforms it to range. Both read a radar's plain fields, and its ``bins`` and
``frame_shape``.
"""

import numpy as np

from .physics import LIGHT_M_S, round_trip

TARGET = np.array([[0.8 - 0.3j, 0.05 + 0.1j], [0.07 - 0.02j, -0.4 + 0.5j]])
"""An arbitrary matrix whose four elements all differ, so that a swap shows."""


def cell_m(radar):
    """Return the size of a range cell: ``c / 2B`` for the bins inside the band."""
    return LIGHT_M_S * radar.samples_per_pulse / (2 * radar.sample_rate_hz * len(radar.bins))


def pulse(radar, share=0.4):
    """Return a complex chirp that passes each edge of the band by 2 %, and then silence."""
    length = int(share * radar.samples_per_pulse)
    low, high = np.array(radar.band_hz) / radar.sample_rate_hz
    low, high = low - 0.02 * (high - low), high + 0.02 * (high - low)
    n = np.arange(length)
    chirp = np.exp(2j * np.pi * (low * n + (high - low) * n**2 / (2 * length)))
    return np.pad(chirp, (0, radar.samples_per_pulse - length))


def record(radar, targets, frames=1, *, real=True, level=1.0, noise=0.0, jitter=0.0, seed=0):
    """Return raw frames of a list of ``(range_m, matrix)``. ``jitter`` is the rms in samples."""
    rng = np.random.default_rng(seed)
    length = radar.samples_per_pulse
    baseband_hz = np.fft.fftfreq(length, 1 / radar.sample_rate_hz)
    sent = np.fft.fft(pulse(radar)) * (baseband_hz > 0 if real else 1)
    shift = jitter * rng.standard_normal((frames, len(radar.transmit), 1)) / radar.sample_rate_hz
    sent = level * sent * np.exp(-2j * np.pi * baseband_hz * shift)
    raw = np.zeros((frames, *radar.frame_shape), complex)
    for t, transmit in enumerate(radar.transmit):
        for c, channel in enumerate(radar.channels):
            if channel == "ref":
                raw[:, t, c] = sent[:, t]
            elif channel != "unused":
                for range_m, matrix in targets:
                    delay = round_trip(radar.carrier_hz + baseband_hz, range_m)
                    element = matrix["hv".index(channel)]["hv".index(transmit)]
                    raw[:, t, c] += element * delay * sent[:, t]
    raw = np.fft.ifft(raw)
    raw += noise * (rng.standard_normal(raw.shape) + 1j * rng.standard_normal(raw.shape))
    return raw.real.copy() if real else raw


def oracle_spectra(radar, raw, correction=None, matched_window=None):
    """Return ``[frame, frequency, 2, 2]``: by inverse filter, or matched if given a window."""
    length = raw.shape[-1]
    bins = np.arange(length) - (length // 2 if radar.band_hz[0] < 0 else 0)
    baseband_hz = bins * radar.sample_rate_hz / length
    inside = (baseband_hz >= radar.band_hz[0] - 1e-3) & (baseband_hz <= radar.band_hz[1] + 1e-3)
    band = np.fft.fft(raw.astype(complex))[..., bins[inside]]
    matrices = np.full((len(raw), inside.sum(), 2, 2), np.nan, complex)
    for t, transmit in enumerate(radar.transmit):
        reference = band[:, t, radar.channels.index("ref")]
        if matched_window is None:
            factor = 1 / reference
        else:
            power = np.average(np.abs(reference) ** 2, -1, matched_window)
            factor = reference.conj() / power[:, None]
        for r, received in enumerate("hv"):
            if received in radar.channels:
                echo = band[:, t, radar.channels.index(received)]
                matrices[:, :, r, "hv".index(transmit)] = echo * factor
    if correction is None:
        return matrices
    return (correction @ matrices.reshape(len(raw), -1, 4, 1)).reshape(matrices.shape)


def oracle_profiles(spectra, window=np.hanning, padding=1):
    """Return ``[frame, cell, 2, 2]``, in which a point at a cell's centre shows its matrix."""
    weights = window(spectra.shape[1])
    weighted = spectra * (weights / weights.sum())[:, None, None]
    return np.fft.ifft(weighted, padding * len(weights), axis=1, norm="forward")
