"""What every group of route methods builds on: the connection, and the ways to make a request.

A route method builds a coroutine, and passes it to ``_run``. AsyncClient returns that coroutine,
while Client waits for its result. Each method is thus written once for both clients.
"""

from __future__ import annotations

import ssl
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..connection import DEFAULT_URL, Connection, route
from ..transport import Transport

Answer = TypeVar("Answer")
"""What a route method returns: a coroutine in AsyncClient, and its result in Client."""
RECONNECT_S = 300
"""How long streams and senders try to reconnect by default. It is chosen to outlast a restart."""


class RoutesBase(ABC, Generic[Answer]):
    """A client's connection, and requests to any route. Client documents the arguments."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        token: str | None = None,
        *,
        verify: bool | str | Path | ssl.SSLContext = True,
        reconnect_s: float = RECONNECT_S,
    ) -> None:
        self._connection = Connection(url, token, verify, reconnect_s)
        self._transport = Transport(self._connection)

    @abstractmethod
    def _run(self, work: Coroutine[Any, Any, Any]) -> Answer:
        """Return the coroutine for the caller to await, or else wait for its result."""

    def request(self, method: str, path: str, body: Any = None, **query: Any) -> Answer:
        """Call any route of the service, such as ``request("GET", "/health")``.

        Parameters
        ----------
        method : str
            The HTTP method.
        path : str
            The path on the service, which starts with a slash.
        body : optional
            A value to send as JSON, or bytes to send as they are.
        **query
            Query parameters. Those that are None are left out.

        Returns
        -------
        dict, list or None
            The answer's JSON, or None if the answer is empty.
        """
        if not path.startswith("/") or path.startswith("//"):
            raise ValueError("a route is a path on the service, such as /v1/radars")
        return self._run(self._transport.call(method, path, body, **query))

    def _radar(self, method: str, radar: str, *parts: str, body: Any = None) -> Answer:
        """Call a route under one radar's path."""
        return self.request(method, route("radars", radar, *parts), body)

    def _revise(self, method: str, radar: str, *parts: str, **body: Any) -> Answer:
        """Call a route that changes the active calibration, and so has to quote a revision."""
        path = route("radars", radar, *parts)
        return self._run(self._transport.revise(method, radar, path, body))


def without_none(**fields: Any) -> dict[str, Any]:
    """Return the fields that were given, so that the service's defaults apply to the others."""
    return {key: value for key, value in fields.items() if value is not None}
