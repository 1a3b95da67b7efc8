"""Calibration per unit area, from a distributed target whose covariance is known.

The model is that of K. Sarabandi. The measured covariance of row-major ``vec Z`` is::

    V = D W Dᴴ + n·I,    D = R ⊗ Tᵀ

``W`` is the target's covariance per unit area, and ``n`` a noise floor. The gain in ``R`` takes in
the illuminated area, and is the root of the paper's ω. The paper gives no solver, and its ``D`` has
the cross terms of ``T`` swapped against its own equation 1. The closed form used here is:

1. Let ``J`` be the matrix for which ``vec(S)ᵀ J vec(S) = 2 det S``. Then ``Dᵀ J D`` is a multiple
   of ``J``, so ``V J V* J`` is ``D (W J W* J) D⁻¹`` times a constant.
2. So ``D`` maps the eigenvectors of ``W J W* J``, here called modes, onto those of ``V J V* J``.
3. The modes' signs leave four exact solutions. Two swap h and v, and are dropped for their
   cross-talk. The other two differ in the sign of ``S_hv``.

The closed form is then refined by maximising the Wishart likelihood of ``V``.
"""

from __future__ import annotations

import itertools
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import (
    LARGEST_MAGNITUDE,
    LEAST_POWER_RATIO,
    Complex,
    Real,
    adjoint,
    as_complex,
    power,
    require_finite,
    vec_operator,
)
from ..diagnostics import CalibrationDiagnostic
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.assembly import build_solution
from ..fitting.inputs import FrequencyAxis
from ..fitting.levenberg_marquardt import QuadraticCost, inverse_root, minimise
from ..fitting.models import FULL, T_VV, Candidate, Indices, crosstalk, parameter_vector
from ..fitting.noise import estimate_noise
from ..fitting.signs import continuous_sign, open_sign, phase_vote
from ..fitting.uncertainty import DistortionFit
from ..solution import Detail, Residual, Solution
from .public_solver import public_solver

Form = Literal["covariance", "mueller"]

_J = np.fliplr(np.diag([1.0, -1, -1, 1]))  # vec(S)ᵀ J vec(S) = 2 det S

_FEWEST_LOOKS = 4  # a 4×4 covariance from fewer looks is singular
_DEGREES_OF_FREEDOM = 2  # V holds 16 real numbers. The distortion takes 13, and the noise floor 1
_SMALLEST_POWER, _LARGEST_POWER = 1e-60, 1e60  # the squares of the limits on any input's magnitude
_PRINT_TOLERANCE = 1e-3  # a share of the largest entry, which lets in a table rounded for print

# Two modes of equal power can be mixed by a distortion that cannot be seen. The known target is
# refused if two are equal to rounding. It draws a warning if they are within this chosen margin.
_EQUAL_MODES = 1e-12
_LEAST_MODE_GAP_DB = 0.5
# W counts as singular above this chosen condition number, as a reciprocal target's is.
_SINGULAR_CONDITION = 1e6
_LARGEST_MODE_ENTRY = 1e9  # bounds a mode that cannot be normalised, so that the SVD still runs
# Without a hint, the sign of S_hv goes to the branch with ten times less cross-talk, if there is
# one. Cross-talk under -40 dB all counts alike. Both values are chosen.
_DECISIVE_CROSSTALK_RATIO = 10
_NEGLIGIBLE_CROSSTALK = 1e-4

