"""Cuts a stream of batches into the rows of a multilook product, and sums each row's looks.

The sums are those of :mod:`sinclair.dsp.estimators.moments`. A row ends when it has its frames,
when the positioner moves on, or when frames are lost past its end. The product then turns each
row's sums into its own quantities.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import numpy as np

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.noise_floor import FEWEST_FOR_SLOW_NOISE
from ....dsp.estimators.rfi import FEWEST_COMPARED
from ...core.description import cut_by_pointing
from ...core.frames import RawBlock
from ..batch import Batch
from ..chain import Chain
from ..stages import frame_warnings
from .accumulator import CHUNK, LookAccumulator, RowSums, Statistic, SummedRow, Totals
from .looks import FrameLooks, Looks, Piece

# A row of this many frames or more is added up in chunks of twice the usual size. It then still has
# four chunks or more.
_LONG_ROW = 8 * CHUNK


class SummedRows(NamedTuple, Generic[Totals]):
    """One row, or several of equal length that follow each other."""

    first_frames: RawBlock
    """The first frame of each row, with no samples. Its ``sequence`` is that of the first row."""
    frames: int
    """How many frame numbers each row covers."""
    rows: Iterable[SummedRow[Totals]]
    """The rows' sums. They may be made one at a time, so that each is used while it is in cache."""
    warnings: tuple[Diagnostic, ...]
    """The reader's and the processor's warnings about these frames."""
    simulated: bool
    cut_short: bool = False
    """Whether the row ended before it had all its frames."""


@dataclass(eq=False)
class _OpenRow(Generic[Totals]):
    """The row that is being summed, with the frames that wait to fill its next chunk."""

    first_frame: RawBlock
    place: int
    """The place of the row's pointing in the positioner's programme."""
    stop: int
    """The number of the frame that follows the row when it is whole."""
    end: int
    """The number of the frame that follows those that have come so far."""
    accumulator: LookAccumulator[Totals]
    chunk: list[Piece] = field(default_factory=list)
    chunk_frames: int = 0
    warnings: dict[Diagnostic, None] = field(default_factory=dict)
    simulated: bool = False
    has_gap: bool = False

    def add_chunk(self) -> None:
        pieces, self.chunk, self.chunk_frames = self.chunk, [], 0
        if pieces:
            self.accumulator.add(pieces)


