"""A distributed target whose covariance is known (Sarabandi): a calibration per unit area."""

from __future__ import annotations

import itertools
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, adjoint, as_complex, power, require_finite, vec_operator
from ..diagnostics import CalibrationDiagnostic
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.estimate import Estimate, Noise
from ..fitting.inputs import Band
from ..fitting.levenberg_marquardt import Linearised, descend, whitener
from ..fitting.models import FULL, T_VV, Chart, Rows, crosstalk, state_of
from ..fitting.signs import continuous_sign, open_sign, phase_vote
from ..fitting.verdict import conclude
from ..solution import Detail, Residual, Solution
from .public_solver import public_solver

Form = Literal["covariance", "mueller"]

_J = np.fliplr(np.diag([1.0, -1, -1, 1]))  # vec(S)ᵀ J vec(S) = 2 det S
_ADVICE = (
    "The known target must have cross-pol and look different when turned, which a random volume "
    "does not: use a rough surface or a field at oblique incidence, where hh and vv differ."
)


@public_solver
def solve_distributed_target(
    measured: ArrayLike,
    known: ArrayLike,
    *,
    frequency_hz: ArrayLike | None = None,
    looks: ArrayLike | None = None,
    known_form: Form = "covariance",
    measured_form: Form = "covariance",
    transmit_phase_rad: float | None = None,
) -> Solution:
    """Any ``R`` and ``T``, from ``V = D W Dᴴ + n·I`` with ``D = R ⊗ Tᵀ``.

    ``measured`` (V) and ``known`` (W) are covariances ``[(frequency,) 4, 4]`` of row-major
    ``vec Z`` and of ``vec S`` per unit area (``σ⁰ = 4π·diag W``), or modified Mueller matrices on
    that scale. The gain is ``√ω``, and real. Give the number of independent ``looks``: only two
    equations are left to estimate it from. The sign of ``S_hv`` needs ``transmit_phase_rad``.
    """
    band = Band.of(measured, "measured", frequency_hz, (4, 4))
    seen = _covariance(band, measured, "measured", measured_form)
    truth = _covariance(band, known, "known", known_form)
    count = band.level(looks, "looks")
    if count is not None and count.min() < 4:
        raise UndeterminedError("a covariance needs at least four looks: average thousands")
    warnings = _check_symmetry(truth)
    start, floor = _closed_form(seen, truth, band, transmit_phase_rad)

    likelihood = _Likelihood(seen, truth)
    state, cost = descend(np.column_stack([start, floor]), likelihood.linearise, likelihood.move)
    fitted = likelihood.linearise(state, np.arange(band.count))
    root = whitener(fitted.curvature)[:, :-1]
    count_or_one = np.ones(band.count) if count is None else count
    noise = Noise.of(np.maximum(cost, 1e-30) * count_or_one, 2, count is not None)
    spread = root * np.sqrt(noise.factor / count_or_one)[:, None, None]
    residual = Residual("distributed target", float(10 * np.log10(cost.mean() / 4 + 1e-30)))
    floor_db = 10 * np.log10(np.maximum(state[:, -1].real / likelihood.level, 1e-30))
    return conclude(
        "distributed_target",
        Estimate(Chart(FULL, state[:, :-1], "real"), spread, root / 2, noise, (residual,)),
        band,
        _ADVICE,
        units="area",
        ambiguities=[open_sign()] * (transmit_phase_rad is None),
        details={"noise_floor_db": Detail("Noise over mean power", "dB", floor_db)},
        warnings=warnings,
    )


