"""Reads the .DAT files of ApRES, the autonomous phase-sensitive FM-CW radar for ice.

A file is a series of bursts. Each burst has a text header of ``key=value`` lines, between
``*** Burst Header ***`` and ``*** End Header ***``, and then the beat samples of its chirps. A
burst repeats a round of chirps: for each antenna pair in turn, one chirp at each gain setting.
The header's ``Average`` says whether every round is stored, or only their mean or their sum.

The header describes the sweep, so these files need no radar.toml: :func:`describe` makes one.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import STRIP_BYTES, read_bytes, report_unread_bytes
from ..framing.names import element_of_each
from ..waveform import Channel, Waveform
from ._reader import FormatReader
from ._scopes import LAST_YEAR, segments_at

_MARK = rb"\*\*\* Burst Header \*\*\*"
_HEADER_START = rb"\s{0,4}" + _MARK
_HEADER = re.compile(_HEADER_START + rb"(.*?)\*\*\* End Header \*\*\*(?:\r\n|\n)", re.DOTALL)
_HEADER_START_BYTES = 32  # This holds the 20 characters of the mark, and the blanks before them.
_SKIP_MARK_BYTES = 8  # This passes those blanks and breaks the mark, so a search finds the next.
_MOST_HEADER_BYTES = 1 << 14  # A chosen bound. A real header takes under 2 kB.
_LARGEST_FIELD = 1e12  # A chosen bound, far above any count or frequency of the radar.
_FIRST_YEAR = 1970  # A clock that was never set still times the bursts against each other.

# Facts of the instrument.
_MID_CODE = 1 << 15  # The converter's 16-bit codes are unsigned, with zero in the middle.
_SAMPLE_RATE_HZ = 40e3
_FAST_SAMPLE_RATE_HZ = 80e3  # The rate if SamplingFreqMode is 1.
_MOST_GAIN_SETTINGS = 4
_ANTENNA_PORTS = 8
_SYNTHESISER_CLOCK_HZ = 1e9
_CLOCKS_PER_RAMP_TICK = 4
_TUNING_WORDS = 1 << 32  # The synthesiser's frequency is its clock times a word over this number.
_ICE_PERMITTIVITY = 3.18  # The value that ApRES users take, unless the header has ER_ICE.


class _FrequencyRamp(NamedTuple):
    """The rise of the radio frequency during one chirp."""

    start_hz: float
    stop_hz: float
    slope_hz_s: float


_STANDARD_RAMP = _FrequencyRamp(
    2e8, 4e8, 2e8
)  # 200 to 400 MHz in 1 s, for a header that states no other.


class _Averaging(IntEnum):
    """What a burst stores, by the header's ``Average``."""

    EVERY_CHIRP = 0
    MEAN = 1
    SUM = 2


_SAMPLE_TYPES = {_Averaging.EVERY_CHIRP: "<u2", _Averaging.MEAN: "<f4", _Averaging.SUM: "<u4"}


@dataclass(frozen=True)
class _SweepSettings:
    """How each chirp is swept and sampled."""

    sample_rate_hz: float
    stored_samples: int
    ramp: _FrequencyRamp

    @property
    def swept_samples(self) -> int:
        """The samples that are taken while the frequency rises. The radar stores one more."""
        duration_s = (self.ramp.stop_hz - self.ramp.start_hz) / self.ramp.slope_hz_s
        return min(self.stored_samples, round(duration_s * self.sample_rate_hz))

    def radar_keys(self) -> dict[str, float]:
        """Return the band that the swept samples cover, by the keys of radar.toml."""
        excursion_hz = self.ramp.slope_hz_s * self.swept_samples / self.sample_rate_hz
        return {"excursion_hz": excursion_hz, "carrier_hz": self.ramp.start_hz + excursion_hz / 2}


@dataclass(frozen=True)
class _RoundSettings:
    """What one round of chirps holds. All the bursts of a file must agree on it."""

    sweep: _SweepSettings
    gains: tuple[tuple[float, float], ...]
    """The RF attenuation and the audio gain in dB, of each setting."""
    antennas: tuple[tuple[int, int], ...]
    """The transmitting and the receiving port of each antenna pair, counted from 1."""
    dtype: np.dtype[Any]
    summed_chirps: int
    """How many chirps were added to give each stored one."""

    @property
    def chirps(self) -> int:
        return len(self.antennas) * len(self.gains)

    @property
    def chirp_bytes(self) -> int:
        return self.sweep.stored_samples * self.dtype.itemsize

    @property
    def round_bytes(self) -> int:
        return self.chirps * self.chirp_bytes


