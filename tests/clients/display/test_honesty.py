"""A picture that is frozen, clipped or missing frames says so."""

import itertools
import math
import re

import pytest
from playwright.sync_api import expect

from tests.service import rig
from tests.service.running import Service

from .analyser import CELL_M, IDEAL, MARKUP, STEPS, TARGET, WEAK_CELL, dbsm, sending
from .conftest import ingested

HIDE = """(hidden) => {
    globalThis.frame ??= requestAnimationFrame;
    globalThis.waiting ??= [];
    Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
    requestAnimationFrame = hidden ? (callback) => waiting.push(callback) : frame;
    for (const callback of hidden ? [] : waiting.splice(0)) requestAnimationFrame(callback);
    document.dispatchEvent(new Event("visibilitychange"));
}"""


def test_a_radar_that_stops_clips_or_loses_frames_is_shown_so(display, sender):
    shown = display("analyser").live()
    expect(shown.status("clipping")).to_have_text("No clipping")
    before = int(shown.status("drops").inner_text().split()[0])
    sender.lose, sender.matrix = 7, 100 * TARGET
    expect(shown.status("clipping")).to_have_text("Clipped")
    expect(shown.page.locator("#cell .badge")).to_have_text("Clipped")
    expect(shown.status("drops")).to_have_text(f"{before + 7} dropped")
    assert shown.csv("profile")[0]["flags"] == "clipped"

    sender.sending = False
    expect(shown.status("link")).to_have_text(re.compile(r"Stale: last frame \d+ s ago"))
    for panel in ("profile", "image", "cell", "signature", "history", "response"):
        expect(shown.page.locator(f"#{panel} .badge")).to_contain_text("Stale")
        expect(shown.page.locator(f"#{panel} .body")).to_have_css("filter", "grayscale(1)")

    sender.matrix, sender.sending = TARGET, True
    shown.live()
    expect(shown.page.locator("#profile .badge")).to_be_hidden()
    # The waterfall leaves the silence empty.
    shown.button("Hold").click()
    expect(shown.status("link")).to_contain_text("Held")
    times = sorted(set(shown.csv("history")[1]["time_s"]))
    start_s, gap_s = max((a, b - a) for a, b in itertools.pairwise(times) if b - a > 1.9)
    assert shown.colour("image", 0.5, -(start_s + gap_s / 2) / 15)[3] == 0
    assert shown.colour("image", 0.5, 0.001)[3] == 255


def test_clipping_shows_in_a_view_that_takes_no_frames(display, sender):
    shown = display("analyser", "events")
    expect(shown.status("clipping")).to_have_text("No clipping")
    sender.matrix = 100 * TARGET
    expect(shown.status("clipping")).to_have_text("Clipped")


def test_nothing_is_streamed_that_is_not_on_screen(display, sender, service):
    shown = display("analyser").live()
    shown.until(lambda: shown.streams() == ["matrices", "matrices", "response"])

    shown.page.evaluate(HIDE, True)
    shown.until(lambda: service.get("/v1/radars/analyser")["clients"] == 0)
    expect(shown.status("link")).to_contain_text("Paused")
    sender.matrix = 2 * TARGET
    shown.page.evaluate(HIDE, False)
    shown.until(lambda: shown.live().level("hh") > dbsm(1.9))

    shown.button("Hold").click()
    expect(shown.page.locator("#profile .badge")).to_contain_text("Held")
    shown.until(lambda: shown.streams() == [])
    shown.button("Hold").click()
    shown.button("Calibration").click()
    shown.until(lambda: shown.streams() == ["matrices", "matrices"])
    shown.button("Events").click()
    shown.until(lambda: shown.streams() == [])
    expect(shown.status("link")).to_have_text("Connected")


def test_old_frames_on_a_slow_link_do_not_pass_for_live(display, sender):
    shown = display("analyser").live()

    def radar_far_ahead(route):
        radars = route.fetch().json()
        radars[0] |= {"frame_rate_hz": 20}
        radars[0]["counters"]["next_sequence"] += 20 * 600
        route.fulfill(json=radars)

    shown.page.route("**/v1/radars", radar_far_ahead)
    expect(shown.status("link")).to_have_text("Delayed: 10 min behind the radar")


def test_noise_is_not_shown_as_a_measurement(display, sender):
    shown = display("analyser").live()
    # Noise of 1e-4 in each part, through 128 steps and a Hann window 1.5 cells wide.
    snr_db = -10 * math.log10(2e-8 * 1.5 / STEPS)
    expect(shown.element("hh")).to_contain_text(re.compile(r"± unknown · SNR \d+ dB"))
    # So strong a target's far sidelobes add a little to it.
    shown.until(lambda: -3 < shown.csv("cell")[1]["snr_db"][0] - snr_db < 1)
    shown.enter("Cursor range (m)", WEAK_CELL * CELL_M)
    expect(shown.element("hv")).to_contain_text(re.compile(r"< −\d+dBsm\s*under the noise"))
    expect(shown.element("hv")).not_to_contain_text("°")
    expect(shown.page.locator("#cell dd").first).to_have_text("—")
    assert shown.level("vv") == pytest.approx(dbsm(0.05), abs=0.06)


def test_a_calibrations_doubts_are_in_sight_and_in_what_is_saved(display, tmp_path):
    budget = {"interval_db": dict.fromkeys(("hh", "hv", "vh", "vv"), 0.42), "leakage_db": None}
    report = {"warnings": [MARKUP], "uncertainty": budget | {"terms": []}}
    path = "/v1/radars/analyser"
    # A service of its own, as a stored calibration stays.
    radars = [ingested("analyser", "Doubtful")]
    with Service(tmp_path, {"radars": radars}) as own, sending(own, "analyser"):
        sound, doubtful = (
            own.call("POST", f"{path}/calibrations", IDEAL | more)["id"]
            for more in ({}, {"report": report})
        )
        rig.activate(own, "analyser", doubtful)
        shown = display("analyser", at=own).live()
        expect(shown.page.locator(".warnings-bar")).to_contain_text(MARKUP)
        expect(shown.status("calibration")).to_have_text("Calibrated, with warnings")
        # The leakage is not stated, so the usual cross-talk adds to the gain's 0.42 dB.
        expect(shown.element("hh")).to_contain_text("± 0.49 dB")
        expect(shown.element("hv")).to_contain_text("± unknown")
        cell = shown.csv("cell")[1]
        assert cell["high_dbsm"][0] - cell["low_dbsm"][0] == pytest.approx(0.98, abs=0.02)
        assert "<b>a;" in shown.csv("profile")[0]["warning"]
        rig.activate(own, "analyser", sound)
        expect(shown.page.locator(".warnings-bar")).not_to_contain_text(MARKUP)
