"""A recording of raw frames, through the same pipeline and products as a live radar."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..description import Description, Processing
from ..errors import InputError
from ..formats.opening import open_recording
from ..formats.recording import BLOCK_BYTES, Recording
from ..formats.writers import Result, Rows
from ..pipeline import Batch, Output, Pipeline
from ..products import Product, make_product
from ..products.base import Form
from ..products.registry import NEEDS_DOPPLER
from ..setup import Setup
from . import job
from .job import Job, Part, Plan
from .settings import Settings
from .splitting import find_runs, split

_CELL_BYTES = 32


class RecordingJob(Job):
    def __init__(
        self, inputs: tuple[Path, ...], settings: Settings, description: Description, threads: int
    ) -> None:
        super().__init__(inputs, settings)
        self._description = description
        self._threads = threads
        self._backgrounds: dict[str, NDArray[np.complex64]] = {}
        self._background_paths: tuple[Path, ...] = ()
        try:
            self._recording = open_recording(inputs, description)
        except InputError as error:
            if len(inputs) == 1:
                raise
            raise InputError(
                f"{error} (these files were taken as one recording; if each is its own, make the "
                "output a folder, as in -o out/)"
            ) from error
        first = self._recording.read(0, 1) if self._recording.frames else None
        self._points = description.scan is not None or (
            first is not None and first.pointing_rad is not None
        )

    def close(self) -> None:
        self._recording.close()

    def plan(self) -> Plan:
        recording = self._recording
        start, stop = self._settings.span(recording.frames, self._inputs[0].name, "frames")
        parts: list[Part] = []
        forms: dict[int, Form] = {}
        setups: list[dict[str, Any]] = []
        calibrations, runs = [], []
        for first, last, setup in self._stretches(start, stop):
            try:
                _, product = self._start(setup)
            except InputError as error:
                if (first, last) == (start, stop):
                    raise
                raise InputError(
                    f"frames {first}:{last}: {error}. The setup changes during this recording: "
                    "choose a stretch of it with --frames"
                ) from error
            forms[first] = product.form
            runs += (found := find_runs(recording, first, last))
            parts += split(found, product, self._frames_in(job.PART_BYTES, product))
            calibrations.append(setup.calibration)
            setups.append(_described(first, last, product))
        scales = (setup["scale"] for setup in setups)
        provenance = self._provenance(calibrations, scales, recording.simulated)
        radar = self._description.to_table()
        del radar["processing"]
        provenance |= {"radar": radar, "setups": setups}
        rows = sum(part.rows for part in parts)
        result = Result(self._settings.request.product, "frame", rows, _common(forms), provenance)
        lost = sum(max(0, b.sequence - a.sequence - a.frames) for a, b in itertools.pairwise(runs))
        notes = [
            *recording.warnings,
            *[f"{lost} frames are missing from the recording"] * bool(lost),
        ]
        return Plan(result, tuple(parts), (*recording.paths, *self._background_paths), tuple(notes))

    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Rows]:
        for first, last, setup in self._stretches(start, stop):
            pipeline, product = self._start(setup)
            for block in self._recording.blocks(first, last, self._frames_in(BLOCK_BYTES, product)):
                yield from self._feed(product, pipeline.push(block))
                advance(len(block))
            yield from self._feed(product, pipeline.flush())
            yield from map(self._rows, product.flush())

    def _feed(self, product: Product, batches: Iterable[Batch]) -> Iterator[Rows]:
        return (self._rows(output) for batch in batches for output in product.feed(batch))

    def _start(self, setup: Setup) -> tuple[Pipeline, Product]:
        pipeline = Pipeline(self._description, setup, self._threads)
        return pipeline, make_product(self._settings.request, pipeline.chain, offline=True)

    def _frames_in(self, budget_bytes: int, product: Product) -> int:
        """How many frames fit, whether raw, as profiles or as the product's rows."""
        frame_bytes = self._recording.frame_bytes
        profile_bytes = _CELL_BYTES * len(product.chain.processor().range_m)
        row_bytes = math.prod(product.form.shape) * product.form.dtype.itemsize
        shares = (profile_bytes // product.look_frames, row_bytes // product.row_end(0))
        return max(1, budget_bytes // max(frame_bytes, *shares))

    def _stretches(self, start: int, stop: int) -> Iterator[tuple[int, int, Setup]]:
        """Frames ``start:stop`` by setup: the recorded ones, under whatever the user has set."""
        recorded = self._recording.setups if self._settings.recorded else ()
        own = self._description.processing if self._settings.recorded else Processing()
        changes = {0: Setup(own), **dict(recorded)}
        for first, last in itertools.pairwise([*changes, self._recording.frames]):
            if max(first, start) < min(last, stop):
                yield max(first, start), min(last, stop), self._overridden(changes[first])

    def _overridden(self, setup: Setup) -> Setup:
        settings = self._settings
        needed = {"doppler": True} if settings.request.product in NEEDS_DOPPLER else {}
        if "doppler" not in self._description.radar.options:
            needed = {}  # the product's own refusal is the clearer
        processing = Processing(**setup.processing.model_dump() | needed | {**settings.processing})
        calibration = settings.calibration or setup.calibration
        background = self._background(processing) if settings.background else setup.background
        return Setup(processing, calibration, background)

    def _background(self, processing: Processing) -> NDArray[np.complex64]:
        if processing.compression not in self._backgrounds:
            plain = Setup(Processing(compression=processing.compression))
            processor = Pipeline(self._description, plain).chain.processor()
            with open_recording(self._settings.background, self._description) as empty:
                self._background_paths = empty.paths
                self._backgrounds[processing.compression] = _mean_background(empty, processor)
        return self._backgrounds[processing.compression]

    def _rows(self, output: Output) -> Rows:
        stamp, count = output.stamp, len(output.data)
        columns: dict[str, NDArray[Any]] = {
            "sequence": stamp.sequence.astype(np.int64),
            "frames": np.diff(stamp.sequence, append=stamp.end).astype(np.int64),
            "time_ns": stamp.time_ns.astype(np.int64),
            "flags": stamp.flags,
            "calibration_id": np.full(count, stamp.calibration_id or "", "U16"),
            "settings_id": np.full(count, stamp.settings_id, "U12"),
            "scale": np.full(count, stamp.scale, "U8"),
        }
        if "looks" in output.attributes:
            columns["looks"] = np.full(count, output.attributes["looks"], np.int64)
        if self._points:
            unknown = np.full((count, 2), np.nan)
            pointing = unknown if stamp.pointing_rad is None else stamp.pointing_rad
            columns["azimuth_rad"], columns["elevation_rad"] = pointing.astype(np.float64).T
        return Rows(output.data, columns)


def _mean_background(recording: Recording, processor: Any) -> NDArray[np.complex64]:
    total, count = 0j, 0
    for block in recording.blocks():
        flags = processor.profiles(block.samples, slice(0, 1), flags=block.flags).flags
        if clean := int(np.count_nonzero(flags == 0)):
            mean = processor.measure_background(block.samples, flags=block.flags)
            total, count = total + mean.astype(complex) * clean, count + clean
    if not count:
        raise InputError(f"{recording.paths[0]} has no unflagged frame to make a background from")
    return np.asarray(total / count, np.complex64)


def _described(first: int, last: int, product: Product) -> dict[str, Any]:
    setup = product.chain.setup
    return {
        "frames": [first, last],
        "settings_id": setup.settings_id,
        "calibration_id": product.chain.calibration_id(product.request.calibrated),
        "scale": product.scale,
        "units": product.form.units,
        "processing": setup.processing.model_dump(mode="json"),
        "background": setup.background is not None and setup.processing.subtract_background,
    }


def _common(forms: dict[int, Form]) -> Form:
    """The one form that the rows from each of these frames on must share."""
    first = next(iter(forms.values()))
    for frame, form in forms.items():
        for name, axis in form.axes.items():
            if not np.array_equal(axis.values, first.axes[name].values):
                raise InputError(
                    f"the recorded settings change the {name} axis at frame {frame}, and one file "
                    "holds one: choose a stretch with --frames, or set --padding and --average"
                )
    mixed = any(form.units != first.units for form in forms.values())
    return dataclasses.replace(first, units="mixed") if mixed else first
