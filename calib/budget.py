"""A calibration's uncertainty, as a budget of independent terms at 95 %.

A campaign lists each cause of error as a :class:`Term`, and :func:`budget` adds the terms in
quadrature. The result is stored in the calibration's report, and :func:`interval_db` applies it
to a target's matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .algebra import Real, as_numbers
from .errors import CalibrationInputError

ELEMENTS = ("hh", "hv", "vh", "vv")
USUAL_CROSSTALK = 10 ** (-25 / 20)
"""The cross-talk, as an amplitude, that is assumed where the radar's own is not known.

-25 dB is a chosen figure for an ordinary antenna. A better antenna gets too wide an interval.
"""

_NEGLIGIBLE = 1e-6  # an interval in dB, or a leaking amplitude, that is only rounding
_MOST_LEAKAGE_DB = 100  # keeps a damaged file's figure from overflowing


class Term(NamedTuple):
    """One cause of error, with its effect on each element. NaN is unknown."""

    name: str
    label: str
    interval_db: ArrayLike = 0.0
    """The interval on the power of each element: one number, or ``[4]``."""
    leakage: float = 0.0
    """The share of an element's amplitude that may show in its neighbours."""


@dataclass(frozen=True)
class ElementIntervals:
    """The 95 % interval on each element's power, in dB. None is unknown."""

    hh: float | None
    hv: float | None
    vh: float | None
    vv: float | None


@dataclass(frozen=True)
class BudgetRow:
    """A :class:`Term`, rounded as the report stores it."""

    name: str
    label: str
    interval_db: ElementIntervals
    leakage_db: float | None


@dataclass(frozen=True)
class Uncertainty:
    """The sum of a budget's terms in quadrature, and the terms that are not zero."""

    interval_db: ElementIntervals
    leakage_db: float | None
    terms: tuple[BudgetRow, ...]


def budget(terms: Sequence[Term]) -> Uncertainty:
    """Add independent terms in quadrature."""
    intervals = np.array([np.broadcast_to(np.asarray(t.interval_db, float), 4) for t in terms])
    rows = tuple(
        BudgetRow(term.name, term.label, _rounded(interval), _leakage_db(term.leakage))
        for term, interval in zip(terms, intervals, strict=True)
        if not (term.leakage < _NEGLIGIBLE and (interval < _NEGLIGIBLE).all())
    )
    leakage = float(np.linalg.norm([term.leakage for term in terms]))
    return Uncertainty(_rounded(np.linalg.norm(intervals, axis=0)), _leakage_db(leakage), rows)


def neighbours(size: Real) -> Real:
    """Return, for each element of ``size[..., 2, 2]``, the sum of the two that leak into it.

    The receiver leaks along a column, and the transmitter along a row.
    """
    return np.asarray(size[..., ::-1, :] + size[..., ::-1])


def leakage_amplitude(leakage_db: float | None) -> float:
    """Return a budget's leakage as a share of an amplitude, or NaN if the budget states none."""
    return math.nan if leakage_db is None else 10 ** (min(leakage_db, _MOST_LEAKAGE_DB) / 20)


def interval_db(uncertainty: Uncertainty | None, matrices: ArrayLike | None) -> Real:
    """Return the interval on each element's power. See :meth:`Calibration.interval_db`."""
    gains_db, leakage = np.full((2, 2), np.nan), 0.0
    if uncertainty is not None:
        gains_db = np.array(astuple(uncertainty.interval_db), float).reshape(2, 2)
        # A budget that states no leakage has next to none, unless it lists cross-talk as a cause.
        is_open = any(term.name == "crosstalk" for term in uncertainty.terms)
        stated = leakage_amplitude(uncertainty.leakage_db)
        leakage = float(np.nan_to_num(stated, nan=USUAL_CROSSTALK if is_open else 0))
    if matrices is None:
        return gains_db
    size = np.abs(as_numbers(matrices, "the matrices"))
    if size.shape[-2:] != (2, 2):
        raise CalibrationInputError(f"the matrices must have shape [..., 2, 2], not {size.shape}")
    # An element that is not measured leaks all the same: hh is taken to be like vv, hv like vh.
    filled = np.nan_to_num(np.where(np.isnan(size), size[..., ::-1, ::-1], size))
    spill = leakage * neighbours(filled)
    with np.errstate(all="ignore"):
        share = np.where(spill > 0, spill / size, 0 * size)  # an unmeasured element stays NaN
        return np.asarray(np.sqrt(gains_db**2 + (20 * np.log10(1 + share)) ** 2))


def describe_budget(uncertainty: Uncertainty) -> list[str]:
    """Return the budget as the lines of a table for people."""

    def line(label: str, row: BudgetRow | Uncertainty) -> str:
        cells = (f"{'?':>7}" if db is None else f"{db:7.2f}" for db in astuple(row.interval_db))
        leakage = "" if row.leakage_db is None else f"{row.leakage_db:9.0f}"
        return f"  {label:<28}{''.join(cells)}{leakage}"

    heads = "".join(f"{name:>7}" for name in ELEMENTS)
    return [
        f"{'Uncertainty at 95 %, in dB:':<30}{heads}  leakage",
        *(line(term.label, term) for term in uncertainty.terms),
        line("All", uncertainty),
    ]


def _rounded(intervals_db: Real) -> ElementIntervals:
    return ElementIntervals(
        *(float(f"{db:.3g}") if math.isfinite(db) else None for db in intervals_db)
    )


def _leakage_db(leakage: float) -> float | None:
    return round(20 * math.log10(leakage), 1) if _NEGLIGIBLE <= leakage < math.inf else None
