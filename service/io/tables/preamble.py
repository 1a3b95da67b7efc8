"""The settings that oscilloscopes write above or beside a CSV's data, in each maker's words."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from .quantities import DECIMAL, hertz_in, parse_number, seconds_in

_INTERVAL = (
    r"(?:sampl(?:e|ing)|time)[ _]?(?:interval|period|step|increment)(?:_s)?"
    r"|[xt]?[ _]?inc(?:rement)?|(?:h|signal)resolution|delta[ _]?[xt]|dt|tinterval"
)
_RATE = r"(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|fs)(?:_hz)?"
_GROUPED = r"[1-9]\d{0,2}(?:(?:[,.]\d{3}){2,}|(?:[ ']\d{3})+)(?:[.,]\d+)?(?![\d.,e])"
_LENGTH = r"record length|segmentsize|blocksize|points|memory length"


class Preamble:
    """Lines of cells that are separated by tabs."""

    def __init__(self, lines: Sequence[str], decimal: str | None) -> None:
        self._lines = [line[:2000] for line in lines]
        self._decimal = decimal or "."

    def interval_s(self, in_time_unit: bool = True) -> tuple[float, float] | None:
        """The time between samples, and how far off its rounding may leave it, as a fraction."""
        found = []
        for keys, size_of, power in ((_INTERVAL, seconds_in, 1), (_RATE, hertz_in, -1)):
            for digits, unit, glued in self._numbers(keys):
                value = parse_number(digits, self._decimal) or 0.0
                # "1G" and "4n" are common too. A unit that is not understood spoils the number.
                size = size_of(unit) or size_of(unit + ("s" if power > 0 else "Hz"))
                if not unit and power > 0 and in_time_unit:
                    size = seconds_in(self.time_unit()) or size
                if size is None and glued:
                    continue
                if 1e-18 < (value := value * (size or 1.0)) < 1e18:
                    figures = re.sub(r"\D", "", re.split("[ed]", digits)[0]).lstrip("0")
                    found.append((value**power, min(0.5 / float(figures), 2e-3)))
        return found[0] if found else None

    def time_unit(self) -> str:
        """Of the time column and the interval, where they do not name their own."""
        return "".join(self.cells("horizontal units?|hunit|xunits?")[:1])

    def samples(self) -> int | None:
        """How many samples each segment is said to have."""
        return self._count(_LENGTH)

    def segments(self) -> int:
        return self._count("segments|fastframe count") or 1

    def trigger_times_s(self) -> list[float]:
        """Of each segment: LeCroy gives each a row, Keysight each a column."""
        cells = [line.split("\t")[-1] for line in self._lines if re.match(r"\d+\t\d\d-\w", line)]
        values = (parse_number(c, self._decimal) for c in self.cells("time since seg 1") or cells)
        return [math.nan if value is None else value for value in values]

    def cells(self, keys: str) -> list[str]:
        """What follows one of ``keys`` at the start of a line: a cell for each channel."""
        pattern = re.compile(rf"(?:{keys})[ :=]*(?:\t|(?<=[:=]))(.*)", re.IGNORECASE)
        rests = [found[1] for line in self._lines if (found := pattern.match(line))]
        return [cell for rest in rests for part in rest.split("\t") if (cell := part.strip(" :"))]

    def settings(self, prefix: str) -> dict[str, float | str]:
        """Those whose keys start so, by their keys in lower case."""
        rows = (line.lower().split("\t") for line in self._lines)
        pairs = (row for row in rows if row[0].startswith(prefix) and len(row) > 1)
        return {row[0]: parse_number(row[1], self._decimal) or row[1] for row in pairs}

    def _count(self, keys: str) -> int | None:
        for digits, unit, glued in self._numbers(keys):
            value = parse_number(digits, self._decimal) or 0.0
            if 1 <= value < 1e15 and not (glued and unit):
                return round(value)
        return None

    def _numbers(self, keys: str) -> list[tuple[str, str, bool]]:
        """Each number after one of ``keys``, its unit, and whether that is in the same cell."""
        pattern = re.compile(
            rf"(?:^|[\t;] *|, +)(?:{keys}) *(?:[(\[]([^)\]]{{0,12}})[)\]])?[\t :=,;]+"
            rf"(?:[a-z]+\d* *: *)?({_GROUPED}|{DECIMAL}) *(\t?)([^\s\d:;,]*)"
        )
        matches = (pattern.search(line.lower()) for line in self._lines)
        return [(m[2], m[1] or m[4], bool(m[1]) or not m[3]) for m in matches if m]
