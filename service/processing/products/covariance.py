"""The products that follow from a covariance, for range profiles and for images alike."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ....calib import polarimetry
from ....calib.polarimetry.moments import in_basis
from ....dsp.capabilities import capabilities_of
from ....dsp.checks import ELEMENTS
from ....dsp.estimators.eigen import decompose
from ....dsp.estimators.moments import (
    COVARIANCE,
    combine_planes,
    sparse_weights,
    to_covariance,
    to_planes,
)
from ...core.errors import InputError
from ...core.request import ProductRequest
from ...core.result import Axis, Form, Level
from ..chain import Chain
from ..elements import ALL, Needs, require_elements, stand_ins, turned
from ..forms import POLARIZATIONS, decibels, quantities, squared
from ..multilook.noise_subtraction import SignalLevels
from .multilook import MultilookProduct, RowExtras, RowMoments

Covariance = NDArray[np.complex128]

_ELEMENTS = Axis(ELEMENTS)
_PAULI = Axis(("odd", "even", "cross"))
_STOKES = Axis(("v", "h", "u", "w"))
_ORIENTATIONS, _ELLIPTICITIES = 37, 19
_SIDES = ("transmit_", "receive_")
_TURNS_DEG = np.arange(0.0, 180, 5)
_COPOL_OR_CROSS: Needs = (("hh", "vv"), ("hv", "vh"))
# The nine planes of the 3×3 coherency matrix, among the 16 of the four Pauli components.
_COHERENCY_PLANES = [0, 1, 2, 4, 5, 6, 7, 10, 11]
_PAULI_BASIS = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]) / np.sqrt(2)


@dataclass(frozen=True, eq=False)
class CovarianceFunction:
    summary: str
    compute: Callable[[Covariance, ProductRequest], NDArray[Any]]
    axes: Mapping[str, Axis]
    units: str | None = None
    """None: those of a scattering matrix, squared."""
    level: Level = "power"
    complex: bool = False
    options: tuple[str, ...] = ()
    effort: int = 1
    merges_span: bool = False
    needs: Needs = ((),)
    reciprocal: bool = True
    """Whether hv may stand for vh, or vh for hv, if only one is measured."""
    method: Literal["elements", "pauli", "powers", "eigen", "turns", "ratios", "whole"] = "elements"
    """How it is worked out with the noise: see :class:`CovarianceProduct`."""

    def change(self, request: ProductRequest, measured: Collection[str]) -> NDArray[np.float64]:
        """``[4, 4]``, from the measured elements to those that it works on, or else a refusal."""
        require_elements(request.product, self.needs, measured, self.reciprocal)
        if not request.turn_deg:
            return stand_ins(measured, self.reciprocal)
        require_elements("turn_deg", ALL, measured, reciprocal=True)
        return turned(request.turn_deg) @ stand_ins(measured, reciprocal=True)

    def form(self, places: Mapping[str, Axis], matrix_units: str) -> Form:
        units = squared(matrix_units) if self.units is None else self.units
        return Form({**places, **self.axes}, units, self.level, self.complex)


def _pauli(covariance: Covariance, _: ProductRequest) -> NDArray[Any]:
    return np.diagonal(polarimetry.coherency(covariance), axis1=-2, axis2=-1).real


def _decomposition(covariance: Covariance, _: ProductRequest) -> NDArray[Any]:
    entropy, anisotropy, alpha_rad = polarimetry.entropy_anisotropy_alpha(covariance)
    return np.stack([entropy, anisotropy, np.degrees(alpha_rad)], axis=-1)


def _phase(covariance: Covariance, _: ProductRequest) -> NDArray[Any]:
    pairs = [polarimetry.phase_difference(covariance, first, "vv") for first in ("hh", "hv")]
    parts = [part for pair in pairs for part in (pair.correlation, np.degrees(pair.phase_rad))]
    return np.stack(parts, axis=-1)


def _copol(covariance: Covariance) -> NDArray[Any]:
    """``[..., quantity]`` of ``rotation``."""
    correlation, phase_rad = polarimetry.phase_difference(covariance)
    power_db = decibels(polarimetry.powers(covariance))
    parts = [correlation, np.degrees(phase_rad), power_db[..., 0, 0], power_db[..., 0, 1]]
    return np.stack(parts, axis=-1)


def _rotation(covariance: Covariance, _: ProductRequest) -> NDArray[Any]:
    return np.stack([_copol(in_basis(turned(deg), covariance)) for deg in _TURNS_DEG], axis=-2)


def _synthesis(covariance: Covariance, request: ProductRequest) -> NDArray[Any]:
    sent = (request.transmit_orientation_deg, request.transmit_ellipticity_deg)
    given = (request.receive_orientation_deg, request.receive_ellipticity_deg)
    heard = [own if angle is None else angle for angle, own in zip(given, sent, strict=True)]
    receive, transmit = (polarimetry.jones(*np.radians(angles)) for angles in (heard, sent))
    return polarimetry.synthesize(covariance, receive, transmit)


def _signature(covariance: Covariance, _: ProductRequest) -> NDArray[Any]:
    signature = polarimetry.signature(covariance, _ORIENTATIONS, _ELLIPTICITIES)
    return np.stack([signature.copol, signature.crosspol], axis=-3)


COVARIANCE_FUNCTIONS = {
    "power": CovarianceFunction(
        "The mean power of each element.",
        lambda c, _: polarimetry.powers(c),
        POLARIZATIONS,
        reciprocal=False,
    ),
    "pauli": CovarianceFunction(
        "The mean power of odd bounce, even bounce and cross-pol.",
        _pauli,
        {"component": _PAULI},
        effort=4,
        needs=_COPOL_OR_CROSS,
        method="pauli",
    ),
    "covariance": CovarianceFunction(
        "The covariance of (hh, hv, vh, vv).",
        lambda c, _: c,
        {"element": _ELEMENTS, "conjugate": _ELEMENTS},
        complex=True,
        reciprocal=False,
    ),
    "coherency": CovarianceFunction(
        "The covariance of the Pauli components.",
        lambda c, _: polarimetry.coherency(c),
        {"component": _PAULI, "conjugate": _PAULI},
        complex=True,
        effort=2,
        needs=(("hh", "vv"),),
        method="pauli",
    ),
    "mueller": CovarianceFunction(
        "The modified Mueller matrix, from transmitted to received Stokes vector.",
        lambda c, _: polarimetry.mueller_from_covariance(c),
        {"received": _STOKES, "transmitted": _STOKES},
        level="linear",
        effort=2,
    ),
    "decomposition": CovarianceFunction(
        "Entropy, anisotropy and alpha.",
        _decomposition,
        quantities(entropy="1", anisotropy="1", alpha_deg="deg"),
        "",
        "linear",
        effort=128,
        needs=ALL,
        method="eigen",
    ),
    "phase": CovarianceFunction(
        "The degree of correlation and the phase difference of hh, and of hv, against vv.",
        _phase,
        quantities(
            copol_correlation="1",
            copol_phase_deg="deg",
            crosspol_correlation="1",
            crosspol_phase_deg="deg",
        ),
        "",
        "linear",
        effort=4,
        needs=(("hh", "vv"), ("hv", "vv")),
        method="ratios",
    ),
    "rotation": CovarianceFunction(
        "The co-pol correlation and phase, and the powers, at each turn of the basis.",
        _rotation,
        {"turn_deg": Axis(_TURNS_DEG, "deg")}
        | quantities(
            copol_correlation="1", copol_phase_deg="deg", power_hh_db="dB", power_hv_db="dB"
        ),
        "",
        "linear",
        effort=16,
        needs=ALL,
        method="turns",
    ),
    "faraday": CovarianceFunction(
        "The one-way Faraday rotation.",
        lambda c, _: np.degrees(polarimetry.faraday_angle(c)),
        {},
        "deg",
        "linear",
        effort=8,
        needs=ALL,
        reciprocal=False,
        method="whole",
    ),
    "synthesis": CovarianceFunction(
        "The mean power for any transmitted and received polarization.",
        _synthesis,
        {},
        options=tuple(name for name in ProductRequest.model_fields if name.startswith(_SIDES)),
        effort=16,
        method="powers",
    ),
    "signature": CovarianceFunction(
        "The co- and cross-polarized signatures of the span.",
        _signature,
        {
            "channel": Axis(("copol", "crosspol")),
            "orientation_deg": Axis(np.linspace(-90, 90, _ORIENTATIONS), "deg"),
            "ellipticity_deg": Axis(np.linspace(-45, 45, _ELLIPTICITIES), "deg"),
        },
        effort=16,
        merges_span=True,
        needs=ALL,
        method="powers",
    ),
}


def _probe(linear: Callable[[Covariance], NDArray[Any]]) -> NDArray[np.float64]:
    """``[real number of the result, plane]``: a linear function of a covariance, as weights."""
    # About a large one, as some functions keep their powers from going negative.
    base = 4 * np.eye(4, dtype=complex)[None]
    change = linear(base + to_covariance(np.eye(COVARIANCE))) - linear(base)
    weights = np.ascontiguousarray(change).reshape(COVARIANCE, -1).view(np.float64).T
    return np.ascontiguousarray(np.where(np.abs(weights) > 1e-12, weights, 0))


def _on_planes(basis: NDArray[Any]) -> NDArray[np.float64]:
    return _probe(lambda covariance: to_planes(in_basis(basis, covariance)).T)


@functools.cache
def _every_turn() -> list[NDArray[np.float64]]:
    return [_on_planes(turned(deg)) for deg in _TURNS_DEG]


class CovarianceProduct(MultilookProduct):
    """A function of the mean covariance in each bin of range.

    Most of the functions are linear, and are worked out as weights on the planes. What lies under
    the noise is hidden in the function's own basis: by element, by Pauli component, or by power.
    """

    def __init__(self, request: ProductRequest, chain: Chain, offline: bool) -> None:
        self._function = function = COVARIANCE_FUNCTIONS[request.product]
        self.summary, self._merges_span = function.summary, function.merges_span
        self.options = (*self.options, "turn_deg", *function.options)
        super().__init__(request, chain, offline)

    def _prepare_rows(self) -> Form:
        function, request, radar = self._function, self.request, self.chain.description.radar
        if request.product == "faraday" and not capabilities_of(radar).separate_channels:
            raise InputError(
                "faraday needs hv and vh apart, and one antenna that turns its polarization "
                "gives them as one number: it takes a radar that switches between h and v"
            )
        change = function.change(request, radar.element_times_s)
        self._known = np.asarray(change.any(axis=1))
        """``[element]``: those that are known once the basis is turned and hv stands for vh."""
        unchanged = np.array_equal(change, np.diag(self._measured))
        self._change = None if unchanged else _on_planes(change)
        self._basis = _on_planes(_PAULI_BASIS) if function.method == "pauli" else None
        if function.method == "eigen":
            self._weights = _on_planes(_PAULI_BASIS)[_COHERENCY_PLANES]
        elif function.method in ("elements", "pauli", "powers"):
            self._weights = self._find_weights()
        return self._with_noise_extras(function.form(self._bins.axes, self._units))

    def _work(self, form: Form) -> int:
        return self._function.effort * math.prod(form.shape)

    def _find_weights(self) -> NDArray[np.float64]:
        """NaN for the results that need an element which is not measured."""
        weights = _probe(lambda covariance: self._function.compute(covariance, self.request))
        lacking = to_planes((1 + 1j) * ~np.outer(self._known, self._known)) > 0
        spoilt = (weights[:, lacking] != 0).any(axis=1)
        if self._function.complex:
            spoilt = np.repeat(spoilt.reshape(-1, 2).any(axis=1), 2)
        if spoilt.all():
            needed = [ELEMENTS[e] for e in np.flatnonzero(weights[:, :4].any(axis=0))]
            measured = self.chain.description.radar.element_times_s
            require_elements(f"this {self.request.product}", [needed], measured, reciprocal=True)
        if self._basis is not None:
            weights = weights @ np.linalg.inv(self._basis)
            weights[np.abs(weights) < 1e-12] = 0
        weights[spoilt] = np.nan
        return np.ascontiguousarray(weights)

    def _compute(self, moments: RowMoments, out: NDArray[Any]) -> RowExtras:
        levels = self._signal_levels(moments, self._known, self._change)
        if self._function.method in ("elements", "pauli"):
            combine_planes(
                *self._sparse, levels.shown(self._basis), out.reshape(len(out), -1).view("f4")
            )
        else:
            out[...] = self._nonlinear(levels)
        return RowExtras(levels.extras())

    def _nonlinear(self, levels: SignalLevels) -> NDArray[Any]:
        method, compute = self._function.method, self._function.compute
        if method == "eigen":
            # The strongest element's noise bounds what noise alone leaves in an eigenvalue.
            floor = levels.level * levels.margin * (levels.noise_planes[:4].max() * levels.hides)
            return decompose(self._combined(levels.planes, np.float64), levels.seen, floor)
        if method == "ratios":
            return compute(levels.covariance, self.request)
        if method == "whole":
            return compute(levels.as_covariance(levels.planes * levels.seen), self.request)
        if method == "turns":
            each = [_copol(to_covariance(levels.shown(turn))) for turn in _every_turn()]
            return np.stack(each, axis=1)
        return self._powers(levels).reshape(self.form.shape)

    def _powers(self, levels: SignalLevels) -> NDArray[Any]:
        power = self._combined(levels.planes, np.float32)
        limit = np.outer(levels.level * levels.margin, self._weights @ levels.noise_planes)
        return np.where(power <= limit * levels.hides, 0, power)

    def _combined(self, planes: NDArray[np.float64], dtype: type) -> NDArray[Any]:
        out: NDArray[Any] = np.empty((planes.shape[1], len(self._weights)), dtype)
        combine_planes(*self._sparse, planes, out)
        return out

    @functools.cached_property
    def _sparse(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        return sparse_weights(self._weights)
