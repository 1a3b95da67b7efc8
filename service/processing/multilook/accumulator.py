"""The looks of one row, added up without those that are faulty or hold a burst."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.results import UNUSABLE
from ..bands import FEWEST_COMPARED, Bands
from ..output import FAULTS
from .looks import FrameLooks, Looks, Piece, Values, gather

CHUNK = 16
"""Looks are added so many at a time (twice as many in a long row), however they arrive."""
# Raised looks that are more than this share of a row are no bursts, but the scene.
_MOST_RAISED = 1 / 3
_SHARED_FRAMES = 256
_WORTHLESS = UNUSABLE | int(Quality.DAMAGED)
_INTERFERENCE, _INCOMPLETE = int(Quality.INTERFERENCE), int(Quality.INCOMPLETE)

CHANGED = (
    "The level changed over a wide span of range for much of the time, and was taken for the "
    "scene: if it was interference, choose the frames without it"
)


@dataclass(eq=False)
class MomentSums:
    """Sums over some looks."""

    looks: int = 0
    pairs: int = 0
    """Of neighbours in time."""
    sums: Any = None
    """``[22, cell]``."""
    terms: Any = None
    """The product's own."""
    bands: Any = None
    """``[element, band]`` of power."""
    _own: bool = False

    def add(self, other: MomentSums) -> None:
        if self._own and other.looks:
            self.sums += other.sums
        elif other.looks:  # the first sums may be another product's too
            self._own = self.looks > 0
            self.sums = self.sums + other.sums if self._own else other.sums
        self.looks, self.pairs = self.looks + other.looks, self.pairs + other.pairs
        for name in ("terms", "bands"):
            own, more = getattr(self, name), getattr(other, name)
            if more is not None:
                setattr(self, name, more if own is None else own + more)


