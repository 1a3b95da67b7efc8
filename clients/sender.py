"""Pushes raw frames, and keeps each until the service has acknowledged it."""

from __future__ import annotations

import asyncio
import contextlib
import json
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from . import wire
from .connection import Connection, DataLossError, ServiceError, route, socket_refusal

WINDOW_BYTES = 16 << 20
WINDOW_MESSAGES = 256

_TRIES_TO_FOLLOW_A_SENDER = 5  # one that has just closed is still on its way out
_HEADER_BYTES = 256
_HEADER_BYTES_PER_FRAME = 80


class _Sent(NamedTuple):
    message: bytes
    end: int


class AsyncSender:
    """Frames that a broken connection left unacknowledged are sent again, and arrive once."""

    def __init__(self, connection: Connection, radar: str, simulated: bool) -> None:
        self.acknowledged: int | None = None
        """The service has taken every frame before this number."""
        self.lost = 0
        """Frames that the service found missing from the sequence."""
        self._connection, self._path = connection, route("radars", radar, "ingest")
        self._simulated = simulated
        self._ready: dict[str, Any] = {}
        self._next: int | None = None
        self._alternates = False
        """It sends a continuous record of H and V pulses, which only their order tells apart."""
        self._pending: deque[_Sent] = deque()
        self._pending_bytes = self._written = 0
        self._refusals: deque[Exception] = deque(maxlen=1)
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def send(
        self,
        samples: ArrayLike,
        *,
        sequence: int | None = None,
        time_ns: ArrayLike | None = None,
        pointing_rad: ArrayLike | None = None,
    ) -> None:
        """Queue ``[frame, *frame_shape]``, one frame, or ``[channel, n]`` of a continuous record.

        Waits only while too much is unacknowledged. ``sequence`` numbers the first frame (or
        sample), and may skip what was lost. ``time_ns`` is the first frame's, or ``[frame]``.
        ``pointing_rad`` is ``[frame, (azimuth, elevation)]``. If the service refuses a message,
        a later call raises its error.
        """
        await self.open()
        for sent in self._encode(np.asarray(samples), sequence, time_ns, pointing_rad):
            await self._until(
                lambda: self._pending_bytes < WINDOW_BYTES and len(self._pending) < WINDOW_MESSAGES
            )
            self._pending.append(sent)
            self._pending_bytes += len(sent.message)
            self._next = sent.end
            self._notify()
            await asyncio.sleep(0)

    async def flush(self) -> None:
        """Wait until the service has acknowledged everything."""
        await self._until(lambda: not self._pending)

    async def open(self) -> None:
        """Connect now, rather than at the first frame. An absent service is not waited for."""
        tries = _TRIES_TO_FOLLOW_A_SENDER
        while self._task is None:
            try:
                self._task = asyncio.create_task(self._run(await self._connect()))
                self._task.add_done_callback(lambda _: self._notify())
            except ServiceError as error:
                if error.status != 409 or not (tries := tries - 1):
                    raise
                await asyncio.sleep(0.2)

    async def close(self, flush: bool = True) -> None:
        if self._task is None or self._task.cancelled():
            return
        try:
            if flush:
                await self.flush()
        finally:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self.close(flush=kind is None)

    def _encode(
        self,
        samples: NDArray[Any],
        sequence: int | None,
        time_ns: ArrayLike | None,
        pointing_rad: ArrayLike | None,
    ) -> Iterator[_Sent]:
        shape = tuple(self._ready["frame_shape"])
        continuous = len(shape) == 3 and samples.ndim == 2
        samples = samples[None] if samples.shape == shape else samples
        if not samples.size or not (continuous or samples.shape[1:] == shape):
            raise ValueError(f"the shape is {samples.shape}, but this radar's frames have {shape}")
        count = samples.shape[-1 if continuous else 0]
        if sequence is None and self._next is None:
            # Frames follow the last sender's. A continuous record must not seem to continue one.
            sequence = 0 if continuous else self._ready["next_sequence"] or 0
        first = int((self._next or 0) if sequence is None else sequence)
        if first < (self._next or 0):
            raise ValueError(f"sequence is {first}, but cannot go below {self._next or 0}")
        times = None if time_ns is None else np.asarray(time_ns).astype(np.int64)
        pointing = None if pointing_rad is None else np.atleast_2d(np.asarray(pointing_rad, float))
        if times is not None and times.shape not in ((), (count,)):
            raise ValueError(f"time_ns has shape {times.shape}, for {count} frames")
        if pointing is not None and pointing.shape != (count, 2):
            raise ValueError(f"pointing_rad has shape {pointing.shape}, not ({count}, 2)")
        self._alternates = continuous and shape[0] > 1
        step = self._most(samples.nbytes // count, described=not continuous)
        if times is not None and not times.ndim and count > step:
            raise ValueError(f"one time_ns dates at most {step} frames: send fewer, or date each")
        for start in range(0, count, step):
            part = slice(start, start + step)
            header: dict[str, Any] = {"sequence": first + start, "simulated": self._simulated}
            if times is not None:
                header["time_ns"] = int(times.flat[start])
                if times.ndim and not continuous:
                    header["time_offsets_ns"] = (times[part] - times[start]).tolist()
            if pointing is not None:
                header["pointing_rad"] = pointing[part].tolist()
            piece = samples[:, part] if continuous else samples[part]
            yield _Sent(wire.encode(header, piece), first + min(count, start + step))

    def _most(self, frame_bytes: int, described: bool) -> int:
        """How many frames fit in one message."""
        limit = self._ready["max_message_bytes"]
        each = _HEADER_BYTES_PER_FRAME * described
        if not (most := max(0, limit - _HEADER_BYTES) // (frame_bytes + each)):
            raise ValueError(f"a frame has {frame_bytes} bytes; the service's limit is {limit}")
        return int(min(most, (wire.MAX_HEADER_BYTES - _HEADER_BYTES) // each) if each else most)

    def _notify(self) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while True:
            if self._refusals:
                raise self._refusals.pop()
            if self._task is not None and self._task.done():
                if self._task.cancelled():
                    raise ValueError("the sender is closed")
                self._task.result()
            if condition():
                return
            await self._changed.wait()

    async def _connect(self) -> ClientConnection:
        socket, ready = await self._connection.open(
            self._path, {}, ping_timeout=60, close_timeout=2
        )
        if self._alternates and self.acknowledged and ready["run"] != self._ready["run"]:
            await socket.close()
            raise DataLossError(
                "the service restarted, and cannot tell H from V in the middle of a continuous "
                "record: begin a new record with a new sender",
                410,
                "overrun",
            )
        # What arrived though its acknowledgement did not is not sent again.
        taken = ready["next_sequence"]
        known = self._ready.get("next_sequence") if self.acknowledged is None else self.acknowledged
        moved = ready["run"] == self._ready.get("run") and taken != known
        if moved and any(sent.end == taken for sent in self._pending):
            while self._pending and self._pending[0].end <= taken:
                self.acknowledged = self._settle().end
        self._ready, self._written = ready, 0
        return socket

    async def _run(self, socket: ClientConnection) -> None:
        while True:
            writing = asyncio.create_task(self._write(socket))
            try:
                while True:
                    self._heed(json.loads(await socket.recv()))
            except ConnectionClosed as error:
                cause = error
            finally:
                writing.cancel()
                if self._pending:  # a goodbye would wait behind them
                    socket.transport.abort()
                await socket.close()
            # The service may not yet have noticed that our last connection is dead: a conflict.
            socket = await self._connection.reopen(self._connect, cause, passing=(409,))

    async def _write(self, socket: ClientConnection) -> None:
        with contextlib.suppress(ConnectionClosed):
            while True:
                while self._written < len(self._pending):
                    self._written += 1
                    await socket.send(self._pending[self._written - 1].message)
                await self._changed.wait()

    def _heed(self, notice: dict[str, Any]) -> None:
        if notice["type"] == "gap":
            self.lost += notice["lost"]
        elif notice["type"] == "ack":
            self.acknowledged = self._settle().end
        elif notice["type"] == "error":
            error = socket_refusal(notice)
            if error.status != 422 or not self._written:  # about the connection, not a message
                raise error
            self._refusals.append(error)
            self._settle()

    def _settle(self) -> _Sent:
        sent = self._pending.popleft()
        self._pending_bytes -= len(sent.message)
        self._written -= 1
        self._notify()
        return sent
