"""A bent sweep, a polarizer that is off, and an echo in the delay line's cell."""

from dataclasses import replace

import numpy as np
import pytest

from sinclair.dsp import FmcwProcessor, RadarInputError, SinusoidalPolarizer
from sinclair.dsp.radars.self_calibration import TargetFrames
from tests.dsp.example_radars import delft, switched
from tests.models.fmcw import RECIPROCAL, cell_m
from tests.models.fmcw_faults import ANTENNA, FaultyFmcw
from tests.models.physics import error_db, rolled
from tests.models.targets import SPHERE, WIRE

DIHEDRAL = np.diag([1.0, -1.0])
SWITCHED = switched(samples_per_sweep=512, excursion_hz=5e8, channels=["hh", "hv", "vh", "vv"])
SWEEP_S = 256 / 204.8e3


def parabola(share):
    return lambda u: -4 * share * u * (1 - u)


def captures(truth, matrices, cells):
    flat = np.ones(truth.radar.samples_per_sweep, complex)
    return [
        TargetFrames(truth.record((matrix, range_m)), None, range_m, flat)
        for matrix, range_m in zip(matrices, cell_m(truth.radar, np.array(cells)), strict=True)
    ]


def refined(radar, terms):
    if "polarizer" in terms:
        terms = terms | {"polarizer": replace(radar.polarizer, **terms["polarizer"])}
    return replace(radar, **terms)


@pytest.mark.parametrize(
    ("changes", "dtype", "cell"),
    [
        ({}, np.float32, 3),
        ({}, np.float32, 228),
        ({"sweep": "triangular", "samples_per_sweep": 511}, np.float32, 120),
        ({"full_beat_band": True}, np.complex64, 450),
    ],
)
def test_an_entered_bend_gives_the_straight_sweeps_profile(changes, dtype, cell):
    radar = replace(SWITCHED, **changes)
    target = (RECIPROCAL, cell_m(radar, cell + 0.3))
    straight = FmcwProcessor(radar).profiles(FaultyFmcw(radar, noise=0).record(target, dtype=dtype))
    bent = FaultyFmcw(
        radar, lambda u: parabola(0.015)(u) + 0.008 * u * (1 - u) * (2 * u - 1), noise=0
    )
    mended = FmcwProcessor(replace(radar, sweep_bend=[0.015, -0.002]))
    found = mended.profiles(bent.record(target, dtype=dtype))
    assert error_db(found.matrices, straight.matrices) < (
        -55 if cell == 228 else -70
    )  # the last cells


@pytest.mark.parametrize(
    "sag",
    [
        parabola(0.02),
        parabola(-0.001),
        lambda u: 0.01 * np.sin(np.pi * u) + 0.003 * np.sin(2 * np.pi * u),
        lambda u: np.expm1(0.1 * u) / np.expm1(0.1) - u,
    ],
)
@pytest.mark.parametrize("radar", [SWITCHED, delft(samples_per_sweep=512)])
def test_a_fitted_bend_holds_at_five_times_the_range(radar, sag):
    truth = FaultyFmcw(radar, sag, noise=0.02)
    fit = radar.fit_instrument(captures(truth, [SPHERE, rolled(DIHEDRAL, 20)], [40.2, 40.4]))
    far = (SPHERE, cell_m(radar, 201))
    found = FmcwProcessor(refined(radar, fit.terms)).profiles(truth.record(far))
    right = FmcwProcessor(radar).profiles(FaultyFmcw(radar).record(far))
    ratio = abs(found.matrices[0, 201, 0, 0] / right.matrices[0, 201, 0, 0])
    assert abs(20 * np.log10(ratio)) < 0.05
    assert set(fit.terms) == {"sweep_bend"}
    assert not fit.warnings and "one range" in fit.notes[0]


