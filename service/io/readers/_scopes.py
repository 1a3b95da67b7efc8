"""What oscilloscopes' files share: runs of samples at known places in a file."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import File, read_rows, report_truncation, size_of
from ..waveform import Channel, IqChannel, Waveform, to_complex

Read = Callable[[int, int], NDArray[Any]]


def joined(read: Callable[[int, int, int], NDArray[Any]], length: int) -> Read:
    """Segments of ``length`` samples end to end, from ``read(segment, start, stop)``."""

    def across(start: int, stop: int) -> NDArray[Any]:
        return np.concatenate(
            [
                read(index, max(0, start - index * length), min(length, stop - index * length))
                for index in range(start // length, -(-stop // length))
            ]
        )

    return across


def runs_at(path: File, offsets: Sequence[int], dtype: np.dtype[Any], length: int) -> Read:
    """Runs of ``length`` samples that start at the byte ``offsets``."""

    def read(segment: int, start: int, stop: int) -> NDArray[Any]:
        offset = offsets[segment] + start * dtype.itemsize
        return read_rows(path, offset, dtype, stop - start, 1)[:, 0]

    return joined(read, length)


def present(
    path: File, first: int, stride: int, segments: int, length: int, size: int, allow_cut: bool
) -> tuple[int, int, tuple[Diagnostic, ...]]:
    """The segments and samples per segment that are really there, and a warning if fewer.

    Segments start at byte ``first``, ``stride`` bytes apart; a sample has ``size`` bytes.
    """
    available = size_of(path) - first
    if length < 1 or available < size:
        raise InputError(f"{path} holds only a header, and no samples")
    if available >= (segments - 1) * stride + length * size:
        return segments, length, ()
    whole = (available - length * size) // stride + 1
    if segments == 1:
        cause = f"its header promises {length} samples, but {available // size} follow"
        return 1, available // size, (report_truncation(path, cause, allow_cut),)
    if whole < 1:
        raise InputError(f"{path} is truncated: not one of its {segments} segments is whole")
    cause = f"its header promises {segments} segments, but {whole} follow"
    return whole, length, (report_truncation(path, cause, allow_cut),)


def check_scale(path: File, gain: float, offset: float) -> None:
    if not (math.isfinite(offset) and 1e-30 < abs(gain) < 1e30 and abs(offset) < 1e30):
        raise InputError(f"{path} is damaged: its gain is {gain:g} and its offset {offset:g}")


def trigger_times(seconds: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Since the first trigger; None if the instrument left them blank."""
    with np.errstate(all="ignore"):
        since: NDArray[np.float64] = seconds - seconds[0]
        return since if len(since) > 1 and (np.diff(since) > 0).all() and since[-1] < 1e9 else None


def dated_ns(clock: str, layout: InputLayout, seconds: float = 0.0) -> int:
    """A reading of an instrument's local clock, which is a date only if its zone is stated."""
    if layout.utc_offset_h is None:
        return 0
    for form in ("%Y-%m-%d %H:%M:%S", "%d %b %Y %H:%M:%S"):
        try:
            moment = datetime.strptime(clock.strip(), form).replace(tzinfo=UTC)
        except ValueError:
            continue
        if 1971 <= moment.year <= 2200 and 0 <= seconds < 61:
            whole = round(moment.timestamp() - 3600 * layout.utc_offset_h)
            return whole * 10**9 + round(seconds * 1e9)
    return 0


# Tektronix's spectrum view: a window's width in bins, which ties the rate to the resolution.
_WINDOW_BINS = {
    "blackharris": 1.9,
    "flattop2": 3.77,
    "hanning": 1.44,
    "hamming": 1.3,
    "rectangle": 0.89,
    "kaiserbessel": 2.23,
}


def tektronix_iq(record: Waveform, spectrum: Mapping[str, float | str]) -> Waveform:
    """A record whose I and Q take turns, as complex samples. ``spectrum``: its ``iq_`` settings."""
    if any(channel.samples % (2 * record.segments) for channel in record.channels):
        raise InputError(f"{record.name} is truncated: its I and Q values are not all in pairs")

    def paired(channel: Channel) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            values = channel.read(2 * start, 2 * stop).astype(np.float32)
            return to_complex(values[0::2], values[1::2])

        return IqChannel(**vars(channel) | {"samples": channel.samples // 2, "read": read})

    length, width, stated = (spectrum.get(f"iq_{k}") for k in ("fftlength", "rbw", "samplerate"))
    bins = _WINDOW_BINS.get(str(spectrum.get("iq_windowtype")).lower())
    other = stated if isinstance(stated, float) else None
    if not other and bins and isinstance(length, float) and isinstance(width, float):
        other = length * width / bins
    rate, notes = record.sample_rate_hz, record.warnings
    if rate and other and 0 < other < math.inf and abs(other / rate - 1) > 1e-3:
        notes += (
            Diagnostic(
                "iq_rate_ambiguous",
                f"{record.name}: its sample interval gives {rate:.9g} complex samples a second, "
                f"but its spectrum settings give {other:.9g}. radar.toml may state either: "
                "check it with a known tone",
            ),
        )
    channels = [paired(channel) for channel in record.channels]
    return dataclasses.replace(record, channels=channels, other_rate_hz=other, warnings=notes)
