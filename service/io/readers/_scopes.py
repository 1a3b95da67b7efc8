"""The parts that the readers of oscilloscopes' files share.

Such a file holds one segment of samples for each trigger, at known places. This module reads the
segments end to end as one channel, counts those that a truncated file still has, and interprets
trigger times and dates. It also unpacks Tektronix's I/Q exports, which come as .wfm and as CSV.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import File, read_rows, report_truncation, size_of
from ..waveform import Channel, IqChannel, Waveform, to_complex

ReadSamples = Callable[[int, int], NDArray[Any]]

# The tolerance of a sample interval that was stored in single precision, whose numbers lie up to
# 1.2e-7 of their size apart, and of one that is exact but for float64's rounding. Both are chosen
# a little wider than that rounding.
FLOAT32_TOLERANCE = 2e-7
FLOAT64_TOLERANCE = 1e-12

# Values past these chosen bounds come from a damaged or blank header, and not from an instrument.
_GAIN_RANGE = (1e-30, 1e30)
_LARGEST_OFFSET = 1e30
_LONGEST_RECORD_S = 1e9
# A date counts only within these years. A clock that was never set starts in 1970, and nanoseconds
# since then overflow 64 bits in 2262.
_FIRST_YEAR = 1971
LAST_YEAR = 2200
_SECONDS_IN_LONGEST_MINUTE = 61  # A minute may have a leap second.

# For each window of Tektronix's spectrum view, the resolution bandwidth (RBW) in FFT bins, so that
# rate = FFT length * RBW / bins. Tektronix's own library, tm_data_types, uses these factors.
_WINDOW_BINS = {
    "blackharris": 1.9,
    "flattop2": 3.77,
    "hanning": 1.44,
    "hamming": 1.3,
    "rectangle": 0.89,
    "kaiserbessel": 2.23,
}
_SAME_IQ_RATE = 1e-3  # A chosen tolerance, as the factors above have only about three digits.


def join_segments(
    read_segment: Callable[[int, int, int], NDArray[Any]], length: int
) -> ReadSamples:
    """Return a function that reads segments of ``length`` samples end to end, as one channel.

    ``read_segment(segment, start, stop)`` reads samples within one segment.
    """

    def read(start: int, stop: int) -> NDArray[Any]:
        pieces = []
        for segment in range(start // length, math.ceil(stop / length)):
            first = segment * length
            pieces.append(read_segment(segment, max(0, start - first), min(length, stop - first)))
        return np.concatenate(pieces)

    return read


def segments_at(
    path: File, offsets: Sequence[int], dtype: np.dtype[Any], length: int
) -> ReadSamples:
    """Return a function that reads the segments that start at the byte ``offsets``, end to end."""

    def read_segment(segment: int, start: int, stop: int) -> NDArray[Any]:
        offset = offsets[segment] + start * dtype.itemsize
        return read_rows(path, offset, dtype, stop - start, 1)[:, 0]

    return join_segments(read_segment, length)


class SegmentGrid(NamedTuple):
    """Where the evenly spaced segments of one channel lie in a file."""

    first_byte: int
    stride_bytes: int
    segments: int
    length: int
    """The samples in each segment."""
    dtype: np.dtype[Any]


def fit_to_file(
    path: File, stated: SegmentGrid, allow_cut: bool
) -> tuple[SegmentGrid, tuple[Diagnostic, ...]]:
    """Return the part of the ``stated`` segments that the file has, and a warning if it is less.

    A truncated file keeps its whole segments, or the start of its only segment. It is refused
    unless ``allow_cut`` is set.
    """
    sample_bytes = stated.dtype.itemsize
    segment_bytes = stated.length * sample_bytes
    available = size_of(path) - stated.first_byte
    if stated.length < 1 or available < sample_bytes:
        raise InputError(f"{path} holds only a header, and no samples")
    if available >= (stated.segments - 1) * stated.stride_bytes + segment_bytes:
        return stated, ()
    if stated.segments == 1:
        length = available // sample_bytes
        cause = f"its header promises {stated.length} samples, but {length} follow"
        return stated._replace(length=length), (report_truncation(path, cause, allow_cut),)
    whole = (available - segment_bytes) // stated.stride_bytes + 1
    if whole < 1:
        raise InputError(f"{path} is truncated: not one of its {stated.segments} segments is whole")
    cause = f"its header promises {stated.segments} segments, but {whole} follow"
    return stated._replace(segments=whole), (report_truncation(path, cause, allow_cut),)


def top_code_of_8_bits(dtype: np.dtype[Any]) -> int:
    """Return the largest code of a signed 8-bit converter that fills the top byte of ``dtype``."""
    return 127 << (8 * (dtype.itemsize - 1))


def check_scale(path: File, gain: float, offset: float) -> None:
    """Refuse a gain or an offset, from codes to volts, that no instrument would have."""
    if not (_GAIN_RANGE[0] < abs(gain) < _GAIN_RANGE[1] and abs(offset) < _LARGEST_OFFSET):
        raise InputError(f"{path} is damaged: its gain is {gain:g} and its offset {offset:g}")


def trigger_times(seconds: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Return each trigger's time since the first, or None unless there are several that rise.

    Times that do not rise are taken for fields that the instrument left blank.
    """
    with np.errstate(all="ignore"):
        elapsed: NDArray[np.float64] = seconds - seconds[0]
        rises = len(elapsed) > 1 and (np.diff(elapsed) > 0).all()
        return elapsed if rises and elapsed[-1] < _LONGEST_RECORD_S else None


