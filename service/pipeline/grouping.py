"""Raw blocks of any size, regrouped into whole averages."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..description import Description
from ..errors import InputError
from ..frames import RawBlock, join
from ..setup import Setup
from .batch import Batch
from .chain import Chain

MAX_AVERAGE_SAMPLES = 1 << 27


class Pipeline:
    """The numbers do not depend on how the frames were cut into blocks.

    An average never spans a gap or a change of setup: it ends there, flagged as incomplete.
    A dwell also ends at a pause.
    """

    def __init__(self, description: Description, setup: Setup, threads: int = 1) -> None:
        self._description = description
        self._threads = threads
        self.chain = self.prepare(setup)
        self.pending: list[RawBlock] = []
        """The frames of the average that is still open."""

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
        self.chain = chain
        return closed

    def push(self, block: RawBlock) -> list[Batch]:
        """The averages that this block completes."""
        block = self._checked(block)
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
            batches.append(Batch(block.cut(0, whole), self.chain))
        if whole < len(block):
            self.pending.append(block.cut(whole))
        return batches

    def flush(self) -> list[Batch]:
        """Close the open average, as at the end of a file."""
        blocks, self.pending = self.pending, []
        return [Batch(join(blocks), self.chain)] if blocks else []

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
