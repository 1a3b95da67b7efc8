"""Fits each receiver's I/Q imbalance to the raw frames of a calibration's targets.

A receiver gives ``x = s + κ·conj(s)`` (see :mod:`..kernels.iq_image`). Let ``a`` be the range
profile of ``x``, and ``b`` that of ``conj(x)``. In the *image cells*, where the scene itself has no
echo and its image has one, ``a = κ·b``. The fit solves that by least squares, with each cell
weighted by the misfit around it. So noise and clutter count against a result, and nothing has to be
known of the targets.

In a sweep, the image of an echo at the range ``r`` lies at ``−r``. Pulse compression instead
spreads a chirp's image over many cells. A chirp radar divides by its reference channel, which has
an image too, so all the receivers are fitted together by Gauss-Newton steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..capabilities import BaseRadar, iq_receivers
from ..checks import check_raw
from ..estimators.noise_floor import floor_from_quantile
from ..kernels.frame_loop import NULL_FLOOR
from ..kernels.iq_image import Ratios, clipping_flags, image_ratios, imbalance_of, without_image
from ..windows import make_window
from .chirp import ChirpRadar
from .self_calibration import InstrumentFit, TargetFrames

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]

# These are all chosen values.

# In an image cell, b has at least 10 times the power of a, so an image stronger than -10 dB is not
# fitted. There b also stands 15 dB above the noise.
_LEAST_REJECTION, _LEAST_SNR = 10.0, 30.0
# Powers are averaged over this many cells on each side. A Hann main lobe reaches two, and the
# others show whether clutter lies around it.
_REACH_CELLS = 4
# An imbalance is kept if it differs by five standard errors from the described one, and if the
# difference makes an image above -60 dB. A weaker image is not worth the time that it costs.
_SIGMAS, _LEAST_RATIO = 5.0, 1e-3
# Neighbouring cells share their noise under a Hann window, and the weights come from the misfit
# itself. Together these make the true variance about this many times the fit's own.
_VARIANCE_FACTOR = 4.0
# A lone echo in an image cell can be fitted as an image, but only for one target. So the fit must
# also remove nine tenths of the power in three of every four rows that should show an image.
_MOST_LEFT, _FAILURE_VOTES = 0.1, 3
_NOISE_MARGIN = 3.0  # the power around a cell seldom passes this many times the noise
_STEPS = 4  # each one renews the weights, and the second-order terms are gone after two
_CHIRP_FRAMES = 4  # of each capture, since frames with a reference channel are fitted one by one
_ROUNDING_POWER = 1e-14  # no misfit counts as less than this share of the peak: single precision
_DECIMALS = 3  # of a gain in dB and a phase in degrees, which leaves an image under -80 dB


class _NormalEquations(NamedTuple):
    """The weighted least-squares equations ``information · change = gradient`` of one capture."""

    information: Complex
    """``[receiver, receiver]``."""
    gradient: Complex
    """``[receiver]``."""
    votes: NDArray[np.int64]
    """``[receiver]``: negative if the present ratio fails to remove the image in too many rows."""


def fit_iq_imbalance(radar: BaseRadar, captures: Sequence[TargetFrames]) -> InstrumentFit:
    """Return the term ``iq_imbalance``, if the captures show that it is not as described."""
    scenes = [scene for capture in captures if (scene := _scene(radar, capture)) is not None]
    if not scenes:
        return InstrumentFit()
    described = image_ratios(radar.iq_imbalance)
    if described is None:
        described = np.zeros(iq_receivers(radar), np.complex128)
    ratios = described
    for _ in range(_STEPS):
        equations = [_equations(radar, scene, ratios) for scene in scenes]
        change, variance = _solve(equations)
        ratios = ratios + change
    difference = np.abs(ratios - described)
    differs = (difference > _SIGMAS * np.sqrt(variance)) & (difference > _LEAST_RATIO)
    differs &= np.abs(ratios) ** 2 < 1 / _LEAST_REJECTION
    differs &= np.sum([capture.votes for capture in equations], axis=0) >= 0
    if not differs.any():
        return InstrumentFit()
    fitted = np.where(differs, ratios, described)
    note = (
        "The receiver's I and Q channels are unbalanced, which gives each echo an image "
        f"{-20 * math.log10(difference[differs].max()):.0f} dB under it. The imbalance was fitted, "
        "and this calibration takes the image out."
    )
    imbalance = imbalance_of(fitted).round(_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    return InstrumentFit({"iq_imbalance": imbalance.tolist()}, notes=(note,))


def _scene(radar: BaseRadar, capture: TargetFrames) -> NDArray[Any] | None:
    """Return the frames to fit, or None if the capture has no clean I/Q samples.

    A sum or a difference of frames keeps the image ratio, so the scene is one mean frame less its
    background. Pulses that jitter against a reference channel cannot be averaged, and stay apart.
    """
    frames = _clean_frames(radar, capture.raw)
    if not len(frames):
        return None
    if radar.reference_kind == "pulse":
        return frames[:_CHIRP_FRAMES]
    mean = frames.mean(axis=0, keepdims=True, dtype=np.complex128)
    if capture.background is not None and len(empty := _clean_frames(radar, capture.background)):
        mean -= empty.mean(axis=0, dtype=np.complex128)
    return np.asarray(mean)


def _clean_frames(radar: BaseRadar, raw: NDArray[Any]) -> NDArray[Any]:
    """Return the frames that are finite and not clipped. Of real samples, none is returned."""
    frames = check_raw(raw, radar.frame_shape, ", ".join(radar.frame_axes))
    if frames.dtype.kind != "c":
        return frames[:0]
    rows = range(math.prod(radar.frame_shape[:-1]))
    finite = np.isfinite(frames).all(axis=tuple(range(1, frames.ndim)))
    return np.asarray(frames[finite & (clipping_flags(frames, rows, radar.full_scale) == 0)])


def _equations(radar: BaseRadar, scene: NDArray[Any], ratios: Ratios) -> _NormalEquations:
    """Return the equations for the change in the ``ratios`` that best empties the image cells."""
    receivers = len(ratios)
    shape = (-1, receivers, scene.shape[-1])
    raw = scene.reshape(shape).astype(np.complex128)
    corrected = without_image(scene, ratios).reshape(shape).astype(np.complex128)
    if isinstance(radar, ChirpRadar):
        raw, spectra, slopes = _compressed(radar, raw, corrected)
    else:
        spectra, slopes = corrected, np.eye(receivers)[:, None, :, None] * raw.conj()
    window = make_window("hann", spectra.shape[-1])
    measured, misfit, slopes = (np.fft.ifft(x * window) for x in (raw, spectra, slopes))

    power = _local_power(measured)
    image_power = _local_power(np.einsum("rprc->prc", slopes))
    variance = _local_power(misfit) + _ROUNDING_POWER * power.max()
    noise = floor_from_quantile(variance, looks=_REACH_CELLS, axis=2)[..., None]
    in_image = (image_power > _LEAST_REJECTION * power) & (image_power > _LEAST_SNR * noise)
    shows = in_image & (image_power * np.abs(ratios[:, None]) ** 2 > _NOISE_MARGIN * noise)
    allowed = _MOST_LEFT * power + _NOISE_MARGIN * noise
    margin = np.sum(np.sign(allowed - variance) * shows, axis=-1)
    votes = (margin > 0).sum(axis=0) - _FAILURE_VOTES * (margin < 0).sum(axis=0)
    weighted = slopes[:, in_image].conj() / variance[in_image]
    return _NormalEquations(weighted @ slopes[:, in_image].T, weighted @ misfit[in_image], votes)


def _compressed(
    radar: ChirpRadar, raw: Complex, corrected: Complex
) -> tuple[Complex, Complex, Complex]:
    """Return the compressed spectra of ``raw`` and of ``corrected``, ``[pulse, channel, bin]``.

    The third result is ``[receiver, pulse, channel, bin]``: how fast the corrected spectra fall as
    each receiver's image ratio rises. Channels that hold no echo are zero.
    """
    bins = np.array(radar.bins)
    measured, spectra, images = (np.fft.fft(x)[..., bins] for x in (raw, corrected, raw.conj()))
    reference = radar.channels.index("ref") if "ref" in radar.channels else None
    stored = radar.pulse_spectrum
    pulse = spectra[:, [reference or 0]] if stored is None else stored
    power = np.abs(pulse) ** 2
    floor = NULL_FLOOR * power.mean(axis=-1, keepdims=True) + np.finfo(float).tiny
    inverse = pulse.conj() / np.maximum(power, floor)
    compression = inverse * np.isin(radar.channels, ("h", "v"))[:, None]
    spectra = spectra * compression
    slopes = np.eye(len(radar.channels))[:, None, :, None] * (images * compression)
    if reference is not None:
        slopes[reference] = -spectra * images[:, [reference]] * inverse
    return measured * compression, spectra, slopes


def _local_power(profiles: Complex) -> Real:
    """Return the mean power of the cells around each of ``profiles[..., cell]``."""
    power = np.abs(profiles) ** 2
    shifts = range(-_REACH_CELLS, _REACH_CELLS + 1)
    return np.asarray(sum(np.roll(power, shift, axis=-1) for shift in shifts) / len(shifts))


def _solve(captures: Sequence[_NormalEquations]) -> tuple[Ratios, Real]:
    """Return the change in each receiver's ratio, and its variance. An unseen one's is infinite.

    The variance is at least what the disagreement between the captures shows.
    """
    information = np.sum([capture.information for capture in captures], axis=0)
    covariance = np.linalg.pinv(information, hermitian=True)
    change = covariance @ np.sum([capture.gradient for capture in captures], axis=0)
    pulls = [covariance @ (c.gradient - c.information @ change) for c in captures]
    disagreement = np.sum(np.abs(pulls) ** 2, axis=0) * len(pulls) / max(len(pulls) - 1, 1)
    variance = np.maximum(_VARIANCE_FACTOR * np.diag(covariance).real, disagreement)
    determined = np.isclose(np.diag(covariance @ information), 1)
    return change, np.where(determined, variance, np.inf)
