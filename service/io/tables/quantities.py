"""Numbers and units as instruments and spreadsheets of any country write them."""

from __future__ import annotations

import math
import re
import unicodedata

from ...core.errors import InputError

DECIMAL = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?"
"""A pattern, for lower-case text."""
_PLAIN = re.compile(DECIMAL, re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞|1[.,]#inf\d*)")
_NAN = re.compile(r"[-+]?(?:nan|1[.,]#(?:ind|qnan)\d*)|#?n/a|na|null|none")
_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3}
_RATE_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9, "t": 12}  # nobody samples in millihertz


class AmbiguousNumberError(InputError):
    """A mark that may be a decimal one, or one between thousands."""


def parse_number(cell: str, decimal: str | None = None) -> float | None:
    """The cell's value, or None if it is no number. ``decimal`` settles what 1,234 means.

    Raises :class:`AmbiguousNumberError` for 1,234 if that is None, and for 1.234 among commas.
    """
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    text = text.strip().lstrip("'").lower()
    if len(text) > 400:
        return None
    if _EITHER.fullmatch(text):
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


def _short(unit: str) -> str:
    words = {"milli": "m", "micro": "u", "nano": "n", "pico": "p"}
    return re.sub("|".join(words), lambda word: words[word[0]], unit.strip().lower())


def seconds_in(unit: str) -> float | None:
    """The length of a unit such as "ns" or "Second"; None if it is no unit of time."""
    found = re.fullmatch(r"([fpnuµμm]?)(?:s|secs?|seconds?|sekunden?)\.?", _short(unit))
    return 10.0 ** _PREFIXES[found[1]] if found else None


def hertz_in(unit: str) -> float | None:
    """The size of a unit such as "GHz" or "MSa/s"; None if it is no unit of rate."""
    found = re.fullmatch(r"([kmgt]?)(?:hz|(?:s|sa|samples?)/s(?:ec)?|sps)", unit.strip().lower())
    return 10.0 ** _RATE_PREFIXES[found[1]] if found else None


def volts_in(unit: str) -> float | None:
    """The size of a unit such as "mV" or "Volt"; None if it is no unit of voltage."""
    found = re.fullmatch(r"([nuµμmk]?)v(?:olts?)?", _short(unit))
    return 10.0 ** _PREFIXES[found[1]] if found else None
