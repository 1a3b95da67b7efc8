"""Pushes alarms, and their ends, to the configured URL: in order, and until they are taken."""

from __future__ import annotations

import contextlib
import logging
import sqlite3
import ssl
import threading
from datetime import timedelta
from typing import get_args

import httpx

from ...sources.base import Level
from ...store import Database, RadarState
from ..config import WebhookConfig
from .events import KEPT, Event, Events

_TIMEOUT_S = 10.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 60.0
_MOST_REFUSALS = 5
_REPEAT = timedelta(minutes=10)
_log = logging.getLogger("sinclair.webhook")


class Webhook:
    """The event log is its queue, so what a restart interrupts is sent afterwards."""

    def __init__(self, config: WebhookConfig, events: Events, database: Database) -> None:
        self._config, self._events = config, events
        self._levels = get_args(Level)[get_args(Level).index(config.level) :]
        self._state = RadarState(database, "")
        newest = max((event.id for event in events.list(None, None, 1)), default=0)
        sent = self._state.get("webhook_sent")
        self._sent: int = newest if sent is None else min(sent, newest)
        self._state.set("webhook_sent", self._sent)
        certificate = config.ca_certificate
        self._trust = (
            True if certificate is None else ssl.create_default_context(cafile=certificate)
        )
        self._last: dict[tuple[str, str], Event] = {}
        self._news, self._closing = threading.Event(), threading.Event()
        events.listeners.append(lambda event: self._news.set())
        self._thread = threading.Thread(target=self._run, name="webhook", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._news.set()
        self._thread.join(1)  # a request that hangs is made again at the next start

    def _run(self) -> None:
        with httpx.Client(timeout=_TIMEOUT_S, verify=self._trust) as client:
            while not self._closing.is_set():
                self._news.clear()
                for event in self._events.list(None, self._sent, KEPT):
                    if self._is_news(event):
                        if not self._deliver(client, event):
                            return
                        with contextlib.suppress(sqlite3.Error):
                            self._state.set("webhook_sent", event.id)
                    self._sent = event.id
                if not self._closing.is_set():
                    self._news.wait()

    def _is_news(self, event: Event) -> bool:
        """A fault that lasts is logged every few seconds, but pushed only now and then."""
        if event.level not in self._levels and not event.cleared:
            return False
        last = self._last.get((event.radar, event.kind))
        if last is not None and last.message == event.message and event.time < last.time + _REPEAT:
            return False
        self._last[event.radar, event.kind] = event
        return True

    def _deliver(self, client: httpx.Client, event: Event) -> bool:
        """False if the service stops first."""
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
                if 200 <= status < 300:
                    return True
                cause = f"status {status}"
                refusals += status < 500 and status not in (408, 429)
            if refusals == _MOST_REFUSALS:  # or one bad event would hold up all that follow
                _log.error("the webhook refuses event %d (%s); it is left out", event.id, cause)
                return True
            _log.warning("the webhook did not take event %d (%s); trying again", event.id, cause)
            if self._closing.wait(pause_s):
                return False
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