# Without noise, V is singular and has no Wishart likelihood. So the same small floor is added to
# the measurement and to the model, which biases nothing. It is the sum of these chosen shares of
# V's second smallest eigenvalue and of its mean one.
_GUARD_PER_WEAKEST_SIGNAL, _GUARD_PER_MEAN = 1e-3, 1e-9
_FLOOR_STEP = 1e-4  # the noise floor's unit coordinate, as a chosen share of the power of R
_SERIES_LIMIT = 1e-5  # under this, 2(x − ln(1 + x)) loses digits to rounding, so x² replaces it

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
    """Find any ``R`` and ``T``, per unit area, from a surface whose covariance is known.

    Parameters
    ----------
    measured
        The measured covariance ``[(frequency,) 4, 4]`` of row-major ``vec Z``.
    known
        The surface's true covariance ``[(frequency,) 4, 4]`` of ``vec S`` per unit area, so that
        ``σ⁰`` is 4π times its diagonal. It is taken as exact.
    frequency_hz
        The ascending frequencies of the covariances, if they have that axis.
    looks
        The number of independent looks in ``measured``. Give it if you can: only two equations are
        left from which to estimate it.
    known_form, measured_form
        "mueller" says that the argument is a modified Mueller matrix on the same scale. The paper's
        differential Mueller matrix includes the 4π, so divide it by that first.
    transmit_phase_rad
        The phase of ``T_vv/T_hh`` at mid band, to within 90°. It settles the sign of ``S_hv``.

    Returns
    -------
    Solution
        ``R`` and ``T`` with a real gain, in the units "area". The gain holds only for the same
        illuminated area. Its ``details`` hold the fitted noise floor.

    Raises
    ------
    UndeterminedError
        If the surface looks the same when turned, as a random volume does, or the looks are few.
    CalibrationInputError
        If an argument has the wrong shape, or is no valid covariance.

    References
    ----------
    K. Sarabandi, "Calibration of a Polarimetric Synthetic Aperture Radar Using a Known Distributed
    Target".

    Examples
    --------
    This surface has a vv 3 dB above its hh, a co-pol correlation of 0.71, and some cross-pol.

    >>> import numpy as np
    >>> from sinclair.calib import solve_distributed_target
    >>> known = np.array([[1, 0, 0, 1], [0, 0.1, 0.1, 0], [0, 0.1, 0.1, 0], [1, 0, 0, 2]])
    >>> receive, transmit = np.array([[3, 0.3], [0, 1.5]]), np.diag([1, 0.9])
    >>> distort = np.kron(receive, transmit.T)
    >>> measured = distort @ known @ distort.T
    >>> solution = solve_distributed_target(measured, known, looks=1e5, transmit_phase_rad=0)
    >>> print(f"{solution.parameters['receive_imbalance'].db:.1f} dB, per {solution.units}")
    -6.0 dB, per area
    """
    axis = FrequencyAxis.of(measured, "measured", frequency_hz, (4, 4))
    measured = _as_covariance(axis, measured, "measured", measured_form)
    known = _as_covariance(axis, known, "known", known_form)
    looks = axis.level(looks, "looks")
    if looks is not None and looks.min() < _FEWEST_LOOKS:
        raise UndeterminedError("a covariance needs at least four looks: average thousands")
    warnings = _check_modes(known)

    floor = _first_noise_floor(measured, known)
    solutions = _exact_solutions(measured - floor[:, None, None] * np.eye(4), known)
    start = np.column_stack([_choose_solution(solutions, axis, transmit_phase_rad), floor])
    likelihood = _WishartLikelihood(measured, known)
    vector, cost = minimise(start, likelihood.linearise, likelihood.move)

    relative_floor = np.maximum(vector[:, -1].real / likelihood.mean_power, LEAST_POWER_RATIO)
    floor_detail = Detail("Noise over mean power", "dB", 10 * np.log10(relative_floor))
    return build_solution(
        "distributed_target",
        _estimate_errors(likelihood, vector, cost, looks),
        axis,
        _ADVICE,
        units="area",
        ambiguities=[open_sign()] if transmit_phase_rad is None else [],
        details={"noise_floor_db": floor_detail},
        warnings=warnings,
    )


def _as_covariance(axis: FrequencyAxis, values: ArrayLike, name: str, form: Form) -> Complex:
    """Return an argument as ``[frequency, 4, 4]``, exactly Hermitian and with no negative power."""
    if form not in ("covariance", "mueller"):
        raise CalibrationInputError(f'{name}_form must be "covariance" or "mueller", not {form!r}')
    array = axis.broadcast(as_complex(values, name), name, (4, 4))
    require_finite(array, name)
    size = np.abs(array).max((1, 2))
    if size.min() < _SMALLEST_POWER:
        raise UndeterminedError(f"{name} holds no signal")
    if size.max() > _LARGEST_POWER:
        raise CalibrationInputError(f"{name} holds a value above 1e60")
    if form == "mueller":
        from ..polarimetry import covariance_from_mueller  # only this form needs that package

        if array.imag.any():
            raise CalibrationInputError(f"{name} is complex, so it is not a Mueller matrix")
        array = covariance_from_mueller(array.real)
    hermitian = (array + adjoint(array)) / 2
    levels = np.linalg.eigvalsh(hermitian)
    if (np.abs(array - hermitian).max((1, 2)) > _PRINT_TOLERANCE * size).any():
        raise CalibrationInputError(
            f"{name} is not Hermitian, as a covariance is; "
            f'for a Mueller matrix give {name}_form="mueller"'
        )
    if (levels[:, 0] < -_PRINT_TOLERANCE * size).any():
        raise CalibrationInputError(f"{name} has a negative power in some polarization")
    return np.asarray(hermitian - np.minimum(levels[:, :1, None], 0) * np.eye(4))


