"""A calibration's uncertainty as a budget of independent terms, all at 95 %, in plain JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .algebra import Real
from .errors import CalibrationInputError

_NOTHING = 1e-6
ELEMENTS = ("hh", "hv", "vh", "vv")
USUAL_CROSSTALK = 10 ** (-25 / 20)
"""That of an ordinary antenna, which stands in where the radar's own is not known."""


class Term(NamedTuple):
    """One cause of error. NaN is unknown."""

    name: str
    label: str
    interval_db: ArrayLike = 0.0
    """On the power of each element: one number, or ``[4]``."""
    leakage: float = 0.0
    """The share of an element's amplitude that may show in its neighbours."""


def budget(terms: Sequence[Term]) -> dict[str, Any]:
    """The terms that are not zero, and their sum in quadrature."""
    intervals = np.array([np.broadcast_to(np.asarray(t.interval_db, float), 4) for t in terms])
    leakages = np.array([term.leakage for term in terms])
    listed = [
        {"name": term.name, "label": term.label, **_figures(interval, term.leakage)}
        for term, interval in zip(terms, intervals, strict=True)
        if not (term.leakage < _NOTHING and (interval < _NOTHING).all())
    ]
    total = _figures(np.linalg.norm(intervals, axis=0), float(np.linalg.norm(leakages)))
    return {**total, "terms": listed}


def neighbours(size: Real) -> Real:
    """``[..., 2, 2]``: the receiver leaks along a column, and the transmitter along a row."""
    return np.asarray(size[..., ::-1, :] + size[..., ::-1])


def interval_db(uncertainty: Mapping[str, Any] | None, matrices: ArrayLike | None) -> Real:
    """See :meth:`Calibration.interval_db`."""
    stated = uncertainty or {"interval_db": {}, "leakage_db": None}
    gains = np.array([stated["interval_db"].get(name) for name in ELEMENTS], float).reshape(2, 2)
    if matrices is None:
        return gains
    size = np.abs(np.asarray(matrices))
    if size.shape[-2:] != (2, 2):
        raise CalibrationInputError(f"the matrices must have shape [..., 2, 2], not {size.shape}")
    leakage = 0.0 if stated["leakage_db"] is None else 10 ** (min(stated["leakage_db"], 100) / 20)
    # An element that is not measured leaks all the same: hh is taken to be like vv, hv like vh.
    spill = leakage * neighbours(
        np.nan_to_num(np.where(np.isnan(size), size[..., ::-1, ::-1], size))
    )
    with np.errstate(all="ignore"):
        share = np.where(spill > 0, spill / size, 0 * size)
    return np.asarray(np.sqrt(gains**2 + (20 * np.log10(1 + share)) ** 2))


def describe_budget(uncertainty: Mapping[str, Any]) -> list[str]:
    """A table for people."""

    def row(label: str, figures: Mapping[str, Any]) -> str:
        intervals = (figures["interval_db"][name] for name in ELEMENTS)
        cells = "".join(f"{'?':>7}" if value is None else f"{value:7.2f}" for value in intervals)
        leakage_db = figures["leakage_db"]
        return f"  {label:<28}{cells}" + ("" if leakage_db is None else f"{leakage_db:9.0f}")

    heads = "".join(f"{name:>7}" for name in ELEMENTS)
    rows = [row(term["label"], term) for term in uncertainty["terms"]]
    return [f"{'Uncertainty at 95 %, in dB:':<30}{heads}  leakage", *rows, row("All", uncertainty)]


def _figures(intervals: Real, leakage: float) -> dict[str, Any]:
    rounded = (float(f"{value:.3g}") if math.isfinite(value) else None for value in intervals)
    leakage_db = round(20 * math.log10(leakage), 1) if _NOTHING <= leakage < math.inf else None
    return {"interval_db": dict(zip(ELEMENTS, rounded, strict=True)), "leakage_db": leakage_db}
