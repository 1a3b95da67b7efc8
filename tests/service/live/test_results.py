"""What travels with live results: doubt, bursts, dwells and a stored pulse."""

import numpy as np
import pytest

from sinclair.dsp import Quality
from tests.models import numbered_frames

from .. import rig
from ..running import ForkedService, receive

C = 299_792_458
RATE_HZ = 1000
PULSE = np.exp(1j * np.pi * 0.5 * (np.arange(64) - 32) ** 2 / 64)
SOFTWARE_RADIO = {
    "kind": "chirp",
    "sample_rate_hz": 1e8,
    "samples_per_pulse": 256,
    "band_hz": [-20e6, 20e6],
    "carrier_hz": 5e9,
    "frame_rate_hz": RATE_HZ,
    "channels": ["h"],
    "transmit": ["h"],
    "pulse": {"file": "pulse.npy"},
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    np.save(folder / "pulse.npy", PULSE)
    radars = [rig.radar("doubt"), rig.radar("bursts"), rig.radar("radio", radar=SOFTWARE_RADIO)]
    with ForkedService(folder, {"radars": radars}) as running:
        yield running


def noisy(count, seed=0):
    frames = np.repeat(numbered_frames.frames(0, 1), count, axis=0)
    noise = np.random.default_rng(seed).normal(0, 0.01, (*frames.shape, 2)) @ [1, 1j]
    return (frames + noise).astype(np.complex64)


def test_a_calibrations_doubt_is_in_the_status_and_every_header(service):
    base = "/v1/radars/doubt"
    with service.socket(f"{base}/stream") as stream, rig.sender(service, "doubt") as radar:
        radar.push(1)
        for said in (receive(stream)[0], service.get(base)):
            assert (said["warnings"], said["uncertainty"]) == ([], None)
        stored = rig.store(service, "doubt", 2, **rig.DOUBT)
        rig.activate(service, "doubt", stored)
        radar.push(1)
        detail = service.get(f"{base}/calibrations/{stored}")
        for said in (receive(stream)[0], service.get(base), detail):
            assert said["warnings"] == rig.DOUBT["report"]["warnings"]
            assert said["uncertainty"]["interval_db"]["hh"] == 0.4


def test_extra_arrays_are_cut_with_their_rows_on_a_resume(service):
    path = "/v1/radars/doubt/stream?mode=lossless&snr=true"
    with service.socket(path) as stream, rig.sender(service, "doubt") as radar:
        radar.send(noisy(5) * np.arange(1, 6, dtype="f4")[:, None, None, None])
        whole, data = receive(stream)
        with service.socket(f"{path}&from_sequence={whole['sequence'] + 3}") as resumed:
            part, _ = receive(resumed)
    values = whole["extras"]["noise_db"]["values"]
    assert np.shape(values) == data.shape
    assert part["extras"]["noise_db"]["values"] == values[3:]


def test_a_burst_is_counted_once_however_many_streams_see_it(service):
    base = "/v1/radars/bursts"
    samples = noisy(32)
    samples[20] += 300 * (noisy(1, seed=1)[0] - numbered_frames.frames(0, 1)[0])
    with (
        service.socket(f"{base}/stream?product=covariance&looks=16&mode=lossless") as one,
        service.socket(f"{base}/stream?product=mueller&looks=32&mode=lossless") as other,
        rig.sender(service, "bursts") as radar,
    ):
        radar.send(samples)
        rig.collect(other, 32)
        flags = [flag for header, _ in rig.collect(one, 32) for flag in header["flags"]]
    assert [flag & Quality.INTERFERENCE for flag in flags] == [0, Quality.INTERFERENCE]
    assert service.get(base)["counters"]["interference"] == 1


def test_doppler_goes_on_live_and_a_recording_repeats_it_without_the_pulses_file(service):
    base, velocity_m_s = "/v1/radars/radio", 3.0
    service.call("PATCH", f"{base}/processing", {"doppler": True, "average": 32})
    echo = np.zeros(256, complex)
    echo[40:104] = PULSE
    turn = np.exp(-4j * np.pi * 5e9 / C * velocity_m_s * np.arange(96) / RATE_HZ)
    noise = np.random.default_rng(0).normal(0, 0.01, (96, 256, 2)) @ [1, 1j]
    samples = (turn[:, None] * echo + noise).astype(np.complex64)[:, None, None]
    query = "stream?product=targets&mode=lossless"
    service.call("POST", f"{base}/recording")
    with service.socket(f"{base}/{query}") as stream, rig.sender(service, "radio") as radar:
        for start, stop in ((0, 20), (20, 50), (51, 83)):
            radar.send(samples[start:stop], sequence=start)
        live = rig.collect(stream, 83)
    rows = [(header["sequence"], header["flags"][0] & Quality.INCOMPLETE) for header, _ in live]
    assert rows == [(0, 0), (32, Quality.INCOMPLETE), (51, 0)]
    found = dict(zip(live[0][0]["axes"]["quantity"]["labels"], live[0][1][0, 0], strict=True))
    assert found["velocity_m_s"] == pytest.approx(velocity_m_s, abs=0.1)
    assert found["range_m"] == pytest.approx(40 * C / 2e8, abs=2)

    recording = service.call("DELETE", f"{base}/recording")["id"]
    (service.folder / "pulse.npy").unlink()
    replay = service.call("POST", f"/v1/recordings/{recording}/replay", {"speed": 0})["id"]
    with service.socket(f"/v1/radars/{replay}/{query}") as stream:
        again = rig.collect(stream, 83)
    np.testing.assert_array_equal(*(np.concatenate([d for _, d in m]) for m in (live, again)))
