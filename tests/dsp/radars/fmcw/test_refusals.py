import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from sinclair.dsp import FmcwProcessor, FmcwRadar, RadarInputError, SinusoidalPolarizer
from tests.dsp.example_radars import delft, switched
from tests.models.fmcw import noise


@pytest.mark.parametrize("radar", [delft(), switched(channel_offset_m=np.arange(6) / 100)])
def test_a_radar_survives_json_and_refuses_a_misspelt_key(radar):
    adapter = TypeAdapter(FmcwRadar)
    again = adapter.validate_json(adapter.dump_json(radar))
    assert again == radar and hash(again) == hash(radar)
    with pytest.raises(ValidationError, match="excursion"):
        adapter.validate_python(adapter.dump_python(radar) | {"excursion": 1})


def test_frames_have_the_papers_shape_and_length():
    assert delft().frame_shape == (32, 256)
    assert delft().frame_duration_s == pytest.approx(0.040)
    assert delft().resolution_m == pytest.approx(15.2, abs=0.05)
    assert np.linalg.cond(delft().polarizer.design_matrix(0.04)) == pytest.approx(2.0, abs=0.05)


@pytest.mark.parametrize(
    ("make", "changes", "cause"),
    [
        (delft, {"sample_rate_hz": 0}, "sample_rate_hz must be above zero"),
        (delft, {"samples_per_sweep": 25.5}, "samples_per_sweep must be a whole"),
        (delft, {"samples_per_sweep": 15}, "whole number from 16"),
        (delft, {"carrier_hz": np.nan}, "carrier_hz must be a finite"),
        (delft, {"carrier_hz": 1e6}, "centre of the sweep"),
        (delft, {"sweep": "triangle"}, "sweep must be"),
        (delft, {"first_sweep": "up"}, "first_sweep must be"),
        (delft, {"sweep_interval_s": 1e-3}, "shorter than"),
        (delft, {"polarizer": None}, "either a polarizer"),
        (delft, {"channels": ["hh"]}, "but not both"),
        (delft, {"polarizer": 32}, "must be a SinusoidalPolarizer"),
        (delft, {"sweeps": 4}, "three distinct"),
        (delft, {"sweeps": 31, "sweep": "triangular"}, "even sweeps_per_period"),
        (delft, {"channel_offset_m": [0] * 32}, "for switched channels"),
        (delft, {"delay_line_m": 2000}, "outside the radar's range"),
        (delft, {"samples_per_sweep": 1 << 22}, "is past"),
        (switched, {"channels": ["hh", "hx"]}, "'hx'"),
        (switched, {"channels": ["hh", "hh"]}, "more than once"),
        (switched, {"channels": ["loop"]}, "at least one of"),
        (switched, {"channel_offset_m": [0.1]}, "one value for each of the 6"),
        (switched, {"kind": "chirp"}, "kind"),
        (SinusoidalPolarizer, {"lag_s": np.inf}, "lag_s"),
    ],
)
def test_a_bad_radar_is_refused_by_name(make, changes, cause):
    with pytest.raises(RadarInputError, match=cause):
        make(**changes)


@pytest.mark.parametrize(
    ("radar", "options", "cause"),
    [
        (None, {}, "needs an FmcwRadar"),
        (delft(), {"correction": np.ones((128, 4, 4))}, r"\(256, 4, 4\)"),
        (delft(), {"background": np.zeros((3, 256))}, "measure_background"),
        (delft(), {"range_law": "1/r"}, "range_law"),
        (delft(), {"suppress_fixed": True}, "turn doppler on"),
        (delft(8), {"doppler": True}, "at least 12 sweeps"),
        (delft(), {"doppler": True, "average": 513}, "at most 512 periods"),
        (switched(), {"doppler": True}, "set average to the frames in a dwell"),
        (delft(), {"delay_line_reference": 1}, "neither delay_line_m"),
        (switched(), {"delay_line_reference": 0}, "other than zero"),
        (switched(), {"delay_line_reference": complex(np.nan)}, "finite number"),
        (switched(), {"delay_line_reference": 1, "background": np.zeros((6, 256))}, "is missing"),
    ],
)
def test_bad_options_are_refused_by_name(radar, options, cause):
    with pytest.raises(RadarInputError, match=cause):
        FmcwProcessor(radar, **options)


def test_bad_calls_are_refused_by_name():
    raw, processor = noise(delft(), 1), FmcwProcessor(delft())
    with pytest.raises(RadarInputError, match=r"needs \(frames, 32, 256\)"):
        processor.profiles(raw[:, :31])
    with pytest.raises(RadarInputError, match="no clean frame"):
        processor.measure_background(raw[:0])
    with pytest.raises(RadarInputError, match="turn doppler on"):
        processor.doppler_spectrum(raw)
    with pytest.raises(RadarInputError, match="bins must be a whole number from 32"):
        FmcwProcessor(delft(), doppler=True).doppler_spectrum(raw, bins=16)
