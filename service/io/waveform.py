"""A record of one or more channels, as an oscilloscope or a sound card saves it."""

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

CHUNK_SAMPLES = 1 << 18


@dataclass(frozen=True, eq=False)
class Channel:
    """Samples that stay on disk until they are asked for."""

    name: str
    samples: int
    read: Callable[[int, int], NDArray[Any]]
    """Samples ``start:stop`` as they are stored, with the segments end to end."""
    gain: float = 1.0
    offset: float = 0.0
    """A sample's value is ``stored * gain + offset``."""
    limits: tuple[float, float] | None = None
    """Stored values at or past these are clipped. Default: an integer type's own limits."""
    units: str = ""
    level_db: float = 0.0
    """The receiver's gain as the file states it, which is not taken out."""

    def values(self, stored: NDArray[Any]) -> NDArray[Any]:
        """What :meth:`read` gave, in ``units``. An over-range mark becomes the limit."""
        if self.limits is not None and stored.dtype.kind == "f":
            stored = np.where(np.isinf(stored), np.clip(stored, *self.limits), stored)
        if self.gain == 1 and self.offset == 0:
            return stored
        return stored * np.float64(self.gain) + self.offset

    def clipped(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        """Which of the samples that :meth:`read` gave are at the digitiser's limits."""
        if self.limits is not None:
            return (stored <= self.limits[0]) | (stored >= self.limits[1])
        return at_integer_limits(stored)

    def chunks(self) -> Iterator[NDArray[Any]]:
        """All the stored samples, a piece at a time."""
        for start in range(0, self.samples, CHUNK_SAMPLES):
            yield self.read(start, min(start + CHUNK_SAMPLES, self.samples))


class IqChannel(Channel):
    """Complex samples whose halves were stored apart: ``limits`` and ``offset`` are of each."""

    def values(self, stored: NDArray[Any]) -> NDArray[Any]:
        if self.gain == 1 and self.offset == 0:
            return stored
        return stored * self.gain + self.offset * (1 + 1j)

    def clipped(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        return super().clipped(stored.real) | super().clipped(stored.imag)


class CaptureStamp(NamedTuple):
    """A place in a file where the receiver's counter or its clock was noted."""

    start: int
    counter: int | None
    time_ns: int | None
    tick_ns: int = 1
    """The last digit of the time, as it was written."""
    implied: bool = False
    """Whether the counter is only the format's default."""


@dataclass(frozen=True, eq=False)
class Waveform:
    """Channels that were sampled together."""

    paths: tuple[Path, ...]
    sample_rate_hz: float | None
    """None if the file does not say."""
    channels: Sequence[Channel]
    format: str = ""
    """For people to read."""
    rate_tolerance: float = 1e-6
    """How far off the rate may be, as a fraction, from the file's rounding."""
    segments: int = 1
    """Triggers in the record, each with an equal share of the samples."""
    segment_time_s: NDArray[np.float64] | None = None
    """``[segment]``, since the first."""
    warnings: tuple[Diagnostic, ...] = ()
    captures: Sequence[Sequence[CaptureStamp]] = ()
    """What each file's clock and counter say, where they could show lost samples."""
    start_ns: int = 0
    """The first sample's time since the Unix epoch, if the file has a date."""
    axis: Channel | None = None
    """The column that was taken for time, in case the radar steps in frequency."""
    alternatives: bool = False
    """Whether the channels are one signal at several settings, of which the first will do."""
    other_rate_hz: float | None = None
    """A second rate that the file bears out, which radar.toml may choose."""
    settings: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """What the file states of the radar, by the keys of radar.toml."""
    iq: bool = False
    """Whether the file says that its channels come in pairs, I then Q."""
    simulated: bool = False
    """Whether the file says that its samples come from a simulator."""

    @property
    def name(self) -> str:
        return ", ".join(str(path) for path in self.paths)

    def check_rate(self, sample_rate_hz: float, whose: str, tolerance: float = 0.0) -> None:
        """Refuse a rate that contradicts the file's."""
        own = self.sample_rate_hz
        if self.other_rate_hz and abs(self.other_rate_hz / sample_rate_hz - 1) < 1e-4:
            return
        if own is not None and abs(own / sample_rate_hz - 1) > self.rate_tolerance + tolerance:
            raise InputError(
                f"{self.name} has a sample rate of {own:.9g} Hz, "
                f"but {whose} has sample_rate_hz = {sample_rate_hz:.9g}"
            )


def at_integer_limits(stored: NDArray[Any]) -> NDArray[np.bool_]:
    """Where integers are at the ends of their type; all False for other types."""
    if stored.dtype.kind not in "iu":
        return np.zeros(stored.shape, bool)
    limits = np.iinfo(stored.dtype)
    return (stored <= limits.min) | (stored >= limits.max)


def to_complex(i: NDArray[Any], q: NDArray[Any]) -> NDArray[np.complex64]:
    """I and Q as one array. Unsigned integers are centred on the middle of their range."""
    result = np.empty(i.shape, np.complex64)
    result.real, result.imag = i, q
    if i.dtype.kind == "u":
        result -= np.iinfo(i.dtype).max / 2 * (1 + 1j)
    return result


def round_rate(interval_s: float, tolerance: float, path: object) -> float:
    """The sample rate, freed of a file's rounding: the shortest number within ``tolerance``."""
    if not (math.isfinite(interval_s) and 1e-18 < interval_s < 1e9):
        raise InputError(f"{path} is damaged: it gives a sample interval of {interval_s:g} s")
    for digits in range(15):
        rate, interval = (float(f"{x:.{digits}e}") for x in (1 / interval_s, interval_s))
        if abs(rate * interval_s - 1) <= tolerance:
            return rate
        if abs(interval / interval_s - 1) <= tolerance:
            return float(f"{1 / interval:.15g}")
    return 1 / interval_s
