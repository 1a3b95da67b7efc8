"""Radars without the HTTP around them."""

import asyncio
import contextlib
import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sinclair.calib import Calibration
from sinclair.dsp import ChirpRadar
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.io.sigmf import open_sigmf
from sinclair.service.live.config import Config, load_config
from sinclair.service.live.service import RadarService
from sinclair.service.live.streaming.broadcast import Subscription
from sinclair.service.live.supervision.quality_counters import count_clipped
from sinclair.service.processing.monitoring.reciprocity import reciprocity_of_profile
from sinclair.service.store import Database
from tests.models import numbered_frames

from .. import rig
from ..recorded import numbers_of
from ..running import until


@contextlib.contextmanager
def running(folder, *radars):
    config = Config.model_validate({"server": {"data_dir": folder / "data"}, "radars": radars})
    with contextlib.closing(RadarService(config, folder)) as site:
        site.start()
        yield site


def offer(station, first, count):
    block = RawBlock(numbered_frames.frames(first, count), first, np.zeros(count, np.int64))
    assert station.runner.source.offer(block, 60)


def test_the_configuration_wins_only_when_it_changes(tmp_path):
    radar = rig.radar("a", calibration="c.json")
    (tmp_path / "c.json").write_text(json.dumps(rig.calibration(2)))
    with running(tmp_path, radar) as site:
        station = site.controller("a")
        chosen = station.store(Calibration.from_dict(rig.calibration(3)), "local").id
        station.activate(chosen, station.activation().revision, "local")
        station.change_processing({"padding": 2}, "local")
    with running(tmp_path, radar) as site:
        setup = site.controller("a").setup
        assert (setup.calibration_id, setup.processing.padding) == (chosen, 2)
    (tmp_path / "c.json").write_text(json.dumps(rig.calibration(5)))
    with running(tmp_path, radar | {"radar": rig.RADAR | {"processing": {"padding": 4}}}) as site:
        setup = site.controller("a").setup
        assert (setup.calibration.distortion.receive[0, 0], setup.processing.padding) == (5, 4)


def test_what_was_measured_at_other_settings_is_set_aside_with_an_alarm(tmp_path):
    with running(tmp_path, rig.radar("a")) as site:
        station = site.controller("a")
        tied = rig.calibration(2, settings=station.description.settings())
        station.activate(station.store(Calibration.from_dict(tied), "local").id, 0, "local")
        background = station.chain.processor.measure_background(numbered_frames.frames(0, 2))
        station.set_background(background, "local")
    with running(tmp_path, rig.radar("a", radar=rig.RADAR | {"band_hz": [9e9, 9.5e9]})) as site:
        station = site.controller("a")
        assert (station.setup.calibration, station.setup.background) == (None, None)
        assert len(station.calibrations.entries()) == 1
        alarms = [e.message for e in site.events.list("a", None, 10) if e.kind == "set_aside"]
        assert len(alarms) == 2
        assert "band_hz" in alarms[1]


def test_a_failing_source_touches_no_other_radar_and_recovers(tmp_path):
    with running(tmp_path, rig.radar("a"), rig.radar("b")) as site:
        broken, sound = site.controller("a"), site.controller("b")
        broken.runner.source.read = lambda _: 1 / 0
        until(lambda: broken.status().counters.faults)
        offer(sound, 0, 5)
        until(lambda: sound.status().counters.received == 5)
        del broken.runner.source.read
        offer(broken, 0, 3)
        until(lambda: broken.status().counters.received == 3)
        assert sound.status().counters.faults == 0
        assert [e.radar for e in site.events.list(None, None, 10) if e.kind == "fault"] == ["a"]


def test_a_product_is_made_once_for_all_its_clients_and_never_for_none(tmp_path):
    async def scenario(station):
        engine, made = station.chain.processor._profile_engine, []
        run = engine.run
        engine.run = lambda raw, *rest: made.append(len(raw)) or run(raw, *rest)
        broadcast = station.runner.broadcast
        offer(station, 0, 5)
        until(lambda: broadcast.next_sequence == 5)
        clients = [broadcast.subscribe(Subscription(mode=m)) for m in ("latest", "lossless") * 3]
        offer(station, 5, 7)
        messages = [await client.next() for client in clients]
        assert made == [7]
        assert all(message.binary is messages[0].binary for message in messages)

    with running(tmp_path, rig.radar("a")) as site:
        asyncio.run(scenario(site.controller("a")))


