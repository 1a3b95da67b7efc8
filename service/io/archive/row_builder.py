"""One row of a product for each interval of time, and for each pointing within it."""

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
from ...core.errors import InputError
from ...core.result import Result
from ...processing import Batch, Chain
from ...processing.batch import NO_PLAN, Plan
from ...processing.products import Product, make_product
from ..writers import FileHeader
from .config import Series

_MOST_VALUES = 1 << 21
_LATE_S = 2.0
"""How long after an interval's end its row still waits for frames."""


class ArchiveRow(NamedTuple):
    """One row for a series' file."""

    head: FileHeader
    """What the row shares with the others of its setup."""
    result: Result
    fed_s: float
    """When its last frame came, on the monotonic clock."""

    @property
    def time_ns(self) -> int:
        return int(self.result.stamps.time_ns[0])


class TimestampRepair:
    """Dates the frames that have no date, or one that is flagged as bad."""

    def __init__(self) -> None:
        self._good: tuple[int, int] | None = None

    def dated(self, batch: Batch) -> Batch:
        raw, now_ns = batch.raw, time.monotonic_ns()
        bad = raw.time_ns < FIRST_DATE_NS
        if raw.flags is not None:
            bad |= raw.flags & Quality.BAD_TIME.value != 0
        if not bad.all():
            self._good = int(raw.time_ns[~bad][-1]), now_ns
        if not bad.any():
            return batch
        # By the source's own clock where it had one: the machine's may be far from it.
        guess_ns = time.time_ns() if self._good is None else self._good[0] + now_ns - self._good[1]
        before = np.maximum.accumulate(np.where(bad, 0, raw.time_ns))
        first_ns = guess_ns if bad.all() else raw.time_ns[~bad][0]
        time_ns = np.where(bad, np.where(before > 0, before, first_ns), raw.time_ns)
        return Batch(
            dataclasses.replace(raw, time_ns=time_ns), batch.chain, batch.before, batch.plan
        )


class RowBuilder:
    """An average covers its interval, or its first ``looks``. Any other row is the first one."""

    def __init__(self, radar: str, series: Series) -> None:
        self._radar, self._series = radar, series
        self.step_ns = round(series.every_s * 1e9)
        self.on_result: Callable[[Result], object] = lambda _: None
        self._made_for: tuple[Chain, bool] | None = None
        self._product: Product | None = None
        self._head: FileHeader | None = None
        self.refusal = ""
        """Why the radar, as it is now set up, cannot give the product."""
        self._place: tuple[int, int] | None = None
        self._done = False
        self._last_slot: int | None = None
        self._fed_s, self._due_s = -math.inf, math.inf

    @property
    def plan(self) -> Plan:
        """What it needs of every frame. A framewise series takes only one row of an interval."""
        product = self._product
        return NO_PLAN if product is None or product.framewise else product.plan

    def feed(self, batch: Batch) -> Iterator[ArchiveRow]:
        # No row mixes two setups, or real frames with simulated ones.
        if self._made_for != (batch.chain, batch.raw.simulated):
            yield from self.flush()
            self.prepare(batch.chain, batch.raw.simulated)
        if (product := self._product) is None:
            return
        if not (product.framewise or "looks" in product.options):
            yield from self._first_in_each_interval(product.feed(batch))
            return
        raw, average = batch.raw, batch.chain.setup.processing.average
        for start, stop, place in self._stretches(batch):
            if place != self._place:
                yield from self.flush()
                self._place, self._done = place, False
            if self._done:
                continue
            self._fed_s = time.monotonic()
            left_s = ((place[0] + 1) * self.step_ns - int(raw.time_ns[stop - 1])) / 1e9
            pause_s = 2 * average * batch.chain.description.frame_period_s
            self._due_s = self._fed_s + max(left_s, 0) + pause_s + _LATE_S
            stop = min(stop, start + average) if product.framewise else stop
            for output in product.feed(batch.cut(start, stop)):
                yield self._row(output)
                if product.framewise or self._series.looks is not None:
                    self._done = True
                    product.flush()  # the start of a second row, which is not wanted
                    break

    def overdue(self) -> bool:
        """Whether the open row's interval is over, though no later frame has come to say so."""
        return time.monotonic() > self._due_s

    def flush(self) -> list[ArchiveRow]:
        self._due_s = math.inf
        return [] if self._product is None else [self._row(o) for o in self._product.flush()]

    def prepare(self, chain: Chain, simulated: bool) -> None:
        self._made_for, self._product, self._place = (chain, simulated), None, None
        try:
            product = make_product(self._series.request(), chain, offline=True)
            if (values := math.prod(product.form.shape)) > _MOST_VALUES:
                raise InputError(
                    f"a row would hold {values:,} numbers, and the limit is {_MOST_VALUES:,}: "
                    "narrow the span with start_m and stop_m"
                )
        except InputError as error:
            self.refusal = str(error)
        else:
            self._product, self.refusal = product, ""

    def abandon(self) -> None:
        """After a fault: the next batch starts afresh."""
        self._made_for = self._product = None

    def _stretches(self, batch: Batch) -> Iterator[tuple[int, int, tuple[int, int]]]:
        """Runs of whole averages that share an interval and a pointing."""
        raw, average = batch.raw, batch.chain.setup.processing.average
        slots = raw.time_ns[::average] // self.step_ns
        steps = np.zeros(len(raw), np.int64)
        for start, stop, step in batch.chain.description.pointings(raw):
            steps[start:stop] = step
        steps = steps[::average]
        changes = np.flatnonzero((slots[1:] != slots[:-1]) | (steps[1:] != steps[:-1])) + 1
        for first, last in itertools.pairwise([0, *changes.tolist(), len(slots)]):
            place = int(slots[first]), int(steps[first])
            yield first * average, min(last * average, len(raw)), place

    def _first_in_each_interval(self, outputs: Iterable[Result]) -> Iterator[ArchiveRow]:
        """For a product that ends its rows itself, as a scan does."""
        self._fed_s = time.monotonic()
        for output in outputs:
            if (slot := int(output.stamps.time_ns[0]) // self.step_ns) != self._last_slot:
                self._last_slot = slot
                yield self._row(output)

    def _row(self, result: Result) -> ArchiveRow:
        self.on_result(result)
        if self._head is None or self._head.provenances[0] is not result.provenance:
            self._head = series_header(self._radar, self._series.every_s, result)
        return ArchiveRow(self._head, result, self._fed_s)


def series_header(radar_id: str, every_s: float, result: Result) -> FileHeader:
    """Return the header of the archive's files for rows that were made as ``result`` was."""
    provenance = result.provenance
    assert provenance.description is not None  # only an image has none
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
