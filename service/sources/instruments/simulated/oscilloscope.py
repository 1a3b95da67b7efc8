"""A simulated oscilloscope with four 8-bit channels and segmented memory, on loopback.

It speaks the commands of a LeCroy, a Keysight or a Tektronix model, as far as a driver needs them
to record a burst of segments and fetch it with its scales and trigger times. The voltages come from
a function that ``bench.py`` or a test supplies.

It also has the habits by which the real models spoil a radar's data. Keysight and Tektronix make up
triggers in their mode AUTO, and a LeCroy does if it is armed twice. Keysight's ``:DIG`` blocks all
later commands. An Infiniium clips at a calibrated code, and an InfiniiVision thins its record.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .server import ILLEGAL_PARAMETER, OUT_OF_RANGE, ControlPort, ScpiError, ScpiServer

BurstFunction = Callable[[int], tuple[Mapping[int, NDArray[Any]], NDArray[np.float64]]]
"""Records this many triggers.

It gives each channel's volts as ``[segment, sample]``, and each trigger's time since the first.
"""

VOLTS_PER_STEP = 1 / 256  # The digitiser's 256 steps span 1 V, until a test changes the scale.
_LOWEST_CODE, _HIGHEST_CODE = -128, 127  # These are the limits of a signed 8-bit code.
_WORD_SCALE = 256  # In a 16-bit word, the eight bits are the top byte.
# An Infiniium's codes are calibrated, so that its top one is near 26,188 and differs between units.
_INFINIIUM_WORD_SCALE = 206
# These chosen limits keep a client from asking for an absurd burst or sample rate.
_MEMORY_SAMPLES = 1 << 25
_HIGHEST_RATE_HZ = 1e12
_WAVEDESC_BYTES = 346  # This is the size of the descriptor in LeCroy's template LECROY_2_3.

IDENTITIES = {
    "lecroy": "LECROY,WP254HD,SIMULATED,9.8.0",
    "keysight": "KEYSIGHT TECHNOLOGIES,DSOS254A,SIMULATED,06.74.00402",
    "infiniivision": "KEYSIGHT TECHNOLOGIES,DSO-X 3104T,SIMULATED,07.50.2021102830",
    "tektronix": "TEKTRONIX,MSO64B,SIMULATED,CF:91.1CT FV:2.0.3",
}
_POWER_ON_SETTINGS = {
    "lecroy": {"CHDR": "SHORT", "CFMT": "DEF9,BYTE,BIN", "CORD": "HI", "WFSU": "", "TRMD": "AUTO"}
    | {"SAMPLEMODE": "REALTIME", "NUMSEGMENTS": "10"},
    "keysight": {"ACQ:MODE": "RTIM", "ACQ:SEGM:COUN": "2", "WAV:FORM": "BYTE", "WAV:BYT": "MSBF"}
    | {"WAV:SEGM:ALL": "0", "WAV:SOUR": "CHAN1", "SYST:HEAD": "0", "WAV:UNS": "1", "RST": "RUN"}
    | {"TRIG:SWE": "AUTO"},
    "tektronix": {"HOR:FAST:STATE": "0", "HOR:FAST:COUN": "2", "ACQ:STOPA": "RUNSTOP", "HEAD": "0"}
    | {"ACQ:STATE": "1", "DAT:ENC": "RIB", "DAT:WID": "1", "DAT:SOU": "CH1", "DAT:STAR": "1"}
    | {"DAT:STOP": "1000", "DAT:FRAMESTAR": "1", "DAT:FRAMESTOP": "1", "HOR:FAST:SUMF:STATE": "0"}
    | {"TRIG:A:MOD": "AUTO"},
}
_INFINIIVISION_SETTINGS = {"WAV:POIN": "1000", "WAV:POIN:MODE": "NORM"}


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
        self._is_infiniivision = model == "infiniivision"
        self._model = "keysight" if self._is_infiniivision else model
        self._burst = burst
        self._segment_samples = samples
        self.identity = IDENTITIES[model]
        self.vicp = model == "lecroy"
        self.rate_hz = rate_hz
        self.scales = dict.fromkeys(range(1, 5), (VOLTS_PER_STEP, 0.0))
        """For each channel, the volts of one step and the volts at the middle of the screen."""
        self.has_triggers = True
        """Whether the radar is on. If it is off, only a made-up trigger ends an acquisition."""
        self.origins_s: NDArray[np.float64] | None = None
        """The time from each trigger to its first sample, which the burst's function may set."""
        super().__init__(address)
        self._control = ControlPort(self) if self._model == "keysight" else None

    def clear_device(self) -> None:
        with self.lock:
            super().clear_device()
            if self._model == "keysight":  # The other models stay armed.
                self._is_armed = False

    def close(self) -> None:
        super().close()
        if self._control is not None:
            self._control.close()

    def _reset(self) -> None:
        super()._reset()
        self.settings = dict(_POWER_ON_SETTINGS[self._model])
        if self._is_infiniivision:
            self.settings |= _INFINIIVISION_SETTINGS
        self._is_armed = False
        self._volts: Mapping[int, NDArray[Any]] = {}
        self._trigger_times_s = np.zeros(1)
        self._burst_start = datetime.now(UTC)

    def _change_a_setting(self) -> None:
        header = _SEGMENT_SETTINGS[self._model].count_header
        self.settings[header] = str(int(self.settings[header]) + 1)

    def _dispatch(self, header: str, argument: str) -> str | bytes | None:
        if self._is_armed and (header == "*OPC?" or self._model == "keysight"):
            return None  # The reply waits for triggers that have not come.
        reply = super()._dispatch(header, argument)
        if header in ("*IDN?", "*ESR?") and self.settings.get("CHDR", "0") != "0":
            return f"{header[:-1]} {reply!s}"  # A LeCroy repeats the header.
        return reply

    def _execute(self, header: str, argument: str) -> str | bytes | None:
        if re.fullmatch(r"C[1-4]:TRA|CHAN[1-4]:DISP|SEL:CH[1-4]", header):
            return None  # These commands switch a channel on, and all four always are.
        if self._model == "lecroy":
            return self._execute_lecroy(header, argument)
        if self._model == "keysight":
            return self._execute_keysight(header, argument)
        return self._execute_tektronix(header, argument)

    def _arm(self, makes_up_triggers: bool) -> None:
        """Record a burst, or stay armed if no trigger comes."""
        self._is_armed = not (self.has_triggers or makes_up_triggers)
        if not self._is_armed:
            self._acquire()

    def _origins_s(self) -> NDArray[np.float64]:
        return np.zeros(len(self._trigger_times_s)) if self.origins_s is None else self.origins_s

    def _code_scale(self, as_words: bool) -> int:
        """Return how many units of a transferred code make one step of the digitiser."""
        if not as_words:
            return 1
        is_infiniium = self._model == "keysight" and not self._is_infiniivision
        return _INFINIIUM_WORD_SCALE if is_infiniium else _WORD_SCALE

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
        return np.asarray(codes * self._code_scale(as_words), dtype)

    def _execute_lecroy(self, header: str, argument: str) -> str | bytes | None:
        if header == "VBS":
            return self._execute_vbs(argument)
        if header == "ARM":
            self._arm(makes_up_triggers=self._is_armed)
            self.settings["TRMD"] = "SINGLE" if self._is_armed else "STOP"
        elif header == "STOP":
            self._is_armed = False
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
        if segments > 1:
            pairs = np.stack([self._trigger_times_s, self._origins_s()], 1)
            times = pairs.astype(order + "f8").tobytes()
        step, middle = self.scales[channel]
        scale, start = self._code_scale(as_words), self._burst_start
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
        waiting_mode = "NORM" if self._is_infiniivision else "TRIG"
        match header:
            case "SYST:ERR?":
                return self._next_error()
            case "SYST:COMM:TCPIP:CONT?" if self._control is not None:
                return self._control.address.rpartition(":")[2]
            case "TRIG:SWE" if not argument.upper().startswith(("AUTO", waiting_mode)):
                raise ScpiError(ILLEGAL_PARAMETER)
            case "DIG":
                self._arm(makes_up_triggers=self.settings["TRIG:SWE"] == "AUTO")
                self.settings["RST"] = "STOP"
            case "ACQ:SRAT":
                self._set_rate(argument)
            case "WAV:PRE?" | "WAV:DATA?":
                return self._keysight_waveform(header)
            case "WAV:SEGM:XLIS?":
                is_origins = argument.upper().startswith("RELX")
                times_s = self._origins_s() if is_origins else self._trigger_times_s
                return ",".join(f"{seconds:.12E}" for seconds in times_s)
            case _ if screen := re.fullmatch(r"CHAN([1-4]):(RANG|OFFS)\?", header):
                step, middle = self.scales[int(screen[1])]
                range_v = (_HIGHEST_CODE - _LOWEST_CODE + 1) * step
                return f"{range_v if screen[2] == 'RANG' else middle:.12E}"
            case _:
                return self._access_setting(header, argument)
        return None

    def _keysight_waveform(self, header: str) -> str | bytes:
        """Answer the query for the chosen channel's codes, or for their preamble."""
        settings = self.settings
        channel, as_words = int(settings["WAV:SOUR"][-1]), settings["WAV:FORM"] == "WORD"
        scale = self._code_scale(as_words)
        zero_code = -_LOWEST_CODE * scale if settings["WAV:UNS"] == "1" else 0
        most_points = settings.get("WAV:POIN", "MAX")
        stride = 1 if most_points == "MAX" else math.ceil(self._segment_samples / int(most_points))
        if header == "WAV:PRE?":
            # The format, type, points and count; then the increment, origin and reference of the
            # time and of the voltage.
            step, middle = self.scales[channel]
            shape = 2 if as_words else 1, 1, math.ceil(self._segment_samples / stride), 1
            preamble = (*shape, stride / self.rate_hz, 0, 0, step / scale, middle, zero_code)
            return ",".join(f"{number:.12g}" for number in preamble)
        codes = self._codes(channel, as_words, settings["WAV:BYT"] == "LSBF")[:, ::stride]
        if settings["WAV:SEGM:ALL"] != "1":
            codes = codes[-1:]
        shifted = codes.astype(np.int32) + zero_code
        if self._is_infiniivision:  # The lowest code is kept for a hole in the data.
            shifted = shifted.clip(_LOWEST_CODE * scale + zero_code + 1)
        return self._binary_block(shifted.astype(codes.dtype.str.replace("i", "u")).tobytes())

    def _execute_tektronix(self, header: str, argument: str) -> str | bytes | None:
        match header:
            case "ALLEV?":
                entries = [self._next_error() for _ in range(len(self._error_queue))]
                return ",".join(entries) or '0,"No events to report - queue empty"'
            case "ACQ:STATE" if argument.upper() in ("ON", "1", "RUN"):
                self._arm(makes_up_triggers=self.settings["TRIG:A:MOD"] == "AUTO")
                stops_after_one = self.settings["ACQ:STOPA"].startswith("SEQ")
                self.settings[header] = "0" if stops_after_one else "1"
            case "HOR:MODE:SAMPLER":
                self._set_rate(argument)
            case "HOR:RECO?":
                return str(self._segment_samples)
            case "HOR:FAST:TIMES:ALL?":
                times = enumerate(self._trigger_times_s, 1)
                return ",".join(f'"{number}: {self._timestamp(s)}"' for number, s in times)
            case "HOR:FAST:XZE:ALL?":
                return ",".join(f'"{n}: {s:.6E}"' for n, s in enumerate(self._origins_s(), 1))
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
            "WFMO:YMULT?": step / self._code_scale(as_words),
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
