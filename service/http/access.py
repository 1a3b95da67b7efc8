"""The checks on a caller: its Host and Origin headers, its token, and its rate of requests.

``guard.Guard`` applies them to every request and websocket, before any route runs. A failed check
raises ``HTTPException``. The classes here are used only on the event loop, so they have no locks.
"""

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

# The rate limit remembers this many callers, and then forgets the one that was seen longest ago. It
# is a chosen bound on memory. A forgotten caller starts again with a full bucket.
_MOST_CALLERS = 10_000
# A caller may save up this many seconds of its rate, a chosen allowance for a burst of requests.
_BURST_S = 2
_TOKEN_SUBPROTOCOL = "bearer."

TokenTable = Callable[[str], Awaitable[Principal | None]]
"""Looks up the holder of a token by the token's SHA-256 digest. An unknown token gives None."""


def is_loopback(host: str) -> bool:
    """Return whether a host name or an IP address can only mean this machine."""
    address = _ip_address(host)
    return host.lower() == "localhost" if address is None else address.is_loopback


def needs_tokens(server: ServerConfig) -> bool:
    """Return whether callers must show a token, which they must unless only loopback reaches us.

    An outside name in ``allowed_hosts`` means that a proxy forwards to the loopback address, so
    that needs tokens too.
    """
    names = (server.host, *server.allowed_hosts)
    return server.require_tokens or not all(map(is_loopback, names))


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


class Access:
    """Checks which site a request comes from, and whose token it carries."""

    def __init__(self, server: ServerConfig, tokens: TokenTable) -> None:
        self.needs_tokens = needs_tokens(server)
        self._tokens = tokens
        self._origins = {origin.lower().rstrip("/") for origin in server.allowed_origins}
        self._names = {name.lower() for name in (server.host, *server.allowed_hosts)}
        if not is_loopback(server.host):
            self._names.add(socket.gethostname().lower())

    def check_site(self, connection: HTTPConnection) -> None:
        """Refuse with 403 unless the Host and Origin headers are this service's, or are allowed.

        This keeps out other sites' pages, which can reach loopback through the user's own browser.
        """
        host = connection.headers.get("host", "").lower()
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            name = ""
        # DNS rebinding needs a name, so a bare address is safe where tokens guard it.
        by_address = self.needs_tokens and _ip_address(name) is not None
        if not (by_address or is_loopback(name) or name in self._names):
            raise HTTPException(403, f"the Host {host!r:.80} is not in server.allowed_hosts")
        origin = connection.headers.get("origin")
        if origin is not None and origin.lower() not in (
            self._origins | {f"http://{host}", f"https://{host}"}
        ):
            raise HTTPException(403, f"the Origin {origin!r:.80} is not in server.allowed_origins")

    async def identify(self, connection: HTTPConnection) -> Principal:
        """Return the holder of the request's token, or refuse with 401.

        Where no token is needed, a caller without one is the operator ``local``. A relay that
        cannot check tokens at present refuses with 503.
        """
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
    """Return the token from the Authorization header, or else from a websocket's subprotocols."""
    scheme, _, token = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    # A browser cannot set a websocket's headers, and a URL would end up in logs.
    offered: list[str] = connection.scope.get("subprotocols", [])
    for name in offered:
        if name.startswith(_TOKEN_SUBPROTOCOL):
            return name.removeprefix(_TOKEN_SUBPROTOCOL)
    return None


class RateLimit:
    """Limits each caller's requests with a token bucket, which refills at ``per_s`` a second."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._burst = max(1.0, _BURST_S * per_s)
        self._buckets: dict[Hashable, tuple[float, float]] = {}
        """Each caller's requests left, and the time of its last request. The latest is last."""

    def check(self, caller: Hashable) -> None:
        """Count one request of the caller, or refuse it with 429 if its bucket is empty."""
        now_s = time.monotonic()
        left, then_s = self._buckets.pop(caller, (self._burst, now_s))
        left = min(self._burst, left + (now_s - then_s) * self._per_s)
        self._buckets[caller] = (left - 1 if left >= 1 else left, now_s)
        if len(self._buckets) > _MOST_CALLERS:
            del self._buckets[next(iter(self._buckets))]
        if left < 1:
            raise HTTPException(429, f"more than {self._per_s:g} requests a second from you")
