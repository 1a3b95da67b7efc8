"""Every refusal has one shape, over HTTP and over a websocket."""

from __future__ import annotations

import json
import logging
import sqlite3
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from ..core.errors import BusyError, ConflictError, NotFoundError, OverrunError, UnavailableError
from ..core.schema import Schema, explain, raise_validator_bug
from ..core.user_errors import USER_ERRORS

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
_STATUSES: list[tuple[type[Exception] | tuple[type[Exception], ...], int]] = [
    (NotFoundError, 404),
    (ConflictError, 409),
    (OverrunError, 410),
    (BusyError, 429),
    (UnavailableError, 503),
    (USER_ERRORS, 422),
    ((OSError, sqlite3.OperationalError), 507),
]
_log = logging.getLogger("sinclair.http")


class Problem(Schema):
    code: str
    message: str


class ErrorBody(Schema):
    error: Problem


RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {"model": ErrorBody, "description": HTTPStatus(status).phrase}
    for status in (400, 401, 403, 404, 409, 413, 422, 429, 507)
}


def gives(description: str, *media_types: str) -> dict[str, Any]:
    """The options of a route that makes its own response, whose errors are still JSON."""
    content: dict[str, Any] = {media_type: {} for media_type in media_types}
    answer = {"description": description, "content": content}
    return {"response_class": Response, "responses": {200: answer}}


def problem(status: int, message: str) -> dict[str, str]:
    return {"code": _CODES.get(status, "internal"), "message": message[:2000]}


def classify(error: Exception) -> tuple[int, str]:
    """The HTTP status of an exception, and what the client may be told."""
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, RequestValidationError):
        return 422, explain(error.errors())
    status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 500)
    if status == 507:
        _log.error("storage failed: %s", error)
        cause = error.strerror if isinstance(error, OSError) else error
        return status, f"the service's data folder cannot be used: {cause}"
    return status, "an internal error, which the service's log has" if status == 500 else str(error)


def classify_and_log(error: Exception) -> tuple[int, str]:
    """Return what :func:`classify` does, and log the traceback if the exception is a bug.

    This is for websockets and relays. For an HTTP request, the server itself logs a bug.
    """
    status, message = classify(error)
    if status == 500:
        _log.error("internal error", exc_info=error)
    return status, message


def error_response(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    extra = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(status, {})
    # ASCII escapes, as a message may quote text that is not valid Unicode.
    body = json.dumps({"error": problem(status, message)})
    return Response(body, status, {**extra, **(headers or {})}, "application/json")


def handle_errors(app: FastAPI) -> None:
    async def answer(_: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            raise_validator_bug(error.errors())  # which comes back here, and gives a 500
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
