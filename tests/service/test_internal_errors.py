"""A bug in Sinclair is logged with its traceback, and never passes for the user's mistake."""

import contextlib
import json

import h5py
import numpy as np
import pytest
from pydantic import field_validator
from websockets.exceptions import ConnectionClosed

from sinclair.calib.errors import CalibrationInputError
from sinclair.clients import wire
from sinclair.dsp.errors import RadarInputError
from sinclair.service.cli import main
from sinclair.service.core.errors import InputError
from sinclair.service.core.schema import Schema, validate
from sinclair.service.http import app
from sinclair.service.io import inspection
from sinclair.service.io.framing import arrays
from sinclair.service.io.images import nisar, open_image
from sinclair.service.live.config import Config
from sinclair.service.live.controller import RadarController
from sinclair.service.live.service import RadarService
from sinclair.service.simulator import scene
from sinclair.service.sources import make_source
from sinclair.service.sources.folder.source import FolderConfig
from sinclair.service.sources.ingest import IngestSource
from sinclair.service.sources.instruments.link import connect
from sinclair.service.sources.instruments.simulated.analyser import SimulatedAnalyser
from tests.models import numbered_frames

from . import rig
from .recorded import describe
from .running import ForkedService, receive, until

NUMPY_SAYS = "could not be broadcast"


def shape_bug(*_, **__):
    return np.ones(2) + np.ones(3)


def raising(error):
    def fail(*_):
        raise error

    return fail


def test_a_command_shows_a_bugs_traceback_and_exits_with_70(monkeypatch, capsys):
    monkeypatch.setattr(inspection, "inspect_file", shape_bug)
    assert main(["inspect", "a.npy"]) == 70
    said = capsys.readouterr().err
    assert "Traceback" in said and "in shape_bug" in said and "a bug in Sinclair" in said


@pytest.mark.parametrize("kind", [InputError, RadarInputError, CalibrationInputError, OSError])
def test_a_command_shows_a_mistake_in_one_line(monkeypatch, capsys, kind):
    monkeypatch.setattr(inspection, "inspect_file", raising(kind("the cause")))
    assert main(["inspect", "a.npy"]) == 2
    assert capsys.readouterr().err == "sinclair: error: the cause\n"


def test_only_a_validators_refusal_becomes_a_message():
    class Inner(Schema):
        size: int

        @field_validator("size")
        @classmethod
        def _check(cls, size):
            return shape_bug() if size else raising(RadarInputError("it is zero"))()

    class Outer(Schema):
        inner: Inner
        other: int

    with pytest.raises(InputError, match=r"here: inner\.size: it is zero"):
        validate(Outer, {"inner": {"size": 0}}, "here")
    with pytest.raises(ValueError, match=NUMPY_SAYS) as caught:
        validate(Outer, {"inner": {"size": 1}}, "here")
    assert type(caught.value) is ValueError and caught.traceback[-1].name == "shape_bug"


def test_a_bug_beside_h5py_is_not_taken_for_a_damaged_file(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["HH"] = np.ones((2, 2), np.complex64)
    monkeypatch.setattr(nisar, "as_numbers", shape_bug)
    with pytest.raises(ValueError, match=NUMPY_SAYS) as caught:
        open_image(tmp_path / "a.h5").read(0, 2)
    assert type(caught.value) is ValueError


def test_a_folder_logs_a_bug_and_reads_the_file_at_its_next_start(tmp_path, monkeypatch, caplog):
    (tmp_path / "scope").mkdir()
    np.save(tmp_path / "scope/a.npy", numbered_frames.frames(0, 2))
    config = FolderConfig(path="scope", settle_s=0.01)

    def watching():
        return contextlib.closing(
            make_source(config, describe(rig.RADAR), tmp_path, tmp_path / "s")
        )

    with monkeypatch.context() as patch, watching() as source:
        patch.setattr(arrays, "make_block", shape_bug)
        with pytest.raises(RuntimeError, match=r"a\.npy until the next start.* internal error"):
            source.read(30)
        assert source.read(0.1) is None
    assert "in shape_bug" in caplog.text
    with watching() as source:
        assert len(source.read(30)) == 2


def test_a_simulated_instrument_does_not_blame_its_client(caplog):
    with (
        contextlib.closing(SimulatedAnalyser("pna", shape_bug)) as server,
        contextlib.closing(connect(server.address, 30)) as link,
    ):
        link.write("SENS:SWE:MODE SING")
        assert link.ask("SYST:ERR?").startswith("-300")
    assert "in shape_bug" in caplog.text


def test_an_inline_description_is_named_once(tmp_path):
    radar = {"id": "ice", "radar": {"steps": 3}, "source": {"kind": "ingest"}}
    config = Config(server={"data_dir": tmp_path}, radars=[radar])
    with (
        contextlib.closing(RadarService(config, tmp_path)) as service,
        pytest.raises(InputError, match=r"^radar ice: kind is missing$"),
    ):
        service.start()


class BuggyService(ForkedService):
    @staticmethod
    def prepare(folder):
        IngestSource.offer = app.make_product = RadarController.roll_back = shape_bug
        scene.InputError = shape_bug  # so that a validator fails as it refuses a body


@pytest.fixture(scope="module")
def buggy(tmp_path_factory):
    with BuggyService(tmp_path_factory.mktemp("buggy"), {"radars": [rig.radar("a")]}) as service:
        yield service


@contextlib.contextmanager
def logging_the_bug(service):
    before = service.log.count("in shape_bug")
    yield
    until(lambda: service.log.count("in shape_bug") > before)


def assert_internal(error):
    assert error["code"] == "internal" and NUMPY_SAYS not in json.dumps(error)


def assert_closed_as_internal(socket):
    assert_internal(receive(socket)[0])
    with pytest.raises(ConnectionClosed) as closed:
        receive(socket)
    assert closed.value.rcvd.code == 1011


def test_ingest_refuses_a_bad_message_but_closes_on_a_bug(buggy):
    with logging_the_bug(buggy), rig.sender(buggy, "a") as radar:
        radar.socket.send(b"no")
        assert receive(radar.socket)[0]["code"] == "invalid"
        radar.socket.send(wire.encode({}, numbered_frames.frames(0, 1)))
        assert_closed_as_internal(radar.socket)


def test_a_stream_closes_on_a_bug(buggy):
    with logging_the_bug(buggy), buggy.socket("/v1/radars/a/stream") as socket:
        assert_closed_as_internal(socket)


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("POST", "activation/rollback", {"revision": 0}),
        ("PUT", "scene", {"targets": [{"kind": "volume", "start_m": 2, "stop_m": 1, "eta_db": 0}]}),
    ],
    ids=["in a route", "in a body's validator"],
)
def test_http_answers_a_bug_with_500(buggy, method, path, body):
    with logging_the_bug(buggy):
        response = buggy.http.request(method, f"/v1/radars/a/{path}", json=body)
    assert response.status_code == 500
    assert_internal(response.json()["error"])


def test_remote_tells_the_services_bug_from_a_mistake(buggy):
    statuses = [
        main(["remote", *words.split(), "--url", buggy.url])
        for words in ("calibrations rollback a", "status b", "status a/b", "replay x --speed nan")
    ]
    assert statuses == [70, 2, 2, 2]
