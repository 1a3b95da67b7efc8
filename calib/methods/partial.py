"""A radar that measures only some of the four elements: which distortion its targets can show.

Undoing cross-talk takes every element that it mixes. So one transmitter with two receivers can
have the receivers' undone, one receiver with two transmitters the transmitters', and others none.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra import CROSS, Mask, Real, inverse, power
from ..budget import ELEMENTS
from ..distortion import Distortion
from ..errors import UndeterminedError
from ..fitting.models import DIAGONAL, R_HH, R_HV, R_VH, R_VV, T_HV, T_VH, T_VV, Model
from ..fitting.observations import Observation
from ..solution import Ambiguity, Solution

ADVICE = "Add a known target that echoes in every element measured, such as a dihedral at 22.5°."

_NULL = 0.02  # of a target's strongest element: within 0.6° of a null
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
    """Those with cross-talk that are worth trying, the fullest first."""
    if (line := _LINES.get(names(measured))) is not None:
        imbalance, leak, back, lone = line
        for leaks in ((leak, back, lone), (leak, lone), (leak,)):
            yield _model(R_HH, imbalance, *leaks)


def gains(observations: Sequence[Observation], measured: Mask) -> Gains:
    """An element that is zero in theory holds only cross-talk, and is left out."""
    lit = [(each, _lit(each)) for each in observations]
    lit.sort(key=lambda pair: (pair[0].known is None, -pair[1].sum()))
    seen = np.zeros(4, bool)
    chosen, open_phase = [], False
    for each, elements in lit:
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


def finish(
    solution: Solution, observations: Sequence[Observation], measured: Mask, unseen: Sequence[str]
) -> Solution:
    """Keep only what the measured elements can undo, and say what remains."""
    receive, transmit = solution.distortion.receive, solution.distortion.transmit
    rows, columns = measured.reshape(2, 2).any(axis=1), measured.reshape(2, 2).any(axis=0)
    left = np.zeros(solution.isolation_db.shape)
    if not rows.all():
        left += power(receive[..., CROSS], -1) / np.abs(receive[..., 0, 0]) ** 2
        receive = receive * ~CROSS
    if not columns.all():
        left += power(transmit[..., CROSS], -1)
        transmit = transmit * ~CROSS
    distortion = Distortion(receive, transmit, solution.distortion.frequency_hz)
    left = np.fmax(left, _leakage(distortion, observations).reshape(left.shape))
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
    cautions = [
        f"The gain of {name} is NOT calibrated, since no known target echoes in it: it is only "
        f"taken from the other elements. {ADVICE}"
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
        warnings=(*solution.warnings, *cautions),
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
