"""Parses table cells that hold more than a plain number: ``1-2i``, or ``12 mV``.

``layout`` strips such cells down to plain numbers while it works out how a file is written. The
table reader then parses the cells in full.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from .quantities import DECIMAL, parse_number

_UNSIGNED = DECIMAL.removeprefix("[-+]?")
_IMAGINARY = rf" ?([-+]) ?(-?{_UNSIGNED}) ?\*?[ij]"
_COMPLEX = re.compile(rf"\(? *({DECIMAL}){_IMAGINARY} *\)?", re.ASCII)
# Powers of ten by SI prefix. Letter case counts inside a cell, so m is milli and M is mega.
_PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_UNIT = r"([pnuµμmkMG]?)(V|A|s|Hz)|(dBm?|deg|°)"
_CELL_END = r'(?=\s*(?:[,;\t|"]|$))'
# An imaginary part or a unit, straight after a number.
_NUMBER_SUFFIX = re.compile(rf"(?<=[\d.])(?:(?i:{_IMAGINARY})\b *\)?|\s?(?:{_UNIT}){_CELL_END})")
_STARTS_WITH_NUMBER = re.compile(r'\s*"?\(? *[-+.\d]')


class Unit(NamedTuple):
    """A unit such as mV, split into its prefix's factor (0.001) and its base ("V")."""

    factor: float
    base: str


def plain_numbers(line: str) -> str:
    """Return a row of data without its units and imaginary parts. Other lines are not changed."""
    if not _STARTS_WITH_NUMBER.match(line):
        return line
    plain, removed = _NUMBER_SUFFIX.subn("", line)
    return plain.replace("(", "") if removed else line


def parse_complex(cell: str, decimal: str | None) -> complex | None:
    """Return a cell such as MATLAB's ``1-2i`` or NumPy's ``(1-2j)``, or None for any other."""
    found = _COMPLEX.fullmatch(cell.lower().replace("\N{MINUS SIGN}", "-"))
    if found is None:
        return None
    real = parse_number(found[1], decimal) or 0.0
    imaginary = parse_number(found[3], decimal) or 0.0
    return complex(real, -imaginary if found[2] == "-" else imaginary)


def split_unit(cell: str) -> tuple[str, Unit] | None:
    """Return the number's text and the unit of a cell such as ``12 mV``, or None for any other."""
    found = re.fullmatch(rf"(.{{0,60}}?[\d.])\s?(?:{_UNIT})", cell)
    if found is None:
        return None
    number, prefix, si_unit, other_unit = found.groups()
    return number, Unit(10.0 ** _PREFIXES[prefix or ""], si_unit or other_unit)
