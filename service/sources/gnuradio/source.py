"""The source that receives samples from GNU Radio's ZMQ PUB Sink or ZMQ PUSH Sink.

This module keeps the connection, picks the messages of the right topic, and notices when the
flowgraph restarts. Each run of the flowgraph gets its own :class:`ItemSizeCheck` and
:class:`Reframer`, which turn its messages into frames. A run that either of them refuses is ignored
until the flowgraph restarts.
"""

from __future__ import annotations

import math
import time
from collections import deque
from typing import Literal, NamedTuple, Self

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

# These chosen limits bound the memory of ZeroMQ's queue. A larger message ends the connection.
MOST_MESSAGE_BYTES = 16 << 20
MOST_QUEUED_MESSAGES = 256

_RETRY_S = 0.25  # The chosen pause between two attempts to connect.
# The stream counts as stopped after this long a silence. A wrong topic, or a doubt about the clock,
# is reported once it has lasted as long. The chosen time outlasts a scheduler's usual hiccups.
_PATIENCE_S = 1.0
# Once this chosen amount has been taken from the socket, its frames go on, which bounds latency.
_MOST_DRAINED_BYTES = 1 << 20
_LAST_MESSAGES_MS = 50  # After a disconnection, the chosen wait for each message still on its way.
_CONNECTION_DOWN = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED | zmq.EVENT_CONNECT_RETRIED
_SOCKET_OPTIONS = {
    zmq.LINGER: 0,
    # Six days, in ms, stands for never. The value -1 would also discard what is still queued.
    zmq.RECONNECT_IVL: 1 << 29,
    zmq.CONNECT_TIMEOUT: 5000,  # A chosen time, in ms.
    zmq.RCVHWM: MOST_QUEUED_MESSAGES,
    zmq.MAXMSGSIZE: MOST_MESSAGE_BYTES,
    # A sender that loses power does not close its connection. With these chosen values, TCP notices
    # that after 5 s of silence and three probes 2 s apart.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
    zmq.TCP_KEEPALIVE_CNT: 3,
}

_LOSSES_UNSEEN = "without Pass Tags, lost messages cannot be seen and frames may be misaligned"
_CLOCK_IN_DOUBT = (
    "an rx_time tag marks an overflow, and the flowgraph's first tag was missed, so H cannot be "
    "told from V: restart the flowgraph, over a connection that loses nothing (a PUSH sink)"
)


class ZeromqConfig(LiveConfig, FlowgraphConfig):
    """A ZMQ PUB Sink or ZMQ PUSH Sink of GNU Radio, or anything that sends plain samples."""

    kind: Literal["zeromq"] = Field("zeromq", description="The samples come over ZeroMQ.")
    address: str = Field(
        pattern=r"^(tcp://[^*\s]+:\d{1,5}|ipc://.+)$",
        description="The sink's address, as tcp://HOST:PORT or ipc://PATH.",
    )
    socket: Literal["sub", "pull"] = Field(
        "sub", description='Use "sub" for a PUB sink, and "pull" for a PUSH sink.'
    )
    topic: str = Field("", description="The PUB sink's Filter Key, if it has one.")

    @model_validator(mode="after")
    def _topic_needs_sub(self) -> Self:
        if self.topic and self.socket != "sub":
            raise InputError('only socket = "sub" has a topic')
        return self

    def open(self, context: SourceContext) -> Source:
        return ZeromqSource(self, context.description, context.emit)


class _FlowgraphRun:
    """The decoding state of one run of a flowgraph, from its start to its stop."""

    def __init__(self, config: ZeromqConfig, description: Description, emit: Emit) -> None:
        self.size_check = ItemSizeCheck(config)
        self.reframer = Reframer(config, description, emit)
        self.is_refused = False
        self.last_offset = -1
        self.clock_trusted_s = time.monotonic()
        """When the reframer last withheld no samples for doubt of the receiver's clock."""


class _ZeromqSockets(NamedTuple):
    """One connection: the socket for its messages, and the one for its events."""

    data: zmq.Socket[bytes]
    monitor: zmq.Socket[bytes]


