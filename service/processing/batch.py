"""Whole averages of raw frames, and the intermediate results that products share.

The pipeline makes each :class:`Batch`. Products then ask it for stages, such as range profiles.
A stage is computed when it is first asked for and then kept, so several products pay for it once.
The batch's :data:`Plan` decides only how stages are computed. It never changes their values, and
neither does the order in which they are asked for.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, TypeVar

from ...dsp.kernels.history import HISTORY_FRAMES
from ..core.frames import RawBlock, join, with_drift_left_in
from .chain import Chain

T_co = TypeVar("T_co", covariant=True)
T = TypeVar("T")

Lead = tuple[RawBlock, ...]
"""The blocks just before a batch. Motion and RFI in a frame are judged by the frames before it."""


class FusedPass(NamedTuple):
    """What one pass over a batch's samples gives, while each frame is in the CPU's cache."""

    start: int
    stop: int
    """The profiles of cells ``start:stop`` are kept."""
    zone_powers: bool
    """Whether the power in each zone is summed too, over all the cells."""

    def covers(self, other: FusedPass) -> bool:
        """Return whether this pass gives everything that ``other`` does."""
        has_cells = self.start <= other.start and other.stop <= self.stop
        return has_cells and (self.zone_powers or not other.zone_powers)


Plan = Mapping[Chain, FusedPass]
"""The pass to make for each chain: the calibrated one, the uncalibrated one, or both."""

NO_PLAN: Plan = MappingProxyType({})
_NOT_COMPUTED = object()


class Stage(ABC, Generic[T_co]):
    """An intermediate result of a batch. Subclasses are frozen dataclasses, compared by value."""

    @abstractmethod
    def compute(self, batch: Batch) -> T_co:
        """Make the result. Call :meth:`Batch.get` instead, which keeps it."""


class Batch:
    """Raw frames that start and end with an average. Use a batch from one thread at a time."""

    def __init__(
        self, raw: RawBlock, chain: Chain, before: Lead = (), plan: Plan = NO_PLAN
    ) -> None:
        self.raw, self.chain, self.before, self.plan = raw, chain, before, plan
        self.average = chain.setup.processing.average
        """The frames in each row. Only the last row of a batch can have fewer."""
        self._computed: dict[Stage[Any], Any] = {}

    def __len__(self) -> int:
        """Return the number of averages, which is the number of rows in a profile."""
        return (len(self.raw) + self.average - 1) // self.average

    def get(self, stage: Stage[T]) -> T:
        """Return the stage's result. It is shared, so the caller must not change it."""
        result: T = self._computed.get(stage, _NOT_COMPUTED)
        if result is _NOT_COMPUTED:
            result = self._computed[stage] = stage.compute(self)
        return result

    def peek(self, stage: Stage[T]) -> T | None:
        """Return the stage's result if it has been computed, and otherwise None."""
        return self._computed.get(stage)

    def with_plan(self, plan: Plan) -> Batch:
        """Return a batch of the same frames that follows ``plan``, with nothing computed yet."""
        return Batch(self.raw, self.chain, self.before, plan)

    def cut(self, start: int, stop: int | None = None) -> Batch:
        """Return frames ``start:stop`` as a batch. They must start and end with an average."""
        raw = self.raw.cut(start, stop)
        if len(raw) == len(self.raw):
            return self
        before = self.before
        if start:
            before = extend_lead(before, self.raw.cut(0, start), self.chain.lead_frames)
        return Batch(raw, self.chain, before, self.plan)

    @cached_property
    def uncorrected(self) -> Batch:
        """The batch with the drift left in its frames, for products without the calibration."""
        if self.raw.drift is None or self.raw.drift.uncorrected is self.raw.samples:
            return self
        raw, *before = map(with_drift_left_in, (self.raw, *self.before))
        return Batch(raw, self.chain, tuple(before), self.plan)

    def last(self) -> Batch:
        """Return the newest row alone, for viewers that want no more."""
        return self if len(self) == 1 else self._last_row

    @cached_property
    def _last_row(self) -> Batch:
        return self.cut((len(self) - 1) * self.average)

    @cached_property
    def lead(self) -> RawBlock:
        """The last few frames before this batch. There must be some :attr:`before`."""
        whole = join([block.cut(max(len(block) - HISTORY_FRAMES, 0)) for block in self.before])
        return whole.cut(max(len(whole) - HISTORY_FRAMES, 0))


def extend_lead(before: Lead, block: RawBlock, frames: int) -> Lead:
    """Return a lead of so many ``frames`` for what follows ``block``, given the block's own."""
    lacking = frames - len(block)
    if lacking <= 0 or not before or before[-1].end != block.sequence:
        return (block,)
    return (*(b for b in before if b.end > block.sequence - lacking), block)
