"""Renews the channels' gains in an earlier calibration, from a sphere.

Electronics drift, whereas antennas and wave plates are passive. So the cross-talk is kept, as in
Nashashibi, Sarabandi and Ulaby (1995), and only the gains in front of it are measured again.
:func:`renewed_receivers` does that for any radar. A coherent-on-receive radar has one transmitter,
and needs no more (see ``coherent.py``).

A radar that transmits h and v in turn can drift in its transmitters too. A sphere's hh and vv do
not show on which side the drift lies, so :func:`refresh_from_sphere` first finds that by
reciprocity: weakly from the sphere's own cross-talk, or well from any depolarizer.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import DB_PER_NEPER, SIGMAS_AT_95, Complex, Real
from ..budget import USUAL_CROSSTALK, leakage_amplitude
from ..calibration import Calibration, Units, report_of
from ..distortion import Distortion
from ..drift import cross_pol_split
from ..errors import UndeterminedError
from ..fitting.assembly import build_solution
from ..fitting.inputs import FrequencyAxis, NoiseLevel
from ..fitting.models import (
    RECEIVE_SLOTS,
    ROW_H,
    ROW_V,
    Candidate,
    DistortionFamily,
    parameter_vector,
)
from ..fitting.observations import Observation
from ..fitting.uncertainty import estimate_errors
from ..solution import Detail, Solution, build_report
from .public_solver import public_solver

SPLIT_DOUBT = "cross_pol_doubt_db"
"""The detail that gives the 95 % error in hv and vh, from not knowing which side has drifted."""

# The two sides may also have drifted in opposite ways, which the sphere's hh and vv hide. This
# chosen standard error allows for 0.25 dB or 1.7° of that.
_HIDDEN_SPLIT = 0.03


class Renewal(NamedTuple):
    """What a refresh calls itself, and what it advises if the sphere is of no use."""

    method: str
    units: Units
    advice: str
    details: dict[str, Detail] | None = None


def renewed_receivers(
    previous: Calibration | Solution,
    candidate: Candidate,
    observations: Sequence[Observation],
    axis: FrequencyAxis,
    renewal: Renewal,
) -> Solution:
    """Return the solution for a candidate that holds new gains, with the old one's limits."""
    report = build_report(previous) if isinstance(previous, Solution) else report_of(previous)
    isolation = 10 ** (np.array(report.isolation_db, float) / 10)
    return build_solution(
        renewal.method,
        estimate_errors(observations, candidate),
        axis,
        renewal.advice,
        units=renewal.units,
        ambiguities=report.ambiguities,
        details=renewal.details,
        leakage=float(np.median(isolation)),
    )


def with_receiver_drift(vector: Complex, measured: Complex, expected: Complex) -> Complex:
    """Return a parameter vector with each receiver's drift put in.

    The drift is the least-squares ratio of ``measured[frequency, receiver, state]`` to what was
    ``expected``, over the values that are not NaN. A receiver that has none follows the other.
    """
    expected = np.where(np.isnan(measured), 0, expected)
    drift = np.nansum(measured * expected.conj(), -1) / (np.abs(expected) ** 2).sum(-1)
    drift = np.where(np.isnan(measured).all(-1), drift[:, ::-1], drift)
    vector = vector.copy()
    vector[:, RECEIVE_SLOTS] *= np.repeat(np.where(np.abs(drift) > 0, drift, 1), 2, 1)
    return vector


def known_leakage(calibration: Calibration) -> float:
    """Return a calibration's leakage at 95 %, or an ordinary antenna's if it states none."""
    stated = leakage_amplitude((calibration.uncertainty or {}).get("leakage_db"))
    return USUAL_CROSSTALK if np.isnan(stated) else stated


