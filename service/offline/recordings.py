"""A recording of raw frames, through the same pipeline and products as a live radar."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.doppler.pulse_pair_phase import HISTORY
from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.processing_options import Processing
from ..core.setup import Setup
from ..io.opening import open_recording
from ..io.recording import BLOCK_BYTES, Recording
from ..io.writers import Result, Rows
from ..processing import Chain, Output, Pipeline
from ..processing.multilook.accumulator import CHUNK
from ..processing.products import Product, make_product
from ..processing.products.base import Form
from ..processing.products.by_pointing import PointingProduct
from ..processing.products.registry import NEEDS_DOPPLER, PRODUCTS
from . import job
from .job import Job, JobPlan, Part
from .settings import Settings
from .splitting import Segment, find_runs, split
from .threads import in_order, staggered

_CELL_BYTES = 32
_SLICE_BYTES = 4 * BLOCK_BYTES
_REUSED_BYTES = 31 << 20


class RecordingJob(Job):
    def __init__(
        self, inputs: tuple[Path, ...], settings: Settings, description: Description, threads: int
    ) -> None:
        super().__init__(inputs, settings)
        self._runs: dict[int, list[Segment]] = {}
        self._planned: dict[int, Product] = {}
        self._reading = threading.Lock()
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
        self._description = self._recording.timed(description)
        first = self._recording.read(0, 1) if self._recording.frames else None
        self._points = description.scan is not None or (
            first is not None and first.pointing_rad is not None
        )

    def close(self) -> None:
        self._recording.close()

    def plan(self) -> JobPlan:
        recording = self._recording
        start, stop = self._settings.span(recording.frames, self._inputs[0].name, "frames")
        parts: list[Part] = []
        forms: dict[int, Form] = {}
        setups: list[dict[str, Any]] = []
        calibrations, runs, doubts = [], list[Segment](), list[str]()
        for first, last, setup in self._stretches(start, stop):
            try:
                product = self._product(self._chain(setup, 1))
            except InputError as error:
                if (first, last) == (start, stop):
                    raise
                raise InputError(
                    f"frames {first}:{last}: {error}. The setup changes during this recording: "
                    "choose a stretch of it with --frames"
                ) from error
            forms[first], self._planned = product.form, {first: product}
            found = find_runs(recording, first, last, self._description, setup.processing.doppler)
            runs += found
            self._runs[first] = found
            doubts += product.chain.warnings(product.request.calibrated)
            if isinstance(product, PointingProduct):
                parts.append(Part(first, last, product.count_rows(recording.blocks(first, last))))
            else:
                parts += split(found, product, self._frames_in(job.PART_BYTES, product))
            calibrations.append(setup.calibration)
            setups.append(_described(first, last, product))
        scales = (setup["scale"] for setup in setups)
        provenance = self._provenance(calibrations, scales, recording.simulated)
        radar = self._description.to_table()
        del radar["processing"]
        lost = sum(max(0, b.sequence - a.sequence - a.frames) for a, b in itertools.pairwise(runs))
        doubts += [
            *recording.warnings,
            *[f"{lost} frames are missing from the recording"] * bool(lost),
        ]
        provenance |= {"radar": radar, "setups": setups, "warnings": list(dict.fromkeys(doubts))}
        if recording.channel_sources:
            provenance["channels"] = [list(pair) for pair in recording.channel_sources]
        rows, form = sum(part.rows for part in parts), _common(forms)
        self._counts_bursts = "bursts" in form.extras
        result = Result(self._settings.request.product, "frame", rows, form, provenance)
        return JobPlan(result, tuple(parts), (*recording.paths, *self._background_paths))

    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Rows]:
        # Once it has freed so much in one piece, glibc keeps a block's memory for the next block.
        np.empty(_REUSED_BYTES, np.uint8)
        for origin, last, setup in self._stretches(self._settings.frames[0], stop):
            if last > start:
                yield from self._stretch(setup, origin, max(origin, start), last, advance)

    def _stretch(
        self, setup: Setup, origin: int, start: int, stop: int, advance: Callable[[int], object]
    ) -> Iterator[Rows]:
        """Many short rows go to the threads in slices. A few long ones share them by frame."""
        spare = [self._planned.pop(origin, None) or self._product(self._chain(setup, 1))]
        chain, threads, runs = spare[0].chain, self._threads, self._runs[origin]
        slices = staggered(split(runs, spare[0], self._frames_in(_SLICE_BYTES // 2, spare[0])))
        whole = threads > 1 and (start, stop) == (origin, runs[-1].start + runs[-1].frames)
        whole = whole and not isinstance(spare[0], PointingProduct)
        ahead = list(itertools.islice(slices, 2 * threads)) if whole else []
        if len(ahead) < 2 * threads:
            product = spare[0] if threads == 1 else self._product(self._chain(setup, threads))
            return self._made(product, origin, start, stop, advance)

        def work(part: Part, unwanted: threading.Event) -> list[Rows]:
            try:
                product = spare.pop()
            except IndexError:
                product = self._product(chain)
            rows = list(self._made(product, origin, part.start, part.stop, advance, unwanted))
            spare.append(product)
            return rows

        return in_order(work, itertools.chain(ahead, slices), threads)

    def _made(
        self,
        product: Product,
        origin: int,
        start: int,
        stop: int,
        advance: Callable[[int], object],
        unwanted: threading.Event | None = None,
    ) -> Iterator[Rows]:
        """The rows of frames ``start:stop``, under a setup that began at ``origin``."""
        pipeline = Pipeline(self._description, product.chain)
        pipeline.burst = None if self._recording.pauses else pipeline.burst
        if product.framewise:
            for block in self._blocks(max(start - HISTORY, origin), start, HISTORY, lambda _: None):
                pipeline.recall(block)
        size = self._frames_in(_SLICE_BYTES, product)
        # Whole chunks of looks need no joining.
        for block in self._blocks(start, stop, size - size % (2 * CHUNK) or size, advance):
            if unwanted is not None and unwanted.is_set():
                return
            for batch in pipeline.push(block):
                yield from map(self._rows, product.feed_file(batch))
        for batch in pipeline.flush():
            yield from map(self._rows, product.feed_file(batch))
        yield from map(self._rows, product.flush())

    def _blocks(
        self, start: int, stop: int, size: int, advance: Callable[[int], object]
    ) -> Iterator[RawBlock]:
        blocks = self._recording.blocks(start, stop, size)
        while True:
            with self._reading:  # readers are not made for threads
                if (block := next(blocks, None)) is None:
                    return
                advance(len(block))
            yield block

    def _chain(self, setup: Setup, threads: int) -> Chain:
        return Pipeline(self._description, setup, threads).chain

    def _product(self, chain: Chain) -> Product:
        return make_product(self._settings.request, chain, offline=True)

    def _frames_in(self, budget_bytes: int, product: Product) -> int:
        """How many frames fit, whether raw, as profiles or as the product's rows."""
        frame_bytes = self._recording.frame_bytes
        profile_bytes = _CELL_BYTES * len(product.chain.processor().range_m)
        forms = (product.form, *product.form.extras.values())
        row_bytes = sum(math.prod(form.shape) * form.dtype.itemsize for form in forms)
        shares = (profile_bytes, row_bytes // product.row_end(0))
        return max(1, budget_bytes // max(frame_bytes, *shares))

    def _stretches(self, start: int, stop: int) -> Iterator[tuple[int, int, Setup]]:
        """Frames ``start:stop`` by setup: the recorded ones, under whatever the user has set."""
        recorded = self._recording.setups if self._settings.recorded else ()
        own = self._description.processing if self._settings.recorded else Processing()
        changes = {0: Setup(own), **dict(recorded)}
        if issubclass(PRODUCTS.get(self._settings.request.product, Product), PointingProduct):
            # A mark that only starts an average does not end a run of the programme.
            alike = itertools.groupby(
                changes.items(), lambda change: (change[1].settings_id, change[1].calibration_id)
            )
            changes = dict(next(same) for _, same in alike)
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
        sequence = stamp.sequence.astype(np.int64)
        columns: dict[str, NDArray[Any]] = {
            "sequence": sequence,
            "frames": np.concatenate([sequence[1:], [stamp.end]]) - sequence,
            "time_ns": stamp.time_ns.astype(np.int64),
            "flags": stamp.flags,
            "calibration_id": _same(stamp.calibration_id or "", "U16", count),
            "settings_id": _same(stamp.settings_id, "U12", count),
            "scale": _same(stamp.scale, "U8", count),
        }
        if "looks" in output.attributes:
            columns["looks"] = _same(output.attributes["looks"], "i8", count)
        if self._points:
            unknown = np.full((count, 2), np.nan)
            pointing = unknown if stamp.pointing_rad is None else stamp.pointing_rad
            columns["azimuth_rad"], columns["elevation_rad"] = pointing.astype(np.float64).T
        extras = {name: extra.data for name, extra in output.extras.items()}
        if self._counts_bursts and "bursts" not in extras:
            extras["bursts"] = _same(0, "i4", count)
        return Rows(output.data, columns, extras, output.warnings)


@functools.lru_cache(maxsize=16)
def _same(value: object, dtype: str, count: int) -> NDArray[Any]:
    column = np.full(count, value, dtype)
    column.flags.writeable = False
    return column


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
        first = dataclasses.replace(first, extras={**form.extras, **first.extras})
    mixed = any(form.units != first.units for form in forms.values())
    return dataclasses.replace(first, units="mixed") if mixed else first
