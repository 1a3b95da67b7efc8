"""Adds up the looks of one row, leaving out those that are faulty or hit by RFI.

Looks arrive in chunks of a fixed size, so the result does not depend on how the frames were
delivered. RFI is looked for twice. Each look is compared with the others in its chunk. Each chunk
is then compared with the row so far, because RFI may outlast a chunk. Looks that fail the second
test are set aside, and come back at the end if they are so many that the scene must have changed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.results import FAULTS, UNUSABLE_OR_DAMAGED
from ..batch import Batch, Stage
from ..stages import rfi_mask
from ..zones import FEWEST_COMPARED, RangeZones
from .looks import FrameLooks, Looks, Piece, Values, gather

CHUNK = 16
"""The looks in a chunk. A long row takes twice as many, which costs less for each look."""

# If more than this share of a row's looks is raised, the level is taken for the scene's own.
_MOST_RAISED = 1 / 3
# Products share a chunk's sums only in batches up to this long, to bound the memory that is kept.
_MOST_SHARED_FRAMES = 256
_INTERFERENCE, _INCOMPLETE = int(Quality.INTERFERENCE), int(Quality.INCOMPLETE)
_LEVEL_CHANGED = Diagnostic(
    "level_changed",
    "The level changed over a wide span of range for much of the time, and was taken for the "
    "scene: if it was interference, choose the frames without it",
)


class Statistic(Protocol):
    """Something that a product sums over a row's looks, besides their moments."""

    def add(self, total: Any, looks: Looks) -> Any:
        """Return ``total`` with the used looks added. It starts as None, and must support ``+``."""


@dataclass(eq=False)
class MomentSums:
    """The sums over some looks."""

    looks: int = 0
    pairs: int = 0
    """How many pairs of these looks are neighbours in time."""
    planes: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """``[plane, cell]``."""
    statistic: Any = None
    """The total of the product's own :class:`Statistic`."""
    zone_powers: NDArray[np.float32] | None = None
    """``[element, zone]``, if the looks were screened for RFI."""
    _owns_planes: bool = False

    def add(self, other: MomentSums) -> None:
        if other.looks and self._owns_planes:
            self.planes += other.planes
        elif other.looks:
            # The first planes may be shared with another product, so they are not added to.
            self._owns_planes = self.looks > 0
            self.planes = self.planes + other.planes if self._owns_planes else other.planes
        self.looks, self.pairs = self.looks + other.looks, self.pairs + other.pairs
        self.statistic = _sum(self.statistic, other.statistic)
        self.zone_powers = _sum(self.zone_powers, other.zone_powers)


