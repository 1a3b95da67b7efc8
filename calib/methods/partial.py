"""A radar that measures only some of the four elements: which distortion its targets can show.

Undoing cross-talk takes every element that it mixes. So one transmitter with two receivers can
have the receivers' undone, one receiver with two transmitters the transmitters', and others none.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra import CROSS, DB_PER_NEPER, Mask, Real, inverse, power
from ..budget import ELEMENTS, USUAL_CROSSTALK, neighbours
from ..diagnostics import CalibrationDiagnostic
from ..distortion import Distortion
from ..errors import UndeterminedError
from ..fitting.models import DIAGONAL, FULL, R_HH, R_HV, R_VH, R_VV, T_HV, T_VH, T_VV, Model
from ..fitting.observations import Observation
from ..report import Ambiguity
from ..solution import Solution

ADVICE = "Add a known target that echoes in every element measured, such as a dihedral at 22.5°."

_NULL = 0.02  # of a target's strongest element: within 0.6° of a null
_USUAL_CROSS_POL = 10 ** (-10 / 20)  # of a target's co-pol
_NAMES = {
    R_HH: "gain",
    R_VV: "receive_imbalance",
    T_VV: "transmit_imbalance",
    R_HV: "receive_hv",
    R_VH: "receive_vh",
    T_HV: "transmit_hv",
    T_VH: "transmit_vh",
}
# By the elements measured: the imbalance; the leak from co-pol into cross-pol, and the leak back;
# and the lone antenna's leak, which can be fitted but not undone.
_LINES: dict[tuple[str, ...], tuple[int, ...]] = {
    ("hh", "vh"): (R_VV, R_VH, R_HV, T_VH),
    ("hv", "vv"): (R_VV, R_HV, R_VH, T_HV),
    ("hh", "hv"): (T_VV, T_HV, T_VH, R_HV),
    ("vh", "vv"): (T_VV, T_VH, T_HV, R_VH),
}


class Gains(NamedTuple):
    """The problem without cross-talk, cut down to what it determines."""

    model: Model
    observations: list[Observation]
    unseen: tuple[str, ...]
    """Elements that are measured, but that no target gives a gain."""
    ambiguities: list[Ambiguity]


def names(elements: Mask) -> tuple[str, ...]:
    return tuple(name for name, chosen in zip(ELEMENTS, elements, strict=True) if chosen)


def leaky_models(measured: Mask) -> Iterator[Model]:
    """Those with cross-talk that are worth trying. The first has all that the elements feel."""
    if measured.sum() == 3:
        yield FULL
    if (line := _LINES.get(names(measured))) is not None:
        imbalance, leak, back, lone = line
        for leaks in ((leak, back, lone), (leak, lone), (leak,)):
            yield _model(R_HH, imbalance, *leaks)


def gains(observations: Sequence[Observation], measured: Mask) -> Gains:
    """An element that is zero in theory holds only cross-talk, and is left out."""
    lit = [(each, _lit(each)) for each in observations]
    lit.sort(key=lambda pair: (pair[0].known is None, pair[0].unknown_phase, -pair[1].sum()))
    seen = np.zeros(4, bool)
    chosen, open_phase = [], False
    while lit:
        # A target may set the phase of its elements only if none that is left ties them to it.
        tied = (k for k, pair in enumerate(lit) if (pair[1] & seen).any() and _ties(*pair))
        each, elements = lit.pop(next(tied, 0))
        if each.known is not None and elements.any() and not (elements & seen).any():
            open_phase |= bool(seen.any())
            each, seen = replace(each, unknown_phase=False), seen | elements
        elif _ties(each, elements) and ((elements & seen).any() or not seen.any()):
            seen = seen | elements
        chosen.append((each, elements))
    if not seen.any():
        raise UndeterminedError(
            f"no target is known to echo in {' or '.join(names(measured))}. {ADVICE}"
        )
    kept = [
        replace(each, values=each.values[..., (elements & seen)[each.used]], used=elements & seen)
        for each, elements in chosen
        if (elements & seen).any()
    ]
    if seen.sum() == 3:
        model = DIAGONAL
    elif seen.sum() == 2:
        model = _model(R_HH, R_VV if seen.reshape(2, 2).any(axis=1).all() else T_VV)
    else:
        model = _model(R_HH)
    return Gains(model, kept, names(measured & ~seen), [_OPEN_PHASE] * open_phase)


def blurred(observations: Sequence[Observation]) -> list[Observation]:
    """With what unfitted cross-talk may add to each as more noise, so that the purest lead."""
    widened = []
    for each in observations:
        if each.noise is not None and (lit := _lit(each)).any():
            rms = np.sqrt(power(each.values, (1, 2)) / each.count / lit.sum())
            spill = USUAL_CROSSTALK / 2 * _exposure(each)[lit].min() * rms
            each = replace(each, noise=np.hypot(each.noise, spill))
        widened.append(each)
    return widened


def assume_crosstalk(
    solution: Solution, observations: Sequence[Observation], measured: Mask
) -> Solution:
    """Where it was not fitted, an ordinary antenna's is in the gains and in every result."""
    assert solution.sensitivity is not None
    exposure = np.min([_exposure(each) for each in observations], axis=0)
    exposure = np.where(np.isfinite(exposure), exposure, 0)
    cross = CROSS.ravel()[measured]
    if cross.all() or not cross.any():
        # No result will show what leaks into it, so an ordinary target stands in.
        exposure = np.hypot(exposure, 2 / _USUAL_CROSS_POL if cross.all() else 2 * _USUAL_CROSS_POL)
    gains_db = DB_PER_NEPER * USUAL_CROSSTALK * exposure
    return replace(solution, sensitivity=replace(solution.sensitivity, crosstalk_db=gains_db))