def test_drift_of_the_reference_raises_an_event(tmp_path):
    radar = {"id": "a", "source": {"kind": "simulator", "preset": "fmcw"}}
    with running(tmp_path, radar) as site:
        station = site.controller("a")
        document = station.setup.calibration.to_dict()
        assert abs(until(lambda: station.status().health.drift_db)) < 0.5
        now = station.setup.calibration.reference
        was = now / (2 * np.exp(0.5j))
        shifted = Calibration.from_dict(document | {"reference": [was.real, was.imag]})
        station.activate(station.store(shifted, "local").id, 1, "local")
        until(lambda: "drift" in station.status().health.concerns)
        health = station.status().health
    assert health.drift_db == pytest.approx(6.02, abs=0.5)
    assert health.drift_deg == pytest.approx(28.6, abs=5)


def test_clipped_frames_are_counted_in_the_channels_that_are_used():
    radar = ChirpRadar(2e9, 64, (1e8, 5e8), 35e9, channels=("h", "unused", "v", "ref"))
    samples = np.zeros((5, *radar.frame_shape), np.int8)
    samples[0, 0, 0, 3], samples[1, 1, 1, 9], samples[2, 1, 3, 0] = 127, 127, -128
    block = RawBlock(samples, 0, np.arange(5), flags=np.array([0, 0, 1, 4, 1], np.uint8))
    assert count_clipped(block, radar) == 3
    assert count_clipped(block.cut(3, 4), radar) == 0


def test_noise_alone_is_not_taken_for_a_fault_of_reciprocity():
    noise = np.random.default_rng(1).normal(size=(500, 2, 2, 2)) @ [1, 1j]
    assert reciprocity_of_profile(noise) is None
    noise[100] += 300 * numbered_frames.TARGET
    assert reciprocity_of_profile(noise).residual_db < -40


def test_the_history_cannot_be_rewritten_and_a_newer_file_is_left_alone(tmp_path):
    with contextlib.closing(Database(tmp_path)) as database:
        database.audit("local", None, "test")
        with pytest.raises(sqlite3.IntegrityError, match="append-only"):
            database.rows("DELETE FROM audit")
        database.rows("PRAGMA user_version = 99")
    before = database.path.read_bytes()
    with pytest.raises(InputError, match="newer Sinclair"):
        Database(tmp_path)
    assert database.path.read_bytes() == before


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[server]\nprot = 1", "did you mean port"),
        ('kind = "fmcw"', "--replay"),
        ("version = 2", "version"),
        ("", "is empty"),
        ('[[radars]]\nid = "../x"\nsource = {kind = "ingest"}', "radars.0.id"),
        ('[[radars]]\nid = "a"\nsource = {kind = "ingest"}\n' * 2, "two radars have the id a"),
        ('[[radars]]\nid = "a"\nsource = {kind = "replay", pth = "x"}', "did you mean path"),
    ],
)
def test_a_wrong_configuration_names_the_cause(tmp_path, text, cause):
    (tmp_path / "service.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path / "service.toml")


def test_a_clean_stop_records_every_frame_that_ingest_took(tmp_path):
    with running(tmp_path, rig.radar("a")) as site:
        station = site.controller("a")
        recording = station.start_recording("", "local").id
        site.interrupt()
        for first in range(0, 50, 5):
            offer(station, first, 5)
    assert site.library.get(recording).frames == 50


def test_a_rotation_falls_between_two_averages_and_loses_nothing(tmp_path):
    with running(tmp_path, rig.radar("a")) as site, ThreadPoolExecutor() as pool:
        station = site.controller("a")
        station.change_processing({"average": 4}, "local")
        first = station.start_recording("", "local").id
        offer(station, 0, 6)
        until(lambda: station.status().counters.received == 6)
        rotation = pool.submit(station.rotate_recording)
        until(lambda: station.runner.intake._successor)
        offer(station, 6, 5)
        second = rotation.result().id
    found = [open_sigmf(site.library.path(name), station.description) for name in (first, second)]
    assert [numbers_of(recording.blocks()) for recording in found] == [[*range(8)], [8, 9, 10]]


def test_the_status_gives_range_in_the_medium(tmp_path):
    with running(tmp_path, rig.radar("a")) as site:
        in_air = site.controller("a").status().range_m.last
        site.controller("a").change_processing({"permittivity": 4}, "local")
        assert site.controller("a").status().range_m.last == pytest.approx(in_air / 2)


def test_a_name_in_another_code_page_gets_a_warning_with_its_line(tmp_path, caplog):
    text = '[[radars]]\nid = "a"\nname = "{}"\nsource = {{kind = "ingest"}}'
    (tmp_path / "service.toml").write_text(text.format("Süd, 5°"), "cp1252")
    assert load_config(tmp_path / "service.toml").radars[0].name == "Süd, 5°"
    assert not caplog.text
    (tmp_path / "service.toml").write_text(text.format("Север"), "cp1251")
    load_config(tmp_path / "service.toml")
    assert "service.toml, line 3" in caplog.text
