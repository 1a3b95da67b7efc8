"""The one place that gives a level its total interval, as ``low_db`` and ``high_db``.

A product describes what it measured as a :class:`MeasuredPower`, and its :class:`ErrorBudget` joins
the noise, the fading, the leakage between elements and the calibration's uncertainty. Any other
error of gain, such as that of the geometry, is one more :class:`GainError`. The formulas are in
:mod:`sinclair.dsp.estimators.power_interval`.

An interval that cannot be known is NaN at both ends. An element under the noise has only
``high_db``, which is then an upper limit.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...calib.budget import USUAL_CROSSTALK, leakage_amplitude, neighbours
from ...dsp.estimators import power_interval as kernels
from ...dsp.estimators.power_interval import Tail
from ..core.result import Axis, Form, Result
from .chain import Chain
from .elements import measured_by
from .forms import POLARIZATIONS

STATED_CONFIDENCE = 0.95
"""The level of every interval that a calibration or a :class:`GainError` states."""

_STATED_SIGMAS = Tail.at((1 + STATED_CONFIDENCE) / 2).sigmas
# An interval that is longer than this is lopsided, as it is near the noise, so half of it would
# overstate the upper side. It is widened as if it had this length, which errs on the wide side.
_LONGEST_HALVED_DB = 3.0
_COPOL, _CROSSPOL = [0, 3], [1, 2]  # places among hh, hv, vh and vv


class MeasuredPower(NamedTuple):
    """Powers in a product's own linear unit. Every field broadcasts to ``signal[..., element]``."""

    signal: NDArray[Any]
    """The power less the noise, which may be negative. NaN where it was not measured."""
    noise: ArrayLike = 0.0
    """The power of the noise that was subtracted."""
    samples: ArrayLike = 1.0
    """The independent samples of noise in the mean, which are at least one."""
    noise_error: ArrayLike = 0.0
    """The relative standard error of the noise floor."""
    looks: ArrayLike = math.inf
    """The independent looks at a fading echo, which are at least one. Infinite if it is steady."""
    correlation: ArrayLike = 1.0
    """How far the element correlates with its neighbours: see :func:`neighbour_correlation`."""
    detected: ArrayLike = True
    """False where the element lies under the noise, so that it gets only an upper limit."""


class GainError(NamedTuple):
    """How far one cause may put the truth below and above the level, in dB at 95 %.

    Each side broadcasts to ``[..., element]``. NaN is unknown, and makes that end NaN.
    """

    below_db: ArrayLike
    above_db: ArrayLike


class Interval(NamedTuple):
    """The ends of each element's interval, as ``[..., receive, transmit]``."""

    low_db: NDArray[np.float32]
    high_db: NDArray[np.float32]

    def extras(self) -> dict[str, NDArray[Any]]:
        """Return the extras that :func:`interval_forms` describes."""
        return {"low_db": self.low_db, "high_db": self.high_db}


class ErrorBudget:
    """What a chain's calibration leaves uncertain, ready to be joined with measured powers.

    A level has no total interval unless its calibration is absolute and states its uncertainty.
    With ``exact_if_unstated``, a calibration that states none is taken to be exact instead. A
    product that turns the polarization basis gives its ``[4, 4]`` change as ``basis``.
    """

    def __init__(
        self,
        chain: Chain,
        confidence: float = STATED_CONFIDENCE,
        exact_if_unstated: bool = False,
        basis: NDArray[np.float64] | None = None,
    ) -> None:
        tails = Tail.at((1 - confidence) / 2), Tail.at((1 + confidence) / 2)
        self._tails, self._coverage = np.array(tails), tails[1].sigmas / _STATED_SIGMAS
        gain_db, leakage = _stated_errors(chain, exact_if_unstated)
        measured = measured_by(chain.radar)
        if basis is not None:
            gain_db, leakage = _in_turned_basis(gain_db[measured], leakage, basis)
            measured = np.asarray(basis.any(axis=1))
        if not (exact_if_unstated or measured[_COPOL].any()):
            gain_db[_CROSSPOL] = np.nan  # what leaks into these elements is not measured
        self.known = bool(np.isfinite(gain_db[measured]).any())
        """False if every interval is NaN, so that a product may skip the work behind it."""
        self._gain_squares = (self._coverage * np.where(measured, gain_db, np.nan)) ** 2
        self._leakage_known = not math.isnan(leakage)
        self._leakage = self._coverage * (leakage if self._leakage_known else USUAL_CROSSTALK)
        # An element that is not measured leaks all the same: hh is taken to be like vv, hv like vh.
        elements = np.arange(4)
        self._sources = np.where(measured, elements, np.where(measured[::-1], elements[::-1], -1))

    def interval(
        self, power: MeasuredPower, errors: Iterable[GainError] = (), noise_shown: bool = False
    ) -> Interval:
        """Return the total interval of each element, as 10 log10 of the power's unit.

        The interval is always that of the echo alone. If the product shows the power with the
        noise left in, ``noise_shown`` stretches the high end to reach what is shown.
        """
        places = power.signal.shape[:-1]
        if not self.known:
            return unknown_interval(places)
        inputs = np.empty((kernels.INPUTS, 4, math.prod(places)))
        planes = inputs.transpose(0, 2, 1).reshape(kernels.INPUTS, *places, 4)
        for index, values in enumerate(power):
            planes[index] = values
        planes[kernels.BELOW :] = self._gain_squares
        for error in errors:
            planes[kernels.BELOW] += np.square(self._coverage * np.asarray(error.below_db))
            planes[kernels.ABOVE] += np.square(self._coverage * np.asarray(error.above_db))
        if not self._leakage_known:
            planes[kernels.BELOW :, self._weaker_than_neighbours(power.signal)] = np.nan
        bounds = kernels.power_bounds(
            inputs, self._sources, self._leakage, self._tails, noise_shown
        )
        ends = kernels.join_gains(np.log(bounds, out=bounds), inputs).reshape(2, *places, 2, 2)
        return Interval(ends[0], ends[1])

    def _weaker_than_neighbours(self, signal: NDArray[Any]) -> NDArray[np.bool_]:
        """Return ``[..., element]``: the elements whose interval depends on the size of leakage.

        Any antenna's cross-talk changes the other elements little, so the usual figure serves.
        """
        size = np.sqrt(np.fmax(signal[..., self._sources], 0)) * (self._sources >= 0)
        matrices = size.reshape(*size.shape[:-1], 2, 2)
        return np.asarray(matrices < neighbours(matrices) / 2).reshape(size.shape)


