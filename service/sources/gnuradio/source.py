"""Samples from GNU Radio's ZMQ PUB Sink or ZMQ PUSH Sink."""

from __future__ import annotations

import math
import time
from collections import deque
from typing import Literal, Self

import zmq
from pydantic import Field, model_validator
from zmq.utils.monitor import recv_monitor_message

from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock, join
from ..base import Emit, LiveConfig, Source, SourceContext
from .config import FlowgraphConfig
from .item_size import ItemSizeCheck
from .reframer import Reframer
from .tags import has_header, split_header

MOST_MESSAGE_BYTES = 16 << 20
MOST_QUEUED_MESSAGES = 256

_RETRY_S = 0.25
_PATIENCE_S = 1.0
_MOST_BLOCK_BYTES = 1 << 20
_DOWN = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED | zmq.EVENT_CONNECT_RETRIED
_BLIND = "without Pass Tags, lost messages cannot be seen and frames may be misaligned"
_IN_DOUBT = (
    "an rx_time tag marks an overflow, and the flowgraph's first tag was missed, so H cannot be "
    "told from V: restart the flowgraph, over a connection that loses nothing (a PUSH sink)"
)


class ZeromqConfig(LiveConfig, FlowgraphConfig):
    """A ZMQ PUB Sink or ZMQ PUSH Sink of GNU Radio, or anything that sends plain samples."""

    kind: Literal["zeromq"] = "zeromq"
    address: str = Field(pattern=r"^(tcp://[^*\s]+:\d{1,5}|ipc://.+)$")
    socket: Literal["sub", "pull"] = Field("sub", description="For a PUB or for a PUSH sink.")
    topic: str = Field("", description="The PUB sink's filter key.")

    @model_validator(mode="after")
    def _topic_needs_sub(self) -> Self:
        if self.topic and self.socket != "sub":
            raise InputError('only socket = "sub" has a topic')
        return self

    def open(self, place: SourceContext) -> Source:
        return ZeromqSource(self, place.description, place.emit)


class _FlowgraphRun:
    """The messages of one run of a flowgraph."""

    def __init__(self, config: ZeromqConfig, description: Description, emit: Emit) -> None:
        self.check = ItemSizeCheck(config)
        self.reframer = Reframer(config, description, emit)
        self.refused = False
        self.offset = -1
        self.sound_s = time.monotonic()
        """When the clock was last not in doubt."""