@dataclass(frozen=True)
class _BurstHeader:
    """What the header of one burst says."""

    settings: _RoundSettings
    stated_rounds: int
    time_s: int
    """The start of the burst since 1970, by the radar's clock."""
    permittivity: float
    data_offset: int
    """The byte at which the burst's samples start."""


class _StoredBurst(NamedTuple):
    """A burst, with the number of whole rounds that the file really has of it."""

    header: _BurstHeader
    rounds: int


def read_apres(path: Path, layout: InputLayout) -> Waveform:
    """Return a record in counts: a segment for each round, and a channel for each chirp in it."""
    bursts, warnings = _find_bursts(path)
    if not bursts:
        raise InputError(f"{path} is truncated: it holds no whole chirp")
    first = bursts[0].header
    settings, sweep = first.settings, first.settings.sweep
    for number, (header, _) in enumerate(bursts, 1):
        if header.settings != settings:
            raise InputError(
                f"{path}: burst {number}, at byte {header.data_offset}, was taken with another "
                "sweep, gain, antenna or averaging than the first, so they make no one recording"
            )
    length = min(sweep.stored_samples, sweep.swept_samples + 1)
    if sweep.stored_samples > length:
        message = f"{path}: {sweep.stored_samples - length} samples after each sweep are left out"
        warnings.append(Diagnostic("samples_after_sweep", message))
    round_time_s = _round_times(bursts)
    if round_time_s is None:
        message = f"{path}: its bursts' time stamps are out of order, and do not time the frames"
        warnings.append(Diagnostic("time_stamps_out_of_order", message))
    round_offsets = np.concatenate(
        [header.data_offset + settings.round_bytes * np.arange(rounds) for header, rounds in bursts]
    )
    return Waveform(
        (path,),
        sweep.sample_rate_hz,
        [_channel(path, settings, round_offsets, n, length) for n in range(settings.chirps)],
        "ApRES",
        segments=len(round_offsets),
        segment_time_s=round_time_s,
        warnings=tuple(warnings),
        start_ns=10**9 * round(first.time_s - 3600 * (layout.utc_offset_h or 0)),
        channels_are_alternatives=True,
        settings=sweep.radar_keys(),
    )


def _round_times(bursts: Sequence[_StoredBurst]) -> NDArray[np.float64] | None:
    """Return each round's time since the first, or None if the times do not rise.

    Only bursts have timestamps. Within a burst, chirps are taken to follow without a wait.
    """
    first = bursts[0].header
    sweep = first.settings.sweep
    round_s = first.settings.chirps * sweep.swept_samples / sweep.sample_rate_hz
    times = np.concatenate(
        [header.time_s - first.time_s + round_s * np.arange(rounds) for header, rounds in bursts]
    )
    return times if (np.diff(times) > 0).all() else None


def _channel(
    path: Path, settings: _RoundSettings, round_offsets: NDArray[np.int64], chirp: int, length: int
) -> Channel:
    """Return the first ``length`` samples of one chirp of every round, as a channel."""
    pair, setting = divmod(chirp, len(settings.gains))
    attenuation_db, gain_db = settings.gains[setting]
    name = f"setting {setting + 1} (attenuator {attenuation_db:g} dB, gain {gain_db:g} dB)"
    if len(settings.antennas) > 1:
        transmitter, receiver = settings.antennas[pair]
        name = f"Tx{transmitter} Rx{receiver} {name}"
    offsets = (round_offsets + chirp * settings.chirp_bytes).tolist()
    read_stored = segments_at(path, offsets, settings.dtype, length)
    samples = len(offsets) * length
    level_db = gain_db - attenuation_db
    if settings.dtype == np.uint16:
        return Channel(name, samples, read_stored, level_db=level_db)

    # The processor centres only unsigned codes, so a mean or a sum is centred here.
    def read_mean(start: int, stop: int) -> NDArray[np.float32]:
        return (read_stored(start, stop) / settings.summed_chirps - _MID_CODE).astype(np.float32)

    return Channel(name, samples, read_mean, limits=(-_MID_CODE, _MID_CODE - 1), level_db=level_db)