def _covariance(band: Band, values: ArrayLike, name: str, form: Form) -> Complex:
    if form not in ("covariance", "mueller"):
        raise CalibrationInputError(f'{name}_form must be "covariance" or "mueller", not {form!r}')
    array = band.spread(as_complex(values, name), name, (4, 4))
    require_finite(array, name)
    size = np.abs(array).max((1, 2))
    if size.min() < 1e-60:
        raise UndeterminedError(f"{name} holds no signal")
    if size.max() > 1e60:
        raise CalibrationInputError(f"{name} holds a value above 1e60")
    if form == "mueller":
        from ..polarimetry import covariance_from_mueller  # brings in SciPy

        if array.imag.any():
            raise CalibrationInputError(f"{name} is complex, so it is not a Mueller matrix")
        array = covariance_from_mueller(array.real)
    # The tolerances let in tables that were rounded for print.
    hermitian = (array + adjoint(array)) / 2
    levels = np.linalg.eigvalsh(hermitian)
    if (np.abs(array - hermitian).max((1, 2)) > 1e-3 * size).any():
        raise CalibrationInputError(
            f"{name} is not Hermitian, as a covariance is; "
            f'for a Mueller matrix give {name}_form="mueller"'
        )
    if (levels[:, 0] < -1e-3 * size).any():
        raise CalibrationInputError(f"{name} has a negative power in some polarization")
    return np.asarray(hermitian - np.minimum(levels[:, :1, None], 0) * np.eye(4))


def _check_symmetry(truth: Complex) -> list[CalibrationDiagnostic]:
    """Two modes of equal power can be mixed freely, by a distortion that cannot be seen."""
    levels = _modes(truth)[0]
    if not (np.diff(levels).min(1) > 1e-12 * levels[:, -1]).all():
        raise UndeterminedError(f"the known target cannot determine the distortion. {_ADVICE}")
    gap_db = 5 * np.log10(levels[:, 2:] / levels[:, 1:-1]).min()
    if gap_db > 0.5:
        return []
    return [
        CalibrationDiagnostic(
            "known_surface_too_symmetric",
            f"The distortion is nearly undetermined: two modes of the known target differ by only "
            f"{gap_db:.2g} dB, so it must be known far better than that. {_ADVICE}",
        )
    ]


def _closed_form(
    seen: Complex, truth: Complex, band: Band, transmit_phase_rad: float | None
) -> tuple[Complex, Real]:
    """The state and the noise floor. ``V J V* J`` is ``W J W* J`` seen through ``D``."""
    floor = np.linalg.eigvalsh(seen)[:, 0]
    floor = np.where(np.linalg.cond(truth) < 1e6, 0, floor)  # only reciprocity leaves a null
    signal = seen - floor[:, None, None] * np.eye(4)
    (_, ours), (_, theirs) = _modes(truth), _modes(signal)
    # Each mode's sign is free. Half of the choices give R ⊗ Tᵀ, and the others transpose S.
    theirs[:, :, 0] *= np.sign((np.linalg.det(theirs) / np.linalg.det(ours)).real)[:, None]
    signs = np.array([(1, a, b, a * b) for a, b in itertools.product((1, -1), repeat=2)])
    states = np.stack([_factor(theirs * sign @ ours.mT @ _J, signal, truth) for sign in signs])
    return _choose(states, band, transmit_phase_rad), floor.astype(np.float64)


def _modes(covariance: Complex) -> tuple[Real, Complex]:
    """Ascending levels, and columns ``x`` with ``xᵀJx = 1``, so that ``X⁻¹ = XᵀJ``."""
    values, vectors = np.linalg.eig(covariance @ _J @ covariance.conj() @ _J)
    order = np.argsort(values.real)
    vectors = np.take_along_axis(vectors, order[:, None], 2)
    norms = np.sqrt((vectors * (_J @ vectors)).sum(1, keepdims=True))
    return np.sort(values.real), np.nan_to_num(vectors / norms).clip(-1e9, 1e9)


