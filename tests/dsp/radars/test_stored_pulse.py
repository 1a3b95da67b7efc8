"""A chirp radar with no reference channel."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import ChirpProcessor, ChirpRadar, Pulse, PulseFramer, RadarInputError
from tests.dsp.example_radars import CHIRP
from tests.models import chirp
from tests.models.chirp import TARGET, cell_m
from tests.models.distortion import random_correction
from tests.models.physics import LIGHT_M_S, error_db

IQ = ChirpRadar(1e8, 512, (-30e6, 35e6), 5e9)


def without_reference(radar, pulse):
    return dataclasses.replace(radar, channels=("h", "v"), pulse=pulse)


@pytest.mark.parametrize("compression", ["division", "matched"])
@pytest.mark.parametrize(("radar", "real"), [(CHIRP, True), (CHIRP, False), (IQ, False)])
def test_a_stored_copy_gives_what_a_steady_reference_channel_does(radar, real, compression):
    raw = chirp.record(radar, [(20 * cell_m(radar), TARGET)], 3, real=real, level=40, noise=0.01)
    raw[:, :, 2] = raw[0, 0, 2]
    correction = random_correction(len(radar.bins))
    window = np.hanning(len(radar.bins)) if compression == "matched" else None
    truth = chirp.oracle_profiles(chirp.oracle_spectra(radar, raw, correction, window))
    bare = without_reference(radar, Pulse.from_samples(raw[0, 0, 2]))
    processor = ChirpProcessor(bare, correction=correction, compression=compression)
    found = processor.profiles(raw[:, :, :2])
    assert error_db(found.matrices, truth) < -100
    assert not found.flags.any()
    assert np.isnan(processor.reference(raw[:, :, :2])).all()


@pytest.mark.parametrize("band_hz", [None, (35e6, -30e6)], ids=["rising", "falling"])
def test_a_described_chirp_compresses_its_echo(band_hz):
    start_hz, stop_hz = band_hz or IQ.band_hz
    t = np.arange(200) / IQ.sample_rate_hz
    sent = np.exp(2j * np.pi * (start_hz * t + (stop_hz - start_hz) / 2e-6 * t**2 / 2))
    raw = TARGET.T[None, :, :, None] * np.pad(sent, (40, 272))
    radar = without_reference(IQ, Pulse(2e-6, band_hz))
    found = ChirpProcessor(radar, padding=16).profiles(raw)
    peak = np.abs(found.matrices[0, :, 0, 0]).argmax()
    assert found.range_m[peak] == pytest.approx(LIGHT_M_S * 40 / 2e8, abs=0.1)
    np.testing.assert_allclose(np.abs(found.matrices[0, peak]), np.abs(TARGET), rtol=0.002)


def test_the_background_holds_for_either_compression():
    clutter, target = (12.0, 5 * TARGET.T), (20 * cell_m(CHIRP), TARGET)
    empty, full = (chirp.record(CHIRP, scene) for scene in ([clutter], [clutter, target]))
    radar = without_reference(CHIRP, Pulse.from_samples(empty[0, 0, 2]))
    background = ChirpProcessor(radar).measure_background(empty[:, :, :2])
    for compression in ("division", "matched"):
        processor = ChirpProcessor(radar, background=background, compression=compression)
        alone = ChirpProcessor(CHIRP, compression=compression).profiles(
            chirp.record(CHIRP, [target])
        )
        assert error_db(processor.profiles(full[:, :, :2]).matrices, alone.matrices) < -90


def test_it_says_what_is_lost():
    (warning,) = without_reference(IQ, Pulse(2e-6)).warnings(None, False)
    assert "drift" in warning
    assert "jitter" in warning
    assert IQ.warnings(None, False) == ()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: without_reference(IQ, None), "length_s"),
        (lambda: dataclasses.replace(IQ, pulse=Pulse(2e-6)), "not both"),
        (lambda: without_reference(IQ, Pulse(1e3)), "fit in a record"),
        (lambda: without_reference(IQ, Pulse.from_samples(np.ones(600))), "fit in a record"),
        (lambda: without_reference(IQ, Pulse(4e-6, (0, 5e6))), "narrow band_hz"),
        (lambda: without_reference(IQ, Pulse(2e-6, (5e9, 5.03e9))), "without the carrier"),
        (lambda: Pulse(), "length_s"),
        (lambda: Pulse(samples="chirp.npy"), "base64"),
        (lambda: Pulse.from_samples(np.zeros(8)), "silent"),
        (lambda: Pulse.from_samples([1, np.nan]), "NaN"),
        (lambda: Pulse.from_samples(np.ones((2, 8))), "one row"),
        (lambda: PulseFramer(without_reference(IQ, Pulse(2e-6))), "start the record at a pulse"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(RadarInputError, match=cause):
        make()