def widen(result: Result, error_db: NDArray[np.float64]) -> Result:
    """Return a result whose intervals also hold ``error_db[row, receive, transmit]``, at 95 %.

    This is for an error of gain that is known only once the rows are made. An interval that is not
    given for each element takes the largest error of a co-pol element, or else of any.
    """
    form, data, extras = result.form, result.data, dict(result.extras)
    confidence = result.provenance.request.confidence
    error_db = error_db * (Tail.at((1 + confidence) / 2).sigmas / _STATED_SIGMAS)
    if set(Interval._fields) <= extras.keys():
        low_db, high_db = extras["low_db"].copy(), extras["high_db"].copy()
        _widen_in_place(low_db, high_db, list(form.extras["low_db"].axes), error_db)
        extras |= Interval(low_db, high_db).extras()
    labels = list(form.axes["quantity"].values) if "quantity" in form.axes else []
    if set(Interval._fields) <= set(labels):
        data, names = data.copy(), list(form.axes)
        by_quantity = np.moveaxis(data, 1 + names.index("quantity"), 0)
        names.remove("quantity")
        low_db, high_db = (by_quantity[labels.index(end)] for end in Interval._fields)
        _widen_in_place(low_db, high_db, names, error_db)
    return dataclasses.replace(result, data=data, extras=extras)


def _widen_in_place(
    low_db: NDArray[Any], high_db: NDArray[Any], axes: list[str], error_db: NDArray[np.float64]
) -> None:
    """Add an error in quadrature to each half of ``[row, *axes]``, or to an upper limit alone."""
    if axes[-2:] == list(POLARIZATIONS):
        error_db = error_db.reshape(-1, *[1] * (len(axes) - 2), 2, 2)
    else:
        elements = error_db.reshape(-1, 4)
        copol_db = np.fmax(elements[:, 0], elements[:, 3])
        largest_db = np.where(np.isnan(copol_db), np.fmax.reduce(elements, axis=1), copol_db)
        error_db = largest_db.reshape(-1, *[1] * len(axes))
    error_db = np.nan_to_num(error_db)
    half_db = np.nan_to_num(high_db - low_db, posinf=0).clip(max=_LONGEST_HALVED_DB) / 2
    growth_db = np.hypot(half_db, error_db) - half_db
    low_db -= growth_db
    high_db += growth_db


def unknown_interval(places: tuple[int, ...]) -> Interval:
    """Return an interval that is NaN throughout, for ``[*places, receive, transmit]``."""
    ends = np.full((2, *places, 2, 2), np.nan, np.float32)
    return Interval(ends[0], ends[1])


def interval_forms(places: Mapping[str, Axis], units: str = "dB") -> dict[str, Form]:
    """Return the forms of the extras ``low_db`` and ``high_db``: a matrix at each place."""
    return dict.fromkeys(Interval._fields, Form({**places, **POLARIZATIONS}, units))


def neighbour_correlation(planes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return ``[..., element]``: the correlation of each element with the two that leak into it.

    ``planes[16, ...]`` is a covariance less its noise. A point target has a correlation of 1, and
    leakage adds to it in amplitude. Most natural surfaces have none, and leakage adds in power.
    """
    found = kernels.correlations(np.ascontiguousarray(planes, float).reshape(len(planes), -1))
    return found.T.reshape(*planes.shape[1:], 4)


def _in_turned_basis(
    gain_db: NDArray[np.float64], leakage: float, basis: NDArray[np.float64]
) -> tuple[NDArray[np.float64], float]:
    """Return the errors of a calibration in a turned basis, given its measured elements' gains.

    Each turned element takes the worst gain. An error between the gains of h and v also leaks, by
    ``sin θ cos θ`` times the error in amplitude. The budget does not state that error apart from
    the common one, so the whole of the gain's error stands for it.
    """
    worst_db = float(gain_db.max())
    mixing = float(np.abs(basis[1, 0]))  # the share of hh in the turned hv, which is sin θ cos θ
    return np.full(4, worst_db), math.hypot(leakage, mixing * (10 ** (worst_db / 20) - 1))


def _stated_errors(chain: Chain, exact_if_unstated: bool) -> tuple[NDArray[np.float64], float]:
    """Return the calibration's intervals in dB, ``[element]``, and its leakage. NaN is unknown."""
    calibration = chain.setup.calibration
    if calibration is None or chain.scale not in ("target", "area"):
        return np.full(4, np.nan), math.nan
    if (stated := calibration.uncertainty) is None:
        return (np.zeros(4), 0.0) if exact_if_unstated else (np.full(4, np.nan), math.nan)
    return calibration.interval_db().ravel(), leakage_amplitude(stated.get("leakage_db"))
