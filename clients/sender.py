"""Sends raw frames to a radar's ingest websocket, so that each arrives exactly once.

This is a sliding window. ``send`` cuts the samples into messages and queues them, and a background
task writes them to the socket. The service answers each message in order, with ``ack`` or
``error``, and only then does the message leave the queue. After a break the task reconnects, learns
from the service's ``ready`` greeting what has arrived, and sends the rest again.

``AsyncClient.sender`` returns an AsyncSender, and ``blocking.py`` wraps one for ordinary code.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from . import wire
from .connection import Connection, DataLossError, ServiceError, route, socket_refusal

# ``send`` waits while this much is unacknowledged. Both limits are chosen: a larger window rides
# out a longer delay, and takes more memory.
WINDOW_BYTES = 16 << 20
WINDOW_MESSAGES = 256

# A radar takes one sender at a time, and the service needs a moment to notice that the last one has
# closed. A conflict is therefore reported only after these chosen tries, which take 0.8 s.
_OPEN_TRIES = 5
_OPEN_PAUSE_S = 0.2
_PING_TIMEOUT_S = 60
"""The service's own limit too. A service that is behind stops reading, so a pong may be late."""
_CLOSE_TIMEOUT_S = 2
"""A chosen, short wait for the closing handshake, which carries no frames."""

_HEADER_BYTES = 256
"""Room for a header's fixed fields, its padding and the length before it."""
_HEADER_BYTES_PER_FRAME = 80
"""Room for a frame's time offset (20 characters), two angles (24 each) and their punctuation."""
_NUMBER_BYTES = 25
"""Room for one housekeeping value and its comma."""
_SENSOR_BYTES = 72
"""Room for a housekeeping value's name of up to 40 characters, its punctuation and one number."""
_PULSED_FRAME_AXES = 3
"""Only a radar whose frames are ``[transmit, channel, sample]`` can take a continuous record."""
_RECORD_AXES = 2
"""A continuous record is ``[channel, sample]``."""


class _Pending(NamedTuple):
    """A message that the service has yet to answer."""

    message: bytes
    end: int
    """The number of the frame, or of a record's sample, that follows the message."""


