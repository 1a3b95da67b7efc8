"""An oscilloscope with four channels of eight bits, and segmented memory."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .server import ILLEGAL_PARAMETER, ScpiError, ScpiServer

Burst = Callable[[int], tuple[Mapping[int, NDArray[Any]], NDArray[np.float64]]]
"""For so many triggers: volts ``[segment, sample]`` by channel, and seconds since the first."""

VOLTS_PER_STEP = 1 / 256
IDENTITIES = {
    "lecroy": "LECROY,WP254HD,SIMULATED,9.8.0",
    "keysight": "KEYSIGHT TECHNOLOGIES,DSOS254A,SIMULATED,06.74.00402",
    "tektronix": "TEKTRONIX,MSO64B,SIMULATED,CF:91.1CT FV:2.0.3",
}
_AT_POWER_ON = {
    "lecroy": {"CHDR": "SHORT", "CFMT": "DEF9,BYTE,BIN", "CORD": "HI", "WFSU": "", "TRMD": "AUTO"}
    | {"SAMPLEMODE": "REALTIME", "NUMSEGMENTS": "10"},
    "keysight": {"ACQ:MODE": "RTIM", "ACQ:SEGM:COUN": "2", "WAV:FORM": "BYTE", "WAV:BYT": "MSBF"}
    | {"WAV:SEGM:ALL": "0", "WAV:SOUR": "CHAN1", "SYST:HEAD": "0", "WAV:UNS": "1", "RST": "RUN"},
    "tektronix": {"HOR:FAST:STATE": "0", "HOR:FAST:COUN": "2", "ACQ:STOPA": "RUNSTOP", "HEAD": "0"}
    | {"ACQ:STATE": "1", "DAT:ENC": "RIB", "DAT:WID": "1", "DAT:SOU": "CH1", "DAT:STAR": "1"}
    | {"DAT:STOP": "1000", "DAT:FRAMESTAR": "1", "DAT:FRAMESTOP": "1", "HOR:FAST:SUMF:STATE": "0"},
}
# The setting that turns segments on, its value then, and the setting that counts them.
_SEGMENTS = {
    "lecroy": ("SAMPLEMODE", "SEQUENCE", "NUMSEGMENTS"),
    "keysight": ("ACQ:MODE", "SEGM", "ACQ:SEGM:COUN"),
    "tektronix": ("HOR:FAST:STATE", "1", "HOR:FAST:COUN"),
}
_MEMORY_SAMPLES = 1 << 25


class SimulatedOscilloscope(ScpiServer):
    """Its time base and its channels' scales outlast a power cycle, as a front panel's do."""

    def __init__(
        self, model: str, burst: Burst, rate_hz: float, samples: int, address: str | None = None
    ) -> None:
        self._model, self._burst, self._samples = model, burst, samples
        self.identity, self.vicp, self.rate_hz = IDENTITIES[model], model == "lecroy", rate_hz
        self.scales = dict.fromkeys(range(1, 5), (VOLTS_PER_STEP, 0.0))
        """By channel: the volts of one step, and those at the middle of the screen."""
        super().__init__(address)

    def _reset(self) -> None:
        super()._reset()
        self.settings = dict(_AT_POWER_ON[self._model])
        self._volts: Mapping[int, NDArray[Any]] = {}
        self._times_s, self._began = np.zeros(1), datetime.now(UTC)

    def _meddle(self) -> None:
        name = _SEGMENTS[self._model][2]
        self.settings[name] = str(int(self.settings[name]) + 1)

    def _obey(self, header: str, argument: str) -> str | bytes | None:
        if re.fullmatch(r"C[1-4]:TRA|CHAN[1-4]:DISP|SEL:CH[1-4]", header):
            return None
        obey = {"lecroy": self._lecroy, "keysight": self._keysight, "tektronix": self._tektronix}
        return obey[self._model](header, argument)

    def _take(self) -> None:
        switch, on, count = _SEGMENTS[self._model]
        segments = int(self.settings[count]) if self.settings[switch] == on else 1
        if not 0 < segments * self._samples <= _MEMORY_SAMPLES:
            raise ScpiError('-225,"Out of memory"')
        self._began = datetime.now(UTC)
        with self._simulating():
            self._volts, self._times_s = self._burst(segments)

    def _codes(self, channel: int, wide: bool, little: bool) -> NDArray[Any]:
        """``[segment, sample]``. The eight bits are at the top of a word."""
        step, middle = self.scales[channel]
        volts = self._volts.get(channel, np.zeros((len(self._times_s), self._samples)))
        codes = np.rint((volts - middle) / step).clip(-128, 127) * 256**wide
        return np.asarray(codes, "<>"[not little] + ("i2" if wide else "i1"))

    def _lecroy(self, header: str, argument: str) -> str | bytes | None:
        if header == "VBS":
            found = re.fullmatch(
                r"'app\.Acquisition\.Horizontal\.(\w+) = \"?([^\"']+)\"?'", argument
            )
            if found is None:
                raise ScpiError(ILLEGAL_PARAMETER)
            if found[1] != "SampleRate":
                return self._setting(found[1].upper(), found[2])
            self.rate_hz = _rate_hz(found[2])
        elif header == "ARM":
            self._take()
            self.settings["TRMD"] = "STOP"
        elif header in ("CMR?", "EXR?"):
            failed = bool(self._queue)
            self._queue.clear()
            return str(int(failed))
        elif re.fullmatch(r"C[1-4]:WF\?", header):
            named = f"{header[:-1]} " * (self.settings["CHDR"] != "0")
            return f"{named}ALL,".encode() + self._block(self._trace(int(header[1])))
        elif header != "WAIT":
            return self._setting(header, argument)
        return None

    def _trace(self, channel: int) -> bytes:
        """By the template LECROY_2_3."""
        wide, little = "WORD" in self.settings["CFMT"], self.settings["CORD"] == "LO"
        codes, order = self._codes(channel, wide, little), "<>"[not little]
        segments, (step, middle), at = len(codes), self.scales[channel], self._began
        times = np.stack([self._times_s, np.zeros(segments)], 1).astype(order + "f8").tobytes()
        times *= segments > 1
        unit, second = 256**wide, at.second + at.microsecond / 1e6
        fields: dict[int, tuple[Any, ...]] = {
            0: ("16s16shh", b"WAVEDESC", b"LECROY_2_3", wide, little),
            36: ("7i", 346, 0, 0, len(times), 0, 0, codes.nbytes),
            76: ("16s", b"LECROYWP254HD"),
            116: ("9i", codes.size, codes.size, 0, codes.size - 1, 0, 1, 0, segments, 1),
            156: ("4fhhf", step / unit, -middle, 127 * unit, -128 * unit, 8, 1, 1 / self.rate_hz),
            196: ("48s48s", b"V", b"S"),
            296: ("d4bh", second, at.minute, at.hour, at.day, at.month, at.year),
            344: ("h", channel - 1),
        }
        descriptor = bytearray(346)
        for offset, (layout, *values) in fields.items():
            struct.pack_into(order + layout, descriptor, offset, *values)
        return bytes(descriptor) + times + codes.tobytes()

    def _keysight(self, header: str, argument: str) -> str | bytes | None:
        settings = self.settings
        wide, unsigned = settings["WAV:FORM"] == "WORD", settings["WAV:UNS"] == "1"
        zero = 128 * 256**wide * unsigned
        match header:
            case "SYST:ERR?":
                return self._next_error()
            case "DIG":
                self._take()
                settings["RST"] = "STOP"
            case "ACQ:SRAT":
                self.rate_hz = _rate_hz(argument)
            case "WAV:PRE?":
                step, middle = self.scales[int(settings["WAV:SOUR"][-1])]
                across = 1 + wide, 1, self._samples, 1, 1 / self.rate_hz, 0, 0
                return ",".join(f"{n:.12g}" for n in (*across, step / 256**wide, middle, zero))
            case "WAV:DATA?":
                little = settings["WAV:BYT"] == "LSBF"
                codes = self._codes(int(settings["WAV:SOUR"][-1]), wide, little)
                codes = codes if settings["WAV:SEGM:ALL"] == "1" else codes[-1:]
                sent = (codes.astype(np.int32) + zero).astype(codes.dtype.str.replace("i", "u"))
                return self._block(sent.tobytes())
            case "WAV:SEGM:XLIS?":
                return ",".join(f"{seconds:.12E}" for seconds in self._times_s)
            case _:
                return self._setting(header, argument)
        return None

    def _tektronix(self, header: str, argument: str) -> str | bytes | None:
        settings, channel = self.settings, int(self.settings["DAT:SOU"][-1:] or 1)
        wide, (step, middle) = settings["DAT:WID"] == "2", self.scales[channel]
        samples = range(self._samples)[int(settings["DAT:STAR"]) - 1 : int(settings["DAT:STOP"])]
        numbers = {"XINCR": 1 / self.rate_hz, "YMULT": step / 256**wide, "YZERO": middle, "YOFF": 0}
        match header:
            case "ALLEV?":
                entries = [self._next_error() for _ in range(len(self._queue))]
                return ",".join(entries) or '0,"No events to report - queue empty"'
            case "ACQ:STATE" if argument.upper() in ("ON", "1", "RUN"):
                self._take()
                settings[header] = str(int(not settings["ACQ:STOPA"].startswith("SEQ")))
            case "HOR:MODE:SAMPLER":
                self.rate_hz = _rate_hz(argument)
            case "HOR:RECO?":
                return str(self._samples)
            case "WFMO:NR_PT?":
                return str(len(samples))
            case _ if header[:5] == "WFMO:":
                return f"{numbers[header[5:-1]]:.12E}"
            case "CURV?":
                frames = slice(int(settings["DAT:FRAMESTAR"]) - 1, int(settings["DAT:FRAMESTOP"]))
                codes = self._codes(channel, wide, settings["DAT:ENC"].startswith("SRI"))
                rows = codes[frames, samples.start : samples.stop]
                return b";".join(self._block(row.tobytes()) for row in rows)
            case "HOR:FAST:TIMES:ALL?":
                return ",".join(f'"{n}: {self._clock(s)}"' for n, s in enumerate(self._times_s, 1))
            case _:
                return self._setting(header, argument)
        return None

    def _clock(self, since_s: float) -> str:
        whole, picoseconds = divmod(round(since_s * 1e12) + self._began.microsecond * 10**6, 10**12)
        then = datetime.fromtimestamp(int(self._began.timestamp()) + whole, UTC)
        return f"{then:%d.%m.%Y.%H:%M:%S}.{picoseconds:012d}"


def _rate_hz(text: str) -> float:
    if not 1 <= float(text) <= 1e12:
        raise ScpiError('-222,"Data out of range"')
    return float(text)
