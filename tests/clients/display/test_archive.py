"""The archive's view, and the past in the live one."""

import dataclasses
import itertools
import time
from datetime import timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from sinclair.service import Description
from sinclair.service.core.frames import CALIBRATION_UNDER_WAY
from sinclair.service.io.archive.logbook import Logbook, LogEntry
from tests.models import numbered_frames, surfaces
from tests.models.physics import round_trip
from tests.service import rig
from tests.service.io.archive.seasons import (
    DAY_S,
    NEAR,
    START,
    fill,
    frames,
    keep,
    make_rows,
    with_warnings,
)
from tests.service.offline.files import gain
from tests.service.processing import field
from tests.service.processing.drift import season
from tests.service.processing.surface import scenes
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
    sweeps = scenes.recorded(surfaces.ground(9, 40, 5), 64)  # a metre over the stated ground
    blocks = [dataclasses.replace(field.block(sweeps), time_ns=frames(np.arange(64) / 64).time_ns)]
    mount = scenes.CALIBRATION, scenes.mounted(10, 40, 5)
    keep(folder / "sigma0", make_rows(blocks, *mount, product="sigma0"))
    day, book = timedelta(days=1), Logbook(folder)
    gap = {"time": START + 20 * day, "stop": START + 30 * day, "message": "the tower fell"}
    book.add(LogEntry(level="warning", kind="archive_gap", **gap))
    book.add(LogEntry(time=START + 75 * day, level="alarm", kind="silent", message=MARKUP))


def write_weather(folder):
    """Four days of hourly rows. Soil is sensed from the third. Hours 30 to 33 are a wizard's."""
    blocks = []
    for hour in range(96):
        air_c = 8 * np.sin(hour / 24 * 2 * np.pi)
        values = {"air_temperature_c": air_c} | (
            {"soil_moisture": hour / 400} if hour >= 48 else {}
        )
        placing = 30 <= hour < 34
        block = frames([3600 * hour], 0.01 if placing else 1 + air_c / 50, sequence=hour)
        housekeeping = {name: np.float32([value]) for name, value in values.items()}
        warnings = (CALIBRATION_UNDER_WAY,) * placing
        blocks.append(dataclasses.replace(block, housekeeping=housekeeping, warnings=warnings))
    keep(folder / "point", make_rows(blocks, product="point", every_s=3600, **NEAR))


@pytest.fixture(scope="module")
def tower(browser, tmp_path_factory):
    profiles = [{"product": "power", "every_s": 10}]
    radars = [rig.radar("old"), rig.radar("now", archive=profiles), rig.radar("none")]
    radars += [rig.radar("sensed"), rig.radar("drifting")]
    service = Service(tmp_path_factory.mktemp("tower"), {"radars": radars})
    write_season(service.data_dir / "archive" / "old")
    write_weather(service.data_dir / "archive" / "sensed")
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


def test_housekeeping_is_drawn_under_the_product_and_a_wizard_leaves_no_dip(display, tower):
    view = display("sensed", "archive", at=tower)
    names = view.page.locator("#archive .strip-name")
    expect(names).to_have_text(["air_temperature_c", "soil_moisture"])
    view.field("Quantity").select_option("rcs_hh_dbsm")

    def line_heights(chart, across):
        """Return the shares of a chart's height at which its line crosses this column."""
        read = """(chart, across) => {
            const [canvas, over] = ["canvas", ".u-over"].map((part) => chart.querySelector(part));
            const [all, box] = [canvas, over].map((part) => part.getBoundingClientRect());
            const [x, y] = [box.left - all.left + across * box.width, box.top - all.top];
            return [...canvas.getContext("2d").getImageData(x, y, 1, box.height).data];
        }"""
        red, _, blue, alpha = np.reshape(chart.evaluate(read, across), (-1, 4)).T
        return np.flatnonzero((blue > red + 60) & (alpha > 0)) / len(red)

    product, air, soil = view.page.locator("#archive .chart:not([hidden])").all()
    view.until(lambda: len(line_heights(soil, 0.8)))
    assert not len(line_heights(soil, 0.3))
    assert line_heights(air, 6 / 96).mean() < 0.45 < 0.7 < line_heights(air, 18 / 96).mean()
    # The product's axis is not stretched by the 40 dB dip, whose rows are left out.
    view.until(lambda: len(low := line_heights(product, 18 / 96)) and low.mean() > 0.6)
    assert not len(line_heights(product, 31.5 / 96))
    _, columns = view.csv("archive")
    assert columns["housekeeping_air_temperature_c"][6] == pytest.approx(8)
    assert columns["flags"][30] == "calibrating"
    view.button("air_temperature_c").click()
    expect(names).to_have_text(["soil_moisture"])


def test_the_measured_drift_is_drawn_under_an_image_too(display, tower):
    site, calibration = season.calibrated("Stepped")
    blocks = []
    for hour in range(4):
        samples = site.record([(season.WIRE, site.radar.range_m), site.reflector], hour / 10)
        at_ns = season.CALIBRATED_NS + hour * season.HOUR_NS
        blocks.append(season.block(samples, at_ns, sequence=hour * len(samples)))
    rows = make_rows(blocks, calibration, Description.from_table(site.radar.table), every_s=3600)
    keep(tower.data_dir / "archive" / "drifting" / "power", rows)
    view = display("drifting", "archive", at=tower)
    names = view.page.locator("#archive .strip-name")
    expect(names).to_have_text(["Drift (dB)", "Drift (°)", "Drift (ns)"])
    drift_db = view.csv("archive")[1]["drift_db_vv"][-1]
    assert drift_db == pytest.approx(rows[-1].result.extras["drift_db"][0, 1, 1], abs=1e-3)
    assert abs(drift_db) > 0.1


def test_the_live_view_draws_the_gates_displacement(display, tower):
    view = display("none", at=tower)
    with rig.sender(tower, "none") as sender:
        view.until(lambda: sender.push(1) and view.status("link").inner_text() == "Live")
        view.enter("Gate start (m)", 2)
        view.enter("Gate stop (m)", 4)
        view.button("Coherence").click()
        away_m = itertools.count(0, 2e-4)

        def has_moved():
            turn = round_trip(np.linspace(*numbered_frames.BAND_HZ, 128), next(away_m))
            sender.send((numbered_frames.frames(0, 1) * turn).astype("c8"))
            if view.saver("coherence", "CSV").is_disabled():
                return None
            columns = view.csv("coherence")[1]
            return len(columns["frame"]) > 5 and columns

        columns = view.until(has_moved)
    assert set(view.streams()) == {"coherence", "matrices"}
    steps_m = np.diff(columns["displacement_m_hh"]) / np.diff(columns["frame"])
    assert np.median(steps_m) == pytest.approx(2e-4, rel=0.01)


def test_the_footprint_of_sigma0_is_drawn_like_its_own_quantities(display, tower):
    view = display("old", "archive", at=tower)
    view.field("Series").select_option("sigma0")
    view.field("Quantity").select_option("height_m")
    assert view.csv("archive")[1]["height_m"] == [pytest.approx(9, abs=0.05)]
    view.field("Quantity").select_option("gamma0_db")
    gamma0_db = surfaces.SOIL_DB[1, 1] - 10 * np.log10(np.cos(np.radians(40)))
    assert view.csv("archive")[1]["gamma0_db_vv"] == [pytest.approx(gamma0_db, abs=1)]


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
