"""The plain-JSON report of a solution: its shape, and its summary in words."""

from __future__ import annotations

from statistics import median
from typing import Any

from .algebra import hertz
from .budget import ELEMENTS, describe_budget
from .errors import CalibrationInputError

_SERIES = "a list of numbers or nulls, one per frequency"
_NUMBER = (int, float, type(None))
_FIGURES = {"interval_db": dict.fromkeys(ELEMENTS, _NUMBER), "leakage_db": _NUMBER}
_SHAPE: dict[str, Any] = {
    "method": str,
    "coverage_factor": _NUMBER,
    "noise": {"source": str, "degrees_of_freedom": _NUMBER},
    "parameters": [
        dict.fromkeys(("name", "label", "kind"), str)
        | dict.fromkeys(("db", "deg", "db_error", "deg_error", "error_db"), _SERIES)
    ],
    "isolation_db": _SERIES,
    "details": [{"name": str, "label": str, "units": str, "values": _SERIES}],
    "residuals": [{"name": str, "db": _NUMBER, "outlier": bool}],
    "ambiguities": [{"name": str, "message": str, "hint": str}],
    "warnings": [str],
    "notes": [str],
    "tests": [{"name": str, "passed": bool, "detail": str}],
    "uncertainty": _FIGURES | {"terms": [{"name": str, "label": str} | _FIGURES]},
}


def check_report(report: dict[str, Any]) -> None:
    """A report may leave out any section, but those that it has must be safe to draw."""
    axis = report.get("frequency_hz")
    if axis is not None and not (
        isinstance(axis, list) and axis and all(type(f) in (int, float) for f in axis)
    ):
        raise CalibrationInputError("report.frequency_hz must be null or a list of numbers")
    for key, shape in _SHAPE.items():
        if key in report:
            _check(report[key], shape, f"report.{key}", len(axis) if axis else 1)


def _check(value: Any, shape: Any, name: str, count: int) -> None:
    if shape is _SERIES:
        sized = isinstance(value, list) and len(value) == count
        if not sized or not all(type(each) in _NUMBER for each in value):
            raise CalibrationInputError(f"{name} must be {_SERIES}")
    elif isinstance(shape, list):
        if not isinstance(value, list):
            raise CalibrationInputError(f"{name} must be a list")
        for index, each in enumerate(value):
            _check(each, shape[0], f"{name}[{index}]", count)
    elif isinstance(shape, dict):
        if not isinstance(value, dict) or not shape.keys() <= value.keys():
            raise CalibrationInputError(f"{name} must be an object with {', '.join(shape)}")
        for key, inner in shape.items():
            _check(value[key], inner, f"{name}.{key}", count)
    elif not isinstance(value, shape):
        raise CalibrationInputError(f"{name} cannot be of type {type(value).__name__}")


def describe(report: dict[str, Any]) -> list[str]:
    """Lines for people. A band is shown by its middle frequency."""
    axis = report.get("frequency_hz")
    middle = len(axis) // 2 if axis else 0
    lines = []
    if parameters := report.get("parameters"):
        place = f" at {hertz(axis[middle])}" if axis else ""
        lines.append(f"Parameters{place}, with standard errors:")
        lines += [f"  {p['label']:<28}{_parameter(p, middle)}" for p in parameters]
    for detail in report.get("details", ()):
        if (value := detail["values"][middle]) is not None:
            lines.append(f"  {detail['label']:<28}{value:z8.2f} {detail['units']}")
    if factor := report.get("coverage_factor"):
        lines.append(f"A 95 % interval is ± {factor:.2f} standard errors.")
    if "isolation_db" in report:
        known = [value for value in report["isolation_db"] if value is not None]
        isolation = f"{median(known):.1f} dB" if known else "unknown"
        worst = f" (worst in the band {max(known):.1f} dB)" if len(known) > 1 else ""
        lines.append(f"Isolation to expect: {isolation}{worst}")
    if residuals := report.get("residuals"):
        lines.append("Residuals, relative to each measurement:")
        for each in residuals:
            level = "no redundancy" if each["db"] is None else f"{each['db']:8.1f} dB"
            lines.append(f"  {each['name']:<28}{level}{'  <- outlier' * each['outlier']}")
    if uncertainty := report.get("uncertainty"):
        lines += describe_budget(uncertainty)
    for test in report.get("tests", ()):
        outcome = "passed" if test["passed"] else "FAILED"
        lines.append(f"Test {test['name']}: {outcome}. {test['detail']}")
    lines += [f"Note: {note}" for note in report.get("notes", ())]
    lines += [f"Left open: {a['message']} {a['hint']}" for a in report.get("ambiguities", ())]
    return lines + [f"Warning: {warning}" for warning in report.get("warnings", ())]


def _parameter(parameter: dict[str, Any], index: int) -> str:
    db, deg, db_error, deg_error, floor = (
        parameter[key][index] for key in ("db", "deg", "db_error", "deg_error", "error_db")
    )
    if floor is not None and (db is None or db < floor + 6):
        return f"lost in its error of {floor:.1f} dB"
    if db is None:
        return "zero"
    return f"{_figure(db, db_error, 3)} dB {_figure(deg, deg_error, 2)}°"


def _figure(value: float | None, error: float | None, decimals: int) -> str:
    shown = "?" if value is None else f"{value:z.2f}"
    if error is None:
        return f"{shown:>8} ± ?"
    return (
        f"{shown:>8} ± {error:.{decimals}f}"
        if error >= 10**-decimals
        else f"{shown:>8} ± {error:.0e}"
    )
