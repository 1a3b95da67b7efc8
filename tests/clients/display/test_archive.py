"""The archive's view, and the past in the live one."""

import time
from datetime import timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from sinclair.service.io.archive.logbook import Logbook, LogEntry
from tests.models import numbered_frames
from tests.service import rig
from tests.service.io.archive.seasons import (
    DAY_S,
    NEAR,
    START,
    fill,
    frames,
    make_rows,
    with_warnings,
)
from tests.service.offline.files import gain
from tests.service.running import Service, until

ALARM_RED, TEXT = (0xB3, 0x26, 0x1E, 255), (0x1A, 0x20, 0x29, 255)
MARKUP = "<img src=x onerror=fail()>"


def write_season(folder, days=100, every_s=3600):
    """RCS rises through it. It has a gap from day 20 to 30, and is calibrated anew on day 50."""
    seconds = np.arange(0, days * DAY_S, every_s)
    seconds = seconds[(seconds < 20 * DAY_S) | (seconds >= 30 * DAY_S)]
    for factor, part in ((1, seconds[seconds < 50 * DAY_S]), (2, seconds[seconds >= 50 * DAY_S])):
        made = {"calibration": gain(factor), "every_s": every_s, **NEAR}
        [point] = make_rows([frames([0])], product="point", **made)
        values = point.result.data[0] + (part / DAY_S / 10)[:, None]
        fill(folder / "point", with_warnings(point, MARKUP), part, values)
        [power] = make_rows([frames([0])], **made)
        fill(folder / "power", power, part, power.result.data[0] + np.zeros((len(part), 1, 1, 1)))
    day, book = timedelta(days=1), Logbook(folder)
    gap = {"time": START + 20 * day, "stop": START + 30 * day, "message": "the tower fell"}
    book.add(LogEntry(level="warning", kind="archive_gap", **gap))
    book.add(LogEntry(time=START + 75 * day, level="alarm", kind="silent", message=MARKUP))


@pytest.fixture(scope="module")
def tower(browser, tmp_path_factory):
    profiles = [{"product": "power", "every_s": 10}]
    radars = [rig.radar("old"), rig.radar("now", archive=profiles), rig.radar("none")]
    service = Service(tmp_path_factory.mktemp("tower"), {"radars": radars})
    write_season(service.data_dir / "archive" / "old")
    with service:
        yield service


def shows(view, colour, across, down):
    """Whether a plot has that colour within a few pixels."""
    canvas = view.page.locator("#archive .chart:not([hidden]) canvas")
    box = view.page.locator("#archive .chart:not([hidden]) .u-over").bounding_box()
    read = """(canvas, [x, y]) => {
        const { left, top } = canvas.getBoundingClientRect();
        return [...canvas.getContext("2d").getImageData(x - left - 4, y - top - 4, 9, 9).data];
    }"""
    place = [box["x"] + across * box["width"], box["y"] + down * box["height"]]
    pixels = np.reshape(canvas.evaluate(read, place), (-1, 4))
    return (
        (pixels == colour).all(axis=1).any() if colour else np.ptp(pixels[:, :3], axis=1).max() > 50
    )


def test_a_season_is_drawn_with_its_changes_alarms_and_gaps(display, tower):
    view = display("old", "archive", at=tower)
    expect(view.page.locator("#archive .caption")).to_contain_text("of 2,160 rows")
    view.until(lambda: shows(view, ALARM_RED, 0.75, 0.01))
    assert shows(view, TEXT, 0.5, 0.3)
    assert not shows(view, TEXT, 0.6, 0.1)
    expect(view.page.locator("#archive-events")).to_contain_text("the tower fell")
    expect(view.page.locator("#archive .cautions")).to_have_text(MARKUP)

    view.field("Quantity").select_option("rcs_hh_dbsm")
    view.button("Day").click()
    expect(view.page.locator("#archive .caption")).to_contain_text("· 24 rows")
    notes, columns = view.csv("archive")
    assert (notes["warning"], columns["time"][0]) == (MARKUP, "2024-04-09T00:00:00.000Z")
    assert columns["rcs_hh_dbsm"][0] == pytest.approx(10 * np.log10(4 * np.pi / 4) + 9.9, abs=0.01)

    view.button("All").click()
    view.field("Series").select_option("power")
    expect(view.field("Quantity")).to_have_value("hh")
    view.until(lambda: shows(view, None, 0.1, 0.5))
    assert not shows(view, None, 0.25, 0.5)


def test_the_live_view_opens_with_its_past(display, tower):
    with rig.sender(tower, "now") as sender:
        start_ns, offsets = time.time_ns() - 300 * 10**9, [5 * 10**9 * k for k in range(60)]
        sender.send(numbered_frames.frames(0, 60), time_ns=start_ns, time_offsets_ns=offsets)
        until(lambda: tower.get("/v1/radars/now/archive/power")["rows"] >= 29)
        view = display("now", at=tower)
        sender.next = 60
        view.until(lambda: sender.push(1) and view.colour("image", 0.5, 0.4)[3] == 255)
        assert view.colour("image", 0.5, 0.9)[3] == 0
        _, columns = view.csv("history")
    assert columns["time_s"][0] < -295
    assert columns["hv_db_raw"][1] == pytest.approx(20 * np.log10(0.25 * 1.02), abs=0.1)
    assert np.isnan(columns["hv_deg"][1])


def test_a_radar_without_an_archive_says_how_to_get_one_and_recordings_are_pinned(display, tower):
    view = display("none", "archive", at=tower)
    expect(view.page.locator("#archive .badge")).to_contain_text("[[radars.archive]]")
    tower.call("POST", "/v1/radars/none/recording")
    tower.call("DELETE", "/v1/radars/none/recording")
    asked = (
        "performance.getEntriesByType('resource').filter(r => r.name.endsWith('/archive')).length"
    )
    before = view.page.evaluate(asked)
    view.page.wait_for_timeout(500)
    assert view.page.evaluate(asked) - before <= 2
    view.button("Recordings").click()
    view.button("Pin").click()
    expect(view.button("Delete")).to_be_disabled()
    assert tower.get("/v1/recordings")[0]["pinned"]
