"""Range-Doppler spectra, velocities and matrices, against moving points in closed form."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import (
    CoherentOnReceiveRadar,
    FmcwRadar,
    Quality,
    RadarInputError,
    SinusoidalPolarizer,
)
from tests.dsp.doppler.example_radars import CHIRP, FMCW, RADARS, STEPPED
from tests.models.chirp import TARGET, oracle_spectra
from tests.models.moving_points import cell_m, distortion, fastest, record
from tests.models.physics import error_db, shape_error_db

CELL, DWELL = 20, 32
CLUTTER = 10 ** (30 / 20) * np.linalg.norm(TARGET) * np.eye(2) / np.sqrt(2)
each_radar = pytest.mark.parametrize("radar", RADARS.values(), ids=RADARS)


def doppler(radar, **options):
    return radar.processor(**{"doppler": True, "average": DWELL} | options)


def mover(radar, share, matrix=TARGET, cell=CELL):
    return cell * cell_m(radar), share * fastest(radar), matrix


def as_target(matrix):
    """Without the loss of a cell that lies beside the peak."""
    return matrix * np.linalg.norm(TARGET) / np.linalg.norm(matrix)


@each_radar
@pytest.mark.parametrize("frames", [5, DWELL])
def test_velocity_and_matrix_under_clutter_30_db_stronger(radar, frames):
    mixing = distortion(radar)
    options = {"correction": np.linalg.inv(mixing), "suppress_fixed": True, "average": frames}
    processor = doppler(radar, **options)
    for share in (-0.98, -0.71, -0.4, 0.33, 0.52, 0.95):
        scene = [mover(radar, share), mover(radar, 0, CLUTTER)]
        found = processor.profiles(record(radar, scene, frames, mixing=mixing, noise=1e-3))
        assert found.velocity_m_s[0, CELL] / fastest(radar) == pytest.approx(share, abs=0.005)
        assert shape_error_db(as_target(found.matrices[0, CELL]), TARGET) < -45
        assert shape_error_db(found.matrices[0, CELL], TARGET) < -26
        assert found.residual[0, CELL] < 0.01
        assert not found.flags.any()


def test_without_doppler_mode_the_phase_between_h_and_v_is_42_degrees():
    raw = record(CHIRP, [(CELL * cell_m(CHIRP), 5.0, np.eye(2))], 16)
    plain, still = CHIRP.processor().profiles(raw), doppler(CHIRP, average=16).profiles(raw)
    for found, degrees in ((plain, 41.96), (still, 0)):
        matrix = found.matrices[0, CELL]
        assert np.angle(matrix[0, 0] / matrix[1, 1], deg=True) == pytest.approx(degrees, abs=0.05)


@each_radar
def test_two_targets_in_one_cell_each_have_their_matrix_in_their_own_bins(radar):
    mixing, other = distortion(radar), np.array([[0, 1], [1, 0.2j]])
    scene = [mover(radar, 0.6), mover(radar, -0.47, other), mover(radar, 0, CLUTTER)]
    processor = doppler(radar, correction=np.linalg.inv(mixing))
    found = processor.range_doppler(record(radar, scene, DWELL, mixing=mixing), bins=10 * DWELL)
    for _, velocity_m_s, matrix in scene[::2]:
        nearest = np.abs(found.velocity_m_s - velocity_m_s).argmin()
        assert shape_error_db(found.matrices[0, CELL, nearest], matrix) < -35
    beside = np.abs(found.velocity_m_s - scene[1][1]).argmin() - 4  # 0.4 of a bin from its peak
    shape = found.matrices[0, CELL, beside] / found.matrices[0, CELL, beside, 0, 1]
    assert shape_error_db(shape, other) < -30


@each_radar
def test_the_spectrum_peaks_at_the_span_and_fixed_echoes_go(radar):
    raw = record(radar, [mover(radar, 0.25), mover(radar, 0, CLUTTER, 40)], DWELL)
    plain, moving = (doppler(radar, suppress_fixed=s).doppler_spectrum(raw) for s in (False, True))
    assert len(plain.velocity_m_s) == 4 * DWELL
    assert plain.velocity_m_s[0] == pytest.approx(-fastest(radar))
    for found in (plain, moving):
        peak = found.power[0, CELL].argmax()
        assert found.velocity_m_s[peak] == pytest.approx(fastest(radar) / 4)
        assert found.power[0, CELL, peak] == pytest.approx(np.sum(abs(TARGET) ** 2), rel=0.03)
    assert plain.power[0, 40].max() == pytest.approx(np.sum(CLUTTER**2), rel=0.01)
    assert moving.power[0, 40].max() < 1e-8 * plain.power[0, 40].max()


@pytest.mark.parametrize("radar", [CHIRP, STEPPED, FMCW], ids=["chirp", "stepped", "fmcw"])
@pytest.mark.parametrize("suppress", [False, True])
def test_it_agrees_with_a_plain_float64_sum(radar, suppress):
    frames, correction = 12, np.linalg.inv(distortion(radar))
    raw = record(radar, [mover(radar, 0.3), mover(radar, 0, CLUTTER / 10)], frames, noise=0.1)
    raw = raw.astype(np.complex64) if radar is STEPPED else np.rint(100 * raw).astype(np.int16)
    if radar is CHIRP:
        z = oracle_spectra(radar, raw).reshape(frames, -1, 4)
    elif radar is STEPPED:
        z = raw.transpose(0, 3, 2, 1).reshape(frames, -1, 4).astype(complex)
    else:
        z = 2.0 * raw[:, [0, 2, 3, 1]].transpose(0, 2, 1)
    delays = np.array(list(radar.element_times_s.values())) / radar.frame_duration_s
    t = np.arange(frames)[:, None] - (frames - 1) / 2 + delays - delays.max() / 2
    weights = np.cos(np.pi * t / (frames + 1 - delays.max())) ** 2
    weights /= weights.sum(axis=0)
    if suppress:
        z = z - np.einsum("me,mfe->fe", weights, z)
    turns = np.exp(2j * np.pi * np.arange(-6, 6)[:, None, None] * t / frames)
    window = np.hanning(z.shape[1])
    spectra = np.einsum("foe,kme,mfe->fko", correction, turns * weights, z, optimize=True)
    truth = np.fft.ifft(spectra * window[:, None, None], 2 * len(window), 0, "forward")
    options = {"correction": correction, "suppress_fixed": suppress, "padding": 2}
    found = doppler(radar, average=frames, **options).range_doppler(raw).matrices[0]
    assert error_db(found.reshape(-1, frames, 4), truth[: len(found)] / window.sum()) < -100


@each_radar
def test_the_numbers_do_not_depend_on_the_batch_the_threads_or_the_cells(radar):
    raw = record(radar, [mover(radar, 0.4)], 4 * 8 + 5, noise=0.1)
    one, three = (doppler(radar, average=8, threads=n, range_law="inverse") for n in (1, 3))
    for method, field in (
        ("range_doppler", "matrices"),
        ("doppler_spectrum", "power"),
        ("profiles", "matrices"),
        ("moments", "width_m_s"),
    ):
        whole = getattr(getattr(three, method)(raw), field)
        parts = [getattr(one, method)(raw[i : i + 8], slice(10, 30)) for i in range(0, 37, 8)]
        np.testing.assert_array_equal(
            whole[:, 10:30], np.concatenate([getattr(part, field) for part in parts])
        )


@given(
    share=st.floats(-0.97, 0.97),
    cell=st.floats(8, 50),
    frames=st.sampled_from([8, 13, 32]),
    pause=st.floats(1, 3),
)
def test_any_velocity_with_a_pause_between_frames(share, cell, frames, pause):
    period_s = pause * STEPPED.frame_duration_s
    velocity_m_s = share * fastest(STEPPED, period_s)
    scene = [(cell * cell_m(STEPPED), velocity_m_s, TARGET)]
    raw = record(STEPPED, scene, frames, period_s=period_s, noise=1e-3)
    found = doppler(STEPPED, average=frames, frame_period_s=period_s).profiles(raw)
    error = (found.velocity_m_s[0, round(cell)] - velocity_m_s) / fastest(STEPPED, period_s)
    assert abs(error) < 0.003
    assert shape_error_db(as_target(found.matrices[0, round(cell)]), TARGET) < -45


@pytest.mark.parametrize(
    "radar",
    [
        dataclasses.replace(CHIRP, transmit=("v",)),
        dataclasses.replace(STEPPED, transmit=("v", "h"), channels=("h",)),
        dataclasses.replace(FMCW, channels=("vv",), full_beat_band=True),
        dataclasses.replace(FMCW, channels=("vv", "hh"), samples_per_sweep=125),
    ],
)
def test_any_subset_of_elements(radar):
    found = doppler(radar).profiles(record(radar, [mover(radar, -0.3)], DWELL, noise=1e-3))
    measured = [e in radar.element_times_s for e in ("hh", "hv", "vh", "vv")]
    assert np.isfinite(found.matrices[0, CELL]).ravel().tolist() == measured
    assert shape_error_db(found.matrices[0, CELL], TARGET) < -35
    assert found.velocity_m_s[0, CELL] / fastest(radar) == pytest.approx(-0.3, abs=0.002)


@each_radar
@pytest.mark.parametrize("lost", [0, 9, 31])
def test_a_lost_frame_is_flagged_and_smears_nothing(radar, lost):
    raw = record(radar, [mover(radar, 0.5), mover(radar, 0, CLUTTER)], DWELL)
    raw[lost] = np.nan
    found = doppler(radar).range_doppler(raw)
    assert found.flags.tolist() == [Quality.NOT_FINITE | Quality.INCOMPLETE]
    level = np.linalg.norm(found.matrices[0, CELL], axis=(1, 2)) / np.linalg.norm(CLUTTER)
    assert level[found.velocity_m_s < -0.5 * fastest(radar)].max() < 10 ** (-50 / 20)
    moving = doppler(radar, suppress_fixed=True).profiles(raw)
    assert shape_error_db(as_target(moving.matrices[0, CELL]), TARGET) < -45


@pytest.mark.parametrize("radar", [STEPPED, FMCW], ids=["stepped", "fmcw"])
@pytest.mark.parametrize("lost", [13, (20, 1)], ids=["frame", "sweep"])
def test_a_loss_that_the_recorder_filled_with_zeros(radar, lost):
    raw = record(radar, [mover(radar, 0.5, np.eye(2))], DWELL)  # hv and vh are always zero
    assert not doppler(radar).targets(raw).flags.any()
    raw[lost] = 0
    found = doppler(radar).targets(raw)
    assert found.flags.tolist() == [Quality.INCOMPLETE]
    assert np.isfinite(found.range_m).sum() == 1
    assert shape_error_db(found.matrices[0, 0], np.eye(2)) < -45


def test_a_dwell_with_too_few_usable_frames_is_nan_and_a_bad_time_costs_no_frame():
    raw = record(STEPPED, [mover(STEPPED, 0.5)], 9)
    flags = [0, 2, 0, 2, 0, 64, 0, 0, 0]
    found = doppler(STEPPED, average=4).profiles(raw, flags=flags)
    assert found.flags.tolist() == [2 | 8, 64, 8]
    assert np.isnan(found.matrices).all(axis=(1, 2, 3)).tolist() == [True, False, True]


def test_cells_that_hold_only_noise_have_no_velocity():
    raw = record(STEPPED, [mover(STEPPED, 0.5)], 20 * DWELL, period_s=1e-9, noise=1.0)
    processor = doppler(STEPPED)
    for found in (processor.profiles(raw), processor.moments(raw)):
        assert np.isfinite(found.velocity_m_s[:, CELL]).all()
        assert np.isfinite(found.velocity_m_s[:, 30:]).mean() < 0.01


def rain(radar, frames, velocity, width, rng):
    """Unit power in ten cells, with a Gaussian spectrum. Both are shares of the fastest."""
    shares = (np.fft.fftfreq(frames, 0.5) - velocity + 1) % 2 - 1
    shape = np.exp(-(shares**2) / (4 * width**2))
    drawn = rng.standard_normal((frames, 10, 2)) @ [1, 1j] * shape[:, None]
    series = np.fft.fft(drawn, axis=0) / np.sqrt(2 * np.sum(shape**2))
    cells = np.exp(-2j * np.pi * np.outer(np.arange(15, 25), np.arange(radar.steps)) / radar.steps)
    return (series @ cells)[:, None, None] / np.sqrt(1.5)


@pytest.mark.parametrize("width", [0.03, 0.12, 0.3])
def test_the_moments_of_a_gaussian_spectrum_in_noise(width):
    radar = dataclasses.replace(STEPPED, transmit=("h",), channels=("h",))
    rng = np.random.default_rng(0)
    raw = rain(radar, 2048, -0.4, width, rng)
    raw += (rng.standard_normal((*raw.shape, 2)) @ [1, 1j]) * np.sqrt(0.1 * 63 / 1.5 / 2)
    found = doppler(radar, average=128).moments(raw, slice(17, 23))
    assert found.velocity_m_s.mean() / fastest(radar) == pytest.approx(-0.4, abs=0.01)
    assert found.width_m_s.mean() / fastest(radar) == pytest.approx(width, rel=0.15)
    assert found.power.mean() == pytest.approx(1, rel=0.25)
    assert 10 * np.log10(found.snr.mean()) == pytest.approx(10, abs=2)


@pytest.mark.parametrize("frames", [DWELL, 20])
@pytest.mark.parametrize("share", [0.4, 0.97, -1.4])
def test_the_looks_of_a_dwell_average_to_its_covariance(frames, share):
    looks = doppler(CHIRP).looks(record(CHIRP, [mover(CHIRP, share)], frames, noise=1e-3))
    assert not (looks.flags & Quality.MOVING).any()
    vectors = looks.matrices[:, CELL].reshape(frames, 4)
    assert error_db(vectors.T @ vectors.conj() / frames, np.outer(TARGET, TARGET.conj())) < -40


def test_rain_whose_mean_is_at_the_end_of_the_axis_is_flagged():
    radar = dataclasses.replace(STEPPED, channels=("h",))
    for velocity, flagged in ((0.98, 1), (0.5, 0)):
        sweeps = rain(radar, 1024, velocity / 2, 0.13, np.random.default_rng(0))
        flags = doppler(radar).looks(sweeps.reshape(-1, *radar.frame_shape)).flags
        assert np.mean(flags == Quality.MOVING) == pytest.approx(flagged, abs=0.1)


@pytest.mark.parametrize("velocity", [0.85, -0.8, 0.2])
def test_the_looks_of_rain_whose_spectrum_crosses_the_end_of_the_axis(velocity):
    radar = dataclasses.replace(STEPPED, channels=("h",))
    sweeps = rain(radar, 2048, velocity / 2, 0.1, np.random.default_rng(0))
    looks = doppler(radar).looks(sweeps.reshape(-1, *radar.frame_shape)).matrices[:, 16:24, 0]
    first, second = looks.reshape(-1, 2).T
    assert np.vdot(first, second) / np.vdot(first, first) == pytest.approx(1, abs=0.04)


def test_an_assumed_time_between_pulses_is_said():
    unstated = dataclasses.replace(CHIRP, pulse_interval_s=None)
    (warning,) = unstated.warnings(0.025, doppler=True)
    assert "pulse_interval_s" in warning
    assert unstated.warnings(unstated.frame_duration_s, True) == CHIRP.warnings(0.025, True) == ()


POLARIZER = FmcwRadar(204.8e3, 256, 9.88e6, 3.315e9, polarizer=SinusoidalPolarizer())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: doppler(CHIRP, average=1), "set average"),
        (lambda: doppler(FMCW, average=2, suppress_fixed=True), "3 frames or more"),
        (lambda: doppler(CHIRP, average=1 << 20), "at most"),
        (lambda: doppler(STEPPED, frame_period_s=5e-4), "frame_rate_hz"),
        (lambda: CHIRP.processor(suppress_fixed=True), "turn doppler on"),
        (lambda: CHIRP.processor().range_doppler(np.zeros((1, 2, 3, 256))), "turn doppler on"),
        (lambda: doppler(CoherentOnReceiveRadar((34e9, 35e9), 41)), "keeps its phase"),
        (lambda: doppler(POLARIZER).moments(np.zeros((1, 32, 256))), "use doppler_spectrum"),
        (lambda: doppler(FMCW).range_doppler(np.zeros((0, 4, 128)), bins=8), "bins"),
        (lambda: dataclasses.replace(CHIRP, pulse_interval_s=1e-9), "shorter"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(RadarInputError, match=cause):
        make()
