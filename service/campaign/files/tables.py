"""Measured matrices in a CSV file: a column for each part of each element."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ....dsp.checks import ELEMENTS
from ...core.errors import InputError
from ...io.tables.quantities import hertz_in
from ...io.tables.table import Table, read_table
from ..model.measurement import Complex, Floats

_PARTS = {
    **dict.fromkeys(("re", "real"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary"), "im"),
    **dict.fromkeys(("dbsm", "dbm2", "dbm²"), "dbsm"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    "db": "db",
}
_PAIRS = ({"re", "im"}, {"db", "deg"}, {"db", "rad"}, {"dbsm", "deg"}, {"dbsm", "rad"})


def read_matrices(
    path: Path, states: Sequence[str] | None, decimal: str | None
) -> Iterator[tuple[tuple[str, float] | None, Floats | None, Complex]]:
    """For each angle: its key and value, the frequencies, and ``[repeat, frequency, ...]``.

    The last two axes are (receive, transmit), or (state, receiver) if there are ``states``.
    """
    table = read_table(path, decimal)
    elements = ELEMENTS if states is None else [f"{s}_{p}" for s in states for p in "hv"]
    columns = _columns(table, elements)
    if not set(columns) & set(elements):
        example = f"{elements[0]}_db and {elements[0]}_deg"
        raise InputError(f"{path} has no columns of measurements: head them as in {example}")
    values = np.stack([_element(table, name, columns.get(name, {})) for name in elements], axis=1)
    values = values.reshape(len(values), -1, 2)
    if {"roll", "angle"} <= set(columns):
        raise InputError(f"{path} has a column of rolls and one of angles: keep one")
    turn = "roll" if "roll" in columns else "angle"
    angles, frequencies = (_axis(table, name, columns) for name in (turn, "frequency"))
    for angle_deg in [None] if angles is None else dict.fromkeys(angles.tolist()):
        rows = np.arange(len(values)) if angles is None else np.flatnonzero(angles == angle_deg)
        angle = None if angle_deg is None else (f"{turn}_deg", angle_deg)
        if frequencies is None:
            yield angle, None, values[rows, None]
            continue
        distinct, counts = np.unique(frequencies[rows], return_counts=True)
        if counts.min() != counts.max():
            raise InputError(
                f"{path}: {distinct[counts.argmin()]:g} Hz has fewer rows than other frequencies"
            )
        ordered = values[rows[np.argsort(frequencies[rows], kind="stable")]]
        yield angle, distinct, ordered.reshape(len(distinct), -1, *values.shape[1:]).swapaxes(0, 1)


def _columns(table: Table, elements: Sequence[str]) -> dict[str, dict[str, Floats]]:
    """The columns that are ours, by their quantity and then their unit."""
    found: dict[str, dict[str, Floats]] = {}
    for name, unit, values in zip(table.names, table.units, table.values.T, strict=True):
        heading = f"{name} {unit}".strip()
        if (known := _heading(heading, elements)) is None:
            continue
        quantity, part = known
        if part is None:
            units = "Hz or GHz" if quantity == "frequency" else "db, deg, rad, re or im"
            raise InputError(f"{table.path}: column {heading!r} must name its unit: {units}")
        if part in found.setdefault(quantity, {}):
            raise InputError(f"{table.path}: two columns hold {quantity} in {part}")
        found[quantity][part] = values
    for name, cells in table.words.items():
        if _heading(name, elements) is not None:
            raise InputError(f"{table.path}: column {name!r} holds {cells[0]!r}, not a number")
    return found


def _heading(heading: str, elements: Sequence[str]) -> tuple[str, str | None] | None:
    text = re.sub(r"(?<![a-z])[sz](?=[hv]{2})", "", heading.lower())
    words = re.findall(r"°|[a-z0-9²]+", text)
    part = next((_PARTS[word] for word in reversed(words) if word in _PARTS), None)
    joined = f"_{'_'.join(words)}_"
    for element in elements:
        if f"_{element}_" in joined:
            return element, part
    if words[:1] in (["frequency"], ["freq"], ["f"]):
        return "frequency", next((word for word in words if hertz_in(word)), None)
    if words[:1] == ["roll"]:
        return "roll", part
    return ("angle", part) if words[:1] in (["angle"], ["alpha"]) else None


def _element(table: Table, name: str, parts: dict[str, Floats]) -> Complex:
    if not parts:
        return np.full(len(table.values), complex(np.nan, np.nan))
    if set(parts) not in _PAIRS:
        raise InputError(
            f"{table.path}: {name} needs two columns, db with deg or re with im, "
            f"and has {', '.join(parts)}"
        )
    first, second = parts.values()
    if (half := np.isnan(first) != np.isnan(second)).any():
        raise InputError(f"{table.path}, line {table.lines[half][0]}: half of {name} is missing")
    with np.errstate(over="ignore", invalid="ignore"):
        if "re" in parts:
            values = parts["re"] + 1j * parts["im"]
        else:
            level_db = parts["db"] if "db" in parts else parts["dbsm"] - 10 * np.log10(4 * np.pi)
            phase_rad = parts["rad"] if "rad" in parts else np.radians(parts["deg"])
            values = 10 ** (level_db / 20) * np.exp(1j * phase_rad)
    if (wild := ~np.isnan(first) & ~(np.abs(values) < 1e30)).any():
        raise InputError(f"{table.path}, line {table.lines[wild][0]}: {name} is out of range")
    return np.asarray(values)


def _axis(table: Table, name: str, columns: dict[str, dict[str, Floats]]) -> Floats | None:
    """Hertz or degrees."""
    if name not in columns:
        return None
    unit, values = next(iter(columns[name].items()))
    factor = hertz_in(unit) if name == "frequency" else {"deg": 1, "rad": 180 / np.pi}.get(unit)
    if factor is None:
        raise InputError(f"{table.path}: the angle must be in deg or rad")
    if (missing := ~np.isfinite(values)).any():
        raise InputError(f"{table.path}, line {table.lines[missing][0]}: the {name} is missing")
    return values * factor
