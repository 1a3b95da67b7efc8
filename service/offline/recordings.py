"""A recording of raw frames, through the same pipeline and products as a live radar."""

from __future__ import annotations

import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from ...dsp.kernels.history import HISTORY_FRAMES
from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.processing_options import Processing
from ..core.result import Form, Result
from ..core.setup import Setup
from ..io.opening import open_recording
from ..io.recording import BLOCK_BYTES, Recording
from ..io.writers import FileHeader
from ..processing import Chain, Pipeline
from ..processing.multilook.accumulator import CHUNK
from ..processing.products import Product, make_product
from ..processing.products.by_pointing import PointingProduct
from ..processing.products.registry import NEEDS_DOPPLER, PRODUCTS
from . import job
from .job import Job, JobPlan, Part
from .settings import Settings
from .splitting import Segment, find_runs, split
from .threads import in_order

_CELL_BYTES = 32
_SLICE_BYTES = 4 * BLOCK_BYTES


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
        products: dict[tuple[int, int], Product] = {}
        for first, last, setup in self._stretches(start, stop):
            product = self._checked_product(setup, (first, last), whole=(start, stop))
            self._planned = {first: product}
            doppler = setup.processing.doppler
            self._runs[first] = find_runs(recording, first, last, self._description, doppler)
            own = self._parts(product, first, last)
            parts += (part._replace(setup=len(products)) for part in own)
            products[first, last] = product
        self._form = _common({first: product.form for (first, _), product in products.items()})
        head = FileHeader(
            self._form,
            sum(part.rows for part in parts),
            [product.provenance.of_frames(recording.simulated) for product in products.values()],
            self._context(products),
            (*recording.warnings, *self._missing_frames()),
            has_pointing=self._points,
        )
        return JobPlan(head, tuple(parts), (*recording.paths, *self._background_paths))

    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Result]:
        for origin, last, setup in self._stretches(self._settings.frames[0], stop):
            if last > start:
                results = self._stretch(setup, origin, max(origin, start), last, advance)
                yield from map(self._in_common_form, results)

    def _checked_product(
        self, setup: Setup, frames: tuple[int, int], whole: tuple[int, int]
    ) -> Product:
        try:
            return self._product(self._chain(setup, 1))
        except InputError as error:
            if frames == whole:
                raise
            raise InputError(
                f"frames {frames[0]}:{frames[1]}: {error}. The setup changes during this "
                "recording: choose a stretch of it with --frames"
            ) from error

    def _parts(self, product: Product, first: int, last: int) -> Iterable[Part]:
        if isinstance(product, PointingProduct):
            return [Part(first, last, product.count_rows(self._recording.blocks(first, last)))]
        return split(self._runs[first], product, self._frames_in(job.PART_BYTES, product))

    def _context(self, products: dict[tuple[int, int], Product]) -> dict[str, Any]:
        """Return what the output says about its input, and about the setup of each stretch."""
        radar = self._description.to_table()
        del radar["processing"]
        setups = [_described(*frames, product) for frames, product in products.items()]
        context = {"inputs": self._input_names, "radar": radar, "setups": setups}
        if self._recording.channel_sources:
            context["channels"] = [list(pair) for pair in self._recording.channel_sources]
        return context

    def _missing_frames(self) -> list[Diagnostic]:
        runs = itertools.chain.from_iterable(self._runs.values())
        lost = sum(max(0, b.sequence - a.sequence - a.frames) for a, b in itertools.pairwise(runs))
        warning = Diagnostic("frames_missing", f"{lost} frames are missing from the recording")
        return [warning] if lost else []

    def _in_common_form(self, result: Result) -> Result:
        """Add the count of frames left out as RFI, if only another stretch looks for RFI."""
        if "bursts" in result.extras or "bursts" not in self._form.extras:
            return result
        extras = {**result.extras, "bursts": np.zeros(len(result), np.int32)}
        return dataclasses.replace(result, extras=extras)

    def _stretch(
        self, setup: Setup, origin: int, start: int, stop: int, advance: Callable[[int], object]
    ) -> Iterator[Result]:
        """Many short rows go to the threads in slices. A few long ones share them by frame."""
        spare = [self._planned.pop(origin, None) or self._product(self._chain(setup, 1))]
        chain, threads, runs = spare[0].made_for, self._threads, self._runs[origin]
        slices = split(runs, spare[0], self._frames_in(_SLICE_BYTES, spare[0]))
        whole = threads > 1 and (start, stop) == (origin, runs[-1].start + runs[-1].frames)
        whole = whole and not isinstance(spare[0], PointingProduct)
        ahead = list(itertools.islice(slices, 2 * threads)) if whole else []
        if len(ahead) < 2 * threads:
            product = spare[0] if threads == 1 else self._product(self._chain(setup, threads))
            return self._made(product, origin, start, stop, advance)

        def work(part: Part, unwanted: threading.Event) -> list[Result]:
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
    ) -> Iterator[Result]:
        """The rows of frames ``start:stop``, under a setup that began at ``origin``."""
        pipeline = Pipeline(self._description, product.made_for)
        pipeline.burst = None if self._recording.pauses else pipeline.burst
        if product.framewise:
            for block in self._blocks(
                max(start - HISTORY_FRAMES, origin), start, HISTORY_FRAMES, lambda _: None
            ):
                pipeline.recall(block)
        size = self._frames_in(_SLICE_BYTES, product)
        # Whole chunks of looks need no joining.
        for block in self._blocks(start, stop, size - size % (2 * CHUNK) or size, advance):
            if unwanted is not None and unwanted.is_set():
                return
            for batch in pipeline.push(block):
                yield from product.feed_file(batch)
        for batch in pipeline.flush():
            yield from product.feed_file(batch)
        yield from product.flush()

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
        profile_bytes = _CELL_BYTES * len(product.chain.processor.range_m)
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
            processor = Pipeline(self._description, plain).chain.processor
            with open_recording(self._settings.background, self._description) as empty:
                self._background_paths = empty.paths
                self._backgrounds[processing.compression] = _mean_background(empty, processor)
        return self._backgrounds[processing.compression]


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
        "calibration_id": setup.calibration_id,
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
