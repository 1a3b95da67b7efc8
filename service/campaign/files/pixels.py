"""Targets in an image of matrices, which is read a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.moments import MomentSums
from ....dsp.estimators.noise_floor import floor_from_quantile
from ...core.errors import InputError
from ...io.images import MatrixImage
from ..model.measured import Complex
from ..model.step_report import decibels
from .schema import FileStep, Span

_BLOCK_PIXELS = 1 << 18
_MOST_SAMPLES = 20_000
_FEWEST_FOR_CLUTTER = 25  # pixels, so that most of them lie outside the target's main lobe


def peak(image: MatrixImage, step: FileStep) -> tuple[Complex, float | None, str]:
    """Return the window's strongest pixel, its level over the clutter, and where it is."""
    best, place, matrix, clutter = 0.0, (0, 0), np.zeros((2, 2), complex), []
    for rows, columns, pixels in _pixels(image, step):
        power = np.nansum(np.square(np.abs(pixels)), axis=(1, 2))
        if len(power) >= _FEWEST_FOR_CLUTTER:
            clutter.append(floor_from_quantile(power))
        if power[at := int(power.argmax())] > best:
            best, place, matrix = float(power[at]), (rows[at], columns[at]), pixels[at]
    contrast_db = decibels(best / np.median(clutter)) if clutter else None
    return matrix, contrast_db, f"The peak is at row {place[0]}, column {place[1]}."


def samples(image: MatrixImage, step: FileStep) -> Complex:
    """``[sample, 2, 2]``: the window's pixels, thinned evenly if there are very many."""
    kept, stride, seen = np.zeros((0, 2, 2), complex), 1, 0
    for _, _, pixels in _pixels(image, step):
        kept = np.concatenate([kept, pixels[-seen % stride :: stride]])
        seen += len(pixels)
        while len(kept) > _MOST_SAMPLES:
            kept, stride = kept[::2], stride * 2
    return kept


def covariance(image: MatrixImage, step: FileStep) -> tuple[Complex, int]:
    """``[4, 4]`` over the window, and the number of pixels in it."""
    sums = MomentSums()
    for _, _, pixels in _pixels(image, step):
        sums.add_matrices(pixels[:, None])
    return sums.covariance()[0], sums.looks


def _pixels(
    image: MatrixImage, step: FileStep
) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp], Complex]]:
    """Rows, columns and matrices, without the excluded part and pixels that hold no data."""
    for name, span, size in zip(
        ("rows", "columns"), (step.rows, step.columns), image.shape, strict=True
    ):
        if span is not None and not span[0] <= span[1] < size:
            raise InputError(f"{name} must ascend, within the image's 0 to {size - 1}")
    first, last = step.rows or (0, image.shape[0] - 1)
    height, found = max(1, _BLOCK_PIXELS // image.shape[1]), False
    for top in range(first, last + 1, height):
        block = image.read(top, min(top + height, last + 1))
        row, column = np.ogrid[top : top + len(block), : image.shape[1]]
        measured = np.stack([block[..., *element] for element in image.elements])
        wanted = np.isfinite(measured).all(axis=0) & measured.any(axis=0)
        wanted &= _within(column, step.columns)
        if step.exclude is not None:
            wanted &= ~(_within(row, step.exclude.rows) & _within(column, step.exclude.columns))
        if wanted.any():
            found = True
            rows, columns = np.nonzero(wanted)
            yield rows + top, columns, block[wanted].astype(complex)
    if not found:
        raise InputError("that part of the image holds no data")


def _within(index: NDArray[np.intp], span: Span | None) -> NDArray[np.bool_]:
    first, last = span or (0, np.inf)
    return (index >= first) & (index <= last)
