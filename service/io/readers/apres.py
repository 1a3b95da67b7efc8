"""ApRES ice radars' .DAT files: bursts of chirps, each under a header that describes the radar."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import STRIP_BYTES, left_over, read_bytes
from ..framing.names import element_of_each
from ..waveform import Channel, Waveform
from ._reader import FormatReader
from ._scopes import runs_at

_START = rb"\*\*\* Burst Header \*\*\*"
_HEADER = re.compile(rb"\s{0,4}" + _START + rb"(.*?)\*\*\* End Header \*\*\*(?:\r\n|\n)", re.DOTALL)
_TYPES = ("<u2", "<f4", "<u4")  # by Average: each chirp, their mean, their sum
_CLOCK_HZ = 1e9  # of the synthesiser
_ICE = 3.18
_TOP_CODE = 65535


@dataclass(frozen=True)
class _SweepSettings:
    """What must hold for all the bursts of a recording."""

    sample_rate_hz: float
    samples: int
    start_hz: float
    stop_hz: float
    slope_hz_s: float

    @property
    def used(self) -> int:
        """The samples that are taken while the frequency rises. The radar takes one more."""
        swept = (self.stop_hz - self.start_hz) / self.slope_hz_s * self.sample_rate_hz
        return min(self.samples, round(swept))

    def settings(self) -> dict[str, float]:
        excursion_hz = self.slope_hz_s * self.used / self.sample_rate_hz
        return {"excursion_hz": excursion_hz, "carrier_hz": self.start_hz + excursion_hz / 2}


@dataclass(frozen=True)
class _Burst:
    sweep: _SweepSettings
    gains: tuple[tuple[float, float], ...]
    """The attenuation and the audio gain in dB, of each setting that it takes in turn."""
    antennas: tuple[tuple[int, int], ...]
    """Each pair that sends and receives in turn, from 1. A pair goes through all the settings."""
    dtype: np.dtype[Any]
    summed: int
    """The chirps that each stored one is the sum of."""
    stated: int
    """Rounds of the settings, as its header has it."""
    time_s: int
    permittivity: float
    offset: int

    @property
    def round_bytes(self) -> int:
        return len(self.antennas) * len(self.gains) * self.sweep.samples * self.dtype.itemsize


def read_apres(path: Path, layout: InputLayout) -> Waveform:
    """A segment for each chirp, and a channel for each setting and antenna pair, in counts."""
    notes: list[Diagnostic] = []
    bursts = [(burst, rounds) for burst, rounds in _bursts(path, notes) if rounds]
    if not bursts:
        raise InputError(f"{path} is truncated: it holds no whole chirp")
    first = bursts[0][0]
    for number, (burst, _) in enumerate(bursts, 1):
        for key in ("sweep", "gains", "antennas", "dtype", "summed"):
            if getattr(burst, key) != getattr(first, key):
                raise InputError(
                    f"{path}: burst {number}, at byte {burst.offset}, was taken with another "
                    "sweep, gain, antenna or averaging than the first, so they make no one "
                    "recording"
                )
    sweep, settings = first.sweep, len(first.antennas) * len(first.gains)
    kept = min(sweep.samples, sweep.used + 1)
    if sweep.samples > kept:
        notes.append(
            Diagnostic(
                "samples_after_sweep",
                f"{path}: {sweep.samples - kept} samples after each sweep are left out",
            )
        )
    starts = np.concatenate([b.offset + b.round_bytes * np.arange(n) for b, n in bursts])
    # Only bursts are stamped. Within one, chirps are taken to follow each other without a wait.
    round_s = settings * sweep.used / sweep.sample_rate_hz
    times = np.concatenate([b.time_s - first.time_s + round_s * np.arange(n) for b, n in bursts])
    if not (in_order := bool((np.diff(times) > 0).all())):
        notes.append(
            Diagnostic(
                "time_stamps_out_of_order",
                f"{path}: its bursts' time stamps are out of order, and do not time the frames",
            )
        )

    def channel(index: int) -> Channel:
        pair, setting = divmod(index, len(first.gains))
        attenuation, gain = first.gains[setting]
        offsets = (starts + index * first.round_bytes // settings).tolist()
        name = f"setting {setting + 1} (attenuator {attenuation:g} dB, gain {gain:g} dB)"
        if len(first.antennas) > 1:
            name = "Tx{} Rx{} ".format(*first.antennas[pair]) + name
        stored, length = runs_at(path, offsets, first.dtype, kept), len(offsets) * kept

        def read(start: int, stop: int) -> NDArray[Any]:
            samples = stored(start, stop)
            if first.dtype == np.uint16:
                return samples
            return (samples / first.summed - (_TOP_CODE + 1) / 2).astype(np.float32)

        limits = None if first.dtype == np.uint16 else (-(_TOP_CODE + 1) / 2, (_TOP_CODE - 1) / 2)
        return Channel(name, length, read, limits=limits, level_db=gain - attenuation)

    return Waveform(
        (path,),
        sweep.sample_rate_hz,
        [channel(index) for index in range(settings)],
        "ApRES",
        segments=len(starts),
        segment_time_s=times if in_order else None,
        warnings=tuple(notes),
        start_ns=10**9 * round(first.time_s - 3600 * (layout.utc_offset_h or 0)),
        alternatives=True,
        settings=sweep.settings(),
    )


def describe(paths: Sequence[Path]) -> Description:
    """The radar of these files. Their names tell the polarization, which the radar cannot know."""
    first = _first(paths[0])
    for path in paths[1:]:
        if _first(path).sweep != first.sweep:
            raise InputError(f"{path} was taken with another sweep than {paths[0]}")
    named = element_of_each(paths) or [(element_of_each(paths[:1]) or ["hh"])[0]]
    table = {
        "kind": "fmcw",
        "sample_rate_hz": first.sweep.sample_rate_hz,
        "samples_per_sweep": first.sweep.used,
        **first.sweep.settings(),
        "channels": [element for element in ELEMENTS if element in named],
        "processing": {"permittivity": first.permittivity},
    }
    return Description.from_table(table, f"the header of {paths[0]}")


def _bursts(path: Path, notes: list[Diagnostic]) -> Iterator[tuple[_Burst, int]]:
    """Each with its whole rounds. A flat battery cuts one short, and the next starts at once."""
    position, size, cut = 0, path.stat().st_size, []
    while position < size:
        if (burst := _header(path, position) if position else _first(path)) is None:
            skipped = _next_header(path, position + 8, size) - position
            notes += left_over(path, skipped, f"at byte {position}")
            position += skipped
            continue
        position = burst.offset + burst.stated * burst.round_bytes
        if position != size and not (position < size and _starts_here(path, position)):
            position = min(position, _next_header(path, burst.offset, size))
        if (rounds := (position - burst.offset) // burst.round_bytes) < burst.stated:
            cut.append(f"{rounds} of {burst.stated}")
        yield burst, rounds
    if cut:
        notes.append(
            Diagnostic(
                "bursts_cut_short",
                f"{path}: {len(cut)} burst(s) are cut short; the first has {cut[0]} chirps",
            )
        )


def _first(path: Path) -> _Burst:
    if (burst := _header(path, 0)) is None:
        raise InputError(f"{path} does not start with a whole ApRES header")
    return burst


def _starts_here(path: Path, position: int) -> bool:
    return bool(re.match(rb"\s{0,4}" + _START, read_bytes(path, position, 32)))


def _next_header(path: Path, position: int, size: int) -> int:
    for start in range(position, size, STRIP_BYTES):
        if found := re.search(_START, data := read_bytes(path, start, STRIP_BYTES + 32)):
            return start + found.start() - 2 * data[: found.start()].endswith(b"\r\n")
    return size


def _header(path: Path, position: int) -> _Burst | None:
    if (found := _HEADER.match(read_bytes(path, position, 1 << 14))) is None:
        return None
    lines = re.findall(r"^([^=:\n]+)[=:](.*)", found[1].decode("latin-1"), re.MULTILINE)
    fields = {key.strip().lower(): value.strip(' \r"') for key, value in lines}
    try:
        return _burst(fields, position + found.end())
    except (ValueError, KeyError, IndexError, ArithmeticError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{path}: the header at byte {position} is not read: {cause}") from None


def _burst(fields: dict[str, str], offset: int) -> _Burst:
    """The second of two keys is the first radars' word for it."""

    def numbers(*keys: str, default: str | None = None) -> list[float]:
        if (text := next((fields[key] for key in keys if key in fields), default)) is None:
            raise KeyError(keys[0])
        values = [float(cell) for cell in text.replace(",", " ").split()]
        if not all(abs(value) < 1e12 for value in values):
            raise InputError(f"{keys[0]} is {text:.40}")
        return values

    sending, receiving = (
        [port for port, used in enumerate(numbers(key, default="1")[:8], 1) if used == 1] or [1]
        for key in ("txant", "rxant")
    )
    average = int(numbers("average", default="0")[0])
    settings = int(numbers("nattenuators", default="1")[0])
    rounds = int(numbers("nsubbursts", "subbursts in burst")[0])
    samples = int(numbers("n_adc_samples", "samples")[0])
    if min(rounds, samples, settings, average + 1) < 1 or average > 2 or settings > 4:
        raise InputError("its counts of chirps, samples and settings make no sense")
    start_hz, stop_hz, slope = 2e8, 4e8, 2e8  # of the radars whose headers do not say
    if "startfreq" in fields:
        start_hz, stop_hz = numbers("startfreq")[0], numbers("stopfreq")[0]
        slope = numbers("freqstepup")[0] / numbers("tstepup")[0]
    elif "reg0b" in fields:  # the synthesiser's ramp: its limits, its step, the time of a step
        (top, foot), step = divmod(int(fields["reg0b"], 16), 1 << 32), int(fields["reg0c"][-8:], 16)
        start_hz, stop_hz, step_hz = (round(n * _CLOCK_HZ / 2**32) for n in (foot, top, step))
        slope = step_hz * _CLOCK_HZ / (4 * int(fields["reg0d"][-4:], 16))
    rate = 80e3 if numbers("samplingfreqmode", default="0")[0] == 1 else 40e3
    sweep = _SweepSettings(rate, samples, start_hz, stop_hz, float(f"{slope:.12g}"))
    if not (0 < start_hz < stop_hz and slope > 0 and sweep.used > 0):
        raise InputError("its sweep does not rise")
    attenuation = numbers("attenuator1", "attenuator 1", default="0 0 0 0")
    gain = numbers("afgain", "af gain", default="0 0 0 0")
    moment = datetime.strptime(fields["time stamp"], "%Y-%m-%d %H:%M:%S").replace(tzinfo=UTC)
    if not 1970 <= moment.year <= 2200:
        raise InputError(f"its time stamp is {moment}")
    return _Burst(
        sweep,
        tuple((attenuation[index], gain[index]) for index in range(settings)),
        tuple(itertools.product(sending, receiving)),
        np.dtype(_TYPES[average]),
        rounds if average == 2 else 1,
        1 if average else rounds,
        int(moment.timestamp()),
        numbers("er_ice", default=str(_ICE))[0],
        offset,
    )


READER = FormatReader("apres", "ApRES", read_apres, rb"\s{0,4}" + _START, radar=describe)
