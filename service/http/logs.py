"""Formats the log of a service or a relay as one JSON object a line, on standard error.

``sinclair serve`` and ``sinclair relay`` call :func:`configure_logs` once, at their start. Whatever
a caller passes to a logger as ``extra``, such as the radar's id, becomes a key of the object.
"""

from __future__ import annotations

import json
import logging
import re
from datetime import UTC, datetime

# The attributes that every log record has, and uvicorn's coloured copy of the message.
_STANDARD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "color_message"}
# An access token is "sinclair_" and 43 characters of URL-safe base64.
_TOKEN = re.compile(r"sinclair_[\w-]{40,}")


class _JsonFormatter(logging.Formatter):
    """Writes a log record as JSON, with any access token blanked out."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{
                key: value for key, value in vars(record).items() if key not in _STANDARD_ATTRIBUTES
            },
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        # Nothing logs a token on purpose, but a user may have pasted one into a path or a name.
        return _TOKEN.sub("[token]", json.dumps(entry, default=str))


def configure_logs(level: str) -> None:
    """Send all logging to standard error. ``level``, such as "info", applies to Sinclair's own."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    # The libraries stay at warning: below that they log URLs and headers.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("sinclair").setLevel(level.upper())
    logging.captureWarnings(True)
