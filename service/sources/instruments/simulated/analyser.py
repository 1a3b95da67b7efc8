"""A simulated four-port vector network analyser (VNA), which answers SCPI on loopback.

It speaks the commands of a Keysight PNA, ENA or FieldFox, a Rohde & Schwarz ZNA or a Copper
Mountain VNA, as far as a driver needs them to set a sweep, define traces, trigger and fetch. The
S-parameters come from a function that ``bench.py`` or a test supplies.

It also has the habits by which the real models spoil a radar's data. A PNA ramps its source, and
needs a selected trace for some commands. A trace may have a time gate. A FieldFox gives a running
mean of its sweeps, and a Copper Mountain does not tell the time of a sweep.
"""

from __future__ import annotations

import re
from collections import deque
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
    "ena": "Agilent Technologies,E5071C,SIMULATED,B.13.30",
    "fieldfox": "Keysight Technologies,N9918A,SIMULATED,A.11.55",
}
# The settings after power-on: first those that all the models have, and then each model's own.
_COMMON_SETTINGS = {
    "SENS:FREQ:STAR": "10000000",
    "SENS:FREQ:STOP": "20000000000",
    "SENS:SWE:POIN": "201",
    "SENS:BWID": "10000",
    "SENS:AVER:MODE": "SWE",
    "SENS:CORR:STAT": "0",
    "SOUR:POW": "0",
    "FORM:BORD": "NORM",
}
_BENCH_SETTINGS = {"SENS:SWE:TYPE": "LIN", "SENS:SWE:TIME": "0.01", "SENS:AVER": "0", "OUTP": "1"}
_BUS_SETTINGS = _BENCH_SETTINGS | {"TRIG:SOUR": "INT", "INIT:CONT": "1", "FORM": "ASC"}
_MODEL_SETTINGS = {
    "pna": _BENCH_SETTINGS
    | {"SENS:SWE:MODE": "CONT", "TRIG:SOUR": "IMM", "FORM": "ASC,0", "SYST:ACT:CHAN": "1"}
    | {"SYST:CAP:HARD:PORT:COUN": "4", "DISP:WIND:CAT": '"1"', "DISP:WIND:TRAC2:FEED": ""}
    | {"SENS:SWE:GEN": "ANAL"},
    "rohde_schwarz": _BENCH_SETTINGS
    | {"INIT:CONT": "1", "FORM": "ASC,0", "INST:NSEL": "1", "DISP:TRAC:EFE": ""}
    | {"SENS:SWE:GEN": "STEP"},
    "copper_mountain": _BUS_SETTINGS | {"SENS:SWE:TIME": "0"},
    "ena": _BUS_SETTINGS | {"SENS:SWE:GEN": "STEP"},
    "fieldfox": {"INST": '"NA"', "INIT:CONT": "1", "FORM": "ASC,0", "SENS:AVER:COUN": "1"}
    | {"SENS:SWE:MTIM": "0.01"},
}
# The setting, and its value, with which each model sweeps continuously by itself.
_FREE_RUNNING = {
    "pna": ("SENS:SWE:MODE", "CONT"),
    "rohde_schwarz": ("INIT:CONT", "1"),
    "copper_mountain": ("TRIG:SOUR", "INT"),
    "ena": ("TRIG:SOUR", "INT"),
    "fieldfox": ("INIT:CONT", "1"),
}
_NUMBERED_MODELS = ("copper_mountain", "ena", "fieldfox")  # The other models name their traces.
_TIME_GATE, _TIME_DOMAIN = "CALC:FILT:TIME:STAT", "CALC:TRAN:TIME:STAT"
_NO_SELECTION = '+104,"CALC measurement selection set to none"'
_STEPS_UP_TO_HZ = 1e3  # At this IF bandwidth or less, a PNA steps its source unasked.
_GAUSSIAN_LOSS_DB = 12  # A Gaussian filter loses this much at one 3 dB bandwidth from its centre.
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
_SYNONYMS = {
    "FORM:DATA": "FORM",
    "SENS:AVER:STAT": "SENS:AVER",
    "INIT": "INIT:IMM",
    "INST:SEL": "INST",
}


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
        self._selected = "1" if self._model in _NUMBERED_MODELS else "Trc1"
        self.traces = {self._selected: "S11"}
        """The S-parameter of each trace, by the trace's name or number."""
        self.processing: set[tuple[str, str]] = set()
        """The processing that is switched on, as pairs of a trace and a header."""
        self._sweeps: deque[Mapping[str, NDArray[Any]]] = deque()
        """The latest sweep, after any earlier ones that a running mean includes."""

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
            case ("rohde_schwarz" | "fieldfox", "INIT:IMM") | (
                "copper_mountain" | "ena",
                "TRIG:SING",
            ):
                if self._is_free_running():
                    raise ScpiError('-211,"Trigger ignored"')
                self._acquire()
            case "copper_mountain", "SENS:DATA:CORR?":
                return self._encode(self._measured(argument.upper()))
            case "pna", "SENS:CORR:STAT" | "SENS:CORR:STAT?" if self._selected not in self.traces:
                raise ScpiError(_NO_SELECTION)
            case _ if header.startswith("CALC:"):
                return self._execute_calculate(header, argument)
            case _ if header in _RANGES:
                self._set_number(header, float(argument))
            case _:
                return self._access_setting(header, argument)
        return None

    def _execute_calculate(self, header: str, argument: str) -> str | bytes | None:
        """Run a command of the subsystem CALC, which mostly acts on the selected trace."""
        if header.startswith("CALC:PAR") and header != "CALC:PAR:DEL":
            return self._execute_trace_command(header, argument)
        if self._selected not in self.traces:
            raise ScpiError(_NO_SELECTION)
        is_numbered = self._model in _NUMBERED_MODELS
        if f"{header} {argument[:4].upper()}".strip() == (
            "CALC:DATA:SDAT?" if is_numbered else "CALC:DATA? SDAT"
        ):
            return self._trace()
        if header == "CALC:PAR:DEL":
            del self.traces[name := argument.strip("'\"")]
            self.processing = {entry for entry in self.processing if entry[0] != name}
            return None
        if header.removesuffix("?") not in (_TIME_GATE, _TIME_DOMAIN):
            return self._access_setting(header, argument)
        entry = self._selected, header.removesuffix("?")
        if header.endswith("?"):
            return str(int(entry in self.processing))
        self.processing.discard(entry)
        if argument.upper() in ("1", "ON"):
            self.processing.add(entry)
        return None

    def _execute_trace_command(self, header: str, argument: str) -> str | None:
        """Define, select or list traces."""
        words = [word.strip("'\" ") for word in argument.split(",")]
        numbered = re.fullmatch(r"CALC:PAR(\d*):(DEF|DEF\?|SEL)", header)
        if self._model in _NUMBERED_MODELS and numbered:
            return self._execute_numbered(numbered[1] or "1", numbered[2], words[0])
        match self._model, header:
            case "pna", "CALC:PAR:EXT" if words[0] in self.traces:
                raise ScpiError('+103,"Duplicate measurement name"')
            case ("pna", "CALC:PAR:EXT") | ("rohde_schwarz", "CALC:PAR:SDEF"):
                self._define_trace(words[0], words[1])
            case "copper_mountain" | "ena" | "fieldfox", "CALC:PAR:COUN":
                numbers = map(str, range(1, 1 + min(int(argument), _MOST_NUMBERED_TRACES)))
                self.traces = {number: self.traces.get(number, "S11") for number in numbers}
            case "copper_mountain" | "ena" | "fieldfox", "CALC:PAR:COUN?":
                return str(len(self.traces))
            case "pna", "CALC:PAR:MNUM":
                self._select_trace(list(self.traces)[int(argument) - 1])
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
        self._sweeps.clear()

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
            sweep = self._sweep(frequency_hz)
        ramps = self.settings.get("SENS:SWE:GEN", "").startswith("ANAL")
        if ramps and float(self.settings["SENS:BWID"]) > _STEPS_UP_TO_HZ:
            sweep = {name: _with_ramp_loss(trace) for name, trace in sweep.items()}
        count = int(self.settings.get("SENS:AVER:COUN", 1))
        self._sweeps = deque([*self._sweeps, sweep], max(1, count))

    def _measured(self, parameter: str) -> NDArray[np.complex128]:
        """Return an S-parameter before any trace's own processing."""
        if self._is_free_running():
            self._acquire()
        zeros = np.zeros(len(self._frequency_hz()))
        traces = [sweep.get(parameter, zeros) for sweep in self._sweeps] or [zeros]
        return np.array(np.mean(traces, axis=0), np.complex128)

    def _trace(self) -> str | bytes:
        """Return the selected trace. Its time gate keeps the nearest quarter of the delays."""
        trace = self._measured(self.traces[self._selected])
        if (self._selected, _TIME_GATE) in self.processing:
            trace = np.fft.fft(np.fft.ifft(trace)[: len(trace) // 4], len(trace))
        if (self._selected, _TIME_DOMAIN) in self.processing:
            trace = np.fft.ifft(trace)
        return self._encode(trace)

    def _encode(self, trace: NDArray[Any]) -> str | bytes:
        """Return a trace's real and imaginary parts, in the format that is set."""
        values = np.array(trace, np.complex128).view(np.float64)
        data_format = self.settings["FORM"]
        if data_format.startswith("ASC"):
            if self._take_fault("short_reply"):
                values = values[: len(values) // 2]
            return ",".join(f"{value:+.11E}" for value in values)
        order = "<" if self.settings["FORM:BORD"].startswith("SWAP") else ">"
        precision = "f4" if "32" in data_format else "f8"
        return self._binary_block(values.astype(order + precision).tobytes())


def _with_ramp_loss(trace: NDArray[Any]) -> NDArray[Any]:
    """Return a trace as a source that ramps would measure it.

    If a point takes 1 / IF bandwidth, an echo is off the IF filter's centre by the frequency step
    times its delay, in bandwidths. That product is the echo's share of the unambiguous range. The
    filter's Gaussian shape is this model's own assumption.
    """
    offset = np.arange(len(trace)) / len(trace)
    return np.fft.fft(np.fft.ifft(trace) * 10 ** (-_GAUSSIAN_LOSS_DB * offset**2 / 20))
