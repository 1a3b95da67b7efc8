"""Reads the S-parameters that a vector network analyser (VNA) saves in Touchstone 1 or 2.

A file has an option line such as ``# GHz S RI R 50``, and then for each frequency the frequency
and a pair of numbers for each S-parameter, on one line or several. "!" starts a comment. Version 1
gives the number of ports in its suffix, as in .s2p. Version 2 adds keywords in square brackets.

scikit-rf parses the numbers. The text is first checked and tidied here, because the library's
errors name no line, and it takes neither decimal commas nor what spreadsheets add.
"""

from __future__ import annotations

import io
import math
import re
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.support.optional import require
from ...core.support.text import read_text
from ..contents import Trace, VnaSweep
from ..tables.quantities import DECIMAL
from ._reader import FormatReader

MAX_PORTS = 64  # A chosen limit, since a file is loaded whole and grows as the ports' square.
# In a two-port file, the format gives a line of noise parameters a frequency and four numbers, and
# a line of S-parameters a frequency and four pairs.
_NOISE_LINE_NUMBERS = 5
_TWO_PORT_LINE_NUMBERS = 9
_MOST_ONE_DIGIT_PORTS = 9  # With more ports a name needs a comma, as in S1,11 and S11,1.

_NUMBERS = re.compile(rf"{DECIMAL}(?: (?:{DECIMAL}|-inf|nan))*", re.ASCII)


class _FileSection(Enum):
    """The part of the file that a line belongs to. Only NETWORK lines go to scikit-rf."""

    NETWORK = auto()
    INFORMATION = auto()
    """Free text, in which only the keyword that ends it counts."""
    NOISE = auto()
    AFTER_END = auto()
    UNUSED = auto()
    """Lines that are dropped without a warning."""


_SECTION_AFTER_KEYWORD = {
    "begin information": _FileSection.INFORMATION,
    "end information": _FileSection.UNUSED,
    "reference": _FileSection.UNUSED,  # The impedances are not needed: nothing is renormalised.
    "noise data": _FileSection.NOISE,
    "end": _FileSection.AFTER_END,
}


class _DataLine(NamedTuple):
    """A line of S-parameters: where it is in the file, and how many numbers it has."""

    line_number: int
    numbers: int


def read_touchstone(
    path: Path, warnings: list[Diagnostic] | None = None
) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """Return ``frequency_hz`` and ``S[frequency, receiving port, driven port]``.

    A warning about lines that are left out is appended to ``warnings``.
    """
    require("skrf", "files", "Reading Touchstone")
    from skrf.io.touchstone import Touchstone

    cleaner = _TouchstoneCleaner(path)
    text = io.StringIO(cleaner.clean(read_text(path)))
    text.name = "network" + (path.suffix.lower() if _ports_in_suffix(path) else ".ts")
    if warnings is not None:
        warnings += cleaner.warnings()
    try:
        with np.errstate(all="ignore"):  # A value may be NaN, or -inf dB.
            network = Touchstone(text)
    except (ValueError, IndexError, TypeError, AttributeError, KeyError) as error:
        raise InputError(f"{path} is not valid Touchstone: {error}") from None
    # The cleaned text's first frequency is 1, so scikit-rf returns the size of the unit for it.
    unit_hz = network.f[0] if len(network.f) else math.nan
    frequency_hz = np.array(cleaner.frequencies) * unit_hz
    stated = getattr(network, "frequency_nb", None)
    if stated is not None and stated != len(frequency_hz):
        fault = "is truncated" if stated > len(frequency_hz) else "belies its header"
        raise InputError(f"{path} {fault}: it has {len(frequency_hz)} of {stated} frequencies")
    if not len(frequency_hz) or not np.isfinite(frequency_hz).all():
        raise InputError(f"{path} holds no usable frequencies")
    return frequency_hz, network.s


def _ports_in_suffix(path: Path) -> int | None:
    found = re.fullmatch(r"\.s(\d{1,4})p", path.suffix.lower())
    return int(found[1]) if found else None


