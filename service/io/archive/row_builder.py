"""Makes the rows of an archived series from a live radar's batches of frames.

A series has one row for each interval of ``every_s``, and within an interval, one for each pointing
of a positioner. What the row holds depends on the product:

- An averaged product gives its mean over the interval, or over the first ``looks`` of it.
- A product with a row for each frame gives the interval's first, and so does ``coherence``.
- A product that ends its rows itself, such as a scan, gives the first that starts in the interval.

The archiver (``live/recording/archiver.py``) feeds the batches, and passes the rows to the writer.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ....clients.labelled import FIRST_DATE_NS
from ....dsp import Quality
from ...core.description import cut_by_pointing
from ...core.errors import InputError
from ...core.result import Result
from ...processing import Batch, Chain
from ...processing.batch import NO_PLAN, Plan
from ...processing.monitoring.coherence_history import CoherenceHistory
from ...processing.products import Product, make_product
from ..writers import FileHeader
from .config import Series

# A chosen limit on the values in a row. So many complex ones take 16 MiB, a quarter of a file.
_MOST_ROW_VALUES = 1 << 21
# If no later frame comes to end an open row, it is closed this long after its interval's end, plus
# the time of this many coherent averages. The chosen values let late frames still join the row.
_GRACE_S = 2.0
_GRACE_AVERAGES = 2


class ArchiveRow(NamedTuple):
    """One row for a series' file."""

    head: FileHeader
    """The header of the row's file, which all the rows of one setup share."""
    result: Result
    fed_s: float
    """When the row's last frame came, on the monotonic clock."""

    @property
    def time_ns(self) -> int:
        return int(self.result.stamps.time_ns[0])


class _RowKey(NamedTuple):
    """Says to which row a frame belongs."""

    interval: int
    """The frame's time divided by ``every_s``, rounded down."""
    pointing: int
    """The number of the frame's pointing in the programme."""


class TimestampRepair:
    """Gives a usable time to frames that have no date, or one that is flagged as bad."""

    def __init__(self) -> None:
        self._clock_offset_ns: int | None = None
        """The last good timestamp, less the monotonic clock's reading when it came."""

    def dated(self, batch: Batch) -> Batch:
        """Return the batch with each bad time replaced by the latest good one before it.

        Bad times at the batch's start take its first good one. If it has none, they are estimated.
        """
        raw, now_ns = batch.raw, time.monotonic_ns()
        is_bad = raw.time_ns < FIRST_DATE_NS
        if raw.flags is not None:
            is_bad |= raw.flags & Quality.BAD_TIME.value != 0
        good_ns = raw.time_ns[~is_bad]
        if len(good_ns):
            self._clock_offset_ns = int(good_ns[-1]) - now_ns
        if not is_bad.any():
            return batch
        first_ns = good_ns[0] if len(good_ns) else self._estimate_ns(now_ns)
        latest_good_ns = np.maximum.accumulate(np.where(is_bad, 0, raw.time_ns))
        replacement_ns = np.where(latest_good_ns > 0, latest_good_ns, first_ns)
        repaired = dataclasses.replace(raw, time_ns=np.where(is_bad, replacement_ns, raw.time_ns))
        return Batch(repaired, batch.chain, batch.before, batch.plan)

    def _estimate_ns(self, monotonic_ns: int) -> int:
        """Return the time by the source's clock if it had one, as the computer's may be far off."""
        if self._clock_offset_ns is None:
            return time.time_ns()
        return monotonic_ns + self._clock_offset_ns


