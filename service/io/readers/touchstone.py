"""Network analysers' Touchstone files, through scikit-rf."""

from __future__ import annotations

import io
import math
import re
from pathlib import Path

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

MAX_PORTS = 64
_NUMBERS = re.compile(rf"{DECIMAL}(?: (?:{DECIMAL}|-inf|nan))*", re.ASCII)


def read_touchstone(
    path: Path, notes: list[Diagnostic] | None = None
) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """``frequency_hz``, and ``S[frequency, receiving port, driven port]``. Adds to ``notes``."""
    require("skrf", "files", "Reading Touchstone")
    from skrf.io.touchstone import Touchstone

    cleaned, frequencies = _cleaned(path, [] if notes is None else notes)
    text = io.StringIO(cleaned)
    text.name = "network" + (path.suffix.lower() if _ports(path) else ".ts")
    try:
        with np.errstate(all="ignore"):  # cells may hold nan, or -inf dB
            network = Touchstone(text)
    except (ValueError, IndexError, TypeError, AttributeError, KeyError) as error:
        raise InputError(f"{path} is not valid Touchstone: {error}") from None
    frequency_hz = np.array(frequencies) * (network.f[0] if len(network.f) else math.nan)
    if (stated := getattr(network, "frequency_nb", None)) not in (None, len(frequency_hz)):
        fault = "is truncated" if stated > len(frequency_hz) else "belies its header"
        raise InputError(f"{path} {fault}: it has {len(frequency_hz)} of {stated} frequencies")
    if not len(frequency_hz) or not np.isfinite(frequency_hz).all():
        raise InputError(f"{path} holds no usable frequencies")
    return frequency_hz, network.s


def _ports(path: Path) -> int | None:
    found = re.fullmatch(r"\.s(\d{1,4})p", path.suffix.lower())
    return int(found[1]) if found else None


def _cleaned(path: Path, notes: list[Diagnostic]) -> tuple[str, list[float]]:
    """Plain Touchstone, checked line by line, as the library's errors name no line.

    It would take all that follows a step back in frequency for noise figures. So the rows that
    it gets count from 1, and their frequencies are returned beside them.
    """
    ports, triangle, option, skipping = _ports(path), False, "", ""
    kept: list[str] = []
    rows: list[tuple[int, int]] = []
    frequencies: list[float] = []
    title, left_out = None, 0
    for number, original in enumerate(read_text(path).split("\n"), 1):
        line = " ".join(original.partition("!")[0].lower().replace("\u2212", "-").split())
        line, where = line.strip(" ;,"), f"{path}, line {number}"
        if line.startswith("["):
            keyword, _, value = (part.strip() for part in line[1:].partition("]"))
            if skipping == "begin information" and keyword != "end information":
                continue
            # The references only say what the waves are measured against.
            unused = ("reference", "begin information", "end information", "noise data", "end")
            skipping = keyword if keyword in unused else ""
            if keyword == "number of ports":
                ports = int(value) if re.fullmatch("[0-9]{1,4}", value) else 0
            if keyword == "mixed-mode order":
                raise InputError(f"{where}: save single-ended ports, not mixed modes")
            triangle = triangle or (keyword == "matrix format" and value != "full")
            kept += [] if skipping else [f"[{keyword}] {value}".replace("[version]", "[Version]")]
        elif line.startswith("#"):
            kept += [] if option else [option := _option(line, where)]
        elif line and not skipping:
            if not option and re.match(r"[^-+.\d]", line):
                title = title or number
                continue
            # A comma separates if points mark the decimals, or if nothing else does.
            separates = "." in line or not re.search("[ ;]", line)
            line = " ".join(re.split(r"[ ;,]+" if separates else r"[ ;]+|, ", line))
            line = re.sub(r"-(?:infinity|1[.,]#inf\d*|∞)", "-inf", line)  # nothing, in dB
            if not _NUMBERS.fullmatch(line):
                raise InputError(f"{where}: expected numbers, not {original.strip()[:60]!r}")
            cells = line.replace(",", ".").replace("d", "e").split()
            # A two-port file may end in noise figures, which start again at a low frequency.
            if (
                ports == 2
                and len(cells) == 5
                and float(cells[0]) <= max(frequencies[-1:], default=-1)
            ):
                skipping, left_out = "noise data", number
                continue
            if len(cells) % 2:
                frequencies.append(float(cells[0]))
                cells[0] = str(len(frequencies))
            kept.append(" ".join(cells))
            rows.append((number, len(cells)))
        elif line and skipping in ("noise data", "end"):
            left_out = left_out or number
            if skipping == "noise data" and len(re.split("[ ;]+|, ", line)) == 9:
                raise InputError(f"{where}: S-parameters follow line {left_out}, which is short")
    if left_out:
        notes.append(
            Diagnostic(
                "touchstone_rows_left_out",
                f"{path}: from line {left_out} on, noise figures or other rows are left out",
            )
        )
    if triangle:  # the order means nothing then, and with 21_12 the library leaves S12 unset
        kept = [re.sub(r"(data order\]).*", r"\1 12_21", line) for line in kept]
        if ports == 2 and not any("data order]" in line for line in kept):
            kept.insert(1, "[two-port data order] 12_21")
    if title and not option:
        raise InputError(f"{path}, line {title}: expected the option line, as in # GHz S RI R 50")
    if not ports or ports > MAX_PORTS:
        raise InputError(f"{path}: its suffix (.s2p, .s4p) must give 1 to {MAX_PORTS} ports")
    _check_counts(path, rows, 1 + (ports * (ports + 1) if triangle else 2 * ports**2), ports)
    return "\n".join(kept) + "\n", frequencies


def _option(line: str, where: str) -> str:
    """Its words may come in any order; the library expects one."""
    words = re.sub(r"\br [\d.,e+]+", "", line[1:].replace(";", " ")).replace(",", " ").split()
    unit = next((word for word in words if word in ("hz", "khz", "mhz", "ghz")), "ghz")
    form = next((word for word in words if word in ("db", "ma", "ri")), "ma")
    if others := [word for word in words if word not in (unit, form, "s")]:
        raise InputError(f"{where}: expected S-parameters as in # GHz S RI R 50, not {others[0]!r}")
    return f"# {unit} s {form} r 50"


def _check_counts(path: Path, rows: list[tuple[int, int]], needed: int, ports: int) -> None:
    if not rows:
        raise InputError(f"{path} holds no frequencies")
    have = 0
    for number, count in rows:
        # A frequency's first line has an odd count of numbers, and the rest have pairs.
        if count % 2 != (have == 0) or (have := have + count) > needed:
            cut = "is truncated, or " if number == rows[-1][0] else ""
            raise InputError(
                f"{path}, line {number}: the file {cut}does not have the {needed} numbers for "
                f"each frequency that {ports} ports need"
            )
        have %= needed
    if have:
        raise InputError(f"{path} is truncated: the last frequency has {have} of {needed} numbers")


def _read(path: Path, layout: InputLayout) -> VnaSweep:
    notes: list[Diagnostic] = []
    frequency_hz, network = read_touchstone(path, notes)
    ports = network.shape[1]
    between = "," if ports > 9 else ""
    traces = [
        Trace(f"S{row + 1}{between}{column + 1}", network[None, :, row, column], (row, column))
        for row, column in np.ndindex(ports, ports)
    ]
    return VnaSweep(path, f"Touchstone, {ports} port(s)", frequency_hz, traces, tuple(notes))


READER = FormatReader("touchstone", "Touchstone", _read, suffix=r"\.(s\d+p|ts)")