def clock_to_unix_ns(clock: str, layout: InputLayout, seconds: float = 0.0) -> int:
    """Return the reading of an instrument's local clock, plus ``seconds``, since the Unix epoch.

    The result is 0, which means no date, if the reading is not valid or ``[input] utc_offset_h``
    does not state the clock's time zone.
    """
    if layout.utc_offset_h is None:
        return 0
    for form in ("%Y-%m-%d %H:%M:%S", "%d %b %Y %H:%M:%S"):
        try:
            local = datetime.strptime(clock.strip(), form).replace(tzinfo=UTC)
        except ValueError:
            continue
        if _FIRST_YEAR <= local.year <= LAST_YEAR and 0 <= seconds < _SECONDS_IN_LONGEST_MINUTE:
            whole_seconds = round(local.timestamp() - 3600 * layout.utc_offset_h)
            return whole_seconds * 10**9 + round(seconds * 1e9)
    return 0


def tektronix_iq(record: Waveform, settings: Mapping[str, float | str]) -> Waveform:
    """Return a Tektronix record, in which I and Q values take turns, with complex samples.

    ``settings`` are those of the file's spectrum view, whose keys start with ``iq_``. They imply a
    sample rate of their own, which need not agree with the file's sample interval.
    """
    if any(channel.samples % (2 * record.segments) for channel in record.channels):
        raise InputError(f"{record.name} is truncated: its I and Q values are not all in pairs")
    rate_hz = record.sample_rate_hz
    other_hz = _spectrum_view_rate(settings)
    warnings = record.warnings
    ratio = other_hz / rate_hz if rate_hz and other_hz and 0 < other_hz < math.inf else 1.0
    if abs(ratio - 1) > _SAME_IQ_RATE:
        warnings += (
            Diagnostic(
                "iq_rate_ambiguous",
                f"{record.name}: its sample interval gives {rate_hz:.9g} complex samples a second, "
                f"but its spectrum settings give {other_hz:.9g}. radar.toml may state either: "
                "check it with a known tone",
            ),
        )
    channels = [_pair_iq(channel) for channel in record.channels]
    return dataclasses.replace(record, channels=channels, other_rate_hz=other_hz, warnings=warnings)


def _spectrum_view_rate(settings: Mapping[str, float | str]) -> float | None:
    """Return the sample rate that the settings state, or else the one that their RBW implies."""
    stated = settings.get("iq_samplerate")
    stated_hz = stated if isinstance(stated, float) else None
    fft_length = settings.get("iq_fftlength")
    rbw_hz = settings.get("iq_rbw")
    bins = _WINDOW_BINS.get(str(settings.get("iq_windowtype")).lower())
    if not stated_hz and bins and isinstance(fft_length, float) and isinstance(rbw_hz, float):
        return fft_length * rbw_hz / bins
    return stated_hz


def _pair_iq(channel: Channel) -> Channel:
    def read(start: int, stop: int) -> NDArray[Any]:
        values = channel.read(2 * start, 2 * stop).astype(np.float32)
        return to_complex(values[0::2], values[1::2])

    return IqChannel(**vars(channel) | {"samples": channel.samples // 2, "read": read})