class _TouchstoneCleaner:
    """Checks a file line by line, and rewrites it as plain Touchstone for scikit-rf.

    The library takes all that follows a step back in frequency for noise parameters, which would
    lose the rest of a sweep whose segments overlap. So the cleaned text has 1, 2, 3 ... in place of
    the frequencies, and the true ones are kept in ``frequencies``.
    """

    def __init__(self, path: Path) -> None:
        self.frequencies: list[float] = []
        """The frequencies, in the unit of the option line."""
        self._path = path
        self._ports = _ports_in_suffix(path)
        self._section = _FileSection.NETWORK
        self._has_option_line = False
        self._is_triangular = False
        """Whether the file gives only the lower or the upper half of each symmetric matrix."""
        self._cleaned: list[str] = []
        self._data_lines: list[_DataLine] = []
        self._first_title_line: int | None = None
        self._first_left_out_line: int | None = None

    def clean(self, text: str) -> str:
        for number, original in enumerate(text.split("\n"), 1):
            uncommented = original.partition("!")[0].lower().replace("\N{MINUS SIGN}", "-")
            line = " ".join(uncommented.split()).strip(" ;,")
            if line.startswith("["):
                self._add_keyword(number, line)
            elif line.startswith("#"):
                self._add_option_line(number, line)
            elif line and self._section is _FileSection.NETWORK:
                self._add_data(number, line, original)
            elif line and self._section in (_FileSection.NOISE, _FileSection.AFTER_END):
                self._leave_out(number, line)
        if self._is_triangular:
            self._force_data_order()
        self._check_whole_file()
        return "\n".join(self._cleaned) + "\n"

    def warnings(self) -> list[Diagnostic]:
        if self._first_left_out_line is None:
            return []
        message = (
            f"{self._path}: from line {self._first_left_out_line} on, noise figures or other rows "
            "are left out"
        )
        return [Diagnostic("touchstone_rows_left_out", message)]

    def _add_keyword(self, number: int, line: str) -> None:
        keyword, _, value = (part.strip() for part in line[1:].partition("]"))
        if self._section is _FileSection.INFORMATION and keyword != "end information":
            return
        self._section = _SECTION_AFTER_KEYWORD.get(keyword, _FileSection.NETWORK)
        if keyword == "number of ports":
            self._ports = int(value) if re.fullmatch("[0-9]{1,4}", value) else 0
        elif keyword == "mixed-mode order":
            raise self._error(number, "save single-ended ports, not mixed modes")
        elif keyword == "matrix format" and value != "full":
            self._is_triangular = True
        if self._section is _FileSection.NETWORK:
            self._cleaned.append(f"[{keyword}] {value}".replace("[version]", "[Version]"))

    def _add_option_line(self, number: int, line: str) -> None:
        """Keep the first option line, with its words in the one order that scikit-rf expects."""
        if self._has_option_line:
            return
        without_impedance = re.sub(r"\br [\d.,e+]+", "", line[1:].replace(";", " "))
        words = without_impedance.replace(",", " ").split()
        # The defaults are the format's: gigahertz, and magnitude with angle.
        unit = next((word for word in words if word in ("hz", "khz", "mhz", "ghz")), "ghz")
        form = next((word for word in words if word in ("db", "ma", "ri")), "ma")
        if others := [word for word in words if word not in (unit, form, "s")]:
            cause = f"expected S-parameters as in # GHz S RI R 50, not {others[0]!r}"
            raise self._error(number, cause)
        self._cleaned.append(f"# {unit} s {form} r 50")
        self._has_option_line = True

    def _add_data(self, number: int, line: str, original: str) -> None:
        if not self._has_option_line and re.match(r"[^-+.\d]", line):
            self._first_title_line = self._first_title_line or number
            return
        cells = _split_numbers(line)
        if cells is None:
            raise self._error(number, f"expected numbers, not {original.strip()[:60]!r}")
        if self._starts_noise_parameters(cells):
            self._section = _FileSection.NOISE
            self._first_left_out_line = number
            return
        if len(cells) % 2:  # A line that starts with a frequency has an odd count of numbers.
            self.frequencies.append(float(cells[0]))
            cells[0] = str(len(self.frequencies))
        self._cleaned.append(" ".join(cells))
        self._data_lines.append(_DataLine(number, len(cells)))

    def _starts_noise_parameters(self, cells: list[str]) -> bool:
        """Return whether a two-port file starts again at a low frequency, with a short line."""
        if self._ports != 2 or len(cells) != _NOISE_LINE_NUMBERS:
            return False
        return float(cells[0]) <= (self.frequencies[-1] if self.frequencies else -1)

    def _leave_out(self, number: int, line: str) -> None:
        self._first_left_out_line = self._first_left_out_line or number
        is_full_line = len(re.split("[ ;]+|, ", line)) == _TWO_PORT_LINE_NUMBERS
        if self._section is _FileSection.NOISE and is_full_line:
            # What looked like the first line of noise parameters was a damaged line of data.
            cause = f"S-parameters follow line {self._first_left_out_line}, which is short"
            raise self._error(number, cause)

    def _force_data_order(self) -> None:
        """State the order 12_21, since with 21_12 scikit-rf leaves a triangular file's S12 unset.

        The order means nothing in such a file, where S12 and S21 are one number.
        """
        self._cleaned = [re.sub(r"(data order\]).*", r"\1 12_21", line) for line in self._cleaned]
        if self._ports == 2 and not any("data order]" in line for line in self._cleaned):
            self._cleaned.insert(1, "[two-port data order] 12_21")

    def _check_whole_file(self) -> None:
        if self._first_title_line and not self._has_option_line:
            cause = "expected the option line, as in # GHz S RI R 50"
            raise self._error(self._first_title_line, cause)
        if not self._ports or self._ports > MAX_PORTS:
            raise InputError(
                f"{self._path}: its suffix (.s2p, .s4p) must give 1 to {MAX_PORTS} ports"
            )
        if not self._data_lines:
            raise InputError(f"{self._path} holds no frequencies")
        self._check_counts(self._ports)

    def _check_counts(self, ports: int) -> None:
        """Refuse a file unless each frequency starts a line, and has all its numbers."""
        parameters = ports * (ports + 1) // 2 if self._is_triangular else ports**2
        needed = 1 + 2 * parameters
        so_far = 0
        for line in self._data_lines:
            has_frequency = line.numbers % 2 == 1
            if has_frequency != (so_far == 0) or so_far + line.numbers > needed:
                cut = "is truncated, or " if line is self._data_lines[-1] else ""
                raise self._error(
                    line.line_number,
                    f"the file {cut}does not have the {needed} numbers for each frequency that "
                    f"{ports} ports need",
                )
            so_far = (so_far + line.numbers) % needed
        if so_far:
            raise InputError(
                f"{self._path} is truncated: the last frequency has {so_far} of {needed} numbers"
            )

    def _error(self, number: int, cause: str) -> InputError:
        return InputError(f"{self._path}, line {number}: {cause}")


