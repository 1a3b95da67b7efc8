"""Parses single numbers and units, as instruments and spreadsheets of any country write them.

The table reader uses this module for each cell that Python's ``float`` cannot take. The readers of
CSV files and of campaign tables use it to turn a heading's unit into a factor.
"""

from __future__ import annotations

import math
import re
import unicodedata

from ...core.errors import InputError

DECIMAL = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?"
"""A pattern for a number in lower case, with a decimal point or comma. Fortran writes d for e."""

_PLAIN = re.compile(DECIMAL, re.ASCII)
# A number with marks between its thousands, such as 1,234,567.8 or 1.234,5 or 1'234.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
# A number such as 1,234 or 1.234, whose one mark may stand before decimals or between thousands.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# Forms such as 1.#INF and 1.#QNAN are those of Microsoft's C library.
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞|1[.,]#inf\d*)")
_NAN = re.compile(r"[-+]?(?:nan|1[.,]#(?:ind|qnan)\d*)|#?n/a|na|null|none")
# A longer cell is no number. The chosen limit admits the largest float64 written out in full, which
# has 309 digits, and it bounds the time that the patterns take.
_LONGEST_NUMBER = 400

# Powers of ten by SI prefix. Units are compared in lower case, so m is milli in a time or a voltage
# but mega in a rate: nobody samples at millihertz.
_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3}
_RATE_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9, "t": 12}
_PREFIX_WORDS = {"milli": "m", "micro": "u", "nano": "n", "pico": "p"}


class AmbiguousNumberError(InputError):
    """A number's comma or point may be a decimal mark, or a mark between thousands."""


def parse_number(cell: str, decimal: str | None = None) -> float | None:
    """Return a cell's value, or None if the cell is no number.

    ``decimal`` is the file's decimal mark, if that is known. It settles what "1,234" means.
    :class:`AmbiguousNumberError` is raised for "1,234" if the mark is unknown, and for "1.234" in
    a file that has decimal commas.
    """
    text = _normalise(cell)
    if len(text) > _LONGEST_NUMBER:
        return None
    if _AMBIGUOUS.fullmatch(text):
        if (decimal is None and "," in text) or (decimal == "," and "." in text):
            raise AmbiguousNumberError(cell.strip())
        return float(text.replace(",", "." if decimal == "," else ""))
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", ".").replace("d", "e"))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    if _INFINITE.fullmatch(text):
        return -math.inf if text[0] == "-" else math.inf
    return math.nan if _NAN.fullmatch(text) else None


def _normalise(cell: str) -> str:
    """Return a cell in lower case, with plain digits and signs and no spreadsheet's apostrophe."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return cell.strip().lstrip("'").lower()


def _abbreviate_prefix(unit: str) -> str:
    """Return a unit in lower case, with a prefix such as "milli" cut down to its letter."""
    pattern = "|".join(_PREFIX_WORDS)
    return re.sub(pattern, lambda word: _PREFIX_WORDS[word[0]], unit.strip().lower())


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit such as "ns" or "Second", or None if it is no unit of time."""
    found = re.fullmatch(r"([fpnuµμm]?)(?:s|secs?|seconds?|sekunden?)\.?", _abbreviate_prefix(unit))
    return 10.0 ** _PREFIXES[found[1]] if found else None


def hertz_in(unit: str) -> float | None:
    """Return the hertz in a unit such as "GHz" or "MSa/s", or None if it is no unit of rate."""
    found = re.fullmatch(r"([kmgt]?)(?:hz|(?:s|sa|samples?)/s(?:ec)?|sps)", unit.strip().lower())
    return 10.0 ** _RATE_PREFIXES[found[1]] if found else None


def volts_in(unit: str) -> float | None:
    """Return the volts in a unit such as "mV" or "Volt", or None if it is no unit of voltage."""
    found = re.fullmatch(r"([nuµμmk]?)v(?:olts?)?", _abbreviate_prefix(unit))
    return 10.0 ** _PREFIXES[found[1]] if found else None
