"""Finds where a recording can be cut without changing a number: between rows of the result.

``recordings`` cuts its work into parts for a cluster, and into slices for threads. It must also
know the number of rows before it writes a file's header. So this module predicts, without
processing any frame, where the ``Pipeline`` and a product will end their rows. It must follow the
same rules as they do.

A frame has an *index*, which is its place in the file, and a *number* (``sequence``), which jumps
where frames were lost.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..core.description import Description, cut_by_pointing
from ..io.recording import Recording
from ..processing.products import Product
from .job import Part


class FrameSegment(NamedTuple):
    """Consecutive frames, with no gap or other break that would end an average among them."""

    start: int
    """The index of the first frame."""
    sequence: int
    """The number of the first frame."""
    frames: int
    new_pointing: bool = False
    """Whether a positioner has moved to another pointing since the frame before."""

    @property
    def stop(self) -> int:
        """The index after the last frame."""
        return self.start + self.frames


class _Cut(NamedTuple):
    """A place where a row ends."""

    stop: int
    """The index of the frame after the row."""
    rows: int
    """How many rows have ended since the cut before."""


def find_segments(
    recording: Recording, start: int, stop: int, description: Description, dwells: bool
) -> list[FrameSegment]:
    """Cut frames ``start:stop`` wherever the pipeline would end an average early.

    That is at each gap, at each new pointing of a programme, and for ``dwells`` at each pause.
    """
    unbroken = _between_gaps(recording, start, stop)
    moves = _new_pointings(recording, start, stop, description)
    cuts = sorted(moves.union(recording.pauses if dwells else ()))
    # If the file does not mark its pauses, a radar board's follow from the frames' numbers.
    burst = description.frames_per_burst if dwells and not recording.pauses else None
    segments = []
    for first, sequence, frames, _ in unbroken:
        end = first + frames
        edges = {*cuts[bisect.bisect(cuts, first) : bisect.bisect_left(cuts, end)], first, end}
        if burst is not None:
            to_next_burst = -sequence % burst
            edges.update(range(first + to_next_burst, end, burst))
        for a, b in itertools.pairwise(sorted(edges)):
            segments.append(FrameSegment(a, sequence + a - first, b - a, a in moves))
    return segments


def _new_pointings(
    recording: Recording, start: int, stop: int, description: Description
) -> set[int]:
    """Return the index of each frame at which the place that ``cut_by_pointing`` gives changes."""
    if description.programme is None:
        # With a scan, the pipeline gives every frame a pointing.
        return set() if description.scan is not None else set(recording.pointing_changes)
    moves: set[int] = set()
    index, previous = start, None
    for block in recording.blocks(start, stop):
        for first, _, place in cut_by_pointing(description, block):
            if place != previous:
                moves.add(index + first)
            previous = place
        index += len(block)
    return moves


def _between_gaps(recording: Recording, start: int, stop: int) -> list[FrameSegment]:
    """Return the segments of frames ``start:stop`` that lie between gaps.

    A frame's number less its index rises only at a gap, so the gaps are found by bisection. For a
    recording without gaps, only two frames are read.
    """

    def offset(frame: int) -> int:
        return recording.read(frame, frame + 1).sequence - frame

    def gaps(first: int, at_first: int, last: int, at_last: int) -> list[tuple[int, int]]:
        """Return the index and the offset of each frame that follows a gap, up to ``last``."""
        if at_first == at_last:
            return []
        if last == first + 1:
            return [(last, at_last)]
        middle = (first + last) // 2
        at_middle = offset(middle)
        return gaps(first, at_first, middle, at_middle) + gaps(middle, at_middle, last, at_last)

    at_start = offset(start)
    heads = [(start, at_start), *gaps(start, at_start, stop - 1, offset(stop - 1))]
    stops = [*(first for first, _ in heads[1:]), stop]
    return [FrameSegment(a, a + shift, b - a) for (a, shift), b in zip(heads, stops, strict=True)]


def start_of_earlier_rows(segments: list[FrameSegment], index: int, rows: int, average: int) -> int:
    """Return the first frame of the last ``rows`` averages before the frame ``index``."""
    for segment in reversed(segments[: bisect.bisect_left(segments, index, key=lambda s: s.start)]):
        starts = range(segment.start, min(segment.stop, index), average)
        if len(starts) >= rows:
            return starts[-rows]
        rows -= len(starts)
    return segments[0].start


def split(segments: list[FrameSegment], product: Product, frames: int) -> Iterator[Part]:
    """Yield parts of about ``frames`` frames, from segments that all have the product's setup."""
    if product.framewise:
        cuts = _cuts_between_averages(segments, product, frames)
    else:
        cuts = _cuts_between_multilook_rows(segments, product)
    start, rows, end = segments[0].start, 0, segments[-1].stop
    for cut in cuts:
        rows += cut.rows
        if cut.stop - start >= frames or cut.stop == end:
            yield Part(start, cut.stop, rows)
            start, rows = cut.stop, 0


def _cuts_between_averages(
    segments: Iterable[FrameSegment], product: Product, frames: int
) -> Iterator[_Cut]:
    """Yield a cut about every ``frames`` frames, for a product with a row for each average."""
    average = product.look_frames
    stride = math.ceil(frames / average) * average
    for segment in segments:
        for done in range(0, segment.frames, stride):
            count = min(stride, segment.frames - done)
            yield _Cut(segment.start + done + count, math.ceil(count / average))


def _cuts_between_multilook_rows(segments: list[FrameSegment], product: Product) -> Iterator[_Cut]:
    """Yield a cut after each row of a multilook product, whose rows go on across short gaps."""
    look = product.look_frames
    # Both are frame numbers: the one after the frames so far, and the one after the open row.
    reached, row_end = 0, None
    for segment in segments:
        moved = segment.new_pointing and product.one_pointing
        if row_end is not None and (moved or not reached <= segment.sequence < row_end):
            yield _Cut(segment.start, 1)
            row_end = None
        reached, segment_end = segment.sequence, segment.sequence + segment.frames
        while reached < segment_end:
            if row_end is None:
                row_end = product.row_end(reached)
            looks = (row_end - reached + look - 1) // look  # a row never splits a dwell
            reached = min(reached + looks * look, segment_end)
            if reached >= row_end:
                yield _Cut(segment.start + reached - segment.sequence, 1)
                row_end = None
    if row_end is not None:
        yield _Cut(segments[-1].stop, 1)
