"""Looks up the settings that oscilloscopes write above or beside the data in a CSV file.

Each maker has its own words for the same setting, so every look-up is a pattern of alternatives.
The CSV reader asks for the sample interval, the segments and their trigger times, and each
channel's name and unit.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .quantities import DECIMAL, hertz_in, parse_number, seconds_in

_INTERVAL_KEYS = (
    r"(?:sampl(?:e|ing)|time)[ _]?(?:interval|period|step|increment)(?:_s)?"
    r"|[xt]?[ _]?inc(?:rement)?|(?:h|signal)resolution|delta[ _]?[xt]|dt|tinterval"
)
_RATE_KEYS = r"(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|fs)(?:_hz)?"
_LENGTH_KEYS = r"record length|segmentsize|blocksize|points|memory length"
# A number with marks between its thousands, such as 1,000,000 or 48 000.
_GROUPED = r"[1-9]\d{0,2}(?:(?:[,.]\d{3}){2,}|(?:[ ']\d{3})+)(?:[.,]\d+)?(?![\d.,e])"

_LONGEST_LINE = 2000  # A chosen limit on the characters searched, which bounds the patterns' time.
# An interval in seconds or a rate in hertz outside these chosen bounds is no real setting.
_PLAUSIBLE_VALUES = (1e-18, 1e18)
_LARGEST_COUNT = 1e15  # A chosen bound on counts, under which a float64 holds every whole number.
# A stated value is good to half its last digit. But "1 ns" is a round setting, and not one that is
# good to 50 %, so the tolerance has this chosen cap.
_LARGEST_TOLERANCE = 2e-3


class SampleInterval(NamedTuple):
    """The time between samples, as a header or a column of times gives it."""

    seconds: float
    tolerance: float
    """The fraction by which the file's rounding may have changed the interval."""


class _StatedNumber(NamedTuple):
    """A number that follows a key in the preamble."""

    digits: str
    unit: str
    unit_is_attached: bool
    """Whether the unit is in the key's cell or the number's. The next cell may be unrelated."""


class Preamble:
    """The settings in some lines of text, whose cells are separated by tabs."""

    def __init__(self, lines: Sequence[str], decimal: str | None) -> None:
        self._lines = [line[:_LONGEST_LINE] for line in lines]
        self._decimal = decimal or "."

    def interval(self, in_time_unit: bool = True) -> SampleInterval | None:
        """Return the first stated sample interval, or else that of the first stated sample rate.

        An interval without a unit is in the :meth:`time_unit`, or in seconds if ``in_time_unit`` is
        False.
        """
        found = []
        for number in self._numbers(_INTERVAL_KEYS):
            # The base of a unit is often left out, as in "4n" for 4 ns and "1G" for 1 GHz.
            factor = seconds_in(number.unit) or seconds_in(number.unit + "s")
            if not number.unit and in_time_unit:
                factor = seconds_in(self.time_unit()) or factor
            if (interval_s := self._scaled(number, factor)) is not None:
                found.append(SampleInterval(interval_s, _tolerance(number.digits)))
        for number in self._numbers(_RATE_KEYS):
            factor = hertz_in(number.unit) or hertz_in(number.unit + "Hz")
            if (rate_hz := self._scaled(number, factor)) is not None:
                found.append(SampleInterval(rate_hz**-1, _tolerance(number.digits)))
        return found[0] if found else None

    def time_unit(self) -> str:
        """Return the stated horizontal unit, which serves times that name no unit of their own."""
        return "".join(self.cells("horizontal units?|hunit|xunits?")[:1])

    def samples(self) -> int | None:
        """Return the stated number of samples in each segment."""
        return self._count(_LENGTH_KEYS)

    def segments(self) -> int:
        """Return the stated number of segments, or 1."""
        return self._count("segments|fastframe count") or 1

    def trigger_times_s(self) -> list[float]:
        """Return the trigger time of each segment, with NaN for a time that is no number."""
        # Keysight lists the times in one line. LeCroy gives each segment a line, which holds the
        # segment's number, a date such as 05-Jan-2024, and lastly the time.
        cells = self.cells("time since seg 1") or [
            line.split("\t")[-1] for line in self._lines if re.match(r"\d+\t\d\d-\w", line)
        ]
        values = (parse_number(cell, self._decimal) for cell in cells)
        return [math.nan if value is None else value for value in values]

    def cells(self, keys: str) -> list[str]:
        """Return the cells after a key at the start of a line, which are one for each channel.

        ``keys`` is a pattern of alternatives, and letter case is ignored.
        """
        pattern = re.compile(rf"(?:{keys})[ :=]*(?:\t|(?<=[:=]))(.*)", re.IGNORECASE)
        rests = [found[1] for line in self._lines if (found := pattern.match(line))]
        cells = (cell.strip(" :") for rest in rests for cell in rest.split("\t"))
        return [cell for cell in cells if cell]

    def settings(self, prefix: str) -> dict[str, float | str]:
        """Return the settings whose keys start with ``prefix``, all in lower case."""
        rows = (line.lower().split("\t") for line in self._lines)
        pairs = (row for row in rows if row[0].startswith(prefix) and len(row) > 1)
        return {row[0]: parse_number(row[1], self._decimal) or row[1] for row in pairs}

    def _scaled(self, number: _StatedNumber, factor: float | None) -> float | None:
        """Return a number times its unit's factor, or None if the number is not usable.

        ``factor`` is None for a unit that is not understood, which spoils the number if attached.
        """
        value = parse_number(number.digits, self._decimal) or 0.0
        if factor is None and number.unit_is_attached:
            return None
        value *= factor or 1.0
        return value if _PLAUSIBLE_VALUES[0] < value < _PLAUSIBLE_VALUES[1] else None

    def _count(self, keys: str) -> int | None:
        """Return the first plain count after one of ``keys``. "10k" is not a plain count."""
        for number in self._numbers(keys):
            value = parse_number(number.digits, self._decimal) or 0.0
            if 1 <= value < _LARGEST_COUNT and not (number.unit_is_attached and number.unit):
                return round(value)
        return None

    def _numbers(self, keys: str) -> list[_StatedNumber]:
        """Return each number that follows one of ``keys``, anywhere in a line."""
        pattern = re.compile(
            rf"(?:^|[\t;] *|, +)(?:{keys}) *"
            r"(?:[(\[](?P<key_unit>[^)\]]{0,12})[)\]])?[\t :=,;]+"
            r"(?:[a-z]+\d* *: *)?"  # A channel's label, such as "ch1:", may precede the number.
            rf"(?P<digits>{_GROUPED}|{DECIMAL}) *(?P<tab>\t?)(?P<unit>[^\s\d:;,]*)"
        )
        matches = (pattern.search(line.lower()) for line in self._lines)
        return [
            _StatedNumber(
                digits=found["digits"],
                unit=found["key_unit"] or found["unit"],
                unit_is_attached=bool(found["key_unit"]) or not found["tab"],
            )
            for found in matches
            if found
        ]


def _tolerance(digits: str) -> float:
    """Return half of a number's last digit, as a fraction of the number."""
    mantissa = re.split("[ed]", digits)[0]
    significant = re.sub(r"\D", "", mantissa).lstrip("0")
    return min(0.5 / float(significant), _LARGEST_TOLERANCE)
