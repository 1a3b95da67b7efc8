"""Adds up the looks of one row, leaving out those that are faulty or hit by RFI.

Looks arrive in chunks of a fixed size, so the result does not depend on how the frames were
delivered. A :class:`RunningScreen` judges each chunk. The looks that it finds raised against the
row's longer level are summed apart, and come back at the end if the scene must have changed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.moments import MomentSums
from ....dsp.estimators.noise_floor import sampled_cells
from ....dsp.estimators.rfi import RfiDetector, RunningScreen, scene_changed
from ....dsp.results import FAULTS, UNUSABLE_OR_DAMAGED
from ..batch import Batch, Stage
from ..stages import rfi_mask
from .looks import FrameLooks, Looks, Piece, Values, gather
from .stacking import stack_means

CHUNK = 16
"""The looks in a chunk. A long row takes twice as many, which costs less for each look.

The size is a chosen one. RFI is found by comparing the looks of a chunk, so a longer chunk finds
longer RFI, but must be held in memory.
"""

# Products share a chunk's sums only in batches up to this long, to bound the memory that is kept.
_MOST_SHARED_FRAMES = 256
_INTERFERENCE, _INCOMPLETE = int(Quality.INTERFERENCE), int(Quality.INCOMPLETE)
_LEVEL_CHANGED = Diagnostic(
    "level_changed",
    "The level changed over a wide span of range for much of the time, and was taken for the "
    "scene: if it was interference, choose the frames without it",
)


class Summable(Protocol):
    """Totals over some looks, to which the totals over other looks can be added."""

    def __add__(self, other: Self, /) -> Self: ...


Totals = TypeVar("Totals", bound=Summable)
"""The type of a :class:`Statistic`'s totals. It is ``Never`` for a product that has none."""


class Statistic(Protocol[Totals]):
    """Something that a product sums over a row's looks, besides their moments."""

    def add(self, totals: Totals | None, looks: Looks) -> Totals:
        """Return ``totals`` with the used looks added. The first call is given None."""


@dataclass(eq=False)
class RowSums(MomentSums, Generic[Totals]):
    """The sums of some looks' moments, with the totals of the product's :class:`Statistic`."""

    totals: Totals | None = None
    """None if there are no looks yet, or if the product has no statistic."""
    stacked: MomentSums = field(default_factory=MomentSums)
    """The moments of any stacks, each counted once for each of its frames. Its looks are stacks."""
    fields: NDArray[np.complex128] | None = None
    """``[element, sampled cell]``: the sum of the frames, if slow noise is looked for."""

    def absorb(self, other: RowSums[Totals]) -> None:
        """Add the moments and the totals of other looks."""
        self.add(other)
        self.totals = _added(self.totals, other.totals)
        self.stacked.add(other.stacked)
        self.fields = _added(self.fields, other.fields)


def _added(one: Totals | None, other: Totals | None) -> Totals | None:
    if one is None or other is None:
        return other if one is None else one
    return one + other


class SummedRow(NamedTuple, Generic[Totals]):
    """What the looks of one row have come to."""

    sums: RowSums[Totals]
    flags: int = 0
    rfi_frames: int = 0
    """How many frames were left out as RFI."""
    warnings: tuple[Diagnostic, ...] = ()
    statistic: Statistic[Totals] | None = None
    disturbed: bool = False
    """Whether the antenna turned, or looks were set aside after the statistic had seen them."""


@dataclass(frozen=True)
class _ChunkMoments(Stage[NDArray[np.float64]]):
    """The moments of a chunk that ends in a batch, for all the products that use the same looks."""

    key: tuple[object, ...]
    source: FrameLooks = field(compare=False)
    values: Values = field(compare=False)
    used: NDArray[np.bool_] = field(compare=False)

    def compute(self, batch: Batch) -> NDArray[np.float64]:
        return self.source.sums(self.values, self.used)