def describe(paths: Sequence[Path]) -> Description:
    """Return the radar that made these files.

    The radar cannot know how its antennas were turned. So each file's name gives its element, which
    is hh by default.
    """
    first = _read_first_header(paths[0])
    sweep = first.settings.sweep
    for path in paths[1:]:
        if _read_first_header(path).settings.sweep != sweep:
            raise InputError(f"{path} was taken with another sweep than {paths[0]}")
    elements = element_of_each(paths) or element_of_each(paths[:1]) or ["hh"]
    table = {
        "kind": "fmcw",
        "sample_rate_hz": sweep.sample_rate_hz,
        "samples_per_sweep": sweep.swept_samples,
        **sweep.radar_keys(),
        "channels": [element for element in ELEMENTS if element in elements],
        "processing": {"permittivity": first.permittivity},
    }
    return Description.from_table(table, f"the header of {paths[0]}")


def _find_bursts(path: Path) -> tuple[list[_StoredBurst], list[Diagnostic]]:
    """Return the bursts that have a whole round, and warnings of what else the file holds.

    A flat battery cuts a burst short, and the next burst's header then follows at once.
    """
    bursts: list[_StoredBurst] = []
    warnings: list[Diagnostic] = []
    position, size = 0, path.stat().st_size
    while position < size:
        header = _read_header(path, position) if position else _read_first_header(path)
        if header is None:
            following = _find_next_header(path, position + _SKIP_MARK_BYTES, size)
            warnings += report_unread_bytes(path, following - position, f"at byte {position}")
            position = following
            continue
        position = _end_of_burst(path, header, size)
        rounds = (position - header.data_offset) // header.settings.round_bytes
        bursts.append(_StoredBurst(header, rounds))
    if short := [burst for burst in bursts if burst.rounds < burst.header.stated_rounds]:
        warnings.append(
            Diagnostic(
                "bursts_cut_short",
                f"{path}: {len(short)} burst(s) are cut short; the first has {short[0].rounds} of "
                f"{short[0].header.stated_rounds} chirps",
            )
        )
    return [burst for burst in bursts if burst.rounds], warnings


def _end_of_burst(path: Path, header: _BurstHeader, size: int) -> int:
    """Return where a burst ends: as its header states, or at a header that comes sooner."""
    end = header.data_offset + header.stated_rounds * header.settings.round_bytes
    if end == size or re.match(_HEADER_START, read_bytes(path, end, _HEADER_START_BYTES)):
        return end
    return min(end, _find_next_header(path, header.data_offset, size))


def _find_next_header(path: Path, position: int, size: int) -> int:
    """Return where the next header starts, with the line end before it, or else the file's size."""
    for start in range(position, size, STRIP_BYTES):
        data = read_bytes(path, start, STRIP_BYTES + _HEADER_START_BYTES)
        if found := re.search(_MARK, data):
            return start + len(data[: found.start()].removesuffix(b"\r\n"))
    return size


def _read_first_header(path: Path) -> _BurstHeader:
    header = _read_header(path, 0)
    if header is None:
        raise InputError(f"{path} does not start with a whole ApRES header")
    return header