class AsyncSender:
    """Sends raw frames to a radar whose source is ``ingest``.

    Frames that a broken connection left unacknowledged are sent again, and arrive once. Get a
    sender from :meth:`AsyncClient.sender`.

    Parameters
    ----------
    connection : Connection
        The client's address, token and TLS settings.
    radar : str
        The radar's id.
    simulated : bool
        Whether the frames are marked as simulated.
    """

    def __init__(self, connection: Connection, radar: str, simulated: bool) -> None:
        self.acknowledged: int | None = None
        """The service has taken every frame before this number. None until its first answer."""
        self.lost = 0
        """How many frames the service found missing from the sequence."""
        self._connection = connection
        self._path = route("radars", radar, "ingest")
        self._simulated = simulated
        self._ready: dict[str, Any] = {}
        """The service's greeting on the latest connection."""
        self._next_sequence: int | None = None
        self._alternates = False
        """Whether a continuous record holds H and V pulses, which only their order tells apart."""
        self._pending: deque[_Pending] = deque()
        self._pending_bytes = 0
        self._written = 0
        """How many of the pending messages were written to the present socket."""
        self._refusals: deque[Exception] = deque(maxlen=1)
        """The latest refusal of a message, which the user's next call raises."""
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def send(
        self,
        samples: ArrayLike,
        *,
        sequence: int | None = None,
        time_ns: ArrayLike | None = None,
        pointing_rad: ArrayLike | None = None,
        housekeeping: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Queue frames to be sent. The call waits only while too much is unacknowledged.

        Parameters
        ----------
        samples : array_like
            ``[frame, *frame_shape]``, or one frame, or ``[channel, sample]`` of a continuous
            record. The samples are copied, so their buffer may be reused.
        sequence : int, optional
            The number of the first frame, or of a record's first sample. It may skip frames that
            were lost, but cannot go back. The default is the next number.
        time_ns : int or array_like, optional
            The Unix time of the first frame, or ``[frame]`` of each, in nanoseconds. The default is
            the time of arrival.
        pointing_rad : array_like, optional
            ``[frame, 2]``: the azimuth and the elevation, in radians.
        housekeeping : mapping, optional
            Values such as temperatures, by name: one number for all the frames, or ``[frame]`` of
            each. NaN stands for no reading. A value holds for later frames too, until it is stale.

        Raises
        ------
        ValueError
            If a shape does not suit the radar, ``sequence`` goes back, or the sender is closed.
        ServiceError
            If the service refused an earlier message.
        ConnectionError
            If a broken connection did not come back within the client's ``reconnect_s``.
        """
        await self.open()
        sensors = {name: np.asarray(one, float) for name, one in (housekeeping or {}).items()}
        for pending in self._encode(np.asarray(samples), sequence, time_ns, pointing_rad, sensors):
            await self._until(
                lambda: self._pending_bytes < WINDOW_BYTES and len(self._pending) < WINDOW_MESSAGES
            )
            self._pending.append(pending)
            self._pending_bytes += len(pending.message)
            self._next_sequence = pending.end
            self._notify()
            await asyncio.sleep(0)  # let the writing task run

    async def flush(self) -> None:
        """Wait until the service has acknowledged every frame that was queued."""
        await self._until(lambda: not self._pending)

    async def open(self) -> None:
        """Connect at once, instead of at the first frame. An absent service is not waited for."""
        tries_left = _OPEN_TRIES
        while self._task is None:
            try:
                self._task = asyncio.create_task(self._run(await self._connect()))
                self._task.add_done_callback(lambda _: self._notify())
            except ServiceError as error:
                tries_left -= 1
                if error.status != HTTPStatus.CONFLICT or not tries_left:
                    raise
                await asyncio.sleep(_OPEN_PAUSE_S)

    async def close(self, flush: bool = True) -> None:
        """Close the connection, so that another sender can take the radar.

        Parameters
        ----------
        flush : bool
            Whether to wait first until the service has acknowledged every frame.
        """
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
        sensors: Mapping[str, NDArray[np.float64]],
    ) -> Iterator[_Pending]:
        """Check the arguments of ``send``, and yield messages that fit the service's limit."""
        shape = tuple(self._ready["frame_shape"])
        continuous = len(shape) == _PULSED_FRAME_AXES and samples.ndim == _RECORD_AXES
        samples = samples[None] if samples.shape == shape else samples
        if not samples.size or not (continuous or samples.shape[1:] == shape):
            raise ValueError(f"the shape is {samples.shape}, but this radar's frames have {shape}")
        count = samples.shape[-1 if continuous else 0]
        first = self._first_sequence(sequence, continuous)
        times, pointing = _checked_times_and_pointing(time_ns, pointing_rad, count)
        _check_sensors(sensors, None if continuous else count)
        self._alternates = continuous and shape[0] > 1
        step = self._frames_per_message(samples.nbytes // count, continuous, sensors)
        if times is not None and not times.ndim and count > step:
            raise ValueError(f"one time_ns dates at most {step} frames: send fewer, or date each")
        for start in range(0, count, step):
            part = slice(start, start + step)
            header: dict[str, Any] = {"sequence": first + start, "simulated": self._simulated}
            if times is not None:
                header |= _time_fields(times, part, continuous)
            if pointing is not None:
                header["pointing_rad"] = pointing[part].tolist()
            if sensors:
                header["housekeeping"] = {n: v[part] if v.ndim else v for n, v in sensors.items()}
            piece = samples[:, part] if continuous else samples[part]
            yield _Pending(wire.encode(header, piece), first + min(count, start + step))

    def _first_sequence(self, asked: int | None, continuous: bool) -> int:
        """Return the number of the first frame to send, or of a record's first sample."""
        lowest = self._next_sequence or 0
        if asked is not None:
            if int(asked) < lowest:
                raise ValueError(f"sequence is {int(asked)}, but cannot go below {lowest}")
            return int(asked)
        if self._next_sequence is not None:
            return self._next_sequence
        # Frames follow those of the last sender, but a record must not seem to continue another.
        return 0 if continuous else int(self._ready["next_sequence"] or 0)

    def _frames_per_message(
        self, frame_bytes: int, continuous: bool, sensors: Mapping[str, NDArray[Any]]
    ) -> int:
        """Return how many frames fit in one message, or how many samples of a record."""
        limit: int = self._ready["max_message_bytes"]
        fixed = _HEADER_BYTES + _SENSOR_BYTES * len(sensors)
        per_frame = _HEADER_BYTES_PER_FRAME + _NUMBER_BYTES * sum(v.ndim for v in sensors.values())
        in_header = 0 if continuous else per_frame
        most = max(0, limit - fixed) // (frame_bytes + in_header)
        if not most:
            raise ValueError(f"a frame has {frame_bytes} bytes; the service's limit is {limit}")
        if continuous:
            return most
        return min(most, (wire.MAX_HEADER_BYTES - fixed) // in_header)

    def _notify(self) -> None:
        """Wake every task that waits for the queue or the connection to change."""
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Wait for a condition, but raise any refusal or failure that comes first."""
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
        """Open the websocket, and prepare to send every pending message that has not arrived."""
        socket, ready = await self._connection.open(
            self._path, {}, ping_timeout=_PING_TIMEOUT_S, close_timeout=_CLOSE_TIMEOUT_S
        )
        if self._alternates and self.acknowledged and ready["run"] != self._ready["run"]:
            await socket.close()
            raise DataLossError(
                "the service restarted, and cannot tell H from V in the middle of a continuous "
                "record: begin a new record with a new sender",
                HTTPStatus.GONE.value,
                "overrun",
            )
        self._drop_what_arrived(ready)
        self._ready = ready
        self._written = 0
        return socket

    def _drop_what_arrived(self, ready: dict[str, Any]) -> None:
        """Drop the pending messages that arrived, though their acknowledgements were lost."""
        arrived = ready["next_sequence"]
        known = self._ready.get("next_sequence") if self.acknowledged is None else self.acknowledged
        advanced = ready["run"] == self._ready.get("run") and arrived != known
        # A number that ends none of our messages was reached by another sender's frames.
        if advanced and any(pending.end == arrived for pending in self._pending):
            while self._pending and self._pending[0].end <= arrived:
                self.acknowledged = self._pop_oldest().end

    async def _run(self, socket: ClientConnection) -> None:
        """Read the service's answers while another task writes, and reconnect after each break."""
        while True:
            writing = asyncio.create_task(self._write(socket))
            try:
                while True:
                    self._handle_notice(json.loads(await socket.recv()))
            except ConnectionClosed as error:
                cause = error
            finally:
                writing.cancel()
                if self._pending:  # a closing handshake would wait behind the pending messages
                    socket.transport.abort()
                await socket.close()
            # The service reports a conflict until it notices that the last connection is dead.
            socket = await self._connection.reopen(
                self._connect, cause, also_retry=(HTTPStatus.CONFLICT,)
            )

    async def _write(self, socket: ClientConnection) -> None:
        """Write each pending message to the socket once, as it is queued."""
        with contextlib.suppress(ConnectionClosed):
            while True:
                while self._written < len(self._pending):
                    self._written += 1
                    await socket.send(self._pending[self._written - 1].message)
                await self._changed.wait()

    def _handle_notice(self, notice: dict[str, Any]) -> None:
        """Act on an answer. An ``ack`` or an ``error`` concerns the oldest pending message."""
        if notice["type"] == "gap":
            self.lost += notice["lost"]
        elif notice["type"] == "ack":
            self.acknowledged = self._pop_oldest().end
        elif notice["type"] == "error":
            error = socket_refusal(notice)
            if error.status != HTTPStatus.UNPROCESSABLE_ENTITY or not self._written:
                raise error  # the service refused the connection, and not just one message
            self._refusals.append(error)
            self._pop_oldest()

    def _pop_oldest(self) -> _Pending:
        pending = self._pending.popleft()
        self._pending_bytes -= len(pending.message)
        self._written -= 1
        self._notify()
        return pending


def _checked_times_and_pointing(
    time_ns: ArrayLike | None, pointing_rad: ArrayLike | None, count: int
) -> tuple[NDArray[np.int64] | None, NDArray[np.float64] | None]:
    """Return both as arrays, having checked that their shapes suit ``count`` frames."""
    times = None if time_ns is None else np.asarray(time_ns).astype(np.int64)
    pointing = None if pointing_rad is None else np.atleast_2d(np.asarray(pointing_rad, float))
    if times is not None and times.shape not in ((), (count,)):
        raise ValueError(f"time_ns has shape {times.shape}, for {count} frames")
    if pointing is not None and pointing.shape != (count, 2):
        raise ValueError(f"pointing_rad has shape {pointing.shape}, not ({count}, 2)")
    return times, pointing


def _check_sensors(sensors: Mapping[str, NDArray[Any]], frames: int | None) -> None:
    """Check that each housekeeping value suits so many frames, or with None a continuous record."""
    for name, values in sensors.items():
        if values.shape not in ((), (frames,)):
            wanted = "one number" if frames is None else f"one number, or {frames}"
            raise ValueError(f"housekeeping {name!r} has shape {values.shape}: give {wanted}")


def _time_fields(times: NDArray[np.int64], part: slice, continuous: bool) -> dict[str, Any]:
    """Return the header's fields that date this part of the frames."""
    fields: dict[str, Any] = {"time_ns": int(times.flat[part.start])}
    if times.ndim and not continuous:
        fields["time_offsets_ns"] = (times[part] - times[part.start]).tolist()
    return fields