def _split_numbers(line: str) -> list[str] | None:
    """Return a line's numbers as Python writes them, or None if it holds anything else."""
    # A comma separates numbers if points mark the decimals, or if nothing else separates them.
    commas_separate = "." in line or not re.search("[ ;]", line)
    line = " ".join(re.split(r"[ ;,]+" if commas_separate else r"[ ;]+|, ", line))
    line = re.sub(r"-(?:infinity|1[.,]#inf\d*|∞)", "-inf", line)  # A magnitude of 0 is -inf dB.
    if not _NUMBERS.fullmatch(line):
        return None
    return line.replace(",", ".").replace("d", "e").split()


def _read_sweep(path: Path, layout: InputLayout) -> VnaSweep:
    warnings: list[Diagnostic] = []
    frequency_hz, network = read_touchstone(path, warnings)
    ports = network.shape[1]
    comma = "," if ports > _MOST_ONE_DIGIT_PORTS else ""
    traces = [
        Trace(f"S{row + 1}{comma}{column + 1}", network[None, :, row, column], (row, column))
        for row, column in np.ndindex(ports, ports)
    ]
    return VnaSweep(path, f"Touchstone, {ports} port(s)", frequency_hz, traces, tuple(warnings))


READER = FormatReader("touchstone", "Touchstone", _read_sweep, suffix=r"\.(s\d+p|ts)")
