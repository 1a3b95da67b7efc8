"""A record of one or more channels, as an oscilloscope, a sound card or an SDR saves it.

Most readers, and the live oscilloscope and sound card sources, return a :class:`Waveform`. Its
channels read their samples on demand, so a record of any length takes constant memory.
``framing.records`` then cuts the record into a radar's frames.

An oscilloscope can store many triggers in one record. The samples of each trigger are a segment,
and a channel gives its segments end to end.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from ..core.errors import InputError

# How many samples are read at a time in a pass through a whole channel. It is a chosen size, 2 MiB
# in float64, which trades Python's overhead for each chunk against memory.
CHUNK_SAMPLES = 1 << 18
# Sample rates within this fraction count as equal, unless a file's rounding is coarser. The chosen
# value passes a rate that was stored in single precision, or typed to seven digits.
RATE_TOLERANCE = 1e-6
# The chosen tolerance for ``other_rate_hz``, which is looser because that rate may be derived.
_OTHER_RATE_TOLERANCE = 1e-4
# No digitiser has a sample interval outside these chosen bounds, so the file must be damaged.
_SHORTEST_INTERVAL_S = 1e-18
_LONGEST_INTERVAL_S = 1e9
_FLOAT64_DIGITS = 15  # A float64 always holds this many decimal digits.


@dataclass(frozen=True, eq=False)
class Channel:
    """One channel of a record, whose samples stay on disk until they are asked for."""

    name: str
    samples: int
    """The number of samples, in all the segments together."""
    read: Callable[[int, int], NDArray[Any]]
    """``read(start, stop)`` returns those samples as they are stored, without scaling."""
    gain: float = 1.0
    offset: float = 0.0
    """A sample's value is ``stored * gain + offset``."""
    limits: tuple[float, float] | None = None
    """Stored values at or past these limits are clipped. Default: an integer type's own limits."""
    units: str = ""
    """The unit of the scaled values, such as "V". Empty if the file gives none."""
    level_db: float = 0.0
    """The receiver's gain as the file states it. This gain is not removed from the values."""

    def values(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return stored samples in ``units``. An infinity, which marks over-range, is clipped."""
        if self.limits is not None and stored.dtype.kind == "f":
            stored = np.where(np.isinf(stored), np.clip(stored, *self.limits), stored)
        if self.gain == 1 and self.offset == 0:
            return stored
        return stored * np.float64(self.gain) + self.offset

    def clipped(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        """Return which of the stored samples are at the digitiser's limits."""
        if self.limits is not None:
            return (stored <= self.limits[0]) | (stored >= self.limits[1])
        return at_integer_limits(stored)

    def chunks(self) -> Iterator[NDArray[Any]]:
        """Yield all the stored samples, a piece at a time."""
        for start in range(0, self.samples, CHUNK_SAMPLES):
            yield self.read(start, min(start + CHUNK_SAMPLES, self.samples))


class IqChannel(Channel):
    """A channel of I/Q samples, whose ``limits`` and ``offset`` apply to I and to Q separately."""

    def values(self, stored: NDArray[Any]) -> NDArray[Any]:
        if self.gain == 1 and self.offset == 0:
            return stored
        return stored * self.gain + self.offset * (1 + 1j)

    def clipped(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        return super().clipped(stored.real) | super().clipped(stored.imag)


class CaptureStamp(NamedTuple):
    """A place in a SigMF file at which the receiver's sample counter or its clock was noted."""

    start: int
    """The index of the sample in the file."""
    counter: int | None
    """The index of that sample in the receiver's stream, where lost samples count too."""
    time_ns: int | None
    """The time of that sample, since the Unix epoch."""
    tick_ns: int = 1
    """The resolution of the time: the size of the last digit that was written."""
    implied: bool = False
    """Whether the counter is only the format's default, because the file gives none."""


@dataclass(frozen=True, eq=False)
class Waveform:
    """A record: channels that were sampled together, with what their files say about them."""

    paths: tuple[Path, ...]
    sample_rate_hz: float | None
    """None if the file does not give a rate."""
    channels: Sequence[Channel]
    format: str = ""
    """The name of the file's format, for people to read."""
    rate_tolerance: float = RATE_TOLERANCE
    """The fraction by which the file's rounding may have changed the sample rate."""
    segments: int = 1
    """The number of triggers in the record. Each has an equal share of the samples."""
    segment_time_s: NDArray[np.float64] | None = None
    """``[segment]``: the time of each trigger since the first, if the file gives those times."""
    segment_origin_s: NDArray[np.float64] | None = None
    """``[segment]``: the time from each trigger to its segment's first sample, if it is known."""
    origin_s: float | None = None
    """The origin to which all the segments are shifted. By default, it is chosen from theirs."""
    warnings: tuple[Diagnostic, ...] = ()
    captures: Sequence[Sequence[CaptureStamp]] = ()
    """For each file, the readings of its clock and counter, which can show lost samples."""
    start_ns: int = 0
    """The first sample's time since the Unix epoch, or 0 if the file has no date."""
    unnamed_axis: Channel | None = None
    """A CSV's unnamed first column, which was taken for time but may hold frequencies."""
    channels_are_alternatives: bool = False
    """Whether the channels hold one signal at several settings, so that the first is enough."""
    other_rate_hz: float | None = None
    """A second sample rate that the file also supports. radar.toml may state either rate."""
    settings: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """The radar's settings that the file states, by the keys of radar.toml."""
    iq: bool = False
    """Whether the file says that its channels come in pairs, I then Q."""
    simulated: bool = False
    """Whether the file says that its samples come from a simulator."""

    @property
    def name(self) -> str:
        """The record's files, for messages."""
        return ", ".join(str(path) for path in self.paths)

    def check_rate(self, sample_rate_hz: float, whose: str, tolerance: float = 0.0) -> None:
        """Refuse a sample rate that contradicts the record's.

        ``whose`` names where the rate comes from, and ``tolerance`` is its own fractional error.
        """
        other_hz = self.other_rate_hz
        if other_hz and abs(other_hz / sample_rate_hz - 1) < _OTHER_RATE_TOLERANCE:
            return
        file_hz = self.sample_rate_hz
        allowed = self.rate_tolerance + tolerance
        if file_hz is not None and abs(file_hz / sample_rate_hz - 1) > allowed:
            raise InputError(
                f"{self.name} has a sample rate of {file_hz:.9g} Hz, "
                f"but {whose} has sample_rate_hz = {sample_rate_hz:.9g}"
            )


def at_integer_limits(stored: NDArray[Any]) -> NDArray[np.bool_]:
    """Return where integers are at the ends of their type's range. Other types give all False."""
    if stored.dtype.kind not in "iu":
        return np.zeros(stored.shape, bool)
    limits = np.iinfo(stored.dtype)
    return (stored <= limits.min) | (stored >= limits.max)


def to_complex(i: NDArray[Any], q: NDArray[Any]) -> NDArray[np.complex64]:
    """Return I + jQ. Unsigned integers are centred on the middle of their range."""
    result = np.empty(i.shape, np.complex64)
    result.real, result.imag = i, q
    if i.dtype.kind == "u":
        result -= np.iinfo(i.dtype).max / 2 * (1 + 1j)
    return result


def round_rate(interval_s: float, tolerance: float, path: object) -> float:
    """Return the sample rate in Hz that a file's rounded sample interval stands for.

    An instrument is set to a round rate or a round interval. So the answer is the rate or the
    interval with the fewest digits that agrees with ``interval_s`` to the fraction ``tolerance``.
    For example, 9.9999997e-10 s in single precision gives exactly 1 GHz.
    """
    if not (math.isfinite(interval_s) and _SHORTEST_INTERVAL_S < interval_s < _LONGEST_INTERVAL_S):
        raise InputError(f"{path} is damaged: it gives a sample interval of {interval_s:g} s")
    for decimals in range(_FLOAT64_DIGITS):
        round_rate_hz = float(f"{1 / interval_s:.{decimals}e}")
        if abs(round_rate_hz * interval_s - 1) <= tolerance:
            return round_rate_hz
        round_interval_s = float(f"{interval_s:.{decimals}e}")
        if abs(round_interval_s / interval_s - 1) <= tolerance:
            return float(f"{1 / round_interval_s:.{_FLOAT64_DIGITS}g}")
    return 1 / interval_s
