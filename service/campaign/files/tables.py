"""Reading measured matrices from a CSV table, for a campaign step that has the key ``matrices``.

Each row is one measurement, and each measured element has two columns: a level with a phase, or a
real with an imaginary part. For example::

    roll_deg,frequency_ghz,hh_db,hh_deg,hv_re,hv_im

The fields of a coherent-on-receive radar are headed by state and receiver, as in ``lhc_h_db``. A
column of frequencies makes the rows a sweep, and a column of rolls or angles splits the table into
one part for each. Any other column is ignored. ``matrices.py`` makes a step of each part.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....calib.algebra import LARGEST_MAGNITUDE
from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...io.tables.quantities import hertz_in
from ...io.tables.table import Table, read_table
from ..model.measured import Complex, Floats

# The words that a heading may use for each part of a complex number, and the pairs that make one.
_PARTS = {
    **dict.fromkeys(("re", "real"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary"), "im"),
    **dict.fromkeys(("dbsm", "dbm2", "dbm²"), "dbsm"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    "db": "db",
}
_PAIRS = ({"re", "im"}, {"db", "deg"}, {"db", "rad"}, {"dbsm", "deg"}, {"dbsm", "rad"})

_Columns = dict[str, dict[str, Floats]]
"""A table's columns, by their quantity ("hh", "frequency", "roll" ...) and then by their unit."""


class TablePart(NamedTuple):
    """The rows of a table that are at one angle."""

    angle: tuple[str, float] | None
    """The target's key that the table sets, and its value. None if there is no such column."""
    frequency_hz: Floats | None
    values: Complex
    """``[repeat, frequency, receive, transmit]``. Fields end in ``[state, receive]``."""
    warnings: tuple[Diagnostic, ...]
    """The reader's warnings about the whole table."""


def read_matrices(
    path: Path, states: Sequence[str] | None, decimal: str | None
) -> Iterator[TablePart]:
    """Yield a table's matrices for each angle, or its fields if there are transmit ``states``."""
    table = read_table(path, decimal)
    elements = ELEMENTS if states is None else [f"{s}_{p}" for s in states for p in "hv"]
    columns = _known_columns(table, elements)
    if not set(columns) & set(elements):
        example = f"{elements[0]}_db and {elements[0]}_deg"
        raise InputError(f"{path} has no columns of measurements: head them as in {example}")
    values = np.stack(
        [_complex_column(table, name, columns.get(name, {})) for name in elements], axis=1
    )
    values = values.reshape(len(values), -1, 2)
    by_angle = _rows_by_angle(table, columns)
    frequency_hz = _axis_column(table, "frequency", columns)
    for angle, rows in by_angle.items():
        if frequency_hz is None:
            yield TablePart(angle, None, values[rows, None], table.warnings)
        else:
            yield TablePart(
                angle, *_group_by_frequency(path, frequency_hz[rows], values[rows]), table.warnings
            )


def _rows_by_angle(
    table: Table, columns: _Columns
) -> dict[tuple[str, float] | None, NDArray[np.intp]]:
    """Return the rows for each angle, in the table's order. Without angles, the key is None."""
    if {"roll", "angle"} <= set(columns):
        raise InputError(f"{table.path} has a column of rolls and one of angles: keep one")
    name = "roll" if "roll" in columns else "angle"
    if (angles := _axis_column(table, name, columns)) is None:
        return {None: np.arange(len(table.values))}
    distinct = dict.fromkeys(angles.tolist())
    return {(f"{name}_deg", angle): np.flatnonzero(angles == angle) for angle in distinct}


def _group_by_frequency(
    path: Path, frequency_hz: Floats, values: Complex
) -> tuple[Floats, Complex]:
    """Return the ascending frequencies of some rows, and the rows as ``[repeat, frequency]``."""
    distinct, counts = np.unique(frequency_hz, return_counts=True)
    if counts.min() != counts.max():
        raise InputError(
            f"{path}: {distinct[counts.argmin()]:g} Hz has fewer rows than other frequencies"
        )
    ordered = values[np.argsort(frequency_hz, kind="stable")]
    return distinct, ordered.reshape(len(distinct), -1, *values.shape[1:]).swapaxes(0, 1)


def _known_columns(table: Table, elements: Sequence[str]) -> _Columns:
    """Return the columns whose headings name an element, a frequency or an angle."""
    found: _Columns = {}
    for name, unit, values in zip(table.names, table.units, table.values.T, strict=True):
        heading = f"{name} {unit}".strip()
        if (known := _parse_heading(heading, elements)) is None:
            continue
        quantity, part = known
        if part is None:
            units = "Hz or GHz" if quantity == "frequency" else "db, deg, rad, re or im"
            raise InputError(f"{table.path}: column {heading!r} must name its unit: {units}")
        if part in found.setdefault(quantity, {}):
            raise InputError(f"{table.path}: two columns hold {quantity} in {part}")
        found[quantity][part] = values
    for name, cells in table.words.items():
        if _parse_heading(name, elements) is not None:
            raise InputError(f"{table.path}: column {name!r} holds {cells[0]!r}, not a number")
    return found


def _parse_heading(heading: str, elements: Sequence[str]) -> tuple[str, str | None] | None:
    """Return the quantity and the unit that a heading names, or None for any other column.

    The unit is None if the heading has none. ``hh_db`` and ``HH (dB)`` are the same heading.
    """
    # "Shh" and "Zhh" both mean hh.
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


def _complex_column(table: Table, name: str, parts: dict[str, Floats]) -> Complex:
    """Return an element's value in each row, from its two ``parts``. Without any, it is NaN."""
    if not parts:
        return np.full(len(table.values), complex(np.nan, np.nan))
    if set(parts) not in _PAIRS:
        raise InputError(
            f"{table.path}: {name} needs two columns, db with deg or re with im, "
            f"and has {', '.join(parts)}"
        )
    first, second = parts.values()
    half = np.isnan(first) != np.isnan(second)
    if half.any():
        raise InputError(f"{table.path}, line {table.lines[half][0]}: half of {name} is missing")
    with np.errstate(over="ignore", invalid="ignore"):
        if "re" in parts:
            values = parts["re"] + 1j * parts["im"]
        else:
            # A level in dBsm is that of σ = 4π|S|².
            level_db = parts["db"] if "db" in parts else parts["dbsm"] - 10 * np.log10(4 * np.pi)
            phase_rad = parts["rad"] if "rad" in parts else np.radians(parts["deg"])
            values = 10 ** (level_db / 20) * np.exp(1j * phase_rad)
    huge = ~np.isnan(first) & ~(np.abs(values) < LARGEST_MAGNITUDE)
    if huge.any():
        raise InputError(f"{table.path}, line {table.lines[huge][0]}: {name} is out of range")
    return np.asarray(values)


def _axis_column(table: Table, name: str, columns: _Columns) -> Floats | None:
    """Return the frequencies in hertz, or the angles in degrees, if the table has that column."""
    if name not in columns:
        return None
    unit, values = next(iter(columns[name].items()))
    factor = hertz_in(unit) if name == "frequency" else {"deg": 1, "rad": 180 / np.pi}.get(unit)
    if factor is None:
        raise InputError(f"{table.path}: the angle must be in deg or rad")
    if (missing := ~np.isfinite(values)).any():
        raise InputError(f"{table.path}, line {table.lines[missing][0]}: the {name} is missing")
    return values * factor