def _read_header(path: Path, position: int) -> _BurstHeader | None:
    """Return the header that starts at a byte, or None if no whole header starts there."""
    found = _HEADER.match(read_bytes(path, position, _MOST_HEADER_BYTES))
    if found is None:
        return None
    try:
        return _parse_header(_HeaderFields(found[1].decode("latin-1")), position + found.end())
    except (ValueError, KeyError, IndexError, ArithmeticError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{path}: the header at byte {position} is not read: {cause}") from None


class _HeaderFields:
    """The fields of a header, by their keys in lower case.

    Where a method takes two keys, the second is the one that the earliest radars wrote.
    """

    def __init__(self, header: str) -> None:
        lines = re.findall(r"^([^=:\n]+)[=:](.*)", header, re.MULTILINE)
        self.text: dict[str, str] = {k.strip().lower(): value.strip(' \r"') for k, value in lines}

    def numbers(self, *keys: str, default: str | None = None) -> list[float]:
        """Return the list of numbers under the first of the keys that the header has."""
        text = next((self.text[key] for key in keys if key in self.text), default)
        if text is None:
            raise KeyError(keys[0])
        values = [float(cell) for cell in text.replace(",", " ").split()]
        if not all(abs(value) < _LARGEST_FIELD for value in values):
            raise InputError(f"{keys[0]} is {text:.40}")
        return values

    def number(self, *keys: str, default: str | None = None) -> float:
        return self.numbers(*keys, default=default)[0]

    def ports(self, key: str) -> list[int]:
        """Return the antenna ports, from 1, that a list of flags such as "1,0,1" switches on."""
        flags = self.numbers(key, default="1")[:_ANTENNA_PORTS]
        return [port for port, flag in enumerate(flags, 1) if flag == 1] or [1]


def _parse_header(fields: _HeaderFields, data_offset: int) -> _BurstHeader:
    antennas = tuple(itertools.product(fields.ports("txant"), fields.ports("rxant")))
    average = int(fields.number("average", default="0"))
    gain_settings = int(fields.number("nattenuators", default="1"))
    rounds = int(fields.number("nsubbursts", "subbursts in burst"))
    samples = int(fields.number("n_adc_samples", "samples"))
    counts_fit = min(rounds, samples) >= 1 and 1 <= gain_settings <= _MOST_GAIN_SETTINGS
    if not counts_fit or average not in _SAMPLE_TYPES:
        raise InputError("its counts of chirps, samples and settings make no sense")
    averaging = _Averaging(average)
    sweep = _parse_sweep(fields, samples)
    attenuation_db = fields.numbers("attenuator1", "attenuator 1", default="0 0 0 0")
    gain_db = fields.numbers("afgain", "af gain", default="0 0 0 0")
    start = datetime.strptime(fields.text["time stamp"], "%Y-%m-%d %H:%M:%S").replace(tzinfo=UTC)
    if not _FIRST_YEAR <= start.year <= LAST_YEAR:
        raise InputError(f"its time stamp is {start}")
    settings = _RoundSettings(
        sweep=sweep,
        gains=tuple((attenuation_db[index], gain_db[index]) for index in range(gain_settings)),
        antennas=antennas,
        dtype=np.dtype(_SAMPLE_TYPES[averaging]),
        summed_chirps=rounds if averaging is _Averaging.SUM else 1,
    )
    return _BurstHeader(
        settings=settings,
        stated_rounds=rounds if averaging is _Averaging.EVERY_CHIRP else 1,
        time_s=int(start.timestamp()),
        permittivity=fields.number("er_ice", default=str(_ICE_PERMITTIVITY)),
        data_offset=data_offset,
    )


def _parse_sweep(fields: _HeaderFields, samples: int) -> _SweepSettings:
    if "startfreq" in fields.text:
        ramp = _FrequencyRamp(
            start_hz=fields.number("startfreq"),
            stop_hz=fields.number("stopfreq"),
            slope_hz_s=fields.number("freqstepup") / fields.number("tstepup"),
        )
    elif "reg0b" in fields.text:
        ramp = _ramp_from_registers(fields)
    else:
        ramp = _STANDARD_RAMP
    ramp = ramp._replace(slope_hz_s=float(f"{ramp.slope_hz_s:.12g}"))  # Drop the division's error.
    is_fast = fields.number("samplingfreqmode", default="0") == 1
    sweep = _SweepSettings(_FAST_SAMPLE_RATE_HZ if is_fast else _SAMPLE_RATE_HZ, samples, ramp)
    if not (0 < ramp.start_hz < ramp.stop_hz and ramp.slope_hz_s > 0 and sweep.swept_samples > 0):
        raise InputError("its sweep does not rise")
    return sweep


def _ramp_from_registers(fields: _HeaderFields) -> _FrequencyRamp:
    """Return the ramp that the synthesiser's registers give, which are written in hexadecimal.

    Reg0B holds the tuning words of the upper and the lower limit. The low half of Reg0C is the
    upward step, and the low half of Reg0D is the time of a step in ticks. For example,
    "6666666633333333", "53E3" and "186A" are 400 and 200 MHz, 5 kHz and 25 µs.
    """

    def hertz(word: int) -> int:
        return round(word * _SYNTHESISER_CLOCK_HZ / _TUNING_WORDS)

    upper, lower = divmod(int(fields.text["reg0b"], 16), _TUNING_WORDS)
    step = int(fields.text["reg0c"][-8:], 16)
    start_hz, stop_hz, step_hz = hertz(lower), hertz(upper), hertz(step)
    step_clocks = _CLOCKS_PER_RAMP_TICK * int(fields.text["reg0d"][-4:], 16)
    return _FrequencyRamp(start_hz, stop_hz, step_hz * _SYNTHESISER_CLOCK_HZ / step_clocks)


READER = FormatReader("apres", "ApRES", read_apres, _HEADER_START, radar=describe)
