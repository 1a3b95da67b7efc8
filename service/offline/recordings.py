"""The job for a recording of raw frames, which go through the same pipeline as a live radar's.

A recording that the service made may change its setup on the way. It is processed one *stretch* at
a time, where a stretch is the frames under one setup. Whatever the user has set replaces that part
of each recorded setup. All the stretches go into one file, so their rows must have the same axes.

The work is cut only between rows (see ``splitting``): into *parts* for a cluster, and into smaller
*slices* for this machine's threads. The numbers do not depend on the cuts. A sequential product
is never cut, since each of its rows depends on those before it.
"""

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

from ...dsp.capabilities import Processor
from ...dsp.diagnostics import Diagnostic
from ...dsp.kernels.history import HISTORY_FRAMES
from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.processing_options import Processing
from ..core.result import Form, Result
from ..core.setup import DriftState, Setup
from ..io.opening import open_recording
from ..io.recording import BLOCK_BYTES, Recording
from ..io.writers import FileHeader
from ..processing import Chain, Pipeline
from ..processing.monitoring.coherence_history import CoherenceHistory
from ..processing.monitoring.housekeeping import form_with_sensors
from ..processing.multilook.accumulator import CHUNK
from ..processing.products import Product, make_product
from ..processing.products.by_pointing import PointingProduct
from ..processing.products.coherence import Coherence
from ..processing.products.registry import NEEDS_DOPPLER, PRODUCTS
from . import job
from .job import Job, JobPlan, Part
from .settings import Settings
from .splitting import FrameSegment, find_segments, split, start_of_earlier_rows
from .threads import in_order

# One cell of a profile holds four complex64 elements.
_CELL_BYTES = 32
# About the most that a thread reads or makes at once. The size (16 MiB) is a chosen one: larger
# slices spread the cost of each start, but a few slices for each thread are in memory together.
_SLICE_BYTES = 4 * BLOCK_BYTES
# The threads take slices only if there are this many for each. With fewer, some threads would stand
# idle, so they share the frames of each block instead.
_FEWEST_SLICES_PER_THREAD = 2
# A slice may have to process the rows before it again. This chosen ratio keeps that work to 5 %.
_FRAMES_PER_REPEATED = 20


