"""Which input becomes which channel."""

import itertools

import numpy as np
import pytest
import scipy.io.wavfile

from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording

from ..makers import CHIRP, FMCW, as_record, codes, radar, read_frames

FRAMES = codes(2, 2, 3, 64)
RECORD = as_record(FRAMES)
ELEMENTS = ["hh", "vv", "hv", "vh"]


def files(folder, names, heading="voltage_V"):
    for name, samples in zip(names, RECORD, strict=False):
        (folder / name).parent.mkdir(exist_ok=True)
        np.savetxt(folder / name, samples, "%d", header=heading, comments="")
    return [folder / name for name in names]


def table(folder, headings, record=RECORD):
    np.savetxt(folder / "a.csv", record.T, "%d", ",", header=",".join(headings), comments="")
    return folder / "a.csv"


@pytest.mark.parametrize(
    "names",
    [
        "run_h.csv run_v.csv run_ref.csv",
        "runH.csv runV.csv runRef.csv",
        "v2-H1.csv v2-V1.csv v2-REF1.csv",
        "horizontal.csv vertical.csv reference.csv",
        "rxh.csv rxv.csv coupler.csv",
        "h/data.csv v/data.csv ref/data.csv",
    ],
)
def test_files_in_any_order(tmp_path, names):
    paths = files(tmp_path, names.split())
    for order in itertools.permutations(paths):
        assert np.array_equal(read_frames(order, radar(CHIRP)), FRAMES)
    recording = open_recording(paths[::-1], radar(CHIRP))
    assert recording.warnings == ()
    for (role, source), path, want in zip(
        recording.channel_sources, paths, ["h", "v", "ref"], strict=True
    ):
        assert (role, path.stem in source) == (want, True)


@pytest.mark.parametrize(
    "headings", ["H,V,Ref", "H (V),V (V),Ref (V)", "h_V,v_V,ref_V", "Rx (H),Rx (V),Ref"]
)
def test_columns_in_any_order(tmp_path, headings):
    for order in map(list, itertools.permutations(range(3))):
        path = table(tmp_path, np.array(headings.split(","))[order], RECORD[order])
        assert np.array_equal(read_frames(path, radar(CHIRP)), FRAMES)


@pytest.mark.parametrize("headings", ["CH1_V,CH2_V,CH3_V", "V1,V2,Trig", "a,b,ref", "h,b,c"])
def test_names_that_agree_with_the_order_or_say_nothing(tmp_path, headings):
    assert np.array_equal(read_frames(table(tmp_path, [headings]), radar(CHIRP)), FRAMES)


@pytest.mark.parametrize("headings", ["ref,a,b", "v,a,b", "h,h2,ref", "a,h,b"])
def test_a_hint_of_another_order_is_asked_about(tmp_path, headings):
    path = table(tmp_path, [headings])
    with pytest.raises(InputError, match=r"hint at another order.*channels under \[input\]"):
        open_recording(path, radar(CHIRP))
    recording = open_recording(path, radar(CHIRP, input={"channels": [1, 2, 3]}))
    assert np.array_equal(recording.read(0, 2).samples, FRAMES)
    assert "named otherwise" in recording.warnings[0]


def test_a_file_of_the_other_polarization_is_not_taken(tmp_path):
    with pytest.raises(InputError, match="hint at another order"):
        open_recording(files(tmp_path, ["v.csv", "ref.csv"]), radar(CHIRP, channels=["h", "ref"]))


def test_a_spare_column_is_named(tmp_path):
    recording = open_recording(
        table(tmp_path, ["gate,h,v,ref"], RECORD[[0, 0, 1, 2]]), radar(CHIRP)
    )
    assert np.array_equal(recording.read(0, 2).samples, FRAMES)
    assert "left out: gate" in recording.warnings[0]


def test_i_and_q_go_by_name_too(tmp_path):
    q = codes(3, 256, seed=1)
    record = np.concatenate([q[::-1], RECORD])
    path = table(tmp_path, ["ref_Q,v_Q,h_Q,h_I,v_I,ref_I"], record)
    assert np.array_equal(
        as_record(read_frames(path, radar(CHIRP, input={"iq": True}))), RECORD + 1j * q
    )


@pytest.mark.parametrize("suffix", ["npy", "wav"])
def test_four_files_of_sweeps_make_one_matrix(tmp_path, suffix):
    frames = codes(5, 4, 40).astype(np.int16)
    for n, element in enumerate(ELEMENTS):
        np.save(tmp_path / f"ice_{element.upper()}.npy", frames[:, n])
        scipy.io.wavfile.write(tmp_path / f"ice_{element.upper()}.wav", 48000, frames[:, n].ravel())
    paths = sorted(tmp_path.glob(f"*.{suffix}"))
    assert np.array_equal(read_frames(paths, radar(FMCW, channels=ELEMENTS)), frames)
    with pytest.raises(InputError, match="named for hh, hv, vh, but"):
        open_recording(paths[:3], radar(FMCW, channels=ELEMENTS))


@pytest.mark.parametrize("names", [ELEMENTS, ["TxH_RxH", "TxV_RxV", "TxV_RxH", "TxH_RxV"]])
def test_four_analyser_files_make_one_matrix(tmp_path, names):
    for value, name in enumerate(names, 1):
        rows = "".join(f"{1000 + n} 9 9 {value} 0 9 9 9 9\n" for n in range(16))
        (tmp_path / f"{name}.s2p").write_text("# MHz S RI R 50\n" + rows)
    ports = {"transmit_ports": {"h": 1, "v": 1}, "receive_ports": {"h": 2, "v": 2}}
    stepped = radar({"kind": "stepped", "band_hz": [1e9, 1.015e9], "steps": 16}, input=ports)
    recording = open_recording(sorted(tmp_path.iterdir()), stepped)
    (frame,) = recording.read(0, 9).samples
    assert frame[..., 0].T.tolist() == [[1, 3], [4, 2]]  # [receive, transmit]
    assert dict(recording.channel_sources)["hv"] == f"{names[2]}:S21"
    one = radar(stepped.to_table(), transmit=["h"], channels=["h"])
    with pytest.raises(InputError, match="not frames of one kind"):
        open_recording(sorted(tmp_path.iterdir()), one)