def _sum(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return first + second


class SummedRow(NamedTuple):
    """What the looks of one row have come to."""

    sums: MomentSums
    flags: int = 0
    rfi_frames: int = 0
    """How many frames were left out as RFI."""
    warnings: tuple[Diagnostic, ...] = ()
    statistic: Statistic | None = None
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


class LookAccumulator:
    """One row's looks. With ``zones`` of None, RFI is not looked for."""

    def __init__(
        self, source: FrameLooks, zones: RangeZones | None, statistic: Statistic | None
    ) -> None:
        self._source, self._zones, self._statistic = source, zones, statistic
        self._clean, self._raised, self._clipped = MomentSums(), MomentSums(), MomentSums()
        self._flags = self._rfi_frames = 0
        self._usual: NDArray[np.float32] | None = None
        """The zone powers that the latest full chunk had without RFI."""
        self._opening: tuple[Looks, NDArray[np.float32]] | None = None
        """The first clean looks and their zone powers, in case they prove to have been RFI."""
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
        elif self._zones is None or not source.in_time:
            self._put(self._clean, looks)
        else:
            self._screen_within_chunk(looks, self._zones)

    def close(self) -> SummedRow:
        """Return the row: its clean looks, or failing those its clipped ones."""
        clean, raised = self._clean, self._raised
        rfi_frames, warnings = self._rfi_frames, list[Diagnostic]()
        if raised.looks > _MOST_RAISED * (raised.looks + clean.looks):
            clean.add(raised)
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

    def _screen_within_chunk(self, looks: Looks, zones: RangeZones) -> None:
        used, turning = looks.used, self._follow_pointing(looks)
        power = self._source.zone_powers(looks.pieces, looks.values)
        # A short chunk is judged by the last full one, across any turn of the antenna since then.
        if np.count_nonzero(used) >= (FEWEST_COMPARED if self._usual is None else CHUNK // 2):
            self._usual = zones.usual(power, used)
        else:
            turning = self._turned
        if self._usual is not None:
            struck = zones.bursts(looks.values, power, self._usual, turning)
            if struck.any():
                self._rfi_frames += int(np.count_nonzero(struck & used))
                looks = looks.using(used & ~struck)
        if looks.used.any():
            looks = self._screen_against_row(looks, power, zones)
        if looks.used.any():
            if not self._clean.looks:
                self._opening = looks, power
            self._put(self._clean, looks, power)

    def _screen_against_row(
        self, looks: Looks, power: NDArray[np.float32], zones: RangeZones
    ) -> Looks:
        """Set aside the looks that are raised against the row so far, and return the others."""
        clean, used = self._clean, looks.used
        if clean.zone_powers is None or clean.looks < FEWEST_COMPARED or self._turned:
            return looks
        count = np.count_nonzero(used)
        own = np.add.reduce(power[used]) / count
        usual = clean.zone_powers / np.float32(clean.looks)
        if zones.exceeds(own, usual):
            # Each look is judged alone, since a target that travels spreads out in their mean.
            raised = used & zones.bursts(looks.values, power, usual[None], turning=False)
            if raised.any():
                self._put(self._raised, looks.using(raised))
                return looks.using(used & ~raised)
        elif count >= FEWEST_COMPARED and zones.exceeds(usual, own):
            self._reconsider_opening(own, zones)
        return looks

    def _reconsider_opening(self, usual: NDArray[np.float32], zones: RangeZones) -> None:
        """Set aside the start of the row, if this quieter chunk shows that it began in RFI."""
        assert self._opening is not None  # there are clean looks
        (first, power), earlier = self._opening, self._clean
        raised = first.used & zones.bursts(first.values, power, usual[None], turning=False)
        if 2 * np.count_nonzero(raised) <= np.count_nonzero(first.used):
            return
        self._clean, rest = MomentSums(), first.using(first.used & ~raised)
        if earlier.looks > np.count_nonzero(first.used) or not rest.used.any():
            self._raised.add(earlier)
        else:
            self._put(self._raised, first.using(raised))
            self._opening = rest, power
            self._put(self._clean, rest, power)

    def _follow_pointing(self, looks: Looks) -> bool:
        """Note whether the antenna has turned in this row, and return whether it turns now."""
        if looks.pieces[0].batch.raw.pointing_rad is None:
            return False
        raw = looks.raw
        if self._first_pointing is None and raw.pointing_rad is not None:
            self._first_pointing = raw.pointing_rad[0]
        self._turned = self._turned or raw.turned_from(self._first_pointing)
        return raw.turning

    def _put(
        self, sums: MomentSums, looks: Looks, power: NDArray[np.float32] | None = None
    ) -> None:
        used = looks.used
        pairs = int(np.count_nonzero(used[1:] & used[:-1])) if self._source.in_time else 0
        zone_powers = None if power is None else np.add.reduce(power[used])
        count, planes = int(np.count_nonzero(used)), self._moments(looks)
        sums.add(MomentSums(count, pairs, planes, zone_powers=zone_powers))
        if self._statistic is not None:
            sums.statistic = self._statistic.add(sums.statistic, looks)

    def _moments(self, looks: Looks) -> NDArray[np.float64]:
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
