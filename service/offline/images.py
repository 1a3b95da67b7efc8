"""The job for an image of scattering matrices, such as a SAR scene or a PolSARpro folder.

An image has been focused already, so it does not go through the pipeline. Its pixels are corrected
by the calibration, if one is given. They are then written as they are (``matrices``), or averaged
into covariances over boxes of ``looks`` lines by ``range_looks`` columns (multilook), to which one
of the covariance products is applied. Noise is not subtracted.

The image is read a few lines at a time, so it may be larger than the memory. Here a *line* is a row
of the image, and a *row* is a row of the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...calib import Distortion, polarimetry
from ...calib.polarimetry.moments import in_basis
from ...calib.polarimetry.reciprocity import Reciprocity
from ...dsp import Quality
from ...dsp.checks import ELEMENTS
from ...dsp.diagnostics import Diagnostic
from ...dsp.estimators.moments import MomentSums
from ..core.errors import InputError
from ..core.provenance import MATRIX_UNITS, Provenance, Scale
from ..core.result import Axis, Form, Result, Stamps
from ..core.setup import Setup
from ..core.support.text import read_json
from ..core.user_errors import as_input_error
from ..io.images import MatrixImage
from ..io.writers import FileHeader
from ..io.writers.polsarpro import PROVENANCE_FILE
from ..processing.forms import POLARIZATIONS
from ..processing.monitoring.reciprocity import allowance_of, reciprocity_warnings
from ..processing.multilook.noise_subtraction import RangeBins
from ..processing.products.base import SPAN, require_scale
from ..processing.products.covariance import COVARIANCE_FUNCTIONS, CovarianceFunction
from . import job
from .job import Job, JobPlan, Part
from .settings import Settings

# The default side of a multilook box. It is a chosen value: 16 looks tame the speckle, and the
# image keeps a quarter of its resolution each way.
_DEFAULT_LOOKS = 4
# One pixel holds four complex64 elements.
_PIXEL_BYTES = 32
# About this many pixels (1 MiB) are read at once. The chosen size bounds the working memory.
_PIXELS_AT_ONCE = 1 << 15
# A chosen limit on the numbers in one row of the result, which is 128 MiB of complex64.
_MOST_ROW_VALUES = 1 << 24
# Reciprocity is checked in one line of this chosen number, if the line has at least so many pixels.
_LINES_BETWEEN_CHECKS, _FEWEST_CHECKED_PIXELS = 16, 32
# An image is oversampled, so about this many of a line's pixels make one independent sample.
_PIXELS_PER_SAMPLE = 2
# Under a calibration per area, σ⁰ is 4π times a pixel's mean power. An image gives it as a ratio.
_FUNCTIONS = COVARIANCE_FUNCTIONS | {
    "sigma0": CovarianceFunction(
        "", lambda c, _: 4 * np.pi * polarimetry.powers(c), POLARIZATIONS, reciprocal=False
    )
}


class ImageJob(Job):
    """One image, with the product that is asked of it."""

    def __init__(self, inputs: tuple[Path, ...], settings: Settings, image: MatrixImage) -> None:
        super().__init__(inputs, settings)
        request, calibration = settings.request, settings.calibration
        self._image = image
        self._refuse_unsuitable_settings()
        self._scale: Scale = "raw" if calibration is None else calibration.units
        self._distortion = self._find_distortion()
        setup = Setup(calibration=calibration)
        self._provenance = Provenance(request, setup, self._scale, None, self._simulated())
        self._function = function = _FUNCTIONS.get(request.product)
        """The function of the covariance to apply. None for ``matrices``."""
        request.allow_only(self._allowed_options())
        if request.product == "sigma0":
            require_scale("sigma0 of an image", self._scale, "area")
        measured = [ELEMENTS[2 * receive + transmit] for receive, transmit in image.elements]
        self._measured = ELEMENTS if image.averaged else sorted(measured)
        self._element_map = (
            np.eye(4) if function is None else function.element_map(request, self._measured)
        )
        self._broken: dict[Diagnostic, None] = {}
        """The warnings about reciprocity in the lines that have been read."""
        self._columns, places = self._find_columns()
        lines, columns = self._default_box()
        self._looks = request.looks or lines
        self._bins = RangeBins(places, request.range_looks or columns)
        self._form = self._find_form()
        if math.prod(self._form.shape) > _MOST_ROW_VALUES:
            raise InputError(f"each row of {request.product} would be too large: raise range_looks")

    def _refuse_unsuitable_settings(self) -> None:
        """Refuse settings that need raw samples, and products that this image cannot give."""
        settings, image, name = self._settings, self._image, self._inputs[0].name
        product = settings.request.product
        if settings.processing or settings.background:
            named = ", ".join(settings.processing) or "background"
            raise InputError(f"{named}: only for raw samples, and {name} is an image")
        if product not in ("matrices", *_FUNCTIONS):
            raise InputError(f"an image gives matrices, {', '.join(_FUNCTIONS)}: not {product}")
        if image.averaged and (settings.calibration or product in ("matrices", "faraday")):
            raise InputError(
                f"{name} is a {image.format} image, whose averages hold neither the "
                "scattering matrices nor hv and vh apart, so it takes no calibration and gives no "
                "matrices or faraday: use the S2 folder that it was made from"
            )

    def _allowed_options(self) -> tuple[str, ...]:
        span = () if self._image.range_m is None else SPAN
        if self._function is None:
            return span
        return *span, "looks", "range_looks", "turn_deg", *self._function.options

    def _default_box(self) -> tuple[int, int]:
        """Return the lines and the columns that are averaged, unless the request says otherwise."""
        if self._function is None:
            return 1, 1
        if self._function.merges_span:
            return self._image.shape
        return _DEFAULT_LOOKS, _DEFAULT_LOOKS

    def _find_form(self) -> Form:
        name, units = ("column", "") if self._image.range_m is None else ("range_m", "m")
        axes, matrix_units = {name: Axis(self._bins.centres, units)}, MATRIX_UNITS[self._scale]
        if self._function is None:
            return Form(axes | POLARIZATIONS, matrix_units, "amplitude", complex=True)
        return self._function.form(axes, matrix_units)

    def _find_distortion(self) -> Distortion | None:
        """Check the calibration, and return its distortion at the image's frequency.

        A calibration that was found under a range law lowers the scale to relative, because the
        image's own processor has dealt with range in its own way.
        """
        calibration, frequency_hz = self._settings.calibration, self._image.frequency_hz
        if calibration is None:
            return None
        with as_input_error():
            calibration.check(frequency_hz=frequency_hz)
        if calibration.settings:
            raise InputError(
                "the calibration is tied to a radar's settings for raw samples "
                f"({', '.join(list(calibration.settings)[:4])}), so it is not this image's"
            )
        if calibration.range_law != "off":
            self._scale = "relative"
        if calibration.distortion.receive.ndim == 2:  # one matrix serves every frequency
            return calibration.distortion
        if frequency_hz is None:
            raise InputError("the calibration varies with frequency, and the image names none")
        return calibration.distortion.at(frequency_hz)

    def _find_columns(self) -> tuple[slice, NDArray[np.float64]]:
        """Return the columns in the request's span, and the range or else the index of each."""
        request, range_m = self._settings.request, self._image.range_m
        if range_m is None:
            return slice(None), np.arange(self._image.shape[1], dtype=np.float64)
        start_m = -math.inf if request.start_m is None else request.start_m
        stop_m = math.inf if request.stop_m is None else request.stop_m
        inside = np.flatnonzero((range_m >= start_m) & (range_m <= stop_m))
        if not len(inside):
            raise InputError(f"the image covers only {range_m.min():.8g} to {range_m.max():.8g} m")
        columns = slice(inside[0], inside[-1] + 1)
        return columns, range_m[columns]

    def plan(self) -> JobPlan:
        image, looks = self._image, self._looks
        start, stop = self._settings.span(image.shape[0], self._inputs[0].name, "rows")
        row_bytes = math.prod(self._form.shape) * self._form.dtype.itemsize
        read_bytes = _PIXEL_BYTES * image.shape[1] * looks  # for each row of the result
        part_lines = looks * max(1, job.PART_BYTES // max(read_bytes, row_bytes))
        edges = [(first, min(first + part_lines, stop)) for first in range(start, stop, part_lines)]
        parts = tuple(Part(a, b, math.ceil((b - a) / looks)) for a, b in edges)
        described = {
            "format": image.format,
            **({} if self._settings.band is None else {"band": self._settings.band}),
            "rows": [start, stop],
            "looks": looks,
            "frequency_hz": image.frequency_hz,
        }
        context = {"inputs": self._input_names, "image": described}
        rows = sum(part.rows for part in parts)
        head = FileHeader(self._form, rows, [self._provenance], context, image.warnings, "row")
        return JobPlan(head, parts, image.paths)

    def _simulated(self) -> bool:
        """Return whether the image is a PolSARpro folder that was made from simulated samples."""
        note = self._image.paths[0].with_name(PROVENANCE_FILE)
        if not self._image.format.startswith("PolSARpro") or not note.is_file():
            return False
        document = read_json(note)
        return isinstance(document, dict) and document.get("simulated") is True

    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Result]:
        if self._function is None:
            for first, matrices in self._blocks(start, stop, advance):
                line_flags = np.where(self._valid(matrices).all(axis=1), 0, Quality.NOT_FINITE)
                yield self._result(matrices, first, 1, line_flags)
            return
        # A map that only keeps the measured elements leaves the covariance as it is.
        selection = np.diag(np.diag(self._element_map) != 0)
        mixes_elements = not np.array_equal(self._element_map, selection)
        lines = (line for _, block in self._blocks(start, stop, advance) for line in block)
        for first in range(start, stop, self._looks):
            count = min(self._looks, stop - first)
            covariance, flags = self._mean_covariance(next(lines) for _ in range(count))
            if mixes_elements:
                covariance = in_basis(self._element_map, covariance)
            data = self._function.compute(covariance, self._settings.request)
            if count < self._looks and not self._function.merges_span:
                flags |= Quality.INCOMPLETE
            yield self._result(data[None], first, count, [flags])

    def _blocks(
        self, start: int, stop: int, advance: Callable[[int], object]
    ) -> Iterator[tuple[int, NDArray[Any]]]:
        """Yield the first line's index and the corrected pixels of a few lines at a time.

        The pixels are ``[line, column, 2, 2]``, or ``[line, column, 4, 4]`` if they are
        covariances.
        """
        step = max(1, _PIXELS_AT_ONCE // self._image.shape[1])
        read = self._image.covariances if self._image.averaged else self._image.read
        for first in range(start, stop, step):
            matrices: NDArray[Any] = read(first, min(first + step, stop))[:, self._columns]
            advance(len(matrices))
            if self._distortion is not None:
                matrices = self._distortion.correct(np.where(np.isinf(matrices), np.nan, matrices))
                for line in matrices[-first % _LINES_BETWEEN_CHECKS :: _LINES_BETWEEN_CHECKS]:
                    self._check_reciprocity(line)
            yield first, matrices

    def _check_reciprocity(self, line: NDArray[Any]) -> None:
        """Note a warning if hv and vh disagree in the corrected ``line[column, 2, 2]``."""
        calibration = self._settings.calibration
        pixels = line[np.isfinite(line).all(axis=(1, 2))]
        measures_it = self._settings.request.product == "faraday"
        if calibration is None or measures_it or len(pixels) < _FEWEST_CHECKED_PIXELS:
            return
        found = Reciprocity(
            polarimetry.covariance(pixels), [0.0] * 4, len(pixels) / _PIXELS_PER_SAMPLE
        )
        self._broken |= dict.fromkeys(reciprocity_warnings(found, allowance_of(calibration)))

    def _valid(self, matrices: NDArray[Any]) -> NDArray[np.bool_]:
        """Return ``[..., column]``: whether each pixel has all the elements that the image has."""
        count = 4 * 4 if self._image.averaged else len(self._measured)
        return np.asarray(np.isfinite(matrices).sum(axis=(-2, -1)) >= count)

    def _mean_covariance(self, lines: Iterator[NDArray[Any]]) -> tuple[NDArray[Any], int]:
        """Return ``[bin, 4, 4]`` and the quality flags. Pixels that hold no data are left out."""
        total: NDArray[np.complex128] = np.zeros((), np.complex128)
        pixels: NDArray[np.int64] = np.zeros((), np.int64)
        sums, flags = MomentSums(), 0
        for line in lines:
            if not (valid := self._valid(line)).all():
                flags = Quality.NOT_FINITE | Quality.INCOMPLETE
            line = np.where(valid[:, None, None], line, 0)
            pixels = pixels + valid
            if self._image.averaged:  # its pixels are covariances already
                total = total + line.astype(np.complex128)
            else:
                sums.add_matrices(line[None])
        if sums.looks:
            total = sums.covariance() * sums.looks
        looks = self._bins.mean(pixels)[:, None, None]
        return self._bins.mean(total) * (1 / np.where(looks > 0, looks, np.nan)), flags

    def _result(self, data: NDArray[Any], first: int, lines: int, flags: ArrayLike) -> Result:
        """Return rows that each cover so many ``lines`` of the image, from line ``first`` on."""
        count, data = len(data), data.astype(self._form.dtype)
        sequence = first + lines * np.arange(count)
        time_ns = np.zeros(count, np.int64)
        stamps = Stamps(sequence, np.full(count, lines), time_ns, np.asarray(flags, np.uint8))
        warnings = (*self._provenance.warnings, *self._image.warnings, *self._broken)
        return Result(self._form, self._provenance, stamps, data, warnings=warnings)
