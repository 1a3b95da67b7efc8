"""Raw blocks of any size, regrouped into whole averages."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock, join
from ..core.setup import Setup
from .batch import Batch, Lead, extend_lead
from .chain import Chain

MAX_AVERAGE_SAMPLES = 1 << 27


class Pipeline:
    """The numbers do not depend on how the frames were cut into blocks.

    An average never spans a gap, a change of setup or a step of a positioner's programme: it ends
    there, flagged as incomplete. A dwell also ends at a pause.
    """

    def __init__(self, description: Description, setup: Setup | Chain, threads: int = 1) -> None:
        self._description = description
        self._threads = threads
        self.chain = setup if isinstance(setup, Chain) else self.prepare(setup)
        self.pending: list[RawBlock] = []
        """The frames of the average that is still open."""
        self._before: Lead = ()
        self._step = 0
        self.burst = description.frames_per_burst
        """A frame whose number is a multiple of this follows a pause, whatever its block says."""

    def prepare(self, setup: Setup) -> Chain:
        """Check a setup and build its processors. Any thread may; nothing changes yet."""
        most = max(1, MAX_AVERAGE_SAMPLES // int(np.prod(self._description.radar.frame_shape)))
        if setup.processing.average > most:
            raise InputError(f"average: at most {most} frames of this radar fit in one average")
        return Chain(self._description, setup, self._threads)

    def change(self, setup: Setup | Chain) -> list[Batch]:
        """Switch between two frames. Returns the average that this cut short, if any."""
        chain = setup if isinstance(setup, Chain) else self.prepare(setup)
        closed = self.flush()
        self.chain, self._before = chain, ()
        return closed

    def recall(self, block: RawBlock) -> None:
        """Take these as the frames that came before, as when starting in mid-recording."""
        self._before = extend_lead(self._before, block)

    def push(self, block: RawBlock) -> list[Batch]:
        """The averages that this block completes."""
        block, batches = self._checked(block), []
        for start, stop, step in self._description.pointings(block):
            if step != self._step:
                batches += self.flush()
                self._step = step
            for burst in self._bursts(
                block if stop - start == len(block) else block.cut(start, stop)
            ):
                batches += self._group(burst)
        return batches

    def flush(self) -> list[Batch]:
        """Close the open average, as at the end of a file."""
        blocks, self.pending = self.pending, []
        return [self._batch(join(blocks))] if blocks else []

    def _bursts(self, block: RawBlock) -> Iterator[RawBlock]:
        if self.burst is None or not self.chain.setup.processing.doppler:
            yield block
            return
        if first := -block.sequence % self.burst:
            yield block.cut(0, first)
        for start in range(first, len(block), self.burst):
            yield dataclasses.replace(block.cut(start, start + self.burst), after_pause=True)

    def _group(self, block: RawBlock) -> list[Batch]:
        processing = self.chain.setup.processing
        average, paused = processing.average, block.after_pause and processing.doppler
        batches = []
        if self.pending and (paused or self.pending[-1].end != block.sequence):
            batches += self.flush()
        if self.pending:
            missing = average - (block.sequence - self.pending[0].sequence)
            self.pending.append(block.cut(0, missing))
            if len(block) < missing:
                return batches
            batches += self.flush()
            block = block.cut(missing)
        whole = len(block) - len(block) % average
        if whole:
            batches.append(self._batch(block.cut(0, whole)))
        if whole < len(block):
            self.pending.append(block.cut(whole))
        return batches

    def _batch(self, raw: RawBlock) -> Batch:
        before = self._before
        if before and before[-1].end != raw.sequence:
            before = ()
        self._before = extend_lead(before, raw)
        return Batch(raw, self.chain, before)

    def _checked(self, block: RawBlock) -> RawBlock:
        expected = self._description.radar.frame_shape
        if block.samples.shape[1:] != expected:
            raise InputError(
                f"frames have shape {block.samples.shape[1:]}, but this radar's have {expected}"
            )
        if block.pointing_rad is None and self._description.scan is not None:
            pointing = self._description.scan.pointing_rad(np.arange(block.sequence, block.end))
            return dataclasses.replace(block, pointing_rad=pointing)
        return block