def finish(
    solution: Solution, observations: Sequence[Observation], measured: Mask, unseen: Sequence[str]
) -> Solution:
    """Keep only what the measured elements can undo, and say what remains."""
    receive, transmit = solution.distortion.receive, solution.distortion.transmit
    rows, columns = measured.reshape(2, 2).any(axis=1), measured.reshape(2, 2).any(axis=0)
    left = np.zeros(solution.isolation_db.shape)
    if measured.sum() == 3:  # either antenna mixes the missing element into a measured one
        shares = (m / m.diagonal(0, -2, -1)[..., None] for m in (receive, transmit.mT))
        left += np.max([np.abs(share[..., CROSS]).max(-1) ** 2 for share in shares], axis=0)
        receive, transmit = receive * ~CROSS, transmit * ~CROSS
    if not rows.all():
        left += power(receive[..., CROSS], -1) / np.abs(receive[..., 0, 0]) ** 2
        receive = receive * ~CROSS
    if not columns.all():
        left += power(transmit[..., CROSS], -1)
        transmit = transmit * ~CROSS
    distortion = Distortion(receive, transmit, solution.distortion.frequency_hz)
    seen = _leakage(distortion, observations).reshape(left.shape)
    # With both antennas' leaks left in, a dark element holds the sum of two.
    left = np.fmax(left, seen / 4 if measured.sum() == 3 else seen)
    left = np.where(left > 0, left, np.nan)
    isolation_db = 10 * np.log10(left + np.nan_to_num(10 ** (solution.isolation_db / 10)))
    undone = [
        side for side, m in (("receive", receive), ("transmit", transmit)) if m[..., CROSS].any()
    ]
    stays = (
        f"The {undone[0]} antenna's cross-talk is undone, but the other's stays in."
        if undone
        else "The antennas' cross-talk stays in."
    )
    remains = Ambiguity(
        "crosstalk",
        f"The radar measures only {', '.join(names(measured))}. {stays} It matters for targets "
        "with strong cross-pol.",
        "Undoing all of it takes all four elements.",
    )
    warnings = [
        CalibrationDiagnostic(
            "element_not_calibrated",
            f"The gain of {name} is NOT calibrated, since no known target echoes in it: it is only "
            f"taken from the other elements. {ADVICE}",
        )
        for name in unseen
    ]
    sensitivity = solution.sensitivity
    if sensitivity is not None:
        unknown = ~measured | np.isin(ELEMENTS, unseen)
        sensitivity = replace(sensitivity, noise_db=np.where(unknown, np.nan, sensitivity.noise_db))
    return replace(
        solution,
        distortion=distortion,
        isolation_db=isolation_db,
        ambiguities=(*solution.ambiguities, remains),
        warnings=(*solution.warnings, *warnings),
        sensitivity=sensitivity,
    )


_OPEN_PHASE = Ambiguity(
    "element_phase",
    "The phase between the elements is open, since no one target echoes in them all.",
    ADVICE,
)


def _model(*free: int) -> Model:
    return Model(free, tuple(_NAMES[slot] for slot in free), "none" if R_VV in free else "level")


def _lit(each: Observation) -> Mask:
    """The measured elements in which the target may echo."""
    rows = [part[len(part) // 2] for part in (each.known, each.basis) if part is not None]
    size = np.abs(np.concatenate(rows))
    return np.asarray((size > _NULL * size.max(axis=1, keepdims=True)).any(axis=0) & each.used)


def _exposure(each: Observation) -> Real:
    """``[4]``: each element's neighbours over its own size. Infinite where it holds no echo."""
    rows = [part[len(part) // 2] for part in (each.known, each.basis) if part is not None]
    size = np.abs(np.concatenate(rows))
    size = (size / size.max(axis=1, keepdims=True)).max(axis=0)
    return np.where(_lit(each), neighbours(size.reshape(2, 2)).ravel() / size, np.inf)


def _ties(each: Observation, elements: Mask) -> bool:
    """Whether the ratios of these elements of the target are known."""
    if each.basis is None:
        return True
    return (
        each.known is None
        and np.linalg.matrix_rank(each.basis[0][:, elements]) == 1 < elements.sum()
    )


def _leakage(distortion: Distortion, observations: Sequence[Observation]) -> Real:
    """``[frequency]``: the most power left in an element that should hold none, as a share."""
    worst = np.full(len(observations[0].values), np.nan)
    for each in observations:
        lit = _lit(each)
        if lit.any() and (dark := each.used & ~lit).any():
            measured = np.zeros((len(worst), 4), np.complex128)
            measured[:, each.used] = each.values[:, 0]
            found = inverse(distortion.receive) @ measured.reshape(-1, 2, 2)
            found = (found @ inverse(distortion.transmit)).reshape(-1, 4)
            worst = np.fmax(worst, power(found[:, dark], 1) / power(found[:, lit], 1))
    return worst
