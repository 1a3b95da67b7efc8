"""A network analyser with four ports."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .server import ILLEGAL_PARAMETER, ScpiError, ScpiServer

Sweep = Callable[[NDArray[np.float64]], Mapping[str, NDArray[Any]]]
"""One sweep over these frequencies, by names such as ``S21``. Ports left out lead nowhere."""

IDENTITIES = {
    "pna": "Keysight Technologies,N5227B,SIMULATED,A.17.20.07",
    "rohde_schwarz": "Rohde-Schwarz,ZNA43-4Port,SIMULATED,2.90",
    "copper_mountain": "CMT, C4220, SIMULATED, 24.1.0/2",
}
_AT_POWER_ON = {
    "SENS:FREQ:STAR": "10000000",
    "SENS:FREQ:STOP": "20000000000",
    "SENS:SWE:POIN": "201",
    "SENS:SWE:TYPE": "LIN",
    "SENS:SWE:TIME": "0.01",
    "SENS:BWID": "10000",
    "SENS:AVER": "0",
    "SENS:AVER:MODE": "SWE",
    "SENS:CORR:STAT": "0",
    "SOUR:POW": "0",
    "OUTP": "1",
    "FORM:BORD": "NORM",
}
_OWN = {
    "pna": {"SENS:SWE:MODE": "CONT", "TRIG:SOUR": "IMM", "FORM": "ASC,0", "SYST:ACT:CHAN": "1"}
    | {"SYST:CAP:HARD:PORT:COUN": "4", "DISP:WIND:CAT": '"1"', "DISP:WIND:TRAC2:FEED": ""},
    "rohde_schwarz": {"INIT:CONT": "1", "FORM": "ASC,0", "INST:NSEL": "1", "DISP:TRAC:EFE": ""},
    "copper_mountain": {"TRIG:SOUR": "INT", "INIT:CONT": "1", "FORM": "ASC"},
}
_BOUNDS = {
    "SENS:FREQ:STAR": (0, 1.2e12),
    "SENS:FREQ:STOP": (0, 1.2e12),
    "SENS:SWE:POIN": (2, 100_001),
    "SENS:BWID": (1, 1e7),
    "SOUR:POW": (-90, 20),
}
_SYNONYMS = {"FORM:DATA": "FORM", "SENS:AVER:STAT": "SENS:AVER", "INIT": "INIT:IMM"}


class SimulatedAnalyser(ScpiServer):
    def __init__(self, model: str, sweep: Sweep, address: str | None = None) -> None:
        self._model, self._sweep, self.identity = model, sweep, IDENTITIES[model]
        super().__init__(address)

    def _reset(self) -> None:
        super()._reset()
        self.settings = _AT_POWER_ON | _OWN[self._model]
        self._selected = "1" if self._model == "copper_mountain" else "Trc1"
        self.traces = {self._selected: "S11"}
        self._data: Mapping[str, NDArray[Any]] = {}

    def _meddle(self) -> None:
        self.settings["SENS:FREQ:STOP"] = f"{1.1 * float(self.settings['SENS:FREQ:STOP']):.15g}"

    def _header(self, typed: str) -> str:
        """In SCPI's short form, without the suffix 1 that is understood."""

        def short(word: re.Match[str]) -> str:
            return word[0][: 3 if word[0][3] in "AEIOU" else 4]

        header = re.sub(r"(?<=[A-Z])1\b", "", re.sub("[A-Z]{5,}", short, typed))
        name = header.removesuffix("?")
        return _SYNONYMS.get(name, name) + header[len(name) :]

    def _obey(self, header: str, argument: str) -> str | bytes | None:
        words = [word.strip("'\" ") for word in argument.split(",")]
        numbered = re.fullmatch(r"CALC:PAR(\d*):(DEF|DEF\?|SEL)", header)
        if self._model == "copper_mountain" and numbered:
            header, words = numbered[2], [numbered[1] or "1", *words]
        match self._model, header:
            case _, "SYST:ERR?":
                return self._next_error()
            case "pna", "SENS:SWE:MODE" if argument.upper().startswith("SING"):
                self._take()
                self.settings[header] = "HOLD"
            case ("rohde_schwarz", "INIT:IMM") | ("copper_mountain", "TRIG:SING"):
                if self._runs_free():
                    raise ScpiError('-211,"Trigger ignored"')
                self._take()
            case "pna", "CALC:PAR:EXT" if words[0] in self.traces:
                raise ScpiError('+103,"Duplicate measurement name"')
            case ("pna", "CALC:PAR:EXT") | ("rohde_schwarz", "CALC:PAR:SDEF") | (_, "DEF"):
                if not re.fullmatch("S[1-4][1-4]", words[1].upper()) or len(self.traces) > 99:
                    raise ScpiError(ILLEGAL_PARAMETER)
                self.traces[words[0]] = words[1].upper()
            case _, "DEF?":
                return self.traces[words[0]]
            case "copper_mountain", "CALC:PAR:COUN":
                names = map(str, range(1, 1 + min(int(argument), 16)))
                self.traces = {name: self.traces.get(name, "S11") for name in names}
            case _, "CALC:PAR:DEL":
                del self.traces[words[0]]
            case _, "CALC:PAR:SEL" | "SEL":
                self._selected = {name: name for name in self.traces}[words[0]]
            case _, "CALC:PAR:SEL?":
                return self._quoted(self._selected)
            case ("pna", "CALC:PAR:CAT:EXT?") | ("rohde_schwarz", "CALC:PAR:CAT?"):
                return self._quoted(",".join(f"{n},{p}" for n, p in self.traces.items()))
            case "copper_mountain", "CALC:DATA:SDAT?":
                return self._trace()
            case "pna" | "rohde_schwarz", "CALC:DATA?" if argument.upper().startswith("SDAT"):
                return self._trace()
            case _ if header in _BOUNDS:
                if not _BOUNDS[header][0] <= float(argument) <= _BOUNDS[header][1]:
                    raise ScpiError('-222,"Data out of range"')
                self.settings[header], self._data = f"{float(argument):.15g}", {}
            case _:
                return self._setting(header, argument)
        return None

    def _quoted(self, text: str) -> str:
        return f'"{text}"' if self._model == "pna" else f"'{text}'"

    def _runs_free(self) -> bool:
        header, free = {
            "pna": ("SENS:SWE:MODE", "CONT"),
            "rohde_schwarz": ("INIT:CONT", "1"),
            "copper_mountain": ("TRIG:SOUR", "INT"),
        }[self._model]
        return self.settings[header] == free

    def _frequency_hz(self) -> NDArray[np.float64]:
        start, stop = (float(self.settings[f"SENS:FREQ:{end}"]) for end in ("STAR", "STOP"))
        return np.linspace(start, stop, int(self.settings["SENS:SWE:POIN"]))

    def _take(self) -> None:
        frequency_hz = self._frequency_hz()
        with self._simulating():
            self._data = self._sweep(frequency_hz)

    def _trace(self) -> str | bytes:
        if self._runs_free():
            self._take()
        nothing = np.zeros(len(self._frequency_hz()))
        trace = self._data.get(self.traces[self._selected], nothing)
        values, form = np.array(trace, np.complex128).view(np.float64), self.settings["FORM"]
        if form.startswith("ASC"):
            kept = len(values) // (1 + self._is_due("short_reply"))
            return ",".join(f"{value:+.11E}" for value in values[:kept])
        order = "<" if self.settings["FORM:BORD"].startswith("SWAP") else ">"
        return self._block(values.astype(order + ("f4" if "32" in form else "f8")).tobytes())