def _check_modes(known: Complex) -> list[CalibrationDiagnostic]:
    """Refuse a known target that has two equal modes, and warn of one that nearly has."""
    levels, _ = _modes(known)
    if not (np.diff(levels).min(1) > _EQUAL_MODES * levels[:, -1]).all():
        raise UndeterminedError(f"the known target cannot determine the distortion. {_ADVICE}")
    # The levels are squares of powers, hence the 5. A reciprocal target's weakest level is zero.
    gap_db = 5 * np.log10(levels[:, 2:] / levels[:, 1:-1]).min()
    if gap_db > _LEAST_MODE_GAP_DB:
        return []
    sentence = (
        "The distortion is nearly undetermined: two modes of the known target differ by only "
        f"{gap_db:.2g} dB, so it must be known far better than that. {_ADVICE}"
    )
    return [CalibrationDiagnostic("known_surface_too_symmetric", sentence)]


def _modes(covariance: Complex) -> tuple[Real, Complex]:
    """Return the ascending eigenvalues of ``C J C* J``, and its eigenvectors as the columns of X.

    Each column is scaled so that ``xᵀJx = 1``, which makes ``X⁻¹ = XᵀJ``.
    """
    values, vectors = np.linalg.eig(covariance @ _J @ covariance.conj() @ _J)
    order = np.argsort(values.real)
    vectors = np.take_along_axis(vectors, order[:, None], 2)
    norms = np.sqrt((vectors * (_J @ vectors)).sum(1, keepdims=True))
    modes = np.nan_to_num(vectors / norms).clip(-_LARGEST_MODE_ENTRY, _LARGEST_MODE_ENTRY)
    return np.sort(values.real), modes


def _first_noise_floor(measured: Complex, known: Complex) -> Real:
    """Return a first guess at the noise floor ``[frequency]``.

    A reciprocal target has no power in hv − vh, so the smallest eigenvalue of ``V`` is all noise.
    For any other target the guess is zero.
    """
    smallest = np.linalg.eigvalsh(measured)[:, 0]
    return np.where(np.linalg.cond(known) < _SINGULAR_CONDITION, 0, smallest).astype(np.float64)


def _exact_solutions(signal: Complex, known: Complex) -> Complex:
    """Return the four solutions ``[4, frequency, slot]`` that turn ``known`` into ``signal``."""
    _, known_modes = _modes(known)
    _, signal_modes = _modes(signal)
    # Each mode's sign is free. The choices that give D a positive determinant are R ⊗ Tᵀ, and the
    # others also transpose S. So the first sign is fixed by that, and the rest change in pairs.
    determinant = np.linalg.det(signal_modes) / np.linalg.det(known_modes)
    signal_modes[:, :, 0] *= np.sign(determinant.real)[:, None]
    signs = np.array([(1, a, b, a * b) for a, b in itertools.product((1, -1), repeat=2)])
    return np.stack(
        [_factorise(signal_modes * sign @ known_modes.mT @ _J, signal, known) for sign in signs]
    )


def _factorise(operator: Complex, signal: Complex, known: Complex) -> Complex:
    """Return the parameter vector whose ``R ⊗ Tᵀ`` is nearest to ``operator``, up to a factor.

    With its entries rearranged, a Kronecker product is the outer product of ``vec R`` and
    ``vec T``, which the SVD finds. The gain is then set to give the power of ``signal``.
    """
    outer = operator.reshape(-1, 2, 2, 2, 2).transpose(0, 1, 3, 4, 2).reshape(-1, 4, 4)
    left, _, right = np.linalg.svd(outer)
    receive, transmit = left[:, :, 0].reshape(-1, 2, 2), right[:, 0].reshape(-1, 2, 2)
    nearest = vec_operator(receive, transmit)
    ratio = np.einsum("fii->f", signal) / np.einsum("fii->f", nearest @ known @ adjoint(nearest))
    vector = parameter_vector(receive * np.sqrt(np.abs(ratio))[:, None, None], transmit)
    return Candidate.normalised(FULL, vector, "real").vector


def _choose_solution(
    solutions: Complex, axis: FrequencyAxis, transmit_phase_rad: float | None
) -> Complex:
    """Return one of the exact solutions at each frequency, with one sign of ``S_hv`` throughout."""
    leaks = crosstalk(FULL.parts(solutions))
    frequencies, middle = np.arange(axis.count), axis.count // 2
    # The two with the least cross-talk are sorted into two branches that are smooth in frequency.
    best, second = np.argsort(leaks, 0)[:2]
    in_step = continuous_sign(solutions[best, frequencies, T_VV], axis.frequency_hz) > 0
    branches = np.where(in_step, best, second), np.where(in_step, second, best)
    votes = [
        phase_vote(solutions[branch[middle], middle, T_VV], transmit_phase_rad)
        for branch in branches
    ]
    # If co-pol and cross-pol correlate, the wrong branch needs cross-talk of its own to fit.
    first_leak, second_leak = (
        leaks[branch, frequencies].mean() + _NEGLIGIBLE_CROSSTALK for branch in branches
    )
    evidence = np.log(second_leak / first_leak)
    if transmit_phase_rad is None and abs(evidence) > np.log(_DECISIVE_CROSSTALK_RATIO):
        votes = [evidence, -evidence]
    return np.asarray(solutions[branches[0 if votes[0] >= votes[1] else 1], frequencies])


