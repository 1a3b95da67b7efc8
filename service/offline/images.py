"""An image of scattering matrices, through calibration and a product, some rows at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib import Distortion, polarimetry
from ...calib.polarimetry.moments import in_basis
from ...dsp import Quality
from ...dsp.checks import ELEMENTS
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
from ..processing.multilook.noise_subtraction import RangeBins
from ..processing.products.base import SPAN, require_scale
from ..processing.products.covariance import COVARIANCE_FUNCTIONS, CovarianceFunction
from . import job
from .job import Job, JobPlan, Part
from .settings import Settings

_LOOKS = 4
_PIXELS_AT_ONCE = 1 << 15
_PIXEL_BYTES = 32
_MOST_VALUES = 1 << 24
_MEASURES = COVARIANCE_FUNCTIONS | {
    "sigma0": CovarianceFunction(
        "", lambda c, _: 4 * np.pi * polarimetry.powers(c), POLARIZATIONS, reciprocal=False
    )
}


class ImageJob(Job):
    def __init__(self, inputs: tuple[Path, ...], settings: Settings, image: MatrixImage) -> None:
        super().__init__(inputs, settings)
        request, calibration = settings.request, settings.calibration
        if settings.processing or settings.background:
            named = ", ".join(settings.processing) or "background"
            raise InputError(f"{named}: only for raw samples, and {inputs[0].name} is an image")
        if request.product not in ("matrices", *_MEASURES):
            raise InputError(
                f"an image gives matrices, {', '.join(_MEASURES)}: not {request.product}"
            )
        if image.averaged and (calibration or request.product in ("matrices", "faraday")):
            raise InputError(
                f"{inputs[0].name} is a {image.format} image, whose averages hold neither the "
                "scattering matrices nor hv and vh apart, so it takes no calibration and gives no "
                "matrices or faraday: use the S2 folder that it was made from"
            )
        self._image = image
        self._scale: Scale = "raw" if calibration is None else calibration.units
        self._distortion = self._find_distortion()
        setup = Setup(calibration=calibration)
        self._provenance = Provenance(request, setup, self._scale, None, self._simulated())
        self._measure = measure = _MEASURES.get(request.product)
        own = () if measure is None else ("looks", "range_looks", "turn_deg", *measure.options)
        request.allow_only((*(() if image.range_m is None else SPAN), *own))
        if request.product == "sigma0":
            require_scale("sigma0 of an image", self._scale, "area")
        measured = [ELEMENTS[2 * receive + transmit] for receive, transmit in image.elements]
        self._measured = ELEMENTS if image.averaged else sorted(measured)
        self._change = np.eye(4) if measure is None else measure.change(request, self._measured)
        self._columns, places = self._find_columns()
        looks = (1, 1) if measure is None else (_LOOKS, _LOOKS)
        if measure is not None and measure.merges_span:
            looks = image.shape
        self._looks = request.looks or looks[0]
        self._bins = RangeBins(places, request.range_looks or looks[1])
        name, units = ("column", "") if image.range_m is None else ("range_m", "m")
        axes = {name: Axis(self._bins.centres, units)}
        if measure is None:
            self._form = Form(
                axes | POLARIZATIONS, MATRIX_UNITS[self._scale], "amplitude", complex=True
            )
        else:
            self._form = measure.form(axes, MATRIX_UNITS[self._scale])
        if math.prod(self._form.shape) > _MOST_VALUES:
            raise InputError(f"each row of {request.product} would be too large: raise range_looks")

    def _find_distortion(self) -> Distortion | None:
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
            self._scale = (
                "relative"  # an image's own processor has dealt with range, in its own way
            )
        if calibration.distortion.receive.ndim == 2:
            return calibration.distortion
        if frequency_hz is None:
            raise InputError("the calibration varies with frequency, and the image names none")
        return calibration.distortion.at(frequency_hz)

    def _find_columns(self) -> tuple[slice, NDArray[np.float64]]:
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
        step = looks * max(
            1, job.PART_BYTES // max(_PIXEL_BYTES * image.shape[1] * looks, row_bytes)
        )
        edges = [(first, min(first + step, stop)) for first in range(start, stop, step)]
        parts = tuple(Part(a, b, -(-(b - a) // looks)) for a, b in edges)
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
        """Whether it is a PolSARpro folder that was written from simulated samples."""
        note = self._image.paths[0].with_name(PROVENANCE_FILE)
        if not self._image.format.startswith("PolSARpro") or not note.is_file():
            return False
        document = read_json(note)
        return isinstance(document, dict) and document.get("simulated") is True

    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Result]:
        if self._measure is None:
            for first, matrices in self._blocks(start, stop, advance):
                each = np.where(self._valid(matrices).all(axis=1), 0, Quality.NOT_FINITE)
                yield self._result(matrices, first, 1, each)
            return
        lines = (line for _, block in self._blocks(start, stop, advance) for line in block)
        for first in range(start, stop, self._looks):
            count = min(self._looks, stop - first)
            covariance, flags = self._mean_covariance(next(lines) for _ in range(count))
            if not np.array_equal(self._change, np.diag(np.diag(self._change) != 0)):
                covariance = in_basis(self._change, covariance)
            data = self._measure.compute(covariance, self._settings.request)
            if count < self._looks and not self._measure.merges_span:
                flags |= Quality.INCOMPLETE
            yield self._result(data[None], first, count, [flags])

    def _blocks(
        self, start: int, stop: int, advance: Callable[[int], object]
    ) -> Iterator[tuple[int, NDArray[Any]]]:
        step = max(1, _PIXELS_AT_ONCE // self._image.shape[1])
        read = self._image.covariances if self._image.averaged else self._image.read
        for first in range(start, stop, step):
            matrices: NDArray[Any] = read(first, min(first + step, stop))[:, self._columns]
            advance(len(matrices))
            if self._distortion is not None:
                matrices = self._distortion.correct(np.where(np.isinf(matrices), np.nan, matrices))
            yield first, matrices

    def _valid(self, matrices: NDArray[Any]) -> NDArray[np.bool_]:
        """``[..., column]``: whether the pixel has all the elements that the image does."""
        count = 16 if self._image.averaged else len(self._measured)
        return np.asarray(np.isfinite(matrices).sum(axis=(-2, -1)) >= count)

    def _mean_covariance(self, lines: Iterator[NDArray[Any]]) -> tuple[NDArray[Any], int]:
        """``[bin, 4, 4]``, without the pixels that hold no data."""
        total: Any = 0
        pixels: Any = 0
        sums, flags = MomentSums(), 0
        for line in lines:
            if not (valid := self._valid(line)).all():
                flags = Quality.NOT_FINITE | Quality.INCOMPLETE
            line, pixels = np.where(valid[:, None, None], line, 0), pixels + valid
            if self._image.averaged:  # its pixels are covariances already
                total = total + line.astype(np.complex128)
            else:
                sums.add_matrices(line[None])
        if sums.looks:
            total = sums.covariance() * sums.looks
        looks = self._bins.mean(pixels)[:, None, None]
        return self._bins.mean(total) * (1 / np.where(looks > 0, looks, np.nan)), flags

    def _result(self, data: NDArray[Any], first: int, lines: int, flags: Any) -> Result:
        """Return rows that each cover so many ``lines`` of the image, from line ``first`` on."""
        count, data = len(data), data.astype(self._form.dtype)
        sequence, time_ns = first + lines * np.arange(count), np.zeros(count, np.int64)
        stamps = Stamps(sequence, np.full(count, lines), time_ns, np.asarray(flags, np.uint8))
        warnings = (*self._provenance.warnings, *self._image.warnings)
        return Result(self._form, self._provenance, stamps, data, warnings=warnings)
