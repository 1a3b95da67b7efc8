import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording, stored_description

from ..makers import apres, codes, radar, read_frames

CHIRPS = (codes(2, 3, 2, 80).astype(int) + 32768).astype("<u2")  # [burst, round, setting, sample]
LATER = "2023-01-05 04:07:50"


def saved(tmp_path, data, name="DATA-VV.DAT"):
    (tmp_path / name).write_bytes(data)
    return tmp_path / name


def test_bursts_under_headers_of_unequal_length_and_two_attenuators(tmp_path):
    path = saved(tmp_path, apres(CHIRPS[0], ER_ICE=3.1) + apres(CHIRPS[1], LATER))
    described = stored_description(path)
    assert (described.radar.channels, described.processing.permittivity) == (("vv",), 3.1)
    assert (described.radar.excursion_hz, described.radar.carrier_hz) == (4e5, 2.002e8)
    recording = open_recording(path, described)
    assert np.array_equal(read_frames(path, described), CHIRPS[:, :, :1].reshape(6, 1, 80))
    assert "left out: setting 2 (attenuator 30 dB, gain -14 dB)" in recording.warnings[0]
    assert list(recording.pauses) == [3]
    assert recording.read(3, 4).time_ns == np.datetime64(LATER, "ns").astype(int)
    second = radar(described.to_table(), input={"channels": [2]})
    assert np.array_equal(read_frames(path, second), CHIRPS[:, :, 1:].reshape(6, 1, 80))


def test_antennas_take_turns_outside_the_settings(tmp_path):
    chirps = (codes(3, 2, 2, 2, 80) + 32768.0).astype("<u2")  # [round, Tx, Rx, setting, sample]
    antennas = {"TxAnt": "1,1,0,0,0,0,0,0", "RxAnt": "1,0,1,0,0,0,0,0", "nAttenuators": 2}
    path = saved(tmp_path, apres(chirps.reshape(3, 8, 80), **antennas))
    described = stored_description(path)
    assert np.array_equal(read_frames(path, described)[:, 0], chirps[:, 0, 0, 0])
    assert "Tx2 Rx3 setting 2" in open_recording(path, described).warnings[0]
    quad = radar(
        described.to_table(), channels=["hh", "vh", "hv", "vv"], input={"channels": [2, 4, 6, 8]}
    )
    assert np.array_equal(read_frames(path, quad), chirps[:, :, :, 1].reshape(3, 4, 80))


def test_a_burst_that_was_cut_short_does_not_shift_the_next(tmp_path):
    path = saved(tmp_path, apres(CHIRPS[0])[:-101] + apres(CHIRPS[1], LATER))
    frames = read_frames(path, stored_description(path))
    assert np.array_equal(frames[:, 0], np.r_[CHIRPS[0, :2, 0], CHIRPS[1, :, 0]])
    assert "2 of 3 chirps" in open_recording(path, stored_description(path)).warnings[0]


@pytest.mark.parametrize(("average", "dtype", "factor"), [(1, "<f4", 1), (2, "<u4", 20)])
def test_averaged_and_summed_bursts_keep_a_chirps_scale(tmp_path, average, dtype, factor):
    stored = CHIRPS[0, :1, :1].astype(dtype) * factor
    path = saved(tmp_path, apres(stored, Average=average, NSubBursts=20))
    assert np.array_equal(read_frames(path, stored_description(path)), CHIRPS[0, :1, :1] - 32768.0)


def test_polarizations_at_other_gains_are_levelled_and_another_band_is_noticed(tmp_path):
    paths = [
        saved(tmp_path, apres(CHIRPS[0, :, :1], Attenuator1=attenuation), f"site_{name}.dat")
        for name, attenuation in (("hh", 22), ("hv", 12))
    ]
    described = stored_description(paths)
    assert "hh -26 dB, hv -16 dB" in open_recording(paths, described).warnings[0]
    hh, hv = read_frames(paths, described).swapaxes(0, 1)
    np.testing.assert_allclose([hh, hv * 10**0.5], [CHIRPS[0, :, 0] - 32768.0] * 2, rtol=1e-6)
    wrong = radar(described.to_table(), excursion_hz=8e5)
    assert "gives excursion_hz = 400000" in open_recording(paths, wrong).warnings[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (apres(CHIRPS[0]) + apres(CHIRPS[1], LATER, AFGain="6,6"), "burst 2, at byte"),
        (apres(CHIRPS[0], Average=7), "make no sense"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(path := saved(tmp_path, data), stored_description(path))
