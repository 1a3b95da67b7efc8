"""Bad input to any public function is a CalibrationInputError, since the service catches no more.

Each argument of a good call is replaced in turn by a wrong value of the same Python kind.
"""

import contextlib
import inspect

import numpy as np
import pytest

from sinclair import calib
from sinclair.calib import Calibration, CalibrationInputError, Distortion, polarimetry

pytestmark = pytest.mark.filterwarnings(
    "ignore::sinclair.calib.CalibrationWarning", "ignore::RuntimeWarning"
)

BAND_HZ = np.array([9e9, 9.5e9, 10e9])
RADAR = Distortion([[2, 0.1j], [-0.1, 1.5]], [[1, 0.05], [0.05, 1]], BAND_HZ)
SPHERE, UPRIGHT, TILTED = (
    RADAR.distort(matrix) for matrix in (np.eye(2), *calib.dihedral_matrix([0, 0.4]))
)
STATES = ["v", "45", "lhc", "rhc"]
SENT = calib.transmitted_fields(STATES)
SURFACE = np.array([[1, 0, 0, 0.9], [0, 0.1, 0.1, 0], [0, 0.1, 0.1, 0], [0.9, 0, 0, 2]])
SURFACES = np.stack([SURFACE] * 3)
FIGURES = {"interval_db": dict.fromkeys(("hh", "hv", "vh", "vv"), 0.3), "leakage_db": -40}
STORED = Calibration(RADAR, wave_plates=(-1j, -1j), report={"uncertainty": FIGURES | {"terms": []}})
CELLS_M = np.linspace(5, 15, 200)
ROWS = (1.01 + np.cos(2 * np.pi * CELLS_M)) * 10 ** (-CELLS_M / 5)
THREE = np.ones(3)
COMMON = {"frequency_hz": BAND_HZ, "noise": 1e-3 * THREE}


def coherent(sphere, depolarizer, **more):
    fields = (dict.fromkeys(STATES) | _fields(SPHERE) | {"v": sphere}, _fields(TILTED))
    return calib.solve_coherent_on_receive(
        fields[0], depolarizer=fields[1] | {"45": depolarizer}, **more
    )


def refresh(field, plate_offset_deg, **more):
    previous = Calibration(
        RADAR, wave_plates=(-1j, -1j), instrument={"plate_offset_deg": plate_offset_deg}
    )
    return calib.refresh_coherent_on_receive(previous, {"45": field}, **more)


def general(measured, target, size_error, roll_error_rad, **more):
    errors = {"size_error": size_error, "roll_error_rad": roll_error_rad}
    others = [(UPRIGHT, calib.dihedral_matrix(0)), (TILTED, calib.dihedral_matrix(0.4))]
    listed = [calib.Measurement(*pair, **errors) for pair in [(measured, target), *others]]
    return calib.solve_general(listed, **more)


def density(phase_rad, correlation):
    statistics = polarimetry.PhaseDifference(correlation, 0.0)
    return polarimetry.phase_difference_density(phase_rad, statistics)


def _fields(matrices):
    return {state: matrices @ sent for state, sent in zip(STATES, SENT, strict=True)}


