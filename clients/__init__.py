"""Talk to a Sinclair service: results as NumPy arrays, raw frames in, and the operator's routes."""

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
    # Loaded on first use: the service needs only the wire format, and should start without httpx.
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