class RecordingJob(Job):
    """One recording, which may be several files, with the product that is asked of it."""

    def __init__(
        self, inputs: tuple[Path, ...], settings: Settings, description: Description, threads: int
    ) -> None:
        super().__init__(inputs, settings)
        self._segments: dict[int, list[FrameSegment]] = {}
        """The segments of each stretch, by the stretch's first frame."""
        self._planned_product: dict[int, Product] = {}
        """The product that planned the last stretch, kept so that it need not be made again."""
        self._history = CoherenceHistory()
        self._read_lock = threading.Lock()
        self._threads = threads
        self._backgrounds: dict[str, NDArray[np.complex64]] = {}
        """The user's background, under each kind of pulse compression that has been needed."""
        self._background_paths: tuple[Path, ...] = ()
        self._drifts: dict[int, DriftState | None] = {}
        """What a reference reflector had shown before some frames, by the frame's index."""
        try:
            self.recording = open_recording(inputs, description)
        except InputError as error:
            if len(inputs) == 1:
                raise
            raise InputError(
                f"{error} (these files were taken as one recording; if each is its own, make the "
                "output a folder, as in -o out/)"
            ) from error
        self.description = self.recording.timed(description)
        first = self.recording.read(0, 1) if self.recording.frames else None
        self._has_pointing = description.scan is not None or (
            first is not None and first.pointing_rad is not None
        )
        self._sensors = () if first is None else tuple(sorted(first.housekeeping))
        """The names of the housekeeping values, which all the blocks of a recording share."""

    def close(self) -> None:
        self.recording.close()

    def plan(self) -> JobPlan:
        recording = self.recording
        start, stop = self._settings.span(recording.frames, self._inputs[0].name, "frames")
        parts: list[Part] = []
        products: dict[tuple[int, int], Product] = {}
        for first, last, setup in self.stretches(start, stop):
            product = self._checked_product(setup, (first, last), whole=(start, stop))
            self._planned_product = {first: product}
            doppler = setup.processing.doppler
            self._segments[first] = find_segments(recording, first, last, self.description, doppler)
            stretch_parts = self._parts(product, first, last)
            parts += (part._replace(setup=len(products)) for part in stretch_parts)
            products[first, last] = product
        if product.sequential:
            rows = tuple(part.rows for part in parts)
            parts = [Part(start, stop, sum(rows), setup_rows=rows)]
        form = _common_form({first: product.form for (first, _), product in products.items()})
        self._form = form_with_sensors(form, self._sensors)
        head = FileHeader(
            self._form,
            sum(part.rows for part in parts),
            [product.provenance.of_frames(recording.simulated) for product in products.values()],
            self._context(products),
            (*recording.warnings, *self._missing_frames()),
            has_pointing=self._has_pointing,
        )
        return JobPlan(head, tuple(parts), (*recording.paths, *self._background_paths))

    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Result]:
        self._history = CoherenceHistory()
        for origin, last, setup in self.stretches(self._settings.frames[0], stop):
            if last > start:
                results = self._stretch_rows(setup, origin, max(origin, start), last, advance)
                yield from map(self._in_common_form, results)

    def _checked_product(
        self, setup: Setup, frames: tuple[int, int], whole: tuple[int, int]
    ) -> Product:
        """Return the product for a stretch. A refusal names its ``frames``, if there are others."""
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
        """Return the parts of one stretch. Passes and sequential rows are never cut apart."""
        if isinstance(product, PointingProduct | Coherence):
            return [Part(first, last, product.count_rows(self.recording.blocks(first, last)))]
        return split(self._segments[first], product, self._frames_in(job.PART_BYTES, product))

    def _context(self, products: dict[tuple[int, int], Product]) -> dict[str, Any]:
        """Return what the output says about its input, and about the setup of each stretch."""
        radar = self.description.to_table()
        del radar["processing"]
        setups = [_describe_stretch(*frames, product) for frames, product in products.items()]
        context = {"inputs": self._input_names, "radar": radar, "setups": setups}
        if self.recording.channel_sources:
            context["channels"] = [list(pair) for pair in self.recording.channel_sources]
        return context

    def _missing_frames(self) -> list[Diagnostic]:
        """Return a warning if any frames were lost between those that are processed."""
        segments = itertools.chain.from_iterable(self._segments.values())
        lost = sum(
            max(0, b.sequence - a.sequence - a.frames) for a, b in itertools.pairwise(segments)
        )
        warning = Diagnostic("frames_missing", f"{lost} frames are missing from the recording")
        return [warning] if lost else []

    def _in_common_form(self, result: Result) -> Result:
        """Add the count of frames left out as RFI, if only another stretch looks for RFI."""
        if "bursts" in result.extras or "bursts" not in self._form.extras:
            return result
        extras = {**result.extras, "bursts": np.zeros(len(result), np.int32)}
        return dataclasses.replace(result, extras=extras)

    def _stretch_rows(
        self, setup: Setup, origin: int, start: int, stop: int, advance: Callable[[int], object]
    ) -> Iterator[Result]:
        """Yield the rows of frames ``start:stop``, in the stretch that begins at ``origin``.

        If the stretch has many rows, each thread takes whole slices of it. If it has only a few
        long rows, one product is fed in order, and the threads share the frames of each block.
        """
        threads = self._threads
        product = self._planned_product.pop(origin, None) or self._product(self._chain(setup, 1))
        slices = self._slices_for_threads(product, origin, start, stop)
        if slices is None:
            if threads > 1:
                product = self._product(self._chain(setup, threads))
            product.use_history(self._history)
            return self._make_rows(product, origin, start, stop, advance)

        # A product serves one thread at a time, and is used again for a later slice.
        chain, idle = product.made_for, [product]

        def work(part: Part, cancelled: threading.Event) -> list[Result]:
            try:
                product = idle.pop()
            except IndexError:
                product = self._product(chain)
            rows = list(self._make_rows(product, origin, part.start, part.stop, advance, cancelled))
            idle.append(product)
            return rows

        return in_order(work, slices, threads)

    def _slices_for_threads(
        self, product: Product, origin: int, start: int, stop: int
    ) -> Iterator[Part] | None:
        """Return the slices of a whole stretch, or None if threads cannot usefully share them."""
        segments = self._segments[origin]
        is_whole_stretch = (start, stop) == (origin, segments[-1].stop)
        if (
            self._threads == 1
            or not is_whole_stretch
            or isinstance(product, PointingProduct | Coherence)
        ):
            return None
        if product.made_for.drift is not None:  # each frame's drift is judged by all before it
            return None
        repeated = product.earlier_rows * product.look_frames
        frames = max(self._frames_in(_SLICE_BYTES, product), _FRAMES_PER_REPEATED * repeated)
        slices = split(segments, product, frames)
        fewest = _FEWEST_SLICES_PER_THREAD * self._threads
        first_slices = list(itertools.islice(slices, fewest))
        return itertools.chain(first_slices, slices) if len(first_slices) == fewest else None

    def _make_rows(
        self,
        product: Product,
        origin: int,
        start: int,
        stop: int,
        advance: Callable[[int], object],
        cancelled: threading.Event | None = None,
    ) -> Iterator[Result]:
        """Feed frames ``start:stop`` to the product, and yield its rows, unless ``cancelled``.

        ``origin`` is the first frame of the stretch.
        """
        pipeline = Pipeline(self.description, product.made_for)
        if self.recording.pauses:  # the file marks its pauses, so they need not be inferred
            pipeline.frames_per_burst = None
        self._read_lead(pipeline, product, origin, start)
        size = self._frames_in(_SLICE_BYTES, product)
        if size >= 2 * CHUNK:
            # Looks are summed in chunks of CHUNK or twice that. A chunk that lay across two blocks
            # would have to be copied together.
            size -= size % (2 * CHUNK)
        for block in self._blocks(start, stop, size, advance):
            if cancelled is not None and cancelled.is_set():
                return
            for batch in pipeline.push(block):
                yield from product.feed_file(batch)
        for batch in pipeline.flush():
            yield from product.feed_file(batch)
        yield from product.flush()
        if product.made_for.drift is not None:
            self._drifts[stop] = pipeline.drift

    def _drift_before(self, index: int) -> DriftState | None:
        """Return what the reference reflector showed before a frame, by following it up to there.

        The work starts from the nearest frame for which that is known. So a worker of a cluster
        goes through a recording once, however many of its parts it is given.
        """
        recorded = self.recording.setups if self._settings.recorded else ()
        known: dict[int, DriftState | None] = {
            at: setup.last_drift for at, setup in recorded if setup.last_drift is not None
        }
        if self._settings.calibration is not None or self._settings.processing:
            known = {0: known.get(0)}  # the later ones were judged under the recorded setups
        known = {0: None, **known, **self._drifts}
        start = max(at for at in known if at <= index)
        state = known[start]
        for first, last, setup in self.stretches(start, index):
            state = _follow(self._chain(setup, 1), self.recording.blocks(first, last), state)
        self._drifts[index] = state
        return state

    def _read_lead(self, pipeline: Pipeline, product: Product, origin: int, start: int) -> None:
        """Give the pipeline the frames before ``start``, by which a product judges its first rows.

        Motion and RFI need a few frames. A track needs whole rows, grouped as they were before.
        """
        first = max(start - HISTORY_FRAMES, origin) if product.framewise else start
        if rows := product.earlier_rows:
            first = start_of_earlier_rows(self._segments[origin], start, rows, product.look_frames)
        if product.made_for.drift is not None:
            pipeline.drift = self._drift_before(first)
        if rows:
            for block in self._blocks(first, start, product.look_frames, lambda _: None):
                pipeline.push(block)
            pipeline.flush()
        else:
            for block in self._blocks(first, start, HISTORY_FRAMES, lambda _: None):
                pipeline.set_lead(block)

    def _blocks(
        self, start: int, stop: int, size: int, advance: Callable[[int], object]
    ) -> Iterator[RawBlock]:
        """Yield frames ``start:stop`` in blocks of at most ``size``. Any thread may call."""
        blocks = self.recording.blocks(start, stop, size)
        while True:
            with self._read_lock:  # readers are not made for threads
                if (block := next(blocks, None)) is None:
                    return
                advance(len(block))
            yield block

    def _chain(self, setup: Setup, threads: int) -> Chain:
        return Pipeline(self.description, setup, threads).chain

    def _product(self, chain: Chain) -> Product:
        return make_product(self._settings.request, chain, offline=True)

    def _frames_in(self, budget_bytes: int, product: Product) -> int:
        """Return how many frames fit the budget: raw, as profiles, and as the product's rows."""
        frame_bytes = self.recording.frame_bytes
        profile_bytes = _CELL_BYTES * len(product.chain.processor.range_m)
        forms = (product.form, *product.form.extras.values())
        row_bytes = sum(math.prod(form.shape) * form.dtype.itemsize for form in forms)
        shares = (profile_bytes, row_bytes // product.row_end(0))
        return max(1, budget_bytes // max(frame_bytes, *shares))

    def stretches(self, start: int, stop: int) -> Iterator[tuple[int, int, Setup]]:
        """Yield the first frame, the end and the setup of each stretch within ``start:stop``."""
        recorded = self.recording.setups if self._settings.recorded else ()
        initial = self.description.processing if self._settings.recorded else Processing()
        changes = {0: Setup(initial), **dict(recorded)}
        if issubclass(PRODUCTS.get(self._settings.request.product, Product), PointingProduct):
            # A recording may repeat a setup only to mark the start of an average. That must not
            # end a pass of the programme, so equal setups are joined.
            alike = itertools.groupby(changes.items(), lambda change: _identity(change[1]))
            changes = dict(next(same) for _, same in alike)
        for first, last in itertools.pairwise([*changes, self.recording.frames]):
            if max(first, start) < min(last, stop):
                yield max(first, start), min(last, stop), self._overridden(changes[first])

    def _overridden(self, setup: Setup) -> Setup:
        """Return a recorded setup with whatever the user has set put in its place."""
        settings = self._settings
        keys = setup.processing.model_dump()
        # A radar with no Doppler mode is left alone, since the product's refusal is the clearer.
        has_doppler = "doppler" in self.description.radar.options
        if has_doppler and settings.request.product in NEEDS_DOPPLER:
            keys["doppler"] = True
        processing = Processing(**{**keys, **settings.processing})
        calibration = settings.calibration or setup.calibration
        if not settings.background:
            return dataclasses.replace(setup, processing=processing, calibration=calibration)
        setup = Setup(processing, calibration, self._background(processing))
        if (chain := self._chain(setup, 1)).drift is None:
            return setup
        with open_recording(settings.background, self.description) as empty:
            return dataclasses.replace(setup, background_drift=_follow(chain, empty.blocks(), None))

    def _background(self, processing: Processing) -> NDArray[np.complex64]:
        """Return the background from the user's recording of the empty scene."""
        if processing.compression not in self._backgrounds:
            plain = Setup(Processing(compression=processing.compression))
            processor = Pipeline(self.description, plain).chain.processor
            with open_recording(self._settings.background, self.description) as empty:
                self._background_paths = empty.paths
                self._backgrounds[processing.compression] = _mean_background(empty, processor)
        return self._backgrounds[processing.compression]


def _identity(setup: Setup) -> tuple[object, ...]:
    """Return what is equal for equal setups. Each sky of a recording has an array of its own."""
    sky = id(setup.background) if setup.sky_background else None
    return setup.settings_id, setup.calibration_id, sky


def _follow(
    chain: Chain, blocks: Iterable[RawBlock], state: DriftState | None
) -> DriftState | None:
    """Return the state of the drift after these frames, if the chain follows a reflector."""
    if chain.drift is not None:
        for block in blocks:
            _, state = chain.drift.follow(block, state)
    return state


def _mean_background(recording: Recording, processor: Processor) -> NDArray[np.complex64]:
    """Return the mean echo of the unflagged frames, weighting each block by its count of them."""
    total: NDArray[np.complex128] | complex = 0j
    count = 0
    for block in recording.blocks():
        # Only the flags are wanted, so one cell of the profiles is enough.
        flags = processor.profiles(block.samples, slice(0, 1), flags=block.flags).flags
        if clean := int(np.count_nonzero(flags == 0)):
            mean = processor.measure_background(block.samples, flags=block.flags)
            total = total + mean.astype(complex) * clean
            count += clean
    if not count:
        raise InputError(f"{recording.paths[0]} has no unflagged frame to make a background from")
    return np.asarray(total / count, np.complex64)


def _describe_stretch(first: int, last: int, product: Product) -> dict[str, Any]:
    """Return what an output's provenance says about the setup of frames ``first:last``."""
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


def _common_form(forms: dict[int, Form]) -> Form:
    """Return the one form that serves all the stretches, given each one's by its first frame."""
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
