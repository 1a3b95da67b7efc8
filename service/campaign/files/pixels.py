"""Finding a step's target in an image of scattering matrices, such as a SAR scene.

``matrices.py`` calls one function here for each kind of target: a point is the strongest pixel of
the step's window, a scene is a sample of its pixels, and a surface is their covariance. The image
is read a few rows at a time, so its size does not matter. Rows and columns are the image's own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.moments import MomentSums
from ....dsp.estimators.noise_floor import floor_from_quantile
from ...core.errors import InputError
from ...io.images import MatrixImage
from ..model.measured import Complex
from ..model.step_report import decibels
from .schema import FileStep, PixelRange

_BLOCK_PIXELS = 1 << 18  # read at a time: as complex matrices, these take 16 MiB
_MOST_SAMPLES = 20_000  # a chosen limit on the memory and the solver's time for a scene
_FEWEST_FOR_CLUTTER = 25  # pixels, so that most of them lie outside the target's main lobe


class _Pixels(NamedTuple):
    """Some pixels of an image, with their places in it."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    matrices: Complex
    """``[pixel, 2, 2]``"""


def strongest_pixel(image: MatrixImage, step: FileStep) -> tuple[Complex, float | None, str]:
    """Return the window's strongest matrix, its dB over the clutter, and its place in words."""
    matrix = np.zeros((2, 2), complex)
    peak_power = 0.0
    row = column = 0
    clutter_powers = []
    for block in _valid_pixels(image, step):
        power = np.nansum(np.square(np.abs(block.matrices)), axis=(1, 2))
        if len(power) >= _FEWEST_FOR_CLUTTER:
            clutter_powers.append(floor_from_quantile(power))
        index = int(power.argmax())
        if power[index] > peak_power:
            peak_power, matrix = float(power[index]), block.matrices[index]
            row, column = block.rows[index], block.columns[index]
    scr_db = decibels(peak_power / np.median(clutter_powers)) if clutter_powers else None
    return matrix, scr_db, f"The peak is at row {row}, column {column}."


def scene_samples(image: MatrixImage, step: FileStep) -> Complex:
    """Return the window's pixels as ``[sample, 2, 2]``, thinned evenly if there are very many."""
    kept = np.zeros((0, 2, 2), complex)
    stride, seen = 1, 0
    for block in _valid_pixels(image, step):
        first = -seen % stride  # so that the stride carries on from the block before
        kept = np.concatenate([kept, block.matrices[first::stride]])
        seen += len(block.matrices)
        while len(kept) > _MOST_SAMPLES:
            kept, stride = kept[::2], stride * 2
    return kept


def window_covariance(image: MatrixImage, step: FileStep) -> tuple[Complex, int]:
    """Return the covariance ``[4, 4]`` of the window's pixels, and the number of those pixels."""
    sums = MomentSums()
    for block in _valid_pixels(image, step):
        sums.add_matrices(block.matrices[:, None])
    return sums.covariance()[0], sums.looks


def _valid_pixels(image: MatrixImage, step: FileStep) -> Iterator[_Pixels]:
    """Yield the window's pixels in blocks, without the excluded part and any that hold no data."""
    for name, limits, size in zip(
        ("rows", "columns"), (step.rows, step.columns), image.shape, strict=True
    ):
        if limits is not None and not limits[0] <= limits[1] < size:
            raise InputError(f"{name} must ascend, within the image's 0 to {size - 1}")
    first, last = step.rows or (0, image.shape[0] - 1)
    height = max(1, _BLOCK_PIXELS // image.shape[1])
    found = False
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
            yield _Pixels(rows + top, columns, block[wanted].astype(complex))
    if not found:
        raise InputError("that part of the image holds no data")


def _within(index: NDArray[np.intp], limits: PixelRange | None) -> NDArray[np.bool_]:
    first, last = limits or (0, np.inf)
    return (index >= first) & (index <= last)
