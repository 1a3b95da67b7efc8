"""The ingest websocket, through which a sender pushes raw frames to a radar.

The service opens with ``ready``. It answers each binary message with ``ack`` or ``error``, after a
``gap`` if the sender skipped numbers. Frames go into the queue of the radar's ``IngestSource``,
from which the radar's processing thread takes them. While that queue is full the socket is not
read, which holds the sender back. docs/api.md describes the messages.

A sender numbers its frames, or its samples if it sends a continuous record. Numbers that were
already taken are ignored as repeats. A new connection that starts below the expected number counts
as a sender that has restarted, unless its query says ``resume=true``.

Everything here runs on the event loop, except where it says ``to_thread``.
"""

from __future__ import annotations

import asyncio
import time
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from starlette.websockets import WebSocket

from ...clients import wire
from ...clients.labelled import FIRST_DATE_NS
from ..core.errors import ConflictError, InputError
from ..core.frames import RawBlock
from ..core.housekeeping import MOST_SENSORS, SensorName, SensorValue
from ..core.schema import validate
from ..core.user_errors import USER_ERRORS
from ..live.controller import RadarController
from ..live.service import RadarService
from ..sources.ingest import IngestSource
from .errors import problem
from .sockets import accept, refusing_on_error, send_json, while_open

# How long a worker thread waits for room for a record's samples, before the loop asks again. It is
# a chosen value, short enough that a cancelled connection soon frees the thread.
_ROOM_WAIT_S = 0.25
# How often to look for room in a full queue of frames. A full queue holds far more work than this,
# so the radar never idles, and a thread that waited on the queue would cost more than polling.
_ROOM_POLL_S = 0.004
_BAD_MESSAGE = (*USER_ERRORS, wire.WireError)
# The fewest axes of an array: [frame, sample] or [channel, sample].
_FEWEST_AXES = 2
# These bounds keep a time plus an offset, and a number plus a count, within a 64-bit integer.
_Count = Annotated[int, Field(ge=0, lt=1 << 62, strict=True)]
_Offset = Annotated[int, Field(gt=-(1 << 60), lt=1 << 60)]
_PerFrame = Annotated[
    list[SensorValue], BeforeValidator(lambda given: given if isinstance(given, list) else [given])
]


class _IngestHeader(BaseModel):
    """The fields of a message's header that describe its frames. Other fields are ignored."""

    model_config = ConfigDict(allow_inf_nan=False)

    sequence: _Count | None = Field(
        None, description="The number of the first frame or sample. Default: the next."
    )
    time_ns: _Count | None = Field(
        None, description="The Unix time of the first frame. Default: its time of arrival."
    )
    time_offsets_ns: list[_Offset] | None = Field(
        None, description="Each frame's time after `time_ns`."
    )
    pointing_rad: list[tuple[float, float]] | None = Field(
        None, description="Each frame's azimuth and elevation."
    )
    simulated: bool = Field(False, description="Whether the samples come from a simulator.")
    housekeeping: dict[SensorName, _PerFrame] | None = Field(
        None,
        max_length=MOST_SENSORS,
        description="Housekeeping values by name: one for all the frames, or one for each.",
    )


class SenderState:
    """What a radar remembers of its sender from one connection to the next."""

    def __init__(self) -> None:
        self.connected = False
        self.next_sequence: int | None = None
        """The number of the next frame, or of the next sample of a continuous record."""


async def serve_ingest(
    socket: WebSocket, service: RadarService, senders: dict[str, SenderState], radar_id: str
) -> None:
    """Take frames from the socket until it closes. A radar has one sender at a time.

    ``senders`` holds each radar's :class:`SenderState`, by the radar's id.
    """
    async with refusing_on_error(socket):
        controller = service.controller(radar_id)
        source = controller.runner.source
        if not isinstance(source, IngestSource):
            kind = controller.config.source.kind
            raise ConflictError(f"radar {radar_id} takes its frames from a {kind} source")
        sender = senders.setdefault(radar_id, SenderState())
        if sender.connected:
            raise ConflictError(f"radar {radar_id} already has a sender")
        resuming = socket.query_params.get("resume", "").lower() in ("true", "1")
        connection = _IngestConnection(socket, controller, source, sender, resuming)
        sender.connected = True
        try:
            await accept(socket)
            source.state, source.detail = "streaming", ""
            await send_json(
                socket,
                "ready",
                run=controller.runner.run,
                next_sequence=sender.next_sequence,
                frame_shape=controller.description.radar.frame_shape,
                max_message_bytes=service.config.limits.message_bytes,
            )
            await connection.run()
        finally:
            sender.connected = False
            source.state, source.detail = "waiting", "the sender has left"


