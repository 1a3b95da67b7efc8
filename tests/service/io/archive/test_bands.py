"""``band_hz`` from end to end: in a stream, in the archive, and in ``sinclair process``."""

import numpy as np
import pytest
import tomli_w

from sinclair.clients import Client, ServiceError
from sinclair.service import InputError, open_dataset
from sinclair.service.cli import main
from sinclair.service.io.archive.bands import name_for_query, name_with_band, split_name
from tests.models import numbered_frames
from tests.service import rig
from tests.service.running import until

from .fast_clock import FastService
from .seasons import DAY_S, START_S

HZ = np.linspace(*numbered_frames.BAND_HZ, numbered_frames.STEPS)
MIDDLE_HZ = float(np.mean(numbered_frames.BAND_HZ))
LOW, HIGH = (float(HZ[0]), MIDDLE_HZ), (MIDDLE_HZ, float(HZ[-1]))
# The echo is three times as strong in the upper half of the band.
FRAMES = (numbered_frames.frames(0, 3) * np.where(HZ > MIDDLE_HZ, 3, 1)).astype(np.complex64)


def test_a_band_gives_the_same_numbers_wherever_it_is_asked_for(tmp_path):
    series = {"product": "matrices", "every_s": 60, "band_hz": [list(LOW), list(HIGH)]}
    service = FastService(tmp_path, {"radars": [rig.radar("a", archive=[series])]})
    service.now_s = START_S + DAY_S
    with service, Client(service.url) as client:
        with (
            client.stream("a", "matrices", band_hz=np.array(HIGH), mode="lossless") as stream,
            rig.sender(service, "a") as sender,
        ):
            offsets = [0, 60 * 10**9, 120 * 10**9]
            sender.send(FRAMES, time_ns=START_S * 10**9, time_offsets_ns=offsets)
            streamed = next(stream).data
        until(lambda: len(client.archive("a", "matrices", band_hz=HIGH)) == 3)
        low, high = (client.archive("a", "matrices", band_hz=band).data for band in (LOW, HIGH))
        listed = client.series("a")
        assert [tuple(each["band_hz"]) for each in listed] == [LOW, HIGH]
        assert np.array_equal(client.archive("a", listed[1]["name"]).data, high)
        with pytest.raises(ServiceError, match="kept by band: give band_hz as"):
            client.archive("a", "matrices")
        folder = service.data_dir / "archive/a/matrices"
        assert np.array_equal(open_dataset(folder, band_hz=LOW)["matrices"], low)
        with pytest.raises(InputError, match="kept by band"):
            open_dataset(folder, band_hz=(1e9, 2e9))

    peak = np.abs(numbered_frames.TARGET).max() * numbered_frames.level(0)
    assert [np.abs(rows[0]).max() for rows in (low, high)] == pytest.approx([peak, 3 * peak], 1e-3)
    assert np.array_equal(streamed, high[: len(streamed)])
    np.save(raw := tmp_path / "raw.npy", FRAMES)
    (radar := tmp_path / "radar.toml").write_text(tomli_w.dumps(rig.RADAR))
    words = ["process", raw, "--radar", radar, "--band-hz", *HIGH, "-o", tmp_path / "out.nc", "-q"]
    assert main(list(map(str, words))) == 0
    assert np.array_equal(open_dataset(tmp_path / "out.nc")["matrices"], high)


@pytest.mark.parametrize("band_hz", [(2e9, 3e9), (2.0005e9, 3e9), (200e6 + 1, 400e6)])
def test_a_folders_name_gives_its_band_back(band_hz):
    assert split_name(name_with_band("soil_1", band_hz)) == ("soil_1", band_hz)


def test_a_query_without_a_band_finds_the_whole_band_or_else_the_only_part():
    assert name_for_query("a", None, ["a_2000-3000MHz", "a"]) == "a"
    assert name_for_query("a", None, ["a_2000-3000MHz", "ab"]) == "a_2000-3000MHz"
    with pytest.raises(InputError, match="only the whole band"):
        name_for_query("a", (2e9, 3e9), ["a"])
