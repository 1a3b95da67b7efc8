"""The ingest websocket: raw frames in, acknowledgements and gaps out."""

from __future__ import annotations

import asyncio
import time
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field
from starlette.websockets import WebSocket

from ...clients import wire
from ..core.errors import ConflictError, InputError
from ..core.frames import RawBlock
from ..core.schema import validate
from ..core.user_errors import USER_ERRORS
from ..live.controller import RadarController
from ..live.service import RadarService
from ..sources.ingest import IngestSource
from .errors import problem
from .sockets import accept, refusing_on_error, tell, while_open

_WAIT_S = 0.25
_FULL_S = 0.004
"""A full queue is far more work than this, and a thread to wait on it would cost more."""
_BAD_MESSAGE = (*USER_ERRORS, wire.WireError)
_Count = Annotated[int, Field(ge=0, lt=1 << 62, strict=True)]
_Offset = Annotated[int, Field(gt=-(1 << 60), lt=1 << 60)]


class _IngestHeader(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    sequence: _Count | None = None
    time_ns: _Count | None = None
    time_offsets_ns: list[_Offset] | None = None
    pointing_rad: list[tuple[float, float]] | None = None
    simulated: bool = False


class SenderState:
    """What a radar remembers of its sender from one connection to the next."""

    def __init__(self) -> None:
        self.connected = False
        self.next_sequence: int | None = None
        """In frames; in samples for a continuous record."""


async def serve_ingest(
    socket: WebSocket, service: RadarService, senders: dict[str, SenderState], radar_id: str
) -> None:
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
            await tell(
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
        self._carries_on = resuming

    async def run(self) -> None:
        while (event := await while_open(self._socket.receive()))["type"] != "websocket.disconnect":
            try:
                if event.get("bytes") is None:
                    raise InputError("frames go in binary messages, and this one is text")
                repeated = await self._take(event["bytes"])
            except _BAD_MESSAGE as error:
                await tell(self._socket, "error", **problem(422, str(error)))
            else:
                ignored = {"repeated": repeated} if repeated else {}
                await tell(self._socket, "ack", next_sequence=self._sender.next_sequence, **ignored)

    async def _take(self, message: bytes | memoryview) -> int:
        """Returns how many of its frames were repeats."""
        fields, samples = wire.decode(message)
        header = validate(_IngestHeader, fields, "the header")
        if samples.ndim < 2 or not samples.size:
            raise InputError(f"shape {samples.shape} holds no frames")
        known = self._sender.next_sequence
        first = header.sequence
        if first is None:
            first = (known or 0) if self._carries_on or not self._continuous else 0
        afresh = known is None or (first < known and not self._carries_on)
        expected = first if known is None or afresh else known
        count: int = samples.shape[-1 if self._continuous else 0]
        repeated = min(count, max(0, expected - first))
        if repeated < count:
            if header.simulated and not self._source.simulated:
                await asyncio.to_thread(self._controller.recorder.mark_simulated)
            if self._continuous:
                self._seek(first, None if afresh else expected)
                await self._offer_samples(samples[..., repeated:], header.time_ns)
            else:
                block = self._block(header, samples, first)
                await self._offer(block.cut(repeated) if repeated else block)
            self._sender.next_sequence = first + count
        self._carries_on = True
        if first > expected:
            lost = first - expected
            await tell(self._socket, "gap", expected=expected, sequence=first, lost=lost)
        return repeated

    def _block(self, header: _IngestHeader, samples: NDArray[Any], sequence: int) -> RawBlock:
        for name in ("time_offsets_ns", "pointing_rad"):
            if (values := getattr(header, name)) is not None and len(values) != len(samples):
                raise InputError(f"{name} has {len(values)} entries for {len(samples)} frames")
        if header.time_offsets_ns is None:
            time_ns = self._source.stamp(len(samples), header.time_ns)
        else:
            first_ns = time.time_ns() if header.time_ns is None else header.time_ns
            time_ns = first_ns + np.array(header.time_offsets_ns, np.int64)
        pointing = None if header.pointing_rad is None else np.array(header.pointing_rad)
        return RawBlock(samples, sequence, time_ns, pointing)

    def _seek(self, first: int, expected: int | None) -> None:
        """Only a count of samples from the record's very start tells H from V."""
        if expected is None:
            self._source.restart()
            self._source.skip_samples(first)
        elif first > expected:
            self._source.skip_samples(first - expected)
            self._sender.next_sequence = first  # so that a refused message is not skipped twice

    async def _offer(self, block: RawBlock) -> None:
        """While this waits the socket is not read, and that holds the sender back."""
        while not self._source.offer(block, 0):  # noqa: ASYNC110
            await asyncio.sleep(_FULL_S)

    async def _offer_samples(self, samples: NDArray[Any], time_ns: int | None) -> None:
        taken = False
        while not taken:  # always on a thread, as finding the pulses is DSP
            taken = await asyncio.to_thread(self._source.offer_samples, samples, time_ns, _WAIT_S)
