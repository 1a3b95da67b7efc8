"""A forward model of the chirp radar, and the plain float64 processor that ours must match."""

import numpy as np

from sinclair.dsp import ChirpRadar

C = 299_792_458.0
RADAR = ChirpRadar(2e9, 512, (40e6, 540e6), 34.8e9)
TARGET = np.array([[0.8 - 0.3j, 0.05 + 0.1j], [0.07 - 0.02j, -0.4 + 0.5j]])


def cell_m(radar):
    return C * radar.samples_per_pulse / (2 * radar.sample_rate_hz * len(radar.bins))


def pulse(radar, share=0.4):
    """A complex chirp over a little more than the band, then silence."""
    length = int(share * radar.samples_per_pulse)
    low, high = np.array(radar.band_hz) / radar.sample_rate_hz
    low, high = low - 0.02 * (high - low), high + 0.02 * (high - low)
    n = np.arange(length)
    chirp = np.exp(2j * np.pi * (low * n + (high - low) * n**2 / (2 * length)))
    return np.pad(chirp, (0, radar.samples_per_pulse - length))


def record(radar, targets, frames=1, *, real=True, level=1.0, noise=0.0, jitter=0.0, seed=0):
    """Raw frames of ``targets``, a list of ``(range_m, matrix)``."""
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
                    delay = np.exp(-4j * np.pi * (radar.carrier_hz + baseband_hz) * range_m / C)
                    element = matrix["hv".index(channel)]["hv".index(transmit)]
                    raw[:, t, c] += element * delay * sent[:, t]
    raw = np.fft.ifft(raw)
    raw += noise * (rng.standard_normal(raw.shape) + 1j * rng.standard_normal(raw.shape))
    return raw.real.copy() if real else raw


def oracle_spectra(radar, raw, correction=None, matched_window=None):
    """``[frame, frequency, 2, 2]``."""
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
    weights = window(spectra.shape[1])
    weighted = spectra * (weights / weights.sum())[:, None, None]
    return np.fft.ifft(weighted, padding * len(weights), axis=1, norm="forward")


def error_db(values, truth):
    """The worst error against the truth's peak. NaN must be in the same places."""
    np.testing.assert_array_equal(np.isnan(values), np.isnan(truth))
    return 20 * np.log10(np.nanmax(np.abs(values - truth)) / np.nanmax(np.abs(truth)) + 1e-30)


def random_correction(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return np.eye(4) + 0.2 * (rng.standard_normal((*shape, 4, 4, 2)) @ [1, 1j])
