"""Samples from GNU Radio's ZMQ PUB Sink or ZMQ PUSH Sink."""

from __future__ import annotations

import time
from collections import deque

import zmq

from ..description import Description
from ..errors import InputError
from ..frames import RawBlock, join
from .base import Source
from .config import ZeromqConfig
from .gnuradio import Reframer

MOST_MESSAGE_BYTES = 16 << 20
MOST_QUEUED_MESSAGES = 256

_RETRY_S = 0.25
_MOST_BLOCK_BYTES = 1 << 20
_DOWN = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED | zmq.EVENT_CONNECT_RETRIED
_BLIND = "without Pass Tags, lost messages cannot be seen and frames may be misaligned"


class ZeromqSource(Source):
    """It reconnects with a new socket each time, so that two runs' samples are never joined."""

    def __init__(self, config: ZeromqConfig, description: Description) -> None:
        # Left unread, a PUB sink drops in silence. The service drops whole frames, and counts.
        self.can_wait = config.socket == "pull"
        self.detail = f"connecting to {config.address}"
        self._config, self._description = config, description
        self._reframer = Reframer(config, description)
        self._blocks: deque[RawBlock] = deque()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sockets: tuple[zmq.Socket[bytes], zmq.Socket[bytes]] | None = None
        self._retry_s = 0.0
        self._may_have_missed = config.socket == "sub"

    def read(self, timeout_s: float) -> RawBlock | None:
        deadline_s = time.monotonic() + timeout_s
        while not self._blocks:
            try:
                self._receive(max(0.0, deadline_s - time.monotonic()))
            except (InputError, zmq.ZMQError) as error:
                self.detail = str(error)
                raise InputError(f"{self._config.address}: {error}") from error
            if time.monotonic() >= deadline_s:
                break
        if not self._blocks:
            return None
        run = [self._blocks.popleft()]
        while self._blocks and self._blocks[0].sequence == run[-1].end:
            run.append(self._blocks.popleft())
        return join(run)

    def close(self) -> None:
        self._context.destroy(linger=0)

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
        elif ready and not data.poll(50):  # what came before the break is still good
            self._disconnect()

    def _drain(self, data: zmq.Socket[bytes]) -> None:
        size = 0
        for _ in range(MOST_QUEUED_MESSAGES):
            try:
                parts = data.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            # A filter key comes as a part of its own. ZeroMQ matches it only as a prefix.
            if self._config.topic and parts[0] != self._config.topic.encode():
                continue
            self._blocks += self._reframer.push(parts[-1])
            blind = self._may_have_missed and not self._reframer.tagged
            self.state, self.detail = "streaming", _BLIND if blind else ""
            if (size := size + len(parts[-1])) >= _MOST_BLOCK_BYTES:
                return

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
            data.subscribe(self._config.topic)
        self._sockets = data, data.get_monitor_socket(_DOWN)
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
        self._sockets = None
        self._reframer = Reframer(self._config, self._description)
        if self.state == "streaming":
            self._may_have_missed = True
            self.state, self.detail = "reconnecting", f"lost {self._config.address}"
