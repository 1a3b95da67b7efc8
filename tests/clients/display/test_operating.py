"""An operator's day: calibrating, processing, recording and replaying."""

import io
import json
import tarfile

import numpy as np
import pytest
from playwright.sync_api import expect

from .analyser import CELL, CELL_M, IDEAL, MARKUP, dbsm

SPHERE_M = 9.85  # the near face of the simulator's 0.3 m sphere


def cross_pol_db(shown):
    """The worse of hv and vh below hh, as the mean power over the history of the cursor's cell."""
    shown.button("Live").click()
    _, history = shown.until(lambda: len((saved := shown.csv("history"))[1]["frame"]) > 8 and saved)
    power = {n[:2]: np.mean(10 ** (np.array(history[n]) / 10)) for n in history if "_db" in n}
    shown.button("Calibration").click()
    return 10 * np.log10(max(power["hv"], power["vh"]) / power["hh"])


def test_the_wizard_lowers_the_cross_pol_of_a_sphere_by_20_db(display, service):
    shown = display("chirp35", "calibration").live()
    page, wizard = shown.page, shown.page.locator("#wizard")
    expect(shown.status("calibration")).to_have_text("Uncalibrated")
    shown.enter("Cursor range (m)", SPHERE_M)
    # What is typed outlasts a look at the live view.
    wizard.get_by_label("Name").fill(MARKUP)
    wizard.get_by_label("Diameter (m)").first.fill("0.25")
    before_db = cross_pol_db(shown)

    expect(shown.button("Start")).to_be_enabled()
    expect(wizard.get_by_label("Diameter (m)").first).to_have_value("0.25")
    shown.button("Start").press("Enter")
    for step in ("Background", "0.25 m diameter", "Dihedral-0", "Dihedral-22.5", "Solve", "Verify"):
        expect(wizard.locator("[aria-current=step]")).to_contain_text(step)
        page.keyboard.press("Enter")
    expect(wizard).to_contain_text("passed")
    expect(page.locator("#report .tools")).to_contain_text(f"{MARKUP} (not active)")
    shown.button("Errors").click()
    expect(page.locator("#report")).to_contain_text("Isolation")
    _, errors = shown.csv("report")
    assert np.median(errors["Isolation: Cross-talk error (dB)"]) < -40
    shown.button("Activate", "#wizard").click()

    expect(shown.status("calibration")).to_have_text("Calibrated")
    shown.until(lambda: abs(shown.cursor_m() - SPHERE_M) < 0.15)
    shown.until(lambda: abs(shown.level("hh") - 10 * np.log10(np.pi * 0.15**2)) < 0.5)
    after_db = cross_pol_db(shown)
    print(f"cross-pol of the sphere: {before_db:.1f} dB, then {after_db:.1f} dB")
    assert after_db <= before_db - 20

    expect(page.locator("#active")).to_contain_text(MARKUP)
    assert page.locator("img, main b:not(.matrix b)").count() == 0
    shown.button("Roll back", "#wizard").click()
    expect(shown.status("calibration")).to_have_text("Uncalibrated")
    shown.button("History").click()
    expect(page.locator("#stored tbody tr").first).to_contain_text("Rolled back to no calibration")


def test_the_wizard_offers_a_step_for_a_reference_reflector(display, service):
    service.http.delete("/v1/radars/chirp35/procedure")  # a finished one hides the form
    shown = display("chirp35", "calibration")
    wizard = shown.page.locator("#wizard")
    wizard.get_by_label("Reference reflector's range (m)").fill("20")
    shown.button("Start").click()
    expect(wizard.locator("[aria-current=step]")).to_contain_text("Background")
    expect(wizard).to_contain_text("Reference")
    steps = service.get("/v1/radars/chirp35/procedure")["steps"]
    service.http.delete("/v1/radars/chirp35/procedure")
    assert (steps[-2]["target"]["kind"], steps[-2]["range_m"]) == ("reference", 20)


def test_calibrations_are_imported_compared_and_exported(display, sender, service):
    shown = display("analyser", "calibration").live()
    chooser = shown.page.locator("input[type=file]")

    def upload(content):
        chooser.set_input_files({"name": "c.json", "mimeType": "", "buffer": content.encode()})

    upload("{")
    expect(shown.page.locator(".notice")).to_contain_text("JSON")
    upload(json.dumps(IDEAL | {"receive": [[1, 0], [0, 2]], "units": "relative", "name": "new"}))
    shown.button("Change from active").click()
    expect(shown.page.locator("#report")).to_contain_text("Worst leakage")
    assert shown.csv("report")[1]["vv: Change in level (dB)"][0] == pytest.approx(-6.02, abs=0.01)

    assert json.loads(shown.download(shown.button("Export").first))["name"] == "new"
    shown.button("Activate", "#stored").click()
    expect(shown.status("calibration")).to_have_text("Calibrated, relative")
    expect(shown.element("hh")).to_contain_text("dB rel.")
    shown.button("Roll back", "#active").click()
    expect(shown.element("hh")).to_contain_text("dBsm")


def test_processing_is_changed_and_a_refusal_is_explained(display, sender, service):
    path = "/v1/radars/analyser/processing"
    original = service.get(path)
    shown = display("analyser").live()
    try:
        shown.field("Padding").select_option("2")
        shown.until(lambda: len(shown.csv("profile")[1]["range_m"]) == 256)
        assert shown.cursor_m() == pytest.approx(CELL * CELL_M, abs=1e-3)
        shown.field("Gate for all").select_option("stop")
        expect(shown.element("hh")).to_contain_text("−∞")

        shown.enter("Average (frames)", 0)
        expect(shown.page.locator(".notice")).to_contain_text("average")
        expect(shown.field("Average (frames)")).to_have_value("1")
        service.call("PATCH", path, {"window": "kaiser 3"})
        expect(shown.field("Window")).to_have_value("kaiser 3")
    finally:
        service.call("PATCH", path, original)


def test_a_recording_is_replayed_by_a_radar_that_comes_and_goes(display, sender, service):
    shown = display("analyser", "recordings")
    page = shown.page
    page.locator("#recordings").get_by_label("Name").fill(MARKUP)
    shown.button("Record", "#recordings").click()
    expect(shown.status("recorder")).to_contain_text("Recording")
    start = service.get("/v1/radars/analyser")["counters"]["received"]
    shown.until(lambda: service.get("/v1/radars/analyser")["counters"]["received"] > start + 10)
    shown.button("Stop recording", "#recordings").click()
    expect(page.locator("#recordings td").first).to_have_text(MARKUP)
    with tarfile.open(fileobj=io.BytesIO(shown.download(shown.button("Download")))) as archive:
        assert any(name.endswith(".sigmf-data") for name in archive.getnames())

    page.get_by_label("Loop replays").uncheck()
    shown.button("Replay").click()
    expect(shown.status("origin")).to_have_text("Replay of real data")
    expect(shown.status("link")).to_contain_text("Ended")
    assert shown.level("hh") == pytest.approx(dbsm(1), abs=0.02)
    expect(shown.field("Radar").locator(":checked")).to_have_text(f"Replay of {MARKUP}")
    assert page.title() == f"Replay of {MARKUP} – Sinclair"
    assert page.locator("img").count() == 0

    service.call("DELETE", f"/v1/radars/{shown.field('Radar').input_value()}")
    expect(shown.status("link")).to_have_text("No such radar")
    shown.button("Recordings").click()
    page.once("dialog", lambda dialog: dialog.accept())
    shown.button("Delete").click()
    expect(page.locator("#recordings .badge")).to_contain_text("Nothing has been recorded")
