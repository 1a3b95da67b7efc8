"""A calibration's report as typed values, their JSON form, and their summary in words.

A solver fills the first sections of a :class:`Report`, and a campaign adds its notes, tests and
uncertainty. The calibration file holds the report as JSON, with the field names used here as its
keys. In every figure, None means unknown, or minus infinity in dB.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import median
from typing import Any, get_args, get_origin, get_type_hints

from .algebra import hertz
from .budget import Uncertainty, describe_budget
from .diagnostics import UNCLASSIFIED
from .errors import CalibrationInputError

Series = tuple[float | None, ...]
"""One figure for each of the report's frequencies, or a single figure if it has none."""

# A value under twice its own rms error, which is 6 dB, cannot be told from zero.
_LOST_IN_ERROR_DB = 6


@dataclass(frozen=True)
class ParameterSeries:
    """One fitted parameter across the band, with its standard errors."""

    name: str
    label: str
    kind: str
    """One of "gain", "imbalance", "crosstalk" and "plate"."""
    db: Series
    deg: Series
    db_error: Series
    deg_error: Series
    error_db: Series
    """The level of the rms complex error, which suits values near zero."""


@dataclass(frozen=True)
class DetailSeries:
    """A figure that belongs to one method, across the band."""

    name: str
    label: str
    units: str
    values: Series


@dataclass(frozen=True)
class NoiseBasis:
    """What the standard errors rest on."""

    source: str
    """Whether the noise was "given", "estimated" or "unknown"."""
    degrees_of_freedom: float | None


@dataclass(frozen=True)
class ResidualLevel:
    """What the fit leaves of one measurement. ``db`` is None if nothing else checks it."""

    name: str
    db: float | None
    outlier: bool


@dataclass(frozen=True)
class Ambiguity:
    """A choice that the measurements left to the solver."""

    name: str
    message: str
    hint: str
    """What would settle the choice."""


