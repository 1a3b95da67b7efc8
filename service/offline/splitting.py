"""Where a recording can be cut without changing a number: between rows of the result."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..core.description import Description
from ..io.recording import Recording
from ..processing.products import Product
from .job import Part


class Segment(NamedTuple):
    """Frames with none lost between them, and nothing else that an average may not span."""

    start: int
    """In the file."""
    sequence: int
    frames: int
    turned: bool = False
    """Whether a positioner has stepped since the frame before."""


def find_runs(
    recording: Recording, start: int, stop: int, description: Description, dwells: bool
) -> list[Segment]:
    """Cut as the pipeline does: at gaps, at a programme's steps, and for ``dwells`` at pauses."""
    runs, turns = _between_gaps(recording, start, stop), set[int]()
    if description.programme is not None:
        at, last = start, None
        for block in recording.blocks(start, stop):
            for first, _, step in description.pointings(block):
                turns |= {at + first} if step != last else set()
                last = step
            at += len(block)
    cuts = sorted(turns.union(recording.pauses if dwells else ()))
    burst = description.frames_per_burst if dwells and not recording.pauses else None
    found = []
    for first, sequence, frames, _ in runs:
        end = first + frames
        inside = {*cuts[bisect.bisect(cuts, first) : bisect.bisect_left(cuts, end)], first, end}
        if burst is not None:
            inside.update(range(first + -sequence % burst, end, burst))
        for a, b in itertools.pairwise(sorted(inside)):
            found.append(Segment(a, sequence + a - first, b - a, a in turns))
    return found


def _between_gaps(recording: Recording, start: int, stop: int) -> list[Segment]:
    """By halving, so that a recording without gaps costs two frames' reading."""

    def offset(frame: int) -> int:
        return recording.read(frame, frame + 1).sequence - frame

    def gaps(first: int, at_first: int, last: int, at_last: int) -> list[tuple[int, int]]:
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
    return [Segment(a, a + shift, b - a) for (a, shift), b in zip(heads, stops, strict=True)]


def split(runs: list[Segment], product: Product, frames: int) -> Iterator[Part]:
    """Parts of about ``frames`` each, from runs that all have the product's setup."""
    cuts = (
        _after_frames(runs, product, frames) if product.framewise else _after_looks(runs, product)
    )
    start, rows = runs[0].start, 0
    for stop, more in cuts:
        rows += more
        if stop - start >= frames or stop == runs[-1].start + runs[-1].frames:
            yield Part(start, stop, rows)
            start, rows = stop, 0


def _after_frames(
    runs: Iterable[Segment], product: Product, frames: int
) -> Iterator[tuple[int, int]]:
    """Places in the file, each with the number of rows since the last."""
    average = product.look_frames
    step = -(-frames // average) * average
    for run in runs:
        for done in range(0, run.frames, step):
            count = min(step, run.frames - done)
            yield run.start + done + count, -(-count // average)


def _after_looks(runs: list[Segment], product: Product) -> Iterator[tuple[int, int]]:
    """The same for a product that averages looks, whose rows run on across short gaps."""
    look, end, row_end = product.look_frames, 0, None
    for run in runs:
        turned = run.turned and product.one_pointing
        if row_end is not None and (turned or not end <= run.sequence < row_end):
            yield run.start, 1
            row_end = None
        end = run.sequence
        while end < run.sequence + run.frames:
            row_end = product.row_end(end) if row_end is None else row_end
            end = min(end - (end - row_end) // look * look, run.sequence + run.frames)
            if end >= row_end:
                yield run.start + end - run.sequence, 1
                row_end = None
    if row_end is not None:
        yield runs[-1].start + runs[-1].frames, 1
