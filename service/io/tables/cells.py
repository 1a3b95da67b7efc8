"""Cells that hold more than a number: a complex one, or a unit after it."""

from __future__ import annotations

import re

from .quantities import DECIMAL, parse_number

_UNSIGNED = DECIMAL.removeprefix("[-+]?")
_IMAGINARY = rf" ?([-+]) ?(-?{_UNSIGNED}) ?\*?[ij]"
_COMPLEX = re.compile(rf"\(? *({DECIMAL}){_IMAGINARY} *\)?", re.ASCII)
_PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_UNIT = r"([pnuµμmkMG]?)(V|A|s|Hz)|(dBm?|deg|°)"
_CELL_END = r'(?=\s*(?:[,;\t|"]|$))'
_EXTRA = re.compile(rf"(?<=[\d.])(?:(?i:{_IMAGINARY})\b *\)?|\s?(?:{_UNIT}){_CELL_END})")
_STARTS_AS_DATA = re.compile(r'\s*"?\(? *[-+.\d]')


def plain_numbers(line: str) -> str:
    """A row without units and imaginary parts, so that its layout shows as any other's."""
    if not _STARTS_AS_DATA.match(line):
        return line
    bare, count = _EXTRA.subn("", line)
    return bare.replace("(", "") if count else line


def parse_complex(cell: str, decimal: str | None) -> complex | None:
    """As MATLAB, NumPy and spreadsheets write one: ``1-2i``, ``(1-2j)``."""
    if (found := _COMPLEX.fullmatch(cell.lower().replace("\u2212", "-"))) is None:
        return None
    real, imaginary = (parse_number(found[at], decimal) or 0.0 for at in (1, 3))
    return complex(real, -imaginary if found[2] == "-" else imaginary)


def split_unit(cell: str) -> tuple[str, float, str] | None:
    """``12 mV`` as its number, its prefix's size, and the bare unit."""
    if (found := re.fullmatch(rf"(.{{0,60}}?[\d.])\s?(?:{_UNIT})", cell)) is None:
        return None
    return found[1], 10.0 ** _PREFIXES[found[2] or ""], found[3] or found[4]
