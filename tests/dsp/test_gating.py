import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import RadarInputError, Spectra, gate, range_profiles
from tests.models.chirp import TARGET
from tests.models.physics import LIGHT_M_S


def sweep(*echoes, steps=401, **fields):
    """Spectra of ``(range_m, amplitude)`` pairs over 1 GHz."""
    frequency_hz = np.linspace(34e9, 35e9, steps)
    total = sum(a * np.exp(-4j * np.pi * frequency_hz * r / LIGHT_M_S) for r, a in echoes)
    return Spectra(frequency_hz, (total[None, :, None, None] * TARGET).astype("c8"), **fields)


def ripple_db(found, truth):
    """The worst over the whole band, and over its central 80 %."""
    error = np.abs(20 * np.log10(np.abs(found.matrices / truth.matrices)))[0]
    return error.max(), error[len(error) // 10 : -len(error) // 10].max()


@pytest.mark.parametrize("steps", [400, 401])
@pytest.mark.parametrize("side", [-3, 3])
@given(range_m=st.floats(4, 55), turns=st.floats(0, 1))
def test_a_neighbour_is_shut_out_up_to_the_band_edges(steps, side, range_m, turns):
    both = sweep((range_m, 1), (range_m + side, np.exp(2j * np.pi * turns)), steps=steps)
    truth = sweep((range_m, 1), steps=steps)
    kept = gate(both, start_m=range_m - 1, stop_m=range_m + 1)
    whole, centre = ripple_db(kept, truth)
    assert whole < 1
    assert centre < 0.1
    assert np.abs(np.angle(kept.matrices / truth.matrices, deg=True))[0, 40:-40].max() < 0.7
    rest = gate(both, range_m + side - 1, range_m + side + 1, mode="stop")
    whole, centre = ripple_db(rest, truth)
    assert whole < 1
    assert centre < 0.1


@pytest.mark.parametrize("span", [(9, 11), (9.99, 10.01), (-2, 22)])
def test_a_point_at_the_centre_is_kept_or_removed_exactly(span):
    alone = sweep((10, 1))
    np.testing.assert_allclose(gate(alone, *span).matrices, alone.matrices, atol=1e-4)
    assert np.abs(gate(alone, *span, mode="stop").matrices).max() < 1e-4


@pytest.mark.parametrize(
    ("range_m", "span"), [(10.3, (9, 11)), (2, (0.5, 40)), (20, (5, 1e3)), (0, (-1, 1))]
)
def test_a_point_off_centre_keeps_its_level(range_m, span):
    alone = sweep((range_m, 1))
    assert ripple_db(gate(alone, *span), alone)[1] < 0.1


def test_a_gate_of_any_width_is_steady_up_to_the_band_edges():
    cell_m = LIGHT_M_S / 2 * 400 / 401 / 1e9
    alone = sweep((10 + cell_m / 2, 1))
    for cells in np.arange(1, 12, 0.1):
        kept = gate(alone, 10 - cells * cell_m / 2, 10 + cells * cell_m / 2)
        assert ripple_db(kept, alone)[0] < (0.6 if cells >= 4 else 3), cells


def test_a_gate_past_the_end_does_not_wrap_round():
    assert np.abs(gate(sweep((5, 1)), 50, 100).matrices[:, 40:-40]).max() < 0.01


def test_a_gate_over_everything_changes_nothing():
    spectra = sweep((0, 1), (30, 1), (59.9, 1))
    np.testing.assert_allclose(gate(spectra, -1e3, 1e3).matrices, spectra.matrices, atol=1e-5)


def test_the_gate_is_on_the_profiles_axis_and_keeps_the_rest():
    spectra = sweep((12, 1), (18, 2), flags=np.array([1], np.uint8), range_offset_m=2.0)
    spectra.matrices[..., 0, 1] = np.nan
    profiles = range_profiles(gate(spectra, 9, 11), padding=16)
    level = np.abs(profiles.matrices[0, :, 0, 0])
    assert profiles.range_m[level.argmax()] == pytest.approx(10, abs=0.01)
    assert level.max() == pytest.approx(abs(TARGET[0, 0]), rel=0.005)
    assert np.isnan(profiles.matrices).mean(axis=(0, 1)).tolist() == [[0, 1], [0, 0]]
    assert profiles.flags.tolist() == [1]


def test_frames_are_gated_alike_in_any_batch():
    one = sweep((10, 1), (13, 1))
    scale = np.random.default_rng(0).random((45, 1, 1, 1), np.float32)
    many = Spectra(one.frequency_hz, one.matrices * scale)
    for use in (lambda spectra: gate(spectra, 9, 11), range_profiles):
        whole = use(many).matrices
        for span in (slice(0, 1), slice(19, 22), slice(44, 45), slice(0, 0)):
            part = use(Spectra(one.frequency_hz, many.matrices[span]))
            np.testing.assert_array_equal(part.matrices, whole[span])


def test_bad_gates_are_refused():
    spectra = sweep((10, 1))
    uneven = Spectra(np.geomspace(1e9, 2e9, 401), spectra.matrices)
    for arguments, cause in [
        ((spectra, 11, 9), "less than"),
        ((spectra, np.nan, 9), "start_m"),
        ((spectra, 70, 80), "unambiguous range, 0 to 59.9"),
        ((spectra, 9, 11, "notch"), "mode"),
        ((uneven, 9, 11), "even steps"),
        ((range_profiles(spectra), 9, 11), "not Profiles"),
        ((Spectra(spectra.frequency_hz, spectra.matrices[0]), 9, 11), "four axes"),
    ]:
        with pytest.raises(RadarInputError, match=cause):
            gate(*arguments)
