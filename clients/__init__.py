"""Python clients of a Sinclair service: results out as NumPy arrays, and raw frames in.

Start with :class:`Client`, or :class:`AsyncClient` under asyncio. A client opens streams of
:class:`Message`, opens a :class:`Sender` of raw frames, and has a method for each of the operator's
routes. ``wire`` is the binary format, which the service imports too. ``display/`` holds the browser
display, which the service serves as static files.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .blocking import Client, Sender, Stream
    from .client import AsyncClient
    from .connection import DataLossError, ServiceError
    from .history import History
    from .message import Message
    from .sender import AsyncSender
    from .stream import AsyncStream
else:
    # Each class is loaded on first use, so that the service can import the wire format alone,
    # without the time that httpx takes to load.
    _MODULES = {
        "AsyncClient": "client",
        "AsyncSender": "sender",
        "AsyncStream": "stream",
        "Client": "blocking",
        "DataLossError": "connection",
        "History": "history",
        "Message": "message",
        "Sender": "blocking",
        "ServiceError": "connection",
        "Stream": "blocking",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return [*globals(), *_MODULES]


__all__ = [
    "AsyncClient",
    "AsyncSender",
    "AsyncStream",
    "Client",
    "DataLossError",
    "History",
    "Message",
    "Sender",
    "ServiceError",
    "Stream",
]
