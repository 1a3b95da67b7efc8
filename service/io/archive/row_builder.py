"""One row of a product for each interval of time, and for each pointing within it."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....clients.labelled import FIRST_DATE_NS
from ....dsp import Quality
from ...core.errors import InputError
from ...processing import Batch, Chain, Output, calibration_origin
from ...processing.products import Product, make_product
from ..writers import Result
from .config import Series

_MOST_VALUES = 1 << 21
_LATE_S = 2.0
"""How long after an interval's end its row still waits for frames."""


@dataclass(frozen=True, eq=False)
class ArchiveRow:
    result: Result
    """What it shares with the other rows of its setup."""
    time_ns: int
    values: dict[str, Any]
    """The product, its extras and its columns, by name."""
    warnings: tuple[str, ...]
    fed_s: float
    """On the monotonic clock, when its last frame came."""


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
        return Batch(dataclasses.replace(raw, time_ns=time_ns), batch.chain, batch.before)


class RowBuilder:
    """An average covers its interval, or its first ``looks``. Any other row is the first one."""

    def __init__(self, radar: str, series: Series) -> None:
        self._radar, self._series = radar, series
        self.step_ns = round(series.every_s * 1e9)
        self.on_output: Callable[[Output], object] = lambda _: None
        self._made_for: tuple[Chain, bool] | None = None
        self._making: tuple[Product, Result] | None = None
        self.refusal = ""
        """Why the radar, as it is now set up, cannot give the product."""
        self._place: tuple[int, int] | None = None
        self._done = False
        self._last_slot: int | None = None
        self._fed_s, self._due_s = -math.inf, math.inf

    def feed(self, batch: Batch, simulated: bool) -> Iterator[ArchiveRow]:
        if self._made_for != (batch.chain, simulated):
            yield from self.flush()
            self.prepare(batch.chain, simulated)
        if self._making is None:
            return
        product, _ = self._making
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
        return [] if self._making is None else [self._row(o) for o in self._making[0].flush()]

    def prepare(self, chain: Chain, simulated: bool) -> None:
        self._made_for, self._making, self._place = (chain, simulated), None, None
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
            self._making, self.refusal = (product, self._describe(product, simulated)), ""

    def abandon(self) -> None:
        """After a fault: the next batch starts afresh."""
        self._made_for = self._making = None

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

    def _first_in_each_interval(self, outputs: Iterable[Output]) -> Iterator[ArchiveRow]:
        """For a product that ends its rows itself, as a scan does."""
        self._fed_s = time.monotonic()
        for output in outputs:
            if (slot := int(output.stamp.time_ns[0]) // self.step_ns) != self._last_slot:
                self._last_slot = slot
                yield self._row(output)

    def _describe(self, product: Product, simulated: bool) -> Result:
        chain, request = product.chain, product.request
        calibration = chain.setup.calibration if request.calibrated else None
        radar = chain.description.to_table()
        radar["processing"] = chain.setup.processing.model_dump(mode="json")
        provenance = {
            "software": f"sinclair {importlib.metadata.version('sinclair')}",
            "radar_id": self._radar,
            "every_s": self._series.every_s,
            "level": product.form.level,
            "simulated": simulated,
            "request": request.model_dump(mode="json", exclude_defaults=True),
            "scales": [product.scale],
            "settings_id": chain.setup.settings_id,
            "calibrations": [] if calibration is None else [calibration_origin(calibration)],
            "radar": radar,
        }
        return Result(request.product, "time", 0, product.form, provenance)

    def _row(self, output: Output) -> ArchiveRow:
        assert self._making is not None
        self.on_output(output)
        stamp = output.stamp
        pointing: NDArray[Any] = np.full(2, np.nan)
        if stamp.pointing_rad is not None:
            pointing = stamp.pointing_rad[0]
        values = {
            output.product: output.data[0],
            **{name: extra.data[0] for name, extra in output.extras.items()},
            "sequence": stamp.sequence[0],
            "frames": min(stamp.end - int(stamp.sequence[0]), 2**31 - 1),
            "looks": min(output.attributes.get("looks", 1), 2**31 - 1),
            "flags": stamp.flags[0],
            "azimuth_rad": pointing[0],
            "elevation_rad": pointing[1],
            "calibration_id": stamp.calibration_id or "",
            "settings_id": stamp.settings_id,
            "scale": stamp.scale,
        }
        return ArchiveRow(
            self._making[1], int(stamp.time_ns[0]), values, output.warnings, self._fed_s
        )
