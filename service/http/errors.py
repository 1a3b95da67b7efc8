"""Turns exceptions into HTTP statuses, and into the JSON body that every refusal has.

The body is ``{"error": {"code": ..., "message": ...}}``. Routes only raise, and the handlers that
:func:`handle_errors` installs make the response. Websockets and relays send the same code and
message in their own ways. A bug gives 500, and its text is kept from the client.
"""

from __future__ import annotations

import json
import logging
import sqlite3
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import Field
from starlette.exceptions import HTTPException

from ..core.errors import BusyError, ConflictError, NotFoundError, OverrunError, UnavailableError
from ..core.schema import Schema, explain, raise_validator_bug
from ..core.user_errors import USER_ERRORS

# The stable code that a client gets with each status. Any other status has the code "internal".
_CODES = {
    400: "bad_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    409: "conflict",
    410: "overrun",
    413: "too_large",
    422: "invalid",
    429: "busy",
    503: "unavailable",
    507: "storage",
}
# The status of each kind of exception. The first match counts, so subclasses come first.
_STATUSES: list[tuple[type[Exception] | tuple[type[Exception], ...], int]] = [
    (NotFoundError, 404),
    (ConflictError, 409),
    (OverrunError, 410),
    (BusyError, 429),
    (UnavailableError, 503),
    (USER_ERRORS, 422),
    ((OSError, sqlite3.OperationalError), 507),
]
# A message may quote the request, so it is cut to this chosen length.
_MOST_MESSAGE_CHARACTERS = 2000
_log = logging.getLogger("sinclair.http")


class Problem(Schema):
    """Why a request was refused."""

    code: str = Field(
        description="A stable word for the kind of error, such as `not_found` or `conflict`."
    )
    message: str = Field(description="A sentence that names the cause. Its wording may change.")


class ErrorBody(Schema):
    """The body of every response that has an error status."""

    error: Problem = Field(description="Why the request was refused.")


# The error responses that the OpenAPI document lists for every route.
RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {"model": ErrorBody, "description": HTTPStatus(status).phrase}
    for status in (400, 401, 403, 404, 409, 413, 422, 429, 507)
}


def raw_response(description: str, *media_types: str) -> dict[str, Any]:
    """Return the decorator options of a route that builds its own ``Response``.

    They document the media types of a success, while the route's errors stay documented as JSON.
    """
    content: dict[str, Any] = {media_type: {} for media_type in media_types}
    answer = {"description": description, "content": content}
    return {"response_class": Response, "responses": {200: answer}}


def problem(status: int, message: str) -> dict[str, str]:
    """Return the fields of a :class:`Problem` for an HTTP status and a message."""
    return {"code": _CODES.get(status, "internal"), "message": message[:_MOST_MESSAGE_CHARACTERS]}


def classify(error: Exception) -> tuple[int, str]:
    """Return the HTTP status of an exception, and the message that the client may see."""
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, RequestValidationError):
        return 422, explain(error.errors())
    status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 500)
    if status == HTTPStatus.INSUFFICIENT_STORAGE:
        _log.error("storage failed: %s", error)
        cause = error.strerror if isinstance(error, OSError) else error
        return status, f"the service's data folder cannot be used: {cause}"
    if status == HTTPStatus.INTERNAL_SERVER_ERROR:
        return status, "an internal error, which the service's log has"
    return status, str(error)


def classify_and_log(error: Exception) -> tuple[int, str]:
    """Return what :func:`classify` does, and log the traceback if the exception is a bug.

    This is for websockets and relays. For an HTTP request, the server itself logs a bug.
    """
    status, message = classify(error)
    if status == HTTPStatus.INTERNAL_SERVER_ERROR:
        _log.error("internal error", exc_info=error)
    return status, message


def error_response(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    """Return the JSON response of a refusal, with the headers that its status calls for."""
    extra = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(status, {})
    # json.dumps escapes all but ASCII, which matters when a message quotes invalid Unicode.
    body = json.dumps({"error": problem(status, message)})
    return Response(body, status, {**extra, **(headers or {})}, "application/json")


def handle_errors(app: FastAPI) -> None:
    """Make the application answer every exception with an :func:`error_response`."""

    async def answer(_: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            # A validator's own bug is raised again. It comes back to this handler, and gives 500.
            raise_validator_bug(error.errors())
        return error_response(*classify(error), getattr(error, "headers", None))

    for kind in (
        HTTPException,
        RequestValidationError,
        *USER_ERRORS,
        OSError,
        sqlite3.OperationalError,
        Exception,
    ):
        app.add_exception_handler(kind, answer)