class LookAccumulator(Generic[Totals]):
    """Sums one row's looks, keeping the clean, the raised and the clipped ones apart.

    With an ``rfi`` of None, RFI is not looked for. A ``long`` row may show slow noise.
    """

    def __init__(
        self,
        source: FrameLooks,
        rfi: RfiDetector | None,
        statistic: Statistic[Totals] | None,
        long: bool,
    ) -> None:
        self._source, self._statistic = source, statistic
        self._seeks_slow_noise = long and source.coherent and source.in_time
        self._screen = RunningScreen(rfi) if rfi is not None and source.in_time else None
        self._clean: RowSums[Totals] = RowSums()
        self._raised: RowSums[Totals] = RowSums()
        """The looks that stand above the row's level: either lasting RFI, or a changed scene."""
        self._clipped: RowSums[Totals] = RowSums()
        """The clipped looks, which make the row only if it has no clean look."""
        self._flags = self._rfi_frames = 0
        self._opening: Looks | None = None
        """The first clean looks, in case they prove to have been RFI."""
        self._first_pointing: NDArray[np.float64] | None = None
        self._turned = False

    def add(self, pieces: Sequence[Piece]) -> None:
        """Add one chunk, whose frames have none lost between them."""
        source = self._source
        values, flags = gather([source.take(piece) for piece in pieces])
        looks = Looks(pieces, values, (flags & FAULTS) == 0)
        if found := int(np.bitwise_or.reduce(flags)):
            self._flags |= found | (_INCOMPLETE if found & FAULTS else 0)
        if not source.in_time:  # each dwell has been screened as a coherent average
            self._rfi_frames += int(np.count_nonzero(left_out_as_rfi(pieces)))
        if not looks.used.any():
            if not self._clean.looks and (clipped := (flags & UNUSABLE_OR_DAMAGED) == 0).any():
                self._put(self._clipped, looks.using(clipped))
        elif self._screen is None:
            self._put(self._clean, looks)
        else:
            self._put_screened(looks, self._screen)

    def close(self) -> SummedRow[Totals]:
        """Return the row: its clean looks, or failing those its clipped ones."""
        clean, raised = self._clean, self._raised
        rfi_frames = self._rfi_frames
        warnings: list[Diagnostic] = []
        if scene_changed(raised.looks, clean.looks):
            clean.absorb(raised)
            warnings.append(_LEVEL_CHANGED)
        else:
            rfi_frames += raised.looks
        return SummedRow(
            clean if clean.looks else self._clipped,
            self._flags | (_INTERFERENCE | _INCOMPLETE if rfi_frames else 0),
            rfi_frames,
            tuple(warnings),
            self._statistic,
            disturbed=self._turned or raised.looks > 0,
        )

    def _put_screened(self, looks: Looks, screen: RunningScreen) -> None:
        """Test a chunk for RFI, and sum its clean looks and its raised looks apart."""
        turning = self._follow_pointing(looks)
        power = self._source.zone_powers(looks.pieces, looks.values)
        verdict = screen.judge(looks.values, power, looks.used, turning, self._turned)
        if verdict.still_clean is not None:
            self._set_earlier_looks_aside(verdict.still_clean)
        clean = int(np.count_nonzero(verdict.clean))
        self._rfi_frames += int(np.count_nonzero(looks.used)) - clean
        if verdict.raised is not None:
            # Raised looks count as RFI only when the row closes, as the scene may have changed.
            self._rfi_frames -= int(np.count_nonzero(verdict.raised))
            self._put(self._raised, looks.using(verdict.raised))
        if clean:
            self._put_clean(looks.using(verdict.clean))

    def _set_earlier_looks_aside(self, still_clean: NDArray[np.bool_]) -> None:
        """Count the row so far as raised, except for its opening looks that are ``still_clean``."""
        assert self._opening is not None  # there are clean looks
        first = self._opening
        earlier, self._clean = self._clean, RowSums()
        if still_clean.any():
            self._put(self._raised, first.using(first.used & ~still_clean))
            self._put_clean(first.using(still_clean))
        else:
            self._raised.absorb(earlier)

    def _put_clean(self, looks: Looks) -> None:
        if not self._clean.looks:
            self._opening = looks
        self._put(self._clean, looks)

    def _follow_pointing(self, looks: Looks) -> bool:
        """Note whether the antenna has turned in this row, and return whether it turns now."""
        if looks.pieces[0].batch.raw.pointing_rad is None:
            return False
        raw = looks.raw
        if self._first_pointing is None and raw.pointing_rad is not None:
            self._first_pointing = raw.pointing_rad[0]
        self._turned = self._turned or raw.turned_from(self._first_pointing)
        return raw.turning

    def _put(self, sums: RowSums[Totals], looks: Looks) -> None:
        """Add the used looks to ``sums``."""
        used = looks.used
        pairs = int(np.count_nonzero(used[1:] & used[:-1])) if self._source.in_time else 0
        sums.add(MomentSums(int(np.count_nonzero(used)), pairs, self._moments(looks)))
        if self._seeks_slow_noise:
            sampled = looks.values[:, :, sampled_cells(looks.values.shape[2])][used]
            sums.fields = _added(sums.fields, sampled.sum(axis=0, dtype=np.complex128))
        if self._source.stack > 1:
            looks = self._put_stacks(sums, looks)
        if self._statistic is not None:
            sums.totals = self._statistic.add(sums.totals, looks)

    def _put_stacks(self, sums: RowSums[Totals], looks: Looks) -> Looks:
        """Add the stacks' moments, and return the looks with each frame replaced by its stack."""
        source = self._source
        means, counts = stack_means(looks, source.stack)
        weighted = means * np.sqrt(counts, dtype=np.float32)[:, None, None]
        planes = source.sums(weighted, counts > 0)
        sums.stacked.add(MomentSums(int(np.count_nonzero(counts)), 0, planes))
        if self._statistic is None:
            return looks
        return Looks(looks.pieces, means[np.arange(len(looks.used)) // source.stack], looks.used)

    def _moments(self, looks: Looks) -> NDArray[np.float64]:
        """Return ``[plane, cell]`` of the used looks' moments, shared with other products."""
        batch, _, stop = looks.pieces[-1]
        key = self._source.key, stop, looks.used.tobytes()
        stage = _ChunkMoments(key, self._source, looks.values, looks.used)
        return batch.get(stage) if len(batch.raw) <= _MOST_SHARED_FRAMES else stage.compute(batch)


def left_out_as_rfi(pieces: Sequence[Piece]) -> NDArray[np.bool_]:
    """Return ``[frame]``: which frames of these pieces their coherent averages leave out."""
    masks = [(rfi_mask(piece.batch), piece) for piece in pieces]
    return np.concatenate(
        [np.zeros(p.stop - p.start, bool) if mask is None else mask[p.frames] for mask, p in masks]
    )
