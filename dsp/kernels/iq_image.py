"""The image that an unbalanced I/Q receiver adds to its samples, and how it is taken out.

A receiver whose Q channel has the relative gain ``g`` and the phase error ``φ`` samples a signal
``I + jQ`` as ``I + j·g·(Q·cos φ + I·sin φ)``. That is the wanted signal ``s`` with a share of its
conjugate, which is called its *image*::

    x = s + κ·conj(s)        κ = (1 − g·exp(−jφ)) / (1 + g·exp(−jφ))
    s = (x − κ·conj(x)) / (1 − |κ|²)

Here ``s`` includes the gain ``(1 + g·exp(jφ)) / 2``, which a calibration absorbs like any other. So
a calibration's distortion is the same whether or not the image is taken out.

``κ`` is the *image ratio*. The rows of a frame, which are all its axes but the last, belong to the
receivers in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import kernel_samples
from ..errors import RadarInputError
from ..results import Quality
from .jit import kernel, subroutine

Floats = NDArray[np.float32]
Ratios = NDArray[np.complex128]
Imbalance = tuple[tuple[float, float], ...]
"""The gain in dB and the phase error in degrees of each receiver's Q channel."""


def image_ratios(imbalance: Imbalance | None) -> Ratios | None:
    """Return ``κ[receiver]``, or None if the radar has no imbalance."""
    if imbalance is None or not np.any(imbalance):
        return None
    gain_db, phase_deg = np.transpose(imbalance)
    q_gain = 10 ** (gain_db / 20) * np.exp(-1j * np.radians(phase_deg))
    return np.asarray((1 - q_gain) / (1 + q_gain))


def imbalance_of(ratios: Ratios) -> NDArray[np.float64]:
    """Return ``[receiver, (gain_db, phase_deg)]``, which is the inverse of :func:`image_ratios`."""
    q_gain = (1 - ratios) / (1 + ratios)
    return np.stack([20 * np.log10(np.abs(q_gain)), -np.angle(q_gain, deg=True)], axis=1)


def without_image(samples: NDArray[Any], ratios: Ratios) -> NDArray[np.complex64]:
    """Return a copy of ``samples[frame, ..., sample]`` with each receiver's image taken out."""
    scale = 1 / (1 - np.abs(ratios) ** 2)
    return _combined(samples, scale, -ratios * scale)


def with_image(samples: NDArray[Any], ratios: Ratios) -> NDArray[np.complex64]:
    """Return a copy of ``samples[frame, ..., sample]`` as the unbalanced receivers give them."""
    return _combined(samples, np.ones(len(ratios)), ratios)


def clipping_flags(
    samples: NDArray[Any], rows: Sequence[int], full_scale: float | None
) -> NDArray[np.uint8]:
    """Return ``[frame]`` of quality bits, which say where I or Q reached the limit in ``rows``.

    Taking the image out changes the size of I and Q, so clipping has to be judged before that.
    """
    if full_scale is None:
        return np.zeros(len(samples), np.uint8)
    parts = _as_rows(samples)
    largest = np.maximum(parts.max(axis=2), -parts.min(axis=2))[:, list(rows)].max(axis=1)
    clipped = np.isfinite(largest) & (largest >= np.float32(full_scale))
    return np.asarray(clipped * np.uint8(Quality.CLIPPED))


def _as_rows(samples: NDArray[Any]) -> Floats:
    """Return ``[frame, row, 2 * sample]``, with I and Q interleaved."""
    if samples.dtype.kind != "c":
        raise RadarInputError(
            "iq_imbalance is for complex (I/Q) samples, and these are real: read I and Q together, "
            "or use a description and a calibration without it"
        )
    rows = int(np.prod(samples.shape[1:-1]))
    return kernel_samples(samples).reshape(len(samples), rows, samples.shape[-1]).view(np.float32)


def _combined(samples: NDArray[Any], own: NDArray[Any], image: Ratios) -> NDArray[np.complex64]:
    """Return ``own·x + image·conj(x)``, with a real ``own`` and a complex ``image`` by receiver."""
    parts = _as_rows(samples)
    out = np.empty(parts.shape, np.float32)
    weights = np.array([own + image.real, image.imag, own - image.real], np.float32)
    _combine_rows(parts, weights, out)
    return out.view(np.complex64).reshape(samples.shape)


@subroutine
def _combine_row(parts: Floats, of_i: float, across: float, of_q: float, out: Floats) -> None:
    for n in range(len(parts) // 2):
        i, q = parts[2 * n], parts[2 * n + 1]
        out[2 * n] = of_i * i + across * q
        out[2 * n + 1] = across * i + of_q * q


@kernel
def _combine_rows(parts: Floats, weights: Floats, out: Floats) -> None:
    for frame in range(len(parts)):
        for row in range(parts.shape[1]):
            k = row % weights.shape[1]
            _combine_row(
                parts[frame, row], weights[0, k], weights[1, k], weights[2, k], out[frame, row]
            )