class RowBuilder:
    """Runs one series' product on the batches that it is fed, and yields the rows to keep."""

    def __init__(self, radar: str, series: Series) -> None:
        self._radar = radar
        self._series = series
        self.step_ns = round(series.every_s * 1e9)
        """The length of an interval."""
        self.on_result: Callable[[Result], object] = lambda _: None
        """Called with the result of each row."""
        self.refusal = ""
        """Why the radar, as it is now set up, cannot give the product; or "" if it can."""
        self.history = CoherenceHistory()
        """What a sequential product remembers of the series' rows. Set it before any is made."""
        self._prepared_for: tuple[Chain, bool] | None = None
        """The chain for which the product was made, and whether its frames are simulated."""
        self._product: Product | None = None
        self._header: FileHeader | None = None
        self._open_row: _RowKey | None = None
        self._open_row_is_done = False
        self._open_row_frames = 0
        self._last_interval: int | None = None
        """For a product that ends its rows itself, the interval of the last row that was kept."""
        self._fed_s = -math.inf
        self._close_at_s = math.inf

    @property
    def plan(self) -> Plan:
        """The stages that the series needs of every frame. One of first rows needs only a few."""
        product = self._product
        return (
            NO_PLAN if product is None or product.framewise or product.sequential else product.plan
        )

    def feed(self, batch: Batch) -> Iterator[ArchiveRow]:
        """Yield the rows that this batch completes."""
        # No row mixes two setups, or real frames with simulated ones.
        if self._prepared_for != (batch.chain, batch.raw.simulated):
            yield from self.flush()
            self.prepare(batch.chain, batch.raw.simulated)
        if (product := self._product) is None:
            return
        if not (product.framewise or product.sequential or "looks" in product.options):
            yield from self._first_in_each_interval(product.feed(batch))
            return
        for start, stop, key in self._split_by_row(batch):
            if key != self._open_row:
                yield from self.flush()
                self._open_row, self._open_row_is_done, self._open_row_frames = key, False, 0
            if not self._open_row_is_done:
                yield from self._feed_open_row(product, batch, start, stop, key)

    def overdue(self) -> bool:
        """Return whether the open row's interval is over, though no later frame has ended it."""
        return time.monotonic() > self._close_at_s

    def flush(self) -> list[ArchiveRow]:
        """End the open row, and return it if it has any frames."""
        self._close_at_s = math.inf
        if self._product is None:
            return []
        return [self._make_row(result) for result in self._product.flush()]

    def prepare(self, chain: Chain, simulated: bool) -> None:
        """Make the product for a new chain, or else set :attr:`refusal`."""
        self._prepared_for = chain, simulated
        self._product = None
        self._open_row = None
        try:
            product = make_product(self._series.request(), chain, offline=True)
            if (values := math.prod(product.form.shape)) > _MOST_ROW_VALUES:
                raise InputError(
                    f"a row would hold {values:,} numbers, and the limit is {_MOST_ROW_VALUES:,}: "
                    "narrow the span with start_m and stop_m"
                )
        except InputError as error:
            self.refusal = str(error)
        else:
            product.use_history(self.history)
            self._product, self.refusal = product, ""

    def abandon(self) -> None:
        """Drop the product after a fault, so that the next batch makes a new one."""
        self._prepared_for = self._product = None

    def _split_by_row(self, batch: Batch) -> Iterator[tuple[int, int, _RowKey]]:
        """Yield the start, the stop and the row of each part of a batch. No average is split."""
        raw, average = batch.raw, batch.chain.setup.processing.average
        intervals = raw.time_ns[::average] // self.step_ns
        pointings = np.zeros(len(raw), np.int64)
        for start, stop, pointing in cut_by_pointing(batch.chain.description, raw):
            pointings[start:stop] = pointing
        pointings = pointings[::average]
        is_change = (intervals[1:] != intervals[:-1]) | (pointings[1:] != pointings[:-1])
        changes = np.flatnonzero(is_change) + 1
        for first, end in itertools.pairwise([0, *changes.tolist(), len(intervals)]):
            key = _RowKey(int(intervals[first]), int(pointings[first]))
            yield first * average, min(end * average, len(raw)), key

    def _feed_open_row(
        self, product: Product, batch: Batch, start: int, stop: int, key: _RowKey
    ) -> Iterator[ArchiveRow]:
        """Add the frames ``start:stop`` to the open row, and yield it if they complete it."""
        average = batch.chain.setup.processing.average
        self._fed_s = time.monotonic()
        interval_end_ns = (key.interval + 1) * self.step_ns
        remaining_s = max((interval_end_ns - int(batch.raw.time_ns[stop - 1])) / 1e9, 0)
        averages_s = _GRACE_AVERAGES * average * batch.chain.description.frame_period_s
        self._close_at_s = self._fed_s + remaining_s + averages_s + _GRACE_S
        first_row_only = product.framewise or product.sequential
        if first_row_only:
            lacking = max(product.look_frames - self._open_row_frames, 1)
            stop = min(stop, start + math.ceil(lacking / average) * average)
        self._open_row_frames += stop - start
        for result in product.feed(batch.cut(start, stop)):
            yield self._make_row(result)
            if first_row_only or self._series.looks is not None:
                self._open_row_is_done = True
                product.discard()  # This drops the start of a second row, which is not wanted.
                break

    def _first_in_each_interval(self, results: Iterable[Result]) -> Iterator[ArchiveRow]:
        self._fed_s = time.monotonic()
        for result in results:
            interval = int(result.stamps.time_ns[0]) // self.step_ns
            if interval != self._last_interval:
                self._last_interval = interval
                yield self._make_row(result)

    def _make_row(self, result: Result) -> ArchiveRow:
        self.on_result(result)
        head = self._header
        # The form changes when a housekeeping value comes or goes.
        if not (head and head.provenances[0] is result.provenance and head.form is result.form):
            head = self._header = series_header(self._radar, self._series.every_s, result)
        return ArchiveRow(head, result, self._fed_s)


def series_header(radar_id: str, every_s: float, result: Result) -> FileHeader:
    """Return the header of the archive's files for rows that were made as ``result`` was."""
    provenance = result.provenance
    assert provenance.description is not None  # Only an image has none.
    radar = provenance.description.to_table()
    radar["processing"] = provenance.setup.processing.model_dump(mode="json")
    context = {
        "radar_id": radar_id,
        "every_s": every_s,
        "level": result.form.level,
        "settings_id": provenance.setup.settings_id,
        "radar": radar,
    }
    return FileHeader(result.form, 0, [provenance], context, first_dim="time", has_pointing=True)