class _WishartLikelihood:
    """The cost of a distortion and a noise floor, in the form that ``minimise`` takes.

    The cost is the Wishart deviance of one look, ``2 Σ (x − ln(1 + x))``. The ``x`` are the
    eigenvalues of the misfit ``V − V̂``, after it has been whitened by the expected covariance V̂.
    A parameter vector here has the noise floor as an extra, last slot.
    """

    def __init__(self, measured: Complex, known: Complex) -> None:
        self._measured, self._known = measured, known
        levels = np.linalg.eigvalsh(measured)
        self.mean_power = levels.mean(1)
        self._guard = _GUARD_PER_WEAKEST_SIGNAL * levels[:, 1] + _GUARD_PER_MEAN * self.mean_power

    def move(self, vector: Complex, step: Real) -> Complex:
        candidate = _candidate(vector)
        floor = vector[:, -1] + step[:, -1] * _floor_step(candidate)
        return np.column_stack([candidate.moved(step[:, :-1]), floor])

    def linearise(self, vector: Complex, indices: Indices) -> QuadraticCost:
        """Return the deviance, with the gradient and the curvature of the whitened misfit."""
        candidate, count = _candidate(vector), len(indices)
        operator = vec_operator(candidate.parts.receive, candidate.parts.transmit)
        half_product = self._known[indices] @ adjoint(operator)  # W Dᴴ
        expected = operator @ half_product + vector[:, -1, None, None].real * np.eye(4)
        levels, directions = np.linalg.eigh(expected)
        whitener = adjoint(directions) / np.sqrt(levels + self._guard[indices, None])[..., None]
        misfit = whitener @ (self._measured[indices] - expected) @ adjoint(whitener)

        jacobian = _whitened_jacobian(candidate, half_product, whitener)
        quadratic = QuadraticCost.of(
            misfit.reshape(count, -1).view(np.float64),
            jacobian.reshape(count, -1, 16).view(np.float64),
        )
        bounded = np.nan_to_num(misfit).clip(-LARGEST_MAGNITUDE, LARGEST_MAGNITUDE)
        x = np.linalg.eigvalsh(bounded)
        deviance = np.where(np.abs(x) < _SERIES_LIMIT, x**2, 2 * (x - np.log1p(x))).sum(1)
        return quadratic._replace(cost=np.where(np.isfinite(quadratic.cost), deviance, np.inf))


def _whitened_jacobian(candidate: Candidate, half_product: Complex, whitener: Complex) -> Complex:
    """Return the whitened derivative of ``D W Dᴴ + n·I``, as ``[frequency, coordinate, 4, 4]``."""
    count = len(whitener)
    up, down = (vec_operator(parts.receive, parts.transmit) for parts in candidate.neighbours())
    change = ((up - down) / 2).reshape(count, -1, 4) @ (half_product @ adjoint(whitener))
    change = candidate.along_coordinates(whitener[:, None] @ change.reshape(count, -1, 4, 4))
    floor_change = _floor_step(candidate)[:, None, None] * whitener @ adjoint(whitener)
    return np.concatenate([change + adjoint(change), floor_change[:, None]], 1)


def _candidate(vector: Complex) -> Candidate:
    """Return the distortion in a parameter vector that ends with the noise floor."""
    return Candidate(FULL, vector[:, :-1], "real")


def _floor_step(candidate: Candidate) -> Real:
    """Return the change in the noise floor for a step of 1 in its coordinate."""
    return _FLOOR_STEP * power(candidate.parts.receive, (1, 2))


def _estimate_errors(
    likelihood: _WishartLikelihood, vector: Complex, cost: Real, looks: Real | None
) -> DistortionFit:
    """Return the fit with its errors. The cost and the curvature are those of a single look."""
    curvature = likelihood.linearise(vector, np.arange(len(vector))).curvature
    root = inverse_root(curvature)[:, :-1]
    count = np.ones(len(vector)) if looks is None else looks
    chi_square = np.maximum(cost, LEAST_POWER_RATIO) * count
    noise = estimate_noise(chi_square, _DEGREES_OF_FREEDOM, given=looks is not None)
    covariance_root = root * np.sqrt(noise.factor / count)[:, None, None]
    # The residual is the mean square misfit of the four eigenvalues. For the geometry, a relative
    # error in a power counts as half of that in an amplitude.
    residual_db = float(10 * np.log10(cost.mean() / 4 + LEAST_POWER_RATIO))
    residuals = (Residual("distributed target", residual_db),)
    return DistortionFit(_candidate(vector), covariance_root, root / 2, noise, residuals)
