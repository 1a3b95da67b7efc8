"""Pushes events to the URL in the configuration's ``[webhook]`` table, such as a chat room's.

By default those are the alarms and their ends. Each is retried until the server takes it. Posts
start in the order of the events, but one that is slow or keeps failing lets later ones pass. Only
an alarm and its end never overtake each other.

The event log is the queue, and the database holds the id up to which all events were sent. So what
a restart interrupts is sent afterwards, and an event may arrive twice.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import sqlite3
import ssl
import threading
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Any, get_args
from urllib.parse import urlsplit
from xml.sax.saxutils import escape

import httpx

from ...sources.base import Level
from ...store import Database, RadarState
from ..config import WebhookConfig
from .events import MOST_EVENTS, Event, Events

# These limits are all chosen values, which trade a prompt delivery against load on the server.

# How long a post may take in all. The time doubles at each time-out, up to the second value, so
# that a slow server does get its event.
_FIRST_TIMEOUT_S, _LONGEST_TIMEOUT_S = 10.0, 160.0
# The next post waits this long for the answer to the last, which keeps the order at a quick server.
_HEAD_START_S = 1.0
_MOST_OPEN_POSTS = 16
# After a failure, the pause before the next post doubles from the first value up to the second.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 60.0
# A server's Retry-After is obeyed up to this time, so that a wrong one cannot silence the alarms.
_LONGEST_RETRY_AFTER_S = 3600.0
# After this many failures in a row, an event lets the later ones try.
_FAILURES_PER_TURN = 3
# An event is left out after this many refusals.
_MOST_REFUSALS = 5
# A lasting fault is logged every few seconds, but the same message is pushed only this often.
_REPEAT_S = 600.0
# How long a stop waits for the thread. A post that is cut off is made again at the next start.
_JOIN_S = 1
_SLACK_HOSTS = ("hooks.slack.com", "hooks.slack-gov.com")
_log = logging.getLogger("sinclair.webhook")


@dataclass(eq=False)
class _Delivery:
    """An event that the server has not taken yet."""

    event: Event
    is_open: bool = False
    """Whether a post of the event is waiting for its answer."""
    failures: int = 0
    refusals: int = 0
    timeout_s: float = _FIRST_TIMEOUT_S


class Webhook:
    """Posts events from an event loop on a thread of its own, which alone uses its state."""

    def __init__(self, config: WebhookConfig, events: Events, database: Database) -> None:
        self._url, self._events = config.url.get_secret_value(), events
        levels = get_args(Level)  # from the least serious to the most
        self._levels = levels[levels.index(config.level) :]
        self._state = RadarState(database, "")  # the service's own state, which no radar has
        newest = max((event.id for event in events.list(None, None, 1)), default=0)
        sent = self._state.get("webhook_sent")
        self._seen_id: int = newest if sent is None else min(sent, newest)
        """The id of the last event that was queued or skipped. A new webhook sends no old ones."""
        self._waiting: list[_Delivery] = []
        self._save_progress()
        certificate = config.ca_certificate
        self._verify = (
            True if certificate is None else ssl.create_default_context(cafile=certificate)
        )
        self._last_pushed: dict[tuple[str, str], tuple[str, float]] = {}
        """By radar and kind, the last message and when it was queued, on the monotonic clock."""
        self._pause_s = _FIRST_PAUSE_S
        self._paused_until_s = self._retry_after_s = 0.0
        """When our own pause ends, and the one that the server asked for, on that clock."""
        self._is_closing = False
        self._loop, self._woken = asyncio.new_event_loop(), asyncio.Event()
        events.listeners.append(lambda event: self._wake())
        self._thread = threading.Thread(target=self._run, name="webhook", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_closing = True
        self._wake()
        self._thread.join(_JOIN_S)

    def _wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has been closed.
            self._loop.call_soon_threadsafe(self._woken.set)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._keep_posting())

    async def _keep_posting(self) -> None:
        posts: set[asyncio.Task[None]] = set()
        async with httpx.AsyncClient(timeout=None, verify=self._verify) as client:
            while not self._is_closing:
                self._woken.clear()
                self._queue_new_events()
                pause_s = max(self._paused_until_s, self._retry_after_s) - time.monotonic()
                if pause_s <= 0 and (delivery := self._next_delivery()) is not None:
                    delivery.is_open = True
                    posts.add(post := asyncio.create_task(self._attempt(client, delivery)))
                    post.add_done_callback(posts.discard)
                    await asyncio.wait([post], timeout=_HEAD_START_S)
                    continue
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._woken.wait(), pause_s if pause_s > 0 else None)
            for post in posts:
                post.cancel()

    def _queue_new_events(self) -> None:
        for event in self._events.list(None, self._seen_id, MOST_EVENTS):
            self._seen_id = event.id
            if self._should_push(event):
                self._waiting.append(_Delivery(event))
                self._paused_until_s = min(self._paused_until_s, time.monotonic() + _FIRST_PAUSE_S)
        del self._waiting[:-MOST_EVENTS]  # The log keeps no more than these either.

    def _should_push(self, event: Event) -> bool:
        """Return whether an event is serious enough or ends an alarm, and is no recent repeat."""
        if event.level not in self._levels and not event.cleared:
            return False
        now_s = time.monotonic()
        message, pushed_s = self._last_pushed.get((event.radar, event.kind), (None, now_s))
        if message == event.message and now_s < pushed_s + _REPEAT_S:
            return False
        self._last_pushed[event.radar, event.kind] = event.message, now_s
        return True

    def _next_delivery(self) -> _Delivery | None:
        """Return the oldest event that may be posted now, among those with the fewest turns."""
        if sum(delivery.is_open for delivery in self._waiting) >= _MOST_OPEN_POSTS:
            return None
        earlier: set[tuple[str, str, bool]] = set()
        ready = []
        for delivery in self._waiting:
            radar, kind, cleared = delivery.event.radar, delivery.event.kind, delivery.event.cleared
            if not delivery.is_open and (radar, kind, not cleared) not in earlier:
                ready.append(delivery)
            earlier.add((radar, kind, cleared))
        return min(ready, key=lambda d: d.failures // _FAILURES_PER_TURN, default=None)

    async def _attempt(self, client: httpx.AsyncClient, delivery: _Delivery) -> None:
        """Post an event once, and note what came of it."""
        body = body_of(delivery.event, self._url)
        try:
            async with (
                asyncio.timeout(delivery.timeout_s),
                client.stream("POST", self._url, json=body) as answer,
            ):
                self._note_answer(delivery, answer)
        except TimeoutError:
            delivery.timeout_s = min(2 * delivery.timeout_s, _LONGEST_TIMEOUT_S)
            self._note_failure(delivery, "a time-out")
        except Exception as error:  # Whatever went wrong, the event must not be posted in a rush.
            self._note_failure(delivery, type(error).__name__)  # Its text may quote the secret URL.
        finally:
            delivery.is_open = False
            self._woken.set()

    def _note_answer(self, delivery: _Delivery, answer: httpx.Response) -> None:
        cause = f"status {answer.status_code}"
        if answer.is_success:
            self._pause_s, self._paused_until_s = _FIRST_PAUSE_S, 0.0
            for other in self._waiting:  # The server is back, so the rest go in their order.
                other.failures = 0
        else:
            asked_s = retry_after_s(answer.headers.get("Retry-After", ""))
            self._retry_after_s = max(self._retry_after_s, time.monotonic() + asked_s)
            delivery.refusals += _is_refusal(answer.status_code)
            if delivery.refusals < _MOST_REFUSALS:
                self._note_failure(delivery, cause)
                return
            _log.error(
                "the webhook refuses event %d (%s); it is left out", delivery.event.id, cause
            )
        self._waiting = [other for other in self._waiting if other is not delivery]
        self._save_progress()

    def _note_failure(self, delivery: _Delivery, cause: str) -> None:
        _log.warning(
            "the webhook did not take event %d (%s); trying again", delivery.event.id, cause
        )
        delivery.failures += 1
        self._paused_until_s = time.monotonic() + self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    def _save_progress(self) -> None:
        """Store the id up to which nothing waits. On a full disk, a restart repeats some events."""
        sent_id = self._waiting[0].event.id - 1 if self._waiting else self._seen_id
        with contextlib.suppress(sqlite3.Error):
            self._state.set("webhook_sent", sent_id)


def body_of(event: Event, url: str) -> dict[str, Any]:
    """Return the event's JSON, with its sentence in the forms that chat rooms show.

    Slack shows ``text``, in which ``&``, ``<`` and ``>`` are markup. A workflow of Microsoft Teams
    shows the Adaptive Card in ``attachments``. Slack gives that key another meaning, so
    its body has none.
    """
    text = f"Sinclair {'cleared' if event.cleared else event.level}, {event.radar}: {event.message}"
    body = event.model_dump(mode="json")
    if urlsplit(url).hostname in _SLACK_HOSTS:
        return body | {"text": escape(text)}
    block = {"type": "TextBlock", "text": text, "wrap": True}
    card = {"type": "AdaptiveCard", "version": "1.2", "body": [block]}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
    return body | {"text": text, "type": "message", "attachments": [attachment]}


def retry_after_s(header: str) -> float:
    """Return the wait that a Retry-After header asks for, as seconds or as a date; or else 0."""
    try:
        wait_s = float(header)
    except ValueError:
        try:
            date = parsedate_to_datetime(header)
        except (ValueError, OverflowError):
            return 0.0
        wait_s = (date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
    return min(wait_s, _LONGEST_RETRY_AFTER_S) if wait_s > 0 else 0.0


def _is_refusal(status: int) -> bool:
    """Return whether a failure's status blames the request, so that waiting will not help."""
    passing = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    return status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in passing
