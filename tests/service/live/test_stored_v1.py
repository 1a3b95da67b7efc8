"""A site as version 1 left it: its configuration and its database."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest

from sinclair.service.live.config import load_config
from sinclair.service.live.service import RadarService
from sinclair.service.store import Principal
from sinclair.service.store.tokens import digest
from tests.models import numbered_frames

SAMPLE = Path(__file__).parents[2] / "samples" / "v1" / "service"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = shutil.copytree(SAMPLE, tmp_path_factory.mktemp("v1") / "site")
    with contextlib.closing(RadarService(load_config(folder / "service.toml"), folder)) as opened:
        opened.start()
        yield opened


def test_the_configuration(site):
    config, analyser = site.config, site.controller("analyser")
    assert (config.server.port, config.limits.clients, config.nats.prefix) == (8123, 50, "field")
    assert (analyser.status().name, analyser.status().health.thresholds.age_h) == ("X band", 48)
    assert analyser.description.frame_period_s == 0.05
    assert analyser.description.antenna.beamwidth_deg == 10


def test_the_setup_has_its_old_names_and_gives_its_old_numbers(site):
    station = site.controller("analyser")
    assert station.setup.calibration_id == "e7e58befc6f12793"
    assert station.setup.settings_id == "6fe12f0f633a"
    assert (station.setup.processing.window, station.setup.processing.padding) == ("hamming", 2)
    # Frame 50 is half as strong again as the background, and the active gain is 4.
    found = station.chain.processor.profiles(numbered_frames.frames(50, 1)).matrices[
        0, 2 * numbered_frames.CELL
    ]
    np.testing.assert_allclose(found, 0.5 * numbered_frames.TARGET / 4, atol=1e-5)


def test_the_history_the_logs_and_the_tokens(site):
    calibrations = site.controller("analyser").calibrations
    assert [entry.name for entry in calibrations.entries()] == ["gain 8", "gain 4", "gain 2"]
    current = calibrations.current()
    assert (current.revision, current.action, current.actor) == (4, "rollback", "night shift")
    assert calibrations.entry(calibrations.before(current).calibration_id).name == "gain 2"
    assert len(site.database.audit_log("analyser", 0, 100)) == 9
    assert [event.kind for event in site.events.list("analyser", 0, 4)] == ["activation"] * 4
    assert site.tokens.by_digest() == {digest("sample"): Principal("day shift", "operator")}


def test_a_half_done_calibration_can_be_finished(site):
    station = site.controller("rehearsal")
    procedure = site.wizard(station)
    assert procedure.status().stage == "solve"
    procedure.solve("local")
    found = station.calibrations.get(procedure.status().calibration.id)
    corrections = [
        np.abs(d.correction(94.75e9)) for d in (found.distortion, station.simulator.distortion)
    ]
    np.testing.assert_allclose(*corrections, rtol=0.02, atol=1e-9)
