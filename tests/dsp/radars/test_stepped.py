"""The two radars whose samples are spectra already."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import (
    CoherentOnReceiveProcessor,
    CoherentOnReceiveRadar,
    Quality,
    RadarInputError,
    SteppedProcessor,
    SteppedRadar,
    gate,
    ideal_transmitted,
    range_profiles,
)
from tests.models.chirp import TARGET, oracle_profiles
from tests.models.physics import LIGHT_M_S, error_db

BAND_HZ, STEPS = (34e9, 35e9), 101
FREQUENCY_HZ = np.linspace(*BAND_HZ, STEPS)
RANGE_M = 40 * LIGHT_M_S / (2 * 1e7 * STEPS)
RECEIVE, TRANSMIT = np.array([[1.1j, 0.1], [0.05j, 0.7]]), np.array([[1, 0.1j], [0.1j, 1]])
CORRECTION = np.linalg.inv(np.kron(RECEIVE, TRANSMIT.T))
COHERENT = CoherentOnReceiveRadar(BAND_HZ, STEPS)
PLATES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}


def echo(matrix, range_m=RANGE_M):
    return matrix * np.exp(-4j * np.pi * FREQUENCY_HZ * range_m / LIGHT_M_S)[:, None, None]


def sent(states, tau=-1j):
    """``[state, (h, v)]`` behind two wave plates."""

    def plate(angle_deg):
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        turn = np.array([[cos, -sin], [sin, cos]])
        return turn @ np.diag([1, tau]) @ turn.T

    return np.array([(plate(a) @ plate(b))[::-1, 0] for a, b in map(PLATES_DEG.get, states)])


def received(matrices, fields):
    return (matrices @ fields.swapaxes(-1, -2)).transpose(2, 1, 0)[None]


def test_a_stepped_sweep_is_corrected_and_compressed():
    radar = SteppedRadar(BAND_HZ, STEPS, transmit=["v", "h"], range_offset_m=1)
    raw = echo(RECEIVE @ TARGET @ TRANSMIT).T[None, ::-1]
    processor = SteppedProcessor(radar, correction=CORRECTION)
    assert error_db(processor.spectra(raw).matrices[0], echo(TARGET)) < -100
    profiles = processor.profiles(raw)
    assert error_db(profiles.matrices, oracle_profiles(echo(TARGET)[None])) < -100
    assert profiles.range_m[40] == pytest.approx(RANGE_M - 1)
    np.testing.assert_allclose(profiles.matrices[0, 40], echo(TARGET)[0], atol=1e-5)
    assert np.isnan(processor.reference(raw)).all()


def test_one_port_with_a_background_and_a_bad_sweep():
    radar = SteppedRadar(BAND_HZ, STEPS, ["v"], ["v"])
    clutter, target = (echo(TARGET, r)[None, :, 1:, 1:].transpose(0, 2, 3, 1) for r in (2, 5))
    background = SteppedProcessor(radar).measure_background(clutter)
    raw = np.concatenate([clutter + target, clutter * np.nan, clutter + 3 * target])
    spectra = SteppedProcessor(radar, average=3, background=background).spectra(raw)
    assert error_db(spectra.matrices[0], 2 * echo(TARGET, 5) * [[np.nan] * 2, [np.nan, 1]]) < -100
    assert spectra.flags.tolist() == [Quality.NOT_FINITE | Quality.INCOMPLETE]
    with pytest.raises(RadarInputError, match="must be complex"):
        SteppedProcessor(radar).profiles(raw.real)


def test_ideal_fields_are_those_of_quarter_wave_plates():
    np.testing.assert_allclose(ideal_transmitted(list(PLATES_DEG)), sent(PLATES_DEG), atol=1e-12)


@pytest.mark.parametrize("states", [("v", "h"), ("lhc", "v", "45"), tuple(PLATES_DEG)])
@pytest.mark.parametrize("ideal", [True, False])
def test_a_steady_target_comes_back_from_any_states(states, ideal):
    taus = -1j * np.exp((0 if ideal else 1j) * np.linspace(0.1, 0.3, STEPS))
    fields = np.array([sent(states, tau) for tau in taus])
    processor = CoherentOnReceiveProcessor(
        dataclasses.replace(COHERENT, states=states),
        correction=CORRECTION,
        transmitted=None if ideal else fields,
    )
    raw = received(echo(RECEIVE @ TARGET @ TRANSMIT), fields)
    assert error_db(processor.spectra(raw).matrices[0], echo(TARGET)) < -100
    assert error_db(processor.profiles(raw).matrices, oracle_profiles(echo(TARGET)[None])) < -100


def test_random_phase_ruins_the_matrix_but_not_each_states_polarization():
    fields = sent(COHERENT.states)
    phase = np.exp(2j * np.pi * np.random.default_rng(0).random((50, 4, 1, 1)))
    raw = received(echo(RECEIVE @ TARGET), fields) * phase
    processor = CoherentOnReceiveProcessor(COHERENT, average=50)
    matrix = processor.profiles(raw).matrices[0, 40]
    assert np.linalg.norm(matrix) < 0.3 * np.linalg.norm(RECEIVE @ TARGET)
    found = range_profiles(processor.fields(raw, np.linalg.inv(RECEIVE))).fields[:, 40]
    truth = fields @ TARGET.T
    coherence = np.einsum("fsi,fsj->sij", found, found.conj()) / 50
    np.testing.assert_allclose(coherence, np.einsum("si,sj->sij", truth, truth.conj()), atol=1e-5)


def test_fields_lose_their_background_and_can_be_gated():
    clutter, neighbour, target = (
        received(echo(TARGET, r), sent(COHERENT.states)) for r in (6.2, 12, 6)
    )
    background = CoherentOnReceiveProcessor(COHERENT).measure_background(clutter)
    processor = CoherentOnReceiveProcessor(COHERENT, background=background)
    receive = np.exp(1j * np.linspace(0, 1e-3, STEPS))[:, None, None] * RECEIVE
    gated = gate(processor.fields(clutter + neighbour + target, receive), 5, 7)
    truth = np.einsum("kij,fsjk->fksi", receive, target)
    assert error_db(gated.fields[:, 10:-10], truth[:, 10:-10]) < -40


def test_states_of_one_polarization_are_refused():
    with pytest.raises(RadarInputError, match="one polarization"):
        CoherentOnReceiveProcessor(COHERENT, transmitted=sent(COHERENT.states, tau=1))
