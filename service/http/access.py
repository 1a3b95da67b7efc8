"""Who may come in: the Host and Origin checks, tokens, and the rate of requests."""

from __future__ import annotations

import ipaddress
import socket
import time
from collections.abc import Awaitable, Callable, Hashable
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from ..core.errors import UnavailableError
from ..live.config import ServerConfig
from ..live.streaming.fair_share import LOCAL
from ..store import Principal
from ..store.tokens import digest

_MOST_ADDRESSES = 10_000

TokenTable = Callable[[str], Awaitable[Principal | None]]
"""Whose token has this digest."""


def is_loopback(host: str) -> bool:
    address = _address(host)
    return host.lower() == "localhost" if address is None else address.is_loopback


def needs_tokens(server: ServerConfig) -> bool:
    """An outside name on a loopback address means a proxy, so that needs them too."""
    names = (server.host, *server.allowed_hosts)
    return server.require_tokens or not all(map(is_loopback, names))


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


class Access:
    def __init__(self, server: ServerConfig, tokens: TokenTable) -> None:
        self.needs_tokens = needs_tokens(server)
        self._tokens = tokens
        self._origins = {origin.lower().rstrip("/") for origin in server.allowed_origins}
        self._names = {name.lower() for name in (server.host, *server.allowed_hosts)}
        if not is_loopback(server.host):
            self._names.add(socket.gethostname().lower())

    def check_site(self, connection: HTTPConnection) -> None:
        """Keep out other sites' pages, which reach loopback through the user's own browser."""
        host = connection.headers.get("host", "").lower()
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            name = ""
        # DNS rebinding needs a name, so a bare address is safe where tokens guard it.
        by_address = self.needs_tokens and _address(name) is not None
        if not (by_address or is_loopback(name) or name in self._names):
            raise HTTPException(403, f"the Host {host!r:.80} is not in server.allowed_hosts")
        origin = connection.headers.get("origin")
        if origin is not None and origin.lower() not in (
            self._origins | {f"http://{host}", f"https://{host}"}
        ):
            raise HTTPException(403, f"the Origin {origin!r:.80} is not in server.allowed_origins")

    async def identify(self, connection: HTTPConnection) -> Principal:
        token = _token(connection)
        if token is None and not self.needs_tokens:
            return LOCAL
        if token is None:
            raise HTTPException(401, "this service needs a token: Authorization: Bearer TOKEN")
        try:
            principal = await self._tokens(digest(token))
        except UnavailableError as error:
            raise HTTPException(503, str(error)) from None
        if principal is None:
            raise HTTPException(401, "the token is unknown, or has been revoked")
        return principal


def _token(connection: HTTPConnection) -> str | None:
    scheme, _, token = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    # A browser cannot set a websocket's headers, and a URL would end up in logs.
    offered: list[str] = connection.scope.get("subprotocols", [])
    return next((name[7:] for name in offered if name.startswith("bearer.")), None)


class RateLimit:
    """A token bucket for each caller."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._burst = max(1.0, 2 * per_s)
        self._buckets: dict[Hashable, tuple[float, float]] = {}

    def check(self, caller: Hashable) -> None:
        now_s = time.monotonic()
        left, then_s = self._buckets.pop(caller, (self._burst, now_s))
        left = min(self._burst, left + (now_s - then_s) * self._per_s)
        self._buckets[caller] = (left - 1 if left >= 1 else left, now_s)
        if len(self._buckets) > _MOST_ADDRESSES:
            del self._buckets[next(iter(self._buckets))]
        if left < 1:
            raise HTTPException(429, f"more than {self._per_s:g} requests a second from you")
