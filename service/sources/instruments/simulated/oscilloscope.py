"""A simulated oscilloscope with four 8-bit channels and segmented memory, on loopback.

It speaks the commands of a LeCroy, a Keysight or a Tektronix model, as far as a driver needs them
to record a burst of segments and fetch it with its scales and trigger times. The voltages come from
a function that ``bench.py`` or a test supplies.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .server import ILLEGAL_PARAMETER, OUT_OF_RANGE, ScpiError, ScpiServer

BurstFunction = Callable[[int], tuple[Mapping[int, NDArray[Any]], NDArray[np.float64]]]
"""Records this many triggers.

It gives each channel's volts as ``[segment, sample]``, and each trigger's time since the first.
"""

VOLTS_PER_STEP = 1 / 256  # The digitiser's 256 steps span 1 V, until a test changes the scale.
_LOWEST_CODE, _HIGHEST_CODE = -128, 127  # These are the limits of a signed 8-bit code.
_WORD_SCALE = 256  # In a 16-bit word, the eight bits are the top byte.
# These chosen limits keep a client from asking for an absurd burst or sample rate.
_MEMORY_SAMPLES = 1 << 25
_HIGHEST_RATE_HZ = 1e12
_WAVEDESC_BYTES = 346  # This is the size of the descriptor in LeCroy's template LECROY_2_3.

IDENTITIES = {
    "lecroy": "LECROY,WP254HD,SIMULATED,9.8.0",
    "keysight": "KEYSIGHT TECHNOLOGIES,DSOS254A,SIMULATED,06.74.00402",
    "tektronix": "TEKTRONIX,MSO64B,SIMULATED,CF:91.1CT FV:2.0.3",
}
_POWER_ON_SETTINGS = {
    "lecroy": {"CHDR": "SHORT", "CFMT": "DEF9,BYTE,BIN", "CORD": "HI", "WFSU": "", "TRMD": "AUTO"}
    | {"SAMPLEMODE": "REALTIME", "NUMSEGMENTS": "10"},
    "keysight": {"ACQ:MODE": "RTIM", "ACQ:SEGM:COUN": "2", "WAV:FORM": "BYTE", "WAV:BYT": "MSBF"}
    | {"WAV:SEGM:ALL": "0", "WAV:SOUR": "CHAN1", "SYST:HEAD": "0", "WAV:UNS": "1", "RST": "RUN"},
    "tektronix": {"HOR:FAST:STATE": "0", "HOR:FAST:COUN": "2", "ACQ:STOPA": "RUNSTOP", "HEAD": "0"}
    | {"ACQ:STATE": "1", "DAT:ENC": "RIB", "DAT:WID": "1", "DAT:SOU": "CH1", "DAT:STAR": "1"}
    | {"DAT:STOP": "1000", "DAT:FRAMESTAR": "1", "DAT:FRAMESTOP": "1", "HOR:FAST:SUMF:STATE": "0"},
}


class _SegmentSettings(NamedTuple):
    """The settings by which one maker controls the segmented memory."""

    mode_header: str
    segmented_mode: str
    count_header: str


_SEGMENT_SETTINGS = {
    "lecroy": _SegmentSettings("SAMPLEMODE", "SEQUENCE", "NUMSEGMENTS"),
    "keysight": _SegmentSettings("ACQ:MODE", "SEGM", "ACQ:SEGM:COUN"),
    "tektronix": _SegmentSettings("HOR:FAST:STATE", "1", "HOR:FAST:COUN"),
}


class SimulatedOscilloscope(ScpiServer):
    """An oscilloscope of one of the models in :data:`IDENTITIES`.

    Its time base and its channels' scales outlast a power cycle, as a front panel's settings do.
    """

    def __init__(
        self,
        model: str,
        burst: BurstFunction,
        rate_hz: float,
        samples: int,
        address: str | None = None,
    ) -> None:
        self._model = model
        self._burst = burst
        self._segment_samples = samples
        self.identity = IDENTITIES[model]
        self.vicp = model == "lecroy"
        self.rate_hz = rate_hz
        self.scales = dict.fromkeys(range(1, 5), (VOLTS_PER_STEP, 0.0))
        """For each channel, the volts of one step and the volts at the middle of the screen."""
        super().__init__(address)

    def _reset(self) -> None:
        super()._reset()
        self.settings = dict(_POWER_ON_SETTINGS[self._model])
        self._volts: Mapping[int, NDArray[Any]] = {}
        self._trigger_times_s = np.zeros(1)
        self._burst_start = datetime.now(UTC)

    def _change_a_setting(self) -> None:
        header = _SEGMENT_SETTINGS[self._model].count_header
        self.settings[header] = str(int(self.settings[header]) + 1)

    def _execute(self, header: str, argument: str) -> str | bytes | None:
        if re.fullmatch(r"C[1-4]:TRA|CHAN[1-4]:DISP|SEL:CH[1-4]", header):
            return None  # These commands switch a channel on, and all four always are.
        if self._model == "lecroy":
            return self._execute_lecroy(header, argument)
        if self._model == "keysight":
            return self._execute_keysight(header, argument)
        return self._execute_tektronix(header, argument)

    def _acquire(self) -> None:
        names = _SEGMENT_SETTINGS[self._model]
        is_segmented = self.settings[names.mode_header] == names.segmented_mode
        segments = int(self.settings[names.count_header]) if is_segmented else 1
        if not 0 < segments * self._segment_samples <= _MEMORY_SAMPLES:
            raise ScpiError('-225,"Out of memory"')
        self._burst_start = datetime.now(UTC)
        with self._simulating():
            self._volts, self._trigger_times_s = self._burst(segments)

    def _set_rate(self, text: str) -> None:
        if not 1 <= float(text) <= _HIGHEST_RATE_HZ:
            raise ScpiError(OUT_OF_RANGE)
        self.rate_hz = float(text)

    def _codes(self, channel: int, as_words: bool, little_endian: bool) -> NDArray[Any]:
        """Return a channel's digitised samples as ``[segment, sample]``, in bytes or in words."""
        step, middle = self.scales[channel]
        silence = np.zeros((len(self._trigger_times_s), self._segment_samples))
        volts = self._volts.get(channel, silence)
        codes = np.rint((volts - middle) / step).clip(_LOWEST_CODE, _HIGHEST_CODE)
        dtype = ("<" if little_endian else ">") + ("i2" if as_words else "i1")
        return np.asarray(codes * _code_scale(as_words), dtype)

    def _execute_lecroy(self, header: str, argument: str) -> str | bytes | None:
        if header == "VBS":
            return self._execute_vbs(argument)
        if header == "ARM":
            self._acquire()
            self.settings["TRMD"] = "STOP"
        elif header in ("CMR?", "EXR?"):
            had_errors = bool(self._error_queue)
            self._error_queue.clear()
            return "1" if had_errors else "0"
        elif re.fullmatch(r"C[1-4]:WF\?", header):
            echo = "" if self.settings["CHDR"] == "0" else f"{header[:-1]} "
            return f"{echo}ALL,".encode() + self._binary_block(self._trace(int(header[1])))
        elif header != "WAIT":  # ARM has already waited for the burst.
            return self._access_setting(header, argument)
        return None

    def _execute_vbs(self, script: str) -> str | None:
        """Run the one kind of LeCroy's Visual Basic that is known: setting the time base."""
        match = re.fullmatch(r"'app\.Acquisition\.Horizontal\.(\w+) = \"?([^\"']+)\"?'", script)
        if match is None:
            raise ScpiError(ILLEGAL_PARAMETER)
        name, value = match.groups()
        if name != "SampleRate":
            return self._access_setting(name.upper(), value)
        self._set_rate(value)
        return None

    def _trace(self, channel: int) -> bytes:
        """Return a channel as LeCroy sends it: a descriptor, any trigger times, and the codes."""
        as_words, little_endian = "WORD" in self.settings["CFMT"], self.settings["CORD"] == "LO"
        order = "<" if little_endian else ">"
        codes = self._codes(channel, as_words, little_endian)
        segments = len(codes)
        times = b""
        if segments > 1:  # Each segment has its trigger's time, and an offset that is zero here.
            pairs = np.stack([self._trigger_times_s, np.zeros(segments)], 1)
            times = pairs.astype(order + "f8").tobytes()
        step, middle = self.scales[channel]
        scale, start = _code_scale(as_words), self._burst_start
        second = start.second + start.microsecond / 1e6
        # By byte offset in the template LECROY_2_3: a struct format, and the values for it.
        fields: dict[int, tuple[Any, ...]] = {
            # The descriptor's name, the template's name, the word size and the byte order.
            0: ("16s16shh", b"WAVEDESC", b"LECROY_2_3", as_words, little_endian),
            # The length of each part of the reply.
            36: ("7i", _WAVEDESC_BYTES, 0, 0, len(times), 0, 0, codes.nbytes),
            76: ("16s", b"LECROYWP254HD"),
            # The counts of points, the valid ones, their thinning, and the count of segments.
            116: ("9i", codes.size, codes.size, 0, codes.size - 1, 0, 1, 0, segments, 1),
            # The vertical gain and offset, and the codes at the top and the bottom of the screen.
            156: ("4f", step / scale, -middle, _HIGHEST_CODE * scale, _LOWEST_CODE * scale),
            # The nominal bits, the nominal count of segments, and the sample interval.
            172: ("hhf", 8, 1, 1 / self.rate_hz),
            196: ("48s48s", b"V", b"S"),
            296: ("d4bh", second, start.minute, start.hour, start.day, start.month, start.year),
            344: ("h", channel - 1),
        }
        descriptor = bytearray(_WAVEDESC_BYTES)
        for offset, (layout, *values) in fields.items():
            struct.pack_into(order + layout, descriptor, offset, *values)
        return bytes(descriptor) + times + codes.tobytes()

    def _execute_keysight(self, header: str, argument: str) -> str | bytes | None:
        settings = self.settings
        as_words = settings["WAV:FORM"] == "WORD"
        scale = _code_scale(as_words)
        zero_code = -_LOWEST_CODE * scale if settings["WAV:UNS"] == "1" else 0
        match header:
            case "SYST:ERR?":
                return self._next_error()
            case "DIG":
                self._acquire()
                settings["RST"] = "STOP"
            case "ACQ:SRAT":
                self._set_rate(argument)
            case "WAV:PRE?":
                # The format, type, points and count; then the increment, origin and reference of
                # the time and of the voltage.
                step, middle = self.scales[int(settings["WAV:SOUR"][-1])]
                shape = 2 if as_words else 1, 1, self._segment_samples, 1
                preamble = (*shape, 1 / self.rate_hz, 0, 0, step / scale, middle, zero_code)
                return ",".join(f"{number:.12g}" for number in preamble)
            case "WAV:DATA?":
                little_endian = settings["WAV:BYT"] == "LSBF"
                codes = self._codes(int(settings["WAV:SOUR"][-1]), as_words, little_endian)
                if settings["WAV:SEGM:ALL"] != "1":
                    codes = codes[-1:]
                unsigned_type = codes.dtype.str.replace("i", "u")
                shifted = (codes.astype(np.int32) + zero_code).astype(unsigned_type)
                return self._binary_block(shifted.tobytes())
            case "WAV:SEGM:XLIS?":
                return ",".join(f"{seconds:.12E}" for seconds in self._trigger_times_s)
            case _:
                return self._access_setting(header, argument)
        return None

    def _execute_tektronix(self, header: str, argument: str) -> str | bytes | None:
        match header:
            case "ALLEV?":
                entries = [self._next_error() for _ in range(len(self._error_queue))]
                return ",".join(entries) or '0,"No events to report - queue empty"'
            case "ACQ:STATE" if argument.upper() in ("ON", "1", "RUN"):
                self._acquire()
                stops_after_one = self.settings["ACQ:STOPA"].startswith("SEQ")
                self.settings[header] = "0" if stops_after_one else "1"
            case "HOR:MODE:SAMPLER":
                self._set_rate(argument)
            case "HOR:RECO?":
                return str(self._segment_samples)
            case "HOR:FAST:TIMES:ALL?":
                times = enumerate(self._trigger_times_s, 1)
                return ",".join(f'"{number}: {self._timestamp(s)}"' for number, s in times)
            case _ if header == "CURV?" or header.startswith("WFMO:"):
                return self._tektronix_waveform(header)
            case _:
                return self._access_setting(header, argument)
        return None

    def _tektronix_waveform(self, header: str) -> str | bytes:
        """Answer a query for the chosen channel's codes, or for one of their scales."""
        settings = self.settings
        channel = int(settings["DAT:SOU"][-1:] or 1)
        as_words = settings["DAT:WID"] == "2"
        # Tektronix counts samples and segments from 1, and includes the last.
        samples = slice(int(settings["DAT:STAR"]) - 1, int(settings["DAT:STOP"]))
        if header == "CURV?":
            segments = slice(int(settings["DAT:FRAMESTAR"]) - 1, int(settings["DAT:FRAMESTOP"]))
            codes = self._codes(channel, as_words, settings["DAT:ENC"].startswith("SRI"))
            return b";".join(self._binary_block(one.tobytes()) for one in codes[segments, samples])
        if header == "WFMO:NR_PT?":
            return str(len(range(self._segment_samples)[samples]))
        step, middle = self.scales[channel]
        numbers = {
            "WFMO:XINCR?": 1 / self.rate_hz,
            "WFMO:YMULT?": step / _code_scale(as_words),
            "WFMO:YZERO?": middle,
            "WFMO:YOFF?": 0,
        }
        return f"{numbers[header]:.12E}"

    def _timestamp(self, since_start_s: float) -> str:
        """Return a trigger's date and time as Tektronix writes it, to the picosecond."""
        start = self._burst_start
        seconds, picoseconds = divmod(
            round(since_start_s * 1e12) + start.microsecond * 10**6, 10**12
        )
        moment = datetime.fromtimestamp(int(start.timestamp()) + seconds, UTC)
        return f"{moment:%d.%m.%Y.%H:%M:%S}.{picoseconds:012d}"


def _code_scale(as_words: bool) -> int:
    """Return how many units of a transferred code make one step of the digitiser."""
    return _WORD_SCALE if as_words else 1
