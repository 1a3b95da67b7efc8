"""The bounded hand-over from the ingest websocket to a radar's thread."""

from __future__ import annotations

import dataclasses
import time
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock, join
from ..core.support.backlog import Backlog
from .base import LiveConfig, Source, SourceContext
from .pulses import ArrivalClock, PulseStream

_BEHIND = 4
_PRESSED_S = 10.0
_COPIED_BYTES = 4 << 20
_LEAST_LINED_UP = 64 << 10
_SLAB_BYTES = 8 << 20


class IngestConfig(LiveConfig):
    """Frames that a client pushes to ``/v1/radars/{id}/ingest``."""

    kind: Literal["ingest"] = "ingest"

    def open(self, place: SourceContext) -> Source:
        return IngestSource(place.description)


class IngestSource(Source):
    """One sender offers, one thread reads. A refused offer changes nothing: make it again."""

    backlog: Backlog[RawBlock]

    def __init__(self, description: Description) -> None:
        self.detail = "no sender is connected"
        self._shape = description.radar.frame_shape
        self._pulses = PulseStream(description) if description.continuous else None
        self._clock = ArrivalClock(description.frame_period_s)
        self._pressed_until_s = 0.0
        self._room: NDArray[Any] = np.empty(0)
        self.backlog = Backlog[RawBlock](lambda block: block.samples.nbytes)

    def stamp(self, count: int, first_ns: int | None = None) -> NDArray[np.int64]:
        """Times for ``count`` frames: from ``first_ns`` on, or else ending now."""
        return self._clock.stamp(count, first_ns)

    def offer(self, block: RawBlock, timeout_s: float) -> bool:
        """Queue frames; False if there was no room for them within ``timeout_s``."""
        samples, pointing = block.samples, block.pointing_rad
        _check_type(samples)
        if samples.shape[1:] != self._shape or not len(samples):
            raise InputError(
                f"the shape is {list(samples.shape)}, but this radar takes one or more frames, "
                f"as [frames, {', '.join(map(str, self._shape))}]"
            )
        if block.time_ns.shape != (len(block),):
            raise InputError(f"{len(block)} frames need as many times, not {block.time_ns.size}")
        if pointing is not None and (
            pointing.shape != (len(block), 2) or not np.isfinite(pointing).all()
        ):
            raise InputError(f"pointing_rad needs {len(block)} finite (azimuth, elevation) pairs")
        if not self.backlog.wait_for_room(timeout_s):
            return False
        self._put(block)
        return True

    def offer_samples(self, samples: NDArray[Any], time_ns: int | None, timeout_s: float) -> bool:
        """As :meth:`offer`, for the next piece of a continuous record, ``[channel, sample]``."""
        pulses = self._record()
        _check_type(samples)
        if samples.ndim != 2 or len(samples) != self._shape[-2]:
            raise InputError(
                f"the shape is {list(samples.shape)}, but this radar takes a continuous record, "
                f"as [{self._shape[-2]}, samples]"
            )
        if not self.backlog.wait_for_room(timeout_s):
            return False
        for block in pulses.push(samples, time_ns):
            self._put(block)
        return True

    def skip_samples(self, count: int) -> None:
        """A continuous record has a gap of ``count`` samples here."""
        self._record().skip(count)

    def restart(self) -> None:
        """The next samples begin another continuous record."""
        self._record().restart()

    def read(self, timeout_s: float) -> RawBlock | None:
        """Blocks that have piled up go on together, so that the radar catches up."""
        if (first := self.backlog.get(timeout_s)) is None or not self.backlog:
            return first
        # A radar that has just been behind is near its limit, so it lets no queue build again.
        if len(self.backlog) < _BEHIND and time.monotonic() > self._pressed_until_s:
            return first
        self._pressed_until_s = time.monotonic() + _PRESSED_S
        blocks, size = [first], first.samples.nbytes

        def follows(block: RawBlock) -> bool:
            nbytes, base = block.samples.nbytes, block.samples.base
            lined_up = base is not None and base is first.samples.base is blocks[-1].samples.base
            return (
                (lined_up or (nbytes < _LEAST_LINED_UP and size + nbytes <= _COPIED_BYTES))
                and size + nbytes <= _SLAB_BYTES
                and block.sequence == blocks[-1].end
                and block.samples.dtype == first.samples.dtype
                and (block.pointing_rad is None) == (first.pointing_rad is None)
            )

        while (block := self.backlog.get(0, follows)) is not None:
            blocks.append(block)
            size += block.samples.nbytes
        return join(blocks)

    def _put(self, block: RawBlock) -> None:
        """Blocks that must wait lie end to end. They are in cache now, and will not be later."""
        samples = block.samples
        if self.backlog and _LEAST_LINED_UP <= samples.nbytes <= _SLAB_BYTES // 2:
            if len(self._room) < len(samples) or self._room.dtype != samples.dtype:
                frames = _SLAB_BYTES // samples[0].nbytes
                self._room = np.empty((frames, *self._shape), samples.dtype)
            place, self._room = self._room[: len(samples)], self._room[len(samples) :]
            place[...] = samples
            block = dataclasses.replace(block, samples=place)
        self.backlog.put(block)

    def _record(self) -> PulseStream:
        if self._pulses is None:
            raise InputError("this radar takes whole frames: it has no [continuous] table")
        return self._pulses


def _check_type(samples: NDArray[Any]) -> None:
    if samples.dtype.kind not in "iufc":
        raise InputError(f"samples are integers, floats or complex numbers, not {samples.dtype}")
