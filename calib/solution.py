"""What a solver returns: a distortion, and how far to trust it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from .algebra import DB_PER_NEPER, Complex, Real
from .calibration import Calibration, Units
from .diagnostics import UNCLASSIFIED, CalibrationDiagnostic
from .distortion import Distortion
from .report import (
    Ambiguity,
    DetailSeries,
    NoiseBasis,
    ParameterSeries,
    Report,
    ResidualLevel,
    Series,
)

NoiseSource = Literal["given", "estimated", "unknown"]

_REPORTED_FREQUENCIES = 1024
_LABELS = {
    "gain": ("gain", "Gain, R_hh T_hh"),
    "receive_imbalance": ("imbalance", "Receive imbalance, v/h"),
    "transmit_imbalance": ("imbalance", "Transmit imbalance, v/h"),
    "receive_hv": ("crosstalk", "Receive cross-talk, hv/hh"),
    "receive_vh": ("crosstalk", "Receive cross-talk, vh/hh"),
    "transmit_hv": ("crosstalk", "Transmit cross-talk, hv/hh"),
    "transmit_vh": ("crosstalk", "Transmit cross-talk, vh/hh"),
    "plate_1": ("plate", "Wave plate 1"),
    "plate_2": ("plate", "Wave plate 2"),
}


@dataclass(frozen=True, eq=False)
class Parameter:
    """One complex number, or one per frequency, with standard errors. NaN means unknown."""

    value: Complex
    radial_error: Real
    """Along the value, in its own units."""
    tangential_error: Real
    """Across it."""

    @property
    def error(self) -> Real:
        """The rms complex error: the one to read when the value is near zero."""
        return np.hypot(self.radial_error, np.nan_to_num(self.tangential_error))

    @property
    def db(self) -> Real:
        return _decibels(np.abs(self.value))

    @property
    def deg(self) -> Real:
        return np.degrees(np.angle(self.value))

    @property
    def db_error(self) -> Real:
        return DB_PER_NEPER * self._relative(self.radial_error)

    @property
    def deg_error(self) -> Real:
        return np.minimum(np.degrees(self._relative(self.tangential_error)), 180.0)

    def _relative(self, error: Real) -> Real:
        with np.errstate(all="ignore"):
            return np.asarray(error / np.abs(self.value))


@dataclass(frozen=True)
class Residual:
    """What the fit leaves of one measurement, relative to it, over the whole band."""

    name: str
    db: float
    """NaN if nothing else checks this measurement."""
    outlier: bool = False
    """The other measurements agree with each other far better than with this one."""


@dataclass(frozen=True, eq=False)
class Detail:
    """A figure that belongs to one method."""

    label: str
    units: str
    values: Real


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What errors do to the corrected power of each element, ``[4]``, at mid band.

    Those of several targets count as alike or as independent, whichever is worse.
    """

    noise_db: Real
    """The standard error at one frequency: the median over the band."""
    noise_leakage: float
    """The part of the isolation that is due to noise, likewise, as an amplitude."""
    size: Real
    """Per error in the known targets' cross-sections."""
    size_leakage: float
    """The cross-talk that a neper of it leaves."""
    roll_db: Real
    """Per radian of error in the targets' rolls."""
    roll_leakage: float
    """The cross-talk that a radian leaves."""
    crosstalk_db: Real | None = None
    """What an ordinary antenna's cross-talk does, if the radar's own was not fitted."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Arrays have a frequency axis if the measurements had one."""

    method: str
    distortion: Distortion
    units: Units
    wave_plates: tuple[Complex, Complex] | None
    parameters: dict[str, Parameter]
    """Those that the method fits, from gain, receive_imbalance, transmit_hv, plate_1 and so on."""
    coverage_factor: float
    """A 95 % interval is this many standard errors to each side."""
    noise_source: NoiseSource
    degrees_of_freedom: int
    """The real equations to spare at each frequency."""
    isolation_db: Real
    """The rms cross-pol that a corrected sphere or upright dihedral will show."""
    residuals: tuple[Residual, ...]
    details: dict[str, Detail]
    ambiguities: tuple[Ambiguity, ...]
    warnings: tuple[str, ...]
    instrument: dict[str, Any] = field(default_factory=dict)
    """Fields of the radar that the solver fitted too."""
    sensitivity: Sensitivity | None = None

    def __repr__(self) -> str:
        return f"<Solution by {self.method}, with {len(self.warnings)} warnings>"

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable code of each of :attr:`warnings`, in the same order."""
        return tuple(
            warning.code if isinstance(warning, CalibrationDiagnostic) else UNCLASSIFIED
            for warning in self.warnings
        )

    def summary(self) -> str:
        """A page for people."""
        return "\n".join([f"Method: {self.method}", *build_report(self).describe()])

    def calibration(self, **fields: Any) -> Calibration:
        """Ready to store. ``fields`` are :class:`Calibration`'s, such as ``settings``."""
        own = {
            "method": self.method,
            "units": self.units,
            "wave_plates": self.wave_plates,
            "inputs": [residual.name for residual in self.residuals],
            "report": self.report(),
            "instrument": self.instrument,
        }
        return Calibration(self.distortion, **own | fields)

    def report(self) -> dict[str, Any]:
        """Plain JSON values, with null for unknown. A long band is thinned to 1024 frequencies."""
        return build_report(self).to_dict()


def build_report(solution: Solution) -> Report:
    """Return a solution's figures, rounded and thinned as a calibration stores them."""
    count, frequency_hz = solution.isolation_db.size, solution.distortion.frequency_hz
    kept = np.linspace(0, count - 1, min(count, _REPORTED_FREQUENCIES)).round().astype(int)
    if frequency_hz is None:
        kept = np.array([count // 2])

    def series(values: Real) -> Series:
        return tuple(map(_rounded, np.ravel(values)[kept].tolist()))

    def parameter_series(name: str, parameter: Parameter) -> ParameterSeries:
        kind, label = _LABELS[name]
        values = series(parameter.db), series(parameter.deg)
        errors = series(parameter.db_error), series(parameter.deg_error)
        error_db = series(_decibels(parameter.error))
        return ParameterSeries(name, label, kind, *values, *errors, error_db)

    return Report(
        method=solution.method,
        frequency_hz=None if frequency_hz is None else tuple(frequency_hz[kept].tolist()),
        parameters=tuple(parameter_series(*named) for named in solution.parameters.items()),
        coverage_factor=_rounded(solution.coverage_factor),
        noise=NoiseBasis(solution.noise_source, solution.degrees_of_freedom),
        isolation_db=series(solution.isolation_db),
        details=tuple(
            DetailSeries(name, detail.label, detail.units, series(detail.values))
            for name, detail in solution.details.items()
        ),
        residuals=tuple(
            ResidualLevel(residual.name, _rounded(residual.db), residual.outlier)
            for residual in solution.residuals
        ),
        ambiguities=solution.ambiguities,
        warnings=solution.warnings,
        warning_codes=solution.warning_codes,
    )


def crosstalk_parameters(solution: Solution) -> list[Parameter]:
    """Return those of a solution's parameters that are cross-talk."""
    return [each for name, each in solution.parameters.items() if _LABELS[name][0] == "crosstalk"]


def _decibels(magnitude: Real) -> Real:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(magnitude)


def _rounded(value: float) -> float | None:
    # Significant figures, so that a small error does not become a zero.
    return float(f"{value:.5g}") if math.isfinite(value) else None
