"""The products that follow from the covariance of (hh, hv, vh, vv), such as Mueller matrices.

:data:`COVARIANCE_FUNCTIONS` lists them. The polarimetry itself is in ``calib.polarimetry``, and
each entry here adds the axes, the units and the elements that one function needs. Images apply the
functions directly. :class:`CovarianceProduct` applies them to a radar's mean covariance in each bin
of range, and hides whatever lies under the noise.

The product gets each covariance as 16 *planes* of real numbers (see
:mod:`sinclair.dsp.estimators.moments`). A function that is linear in the covariance is turned once
into weights on those planes, which are much quicker to apply to every row.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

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
from ....dsp.estimators.power_scatter import PowerScatter
from ...core.errors import InputError
from ...core.request import ProductRequest
from ...core.result import Axis, Form, Level
from ..chain import Chain
from ..elements import ALL_ELEMENTS, ElementNeeds, basis_rotation, filling_matrix, require_elements
from ..forms import POLARIZATIONS, decibels, quantities, squared
from ..intervals import (
    ErrorBudget,
    Interval,
    MeasuredPower,
    interval_forms,
    neighbour_correlation,
    unknown_interval,
)
from ..multilook.noise_subtraction import SignalLevels
from ..multilook.scatter import BinPowers
from .multilook import MultilookProduct, RowExtras, RowMoments

Covariance = NDArray[np.complex128]

_ELEMENTS = Axis(ELEMENTS)
_PAULI = Axis(("odd", "even", "cross"))
_STOKES = Axis(("v", "h", "u", "w"))
# A signature is given every 5°, over ±90° of orientation and ±45° of ellipticity.
_ORIENTATIONS, _ELLIPTICITIES = 37, 19
_SYNTHESIS_PREFIXES = ("transmit_", "receive_")
# ``rotation`` turns the basis in steps of 5°. Half a turn brings the same matrix back.
_TURNS_DEG = np.arange(0.0, 180, 5)
_COPOL_OR_CROSS: ElementNeeds = (("hh", "vv"), ("hv", "vh"))
# The nine planes of the 3×3 coherency matrix, among the 16 of the four Pauli components.
_COHERENCY_PLANES = [0, 1, 2, 4, 5, 6, 7, 10, 11]
# The rows are (hh + vv, hh - vv, hv + vh, hv - vh) / √2.
_PAULI_BASIS = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]) / np.sqrt(2)
# The weights of a linear function are of the order of 1, so any below this are rounding error.
_NEGLIGIBLE_WEIGHT = 1e-12
# Weights are found by small changes to a covariance with this power in each element. A change of 1
# in any plane leaves it positive definite, which matters to functions that clip negative powers.
_PROBE_POWER = 4


class NoiseHandling(enum.Enum):
    """How :class:`CovarianceProduct` works out a function, and hides what lies under the noise."""

    ELEMENTS = enum.auto()
    """The function is linear. Each element that lies under the noise is zeroed first."""
    PAULI = enum.auto()
    """The function is linear. Each Pauli component that lies under the noise is zeroed first."""
    POWERS = enum.auto()
    """The function gives powers, and is linear. Each power that lies under its noise is zeroed."""
    EIGENVALUES = enum.auto()
    """A kernel decomposes the coherency matrix, and judges each eigenvalue against the noise."""
    RATIOS = enum.auto()
    """The function is not linear. Each element that lies under the noise is zeroed first."""
    TURNS = enum.auto()
    """The elements are judged against the noise again at each turn of the basis."""
    WHOLE = enum.auto()
    """The whole covariance is used, unless every element lies under the noise."""


_LINEAR_IN_COMPONENTS = (NoiseHandling.ELEMENTS, NoiseHandling.PAULI)


@dataclass(frozen=True, eq=False)
class CovarianceFunction:
    """One product that is a function of the covariance, with what it needs and what it gives."""

    summary: str
    """One sentence for the catalogue of products."""
    compute: Callable[[Covariance, ProductRequest], NDArray[Any]]
    """The function, from ``[..., 4, 4]`` to ``[..., *axes]``."""
    axes: Mapping[str, Axis]
    units: str | None = None
    """The result's units. None stands for the square of a scattering matrix's units."""
    level: Level = "power"
    complex: bool = False
    options: tuple[str, ...] = ()
    """The fields of the request that only this function takes."""
    effort: int = 1
    """The rough cost of one output number, against a plain mean's. It limits a stream's work."""
    merges_span: bool = False
    """Whether the whole span is averaged into one bin, unless the request says otherwise."""
    needs: ElementNeeds = ((),)
    """The elements that must be known. The default asks for none."""
    reciprocal: bool = True
    """Whether hv may serve for vh, or vh for hv, if only one of them is measured."""
    handling: NoiseHandling = NoiseHandling.ELEMENTS

    def element_map(
        self, request: ProductRequest, measured: Collection[str]
    ) -> NDArray[np.float64]:
        """Return the ``[4, 4]`` matrix from the measured elements to those that ``compute`` takes.

        The matrix fills in a cross-pol element by reciprocity, and turns the basis by the request's
        ``turn_deg``. Raises :class:`InputError` if too few elements are ``measured``.
        """
        require_elements(request.product, self.needs, measured, self.reciprocal)
        if not request.turn_deg:
            return filling_matrix(measured, self.reciprocal)
        require_elements("turn_deg", ALL_ELEMENTS, measured, reciprocal=True)
        return basis_rotation(request.turn_deg) @ filling_matrix(measured, reciprocal=True)

    def form(self, places: Mapping[str, Axis], matrix_units: str) -> Form:
        """Return the form of a row that has the function's result at each of the ``places``."""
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
    """Return ``[..., quantity]``: what the product ``rotation`` gives at one turn of the basis."""
    correlation, phase_rad = polarimetry.phase_difference(covariance)
    power_db = decibels(polarimetry.powers(covariance))
    parts = [correlation, np.degrees(phase_rad), power_db[..., 0, 0], power_db[..., 0, 1]]
    return np.stack(parts, axis=-1)


