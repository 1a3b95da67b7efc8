"""The source for frames that a client pushes over the ingest websocket.

The websocket's handler (``http/ingest.py``) offers blocks to an :class:`IngestSource`, and the
radar's thread reads them. The queue between the two is bounded, so a sender that outruns the
processing is held back.

When blocks pile up, they are read as one large block, which costs less for each frame and so lets
the radar catch up. To make that join free, blocks that must wait are stored end to end in one
large array, called a slab.
"""

from __future__ import annotations

import dataclasses
import time
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock, join
from ..core.support.backlog import Backlog
from .base import LiveConfig, Source, SourceContext
from .pulses import ArrivalClock, PulseStream

# The radar counts as behind when this many more blocks are waiting. It is a chosen value: a lower
# one would join blocks at every small jitter, and a higher one would let the latency grow.
_BEHIND_BLOCKS = 4
# A radar that was behind is near its limit, so for this long (a chosen time) any waiting blocks
# are joined, and no queue builds up again.
_CATCH_UP_S = 10.0
# The size of a slab, and so of the largest joined block. It is chosen as half the queue's 16 MiB.
_SLAB_BYTES = 8 << 20
# Smaller blocks are cheap to copy when they are joined, so they are not stored in a slab. This
# size and the next are chosen values.
_LEAST_BYTES_FOR_SLAB = 64 << 10
# One join copies at most this much of such small blocks, which bounds the delay that it adds.
_MOST_COPIED_BYTES = 4 << 20


class IngestConfig(LiveConfig):
    """Frames that a client pushes to ``/v1/radars/{id}/ingest``."""

    kind: Literal["ingest"] = Field("ingest", description="A client pushes the frames.")

    def open(self, context: SourceContext) -> Source:
        return IngestSource(context.description)


class IngestSource(Source):
    """A bounded queue that one sender fills and one thread reads.

    An offer that finds no room changes nothing, so the sender can simply repeat it.
    """

    backlog: Backlog[RawBlock]

    def __init__(self, description: Description) -> None:
        self.detail = "no sender is connected"
        self.backlog = Backlog[RawBlock](lambda block: block.samples.nbytes)
        self._frame_shape = description.radar.frame_shape
        self._pulses = PulseStream(description) if description.continuous else None
        self._clock = ArrivalClock(description.frame_period_s)
        self._catch_up_until_s = 0.0
        self._free_slab: NDArray[Any] = np.empty(0)
        """The part of the current slab that holds no block yet."""

    def stamp(self, count: int, first_ns: int | None = None) -> NDArray[np.int64]:
        """Return timestamps for ``count`` frames that start at ``first_ns``, or else end now."""
        return self._clock.stamp(count, first_ns)

    def offer(self, block: RawBlock, timeout_s: float) -> bool:
        """Queue whole frames. Return False if there was no room for them within ``timeout_s``."""
        samples, pointing = block.samples, block.pointing_rad
        _check_sample_type(samples)
        if samples.shape[1:] != self._frame_shape or not len(samples):
            raise InputError(
                f"the shape is {list(samples.shape)}, but this radar takes one or more frames, "
                f"as [frames, {', '.join(map(str, self._frame_shape))}]"
            )
        if block.time_ns.shape != (len(block),):
            raise InputError(f"{len(block)} frames need as many times, not {block.time_ns.size}")
        if pointing is not None and (
            pointing.shape != (len(block), 2) or not np.isfinite(pointing).all()
        ):
            raise InputError(f"pointing_rad needs {len(block)} finite (azimuth, elevation) pairs")
        if not self.backlog.wait_for_room(timeout_s):
            return False
        self._enqueue(block)
        return True

    def offer_samples(self, samples: NDArray[Any], time_ns: int | None, timeout_s: float) -> bool:
        """Queue the frames that the next piece of a continuous record completes.

        ``samples`` is ``[channel, sample]``. Return False if there was no room in ``timeout_s``.
        """
        pulses = self._pulse_stream()
        channels = self._frame_shape[-2]
        _check_sample_type(samples)
        if samples.ndim != 2 or len(samples) != channels:
            raise InputError(
                f"the shape is {list(samples.shape)}, but this radar takes a continuous record, "
                f"as [{channels}, samples]"
            )
        if not self.backlog.wait_for_room(timeout_s):
            return False
        for block in pulses.push(samples, time_ns):
            self._enqueue(block)
        return True

    def skip_samples(self, count: int) -> None:
        """Note that ``count`` samples of the continuous record were lost here."""
        self._pulse_stream().skip(count)

    def restart(self) -> None:
        """Note that the next samples begin another continuous record."""
        self._pulse_stream().restart()

    def read(self, timeout_s: float) -> RawBlock | None:
        """Return the next block, joined to those behind it if the radar has to catch up."""
        first = self.backlog.get(timeout_s)
        if first is None or not self.backlog:
            return first
        if len(self.backlog) < _BEHIND_BLOCKS and time.monotonic() > self._catch_up_until_s:
            return first
        self._catch_up_until_s = time.monotonic() + _CATCH_UP_S
        return self._join_waiting_blocks(first)

    def _join_waiting_blocks(self, first: RawBlock) -> RawBlock:
        """Take the waiting blocks that continue ``first`` from the queue, and return all as one."""
        blocks = [first]
        joined_bytes = first.samples.nbytes

        def can_join(block: RawBlock) -> bool:
            nbytes, slab = block.samples.nbytes, block.samples.base
            total_bytes = joined_bytes + nbytes
            same_slab = slab is not None and slab is first.samples.base is blocks[-1].samples.base
            cheap_to_copy = nbytes < _LEAST_BYTES_FOR_SLAB and total_bytes <= _MOST_COPIED_BYTES
            return (
                (same_slab or cheap_to_copy)
                and total_bytes <= _SLAB_BYTES
                and block.sequence == blocks[-1].end
                and block.samples.dtype == first.samples.dtype
                and (block.pointing_rad is None) == (first.pointing_rad is None)
                and block.housekeeping.keys() == first.housekeeping.keys()
            )

        while (block := self.backlog.get(0, can_join)) is not None:
            blocks.append(block)
            joined_bytes += block.samples.nbytes
        return join(blocks)

    def _enqueue(self, block: RawBlock) -> None:
        """Queue a block. If it must wait behind others, copy it into the slab first.

        The copy is made here because the samples are still in the CPU's cache, which they will not
        be when they are read. A slab is useless to a block so large that two would not fit.
        """
        samples = block.samples
        if self.backlog and _LEAST_BYTES_FOR_SLAB <= samples.nbytes <= _SLAB_BYTES // 2:
            if len(self._free_slab) < len(samples) or self._free_slab.dtype != samples.dtype:
                frames = _SLAB_BYTES // samples[0].nbytes
                self._free_slab = np.empty((frames, *self._frame_shape), samples.dtype)
            in_slab = self._free_slab[: len(samples)]
            self._free_slab = self._free_slab[len(samples) :]
            in_slab[...] = samples
            block = dataclasses.replace(block, samples=in_slab)
        self.backlog.put(block)

    def _pulse_stream(self) -> PulseStream:
        if self._pulses is None:
            raise InputError("this radar takes whole frames: it has no [continuous] table")
        return self._pulses


def _check_sample_type(samples: NDArray[Any]) -> None:
    if samples.dtype.kind not in "iufc":
        raise InputError(f"samples are integers, floats or complex numbers, not {samples.dtype}")