class _IngestConnection:
    """One sender's connection, which checks the numbers of its messages and queues them."""

    def __init__(
        self,
        socket: WebSocket,
        controller: RadarController,
        source: IngestSource,
        sender: SenderState,
        resuming: bool,
    ) -> None:
        self._socket = socket
        self._source = source
        self._sender = sender
        self._controller = controller
        self._continuous = controller.description.continuous is not None
        self._continues_numbering = resuming
        """Whether a number below the expected one is a repeat. If not, the sender restarted."""

    async def run(self) -> None:
        """Take and answer each message. A bad message gets an error, and the socket stays open."""
        while (event := await while_open(self._socket.receive()))["type"] != "websocket.disconnect":
            try:
                if event.get("bytes") is None:
                    raise InputError("frames go in binary messages, and this one is text")
                repeated = await self._take(event["bytes"])
            except _BAD_MESSAGE as error:
                await send_json(self._socket, "error", **problem(422, str(error)))
            else:
                ignored = {"repeated": repeated} if repeated else {}
                await send_json(
                    self._socket, "ack", next_sequence=self._sender.next_sequence, **ignored
                )

    async def _take(self, message: bytes | memoryview) -> int:
        """Queue a message's new frames or samples, and return how many others were repeats."""
        fields, samples = wire.decode(message)
        header = validate(_IngestHeader, fields, "the header")
        if samples.ndim < _FEWEST_AXES or not samples.size:
            raise InputError(f"shape {samples.shape} holds no frames")
        first = self._default_sequence() if header.sequence is None else header.sequence
        expected = self._sender.next_sequence
        restarted = False
        if expected is None or (first < expected and not self._continues_numbering):
            restarted = True
            expected = first
        count: int = samples.shape[-1 if self._continuous else 0]
        repeated = min(count, max(0, expected - first))
        if repeated < count:
            if header.simulated and not self._source.simulated:
                await asyncio.to_thread(self._controller.recorder.mark_simulated)
            if self._continuous:
                self._put_housekeeping(header)
                self._seek(first, None if restarted else expected)
                await self._offer_samples(samples[..., repeated:], header.time_ns)
            else:
                block = self._block(header, samples, first)
                await self._offer(block.cut(repeated) if repeated else block)
            self._sender.next_sequence = first + count
        self._continues_numbering = True
        if first > expected:
            lost = first - expected
            await send_json(self._socket, "gap", expected=expected, sequence=first, lost=lost)
        return repeated

    def _default_sequence(self) -> int:
        """Return the number of a message that states none.

        Frames are numbered on across connections. A continuous record starts again from its first
        sample at each connection, unless the sender resumes.
        """
        if self._continuous and not self._continues_numbering:
            return 0
        return self._sender.next_sequence or 0

    def _block(self, header: _IngestHeader, samples: NDArray[Any], sequence: int) -> RawBlock:
        """Return the frames as a block, with the facts about them that the header gives."""
        for name in ("time_offsets_ns", "pointing_rad"):
            if (values := getattr(header, name)) is not None and len(values) != len(samples):
                raise InputError(f"{name} has {len(values)} entries for {len(samples)} frames")
        if header.time_offsets_ns is None:
            time_ns = self._source.stamp(len(samples), header.time_ns)
        else:
            first_ns = time.time_ns() if header.time_ns is None else header.time_ns
            time_ns = first_ns + np.array(header.time_offsets_ns, np.int64)
        pointing = None if header.pointing_rad is None else np.array(header.pointing_rad)
        housekeeping = self._housekeeping(header, len(samples))
        return RawBlock(samples, sequence, time_ns, pointing, housekeeping=housekeeping)

    def _housekeeping(self, header: _IngestHeader, frames: int) -> dict[str, NDArray[np.float32]]:
        """Return ``[frame]`` of each housekeeping value in the header, with NaN for null."""
        if not header.housekeeping:
            return {}
        self._controller.runner.housekeeping.check_room(header.housekeeping)
        for name, values in header.housekeeping.items():
            if len(values) not in (1, frames):
                raise InputError(
                    f"housekeeping.{name} has {len(values)} entries: give one number"
                    + ("" if self._continuous else f", or one for each of the {frames} frames")
                )
        return {
            name: np.resize(np.array(values, np.float32), frames)
            for name, values in header.housekeeping.items()
        }

    def _put_housekeeping(self, header: _IngestHeader) -> None:
        """Take a continuous record's housekeeping as readings, since it has no frames as yet."""
        if given := self._housekeeping(header, frames=1):
            readings = {name: float(values[0]) for name, values in given.items()}
            dated_ns = header.time_ns if (header.time_ns or 0) >= FIRST_DATE_NS else None
            self._controller.runner.housekeeping.put(readings, dated_ns)

    def _seek(self, first: int, expected: int | None) -> None:
        """Move the source to sample ``first`` of a continuous record.

        ``expected`` is None if the record starts again. The source must count every sample from the
        record's very start, lost ones too, because only that count tells H pulses from V pulses.
        """
        if expected is None:
            self._source.restart()
            self._source.skip_samples(first)
        elif first > expected:
            self._source.skip_samples(first - expected)
            self._sender.next_sequence = first  # so that a refused message is not skipped twice

    async def _offer(self, block: RawBlock) -> None:
        """Queue a block once there is room. The socket is not read meanwhile."""
        while not self._source.offer(block, 0):  # noqa: ASYNC110
            await asyncio.sleep(_ROOM_POLL_S)

    async def _offer_samples(self, samples: NDArray[Any], time_ns: int | None) -> None:
        """Queue a record's samples from a worker thread, as finding their pulses takes time."""
        taken = False
        while not taken:
            taken = await asyncio.to_thread(
                self._source.offer_samples, samples, time_ns, _ROOM_WAIT_S
            )