@public_solver
def refresh_from_sphere(
    previous: Calibration,
    distortion: Distortion,
    sphere: ArrayLike,
    amplitude: ArrayLike,
    depolarizers: Sequence[ArrayLike] = (),
    *,
    one_path: bool = False,
    frequency_hz: ArrayLike | None = None,
    noise: NoiseLevel = None,
) -> Solution:
    """Renew the gains of a radar that measures matrices.

    ``distortion`` is that of ``previous`` at the sphere's frequencies. ``sphere`` and each of the
    ``depolarizers`` are measured matrices, and ``amplitude`` is the sphere's true one. A radar with
    ``one_path`` drifts alike on transmit and on receive.
    """
    axis = FrequencyAxis.of(sphere, "sphere", frequency_hz)
    measured, true = axis.measurement(sphere, "sphere"), axis.amplitude(amplitude)
    noise_rms = axis.noises(noise, ["sphere"])["sphere"]
    receive = axis.broadcast(distortion.receive, "previous", (2, 2))
    transmit = axis.broadcast(distortion.transmit, "previous", (2, 2))
    # The sphere's cross-pol is mostly the old calibration's own error, so it stays out of the fit.
    copol = np.where(np.eye(2, dtype=bool), measured, np.nan)
    rows = np.flatnonzero(np.isfinite(copol[0]).any(-1))
    if not len(rows):
        raise UndeterminedError("a sphere shows nothing to a radar that measures neither hh nor vv")

    hh, vv = np.diagonal(measured / (true * receive @ transmit), axis1=1, axis2=2).T
    # The channel that a lone co-pol element does not pass may have drifted as much again, or not.
    doubt_db = DB_PER_NEPER * abs(float(np.median(np.log(np.fmax(np.abs(hh), np.abs(vv))))))
    if len(rows) == 2:
        imbalance = _continuous_log(vv / hh)
        split, doubt_db = 0j, abs(float(np.median(imbalance.real))) / 2 * DB_PER_NEPER
        if np.isfinite(measured).all() and not one_path:
            targets = [measured, *(axis.measurement(each, "depolarizer") for each in depolarizers)]
            gains = np.exp(imbalance[:, None, None] * (np.add.outer([0, 1], [0, 1]) / 2))
            correction, leakage = (
                Distortion(receive, transmit).correction(),
                known_leakage(previous),
            )
            answers = [_split_of(each, correction, gains, leakage, noise_rms) for each in targets]
            split, doubt_db = _joined(answers, complex(imbalance[len(imbalance) // 2]))
        transmit = transmit * np.exp(np.outer(imbalance / 2 + split, [0, 1]))[:, None]

    vector = with_receiver_drift(
        parameter_vector(receive, transmit), copol, true * receive @ transmit
    )
    reported = ("gain", "receive_imbalance")[: len(rows)]
    family = DistortionFamily(tuple((ROW_H, ROW_V)[row] for row in rows), reported)
    observation = Observation.of("sphere", copol, known=true * np.eye(2), noise=noise_rms)
    details = {}
    if not one_path and np.isfinite(measured[0, [0, 1], [1, 0]]).any():
        details[SPLIT_DOUBT] = Detail("Doubt in hv and vh", "dB", np.full(axis.count, doubt_db))
    renewal = Renewal("refresh", "target", "Measure the sphere again.", details)
    return renewed_receivers(previous, Candidate(family, vector), [observation], axis, renewal)


def _continuous_log(ratio: Complex) -> Complex:
    """Return a logarithm whose phase has no jump across the band, and is principal at mid band."""
    phase, middle = np.unwrap(np.angle(ratio)), len(ratio) // 2
    return np.asarray(
        np.log(np.abs(ratio)) + 1j * (phase - phase[middle] + np.angle(ratio[middle]))
    )


def _split_of(
    measured: Complex, correction: Complex, gains: Complex, leakage: float, noise: Real | None
) -> tuple[complex, float]:
    """Return the split that one reciprocal target shows, as a logarithm, and its variance.

    ``gains[frequency, 2, 2]`` is the drift against hh, if hv and vh shared it evenly. The errors
    are much the same at every frequency, so the band does not reduce the variance.
    """
    vectors = (measured / gains).reshape(-1, 4)
    weights = (correction[:, 1] - correction[:, 2]) / gains.reshape(-1, 4)
    hh, hv, vh, vv = (weights * measured.reshape(-1, 4)).T
    splits, slope = cross_pol_split(hh + vv, hv, vh)
    copol = np.abs(np.einsum("fij,fj->fi", correction[:, ::3], vectors)) ** 2
    variance = (leakage / SIGMAS_AT_95) ** 2 * copol.sum(-1)
    if noise is not None:
        variance = variance + noise**2 * (np.abs(weights) ** 2).sum(-1)
    if not np.isfinite(splits).all():
        return 0j, np.inf
    split = complex(np.median(splits.real), np.median(splits.imag))
    return split, float(np.median(variance / slope**2))


def _joined(answers: Sequence[tuple[complex, float]], imbalance: complex) -> tuple[complex, float]:
    """Return the best split from the targets' answers, and its 95 % error in dB.

    Before any answer, the split is expected to be about half of the ``imbalance`` of vv over hh,
    with either sign. The level and the phase are joined apart, and each has half the variance.
    """
    precision = 2 * sum(1 / variance for _, variance in answers)
    total = 2 * sum(split / variance for split, variance in answers)
    level, phase = (
        precision + 1 / ((part / 2) ** 2 + _HIDDEN_SPLIT**2)
        for part in (imbalance.real, imbalance.imag)
    )
    split = complex(total.real / level, total.imag / phase)
    most = abs(imbalance.real) / 2 + abs(split.real) + _HIDDEN_SPLIT
    return split, DB_PER_NEPER * min(SIGMAS_AT_95 / level**0.5, most)
