"""The ordinary client: the asyncio one, on a thread of its own. So it works in a notebook too."""

from __future__ import annotations

import asyncio
import atexit
import functools
import os
import threading
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from .message import Message
from .routes import Routes
from .sender import AsyncSender
from .stream import AsyncStream

T = TypeVar("T")

_starting = threading.Lock()


@functools.cache
def _loop_of(_process: int) -> asyncio.AbstractEventLoop:
    """One for each process, since a thread does not survive a fork."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="sinclair client", daemon=True).start()
    return loop


def _wait(work: Coroutine[Any, Any, T]) -> T:
    with _starting:
        loop = _loop_of(os.getpid())
    future = asyncio.run_coroutine_threadsafe(work, loop)
    try:
        return future.result()
    finally:
        future.cancel()  # after Ctrl-C


def _close_with(owner: object, close: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Close once ``owner`` is forgotten, as after a ``break``; without waiting, in any thread."""
    with _starting:
        loop = _loop_of(os.getpid())
    finalizer = weakref.finalize(owner, lambda: asyncio.run_coroutine_threadsafe(close(), loop))
    finalizer.atexit = False


class Stream:
    """Iterate over it for messages. It ends when the radar's source does."""

    def __init__(self, stream: AsyncStream) -> None:
        self._stream = stream
        _close_with(self, stream.close)
        _wait(stream.open())

    @property
    def status(self) -> dict[str, Any] | None:
        """The radar's status, as of the last message read."""
        return self._stream.status

    @property
    def dropped(self) -> int:
        """All the frames missed so far; at the end, those after the last message too."""
        return self._stream.dropped

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message, or None at the end. ``TimeoutError`` leaves the stream usable."""
        return _wait(self._stream.receive(timeout_s))

    def close(self) -> None:
        _wait(self._stream.close())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        if (message := self.receive()) is None:
            raise StopIteration
        return message

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Sender:
    """Frames that a broken connection left unacknowledged are sent again, and arrive once."""

    def __init__(self, sender: AsyncSender) -> None:
        self._sender = sender
        _wait(sender.open())
        atexit.register(self.close)  # a script that ends must not take queued frames with it

    @property
    def acknowledged(self) -> int | None:
        """The service has taken every frame before this number."""
        return self._sender.acknowledged

    @property
    def lost(self) -> int:
        """Frames that the service found missing from the sequence."""
        return self._sender.lost

    def send(
        self,
        samples: ArrayLike,
        *,
        sequence: int | None = None,
        time_ns: ArrayLike | None = None,
        pointing_rad: ArrayLike | None = None,
    ) -> None:
        """As :meth:`AsyncSender.send`. The samples are copied, so their buffer may be reused."""
        _wait(
            self._sender.send(
                samples, sequence=sequence, time_ns=time_ns, pointing_rad=pointing_rad
            )
        )

    def flush(self) -> None:
        """Wait until the service has acknowledged everything."""
        _wait(self._sender.flush())

    def close(self, flush: bool = True) -> None:
        atexit.unregister(self.close)
        _wait(self._sender.close(flush))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close(flush=kind is None)


class Client(Routes[Any]):
    """A Sinclair service. Refusals raise :class:`ServiceError`; silence, ``ConnectionError``."""

    _watched = False

    def stream(self, radar: str, product: str = "matrices", **options: Any) -> Stream:
        """``options`` are the stream's: ``mode="lossless"``, ``start_m``, ``rate_hz`` and so on."""
        return Stream(AsyncStream(self._connection, radar, {"product": product, **options}))

    def sender(self, radar: str, simulated: bool = False) -> Sender:
        """For a radar whose source is ``ingest``, which takes one sender at a time."""
        return Sender(AsyncSender(self._connection, radar, simulated))

    def close(self) -> None:
        _wait(self._transport.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        if not self._watched:
            self._watched = True
            _close_with(self, self._transport.close)
        return _wait(work)
