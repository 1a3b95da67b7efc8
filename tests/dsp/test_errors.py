"""Bad input raises RadarInputError, and a programming error is never taken for bad input."""

from dataclasses import replace

import numpy as np
import pytest

from sinclair import dsp
from sinclair.dsp import RadarInputError
from sinclair.dsp.radars.pulses.clock import PulseClock
from sinclair.dsp.radars.self_calibration import TargetFrames
from tests.dsp.example_radars import CHIRP, delft, switched

RAGGED = [1, [2, 3]]
FMCW = delft(delay_line_m=300.0)
SWEEPS = np.ones((2, *FMCW.frame_shape))
VNA = dsp.SteppedRadar((1e9, 2e9), 32)
RAW = np.random.default_rng(0).standard_normal((4, 2, 2, 64)).view(complex)
SPECTRA = dsp.Spectra(VNA.frequency_hz, RAW.transpose(0, 3, 1, 2))
PROFILES = dsp.range_profiles(SPECTRA)


def dwells(**options):
    return VNA.processor(doppler=True, average=4, **options)


BAD_CALLS = {
    "raw samples must be a rectangular": lambda: VNA.processor().profiles(RAGGED),
    "flags must be a rectangular": lambda: VNA.processor().profiles(RAW, flags=RAGGED),
    "slice of whole numbers": lambda: VNA.processor().profiles(RAW, slice(0.5, 2)),
    "background must be an array": lambda: VNA.processor(background="empty.npy"),
    "range_law must be one of": lambda: VNA.processor(range_law=["off"]),
    "wanted must be a function": lambda: VNA.processor().targets(RAW, wanted=(1, 2)),
    "window must be a name": lambda: dwells().range_doppler(RAW, window=["kaiser", 6]),
    "too large for single": lambda: dwells(correction=1e37 * np.eye(4)).moments(1e18 * RAW),
    "needs a ChirpRadar, not SteppedRadar": lambda: dsp.ChirpProcessor(VNA),
    "needs a SteppedRadar, not ChirpRadar": lambda: dsp.SteppedProcessor(CHIRP),
    "only in a chirp radar": lambda: dsp.PulseFramer(VNA),
    "samples must be a rectangular": lambda: dsp.PulseFramer(CHIRP).push(RAGGED),
    "steps must be a finite": lambda: replace(VNA, steps=10**400),
    "range_offset_m must be within": lambda: replace(VNA, range_offset_m=1e300),
    "channel_offset_m must be within": lambda: switched(channel_offset_m=[1e308] * 6),
    "sweep_bend must be a rectangular": lambda: delft(sweep_bend=RAGGED),
    "band_hz must be a rectangular": lambda: dsp.Pulse(1e-6, RAGGED),
    "offset_deg must be two angles": lambda: dsp.ideal_transmitted(["h"], (1, 2, 3)),
    "period_s must be above zero": lambda: dsp.SinusoidalPolarizer().design_matrix(0),
    "mode must be": lambda: dsp.gate(SPECTRA, 1, 2, np.array(["pass", "stop"])),
    "spectra must be a rectangular": lambda: dsp.gate(replace(SPECTRA, matrices=RAGGED), 1, 2),
    "needs Profiles, not Spectra": lambda: dsp.point_quality(SPECTRA),
    "start_m must be a range": lambda: dsp.point_quality(PROFILES, (1, 2)),
    "frames, cells, 2, 2": lambda: dsp.point_quality(replace(PROFILES, range_m=np.arange(9.0))),
    # Unchecked, a kernel would read past the end of these short sweeps.
    "this radar needs": lambda: FMCW.fit_instrument([TargetFrames(SWEEPS[..., :9], None, 900.0)]),
    "response has shape": lambda: FMCW.fit_instrument([TargetFrames(SWEEPS, None, 900.0, [1, 1])]),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, of the overflow
@pytest.mark.parametrize("cause", BAD_CALLS)
def test_bad_input_does_not_escape_as_another_error(cause):
    with pytest.raises(RadarInputError, match=cause):
        BAD_CALLS[cause]()


def test_a_capture_without_frames_gives_no_instrument_terms():
    capture = TargetFrames(SWEEPS[:0], None, 900.0, np.ones(FMCW.samples_per_sweep, complex))
    assert FMCW.fit_instrument([capture]).terms == {}


def shape_bug(*arguments):
    return np.zeros(2) + np.zeros(3)


def test_a_bug_in_the_pulse_framer_is_not_reported_as_bad_timing(monkeypatch):
    record = np.zeros((3, 40, CHIRP.samples_per_pulse))
    record[:, :, 100:200] = np.cos(np.arange(100))
    record = record.reshape(3, -1)
    assert len(dsp.PulseFramer(CHIRP).push(record)[0]) > 10
    monkeypatch.setattr(PulseClock, "slot", shape_bug)
    with pytest.raises(ValueError, match="broadcast") as raised:
        dsp.PulseFramer(CHIRP).push(record)
    assert not isinstance(raised.value, RadarInputError)


def test_a_bug_in_self_calibration_is_not_taken_for_a_useless_background(monkeypatch):
    monkeypatch.setattr(
        "sinclair.dsp.radars.fmcw.frames.FramePreprocessor.measure_background", shape_bug
    )
    with pytest.raises(ValueError, match="broadcast"):
        FMCW.fit_instrument([TargetFrames(SWEEPS, SWEEPS, 900.0)])