class ZeromqSource(Source):
    """Reads frames from a ZeroMQ sink.

    ZeroMQ would reconnect by itself, unseen, and so join the samples of two runs. This source
    turns that off, and makes a new socket for each connection.
    """

    def __init__(self, config: ZeromqConfig, description: Description, emit: Emit) -> None:
        # Left unread, a PUB sink drops messages in silence. It is better that the service keeps
        # reading, and drops whole frames, which it counts.
        self.can_wait = config.socket == "pull"
        self.detail = f"connecting to {config.address}"
        self._config = config
        self._description = description
        self._emit = emit
        self._run = self._new_run()
        self._blocks: deque[RawBlock] = deque()
        self._unreported_fault: str | None = None
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sockets: _ZeromqSockets | None = None
        self._retry_at_s = 0.0
        self._last_message_s = 0.0
        self._may_have_missed = config.socket == "sub"
        """Whether messages could have been lost: by a PUB sink, or in a broken connection."""
        self._handshake_done = False
        self._filter_key: bytes | None = None
        """The filter key that is being read, once a message has come with it."""
        self._wrong_key_since_s: float | None = None

    def read(self, timeout_s: float) -> RawBlock | None:
        deadline_s = time.monotonic() + timeout_s
        while not self._blocks and self._unreported_fault is None:
            try:
                self._receive(max(0.0, deadline_s - time.monotonic()))
            except zmq.ZMQError as error:
                self._report(str(error))
            if time.monotonic() >= deadline_s:
                break
        if not self._blocks:  # A fault is raised only after the frames that came before it.
            fault, self._unreported_fault = self._unreported_fault, None
            if fault is not None:
                raise InputError(f"{self._config.address}: {fault}")
            return None
        consecutive = [self._blocks.popleft()]
        while self._blocks and self._blocks[0].sequence == consecutive[-1].end:
            consecutive.append(self._blocks.popleft())
        return join(consecutive)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _new_run(self) -> _FlowgraphRun:
        return _FlowgraphRun(self._config, self._description, self._emit)

    def _report(self, fault: str) -> None:
        """Have :meth:`read` raise a fault, unless it repeats the last one.

        The service pauses after each error, so one for each queued message would take minutes.
        """
        if (self.state, self.detail) != ("reconnecting", fault):
            self.state, self.detail = "reconnecting", fault
            self._unreported_fault = fault

    def _receive(self, timeout_s: float) -> None:
        """Take one step: connect, or wait for messages or for an event of the connection."""
        if self._sockets is None:
            if (wait_s := self._retry_at_s - time.monotonic()) > 0:
                time.sleep(min(wait_s, timeout_s))
            else:
                self._connect()
            return
        data, monitor = self._sockets
        ready, _, _ = zmq.select([data, monitor], [], [], timeout_s)
        if data in ready:
            self._drain(data)
        elif ready:
            self._handle_event(recv_monitor_message(monitor)["event"], data)
        elif time.monotonic() > self._last_message_s + _PATIENCE_S:
            self._flush()

    def _handle_event(self, event: int, data: zmq.Socket[bytes]) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._handshake_done = True
            return
        while data.poll(_LAST_MESSAGES_MS):  # What was sent before the break is still good.
            self._drain(data)
        self._flush()
        if event == zmq.EVENT_DISCONNECTED and not self._handshake_done:
            kind = self._config.socket
            sink = "PUB" if kind == "sub" else "PUSH"
            self._report(f'what answers is not the {sink} sink that socket = "{kind}" needs')
        self._disconnect()

    def _drain(self, data: zmq.Socket[bytes]) -> None:
        """Decode the messages that are waiting on the socket, up to a limit."""
        self._last_message_s = time.monotonic()
        drained_bytes = 0
        for _ in range(MOST_QUEUED_MESSAGES):
            try:
                parts = data.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            filter_key = parts[0] if len(parts) > 1 else b""
            if self._accepts_key(data, filter_key):
                self._take_message(parts[-1])
            drained_bytes += len(parts[-1])
            if drained_bytes >= _MOST_DRAINED_BYTES:
                return

    def _accepts_key(self, data: zmq.Socket[bytes], key: bytes) -> bool:
        """Return whether to read a message with this filter key.

        The key to read is the configured topic, or without one, the first key that comes. Until
        it comes, the socket subscribes to every key, so that a wrong topic can be named.
        """
        topic = self._config.topic
        if key == self._filter_key or self._config.socket != "sub":
            return True
        if self._filter_key is None and (not topic or key == topic.encode()):
            self._filter_key = key
            if topic:
                data.subscribe(topic)
                data.unsubscribe("")
            return True
        self._report_other_key(key)
        return False

    def _report_other_key(self, key: bytes) -> None:
        topic, name = self._config.topic, key[:60].decode(errors="replace")
        if not topic and not self._run.is_refused:
            self._run.is_refused = True
            self._report(f"messages come with several filter keys, such as {name!r}: set topic")
        elif self._filter_key is None:
            self._wrong_key_since_s = self._wrong_key_since_s or time.monotonic()
            if time.monotonic() > self._wrong_key_since_s + _PATIENCE_S:
                self._wrong_key_since_s = math.inf  # It is reported once for each connection.
                found = f"the filter key {name!r}" if key else "no filter key"
                self._report(f"topic is {topic!r}, but the sink's messages have {found}")

    def _take_message(self, message: bytes) -> None:
        """Decode a message, in a new run if its offset shows that the flowgraph has restarted."""
        if self._config.tags is not False and has_header(message):
            try:
                offset, _ = split_header(message)
            except InputError as error:
                self._emit("warning", "message", f"{error}, and counts as lost")
                return
            if offset < self._run.last_offset or offset == self._run.last_offset == 0:
                self._flush()
                self._run = self._new_run()
            self._run.last_offset = offset
        if self._run.is_refused:
            return
        try:
            for checked in self._run.size_check.push(message):
                self._queue(self._run.reframer.push(checked))
        except InputError as error:
            self._refuse_run(error)

    def _flush(self) -> None:
        """Decode the messages that were held back for later ones, since none is in sight."""
        if self._run.is_refused:
            return
        try:
            for checked in self._run.size_check.flush():
                self._queue(self._run.reframer.push(checked))
            self._queue(self._run.reframer.flush())
        except InputError as error:
            self._refuse_run(error)

    def _refuse_run(self, error: InputError) -> None:
        self._run.is_refused = True
        self._report(str(error))

    def _queue(self, blocks: list[RawBlock]) -> None:
        """Queue decoded blocks for :meth:`read`, and bring the source's state up to date."""
        run = self._run
        if blocks:
            self._blocks += blocks
            losses_unseen = self._may_have_missed and not run.reframer.is_tagged
            self.state, self.detail = "streaming", _LOSSES_UNSEEN if losses_unseen else ""
        if not run.reframer.withheld_samples:
            run.clock_trusted_s = time.monotonic()
        elif time.monotonic() > run.clock_trusted_s + _PATIENCE_S:
            self._report(_CLOCK_IN_DOUBT)

    def _connect(self) -> None:
        self._retry_at_s = time.monotonic() + _RETRY_S
        data = self._context.socket(zmq.SUB if self._config.socket == "sub" else zmq.PULL)
        for option, value in _SOCKET_OPTIONS.items():
            data.set(option, value)
        data.set(zmq.IPV6, int("[" in self._config.address))
        if self._config.socket == "sub":
            data.subscribe("")
        monitor = data.get_monitor_socket(_CONNECTION_DOWN | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._sockets = _ZeromqSockets(data, monitor)
        try:
            data.connect(self._config.address)
        except zmq.ZMQError:
            self._disconnect()
            raise

    def _disconnect(self) -> None:
        if self._sockets is not None:
            self._sockets.data.disable_monitor()
            for socket in self._sockets:
                socket.close(linger=0)
        if self._run.reframer.withheld_samples:
            self._report(_CLOCK_IN_DOUBT)
        self._sockets = None
        self._handshake_done = False
        self._filter_key = None
        self._wrong_key_since_s = None
        self._run = self._new_run()
        if self.state == "streaming":
            self._may_have_missed = True
            self.state, self.detail = "reconnecting", f"lost {self._config.address}"
