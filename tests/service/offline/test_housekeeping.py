"""Housekeeping values and the calibrating flag, from files and recordings to outputs."""

import dataclasses
import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service import Description, InputError, open_dataset, process
from sinclair.service.core.frames import CALIBRATION_UNDER_WAY
from sinclair.service.io import sigmf
from sinclair.service.processing.monitoring import housekeeping
from tests.service.processing.making import ANALYSER, outputs, speckle, sweeps
from tests.service.test_kuka import RADAR as KUKA

from .files import save_sigmf


def measured(frames, sequence=0, **values):
    block = sweeps(speckle(frames), sequence=sequence)
    values = {name: np.resize(np.float32(one), frames) for name, one in values.items()}
    return dataclasses.replace(block, housekeeping=values)


def test_the_kuka_files_temperature_comes_from_each_frames_header(real_data, tmp_path):
    path, radar = real_data / "kuka" / "KU-SCAT-20230911-201225.dat", tmp_path / "radar.toml"
    radar.write_text(KUKA + 'housekeeping.temperature_c = {byte = 42, dtype = "<f4"}\n')
    content = path.read_bytes()
    truth = [struct.unpack_from("<f", content, 1090 + 15146 * k + 42)[0] for k in range(66)]
    assert (min(truth), max(truth)) == pytest.approx((2.01, 2.26), abs=0.01)
    raw = open_dataset(path, radar=radar)
    assert raw["housekeeping"].sel(sensor="temperature_c").values.tolist() == truth
    power = open_dataset(path, radar=radar, product="power", looks=33)
    np.testing.assert_allclose(power["housekeeping"][:, 0], np.reshape(truth, (2, 33)).mean(1))


def test_a_boards_frames_take_the_scaled_field_of_their_burst(tmp_path):
    field = {"byte": 1, "dtype": ">i2", "scale": 0.1, "offset": -40}
    table = {
        **{"kind": "fmcw", "sample_rate_hz": 1e6, "samples_per_sweep": 64, "channels": ["hh"]},
        **{"excursion_hz": 1e9, "carrier_hz": 77e9},
        "binary": {"dtype": "<i2", "frame_header_bytes": 4, "housekeeping": {"chip_c": field}},
        "input": {"axes": ["frame", "chirp", "sample"], "chirps_per_burst": 3},
    }
    chirps = np.random.default_rng(0).integers(-99, 99, (3, 64)).astype("<i2").tobytes()
    path = tmp_path / "board.bin"
    path.write_bytes(b"".join(struct.pack(">xhx", code) + chirps for code in (650, 700, 300)))
    found = open_dataset(path, radar=Description.from_table(table), frames=(2, 8))
    assert found["housekeeping"][:, 0].values.tolist() == [25, 30, 30, 30, -10, -10]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"air": {"byte": 5, "dtype": "<f4"}}, "needs a frame header of 9 bytes"),
        ({"air": {"byte": 0, "dtype": "<c8"}}, "must be a real number"),
        ({"=air,°C": {"byte": 0, "dtype": "u1"}}, "as in air_temperature_c"),
    ],
)
def test_a_field_that_cannot_be_read_is_refused(fields, words):
    binary = {"dtype": "<i2", "frame_header_bytes": 8, "housekeeping": fields}
    with pytest.raises(InputError, match=words):
        Description.from_table(ANALYSER.to_table() | {"binary": binary})


@pytest.mark.parametrize("suffix", ["npz", "nc", "mat", "csv"])
def test_a_recording_gives_each_output_its_values_and_its_calibrating_rows(tmp_path, suffix):
    # Two of the names are those of a file's own variables.
    placing = dataclasses.replace(
        measured(4, 4, time=5, flags=-2.5), warnings=(CALIBRATION_UNDER_WAY,)
    )
    blocks = [measured(4, time=[1, 2, np.nan, 4]), placing, measured(4, 8, flags=7)]
    output = tmp_path / f"out.{suffix}"
    summary = process(save_sigmf(tmp_path / "run", blocks), output, product="power", looks=2)
    with open_dataset(output) as found:
        if suffix == "csv":
            values = [found[f"housekeeping_{name}"][:, 0] for name in ("time", "flags")]
        else:
            values = found["housekeeping"].sel(sensor=["time", "flags"]).T
        nan = np.nan
        np.testing.assert_array_equal(
            values, [[1.5, 4, 5, 5, nan, nan], [nan, nan, -2.5, -2.5, 7, 7]]
        )
        assert (found["flags"].values & 256).tolist() == [0, 0, 256, 256, 0, 0]
    assert summary.flagged["calibrating"] == 2
    assert "calibration_under_way" in summary.warning_codes


@given(st.lists(st.integers(1, 47), max_size=8), st.sampled_from([1, 3, 8]))
def test_a_rows_value_is_its_frames_mean_however_they_are_cut(cuts, average):
    whole, edges = measured(48, air_c=np.arange(48) ** 2), sorted({0, 48, *cuts})
    blocks = list(map(whole.cut, edges[:-1], edges[1:]))
    for frames, options in ((average, {}), (2 * average, {"product": "power", "looks": 2})):
        found = np.concatenate(
            [one.extras["housekeeping"] for one in outputs(blocks, average=average, **options)]
        )
        np.testing.assert_allclose(found[:, 0], (np.arange(48) ** 2).reshape(-1, frames).mean(1))


def test_a_long_row_keeps_its_mean_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(housekeeping, "_MOST_PIECES", 4)
    [row] = outputs([measured(1, k, air_c=k) for k in range(21)], product="power")
    assert row.extras["housekeeping"].tolist() == [[10]]


def test_values_that_change_with_every_frame_do_not_swell_the_metadata(tmp_path, monkeypatch):
    monkeypatch.setattr(sigmf.housekeeping, "MOST_EXACT_BYTES", 10_000)
    path = save_sigmf(tmp_path / "run", [measured(3000, count=np.arange(3000))])
    assert len(json.loads(path.read_text())["annotations"]) < 500
    lag = np.arange(3000) - open_dataset(path)["housekeeping"].values[:, 0]
    assert not lag[:80].any() and lag.min() >= 0 and lag.max() < 40


def test_a_pass_of_a_programme_has_the_mean_of_all_its_pointings():
    pointed = Description.from_table(
        ANALYSER.to_table() | {"programme": {"azimuth_deg": [0, 10], "frames": 4}}
    )
    pointing_rad = np.radians(np.outer(np.repeat([0, 10, 0, 10], 4), [1, 0]))
    block = dataclasses.replace(measured(16, air_c=np.arange(16)), pointing_rad=pointing_rad)
    passes = outputs([block], pointed, product="rcs_angle", start_m=2, stop_m=4)
    assert [one.extras["housekeeping"].item() for one in passes] == [3.5, 11.5]