def _rotation(covariance: Covariance, _: ProductRequest) -> NDArray[Any]:
    return np.stack(
        [_copol(in_basis(basis_rotation(deg), covariance)) for deg in _TURNS_DEG], axis=-2
    )


def _synthesis(covariance: Covariance, request: ProductRequest) -> NDArray[Any]:
    """Return the mean power for the request's polarizations. Receive defaults to transmit."""
    transmit_deg = (request.transmit_orientation_deg, request.transmit_ellipticity_deg)
    given_deg = (request.receive_orientation_deg, request.receive_ellipticity_deg)
    receive_deg = [
        default if given is None else given
        for given, default in zip(given_deg, transmit_deg, strict=True)
    ]
    receive = polarimetry.jones(*np.radians(receive_deg))
    transmit = polarimetry.jones(*np.radians(transmit_deg))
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
        handling=NoiseHandling.PAULI,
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
        handling=NoiseHandling.PAULI,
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
        needs=ALL_ELEMENTS,
        handling=NoiseHandling.EIGENVALUES,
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
        handling=NoiseHandling.RATIOS,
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
        needs=ALL_ELEMENTS,
        handling=NoiseHandling.TURNS,
    ),
    "faraday": CovarianceFunction(
        "The one-way Faraday rotation.",
        lambda c, _: np.degrees(polarimetry.faraday_angle(c)),
        {},
        "deg",
        "linear",
        effort=8,
        needs=ALL_ELEMENTS,
        reciprocal=False,
        handling=NoiseHandling.WHOLE,
    ),
    "synthesis": CovarianceFunction(
        "The mean power for any transmitted and received polarization.",
        _synthesis,
        {},
        options=tuple(
            name for name in ProductRequest.model_fields if name.startswith(_SYNTHESIS_PREFIXES)
        ),
        effort=16,
        handling=NoiseHandling.POWERS,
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
        needs=ALL_ELEMENTS,
        handling=NoiseHandling.POWERS,
    ),
}


