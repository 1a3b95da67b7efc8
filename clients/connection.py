"""What every part of a client shares: the service's address, the token, TLS and the errors.

``Connection`` opens the websockets of ``stream.py`` and ``sender.py``, and reopens them with
exponential backoff and jitter. ``transport.py`` takes the same settings for HTTP. A refusal becomes
the same ServiceError whether it came by HTTP or on a websocket.
"""

from __future__ import annotations

import asyncio
import json
import logging
import random
import re
import ssl
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, urlencode, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:8000"
MAX_MESSAGE_BYTES = 256 << 20
"""A chosen bound on one message, far above a stream's largest row of 2²¹ numbers."""
OPEN_S = 30.0
"""How long a connection may take to open. It is chosen to allow for a slow link."""

# The pause before each attempt to reconnect doubles from the first value to the second. Both are
# chosen: a brief break should cost little, and a long one should not load the network.
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2.0
_TEMPORARY_STATUSES = (
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
"""The refusals of a service that is busy, or of a proxy whose service is away."""
_QUOTED_BYTES = 200  # enough of a foreign answer to recognise it in an error message

# The HTTP status of each error code, as docs/api.md lists them. A websocket sends only the code.
_STATUSES = {
    "bad_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "conflict": 409,
    "overrun": 410,
    "too_large": 413,
    "invalid": 422,
    "busy": 429,
    "unavailable": 503,
}
_log = logging.getLogger("sinclair.client")


class ServiceError(ValueError):
    """The service refused a request. The arguments ``status`` and ``code`` are attributes too.

    Parameters
    ----------
    message : str
        The service's sentence on the cause.
    status : int
        The HTTP status, such as 409. A refusal on a websocket gets the matching one.
    code : str
        A stable word for the kind of refusal, such as ``"conflict"``.
    """

    def __init__(self, message: str, status: int = 500, code: str = "internal") -> None:
        super().__init__(message)
        self.status, self.code = status, code


class DataLossError(ServiceError):
    """Frames were lost for good, because a lossless stream or a sender could not resume.

    A stream that is read again after this error carries on from the present.
    """


class InvalidNameError(ValueError):
    """A name cannot stand as one segment of a route's path, so no request was made."""


def http_refusal(status: int, body: bytes | bytearray) -> ServiceError:
    """Return the error that an HTTP answer with this status and body stands for."""
    try:
        error = json.loads(body)["error"]
        return ServiceError(error["message"], status, error["code"])
    except (ValueError, LookupError, TypeError):  # a proxy or another server answered
        text = body[:_QUOTED_BYTES].decode(errors="replace")
        return ServiceError(f"HTTP {status}: {text}", status, "http")


def socket_refusal(notice: Mapping[str, Any]) -> ServiceError:
    """Return the error that a websocket's ``error`` notice stands for."""
    kind = DataLossError if notice["code"] == "overrun" else ServiceError
    return kind(notice["message"], _STATUSES.get(notice["code"], 500), notice["code"])


def route(*parts: str) -> str:
    """Return a path under ``/v1``. Each part is quoted, so that it stays one segment."""
    for part in parts:
        if part in ("", ".", "..") or "/" in part:
            raise InvalidNameError(
                f"{part!r} is no name of a radar, calibration, step or recording"
            )
    return "/v1/" + "/".join(quote(part, safe="") for part in parts)


def query(options: Mapping[str, Any]) -> dict[str, str]:
    """Return options as query parameters, leaving out those that are None."""
    return {key: _query_text(value) for key, value in options.items() if value is not None}


def _query_text(value: object) -> str:
    """Return one option as text. The numbers of a pair, such as a band, are joined by a comma."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


class Connection:
    """The checked address, token and TLS settings of one service. It holds no socket itself."""

    def __init__(
        self,
        url: str,
        token: str | None,
        verify: bool | str | Path | ssl.SSLContext,
        reconnect_s: float,
    ) -> None:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        secure = parts.scheme in ("https", "wss")
        if parts.scheme not in ("http", "https", "ws", "wss") or not parts.hostname:
            raise ValueError(f"the service's address should look like {DEFAULT_URL}")
        if parts.username or parts.query or parts.port == 0:
            raise ValueError("the address takes no user, query or port 0; give a token as token")
        token = None if token is None else token.strip()
        if token is not None and not re.fullmatch(r"[!-~]+", token):  # printable ASCII
            raise ValueError("the token is empty, or has spaces or other signs that none has")
        self.url = f"{'https' if secure else 'http'}://{parts.netloc}{parts.path.rstrip('/')}"
        self.headers = {} if token is None else {"Authorization": f"Bearer {token}"}
        self.tls = _tls_context(verify) if secure else None
        # The environment's proxy cannot reach a service on this machine's loopback address.
        self.use_proxy = not re.fullmatch(r"localhost|127(\.\d+){3}|::1", parts.hostname)
        self.reconnect_s = reconnect_s

    async def open(
        self, path: str, options: Mapping[str, Any], **settings: Any
    ) -> tuple[ClientConnection, dict[str, Any]]:
        """Open a websocket, and return it with the service's first message.

        ``options`` go in the query, and ``settings`` to the websockets library.
        """
        try:
            async with asyncio.timeout(OPEN_S):
                socket = await connect(
                    f"ws{self.url.removeprefix('http')}{path}?{urlencode(query(options))}",
                    additional_headers=self.headers,
                    ssl=self.tls,
                    proxy=True if self.use_proxy else None,
                    compression=None,
                    max_size=MAX_MESSAGE_BYTES,
                    open_timeout=None,
                    **settings,
                )
                try:
                    greeting = json.loads(await socket.recv())
                    if greeting["type"] == "error":
                        raise socket_refusal(greeting)
                except BaseException:
                    socket.transport.abort()
                    raise
                return socket, greeting
        except InvalidStatus as error:
            raise http_refusal(error.response.status_code, error.response.body) from None
        except (OSError, EOFError, WebSocketException) as error:
            raise self.unreachable(error) from error

    async def reopen(
        self,
        attempt: Callable[[], Awaitable[T]],
        cause: Exception,
        also_retry: tuple[int, ...] = (),
    ) -> T:
        """Repeat ``attempt`` until it succeeds, or raise ConnectionError after ``reconnect_s``.

        ``cause`` is what broke the last connection. A refusal is raised at once, unless its status
        is a temporary one or is in ``also_retry``.
        """
        deadline_s = time.monotonic() + self.reconnect_s
        pause_s = _FIRST_PAUSE_S
        _log.warning("lost the connection to %s: %s", self.url, _reason(cause))
        while (left_s := deadline_s - time.monotonic()) > 0:
            # A random half to all of the pause keeps many clients from coming back at one instant.
            await asyncio.sleep(min(left_s, pause_s * random.uniform(0.5, 1)))
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
            try:
                return await attempt()
            except ConnectionError as error:
                cause = error
            except ServiceError as error:
                if error.status not in (*_TEMPORARY_STATUSES, *also_retry):
                    raise
                cause = error
        raise ConnectionError(
            f"lost {self.url}, and did not get it back in {self.reconnect_s:g} s: {_reason(cause)}"
        ) from cause

    def unreachable(self, error: Exception) -> ConnectionError:
        """Return the error to raise when a network error kept the service from answering."""
        return ConnectionError(f"cannot reach the service at {self.url}: {_reason(error)}")


def _reason(error: Exception) -> str:
    if isinstance(error, ConnectionClosed) and error.rcvd is None:
        return "the connection broke"
    return str(error) or type(error).__name__


def _tls_context(verify: bool | str | Path | ssl.SSLContext) -> ssl.SSLContext:
    """Return the TLS settings that a client's ``verify`` argument asks for."""
    if isinstance(verify, ssl.SSLContext):
        return verify
    try:
        context = ssl.create_default_context(cafile=None if isinstance(verify, bool) else verify)
    except OSError as error:
        raise ValueError(f"{verify} is not a file of PEM certificates: {error}") from None
    if verify is False:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
