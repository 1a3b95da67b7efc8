"""Where a service is, how to prove who we are, and when to try again."""

from __future__ import annotations

import asyncio
import json
import logging
import random
import re
import ssl
import time
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, urlencode, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:8000"
MAX_MESSAGE_BYTES = 256 << 20
OPEN_S = 30.0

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
    """The service refused. ``status`` is as in HTTP; ``code`` is a word such as "conflict"."""

    def __init__(self, message: str, status: int = 500, code: str = "internal") -> None:
        super().__init__(message)
        self.status, self.code = status, code


class DataLossError(ServiceError):
    """Frames were lost for good. A stream that is read again carries on from the present."""


class InvalidNameError(ValueError):
    """A name cannot be one part of a route, so no request was made."""


def http_refusal(status: int, body: bytes | bytearray) -> ServiceError:
    try:
        error = json.loads(body)["error"]
        return ServiceError(error["message"], status, error["code"])
    except (ValueError, LookupError, TypeError):  # a proxy's answer, or another server's
        return ServiceError(f"HTTP {status}: {body[:200].decode(errors='replace')}", status, "http")


def socket_refusal(notice: Mapping[str, Any]) -> ServiceError:
    kind = DataLossError if notice["code"] == "overrun" else ServiceError
    return kind(notice["message"], _STATUSES.get(notice["code"], 500), notice["code"])


def route(*parts: str) -> str:
    """A path under ``/v1``, in which no name can pass for more than one part."""
    for part in parts:
        if part in ("", ".", "..") or "/" in part:
            raise InvalidNameError(
                f"{part!r} is no name of a radar, calibration, step or recording"
            )
    return "/v1/" + "/".join(quote(part, safe="") for part in parts)


def query(options: Mapping[str, Any]) -> dict[str, str]:
    return {
        key: str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in options.items()
        if value is not None
    }


class Connection:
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
        if token is not None and not re.fullmatch(r"[!-~]+", token := token.strip()):
            raise ValueError("the token is empty, or has spaces or other signs that none has")
        self.url = f"{'https' if secure else 'http'}://{parts.netloc}{parts.path.rstrip('/')}"
        self.headers = {} if token is None else {"Authorization": f"Bearer {token}"}
        self.tls = _context(verify) if secure else None
        self.use_proxy = not re.fullmatch(r"localhost|127(\.\d+){3}|::1", parts.hostname)
        self.reconnect_s = reconnect_s

    async def open(
        self, path: str, options: Mapping[str, Any], **settings: Any
    ) -> tuple[ClientConnection, dict[str, Any]]:
        """A websocket, and the service's greeting on it."""
        try:
            async with asyncio.timeout(OPEN_S):
                socket = await connect(
                    f"ws{self.url[4:]}{path}?{urlencode(query(options))}",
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
        self, attempt: Callable[[], Awaitable[T]], cause: Exception, passing: tuple[int, ...] = ()
    ) -> T:
        """Try until ``reconnect_s`` is up. Refusals end it, but for busy ones and ``passing``."""
        deadline_s, pause_s = time.monotonic() + self.reconnect_s, 0.05
        _log.warning("lost the connection to %s: %s", self.url, _cause(cause))
        while (left_s := deadline_s - time.monotonic()) > 0:
            # Jitter keeps many clients from coming back at the same instant.
            await asyncio.sleep(min(left_s, pause_s * random.uniform(0.5, 1)))
            pause_s = min(2 * pause_s, 2.0)
            try:
                return await attempt()
            except ConnectionError as error:
                cause = error
            except ServiceError as error:
                if error.status not in (429, 502, 503, 504, *passing):
                    raise
                cause = error
        raise ConnectionError(
            f"lost {self.url}, and did not get it back in {self.reconnect_s:g} s: {_cause(cause)}"
        ) from cause

    def unreachable(self, error: Exception) -> ConnectionError:
        return ConnectionError(f"cannot reach the service at {self.url}: {_cause(error)}")


def _cause(error: Exception) -> str:
    if isinstance(error, ConnectionClosed) and error.rcvd is None:
        return "the connection broke"
    return str(error) or type(error).__name__


def _context(verify: bool | str | Path | ssl.SSLContext) -> ssl.SSLContext:
    if isinstance(verify, ssl.SSLContext):
        return verify
    try:
        context = ssl.create_default_context(cafile=None if isinstance(verify, bool) else verify)
    except OSError as error:
        raise ValueError(f"{verify} is not a file of PEM certificates: {error}") from None
    if verify is False:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