@dataclass(frozen=True)
class VerificationRecord:
    """The outcome on one test target."""

    name: str
    passed: bool
    detail: str
    entry: Mapping[str, Any] = field(default_factory=dict)
    """The whole JSON object to write, with the further figures that the campaign defines."""


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a calibration found, and how far it can be trusted. A file may omit any section."""

    method: str = ""
    frequency_hz: tuple[float, ...] | None = None
    parameters: tuple[ParameterSeries, ...] = ()
    coverage_factor: float | None = None
    """A 95 % interval is this many standard errors to each side."""
    noise: NoiseBasis | None = None
    isolation_db: Series | None = None
    details: tuple[DetailSeries, ...] = ()
    residuals: tuple[ResidualLevel, ...] = ()
    ambiguities: tuple[Ambiguity, ...] = ()
    warnings: tuple[str, ...] = ()
    warning_codes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    tests: tuple[VerificationRecord, ...] = ()
    uncertainty: Uncertainty | None = None

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Report:
        """Read a report from plain JSON values, ignoring keys that this release does not know.

        Raises
        ------
        CalibrationInputError
            If a section has the wrong shape, and so would not be safe to draw.
        """
        frequency_hz = _read_frequencies(table.get("frequency_hz"))
        count = len(frequency_hz) if frequency_hz else 1
        sections = {
            name: _read(_SECTION_TYPES.get(name, kind), table[name], f"report.{name}", count)
            for name, kind in _field_types(cls).items()
            if name in table and name not in ("frequency_hz", "warning_codes")
        }
        codes = _read_codes(table.get("warning_codes"), len(sections.get("warnings", ())))
        return cls(frequency_hz=frequency_hz, warning_codes=codes, **sections)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values. A solver's own report has no sections for a campaign."""
        table: dict[str, Any] = _write(self)
        if self.uncertainty is None:
            del table["uncertainty"]
            if not (self.notes or self.tests):
                del table["notes"], table["tests"]
        return table

    @property
    def known_isolation_db(self) -> list[float]:
        """The isolation at each frequency where it is known."""
        return [level for level in self.isolation_db or () if level is not None]

    def describe(self) -> list[str]:
        """Return lines for people. A band is shown by its middle frequency."""
        return [
            *_describe_parameters(self),
            *_describe_fit(self),
            *(describe_budget(self.uncertainty) if self.uncertainty else ()),
            *(
                f"Test {test.name}: {'passed' if test.passed else 'FAILED'}. {test.detail}"
                for test in self.tests
            ),
            *(f"Note: {note}" for note in self.notes),
            *(f"Left open: {each.message} {each.hint}" for each in self.ambiguities),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


# A file may leave these sections out, but may not give them as null.
_SECTION_TYPES = {"noise": NoiseBasis, "isolation_db": Series, "uncertainty": Uncertainty}


_type_hints: Callable[[type], dict[str, Any]] = functools.cache(get_type_hints)


def _field_types(kind: type) -> dict[str, Any]:
    """Return the type of each field that has a JSON key of its own."""
    return {name: hint for name, hint in _type_hints(kind).items() if name != "entry"}


def _read(kind: Any, value: Any, name: str, count: int) -> Any:
    """Return a JSON value as a ``kind``. ``count`` is the length that every series must have."""
    if kind == Series:
        return _read_series(value, name, count)
    if get_origin(kind) is tuple:
        if not isinstance(value, list):
            raise CalibrationInputError(f"{name} must be a list")
        inner = get_args(kind)[0]
        return tuple(_read(inner, each, f"{name}[{k}]", count) for k, each in enumerate(value))
    if dataclasses.is_dataclass(kind):
        return _read_object(kind, value, name, count)
    accepted = int | float | None if kind == float | None else kind  # JSON may write 1.0 as 1
    if not isinstance(value, accepted):
        raise CalibrationInputError(f"{name} cannot be of type {type(value).__name__}")
    return value


def _read_object(kind: Any, value: Any, name: str, count: int) -> Any:
    types = _field_types(kind)
    if not isinstance(value, dict) or not types.keys() <= value.keys():
        raise CalibrationInputError(f"{name} must be an object with {', '.join(types)}")
    return kind(**{key: _read(types[key], value[key], f"{name}.{key}", count) for key in types})


def _read_series(value: Any, name: str, count: int) -> Series:
    sized = isinstance(value, list) and len(value) == count
    if not sized or not set(map(type, value)) <= {int, float, type(None)}:
        raise CalibrationInputError(f"{name} must be a list of numbers or nulls, one per frequency")
    return tuple(value)


def _read_frequencies(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    if not (isinstance(value, list) and value and set(map(type, value)) <= {int, float}):
        raise CalibrationInputError("report.frequency_hz must be null or a list of numbers")
    return tuple(value)


def _read_codes(value: Any, count: int) -> tuple[str, ...]:
    """Return the code of each of ``count`` warnings, or "unclassified" if the codes do not fit.

    Older files have no codes, and older programs edit the warnings without editing the codes.
    """
    if isinstance(value, list) and len(value) == count and all(isinstance(c, str) for c in value):
        return tuple(value)
    return (UNCLASSIFIED,) * count


def _write(value: Any) -> Any:
    """Return a report, or any part of one, as plain JSON values."""
    if isinstance(value, tuple):
        return [_write(each) for each in value]
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, str):
        return str(value)
    written = {name: _write(getattr(value, name)) for name in _field_types(type(value))}
    return {**value.entry, **written} if isinstance(value, VerificationRecord) else written


def _describe_parameters(report: Report) -> Iterator[str]:
    frequency_hz = report.frequency_hz
    middle = len(frequency_hz) // 2 if frequency_hz else 0
    if report.parameters:
        place = f" at {hertz(frequency_hz[middle])}" if frequency_hz else ""
        yield f"Parameters{place}, with standard errors:"
    for parameter in report.parameters:
        yield f"  {parameter.label:<28}{_parameter_text(parameter, middle)}"
    for detail in report.details:
        if (value := detail.values[middle]) is not None:
            yield f"  {detail.label:<28}{value:z8.2f} {detail.units}"
    if report.coverage_factor:
        yield f"A 95 % interval is ± {report.coverage_factor:.2f} standard errors."


def _describe_fit(report: Report) -> Iterator[str]:
    if report.isolation_db is not None:
        known = report.known_isolation_db
        isolation = f"{median(known):.1f} dB" if known else "unknown"
        worst = f" (worst in the band {max(known):.1f} dB)" if len(known) > 1 else ""
        yield f"Isolation to expect: {isolation}{worst}"
    if report.residuals:
        yield "Residuals, relative to each measurement:"
    for residual in report.residuals:
        level = "no redundancy" if residual.db is None else f"{residual.db:8.1f} dB"
        yield f"  {residual.name:<28}{level}{'  <- outlier' if residual.outlier else ''}"


def _parameter_text(parameter: ParameterSeries, index: int) -> str:
    db, error_db = parameter.db[index], parameter.error_db[index]
    if error_db is not None and (db is None or db < error_db + _LOST_IN_ERROR_DB):
        return f"lost in its error of {error_db:.1f} dB"
    if db is None:
        return "zero"
    level = _with_error(db, parameter.db_error[index], 3)
    return f"{level} dB {_with_error(parameter.deg[index], parameter.deg_error[index], 2)}°"


def _with_error(value: float | None, error: float | None, decimals: int) -> str:
    shown = "?" if value is None else f"{value:z.2f}"
    if error is None:
        return f"{shown:>8} ± ?"
    error_format = f".{decimals}f" if error >= 10**-decimals else ".0e"
    return f"{shown:>8} ± {error:{error_format}}"