def _linear_weights(linear: Callable[[Covariance], NDArray[Any]]) -> NDArray[np.float64]:
    """Return ``[output, plane]``: the weights on the planes that equal a linear function.

    Each plane in turn is raised by 1, and the change in the result is its weight. A complex result
    counts as two outputs, the real part and the imaginary part.
    """
    base = _PROBE_POWER * np.eye(4, dtype=complex)[None]
    change = linear(base + to_covariance(np.eye(COVARIANCE))) - linear(base)
    weights = np.ascontiguousarray(change).reshape(COVARIANCE, -1).view(np.float64).T
    return np.ascontiguousarray(np.where(np.abs(weights) > _NEGLIGIBLE_WEIGHT, weights, 0))


def _basis_change_on_planes(basis: NDArray[Any]) -> NDArray[np.float64]:
    """Return ``[plane, plane]``: what the ``[4, 4]`` change of basis does to a covariance."""
    return _linear_weights(lambda covariance: to_planes(in_basis(basis, covariance)).T)


@functools.cache
def _every_turn() -> list[NDArray[np.float64]]:
    """Return the change of the planes for each turn of the basis in ``rotation``."""
    return [_basis_change_on_planes(basis_rotation(deg)) for deg in _TURNS_DEG]


class CovarianceProduct(MultilookProduct[PowerScatter]):
    """One of :data:`COVARIANCE_FUNCTIONS`, applied to the mean covariance in each bin of range."""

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
        change = function.element_map(request, radar.element_times_s)
        self._known = np.asarray(change.any(axis=1))
        """``[element]``: those that are known once the basis is turned and hv serves for vh."""
        unchanged = np.array_equal(change, np.diag(self._measured))
        self._element_change = None if unchanged else change
        self._change = None if unchanged else _basis_change_on_planes(change)
        self._basis = (
            _basis_change_on_planes(_PAULI_BASIS)
            if function.handling is NoiseHandling.PAULI
            else None
        )
        if function.handling is NoiseHandling.EIGENVALUES:
            self._weights = _basis_change_on_planes(_PAULI_BASIS)[_COHERENCY_PLANES]
        elif function.handling in (*_LINEAR_IN_COMPONENTS, NoiseHandling.POWERS):
            self._weights = self._find_weights()
        return self._with_noise_extras(function.form(self._bins.axes, self._units))

    def _work(self, form: Form) -> int:
        return self._function.effort * math.prod(form.shape)

    def _find_weights(self) -> NDArray[np.float64]:
        """Return ``[output, plane]`` for a linear function, in the basis that it is judged in.

        An output that needs an unknown element gets weights of NaN. If that holds for every output,
        the request is refused.
        """
        weights = _linear_weights(
            lambda covariance: self._function.compute(covariance, self.request)
        )
        # These are the planes that involve an unknown element, whether real or imaginary parts.
        lacking = to_planes((1 + 1j) * ~np.outer(self._known, self._known)) > 0
        unknown = (weights[:, lacking] != 0).any(axis=1)
        if self._function.complex:  # both parts of a complex output are NaN if either is
            unknown = np.repeat(unknown.reshape(-1, 2).any(axis=1), 2)
        if unknown.all():
            needed = [ELEMENTS[e] for e in np.flatnonzero(weights[:, :4].any(axis=0))]
            measured = self.chain.description.radar.element_times_s
            require_elements(f"this {self.request.product}", [needed], measured, reciprocal=True)
        if self._basis is not None:
            weights = weights @ np.linalg.inv(self._basis)
            weights[np.abs(weights) < _NEGLIGIBLE_WEIGHT] = 0
        weights[unknown] = np.nan
        return np.ascontiguousarray(weights)

    def _compute(self, moments: RowMoments[PowerScatter], out: NDArray[Any]) -> RowExtras:
        levels = self._signal_levels(moments, self._known, self._change)
        if self._function.handling in _LINEAR_IN_COMPONENTS:
            outputs = out.reshape(len(out), -1).view(np.float32)
            combine_planes(*self._sparse, levels.detected_planes(self._basis), outputs)
        else:
            out[...] = self._nonlinear(levels)
        return RowExtras(self._extras(moments, levels))

    def _extras(
        self, moments: RowMoments[PowerScatter], levels: SignalLevels
    ) -> Mapping[str, NDArray[Any]]:
        return levels.extras()

    def _nonlinear(self, levels: SignalLevels) -> NDArray[Any]:
        """Return one row of a function that takes more than weights on the detected planes."""
        handling, compute = self._function.handling, self._function.compute
        if handling is NoiseHandling.EIGENVALUES:
            # The strongest element's noise bounds what noise alone leaves in an eigenvalue.
            noise = levels.noise_planes[:4].max() if levels.hides_undetected else 0.0
            floor = levels.level * levels.margin * noise
            return decompose(self._combined(levels.planes, np.float64), levels.has_signal, floor)
        if handling is NoiseHandling.RATIOS:
            return compute(levels.covariance, self.request)
        if handling is NoiseHandling.WHOLE:
            return compute(levels.as_covariance(levels.planes * levels.has_signal), self.request)
        if handling is NoiseHandling.TURNS:
            each = [_copol(to_covariance(levels.detected_planes(turn))) for turn in _every_turn()]
            return np.stack(each, axis=1)
        return self._detected_powers(levels).reshape(self.form.shape)

    def _detected_powers(self, levels: SignalLevels) -> NDArray[Any]:
        """Return ``[bin, output]`` of powers, with zero for each that lies under its own noise."""
        power = self._combined(levels.planes, np.float32)
        limit = np.outer(levels.level * levels.margin, self._weights @ levels.noise_planes)
        return np.where(power <= limit * levels.hides_undetected, 0, power)

    def _combined(self, planes: NDArray[np.float64], dtype: type) -> NDArray[Any]:
        """Return ``[bin, output]``: the weights applied to ``planes[plane, bin]``."""
        out: NDArray[Any] = np.empty((planes.shape[1], len(self._weights)), dtype)
        combine_planes(*self._sparse, planes, out)
        return out

    @functools.cached_property
    def _sparse(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """The weights that are not zero, with their planes, as the kernel takes them."""
        return sparse_weights(self._weights)


class Power(CovarianceProduct):
    """The product ``power``, which also gives the total interval of each mean power."""

    _joins_rows = True

    def _prepare_rows(self) -> Form:
        form = super()._prepare_rows()
        self._budget = ErrorBudget(self.chain, basis=self._element_change)
        passed = self.chain.passed(self._range_m)
        self._powers = BinPowers(
            self._source, self._cells, passed, self._bins, self._element_change
        )
        self._in_range = self._noise.zones.independent(self._bins.counts)
        """``[bin]``: the independent samples of noise in one look."""
        return dataclasses.replace(form, extras={**form.extras, **interval_forms(self._bins.axes)})

    def _new_statistic(self) -> BinPowers | None:
        return self._powers if self._budget.known else None

    def _extras(
        self, moments: RowMoments[PowerScatter], levels: SignalLevels
    ) -> Mapping[str, NDArray[Any]]:
        return levels.extras() | self._interval(moments, levels).extras()

    def _interval(self, moments: RowMoments[PowerScatter], levels: SignalLevels) -> Interval:
        if not self._budget.known:
            return unknown_interval(levels.level.shape)
        scatter, noise = moments.totals, levels.noise_planes[:4, None] * levels.level
        samples = np.maximum(self._in_range * self._samples_in_time(moments), 1)
        looks = scatter.independent_looks(noise, samples / scatter.looks)
        power = MeasuredPower(
            levels.signal.T,
            noise.T,
            samples[:, None],
            moments.noise.error,
            looks.T,
            neighbour_correlation(levels.planes),
            levels.detected.T,
        )
        return self._budget.interval(power, noise_shown=not levels.subtracted)
