"""How frames lie in our own recordings: interleaved samples, and one fixed record for each."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.frames import RawBlock

RECORD = np.dtype(
    [
        ("sequence", "<i8"),
        ("time_ns", "<i8"),
        ("pointing_rad", "<f8", 2),
        ("flags", "u1"),
        ("after_pause", "u1"),
        ("spare", "u1", 2),
        ("checksum", "<u4"),
    ]
)
MOST_UNSYNCED_BYTES = 32 << 20
"""The writer keeps to this (or to one frame), so a power cut can damage only so long a tail."""
# Over more bytes, the CRC lets go of the GIL, and may wait longer for it than a frame takes.
_HOLDING_BYTES = 5 << 10
_WORTH_THE_GIL = 1 << 20


def stored_shape(description: Description) -> tuple[int, int, int]:
    """A frame on disk: ``(pulse, sample, channel)``."""
    *leading, samples = description.radar.frame_shape
    named = capabilities_of(description.radar).channels
    channels = leading[-1] if len(leading) > 1 or named else 1
    return math.prod(leading) // channels, samples, channels


def interleave(
    samples: NDArray[Any], shape: tuple[int, int, int], dtype: np.dtype[Any]
) -> NDArray[np.uint8]:
    """``[frame, byte]`` as stored."""
    pulses, length, channels = shape
    planes = samples.reshape(len(samples), pulses, channels, length)
    stored = np.empty((len(samples), *shape), dtype)
    for channel in range(channels):  # several times faster than one transposed copy
        stored[..., channel] = planes[:, :, channel]
    return stored.reshape(len(samples), -1).view(np.uint8)


def make_records(block: RawBlock, stored: NDArray[np.uint8], burst: int | None) -> NDArray[np.void]:
    """A board pauses before each frame whose number is a multiple of ``burst``."""
    records = np.zeros(len(block), RECORD)
    records["sequence"] = np.arange(block.sequence, block.end)
    records["time_ns"] = block.time_ns
    records["pointing_rad"] = np.nan if block.pointing_rad is None else block.pointing_rad
    records["flags"] = 0 if block.flags is None else block.flags
    if burst is not None:
        records["after_pause"] = records["sequence"] % burst == 0
    records["after_pause"][0] |= block.after_pause
    records["checksum"] = checksums(records, stored)
    return records


def checksums(records: NDArray[np.void], stored: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """The CRC-32 of each frame's samples followed by the rest of its record."""
    heads = records.view(np.uint8).reshape(len(records), -1)[:, :-4]
    return np.array([_checksum(*pair) for pair in zip(stored, heads, strict=True)], np.uint32)


def _checksum(frame: NDArray[np.uint8], head: NDArray[np.uint8]) -> int:
    samples, found = frame.data, 0
    step = _HOLDING_BYTES if len(samples) < _WORTH_THE_GIL else len(samples)
    for start in range(0, len(samples), step):
        found = crc32(samples[start : start + step], found)
    return crc32(head.data, found)


def make_block(records: NDArray[np.void], samples: NDArray[Any]) -> RawBlock:
    """From records of one unbroken run."""
    pointing, flags = records["pointing_rad"], records["flags"]
    return RawBlock(
        samples,
        int(records["sequence"][0]),
        records["time_ns"].astype(np.int64),
        None if np.isnan(pointing[0, 0]) else pointing.astype(np.float64),
        flags.copy() if flags.any() else None,
        bool(records["after_pause"][0]),
    )


def unbroken(records: NDArray[np.void]) -> NDArray[np.void]:
    """The leading records that fit in one block."""
    pointed = np.isnan(records["pointing_rad"][:, 0])
    paused = records["after_pause"][1:] != 0
    breaks = np.flatnonzero((np.diff(records["sequence"]) != 1) | np.diff(pointed) | paused)
    return records[: breaks[0] + 1] if len(breaks) else records
