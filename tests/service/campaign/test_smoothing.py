"""A calibration follows the radar's own ripple across the band, and not that of the clutter."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pytest

from sinclair.service import load_calibration
from sinclair.service.cli import main
from tests.models.calibration_range import RECEIVE, TRANSMIT
from tests.models.physics import LIGHT_M_S, gaussian_iq, phasor, round_trip, two_by_two
from tests.models.targets import dihedral_target, fixed, sphere_target
from tests.service.campaign.field import BALL, GENERAL, PROBE, RADARS, Site, corner
from tests.service.campaign.test_field import METHODS

FREQUENCY_HZ = RADARS["stepped"].frequency_hz
ACROSS = np.linspace(-0.5, 0.5, len(FREQUENCY_HZ))
CELL_M, SPHERE_M = LIGHT_M_S / 2e9, 0.075
INNER = slice(15, -15)
TURNED = [corner(roll_deg, 0.02) for roll_deg in (0, 30, 90, 120)]
EVERY_METHOD = METHODS | {"rotating_dihedral": ({"receive": TRANSMIT.T}, TURNED)}


def wave(level_db, cells):
    """Return the response of a cable whose ends reflect this much together."""
    return 1 / (1 - phasor(level_db, 70) * np.exp(-2j * np.pi * ACROSS * cells))


def in_both(response):
    return response[:, None, None] * RECEIVE


RIPPLES = {
    "a standing wave": in_both(wave(-22, 4.3)),
    "a standing wave in v": np.stack([ACROSS * 0 + 1, wave(-20, 5.6)], 1)[..., None] * RECEIVE,
    "a cosine": in_both(1 + 0.15 * np.cos(2 * np.pi * 5 * ACROSS)),
    "a filter's edges": in_both((1 + (2.25 * ACROSS) ** 12) ** -0.5),
    "late cross-talk": RECEIVE + np.multiply.outer(wave(-20, 3) - 1, [[0, 1], [0, 0]]),
}


def grass(random, level_db):
    """Return one scatterer in each cell around the stand, this far under the sphere."""
    hh, hv, vv = gaussian_iq(random, 3, 25) * SPHERE_M * phasor(level_db, 0) / 1.5**0.5
    matrices = two_by_two(hh, 0.3 * hv, 0.3 * hv, vv)
    ways = round_trip(FREQUENCY_HZ, CELL_M * (np.arange(-12, 13) + random.random())[:, None])
    return lambda _: np.tensordot(ways.T, matrices, 1)


@dataclass
class GrassySite(Site):
    """The grass moves between the steps, so the background does not cancel it."""

    grass_db: float = -30.0

    def record(self, *echoes):
        return super().record(*echoes, *[(grass(self.random, self.grass_db), 12)] * len(echoes))


def errors(site, calibration):
    """Return ``[frequency, 2, 2]``: each corrected element over its truth, less a common delay."""
    found = calibration.distortion.at(FREQUENCY_HZ).correct(site.receive @ PROBE @ site.transmit)
    ratio = (found / PROBE)[INNER]
    phase = np.polyfit(ACROSS[INNER], np.unwrap(np.angle(ratio[:, 0, 0])), 1)
    return ratio * np.exp(-1j * np.polyval(phase, ACROSS[INNER]))[:, None, None]


def ripple(site, calibration):
    """Return the rms ripple of the corrected elements, about a straight line."""
    ratio = errors(site, calibration).reshape(-1, 4)
    line = np.vander(ACROSS[INNER], 2)
    return np.sqrt(np.mean(np.abs(ratio - line @ np.linalg.lstsq(line, ratio)[0]) ** 2))


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_no_method_copies_the_ripple_of_grass(method):
    own, targets = EVERY_METHOD[method]
    site = GrassySite(**own)
    calibration = site.calibrate(targets, method)
    # Sixteen cells of grass at -30 dB ripple the sphere's echo by 10 %.
    assert ripple(site, calibration) < 0.025 and not calibration.warnings


@pytest.mark.parametrize("name", RIPPLES)
@pytest.mark.parametrize(("grass_db", "most"), [(-100, 0.012), (-40, 0.02)])
def test_the_radars_own_ripple_is_kept(name, grass_db, most):
    site = GrassySite(receive=RIPPLES[name], grass_db=grass_db)
    calibration = site.calibrate(GENERAL)
    assert ripple(site, calibration) < most and not calibration.warnings
    assert ripple(replace(site, receive=RECEIVE), calibration) > 0.05


def test_many_small_reflections_in_the_radar_are_not_taken_for_clutter():
    site = Site(receive=in_both(np.prod([wave(-30, cells) for cells in (-6, -4, 4, 6)], axis=0)))
    calibration = site.calibrate(GENERAL)
    assert calibration.inputs[1]["scr_db"] < 42 and ripple(site, calibration) < 0.015
    assert ripple(Site(), calibration) > 0.05


@pytest.mark.parametrize(("unlucky", "before_m"), [(0, 0.45), (2, 0.6)])
def test_an_echo_in_one_targets_gate_is_left_out_and_the_radars_is_not(unlucky, before_m):
    """A sphere echoes from its face, which is 0.15 m before its centre."""
    site, targets = Site(receive=RIPPLES["a standing wave"]), list(GENERAL)
    post = fixed(np.diag([0.01, 0.02]))
    each, target = targets[unlucky]
    targets[unlucky] = each, lambda f: target(f) + post(f) * round_trip(f, -0.6)[:, None, None]
    calibration = site.calibrate(targets)
    assert ripple(site, calibration) < 0.02 and not calibration.warnings
    found = re.search(
        rf"Step {each.name}: another echo lies (\S+) m before", str(calibration.notes)
    )
    assert float(found[1]) == pytest.approx(before_m, abs=0.03)


def test_the_interval_is_honest_in_grass_with_and_without_a_real_ripple():
    shares = []
    for seed in range(10):
        receive = RIPPLES["a standing wave"] if seed % 2 else RECEIVE
        site = GrassySite(receive=receive, grass_db=-28, random=np.random.default_rng(seed))
        exact = {"size_tolerance_db": 0, "roll_tolerance_deg": 0}
        calibration = site.calibrate([(s.model_copy(update=exact), t) for s, t in GENERAL])
        error_db = Site(receive=receive).error_db(calibration)
        shares.append(np.abs(error_db) / calibration.interval_db(PROBE))
    assert np.mean(np.array(shares) > 1) <= 0.05 and np.max(shares) > 0.3


def test_a_sphere_alone_keeps_a_ripple_that_stands_clear_of_the_grass():
    own, targets = METHODS["coherent_on_receive"]
    first = Site(**own).calibrate(targets, "coherent_on_receive")
    site = GrassySite(**own, receive=RIPPLES["a standing wave"], grass_db=-38)
    fresh = site.calibrate([BALL], "coherent_on_receive_refresh", previous=first)
    assert ripple(site, fresh) < 0.02 and not fresh.warnings


def test_matrices_that_were_gated_elsewhere_are_smoothed_with_their_delays_left_in(tmp_path):
    random, text = np.random.default_rng(0), 'method = "general"\nfrequency_hz = [34.5e9, 35.5e9]\n'
    cables = round_trip(FREQUENCY_HZ, np.array([[0.4], [1.9]])).T[..., None]
    site = Site(receive=cables * RIPPLES["a standing wave"])
    sides = "width_m = 0.03, height_m = 0.03"
    for k, (keys, target) in enumerate([
        ('kind = "sphere", diameter_m = 0.3', sphere_target()),
        (f'kind = "dihedral", {sides}, roll_deg = 0', dihedral_target(0)),
        (f'kind = "dihedral", {sides}, roll_deg = 22.5', dihedral_target(22.5)),
    ]):  # fmt: skip
        echo = target(FREQUENCY_HZ) + grass(random, -36)(FREQUENCY_HZ)
        np.save(tmp_path / f"{k}.npy", site.receive @ echo @ site.transmit)
        text += f'[[step]]\ntarget = {{ {keys} }}\nmatrices = "{k}.npy"\n'
    (tmp_path / "campaign.toml").write_text(text)
    assert main(["calibrate", str(tmp_path / "campaign.toml"), "-o", str(tmp_path / "o.json")]) == 0
    calibration = load_calibration(tmp_path / "o.json")
    assert ripple(site, calibration) < 0.025 and not calibration.warnings
    assert "clutter" in [term["name"] for term in calibration.uncertainty["terms"]]
