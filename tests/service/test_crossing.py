"""Every source crossed with every destination: what is known about a result arrives intact.

The facts are whether it is simulated, the reader's warnings, the calibration with its warnings, and
the user's request. Only the public interface is used. The radar looks into ice, so that the
request's ranges differ from those that the processor works in.
"""

import json
import shutil
import time
from typing import NamedTuple

import netCDF4
import numpy as np
import pytest
import tomli_w
from PIL import Image

from sinclair.calib import Calibration
from sinclair.clients import Client
from sinclair.service import load_calibration, open_dataset, process
from sinclair.service.cli import main
from tests.models import numbered_frames

from . import rig
from .running import Service, until

FRAMES = 8
IN_ICE = rig.RADAR | {"processing": {"permittivity": 3.17}}
REQUEST = {"product": "power", "start_m": 1.0, "stop_m": 3.0, "looks": 4}
READER_WORDS = "4000 bytes"
CALIBRATION_WORDS = "found 2 m from its stated range"
CALIBRATION = Calibration.from_dict(rig.calibration(2, **rig.DOUBT))
LIVE_SOURCES = ("folder", "replay", "ingest")
FORMATS = {
    "npz": REQUEST,
    "nc": REQUEST,
    "mat": REQUEST,
    "csv": REQUEST,
    "polsarpro": REQUEST,
    "s2p": {"product": "response", "start_m": 1.0, "stop_m": 3.0},
    "cfradial": REQUEST | {"product": "weather"},
}


class Facts(NamedTuple):
    simulated: bool
    warnings: list
    codes: list | None
    calibration_ids: set | None
    request: dict | None
    """Each is None where a format has no place for it."""


def check(facts, simulated, has_reader=True, request=REQUEST):
    assert facts.simulated == simulated
    assert any(CALIBRATION_WORDS in text for text in facts.warnings)
    assert any(READER_WORDS in text for text in facts.warnings) == has_reader
    assert facts.calibration_ids in (None, {CALIBRATION.id})
    assert facts.request in (None, request)
    # The calibration was stored without codes. Every other warning has one of its own.
    assert len(facts.codes) == len(facts.warnings)
    for text, code in zip(facts.warnings, facts.codes, strict=True):
        assert (code == "unclassified") == (CALIBRATION_WORDS in text)


def dataset_facts(dataset):
    attributes = dataset.attrs
    provenance = json.loads(attributes.get("provenance", "{}"))
    ids = {one["id"] for one in provenance["calibrations"]} if provenance else None
    if "calibration_id" in dataset.coords:
        ids = set(dataset["calibration_id"].values.tolist()) | (ids or set())
    warnings, codes = attributes["warnings"], attributes.get("warning_codes")
    return Facts(bool(attributes["simulated"]), warnings, codes, ids, provenance.get("request"))


def save_with_stray_bytes(path, frames):
    """Save frames with bytes after them, of which the reader warns."""
    np.save(path, frames)
    with path.open("ab") as file:
        file.write(bytes(4000))
    return path


def radar_table(simulated):
    return IN_ICE | {"input": {"simulated": simulated}}


def name_of(source, simulated):
    return f"{source}-{'simulated' if simulated else 'real'}"


class Site:
    """One service with a radar for each source, real and simulated, which has run to its end."""

    def __init__(self, folder):
        self.folder = folder
        self.file = save_with_stray_bytes(folder / "frames.npy", numbered_frames.frames(0, FRAMES))
        self.calibration = folder / "calibration.json"
        self.calibration.write_text(json.dumps(CALIBRATION.to_dict()))
        kinds = [(source, simulated) for source in LIVE_SOURCES for simulated in (False, True)]
        config = {"radars": [self._radar(*kind) for kind in kinds]}
        with Service(folder, config) as service, Client(service.url) as client:
            self.headers = {name_of(*kind): self._run(client, *kind) for kind in kinds}
            self.statuses = {status["id"]: status for status in client.radars()}

    def _radar(self, source, simulated):
        name = name_of(source, simulated)
        (self.folder / name).mkdir()
        tables = {
            "folder": {"path": name, "settle_s": 0.05},
            "replay": {"path": str(self.file), "speed": 20},
            "ingest": {},
        }
        return {
            "id": name,
            "radar": radar_table(simulated and source != "ingest") | {"frame_rate_hz": 1},
            "source": {"kind": source, **tables[source]},
            "calibration": str(self.calibration),
            "archive": [REQUEST | {"every_s": 3600}],
        }

    def _run(self, client, source, simulated):
        name = name_of(source, simulated)
        client.start_recording(name, name)
        options = {key: value for key, value in REQUEST.items() if key != "product"}
        with client.stream(name, "power", mode="lossless", **options) as stream:
            if source == "folder":
                shutil.copy(self.file, self.folder / name)
            if source == "ingest":
                with client.sender(name, simulated=simulated) as sender:
                    sender.send(numbered_frames.frames(0, FRAMES), time_ns=time.time_ns())
            header = stream.receive(60).header
        until(lambda: client.status(name)["recording"]["frames"] >= FRAMES)
        client.download(client.stop_recording(name)["id"], self.folder / f"{name}.sigmf")
        return header

    def file_input(self, source, simulated, scratch):
        """The file and the options that make ``process`` read what came from this source."""
        if source != "file":
            return self.folder / f"{name_of(source, simulated)}.sigmf", {}
        (scratch / "radar.toml").write_text(tomli_w.dumps(radar_table(simulated)))
        return self.file, {"radar": scratch / "radar.toml", "calibration": self.calibration}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("crossing"))


