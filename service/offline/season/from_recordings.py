"""Makes the rows of one series from a season's recordings, as the live radar would have made them.

The recordings pass through one pipeline and the archive's row builder, in order of time. So a row
may take frames from several files, and what a reference reflector showed in one file carries on
into the next. Each recording keeps its own settings and backgrounds. Its calibration is replaced by
the timeline's, which changes only between two rows.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ....calib import Calibration
from ....calib.algebra import DB_PER_NEPER
from ....calib.calibration import reflector_of
from ....calib.timeline import Timeline, follow_one_reflector, reflector_change
from ....clients.labelled import FIRST_DATE_NS
from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...core.setup import DriftState, Setup
from ...io.archive.config import Series
from ...io.archive.row_builder import ArchiveRow, RowBuilder, TimestampRepair
from ...processing import Batch, Chain, Pipeline
from ...processing.products.by_pointing import PointingProduct
from ...processing.products.registry import PRODUCTS
from ..recordings import RecordingJob
from ..settings import Settings
from .finding import READ_ERRORS, DatedRecording, open_recording_job
from .output import Omission

_DATED_BY_FILE = Diagnostic(
    "dated_by_file",
    "These frames have no date of their own, so they take the time at which their file was last "
    "changed. If the files were copied, check that the copies kept their dates",
)


class SeasonRows:
    """Turns recordings into the rows of one series. ``timeline`` is None to keep their own."""

    def __init__(
        self, radar_id: str, series: Series, settings: Settings, timeline: Timeline | None
    ) -> None:
        self._settings, self._timeline = settings, timeline
        self._builder, self._repair = RowBuilder(radar_id, series), TimestampRepair()
        self._has_passes = issubclass(PRODUCTS[series.product], PointingProduct)
        self._pipeline: Pipeline | None = None
        self._next_sequence = 0
        """The number that the next frame takes in the series."""
        self._next_recorded: int | None = None
        """The number that the next frame has in its own file, if that file follows on."""
        self._interval: int | None = None
        """The interval of the series for which ``_calibration`` was chosen."""
        self._calibration: Calibration | None = None

    def rows(
        self, recordings: Iterable[DatedRecording], omit: Callable[[Omission], object]
    ) -> Iterator[ArchiveRow]:
        """Yield the rows in order of time. ``omit`` is called for each recording that fails."""
        for dated in recordings:
            try:
                with open_recording_job(dated.path, self._settings) as job:
                    yield from self._rows_of(job, dated)
            except READ_ERRORS as error:
                omit(Omission(dated.path, str(error), dated.first_ns / 1e9))
                self._next_recorded = None
        yield from self._end_average()
        yield from self._builder.flush()

    def _rows_of(self, job: RecordingJob, dated: DatedRecording) -> Iterator[ArchiveRow]:
        recording, description = job.recording, job.description
        first_sequence = recording.read(0, 1).sequence
        # A recording that the service rotated goes on from the last, even within an average.
        follows_on = dated.shift_ns is None and first_sequence == self._next_recorded
        # The frames keep their numbers, unless those would run backwards within a row.
        shift = max(self._next_sequence - first_sequence, 0)
        if shift and not follows_on and (description.scan or description.frames_per_burst):
            shift = 0  # Here a frame's number gives its place in the scan or the burst.
            yield from self._end_average()
            yield from self._builder.flush()
        for first, last, recorded in job.stretches(0, recording.frames):
            for index, block in enumerate(recording.blocks(first, last)):
                moved = _moved(block, shift, dated.shift_ns)
                if index == 0:
                    yield from self._start(job, recorded, moved, follows_on and first == 0)
                yield from self._push(moved)
                self._next_recorded, self._next_sequence = block.end, moved.end

    def _start(
        self, job: RecordingJob, recorded: Setup, block: RawBlock, follows_on: bool
    ) -> Iterator[ArchiveRow]:
        """Put a recorded setup in force, for frames that begin with ``block``."""
        old = self._pipeline
        if old is None or not (follows_on and old.pending):
            self._choose_calibration(int(block.time_ns[0]))
        setup = dataclasses.replace(recorded, calibration=self._calibration or recorded.calibration)
        same_chain = old is not None and _serves(old.chain, job.description, setup)
        if same_chain and follows_on:
            return
        yield from self._end_average()
        pipeline = Pipeline(job.description, old.chain if old and same_chain else setup)
        if job.recording.pauses:  # The file marks its pauses, so they need not be inferred.
            pipeline.frames_per_burst = None
        # Between two scheduled recordings, the live radar may have seen the reflector again.
        seen = [_carried_over(recorded.last_drift, recorded.calibration, setup.calibration)]
        if old is not None:
            seen.insert(0, _carried_over(old.drift, old.chain.setup.calibration, setup.calibration))
        pipeline.drift = max(seen, key=lambda state: (state and state.time_ns) or 0)
        self._pipeline = pipeline

    def _push(self, block: RawBlock) -> Iterator[ArchiveRow]:
        """Process a block, and take the timeline's next calibration wherever an interval ends."""
        pipeline, step_ns = self._pipeline, self._builder.step_ns
        assert pipeline is not None
        # A pass or a scan may straddle two intervals, so its calibration holds for a recording.
        if self._timeline is None or self._has_passes or pipeline.chain.description.scan:
            yield from self._rows_from(pipeline.push(block))
            return
        start, average = 0, pipeline.chain.setup.processing.average
        while start < len(block):
            time_ns, setup = int(block.time_ns[start]), pipeline.chain.setup
            if not pipeline.pending and self._choose_calibration(time_ns) != setup.calibration:
                pipeline.change(dataclasses.replace(setup, calibration=self._calibration))
                pipeline.drift = _carried_over(pipeline.drift, setup.calibration, self._calibration)
            interval_end_ns = (time_ns // step_ns + 1) * step_ns
            count = max(int(np.searchsorted(block.time_ns[start:], interval_end_ns)), 1)
            # A coherent average belongs to the interval of its first frame, and is never cut.
            count += -(count + sum(map(len, pipeline.pending))) % average
            yield from self._rows_from(pipeline.push(block.cut(start, start + count)))
            start += count

    def _choose_calibration(self, time_ns: int) -> Calibration | None:
        """Return the calibration for a frame. All the frames of an interval take the first's."""
        interval = time_ns // self._builder.step_ns
        if self._timeline is not None and interval != self._interval and time_ns > FIRST_DATE_NS:
            self._interval, self._calibration = interval, self._timeline.at(time_ns / 1e9)
        return self._calibration

    def _end_average(self) -> Iterator[ArchiveRow]:
        if self._pipeline is not None:
            yield from self._rows_from(self._pipeline.flush())

    def _rows_from(self, batches: Iterable[Batch]) -> Iterator[ArchiveRow]:
        for batch in batches:
            yield from self._builder.feed(self._repair.dated(batch))
            if self._builder.refusal:
                raise InputError(self._builder.refusal)


def _moved(block: RawBlock, shift: int, shift_ns: int | None) -> RawBlock:
    """Return a block with later numbers, and with its file's date if it has none of its own."""
    block = dataclasses.replace(block, sequence=block.sequence + shift)
    if shift_ns is None:
        return block
    warnings = (*block.warnings, _DATED_BY_FILE)
    return dataclasses.replace(block, time_ns=block.time_ns + shift_ns, warnings=warnings)


def _serves(chain: Chain, description: Description, setup: Setup) -> bool:
    """Return whether a chain is the one for this radar and setup, so that its open row goes on."""
    old = chain.setup
    return (
        (old.settings_id, old.calibration, old.background_drift)
        == (setup.settings_id, setup.calibration, setup.background_drift)
        # All the backgrounds of the sky share one settings_id.
        and np.array_equal(np.asarray(old.background), np.asarray(setup.background))
        and chain.description.to_table() == description.to_table()
    )


def _carried_over(
    state: DriftState | None, old: Calibration | None, new: Calibration | None
) -> DriftState | None:
    """Return what is known of the reflector under ``old``, as it stands under ``new``.

    The tracker would start its judgement anew at each step of the timeline. It would then forget
    that the echo has jumped, and take snow on the reflector for drift.
    """
    if state is None or old is None or new is None or state.calibration_id != old.id:
        return state
    if old == new or not follow_one_reflector(old, new):
        return state
    before, after = reflector_of(old), reflector_of(new)
    assert before is not None and after is not None
    settled_db = state.settled_db
    if settled_db is not None:
        change_db = DB_PER_NEPER * reflector_change(before, after).real
        settled_db = tuple((settled_db - change_db).tolist())
    return dataclasses.replace(state, calibration_id=new.id, settled_db=settled_db)