def _factor(linear: Complex, signal: Complex, truth: Complex) -> Complex:
    """The state whose ``R ⊗ Tᵀ`` is nearest to ``linear``, scaled to the measured power."""
    outer = linear.reshape(-1, 2, 2, 2, 2).transpose(0, 1, 3, 4, 2).reshape(-1, 4, 4)
    left, _, right = np.linalg.svd(outer)
    receive, transmit = left[:, :, 0].reshape(-1, 2, 2), right[:, 0].reshape(-1, 2, 2)
    linear = vec_operator(receive, transmit)
    ratio = np.einsum("fii->f", signal) / np.einsum("fii->f", linear @ truth @ adjoint(linear))
    state = state_of(receive * np.sqrt(np.abs(ratio))[:, None, None], transmit)
    return Chart.around(FULL, state, "real").state


def _choose(states: Complex, band: Band, transmit_phase_rad: float | None) -> Complex:
    """Of four exact solutions, two swap h and v. The others differ in the sign of ``S_hv``."""
    leaks = crosstalk(FULL.parts(states))
    rows = np.arange(band.count)
    best, second = np.argsort(leaks, 0)[:2]
    kept = continuous_sign(states[best, rows, T_VV], band.frequency_hz) > 0
    one, other = np.where(kept, best, second), np.where(kept, second, best)
    middle = band.count // 2
    votes = [phase_vote(states[c[middle], middle, T_VV], transmit_phase_rad) for c in (one, other)]
    # If co-pol and cross-pol correlate, the wrong branch needs cross-talk of its own to fit.
    evidence = np.log((leaks[other, rows].mean() + 1e-4) / (leaks[one, rows].mean() + 1e-4))
    if transmit_phase_rad is None and abs(evidence) > np.log(10):
        votes = [evidence, -evidence]
    return np.asarray(states[one if votes[0] >= votes[1] else other, rows])


class _Likelihood:
    """Wishart's, per look. A state's last slot is the noise floor."""

    def __init__(self, seen: Complex, truth: Complex) -> None:
        levels = np.linalg.eigvalsh(seen)
        self.level = levels.mean(1)
        # Without noise V is singular. The same small floor on both sides biases nothing.
        self._guard = 1e-3 * levels[:, 1] + 1e-9 * self.level
        self._seen, self._truth = seen, truth

    def move(self, state: Complex, step: Real) -> Complex:
        chart = Chart(FULL, state[:, :-1], "real")
        floor = state[:, -1] + step[:, -1] * _unit(chart)
        return np.column_stack([chart.moved(step[:, :-1]), floor])

    def linearise(self, state: Complex, rows: Rows) -> Linearised:
        chart, identity = Chart(FULL, state[:, :-1], "real"), np.eye(4)
        linear = vec_operator(*chart.parts[:2])
        half = self._truth[rows] @ adjoint(linear)
        expected = linear @ half + state[:, -1, None, None].real * identity
        levels, vectors = np.linalg.eigh(expected)
        white = adjoint(vectors) / np.sqrt(levels + self._guard[rows, None])[..., None]
        misfit = white @ (self._seen[rows] - expected) @ adjoint(white)

        up, down = (vec_operator(*parts[:2]) for parts in chart.neighbours())
        change = ((up - down) / 2).reshape(len(rows), -1, 4) @ (half @ adjoint(white))
        change = chart.along_coordinates(white[:, None] @ change.reshape(len(rows), -1, 4, 4))
        floor = _unit(chart)[:, None, None] * white @ adjoint(white)
        jacobian = np.concatenate([change + adjoint(change), floor[:, None]], 1)
        found = Linearised.of(
            misfit.reshape(len(rows), -1).view(np.float64),
            jacobian.reshape(len(rows), -1, 16).view(np.float64),
        )
        excess = np.linalg.eigvalsh(np.nan_to_num(misfit).clip(-1e30, 1e30))
        terms = np.where(np.abs(excess) < 1e-5, excess**2, 2 * (excess - np.log1p(excess)))
        return found._replace(cost=np.where(np.isfinite(found.cost), terms.sum(1), np.inf))


def _unit(chart: Chart) -> Real:
    """One step of the noise floor."""
    return 1e-4 * power(chart.parts.receive, (1, 2))
