"""The webhook, against a receiver on loopback that is slow, busy or choosy."""

import contextlib
import http.server
import json
import threading
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from sinclair.service.live.config import WebhookConfig
from sinclair.service.live.supervision import webhook
from sinclair.service.live.supervision.events import Event, Events
from sinclair.service.store import Database, RadarState

from ..running import until


@contextlib.contextmanager
def posting(folder, answer):
    """``answer(body)`` gives the status and the headers. Yields the events and the database."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            status, headers = answer(
                json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            )
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()

        def log_message(self, *_):
            pass

    with contextlib.ExitStack() as stack:
        server = stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        stack.callback(server.shutdown)
        database = stack.enter_context(contextlib.closing(Database(folder)))
        events = stack.enter_context(contextlib.closing(Events(database)))
        config = WebhookConfig(url=f"http://127.0.0.1:{server.server_port}/hook")
        stack.callback(webhook.Webhook(config, events, database).close)
        yield events, RadarState(database, "")


def test_nothing_is_posted_before_the_time_that_the_receiver_asks_for(tmp_path):
    posts = []

    def answer(body):
        posts.append((time.monotonic(), body["kind"]))
        return (429, {"Retry-After": "2"}) if len(posts) == 1 else (202, {})

    with posting(tmp_path, answer) as (events, _):
        events.raise_alarm("a", "first", "one")
        until(lambda: posts)
        events.raise_alarm("a", "second", "two")
        until(lambda: len(posts) == 3)
    assert [kind for _, kind in posts] == ["first", "first", "second"]
    assert posts[1][0] - posts[0][0] >= 2


def test_retry_after_may_be_a_date_or_nonsense():
    date = format_datetime(datetime.now(UTC) + timedelta(seconds=1000), usegmt=True)
    assert webhook.retry_after_s(date) == pytest.approx(1000, abs=60)
    waits_s = [webhook.retry_after_s(text) for text in ("", "soon", "-5", "nan", "1e99")]
    assert waits_s == [0, 0, 0, 0, 3600]


@pytest.mark.parametrize("trouble", ["slow", "failing"])
def test_one_post_holds_up_no_other_alarm_but_its_own_end(tmp_path, monkeypatch, trouble):
    monkeypatch.setattr(webhook, "_FIRST_PAUSE_S", 0.01)
    monkeypatch.setattr(webhook, "_LONGEST_PAUSE_S", 0.05)
    taken, mended = [], threading.Event()

    def answer(body):
        if body["id"] == 1 and not mended.wait(60 if trouble == "slow" else 0):
            return 500, {}
        taken.append(body["id"])
        return 200, {}

    with posting(tmp_path, answer) as (events, state):
        events.raise_alarm("a", "silent", "one")
        events.clear_alarm("a", "silent", "two")
        events.raise_alarm("a", "stalled", "three")
        until(lambda: taken)
        assert (taken, state.get("webhook_sent")) == ([3], 0)  # A restart would send the first.
        mended.set()
        until(lambda: state.get("webhook_sent") == 3)
    assert list(dict.fromkeys(taken)) == [3, 1, 2]


def test_the_body_suits_teams_and_slack():
    event = Event(id=1, time=datetime.now(UTC), radar="a", level="alarm", kind="x", message="1 < 2")
    teams = webhook.body_of(event, "https://flows.example/hook")
    (attachment,) = teams["attachments"]
    assert (teams["type"], teams["id"]) == ("message", 1)
    assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
    assert attachment["content"]["body"][0]["text"] == teams["text"] == "Sinclair alarm, a: 1 < 2"
    slack = webhook.body_of(event, "https://hooks.slack.com/services/SECRET")
    assert (slack["text"], "attachments" in slack) == ("Sinclair alarm, a: 1 &lt; 2", False)
