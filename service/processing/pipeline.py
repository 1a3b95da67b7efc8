"""Regroups blocks of raw frames, of any size, into batches of whole coherent averages.

This is the first step of processing, for a live radar and for a file alike. The caller pushes
blocks in, and hands the batches that come out to its products. Frames that do not yet fill an
average wait here, so the results do not depend on how the frames were cut into blocks. If the
calibration has a reference reflector, each batch's frames have their drift taken out on the way.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..core.description import Description, cut_by_pointing
from ..core.errors import InputError
from ..core.frames import RawBlock, join
from ..core.setup import Setup
from .batch import Batch, Lead, extend_lead
from .chain import Chain

# All the raw frames of an average are held in memory at once. This chosen limit keeps them to 1 GiB
# of complex64 samples.
MAX_AVERAGE_SAMPLES = 1 << 27


class Pipeline:
    """Groups one radar's frames into averages, under the setup that is in force.

    An average ends early at a gap, at a change of setup, and when a positioner moves to the next
    pointing of its programme. Its row is then flagged as incomplete. A dwell of Doppler mode also
    ends at a pause.
    """

    def __init__(self, description: Description, setup: Setup | Chain, threads: int = 1) -> None:
        self._description = description
        self._threads = threads
        self.chain = setup if isinstance(setup, Chain) else self.prepare(setup)
        self.pending: list[RawBlock] = []
        """The frames of the average that is still open."""
        self._before: Lead = ()
        """The last few frames that have gone into batches."""
        self._place = 0
        """The place in the positioner's programme of the latest frame."""
        self.frames_per_burst = description.frames_per_burst
        """A frame whose number is a multiple of this follows a pause, whatever its block says."""
        self.drift = self.chain.setup.last_drift
        """What the reference reflector has shown, up to the last frame that went into a batch."""

    def prepare(self, setup: Setup) -> Chain:
        """Check a setup and build its chain, but do not put it in force. Any thread may call."""
        most = max(1, MAX_AVERAGE_SAMPLES // int(np.prod(self._description.radar.frame_shape)))
        if setup.processing.average > most:
            raise InputError(f"average: at most {most} frames of this radar fit in one average")
        return Chain(self._description, setup, self._threads)

    def change(self, setup: Setup | Chain) -> list[Batch]:
        """Put a new setup in force. Return the batch of any average that this cuts short."""
        chain = setup if isinstance(setup, Chain) else self.prepare(setup)
        closed = self.flush()
        self.chain, self._before = chain, ()
        self.drift = self.drift or chain.setup.last_drift
        return closed

    def set_lead(self, block: RawBlock) -> None:
        """Take these frames as those before the next block, when starting within a recording."""
        self._before = extend_lead(self._before, self._tracked(block), self.chain.lead_frames)

    def push(self, block: RawBlock) -> list[Batch]:
        """Add the next block, and return batches of the averages that it completes or ends."""
        block = self._checked(block)
        batches = []
        for start, stop, place in cut_by_pointing(self._description, block):
            if place != self._place:
                batches += self.flush()
                self._place = place
            at_pointing = block if stop - start == len(block) else block.cut(start, stop)
            for burst in self._cut_at_pauses(at_pointing):
                batches += self._group(burst)
        return batches

    def flush(self) -> list[Batch]:
        """End the open average, as at the end of a file, and return its batch if there is one."""
        blocks, self.pending = self.pending, []
        return [self._batch(join(blocks))] if blocks else []

    def _cut_at_pauses(self, block: RawBlock) -> Iterator[RawBlock]:
        """Yield a radar board's frames one burst at a time, if dwells have to end at its pauses."""
        if self.frames_per_burst is None or not self.chain.setup.processing.doppler:
            yield block
            return
        first = -block.sequence % self.frames_per_burst  # the frames before the next pause
        if first:
            yield block.cut(0, first)
        for start in range(first, len(block), self.frames_per_burst):
            burst = block.cut(start, start + self.frames_per_burst)
            yield dataclasses.replace(burst, after_pause=True)

    def _group(self, block: RawBlock) -> list[Batch]:
        """Fill the open average from the block, batch its whole averages, and keep the rest."""
        processing = self.chain.setup.processing
        average = processing.average
        paused = block.after_pause and processing.doppler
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
        """Return the frames as a batch, whose lead is the frames before unless there is a gap."""
        raw, before = self._tracked(raw), self._before
        if before and before[-1].end != raw.sequence:
            before = ()
        self._before = extend_lead(before, raw, self.chain.lead_frames)
        return Batch(raw, self.chain, before)

    def _tracked(self, raw: RawBlock) -> RawBlock:
        """Return the frames with their drift measured and corrected, if the chain follows it."""
        if self.chain.drift is not None:
            raw, self.drift = self.chain.drift.follow(raw, self.drift)
        return raw

    def _checked(self, block: RawBlock) -> RawBlock:
        """Refuse frames of the wrong shape, and give a scan's frames their pointing by number."""
        expected = self._description.radar.frame_shape
        if block.samples.shape[1:] != expected:
            raise InputError(
                f"frames have shape {block.samples.shape[1:]}, but this radar's have {expected}"
            )
        if block.pointing_rad is None and self._description.scan is not None:
            pointing = self._description.scan.pointing_rad(np.arange(block.sequence, block.end))
            return dataclasses.replace(block, pointing_rad=pointing)
        return block
