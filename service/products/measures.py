"""The products that follow from a covariance, for range profiles and for images alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib import polarimetry
from ..pipeline import Axis, Chain
from .averaging import Averaged
from .base import POLARIZATIONS, Form, Level, quantities, squared
from .looks import Look
from .request import ProductRequest

Covariance = NDArray[np.complex128]

_ELEMENTS = Axis(("hh", "hv", "vh", "vv"))
_PAULI = Axis(("odd", "even", "cross"))
_STOKES = Axis(("v", "h", "u", "w"))
_ORIENTATIONS, _ELLIPTICITIES = 37, 19
_SIDES = ("transmit_", "receive_")


@dataclass(frozen=True, eq=False)
class Measure:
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


def _synthesis(covariance: Covariance, request: ProductRequest) -> NDArray[Any]:
    sent = (request.transmit_orientation_deg, request.transmit_ellipticity_deg)
    given = (request.receive_orientation_deg, request.receive_ellipticity_deg)
    heard = [own if angle is None else angle for angle, own in zip(given, sent, strict=True)]
    receive, transmit = (polarimetry.jones(*np.radians(angles)) for angles in (heard, sent))
    return polarimetry.synthesize(covariance, receive, transmit)


def _signature(covariance: Covariance, _: ProductRequest) -> NDArray[Any]:
    signature = polarimetry.signature(covariance, _ORIENTATIONS, _ELLIPTICITIES)
    return np.stack([signature.copol, signature.crosspol], axis=-3)


MEASURES = {
    "power": Measure(
        "The mean power of each element.", lambda c, _: polarimetry.powers(c), POLARIZATIONS
    ),
    "pauli": Measure(
        "The mean power of odd bounce, even bounce and cross-pol.",
        _pauli,
        {"component": _PAULI},
        effort=4,
    ),
    "covariance": Measure(
        "The covariance of (hh, hv, vh, vv).",
        lambda c, _: c,
        {"element": _ELEMENTS, "conjugate": _ELEMENTS},
        complex=True,
    ),
    "coherency": Measure(
        "The covariance of the Pauli components.",
        lambda c, _: polarimetry.coherency(c),
        {"component": _PAULI, "conjugate": _PAULI},
        complex=True,
        effort=2,
    ),
    "mueller": Measure(
        "The modified Mueller matrix, from transmitted to received Stokes vector.",
        lambda c, _: polarimetry.mueller_from_covariance(c),
        {"received": _STOKES, "transmitted": _STOKES},
        level="linear",
        effort=2,
    ),
    "decomposition": Measure(
        "Entropy, anisotropy and alpha.",
        _decomposition,
        quantities(entropy="1", anisotropy="1", alpha_deg="deg"),
        "",
        "linear",
        effort=128,
    ),
    "phase": Measure(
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
    ),
    "faraday": Measure(
        "The one-way Faraday rotation.",
        lambda c, _: np.degrees(polarimetry.faraday_angle(c)),
        {},
        "deg",
        "linear",
        effort=8,
    ),
    "synthesis": Measure(
        "The mean power for any transmitted and received polarization.",
        _synthesis,
        {},
        options=tuple(name for name in ProductRequest.model_fields if name.startswith(_SIDES)),
        effort=16,
    ),
    "signature": Measure(
        "The co- and cross-polarized signatures of the span.",
        _signature,
        {
            "channel": Axis(("copol", "crosspol")),
            "orientation_deg": Axis(np.linspace(-90, 90, _ORIENTATIONS), "deg"),
            "ellipticity_deg": Axis(np.linspace(-45, 45, _ELLIPTICITIES), "deg"),
        },
        effort=16,
        merges_span=True,
    ),
}


class Measured(Averaged):
    """A measure of the mean covariance in each bin of range."""

    def __init__(self, request: ProductRequest, chain: Chain, offline: bool) -> None:
        self._measure = measure = MEASURES[request.product]
        self.summary, self.options = measure.summary, (*self.options, *measure.options)
        self._effort, self._merges_span = measure.effort, measure.merges_span
        super().__init__(request, chain, offline)

    def _prepare_average(self) -> Form:
        return self._measure.form(self._bins.axes, self._units)

    def _terms(self, look: Look) -> NDArray[Any]:
        return self._source.covariance(look.values)

    def _finish(self, mean: NDArray[Any]) -> NDArray[Any]:
        return self._measure.compute(self._bins.mean(mean), self.request)