class ZeromqSource(Source):
    """It reconnects with a new socket each time, so that two runs' samples are never joined."""

    def __init__(self, config: ZeromqConfig, description: Description, emit: Emit) -> None:
        # Left unread, a PUB sink drops in silence. The service drops whole frames, and counts.
        self.can_wait = config.socket == "pull"
        self.detail = f"connecting to {config.address}"
        self._config, self._description, self._emit = config, description, emit
        self._run = _FlowgraphRun(config, description, emit)
        self._blocks: deque[RawBlock] = deque()
        self._fault: str | None = None
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sockets: tuple[zmq.Socket[bytes], zmq.Socket[bytes]] | None = None
        self._retry_s = self._heard_s = 0.0
        self._may_have_missed = config.socket == "sub"
        self._greeted = False
        self._key: bytes | None = None
        self._other_key_s: float | None = None

    def read(self, timeout_s: float) -> RawBlock | None:
        deadline_s = time.monotonic() + timeout_s
        while not self._blocks and self._fault is None:
            try:
                self._receive(max(0.0, deadline_s - time.monotonic()))
            except zmq.ZMQError as error:
                self._report(str(error))
            if time.monotonic() >= deadline_s:
                break
        if not self._blocks:
            fault, self._fault = self._fault, None
            if fault is not None:
                raise InputError(f"{self._config.address}: {fault}")
            return None
        run = [self._blocks.popleft()]
        while self._blocks and self._blocks[0].sequence == run[-1].end:
            run.append(self._blocks.popleft())
        return join(run)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _report(self, fault: str) -> None:
        """Once: the service pauses after each error, and a full queue would take minutes."""
        if (self.state, self.detail) != ("reconnecting", fault):
            self.state, self.detail, self._fault = "reconnecting", fault, fault

    def _receive(self, timeout_s: float) -> None:
        if self._sockets is None:
            if (wait_s := self._retry_s - time.monotonic()) > 0:
                time.sleep(min(wait_s, timeout_s))
                return
            self._connect()
            return
        data, monitor = self._sockets
        ready, _, _ = zmq.select([data, monitor], [], [], timeout_s)
        if data in ready:
            self._drain(data)
        elif not ready:
            if time.monotonic() > self._heard_s + _PATIENCE_S:
                self._take(None)
        elif (event := recv_monitor_message(monitor)["event"]) == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._greeted = True
        else:
            while data.poll(50):  # what came before the break is still good
                self._drain(data)
            self._take(None)
            if event == zmq.EVENT_DISCONNECTED and not self._greeted:
                kind = self._config.socket
                sink = "PUB" if kind == "sub" else "PUSH"
                self._report(f'what answers is not the {sink} sink that socket = "{kind}" needs')
            self._disconnect()

    def _drain(self, data: zmq.Socket[bytes]) -> None:
        size, self._heard_s = 0, time.monotonic()
        for _ in range(MOST_QUEUED_MESSAGES):
            try:
                parts = data.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            # A filter key comes as a part of its own.
            if self._is_wanted(data, parts[0] if len(parts) > 1 else b""):
                self._take(parts[-1])
            if (size := size + len(parts[-1])) >= _MOST_BLOCK_BYTES:
                return

    def _is_wanted(self, data: zmq.Socket[bytes], key: bytes) -> bool:
        topic = self._config.topic
        if key == self._key or self._config.socket != "sub":
            return True
        if self._key is None and (not topic or key == topic.encode()):
            self._key = key
            if topic:  # until now every key was let in, to be able to name a wrong topic
                data.subscribe(topic)
                data.unsubscribe("")
            return True
        name = key[:60].decode(errors="replace")
        if not topic and not self._run.refused:
            self._run.refused = True
            self._report(f"messages come with several filter keys, such as {name!r}: set topic")
        elif self._key is None:
            self._other_key_s = self._other_key_s or time.monotonic()
            if time.monotonic() > self._other_key_s + _PATIENCE_S:
                self._other_key_s = math.inf
                has = f"the filter key {name!r}" if key else "no filter key"
                self._report(f"topic is {topic!r}, but the sink's messages have {has}")
        return False

    def _take(self, message: bytes | None) -> None:
        """None when no more messages are in sight."""
        run = self._run
        if message is not None and self._config.tags is not False and has_header(message):
            try:
                offset, _ = split_header(message)
            except InputError as error:
                self._emit("warning", "message", f"{error}, and counts as lost")
                return
            if offset < run.offset or offset == run.offset == 0:
                self._take(None)
                run = self._run = _FlowgraphRun(self._config, self._description, self._emit)
            run.offset = offset
        if run.refused:
            return
        try:
            for ready in run.check.flush() if message is None else run.check.push(message):
                self._keep(run, run.reframer.push(ready))
            if message is None:
                self._keep(run, run.reframer.flush())
        except InputError as error:
            run.refused = True
            self._report(str(error))

    def _keep(self, run: _FlowgraphRun, blocks: list[RawBlock]) -> None:
        if blocks:
            self._blocks += blocks
            blind = self._may_have_missed and not run.reframer.tagged
            self.state, self.detail = "streaming", _BLIND if blind else ""
        if not run.reframer.withheld:
            run.sound_s = time.monotonic()
        elif time.monotonic() > run.sound_s + _PATIENCE_S:
            self._report(_IN_DOUBT)

    def _connect(self) -> None:
        self._retry_s = time.monotonic() + _RETRY_S
        data = self._context.socket(zmq.SUB if self._config.socket == "sub" else zmq.PULL)
        options = {
            zmq.LINGER: 0,
            zmq.RECONNECT_IVL: 1 << 29,  # never; -1 would also discard what is still queued
            zmq.CONNECT_TIMEOUT: 5000,
            zmq.RCVHWM: MOST_QUEUED_MESSAGES,
            zmq.MAXMSGSIZE: MOST_MESSAGE_BYTES,
            zmq.IPV6: "[" in self._config.address,
            # A sender that loses power never says goodbye.
            zmq.TCP_KEEPALIVE: 1,
            zmq.TCP_KEEPALIVE_IDLE: 5,
            zmq.TCP_KEEPALIVE_INTVL: 2,
            zmq.TCP_KEEPALIVE_CNT: 3,
        }
        for option, value in options.items():
            data.set(option, int(value))
        if self._config.socket == "sub":
            data.subscribe("")
        self._sockets = data, data.get_monitor_socket(_DOWN | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        try:
            data.connect(self._config.address)
        except zmq.ZMQError:
            self._disconnect()
            raise

    def _disconnect(self) -> None:
        if self._sockets is not None:
            self._sockets[0].disable_monitor()
            for socket in self._sockets:
                socket.close(linger=0)
        if self._run.reframer.withheld:
            self._report(_IN_DOUBT)
        self._sockets, self._greeted, self._key, self._other_key_s = None, False, None, None
        self._run = _FlowgraphRun(self._config, self._description, self._emit)
        if self.state == "streaming":
            self._may_have_missed = True
            self.state, self.detail = "reconnecting", f"lost {self._config.address}"
