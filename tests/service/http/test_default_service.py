"""The service as it starts with no configuration, and a whole calibration through HTTP alone."""

import re
from urllib.parse import urlencode

import numpy as np
import pytest

from sinclair.calib import sphere_amplitude

from ..running import Service, receive


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("default")) as running:
        yield running


def test_simulated_radars_start_calibrated_and_say_what_they_are(service):
    radars = service.get("/v1/radars")
    assert {radar["kind"] for radar in radars} == {"chirp", "fmcw", "coherent_on_receive"}
    assert service.get("/health")["status"] == "ok"
    for radar in radars:
        with service.socket(f"/v1/radars/{radar['id']}/stream") as stream:
            header, data = receive(stream)
        assert radar["simulated"] is header["simulated"] is True
        assert header["calibration_id"] == radar["calibration_id"] is not None
        assert header["units"] == "m"
        assert np.isfinite(data).all()
        assert service.get(f"/v1/radars/{radar['id']}/calibration")["simulated"]


def test_the_docs_need_nothing_from_outside(service):
    links = re.findall(r'(?:src|href)="([^"]+)"', service.http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and service.http.get(link).is_success for link in links)
    document = service.get("/openapi.json")
    query = document["paths"]["/v1/radars/{radar_id}/next"]["get"]["parameters"]
    assert {"product", "rate_hz"} <= {parameter["name"] for parameter in query}
    for methods in document["paths"].values():
        assert all(
            route["description"] and "404" in route["responses"] for route in methods.values()
        )


def test_every_product_in_the_catalogue_streams(service):
    base = "/v1/radars/chirp35"
    for product in service.get(f"{base}/products"):
        options = {"start_m": 5, "stop_m": 30, "looks": 8}
        given = {key: value for key, value in options.items() if key in product["options"]}
        query = urlencode({"product": product["name"], **given})
        with service.socket(f"{base}/stream?{query}") as stream:
            header, data = receive(stream)
        assert data is not None, header
        assert (header["product"], header["dims"]) == (product["name"], list(product["dims"]))


def sphere_seen(service, radar_id, range_m):
    base = f"/v1/radars/{radar_id}"
    sphere = {"kind": "sphere", "diameter_m": 0.2, "range_m": range_m}
    service.call("PUT", f"{base}/scene", {"targets": [sphere]})
    query = f"product=response&start_m={range_m - 1}&stop_m={range_m + 1}&mode=lossless"
    with service.socket(f"{base}/stream?{query}") as stream:
        messages = [receive(stream) for _ in range(12)][4:]
    data = np.concatenate([data for _, data in messages])
    return np.abs(data[:, data.shape[1] // 2].mean(axis=0))


def calibrate(service, radar_id, method, frames=8):
    base = f"/v1/radars/{radar_id}/procedure"
    status = service.call("POST", base, {"method": method, "name": "rehearsal"})
    while status["stage"] in ("capture", "solve", "verify"):
        assert status["verification"] is None, status["instruction"]
        if status["stage"] == "solve":
            status = service.call("POST", f"{base}/solve")
            continue
        step = f"{base}/steps/{status['next_step']}"
        service.call("POST", f"{step}/place")
        action = f"{base}/verify" if status["stage"] == "verify" else f"{step}/capture"
        status = service.call("POST", action, {"frames": frames})
        assert all(s["report"]["verdict"] != "bad" for s in status["steps"] if s["report"]), status
    return status


def test_an_operator_takes_a_distorted_radar_from_uncalibrated_to_verified(service):
    base = "/v1/radars/chirp35"
    revision = service.get(f"{base}/activation")["revision"]
    service.call("PUT", f"{base}/activation", {"calibration_id": None, "revision": revision})
    before = sphere_seen(service, "chirp35", 11.0)
    scene = service.get(f"{base}/scene")

    status = calibrate(service, "chirp35", "sylvester")
    assert status["verification"]["passed"]
    assert status["calibration"]["report"]["parameters"]
    assert service.get(base)["calibration_id"] is None
    stale = service.http.post(f"{base}/procedure/activate", json={"revision": revision})
    assert stale.status_code == 409
    done = service.call("POST", f"{base}/procedure/activate", {"revision": revision + 1})
    assert done["stage"] == "done"
    assert service.get(f"{base}/scene") == scene

    after = sphere_seen(service, "chirp35", 11.0)
    band = service.get(base)["frequency_hz"]
    truth = abs(sphere_amplitude(0.2, (band["first"] + band["last"]) / 2))
    assert 20 * np.log10(np.diag(after) / truth) == pytest.approx([0, 0], abs=0.2)
    assert after[0, 1] / after[0, 0] < 0.1 * before[0, 1] / before[0, 0]


@pytest.mark.parametrize(
    ("radar_id", "method", "frames"),
    [
        ("chirp95", "isolated_antenna", 8),
        ("fmcw", "rotating_dihedral", 4),
        ("cor", "coherent_on_receive", 4),
        ("chirp35", "distributed_target", None),
    ],
)
def test_the_other_methods_are_guided_too(service, radar_id, method, frames):
    assert method in [m["name"] for m in service.get(f"/v1/radars/{radar_id}/methods")]
    status = calibrate(service, radar_id, method, frames)
    assert (status["stage"], status["verification"]["passed"]) == ("activate", True)
    service.call("DELETE", f"/v1/radars/{radar_id}/procedure")


def test_a_missing_target_is_judged_bad_and_can_be_redone(service):
    base = "/v1/radars/chirp95"
    start = {"method": "isolated_antenna"}
    status = service.call("POST", f"{base}/procedure", start)
    assert service.http.post(f"{base}/procedure", json=start).status_code == 409
    name = next(step["name"] for step in status["steps"] if not step["optional"])
    step = f"{base}/procedure/steps/{name}"

    def report():
        status = service.call("POST", f"{step}/capture", {"frames": 4})
        return next(s["report"] for s in status["steps"] if s["name"] == name), status["next_step"]

    service.call("PUT", f"{base}/scene", {"targets": []})
    empty, asked = report()
    assert (empty["verdict"], asked) == ("bad", name)
    assert service.http.post(f"{base}/procedure/solve").status_code == 409
    service.call("POST", f"{step}/place")
    placed, asked = report()
    assert placed["verdict"] != "bad"
    assert placed["snr_db"] > 30
    assert asked != name
    service.call("DELETE", f"{base}/procedure")
