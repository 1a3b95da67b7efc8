"""Network analysers' Touchstone files, through scikit-rf, as frames of a stepped radar."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...extras import require
from ...frames import RawBlock
from ...layout import Ports
from ...text import read_text
from ..recording import Recording
from ..stamps import frame_times_ns, make_block
from ..tables.quantities import DECIMAL

if TYPE_CHECKING:
    from ...description import Description

MAX_PORTS = 64
_NUMBERS = re.compile(rf"{DECIMAL}(?: {DECIMAL})*", re.ASCII)


def read_touchstone(path: Path) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """``frequency_hz``, and ``S[frequency, receiving port, driven port]``."""
    require("skrf", "files", "Reading Touchstone")
    from skrf.io.touchstone import Touchstone

    text = io.StringIO(_cleaned(path))
    text.name = "network" + (path.suffix.lower() if _ports(path) else ".ts")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            network = Touchstone(text)
    except (ValueError, IndexError, TypeError, AttributeError, KeyError) as error:
        raise InputError(f"{path} is not valid Touchstone: {error}") from None
    frequency_hz = np.asarray(network.f, np.float64)
    if getattr(network, "frequency_nb", None) not in (None, len(frequency_hz)):
        raise InputError(
            f"{path} is truncated: it has {len(frequency_hz)} of {network.frequency_nb} frequencies"
        )
    if not len(frequency_hz) or not np.isfinite(frequency_hz).all():
        raise InputError(f"{path} holds no usable frequencies")
    return frequency_hz, network.s


def _ports(path: Path) -> int | None:
    found = re.fullmatch(r"\.s(\d{1,4})p", path.suffix.lower())
    return int(found[1]) if found else None


def _cleaned(path: Path) -> str:
    """Plain Touchstone, checked line by line: the library's errors name no line."""
    ports, triangle, option, skipping = _ports(path), False, "", ""
    kept: list[str] = []
    rows: list[tuple[int, int]] = []
    title, frequency = None, -1.0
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
            if not _NUMBERS.fullmatch(line):
                raise InputError(f"{where}: expected numbers, not {original.strip()[:60]!r}")
            cells = line.replace(",", ".").replace("d", "e").split()
            # A two-port file may end in noise figures, which start again at a low frequency.
            if ports == 2 and len(cells) == 5 and float(cells[0]) <= frequency:
                skipping = "noise data"
                continue
            frequency = float(cells[0]) if len(cells) % 2 else frequency
            kept.append(" ".join(cells))
            rows.append((number, len(cells)))
    if title and not option:
        raise InputError(f"{path}, line {title}: expected the option line, as in # GHz S RI R 50")
    if not ports or ports > MAX_PORTS:
        raise InputError(f"{path}: its suffix (.s2p, .s4p) must give 1 to {MAX_PORTS} ports")
    _check_counts(path, rows, 1 + (ports * (ports + 1) if triangle else 2 * ports**2), ports)
    return "\n".join(kept) + "\n"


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


class TouchstoneFrames(Recording):
    """Each file is one frame."""

    def __init__(self, paths: Sequence[Path], description: Description) -> None:
        radar, layout = description.radar, description.input
        if not radar.sweeps_are_spectra:
            raise InputError(f'{paths[0]} holds a frequency sweep: it needs kind = "stepped"')
        self._description, self._frequency_hz = description, radar.frequency_hz
        self._driven = _mapped(
            layout.transmit_ports, radar.frame_labels["transmit"], "transmit_ports"
        )
        receive = layout.receive_ports or layout.transmit_ports
        self._receiving = _mapped(receive, radar.frame_labels["channel"], "receive_ports")
        self.paths = tuple(paths)
        self.frames = len(paths)
        self.frame_bytes = 8 * int(np.prod(radar.frame_shape))
        self.simulated = layout.simulated
        self._first = self._frame(paths[0])

    def read(self, start: int, stop: int) -> RawBlock:
        chosen = range(start, min(stop, self.frames))
        frames = np.stack([self._frame(self.paths[n]) if n else self._first for n in chosen])
        return make_block(frames, start, frame_times_ns(self._description, start, len(frames)))

    def _frame(self, path: Path) -> NDArray[np.complex64]:
        have, network = read_touchstone(path)
        if (highest := max(*self._driven, *self._receiving)) >= network.shape[1]:
            raise InputError(f"{path} has {network.shape[1]} port(s), so no port {highest + 1}")
        want, order = self._frequency_hz, np.argsort(have, kind="stable")
        slack = 0.01 * (want[1] - want[0])
        rows = order[np.minimum(np.searchsorted(have[order], want - slack), len(have) - 1)]
        if len(absent := np.flatnonzero(np.abs(have[rows] - want) > slack)):
            raise InputError(
                f"{path} has {len(have)} frequencies from {have.min():.9g} to {have.max():.9g} Hz, "
                f"but not {want[absent[0]]:.9g} Hz, which band_hz and steps ask for. "
                "sinclair inspect suggests an evenly stepped band"
            )
        chosen = network[np.ix_(rows, self._receiving, self._driven)]
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(chosen.T, np.complex64)


def _mapped(ports: Ports | None, polarizations: Sequence[str], key: str) -> list[int]:
    """Ports from 0. A channel that the radar does not use may read any."""
    numbers = [getattr(ports, name, None) if name != "unused" else 1 for name in polarizations]
    known = [number - 1 for number in numbers if number is not None]
    if len(known) < len(numbers):
        raise InputError(
            f"Touchstone needs the port of each of {', '.join(polarizations)}: under [input], "
            f"write {key} = {{ h = 1, v = 2 }} with your own ports"
        )
    if len(set(known)) < len(known) and "unused" not in polarizations:
        raise InputError(f"[input] {key} gives h and v the same port")
    return known
