"""A simulated four-port vector network analyser (VNA), which answers SCPI on loopback.

It speaks the commands of a Keysight PNA, a Rohde & Schwarz ZNA or a Copper Mountain VNA, as far as
a driver needs them to set a sweep, define traces, trigger and fetch. The S-parameters come from a
function that ``bench.py`` or a test supplies.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .server import ILLEGAL_PARAMETER, OUT_OF_RANGE, ScpiError, ScpiServer

SweepFunction = Callable[[NDArray[np.float64]], Mapping[str, NDArray[Any]]]
"""Measures at these frequencies, and gives traces by names such as ``S21``. Others read zero."""

IDENTITIES = {
    "pna": "Keysight Technologies,N5227B,SIMULATED,A.17.20.07",
    "rohde_schwarz": "Rohde-Schwarz,ZNA43-4Port,SIMULATED,2.90",
    "copper_mountain": "CMT, C4220, SIMULATED, 24.1.0/2",
}
# The settings after power-on: first those that all the models have, and then each model's own.
_COMMON_SETTINGS = {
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
_MODEL_SETTINGS = {
    "pna": {"SENS:SWE:MODE": "CONT", "TRIG:SOUR": "IMM", "FORM": "ASC,0", "SYST:ACT:CHAN": "1"}
    | {"SYST:CAP:HARD:PORT:COUN": "4", "DISP:WIND:CAT": '"1"', "DISP:WIND:TRAC2:FEED": ""},
    "rohde_schwarz": {"INIT:CONT": "1", "FORM": "ASC,0", "INST:NSEL": "1", "DISP:TRAC:EFE": ""},
    "copper_mountain": {"TRIG:SOUR": "INT", "INIT:CONT": "1", "FORM": "ASC"},
}
# The setting, and its value, with which each model sweeps continuously by itself.
_FREE_RUNNING = {
    "pna": ("SENS:SWE:MODE", "CONT"),
    "rohde_schwarz": ("INIT:CONT", "1"),
    "copper_mountain": ("TRIG:SOUR", "INT"),
}
# The limits of the numeric settings. They are chosen wide, and are not those of any real model.
_RANGES = {
    "SENS:FREQ:STAR": (0, 1.2e12),
    "SENS:FREQ:STOP": (0, 1.2e12),
    "SENS:SWE:POIN": (2, 100_001),
    "SENS:BWID": (1, 1e7),
    "SOUR:POW": (-90, 20),
}
# These chosen limits keep a client from using memory without bound.
_MOST_NAMED_TRACES = 100
_MOST_NUMBERED_TRACES = 16
_SYNONYMS = {"FORM:DATA": "FORM", "SENS:AVER:STAT": "SENS:AVER", "INIT": "INIT:IMM"}


class SimulatedAnalyser(ScpiServer):
    """A VNA of one of the models in :data:`IDENTITIES`, with a single measurement channel."""

    def __init__(self, model: str, sweep: SweepFunction, address: str | None = None) -> None:
        self._model = model
        self._sweep = sweep
        self.identity = IDENTITIES[model]
        super().__init__(address)

    def _reset(self) -> None:
        super()._reset()
        self.settings = _COMMON_SETTINGS | _MODEL_SETTINGS[self._model]
        self._selected = "1" if self._model == "copper_mountain" else "Trc1"
        self.traces = {self._selected: "S11"}
        """The S-parameter of each trace, by the trace's name or number."""
        self._last_sweep: Mapping[str, NDArray[Any]] = {}

    def _change_a_setting(self) -> None:
        self.settings["SENS:FREQ:STOP"] = f"{1.1 * float(self.settings['SENS:FREQ:STOP']):.15g}"

    def _canonical_header(self, header: str) -> str:
        """Return a header in SCPI's short form, and without the default suffix 1.

        A long keyword's short form is its first four letters, or three if the fourth is a vowel.
        """

        def shorten(word: re.Match[str]) -> str:
            return word[0][:3] if word[0][3] in "AEIOU" else word[0][:4]

        short = re.sub(r"(?<=[A-Z])1\b", "", re.sub("[A-Z]{5,}", shorten, header))
        name = short.removesuffix("?")
        return _SYNONYMS.get(name, name) + short[len(name) :]

    def _execute(self, header: str, argument: str) -> str | bytes | None:
        match self._model, header:
            case _, "SYST:ERR?":
                return self._next_error()
            case "pna", "SENS:SWE:MODE" if argument.upper().startswith("SING"):
                self._acquire()
                self.settings[header] = "HOLD"
            case ("rohde_schwarz", "INIT:IMM") | ("copper_mountain", "TRIG:SING"):
                if self._is_free_running():
                    raise ScpiError('-211,"Trigger ignored"')
                self._acquire()
            case "copper_mountain", "CALC:DATA:SDAT?":
                return self._trace()
            case "pna" | "rohde_schwarz", "CALC:DATA?" if argument.upper().startswith("SDAT"):
                return self._trace()
            case _ if header.startswith("CALC:PAR"):
                return self._execute_trace_command(header, argument)
            case _ if header in _RANGES:
                self._set_number(header, float(argument))
            case _:
                return self._access_setting(header, argument)
        return None

    def _execute_trace_command(self, header: str, argument: str) -> str | None:
        """Define, delete, select or list traces. Copper Mountain numbers them; others name them."""
        words = [word.strip("'\" ") for word in argument.split(",")]
        numbered = re.fullmatch(r"CALC:PAR(\d*):(DEF|DEF\?|SEL)", header)
        if self._model == "copper_mountain" and numbered:
            return self._execute_numbered(numbered[1] or "1", numbered[2], words[0])
        match self._model, header:
            case "pna", "CALC:PAR:EXT" if words[0] in self.traces:
                raise ScpiError('+103,"Duplicate measurement name"')
            case ("pna", "CALC:PAR:EXT") | ("rohde_schwarz", "CALC:PAR:SDEF"):
                self._define_trace(words[0], words[1])
            case "copper_mountain", "CALC:PAR:COUN":
                numbers = map(str, range(1, 1 + min(int(argument), _MOST_NUMBERED_TRACES)))
                self.traces = {number: self.traces.get(number, "S11") for number in numbers}
            case _, "CALC:PAR:DEL":
                del self.traces[words[0]]
            case _, "CALC:PAR:SEL":
                self._select_trace(words[0])
            case _, "CALC:PAR:SEL?":
                return self._quoted(self._selected)
            case ("pna", "CALC:PAR:CAT:EXT?") | ("rohde_schwarz", "CALC:PAR:CAT?"):
                return self._quoted(",".join(f"{name},{s}" for name, s in self.traces.items()))
            case _:
                return self._access_setting(header, argument)
        return None

    def _execute_numbered(self, number: str, verb: str, parameter: str) -> str | None:
        if verb == "DEF?":
            return self.traces[number]
        if verb == "DEF":
            self._define_trace(number, parameter)
        else:
            self._select_trace(number)
        return None

    def _define_trace(self, name: str, parameter: str) -> None:
        is_known = re.fullmatch("S[1-4][1-4]", parameter.upper())
        if not is_known or len(self.traces) >= _MOST_NAMED_TRACES:
            raise ScpiError(ILLEGAL_PARAMETER)
        self.traces[name] = parameter.upper()

    def _select_trace(self, name: str) -> None:
        if name not in self.traces:
            raise ScpiError(ILLEGAL_PARAMETER)
        self._selected = name

    def _set_number(self, header: str, value: float) -> None:
        """Change a setting of the sweep, which clears the traces."""
        low, high = _RANGES[header]
        if not low <= value <= high:
            raise ScpiError(OUT_OF_RANGE)
        self.settings[header] = f"{value:.15g}"
        self._last_sweep = {}

    def _quoted(self, text: str) -> str:
        return f'"{text}"' if self._model == "pna" else f"'{text}'"

    def _is_free_running(self) -> bool:
        header, value = _FREE_RUNNING[self._model]
        return self.settings[header] == value

    def _frequency_hz(self) -> NDArray[np.float64]:
        start, stop = (float(self.settings[f"SENS:FREQ:{end}"]) for end in ("STAR", "STOP"))
        return np.linspace(start, stop, int(self.settings["SENS:SWE:POIN"]))

    def _acquire(self) -> None:
        frequency_hz = self._frequency_hz()
        with self._simulating():
            self._last_sweep = self._sweep(frequency_hz)

    def _trace(self) -> str | bytes:
        """Return the selected trace's real and imaginary parts, in the format that is set."""
        if self._is_free_running():
            self._acquire()
        zeros = np.zeros(len(self._frequency_hz()))
        trace = self._last_sweep.get(self.traces[self._selected], zeros)
        values = np.array(trace, np.complex128).view(np.float64)
        data_format = self.settings["FORM"]
        if data_format.startswith("ASC"):
            if self._take_fault("short_reply"):
                values = values[: len(values) // 2]
            return ",".join(f"{value:+.11E}" for value in values)
        order = "<" if self.settings["FORM:BORD"].startswith("SWAP") else ">"
        precision = "f4" if "32" in data_format else "f8"
        return self._binary_block(values.astype(order + precision).tobytes())
