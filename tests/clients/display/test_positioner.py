import numpy as np
from playwright.sync_api import expect

from tests.service.running import Service
from tests.service.sources.instruments.bench import calibrate

RADAR = {
    "kind": "stepped",
    "band_hz": [9e9, 10e9],
    "steps": 201,
    "sweep_s": 0.001,
    "input": {"transmit_ports": {"h": 1, "v": 2}},
    "antenna": {"beamwidth_deg": 10, "height_m": 8},
}
TOWER = {
    "id": "tower",
    "radar": RADAR,
    "source": {"kind": "analyser", "simulate": "pna"},
    "positioner": {"simulate": True, "settle_s": 0},
    "programme": {"incidence_deg": [60, 50, 40], "frames": 40},
}


def test_an_operator_runs_points_stops_and_parks(display, tmp_path):
    with Service(tmp_path, {"radars": [TOWER]}) as service:
        page = display("tower", "positioner", at=service)
        state, panel = page.status("positioner"), page.page.locator("#positioner")
        expect(state).to_have_text("Still (simulated)")
        expect(page.page.locator("#run .badge")).to_contain_text("uncalibrated")
        calibrate(service, "tower")
        expect(page.page.locator("#run .badge")).to_contain_text("drawn here")
        page.until(lambda: service.get("/v1/radars/tower")["clients"])
        page.button("Start").click()
        expect(page.page.locator("#run")).to_contain_text("Run of")
        notes, columns = page.csv("run")
        assert (notes["data"], columns["incidence_deg"]) == ("simulated", [60, 50, 40])
        truth_db = -8 + 20 * np.log10(np.cos(np.radians([60, 50, 40])))
        np.testing.assert_allclose(columns["vv_sigma0_db"], truth_db, atol=1.5)
        secant_db = -10 * np.log10(np.cos(np.radians([60, 50, 40])))
        np.testing.assert_allclose(columns["vv_gamma0_db"], truth_db + secant_db, atol=1.5)
        expect(page.page.locator("#run")).to_contain_text(f"height {min(columns['height_m']):.2f}")

        page.enter("Azimuth (°)", 440)
        page.enter("Elevation (°)", -50)
        page.button("Point").click()
        expect(state).to_have_text("Moving (simulated)")
        page.button("Stop").click()
        expect(state).to_have_text("Still (simulated)")
        assert service.get("/v1/radars/tower/positioner")["pointing_deg"][0] < 440
        page.button("Park").click()
        expect(panel).to_contain_text("azimuth 0.00°, elevation 0.00°")