CALLS = [
    (Distortion, {"receive": SPHERE, "transmit": np.eye(2), "frequency_hz": BAND_HZ}),
    (RADAR.distort, {"matrices": SPHERE}),
    (RADAR.correct, {"measured": SPHERE}),
    (RADAR.correct_covariance, {"measured": SURFACES}),
    (RADAR.correction, {"frequency_hz": BAND_HZ[:2] + 1e8}),
    (RADAR.at, {"frequency_hz": BAND_HZ[:2] + 1e8}),
    (
        Calibration,
        {"distortion": RADAR, "band_hz": BAND_HZ[::2], "wave_plates": np.ones(2), "reference": 1.0},
    ),
    (STORED.check, {"frequency_hz": BAND_HZ}),
    (STORED.interval_db, {"matrices": SPHERE}),
    (STORED.transmitted, {"states": STATES, "frequency_hz": BAND_HZ[:2] + 1e8}),
    (calib.cylinder_matrix, {"diameter_m": 0.01, "length_m": 0.3, "frequency_hz": BAND_HZ}),
    (calib.dihedral_amplitude, {"width_m": THREE, "height_m": THREE, "frequency_hz": BAND_HZ}),
    (calib.dihedral_matrix, {"angle_rad": THREE}),
    (calib.rolled, {"matrices": SPHERE, "roll_rad": THREE}),
    (calib.sphere_amplitude, {"diameter_m": THREE / 10, "frequency_hz": BAND_HZ}),
    (
        calib.transmitted_fields,
        {"states": STATES, "first": THREE, "second": THREE, "offset_deg": np.ones(2)},
    ),
    (calib.trihedral_amplitude, {"edge_m": THREE, "frequency_hz": BAND_HZ}),
    (calib.wire_matrix, {"angle_rad": THREE}),
    (
        calib.solve_isolated_antenna,
        {
            "sphere": SPHERE,
            "amplitude": THREE,
            "depolarizer": TILTED,
            "like": np.ones((2, 2)),
            **COMMON,
        },
    ),
    (
        calib.solve_isolated_antenna,
        {"sphere": SPHERE[0], "amplitude": 1.0, "depolarizer": TILTED[0], "tilt_rad": 0.4},
    ),
    (
        calib.solve_rotating_dihedral,
        {
            "measured": np.stack([UPRIGHT, TILTED]),
            "angle_rad": np.array([0, 0.4]),
            "amplitude": THREE,
            "size_error": 0.01,
            "roll_error_rad": 0.01,
            "frequency_hz": BAND_HZ,
            "noise": THREE / 30,
        },
    ),
    (
        calib.solve_sylvester,
        {
            "trihedrals": SPHERE[None],
            "scene": np.stack([TILTED, UPRIGHT]),
            "symmetric": UPRIGHT,
            "amplitude": THREE,
            "clutter": THREE / 1e3,
            "size_error": 0.01,
            "transmit_phase_rad": 0.1,
            **COMMON,
        },
    ),
    (
        calib.solve_distributed_target,
        {"measured": SURFACES, "known": SURFACE, "looks": 1e4 * THREE, "frequency_hz": BAND_HZ},
    ),
    (
        coherent,
        {
            "sphere": SPHERE @ SENT[0],
            "depolarizer": TILTED @ SENT[1],
            "amplitude": THREE,
            "plate_offset_deg": np.zeros(2),
            **COMMON,
        },
    ),
    (
        refresh,
        {"field": SPHERE @ SENT[1], "plate_offset_deg": np.zeros(2), "amplitude": THREE, **COMMON},
    ),
    (
        general,
        {
            "measured": SPHERE,
            "target": np.eye(2),
            "size_error": 0.01,
            "roll_error_rad": 0.01,
            **COMMON,
        },
    ),
    (density, {"phase_rad": THREE, "correlation": THREE / 2}),
    (polarimetry.covariance, {"matrices": SPHERE[None], "axis": (0, 1)}),
    (polarimetry.covariance_from_mueller, {"mueller": SURFACES}),
    (polarimetry.pauli, {"matrices": SPHERE}),
    (polarimetry.stokes, {"field": SENT}),
    (
        polarimetry.fit_mueller,
        {"transmitted": np.stack([polarimetry.stokes(SENT)] * 3), "received": SURFACES},
    ),
    (
        polarimetry.illumination_integral,
        {
            "range_m": CELLS_M,
            "response_offset_m": np.array([-0.1, 0, 0.1]),
            "response_power": THREE,
            "beamwidth_rad": 0.1,
            "height_m": 7.0,
            "incidence_rad": 0.7,
        },
    ),
    (polarimetry.independent_looks, {"mean_power": THREE, "correlation": THREE}),
    (polarimetry.jones, {"orientation_rad": THREE, "ellipticity_rad": THREE}),
    (
        polarimetry.reflectivity,
        {
            "power_m2": THREE,
            "range_m": THREE,
            "frequency_hz": 3e9,
            "beamwidth_rad": 0.1,
            "depth_m": 3.0,
        },
    ),
    (
        polarimetry.row_loss,
        {"range_m": CELLS_M, "power": ROWS, "spacing_m": 1.0, "noise": 0 * ROWS},
    ),
    (
        polarimetry.sigma_nought,
        {"power_m2": THREE, "area_m2": THREE, "looks": THREE, "confidence": 0.9},
    ),
    (polarimetry.signature, {"covariance": SURFACES, "orientations": 5, "ellipticities": 3}),
    (polarimetry.synthesize, {"covariance": SURFACES, "receive": SENT[:3], "transmit": SENT[:3]}),
]
CALLS += [
    (function, {"covariance": SURFACES})
    for _, function in inspect.getmembers(polarimetry, inspect.isfunction)
    if next(iter(inspect.signature(function).parameters)) == "covariance"
    and function is not polarimetry.synthesize
]


def wrong_values(good):
    if isinstance(good, float):
        return [np.nan, np.inf, 0.0, -1.0, 1e-300, 1e300]
    if isinstance(good, int):
        return [0, -1]
    if isinstance(good, tuple):
        return [(0, 0), (7,)]
    if isinstance(good, list):
        return [[], ["up"], [(1, 2, 3)]]
    if not isinstance(good, np.ndarray):
        return []
    shapes = [good[:0], good[:-1], good[..., :1], good[None], good.ravel(), good.flat[0]]
    spoilt = [
        np.where(np.arange(good.size).reshape(good.shape), good, x) for x in (np.nan, np.inf, 0)
    ]
    scaled = [good * factor for factor in (0, -1, np.nan, 1e-200, 1e-29, 1e29, 1e200)]
    return [*shapes, *spoilt, *scaled, good[::-1], np.ones_like(good), [[1, 2], [3]], ["a", "b"]]


@pytest.mark.parametrize(("function", "good"), CALLS, ids=[call.__name__ for call, _ in CALLS])
def test_a_wrong_argument_is_refused_clearly_or_is_harmless(function, good):
    function(**good)
    escaped = []
    for name, value in good.items():
        for index, wrong in enumerate(wrong_values(value)):
            try:
                with contextlib.suppress(CalibrationInputError):
                    function(**good | {name: wrong})
            except Exception as error:
                escaped.append(f"{name}, wrong value {index}: {error!r:.100}")
    assert not escaped, "\n".join(escaped)
