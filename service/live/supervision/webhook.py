"""Pushes events to the URL in the configuration's ``[webhook]`` table, such as a chat room's.

By default those are the alarms and their ends. Each is posted as the event's JSON plus a ``text``
sentence, in order, and is retried until the server takes it. The event log is the queue, and the
database holds the id of the last event sent. So what a restart interrupts is sent afterwards, and
an event may arrive twice.
"""

from __future__ import annotations

import contextlib
import logging
import sqlite3
import ssl
import threading
from datetime import timedelta
from http import HTTPStatus
from typing import get_args

import httpx

from ...sources.base import Level
from ...store import Database, RadarState
from ..config import WebhookConfig
from .events import MOST_EVENTS, Event, Events

# These limits are all chosen values, which trade a prompt delivery against load on the server.

# How long one request may wait for the server.
_TIMEOUT_S = 10.0
# The pause between attempts doubles from the first value up to the second.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 60.0
# An event is left out after this many refusals, or one bad event would hold up all that follow.
_MOST_REFUSALS = 5
# A lasting fault is logged every few seconds, but the same message is pushed only this often.
_REPEAT = timedelta(minutes=10)
# How long a stop waits for the thread. A request that hangs is made again at the next start.
_JOIN_S = 1
_log = logging.getLogger("sinclair.webhook")


class Webhook:
    """Posts events from a thread of its own. No other thread uses its state, so it has no lock."""

    def __init__(self, config: WebhookConfig, events: Events, database: Database) -> None:
        self._config, self._events = config, events
        levels = get_args(Level)  # from the least serious to the most
        self._levels = levels[levels.index(config.level) :]
        self._state = RadarState(database, "")  # the service's own state, which no radar has
        newest = max((event.id for event in events.list(None, None, 1)), default=0)
        sent = self._state.get("webhook_sent")
        self._handled_id: int = newest if sent is None else min(sent, newest)
        """The id of the last event that was sent or skipped. A new webhook sends no old events."""
        self._state.set("webhook_sent", self._handled_id)
        certificate = config.ca_certificate
        self._verify = (
            True if certificate is None else ssl.create_default_context(cafile=certificate)
        )
        self._last_pushed: dict[tuple[str, str], Event] = {}
        self._new_event, self._closing = threading.Event(), threading.Event()
        events.listeners.append(lambda event: self._new_event.set())
        self._thread = threading.Thread(target=self._run, name="webhook", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._new_event.set()
        self._thread.join(_JOIN_S)

    def _run(self) -> None:
        with httpx.Client(timeout=_TIMEOUT_S, verify=self._verify) as client:
            while not self._closing.is_set():
                self._new_event.clear()
                for event in self._events.list(None, self._handled_id, MOST_EVENTS):
                    if self._should_push(event):
                        if not self._deliver(client, event):
                            return
                        with contextlib.suppress(sqlite3.Error):
                            self._state.set("webhook_sent", event.id)
                    self._handled_id = event.id
                if not self._closing.is_set():
                    self._new_event.wait()

    def _should_push(self, event: Event) -> bool:
        """Return whether an event is serious enough or ends an alarm, and is no recent repeat."""
        if event.level not in self._levels and not event.cleared:
            return False
        last = self._last_pushed.get((event.radar, event.kind))
        if last is not None and last.message == event.message and event.time < last.time + _REPEAT:
            return False
        self._last_pushed[event.radar, event.kind] = event
        return True

    def _deliver(self, client: httpx.Client, event: Event) -> bool:
        """Post an event until it is taken or left out. Return False if the service stops first."""
        heading = "cleared" if event.cleared else event.level
        body = event.model_dump(mode="json")
        body["text"] = f"Sinclair {heading}, {event.radar}: {event.message}"
        pause_s, refusals = _FIRST_PAUSE_S, 0
        while True:
            try:
                url = self._config.url.get_secret_value()
                with client.stream("POST", url, json=body) as answer:
                    status = answer.status_code
            except httpx.HTTPError as error:
                cause = type(error).__name__  # its text may quote the URL, which is a secret
            else:
                if answer.is_success:
                    return True
                cause = f"status {status}"
                if _is_refusal(status):
                    refusals += 1
            if refusals == _MOST_REFUSALS:
                _log.error("the webhook refuses event %d (%s); it is left out", event.id, cause)
                return True
            _log.warning("the webhook did not take event %d (%s); trying again", event.id, cause)
            if self._closing.wait(pause_s):
                return False
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


def _is_refusal(status: int) -> bool:
    """Return whether a failure's status blames the request, so that waiting will not help."""
    passing = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    return status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in passing
