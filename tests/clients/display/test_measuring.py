"""What the panels show and save is what stood before the radar."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.service.running import Service

from . import analyser
from .analyser import CELL, CELL_M, STEPS, TARGET, WEAK_CELL, dbsm
from .page import number

ELEMENTS = dict(zip(("hh", "hv", "vh", "vv"), TARGET.ravel(), strict=True))


def across(cell):
    return cell / (STEPS - 1)


def test_every_panel_gives_the_target_in_dbsm(display, sender):
    shown = display("analyser").live()
    expect(shown.status("origin")).to_have_text("Real data")
    expect(shown.status("calibration")).to_have_text("Calibrated")
    expect(shown.element("hv")).to_contain_text("90.0°")
    assert shown.cursor_m() == pytest.approx(CELL * CELL_M, abs=1e-3)
    notes, profile = shown.csv("profile")
    _, history = shown.csv("history")
    _, response = shown.csv("response")
    for name, truth in ELEMENTS.items():
        expect(shown.element(name)).to_contain_text("dBsm")
        assert shown.level(name) == pytest.approx(dbsm(truth), abs=0.02)
        assert profile[f"{name}_dbsm"][CELL] == pytest.approx(dbsm(truth), abs=0.01)
        assert profile[f"{name}_deg"][CELL] == pytest.approx(np.angle(truth, deg=True), abs=0.1)
        assert history[f"{name}_dbsm"][-1] == pytest.approx(dbsm(truth), abs=0.01)
        assert response[f"{name}_dbsm"][STEPS // 2] == pytest.approx(dbsm(truth), abs=0.2)
    assert profile["range_m"] == pytest.approx(np.arange(STEPS) * CELL_M)
    assert response["frequency_hz"] == pytest.approx(np.linspace(*analyser.BAND_HZ, STEPS))
    assert (notes["data"], notes["scale"], notes["flags"]) == ("real", "target", "none")
    assert notes["name"] == "'" + analyser.MARKUP.replace(";", ";'")

    # The dihedral is red in Pauli colours, and the waterfall lines up with the range axis.
    shown.field("Colour by").select_option("pauli")
    shown.until(lambda: shown.colour("image", across(WEAK_CELL), 0.01)[:3] > (120, 0, 0))
    assert max(shown.colour("image", across(WEAK_CELL), 0.01)[1:3]) < 60
    assert max(shown.colour("image", across(WEAK_CELL + 4), 0.01)[:3]) < 100
    _, waterfall = shown.csv("image")
    assert waterfall["even_dbsm"][WEAK_CELL] == pytest.approx(dbsm(0.1 / np.sqrt(2)), abs=0.05)

    shown.button("Raw").click()
    expect(shown.element("hh")).to_contain_text("dB raw")
    expect(shown.status("calibration")).to_have_text("Calibration off")
    assert "dBsm" not in shown.page.locator("body").inner_text()
    notes, profile = shown.csv("profile")
    assert profile["hv_db_raw"][CELL] == pytest.approx(20 * np.log10(0.3), abs=0.01)
    assert notes["calibration"] == "none"


def test_the_mouse_sets_the_cursor_the_gate_and_the_zoom(display, sender):
    shown = display("analyser").live()
    shown.page.mouse.click(*shown.point("profile", across(WEAK_CELL)))
    shown.until(lambda: abs(shown.level("vv") - dbsm(0.05)) < 0.05)

    shown.button("Gate").click()
    shown.drag("profile", across(WEAK_CELL - 10), across(WEAK_CELL + 10))
    shown.until(lambda: float(shown.field("Gate start (m)").input_value()) > 1)
    notes, response = shown.csv("response")
    assert float(notes["gate_stop_m"]) == pytest.approx((WEAK_CELL + 10) * CELL_M, abs=0.005)
    assert response["hh_dbsm"][STEPS // 2] == pytest.approx(dbsm(0.05), abs=0.2)

    shown.button("Zoom").click()
    shown.drag("profile", across(CELL - 10), across(CELL + 30))
    shown.until(lambda: len(set(shown.csv("image")[1]["range_m"])) < 50)
    shown.page.mouse.click(*shown.point("image", 0.25))
    shown.until(lambda: abs(shown.cursor_m() - CELL * CELL_M) < 1e-3)


def test_a_finger_drags_a_gate_on_a_tablet(display, sender):
    shown = display("analyser", viewport={"width": 820, "height": 1180}, has_touch=True).live()
    assert shown.page.evaluate("document.documentElement.scrollWidth") == 820
    shown.page.touchscreen.tap(*shown.point("profile", across(WEAK_CELL)))
    shown.until(lambda: abs(shown.cursor_m() - WEAK_CELL * CELL_M) < 1e-3)
    shown.button("Gate").tap()
    screen = shown.page.context.new_cdp_session(shown.page)
    for kind, cell in (("Start", 70), ("Move", 90), ("Move", 110), ("End", None)):
        points = (
            [dict(zip("xy", shown.point("profile", across(cell)), strict=True))] if cell else []
        )
        screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    stop = shown.field("Gate stop (m)")
    shown.until(lambda: abs(float(stop.input_value()) - 110 * CELL_M) < 0.01)


def test_the_keyboard_alone_is_enough(display, sender):
    shown = display("analyser").live()
    press = shown.page.keyboard.press
    for key, cell in (("n", WEAK_CELL), ("Shift+ArrowLeft", WEAK_CELL - 10), ("p", CELL)):
        press(key)
        shown.until(lambda cell=cell: abs(shown.cursor_m() - cell * CELL_M) < 1e-3)

    press("m")
    sender.matrix = 2 * TARGET
    shown.until(lambda: shown.level("hh") > dbsm(1.9))
    sender.matrix = TARGET
    shown.until(lambda: shown.level("hh") < dbsm(1.1))
    assert shown.csv("profile")[1]["hh_peak_dbsm"][CELL] == pytest.approx(dbsm(2), abs=0.01)

    press("?")
    expect(shown.page.get_by_role("dialog", name="Keys")).to_contain_text("Peak hold")
    press("Escape")
    shown.field("Radar").focus()
    for key in ("Tab", "Tab", "Enter"):
        press(key)
    expect(shown.page.locator("#wizard")).to_be_visible()


def test_a_png_holds_the_plots_and_says_what_they_are(display, sender):
    shown = display("analyser", color_scheme="dark").live()
    panel = shown.page.locator("#profile").bounding_box()
    picture = shown.png(shown.saver("profile", "PNG"))
    assert picture.width == round(panel["width"])
    pixels = np.asarray(picture, int)
    plot, caption = pixels[: int(panel["height"])], pixels[int(panel["height"]) + 2 :]
    x, _ = shown.point("profile", across(CELL))
    near_peak = plot[40:, int(x - panel["x"]) - 10 : int(x - panel["x"]) + 10]
    assert (near_peak[..., 0] - near_peak[..., 2] > 100).sum() > 10  # vv's orange
    assert np.median(plot) < 60 < caption.max()

    shown.button("Light").click()
    expect(shown.button("Dark")).to_be_visible()
    whole = shown.png(shown.button("Save PNG"))
    assert whole.width == 1280
    assert np.median(whole) > 200


def test_unmeasured_elements_are_not_made_up(display, service):
    with analyser.sending(service, "half", transmit=1):
        shown = display("half").live()
        expect(shown.status("calibration")).to_have_text("Uncalibrated")
        expect(shown.element("vv")).to_contain_text("not measured")
        expect(shown.button("vv")).to_be_disabled()
        expect(shown.page.locator("#signature .badge")).to_contain_text("all four elements")
        assert shown.level("vh") == pytest.approx(20 * np.log10(abs(TARGET[1, 0])), abs=0.02)
        assert np.isnan(shown.csv("profile")[1]["hv_db_raw"]).all()


def test_scans_are_shown_against_range_and_against_elevation(display, service):
    with analyser.sending(service, "scanner"):
        shown = display("scanner").live()
        expect(shown.page.locator("#image")).to_have_attribute("data-condition", "live")
        _, scan = shown.csv("image")
        assert sorted(set(scan["azimuth_deg"])) == [-10, 0, 10]
        assert scan["hh_db_raw"][WEAK_CELL] == pytest.approx(20 * np.log10(0.05), abs=0.05)

        shown.field("Image").last.select_option("face")
        shown.until(lambda: "elevation_deg" in shown.csv("image")[1])
        assert shown.csv("image")[1]["elevation_deg"] == [0, 0, 0, 5, 5, 5]


def test_doppler_shows_the_rain_approaching_two_kilometres_out(display, service):
    shown = display("fmcw").live()
    expect(shown.status("origin")).to_have_text("Simulated")
    shown.field("Doppler").select_option("on")
    shown.until(lambda: "doppler_spectrum" in shown.streams())
    _, image = shown.csv("image")
    range_m, velocity, level = (np.array(column) for column in image.values())
    weight = 10 ** (level / 10) * ((range_m > 1450) & (range_m < 1750))
    assert np.average(velocity, weights=weight) == pytest.approx(-5, abs=1.5)


def test_a_coherent_on_receive_radar_has_a_mueller_matrix(display, service):
    shown = display("cor").live()
    shown.enter("Cursor range (m)", 8.85)  # the sphere's near face
    _, mueller = shown.csv("mueller")
    assert mueller["transmitted_v"][0] > 30 * mueller["transmitted_h"][0]
    expect(shown.page.locator("#mueller tbody td").first).to_have_text("1.000")
    _, signature = shown.csv("signature")
    assert max(signature["copol_over_peak"] + signature["crosspol_over_peak"]) == 1
    shown.until(lambda: shown.streams() == ["covariance", *["matrices"] * 2, "mueller", "response"])
    assert all("rate_hz=" in socket.url for socket in shown.sockets)


@pytest.mark.parametrize("velocity_m_s", [0.05, -2])
def test_a_mover_on_the_35_ghz_radar_shows_its_velocity_and_matrix(display, tmp_path, velocity_m_s):
    elements = {"hh": [0, 0], "hv": [-9, 40], "vv": [-3, 120]}
    mover = {"kind": "matrix", "range_m": 50, "travel_m": 20, **elements}
    radar = {"id": "chirp35", "source": {"kind": "simulator", "preset": "chirp35"}}
    with Service(tmp_path, {"radars": [radar]}) as own:
        own.call(
            "PUT", "/v1/radars/chirp35/scene", {"targets": [mover | {"velocity_m_s": velocity_m_s}]}
        )
        shown = display("chirp35", at=own).live()
        shown.button("Targets").click()
        shown.field("Doppler").select_option("on")
        cells = shown.page.locator("#targets tbody tr").first.locator("td")

        def read():
            away, _, *levels, turn_deg = map(number, cells.all_inner_texts()[2:] or ["", "", ""])
            return (away, levels, turn_deg) if abs(away - velocity_m_s) < 0.005 else None

        _, levels, turn_deg = shown.until(read)
        assert levels == pytest.approx([0, -9, -9, -3], abs=0.5)
        assert turn_deg == pytest.approx(120, abs=3)
        assert "doppler_spectrum" in shown.streams()
