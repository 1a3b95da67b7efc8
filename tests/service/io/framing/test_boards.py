"""Frames as radar boards save them."""

import itertools

import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording

from ..makers import FMCW, codes, radar, read_frames

AXES = ["frame", "receiver", "chirp", "sample"]
BOARD = codes(3, 4, 10, 40).astype("<i2")
ONE = {**FMCW, "channels": ["vv"], "sweep_interval_s": 1e-3}


def saved(tmp_path, array=BOARD):
    np.save(tmp_path / "a.npy", array)
    return tmp_path / "a.npy"


def test_a_receiver_is_chosen_in_any_order_of_axes(tmp_path):
    for order in itertools.permutations(range(4)):
        layout = {"axes": [AXES[axis] for axis in order], "channels": [3]}
        frames = read_frames(saved(tmp_path, BOARD.transpose(order)), radar(ONE, input=layout))
        assert np.array_equal(frames, BOARD[:, 2].reshape(30, 1, 40))
    with pytest.raises(InputError, match=r"4 receiver.*channels = \[1\]"):
        open_recording(saved(tmp_path), radar(ONE))
    with pytest.raises(InputError, match="1 to 4"):
        open_recording(saved(tmp_path), radar(ONE, input={"channels": [5]}))


def test_transmitters_take_turns_while_receivers_sample_together(tmp_path):
    keys = {"channels": ["hh", "vh", "hv", "vv"], "receivers": 2, "input": {"channels": [4, 2]}}
    recording = open_recording(saved(tmp_path), radar(ONE, **keys))
    assert (recording.frames, list(recording.pauses)) == (15, [5, 10])
    assert recording.channel_sources == (("hh/hv", "receiver 4"), ("vh/vv", "receiver 2"))
    assert np.array_equal(recording.read(6, 7).samples[0], BOARD[1, [3, 1, 3, 1], [2, 2, 3, 3]])


@pytest.mark.parametrize("flat", [False, True])
def test_times_hold_the_pauses_and_blocks_end_at_them(tmp_path, flat):
    layout = {"burst_interval_s": 0.1} | ({"chirps_per_burst": 10} if flat else {"channels": [1]})
    path = saved(tmp_path, BOARD[:, 0].reshape(30, 40) if flat else BOARD)
    recording = open_recording(path, radar(ONE, input=layout))
    blocks = list(recording.blocks(size=7))
    assert [(b.sequence, b.after_pause) for b in blocks] == [
        (n, n in (10, 20)) for n in (0, 7, 10, 17, 20, 27)
    ]
    times_ms = np.concatenate([block.time_ns for block in blocks]) / 1e6
    np.testing.assert_allclose(times_ms, (100 * np.arange(3)[:, None] + np.arange(10)).ravel())
    assert recording.warnings == ()


def test_an_unknown_pause_is_said_and_an_impossible_one_refused(tmp_path):
    recording = open_recording(saved(tmp_path), radar(ONE, input={"channels": [1]}))
    assert "set burst_interval_s" in recording.warnings[0]
    layout = {"channels": [1], "burst_interval_s": 0.1}
    with pytest.raises(InputError, match="the rate within a burst"):
        open_recording(saved(tmp_path), radar(ONE, frame_rate_hz=10, input=layout))


def test_a_capture_cards_binary_file(tmp_path):
    """Chirp after chirp, each with its receivers in turn, and two I values before their two Q."""
    q = codes(*BOARD.shape, seed=1).astype("<i2")
    lanes = np.stack([x.swapaxes(1, 2).reshape(3, 10, 4, 20, 2) for x in (BOARD, q)], axis=-2)
    (tmp_path / "adc.bin").write_bytes(b"".join(b"head" + frame.tobytes() for frame in lanes))
    binary = {"dtype": "<i2", "iq": True, "iq_group": 2, "receivers": 4, "frame_header_bytes": 4}
    axes = ["frame", "chirp", "receiver", "sample"]
    described = radar(
        ONE, binary=binary, input={"axes": axes, "chirps_per_burst": 10, "channels": [2]}
    )
    frames = read_frames(tmp_path / "adc.bin", described)
    assert np.array_equal(frames, (BOARD + 1j * q)[:, 1].reshape(30, 1, 40))