class RowAverager(Generic[Totals]):
    """Sums the looks of ``source`` into rows.

    ``row_end`` gives the frame that follows a whole row, from the row's first frame.
    ``new_statistic`` starts whatever else the product sums over a row, or returns None.
    """

    def __init__(
        self,
        chain: Chain,
        source: FrameLooks,
        row_end: Callable[[int], int],
        new_statistic: Callable[[], Statistic[Totals] | None],
    ) -> None:
        self._chain, self._source = chain, source
        self._row_end, self._new_statistic = row_end, new_statistic
        self._rfi = chain.rfi if chain.drops_rfi else None
        self.stages = source.stages(screened=chain.drops_rfi)
        self._chunk = _round_up(
            2 * CHUNK if row_end(0) >= _LONG_ROW else CHUNK, source.frames_per_look
        )
        self._row: _OpenRow[Totals] | None = None

    def feed(self, batch: Batch, many_at_once: bool = False) -> Iterator[SummedRows[Totals]]:
        """Yield the rows that this batch completes.

        ``many_at_once`` lets short, faultless rows skip the accumulator and come together. They
        have the same sums either way.
        """
        short = self._row_end(0) <= self._chunk and self._source.in_time and self._source.stack == 1
        many_at_once = many_at_once and short and batch.raw.pointing_rad is None
        for start, stop, place in cut_by_pointing(self._chain.description, batch.raw):
            while start < stop:
                row, sequence = self._row, batch.raw.sequence + start
                if row is not None and not (row.end <= sequence < row.stop and place == row.place):
                    yield from self.flush()
                piece = Piece(batch, start, stop)
                if self._row is None and many_at_once and (rows := self._faultless_rows(piece)):
                    yield rows
                    start += rows.frames * len(rows.first_frames)
                    continue
                row = self._row = self._row or self._open(batch.raw, start, place)
                start += self._extend(row, piece)
                if row.end >= row.stop:
                    yield from self.flush()

    def flush(self) -> list[SummedRows[Totals]]:
        """End the open row, if there is one, and return it."""
        row, self._row = self._row, None
        if row is None:
            return []
        row.add_chunk()
        summed = row.accumulator.close()
        if row.has_gap:
            summed = summed._replace(flags=summed.flags | Quality.INCOMPLETE.value)
        frames, warnings = row.end - row.first_frame.sequence, tuple(row.warnings)
        cut_short = row.end < row.stop
        return [SummedRows(row.first_frame, frames, [summed], warnings, row.simulated, cut_short)]

    def _open(self, raw: RawBlock, start: int, place: int) -> _OpenRow[Totals]:
        first = _without_samples(raw, slice(start, start + 1))
        long = self._row_end(0) >= FEWEST_FOR_SLOW_NOISE
        accumulator = LookAccumulator(self._source, self._rfi, self._new_statistic(), long)
        return _OpenRow(first, place, self._row_end(first.sequence), first.sequence, accumulator)

    def _extend(self, row: _OpenRow[Totals], piece: Piece) -> int:
        """Add as many of the piece's frames as the row and its chunk take, and return how many."""
        batch, start, stop = piece
        sequence = batch.raw.sequence + start
        if sequence != row.end:  # a chunk's frames must be neighbours
            row.has_gap = True
            row.add_chunk()
        elif self._source.stack > 1 and batch.raw.after_pause and not start:
            row.add_chunk()  # the scene or the radar's phase may have moved during a pause
        room = min(row.stop - sequence, self._chunk - row.chunk_frames)
        count = min(_round_up(room, self._source.frames_together), stop - start)
        row.chunk.append(Piece(batch, start, start + count))
        row.chunk_frames, row.end = row.chunk_frames + count, sequence + count
        row.warnings |= dict.fromkeys(frame_warnings(batch, self._chain))
        row.simulated |= batch.raw.simulated
        if row.chunk_frames >= self._chunk:
            row.add_chunk()
        return count

    def _faultless_rows(self, piece: Piece) -> SummedRows[Totals] | None:
        """Return the piece's whole rows, up to the first that has a flagged frame or RFI."""
        source, frames = self._source, self._row_end(0)
        values, flags = source.take(piece)
        flagged = flags.nonzero()[0]
        count = (int(flagged[0]) if len(flagged) else len(flags)) // frames
        everything = np.ones(frames, bool)
        spans = [slice(row * frames, (row + 1) * frames) for row in range(count)]
        if spans and (rfi := self._rfi) is not None and frames >= FEWEST_COMPARED:
            power = source.zone_powers([piece], values)
            for row, span in enumerate(spans):
                if np.count_nonzero(rfi.within_group(values[span], power[span], everything)):
                    spans = spans[:row]
                    break
        if not spans:
            return None
        batch, start, _ = piece
        rows = (
            self._whole_row(
                Looks(
                    [Piece(batch, start + span.start, start + span.stop)], values[span], everything
                )
            )
            for span in spans
        )
        firsts = _without_samples(batch.raw, slice(start, start + spans[-1].stop, frames))
        warnings = frame_warnings(batch, self._chain)
        return SummedRows(firsts, frames, rows, warnings, batch.raw.simulated)

    def _whole_row(self, looks: Looks) -> SummedRow[Totals]:
        """Return the sums of a row that is one chunk, all of whose looks are used."""
        frames, statistic = len(looks.used), self._new_statistic()
        totals = None if statistic is None else statistic.add(None, looks)
        planes = self._source.sums(looks.values, looks.used)
        return SummedRow(RowSums(frames, frames - 1, planes, totals), statistic=statistic)


def _round_up(frames: int, together: int) -> int:
    """Round a number of frames up, so that it splits no dwell or stack of ``together`` frames."""
    return (frames + together - 1) // together * together


def _without_samples(raw: RawBlock, frames: slice) -> RawBlock:
    """Return the number, times and pointing of some frames, which keeps no samples alive."""
    time_ns = raw.time_ns[frames]
    pointing_rad = None if raw.pointing_rad is None else raw.pointing_rad[frames]
    return RawBlock(np.empty(len(time_ns)), raw.sequence + frames.start, time_ns, pointing_rad)