def test_two_ranges_tell_dispersion_from_a_bend():
    for share in (0.0, 0.004):
        truth = FaultyFmcw(SWITCHED, parabola(share), dispersion_rad=1.0, noise=0.01)
        near, far = captures(truth, [SPHERE, SPHERE], [40, 60])
        fit = SWITCHED.fit_instrument([near, replace(far, test=True)])
        assert fit.terms.get("sweep_bend", [0.0]) == pytest.approx([share], abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_reflection_beside_the_target_is_not_taken_for_a_bend(seed):
    random, range_m = np.random.default_rng(seed), cell_m(SWITCHED, 40)
    ghost = (0.2 * SPHERE, range_m + cell_m(SWITCHED, random.uniform(0.3, 4)))
    raw = FaultyFmcw(SWITCHED, noise=0.01).record((SPHERE, range_m), ghost)
    assert not SWITCHED.fit_instrument([TargetFrames(raw, None, range_m, np.ones(512))]).terms


@pytest.mark.parametrize("noise", [0, 1e-3, 0.1, 1.0])
def test_a_radar_that_is_as_described_keeps_no_term(noise):
    for radar in (SWITCHED, delft(polarizer=SinusoidalPolarizer(), delay_line_m=379.3)):
        truth = FaultyFmcw(radar, noise=noise, line=0.2 * bool(radar.polarizer), rest_deg=47)
        targets = [rolled(DIHEDRAL, angle) for angle in (0, 30, 90, 120)]
        fit = radar.fit_instrument(captures(truth, targets, [75.1] * 4))
        assert (fit.terms, fit.warnings, fit.notes) == ({}, (), ())


@pytest.mark.parametrize(
    ("faults", "names"),
    [
        ({"lag_s": -5 * SWEEP_S}, {"lag_s"}),
        ({"swing_deg": 97}, {"swing_rad"}),
        ({"phase_rad": -0.1}, {"phase_rad"}),
        ({"loss_db": 0.3}, {"loss_db"}),
        (
            {"lag_s": SWEEP_S, "swing_deg": 80, "phase_rad": 0.2, "loss_db": 0.5, "turns": True},
            {"lag_s", "swing_rad", "phase_rad", "loss_db", "turning_s"},
        ),
    ],
)
def test_the_polarizers_terms_are_found_and_no_others(faults, names):
    radar = delft(polarizer=SinusoidalPolarizer())
    truth = FaultyFmcw(radar, noise=0.003, **faults)
    targets = [rolled(DIHEDRAL, angle) for angle in (0, 30, 90, 120)] + [SPHERE]
    fit = radar.fit_instrument(captures(truth, targets, [75.2] * 5))
    assert set(fit.terms["polarizer"]) == names and not fit.warnings
    for doppler in (False, True):
        processor = FmcwProcessor(refined(radar, fit.terms), doppler=doppler)
        for matrix in (SPHERE, rolled(WIRE, 30), rolled(DIHEDRAL, 45)):
            found = processor.profiles(truth.record((matrix, cell_m(radar, 50)))).matrices[0, 50]
            right = ANTENNA.T @ matrix @ ANTENNA
            assert error_db(found * np.exp(-1j * np.angle(np.vdot(right, found))), right) < -55


def test_frames_with_rfi_are_left_out_of_the_fit():
    radar = delft(polarizer=SinusoidalPolarizer())
    truth, range_m = FaultyFmcw(radar, swing_deg=85), cell_m(radar, 75)
    raw, empty = truth.record((rolled(DIHEDRAL, 20), range_m), frames=8), truth.record(frames=8)
    raw[2, 7], empty[5, 20] = 30 * np.random.default_rng(0).standard_normal((2, 256))
    raw[3] = np.nan
    fit = radar.fit_instrument([TargetFrames(raw, empty, range_m)])
    assert fit.terms == {"polarizer": {"swing_rad": pytest.approx(np.radians(85), abs=1e-4)}}
    assert not fit.warnings


def test_rfi_over_a_part_of_the_range_is_left_out_of_the_fit():
    radar = delft(polarizer=SinusoidalPolarizer())
    truth, range_m = FaultyFmcw(radar, swing_deg=85), cell_m(radar, 75)
    raw = truth.record((rolled(DIHEDRAL, 20), range_m), frames=8)
    cells = np.zeros(129, complex)
    cells[30:85] = 30 * np.random.default_rng(0).standard_normal((55, 2)) @ [1, 1j]
    raw[2, 7] += np.fft.irfft(cells)
    fit = radar.fit_instrument([TargetFrames(raw, None, range_m)])
    assert fit.terms == {"polarizer": {"swing_rad": pytest.approx(np.radians(85), abs=1e-4)}}


def test_a_polarizer_that_follows_no_such_model_is_named():
    radar = delft(polarizer=SinusoidalPolarizer())
    (capture,) = captures(FaultyFmcw(radar), [rolled(DIHEDRAL, 20)], [75])
    capture.raw[:, 20:24] = capture.raw[:, 20:21]  # it sticks
    assert "does not follow its model" in radar.fit_instrument([capture]).warnings[0]


@pytest.mark.parametrize(
    "radar",
    [
        delft(delay_line_m=379.3),
        delft(delay_line_m=379.3, sweep="triangular", sweep_bend=0.01),
        replace(SWITCHED, delay_line_m=9.0),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_an_echo_in_the_delay_lines_cell_is_warned_of(radar, dtype):
    truth = FaultyFmcw(radar, parabola(sum(radar.bend_terms)), line=1.0, noise=0.02)
    processor = FmcwProcessor(radar, delay_line_reference=1.0)
    target = (8 * DIHEDRAL, cell_m(radar, 75))
    assert processor.warnings(truth.record(target, frames=200, dtype=dtype)) == []
    for matrix, cells in ((0.05 * SPHERE, 0), (0.2 * DIHEDRAL, 0.001), (WIRE, 1.5)):
        raw = truth.record(target, frames=40, dtype=dtype)
        echo = (matrix, radar.delay_line_m + cell_m(radar, cells))
        raw[33] = truth.record(target, echo, dtype=dtype)[0]
        (warning,) = processor.warnings(raw)
        assert "delay line's cell" in warning and "clear" in warning
        assert radar.fit_instrument([TargetFrames(raw)]).warnings == (warning,)
        assert FmcwProcessor(radar).warnings(raw) == []  # the line is not in use


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: delft(sweep_bend=1.0), "1 % is 0.01"),
        (lambda: delft(sweep_bend=[np.nan]), "finite"),
        (lambda: delft(sweep_bend="0.01"), "finite"),
        (lambda: delft(sweep_bend=[0.0] * 9), "at most 8"),
        (lambda: SinusoidalPolarizer(swing_rad=85), "degrees"),
        (lambda: delft(polarizer=SinusoidalPolarizer(turning_s=1.0)), "longer than a sweep"),
        (lambda: delft(receivers=2), "a polarizer has one"),
        (lambda: replace(SWITCHED, receivers=3), "that many for each sweep"),
    ],
)
def test_impossible_terms_are_refused(make, message):
    with pytest.raises(RadarInputError, match=message):
        make()


def test_receivers_that_share_a_sweep_share_its_time():
    radar = replace(SWITCHED, channels=["hh", "vh", "hv", "vv"], receivers=2, sweep="triangular")
    sweep_s = 512 / 625e3
    assert radar.element_times_s == {"hh": 0, "vh": 0, "hv": sweep_s, "vv": sweep_s}
    assert radar.frame_duration_s == 2 * sweep_s
    assert radar.falling.tolist() == [False, False, True, True]
