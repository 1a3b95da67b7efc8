"""Talk to a Sinclair service: results as NumPy arrays, raw frames in, and the operator's routes."""

from .blocking import Client, Sender, Stream
from .client import AsyncClient
from .connection import DataLossError, ServiceError
from .message import Message
from .sender import AsyncSender
from .stream import AsyncStream

__all__ = [
    "AsyncClient",
    "AsyncSender",
    "AsyncStream",
    "Client",
    "DataLossError",
    "Message",
    "Sender",
    "ServiceError",
    "Stream",
]
