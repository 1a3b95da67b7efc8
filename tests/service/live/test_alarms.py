"""What must not look healthy, and how an operator who is elsewhere hears of it."""

import contextlib
import http.server
import json
import re
import shutil
import subprocess
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest

from sinclair.dsp import Quality
from sinclair.service.live.supervision import sequence_checks
from tests.models import numbered_frames

from .. import rig
from ..running import ForkedService, receive, until

RULES = Path(__file__).parents[3] / "docker" / "alerts.yml"
QUICK = {"silence_s": 0.5}


@contextlib.contextmanager
def webhook():
    """Takes posts only while ``up``."""
    hook = types.SimpleNamespace(up=False, refused=0, taken=[])

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            up = hook.up
            hook.refused += not up
            hook.taken += [body] * up
            self.send_response(204 if up else 503)
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        hook.url = f"http://127.0.0.1:{server.server_port}/hook/s3cret"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield hook
        finally:
            server.shutdown()


def test_silence_is_an_alarm_that_reaches_the_webhook_through_refusals_and_a_kill(tmp_path):
    np.save(tmp_path / "raw.npy", numbered_frames.frames(0, 3))
    replay = rig.radar("waits", source={"kind": "replay", "path": "raw.npy"}, health=QUICK)
    with webhook() as hook:
        config = {"webhook": {"url": hook.url}, "radars": [rig.radar("a", health=QUICK), replay]}
        service = ForkedService(tmp_path, config)
        with service:
            until(lambda: hook.refused >= 2)
            assert service.get("/health")["status"] == "degraded"
            assert 'sinclair_alarm{kind="silent",radar="a"} 1' in service.http.get("/metrics").text
            (alarm,) = service.get("/v1/radars/a")["alarms"]
            assert "s3cret" not in service.log
            service.stop(kill=True)
        hook.up = True
        with service, rig.sender(service, "a") as radar:
            until(lambda: service.get("/health")["status"] == "degraded")
            until(lambda: radar.push(1) and service.get("/health")["status"] == "ok")
            until(lambda: any(post["cleared"] for post in hook.taken))
    assert hook.taken[0].items() >= alarm.items()
    assert "sent nothing" in hook.taken[0]["text"]
    assert {(post["radar"], post["kind"]) for post in hook.taken} == {("a", "silent")}


@pytest.mark.parametrize(
    ("pauses_s", "stated_s", "limit_s"),
    [
        ([], 0, 10),
        ([0.01] * 500, 0.01, 10),
        ([], 60, 300),
        ([4] * 3, 0, 20),
        (([60] + [0.01] * 50) * 3, 0, 300),  # bursts
        ([0.1] * 50 + [3600] + [0.1] * 5, 0, 10),  # one outage
        ([3600] * 2 + [0.5] * 200, 0, 10),  # two, long ago
    ],
)
def test_silence_is_ten_seconds_or_five_usual_intervals(monkeypatch, pauses_s, stated_s, limit_s):
    clock = types.SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(sequence_checks, "time", clock)
    silence = sequence_checks.SilenceCheck()
    for pause_s in pauses_s:
        clock.now += pause_s
        silence.note_block()
    clock.now += 0.99 * limit_s
    assert not silence.overdue_s(stated_s, None)
    clock.now += 0.02 * limit_s
    assert silence.overdue_s(stated_s, None)


def test_times_that_run_backwards_or_are_implausible_are_flagged(tmp_path):
    now_ns, bad = time.time_ns(), Quality.BAD_TIME
    cases = [
        (now_ns, [0, 10, 10], [0, 0, 0]),
        (now_ns, [20, 15, 30], [0, bad, 0]),
        (now_ns - 3600 * 10**9, [0, 1, 2], [bad] * 3),
        (now_ns // 10**9, [0, 1, 2], [bad] * 3),  # seconds, sent as nanoseconds
        (2 * now_ns, [0, 1, 2], [bad] * 3),
        (now_ns, [40, 50, 60], [0, 0, 0]),
    ]
    with (
        ForkedService(tmp_path, {"radars": [rig.radar("a")]}) as service,
        service.socket("/v1/radars/a/stream?mode=lossless") as stream,
        rig.sender(service, "a") as radar,
    ):
        radar.send(numbered_frames.frames(0, 1), time_ns=now_ns)
        receive(stream)  # the kernels are ready
        for time_ns, offsets, flags in cases:
            radar.send(numbered_frames.frames(0, 3), time_ns=time_ns, time_offsets_ns=offsets)
            header, _ = receive(stream)
            assert (header["flags"], header["time_ns"]) == (flags, time_ns + offsets[0])
        assert service.get("/v1/radars/a")["counters"]["bad_time"] == 10
        assert "bad_time" in {event["kind"] for event in service.get("/v1/events")}
        assert not service.get("/v1/events?start=2200-01-01")
        served = set(re.findall(r"^# TYPE (\w+)", service.http.get("/metrics").text, re.MULTILINE))
    assert set(re.findall(r"sinclair_\w+", RULES.read_text())) <= served


def test_promtool_accepts_the_alert_rules_and_they_fire(tmp_path):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    series = {
        'sinclair_alarm{radar="a",kind="silent"}': "1x9",
        'sinclair_degraded{radar="a"}': "1x9",
        'sinclair_degraded{radar="b"}': "1x9",
        'sinclair_frames_lost_total{radar="a"}': "0+5x9",
        'sinclair_frames_lost_total{radar="b"}': "7x9",
    }
    firing = {"SinclairAlarm": "a", "SinclairDegraded": "b", "SinclairLosingFrames": "a"}
    expected = {
        "expr": 'count by (alertname, radar) (ALERTS{alertstate="firing"})',
        "eval_time": "8m",
        "exp_samples": [
            {"labels": f'{{alertname="{name}",radar="{radar}"}}', "value": 1}
            for name, radar in firing.items()
        ],
    }
    inputs = [{"series": name, "values": values} for name, values in series.items()]
    case = {"interval": "1m", "input_series": inputs, "promql_expr_test": [expected]}
    (tmp_path / "case.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case]}))
    subprocess.run(["promtool", "check", "rules", RULES], check=True)
    subprocess.run(["promtool", "test", "rules", tmp_path / "case.yml"], check=True)