both = pytest.mark.parametrize("simulated", [False, True], ids=["real", "simulated"])
live = pytest.mark.parametrize("source", LIVE_SOURCES)
stored = pytest.mark.parametrize("source", ["file", *LIVE_SOURCES])


@both
@live
def test_a_stream(site, source, simulated):
    header = site.headers[name_of(source, simulated)]
    codes, ids = header.get("warning_codes"), {header["calibration_id"]}
    facts = Facts(header["simulated"], header["warnings"], codes, ids, header.get("request", {}))
    check(facts, simulated, has_reader=source != "ingest")


@both
@live
def test_the_status(site, source, simulated):
    status = site.statuses[name_of(source, simulated)]
    codes, ids = status.get("warning_codes"), {status["calibration_id"]}
    facts = Facts(status["simulated"], status["warnings"], codes, ids, None)
    check(facts, simulated, has_reader=source != "ingest")


@both
@live
def test_the_archive(site, source, simulated):
    folder = site.folder / "data" / "archive" / name_of(source, simulated) / "power"
    rows = open_dataset(folder)
    [file, *_] = folder.glob("*.nc")
    with open_dataset(file) as one, netCDF4.Dataset(file) as raw:
        assert one.attrs["warnings"] == raw.warnings.splitlines()
        request = json.loads(raw.provenance)["request"]
    check(dataset_facts(rows)._replace(request=request), simulated, source != "ingest")
    assert 1 <= rows["range_m"].min() < rows["range_m"].max() <= 3


@both
@stored
@pytest.mark.parametrize("format", FORMATS)
def test_a_file(site, tmp_path, source, simulated, format):
    recording, options = site.file_input(source, simulated, tmp_path)
    summary = process(recording, tmp_path / "out", format=format, **options, **FORMATS[format])
    with open_dataset(tmp_path / "out") as dataset:
        check(dataset_facts(dataset), simulated, source != "ingest", FORMATS[format])
    ids = set(summary.calibration_ids)
    facts = Facts(summary.simulated, summary.warnings, summary.warning_codes, ids, None)
    check(facts, simulated, source != "ingest")


@both
def test_a_picture(site, tmp_path, simulated):
    recording, options = site.file_input("file", simulated, tmp_path)
    for name in ("out.png", "out.svg"):
        process(recording, tmp_path / name, **options, **REQUEST)
    doubt = json.loads(Image.open(tmp_path / "out.png").text["Comment"])
    marked = "SIMULATED" in (tmp_path / "out.svg").read_text()
    check(Facts(marked, doubt["warnings"], doubt.get("warning_codes"), None, None), simulated)


def campaign_frames(matrix, seed):
    noise = np.random.default_rng(seed).standard_normal(
        (FRAMES, 2, 2, 2 * numbered_frames.STEPS), np.float32
    )
    ramp = np.exp(
        -2j
        * np.pi
        * numbered_frames.CELL
        * np.arange(numbered_frames.STEPS)
        / numbered_frames.STEPS
    )
    echo = np.array(matrix, complex).T[:, :, None] * ramp
    return (echo + 1e-3 * noise.view(np.complex64)).astype(np.complex64)


@both
def test_a_calibration(tmp_path, simulated):
    matrices = {"a": [[1, 0], [0, 0]], "b": [[0, 0], [0, 1]], "c": [[1, 1], [1, 1]]}
    steps = []
    for seed, (name, matrix) in enumerate(matrices.items()):
        save_with_stray_bytes(tmp_path / f"{name}.npy", campaign_frames(matrix, seed))
        elements = zip(("hh", "hv", "vh", "vv"), np.ravel(matrix), strict=True)
        target = {"kind": "matrix"} | {element: [0, 0] for element, echoes in elements if echoes}
        steps.append({"name": name, "recording": f"{name}.npy", "target": target})
    (tmp_path / "radar.toml").write_text(
        tomli_w.dumps(rig.RADAR | {"input": {"simulated": simulated}})
    )
    campaign = {
        "method": "general",
        "radar": "radar.toml",
        "range_m": numbered_frames.CELL * numbered_frames.CELL_M,
    }
    (tmp_path / "campaign.toml").write_text(tomli_w.dumps(campaign | {"step": steps}))
    main(["calibrate", str(tmp_path / "campaign.toml"), "-o", str(tmp_path / "made.json")])
    made = load_calibration(tmp_path / "made.json")
    assert made.simulated == simulated
    assert any(READER_WORDS in text for text in made.warnings)
    assert len(made.warning_codes) == len(made.warnings)
    assert "unclassified" not in made.warning_codes


def test_a_row_keeps_the_provenance_of_its_own_calibration_when_another_is_activated(tmp_path):
    with Service(tmp_path, {"radars": [rig.radar("a")]}) as service:
        pretend, real = rig.store(service, "a", 2, simulated=True), rig.store(service, "a", 3)
        rig.activate(service, "a", pretend)
        path = "/v1/radars/a/stream?product=power&looks=16&mode=lossless"
        with service.socket(path) as socket, rig.sender(service, "a") as sender:
            sender.push(24)
            rig.activate(service, "a", real)
            sender.push(16)
            headers = [header for header, _ in rig.collect(socket, 40)]
    seen = [(h["sequence"], h["calibration_id"], h["simulated"]) for h in headers]
    assert seen == [(0, pretend, True), (16, pretend, True), (24, real, False)]
