"""The :class:`Solution` that every solver returns: a distortion, and how far to trust it.

``fitting/assembly.py`` builds a solution from a least-squares fit. A solution holds full arrays.
:func:`build_report` rounds and thins them into the ``Report`` that a stored calibration keeps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from .algebra import DB_PER_NEPER, Complex, Real
from .calibration import Calibration, Units
from .diagnostics import UNCLASSIFIED, CalibrationDiagnostic
from .distortion import Distortion, describe_frequencies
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

# A chosen limit, which is enough to draw a curve and keeps a long band's report small.
_REPORTED_FREQUENCIES = 1024
# The kind and the label of each parameter, by its name.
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
    """One fitted complex number, or one per frequency, with standard errors. NaN is unknown."""

    value: Complex
    radial_error: Real
    """The standard error along the value in the complex plane, in the value's own units."""
    tangential_error: Real
    """The standard error at right angles to the value, in the value's own units."""

    @property
    def error(self) -> Real:
        """The rms complex error, which is the figure to read when the value is near zero."""
        return np.hypot(self.radial_error, np.nan_to_num(self.tangential_error))

    @property
    def db(self) -> Real:
        """The value's magnitude, as 20 log₁₀."""
        return _decibels(np.abs(self.value))

    @property
    def deg(self) -> Real:
        """The value's phase."""
        return np.degrees(np.angle(self.value))

    @property
    def db_error(self) -> Real:
        """The standard error of :attr:`db`, to first order."""
        return DB_PER_NEPER * self._relative(self.radial_error)

    @property
    def deg_error(self) -> Real:
        """The standard error of :attr:`deg`, to first order and at most 180°."""
        return np.minimum(np.degrees(self._relative(self.tangential_error)), 180.0)

    def _relative(self, error: Real) -> Real:
        with np.errstate(all="ignore"):
            return np.asarray(error / np.abs(self.value))


@dataclass(frozen=True)
class Residual:
    """What the fit leaves unexplained of one measurement, over the whole band."""

    name: str
    db: float
    """The residual's power over the measurement's. NaN if no other measurement checks this one."""
    outlier: bool = False
    """Whether the other measurements agree with each other far better than with this one."""


@dataclass(frozen=True, eq=False)
class Detail:
    """A figure that only one method gives, with a value for each frequency."""

    label: str
    units: str
    values: Real


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What each kind of error does to the corrected power of hh, hv, vh and vv.

    The figures for size and roll are at mid band. The errors of several targets count either as all
    alike or as independent, whichever is worse.
    """

    noise_db: Real
    """``[4]``: the standard error that noise gives at one frequency, as the band's median."""
    noise_leakage: float
    """The part of the isolation that is due to noise, as an amplitude and as the band's median."""
    size: Real
    """``[4]``: the error in dB for each dB of error in the known targets' cross-sections."""
    size_leakage: float
    """The cross-talk, as an amplitude, for each neper of error in the known targets' amplitudes."""
    roll_db: Real
    """``[4]``: the error in dB for each radian of error in the targets' rolls."""
    roll_leakage: float
    """The cross-talk, as an amplitude, for each radian of error in the targets' rolls."""
    crosstalk_db: Real | None = None
    """``[4]``: the error from an ordinary antenna's cross-talk, if the radar's was not fitted."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What a solver found: a distortion, its standard errors, and the reasons to doubt it.

    The arrays have a frequency axis if the measurements had one. Print :meth:`summary` to read a
    solution, and call :meth:`calibration` to store or apply it.
    """

    method: str
    """The name of the method, such as "isolated_antenna"."""
    distortion: Distortion
    """The fitted ``R`` and ``T``."""
    units: Units
    """The scale of corrected data: "target" (S in metres), "area" (per unit area) or "relative"."""
    wave_plates: tuple[Complex, Complex] | None
    """The phase factors τ₁ and τ₂ of a coherent-on-receive radar's wave plates."""
    parameters: dict[str, Parameter]
    """What the method fitted, with standard errors.

    The keys are among "gain", "receive_imbalance", "transmit_imbalance", "receive_hv",
    "receive_vh", "transmit_hv", "transmit_vh", "plate_1" and "plate_2".
    """
    coverage_factor: float
    """A 95 % interval is this many standard errors to each side."""
    noise_source: NoiseSource
    """Whether the errors rest on noise that was "given" or "estimated", or are "unknown"."""
    degrees_of_freedom: int
    """The number of real equations at each frequency, less the number of real unknowns."""
    isolation_db: Real
    """The rms cross-pol that a corrected sphere or upright dihedral will show."""
    residuals: tuple[Residual, ...]
    """What the fit leaves of each measurement."""
    details: dict[str, Detail]
    """Figures that belong to this method alone, such as the Faraday angle."""
    ambiguities: tuple[Ambiguity, ...]
    """The choices that the measurements left open, each with a hint on how to settle it."""
    warnings: tuple[str, ...]
    """Every reason to doubt the solution, as sentences."""
    instrument: dict[str, Any] = field(default_factory=dict)
    """Fields of the radar that the solver fitted too."""
    sensitivity: Sensitivity | None = None
    """What noise and errors in the targets do to the results, for an uncertainty budget."""

    def __repr__(self) -> str:
        facts = [f"by {self.method} {describe_frequencies(self.distortion)}"]
        if self.ambiguities:
            facts.append(f"left open: {', '.join(each.name for each in self.ambiguities)}")
        facts.append(f"warnings: {', '.join(dict.fromkeys(self.warning_codes)) or 'none'}")
        return f"<Solution {'; '.join(facts)}>"

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable code of each of :attr:`warnings`, in the same order."""
        return tuple(
            warning.code if isinstance(warning, CalibrationDiagnostic) else UNCLASSIFIED
            for warning in self.warnings
        )

    def summary(self) -> str:
        """Describe the solution for people.

        Returns
        -------
        str
            Several lines: the parameters at mid band, the residuals, what is open, and warnings.
        """
        return "\n".join([f"Method: {self.method}", *build_report(self).describe()])

    def calibration(self, **fields: Any) -> Calibration:
        """Make the calibration that stores this solution.

        Parameters
        ----------
        **fields
            Fields of :class:`Calibration`, such as ``name`` or ``settings``. They override what the
            solution supplies.

        Returns
        -------
        Calibration
            The distortion, with the solution's method, units and :meth:`report`.
        """
        defaults = {
            "method": self.method,
            "units": self.units,
            "wave_plates": self.wave_plates,
            "inputs": [residual.name for residual in self.residuals],
            "report": self.report(),
            "instrument": self.instrument,
        }
        return Calibration(self.distortion, **defaults | fields)

    def report(self) -> dict[str, Any]:
        """Return the solution's figures in the form that the calibration file holds.

        Returns
        -------
        dict
            Plain JSON values, with None for unknown. A long band is thinned to 1024 frequencies.
        """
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
    """Round to five significant figures, so that a small error does not become a zero."""
    return float(f"{value:.5g}") if math.isfinite(value) else None