class LookAccumulator:
    """``bands`` is None if bursts are to stay in. ``add_terms`` adds looks to a product's sum."""

    def __init__(
        self, source: FrameLooks, bands: Bands | None, add_terms: Callable[[Any, Looks], Any]
    ) -> None:
        self._source, self._bands, self._add_terms = source, bands, add_terms
        self._clean, self._raised, self._clipped = MomentSums(), MomentSums(), MomentSums()
        self._usual: NDArray[np.float32] | None = None
        self._pointing: NDArray[np.float64] | None = None
        self.turned = False
        """Whether the antenna has turned."""
        self._opening: tuple[Looks, NDArray[np.float32]]
        self.flags = self.bursts = 0
        self.warnings: dict[str, None] = {}

    def add(self, pieces: Sequence[Piece]) -> None:
        """One chunk, of frames with none lost between them."""
        source = self._source
        values, flags = gather([source.take(piece) for piece in pieces])
        looks = Looks(pieces, values, (flags & FAULTS) == 0)
        if found := int(np.bitwise_or.reduce(flags)):
            self.flags |= found | (_INCOMPLETE if found & FAULTS else 0)
        if not source.in_time:  # their dwells have been screened
            self.bursts += sum(
                int(batch.bursts(start, stop).sum()) for batch, start, stop in pieces
            )
        if not looks.used.any():
            if not self._clean.looks and (used := (flags & _WORTHLESS) == 0).any():
                self._put(self._clipped, Looks(pieces, values, used), None)
        elif self._bands is None or not source.in_time:
            self._put(self._clean, looks, None)
        else:
            self._screen(looks, self._bands)

    def plain(self, piece: Piece, frames: int) -> list[Values]:
        """The looks of its first rows of one chunk, up to one that would have a flag or a burst."""
        source, bands, rows = self._source, self._bands, []
        screens = bands is not None and frames >= FEWEST_COMPARED
        power = source.band_powers(piece) if screens else None
        values, flags = source.take(piece)
        flagged, used = flags.nonzero()[0], np.ones(frames, bool)
        for stop in range(frames, 1 + (flagged[0] if len(flagged) else len(flags)), frames):
            looks = values[stop - frames : stop]
            if bands is not None and power is not None:
                own = power[stop - frames : stop]
                if np.count_nonzero(bands.bursts(looks, own, bands.usual(own, used), False)):
                    break
            rows.append(looks)
        return rows

    @property
    def raised(self) -> bool:
        """Whether some looks were set aside after their terms were made."""
        return self._raised.looks > 0

    def close(self) -> MomentSums:
        """What the row is made of: the clean looks, or failing those the clipped ones."""
        clean, raised = self._clean, self._raised
        if raised.looks > _MOST_RAISED * (raised.looks + clean.looks):
            clean.add(raised)
            self.warnings[CHANGED] = None
        else:
            self.bursts += raised.looks
        if self.bursts:
            self.flags |= _INTERFERENCE | _INCOMPLETE
        return clean if clean.looks else self._clipped

    def _screen(self, looks: Looks, bands: Bands) -> None:
        values, used, turning = looks.values, looks.used, self._turning(looks)
        power = self._shared(looks, "bands", lambda: bands.powers(values))
        count = np.count_nonzero(used)
        if count >= (FEWEST_COMPARED if self._usual is None else CHUNK // 2):
            self._usual = bands.usual(power, used)
        else:
            turning = self.turned
        if self._usual is not None:
            bursts = bands.bursts(values, power, self._usual, turning)
            if bursts.any():
                self.bursts += int(np.count_nonzero(bursts & used))
                looks = Looks(looks.pieces, values, used & ~bursts)
        if looks.used.any():
            self._sort(looks, power, bands)

    def _sort(self, looks: Looks, power: NDArray[np.float32], bands: Bands) -> None:
        """A burst may outlast a chunk, so each is also compared with the row so far."""
        clean, used = self._clean, looks.used
        total, count = np.add.reduce(power[used]), np.count_nonzero(used)
        if clean.looks >= FEWEST_COMPARED and not self.turned:
            own, usual = total / count, clean.bands / clean.looks
            if bands.exceeds(own, usual):
                # Look by look, since a target that travels spreads out in their mean.
                raised = used & bands.bursts(looks.values, power, usual[None], turning=False)
                if raised.any():
                    self._put(self._raised, Looks(looks.pieces, looks.values, raised), None)
                    looks = Looks(looks.pieces, looks.values, used & ~raised)
                    total = np.add.reduce(power[looks.used])
            elif count >= FEWEST_COMPARED and bands.exceeds(usual, own):
                self._reconsider(own, bands)
        if looks.used.any():
            if not self._clean.looks:
                self._opening = looks, power
            self._put(self._clean, looks, total)

    def _reconsider(self, usual: NDArray[np.float32], bands: Bands) -> None:
        """The row may have begun in a burst, which only a later chunk can show."""
        (first, power), earlier = self._opening, self._clean
        raised = first.used & bands.bursts(first.values, power, usual[None], turning=False)
        if 2 * np.count_nonzero(raised) <= np.count_nonzero(first.used):
            return
        self._clean, rest = MomentSums(), first.used & ~raised
        if earlier.looks > np.count_nonzero(first.used) or not rest.any():
            self._raised.add(earlier)
        else:
            self._put(self._raised, Looks(first.pieces, first.values, raised), None)
            self._opening = Looks(first.pieces, first.values, rest), power
            self._put(self._clean, self._opening[0], np.add.reduce(power[rest]))

    def _turning(self, looks: Looks) -> bool:
        if looks.pieces[0].batch.raw.pointing_rad is None:
            return False
        raw = looks.raw
        if self._pointing is None and raw.pointing_rad is not None:
            self._pointing = raw.pointing_rad[0]
        self.turned = self.turned or raw.turned_from(self._pointing)
        return raw.turning

    def _put(self, pile: MomentSums, looks: Looks, bands: NDArray[np.float32] | None) -> None:
        used = looks.used
        pairs = int(np.count_nonzero(used[1:] & used[:-1])) if self._source.in_time else 0
        pile.add(MomentSums(int(np.count_nonzero(used)), pairs, self._sums(looks), None, bands))
        pile.terms = self._add_terms(pile.terms, looks)

    def _sums(self, looks: Looks) -> NDArray[np.float64]:
        used = looks.used
        sums: NDArray[np.float64] = self._shared(
            looks, used.tobytes(), lambda: self._source.sums(looks.values, used)
        )
        return sums

    def _shared(self, looks: Looks, name: object, make: Callable[[], Any]) -> Any:
        """Made once for all the products whose chunks are these frames."""
        batch, _, stop = looks.pieces[-1]
        if len(batch.raw) > _SHARED_FRAMES:
            return make()
        return batch.kept((self._source.key, stop, len(looks.used), name), make)
