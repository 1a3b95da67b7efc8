"""How frames lie in the two binary files of one of Sinclair's SigMF recordings.

The data file holds the samples as ``[frame, pulse, sample, channel]``, because SigMF interleaves
channels. The index file holds one :data:`INDEX_RECORD` of 40 bytes for each frame, with what SigMF
has no place for. The writer packs blocks with these functions, and ``stored.py`` unpacks them.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.frames import RawBlock

INDEX_RECORD = np.dtype(
    [
        ("sequence", "<i8"),
        ("time_ns", "<i8"),
        ("pointing_rad", "<f8", 2),  # The azimuth and the elevation, or NaN.
        ("flags", "u1"),
        ("after_pause", "u1"),
        ("spare", "u1", 2),
        ("checksum", "<u4"),
    ]
)
MOST_UNSYNCED_BYTES = 32 << 20
"""The writer syncs before more than this, or than one frame, is unsynced.

So a power cut can damage only this long a tail, and only that tail is checked when a recording that
was not closed is opened. The chosen size trades that check against the number of syncs.
"""
# zlib's CRC releases the GIL for more than 5 KiB, and getting the GIL back can take longer than the
# whole frame does. So a frame is summed in pieces of that size, unless it has at least the second,
# chosen size, at which other threads should not be kept waiting.
_MOST_BYTES_WITH_GIL = 5 << 10
_LARGE_FRAME_BYTES = 1 << 20


class StoredShape(NamedTuple):
    """The shape of one frame whose channels are interleaved."""

    pulses: int
    samples: int
    channels: int


def stored_shape(description: Description) -> StoredShape:
    """Return the shape that the radar's frames have on the disk."""
    *leading, samples = description.radar.frame_shape
    has_channel_axis = len(leading) > 1 or capabilities_of(description.radar).channels
    channels = leading[-1] if has_channel_axis else 1
    return StoredShape(math.prod(leading) // channels, samples, channels)


def interleave(
    samples: NDArray[Any], shape: StoredShape, dtype: np.dtype[Any]
) -> NDArray[np.uint8]:
    """Return the bytes of frames as they are stored, as ``[frame, byte]``."""
    by_channel = samples.reshape(len(samples), shape.pulses, shape.channels, shape.samples)
    stored = np.empty((len(samples), *shape), dtype)
    for channel in range(shape.channels):  # This is several times faster than a transposed copy.
        stored[..., channel] = by_channel[:, :, channel]
    return stored.reshape(len(samples), -1).view(np.uint8)


def make_records(
    block: RawBlock, stored: NDArray[np.uint8], frames_per_burst: int | None
) -> NDArray[np.void]:
    """Return the index records of a block, whose interleaved bytes are ``stored``.

    A radar board pauses before each frame whose number is a multiple of ``frames_per_burst``.
    """
    records = np.zeros(len(block), INDEX_RECORD)
    records["sequence"] = np.arange(block.sequence, block.end)
    records["time_ns"] = block.time_ns
    records["pointing_rad"] = np.nan if block.pointing_rad is None else block.pointing_rad
    records["flags"] = 0 if block.flags is None else block.flags
    if frames_per_burst is not None:
        records["after_pause"] = records["sequence"] % frames_per_burst == 0
    records["after_pause"][0] |= block.after_pause
    records["checksum"] = checksums(records, stored)
    return records


def checksums(records: NDArray[np.void], stored: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """Return each frame's CRC-32, of its samples followed by its record without the checksum."""
    covered = records.view(np.uint8).reshape(len(records), -1)[:, :-4]
    return np.array([_checksum(*pair) for pair in zip(stored, covered, strict=True)], np.uint32)


def _checksum(frame: NDArray[np.uint8], record: NDArray[np.uint8]) -> int:
    samples = frame.data
    piece = _MOST_BYTES_WITH_GIL if len(samples) < _LARGE_FRAME_BYTES else len(samples)
    crc = 0
    for start in range(0, len(samples), piece):
        crc = crc32(samples[start : start + piece], crc)
    return crc32(record.data, crc)


def make_block(records: NDArray[np.void], samples: NDArray[Any]) -> RawBlock:
    """Return a block from its samples and their index records, which must have no break."""
    pointing, flags = records["pointing_rad"], records["flags"]
    return RawBlock(
        samples,
        int(records["sequence"][0]),
        records["time_ns"].astype(np.int64),
        None if np.isnan(pointing[0, 0]) else pointing.astype(np.float64),
        flags.copy() if flags.any() else None,
        bool(records["after_pause"][0]),
    )


def up_to_first_break(records: NDArray[np.void]) -> NDArray[np.void]:
    """Return the leading records that fit in one block.

    A block ends at a gap, at a pause, and where the frames gain or lose their pointing.
    """
    is_gap = np.diff(records["sequence"]) != 1
    is_pause = records["after_pause"][1:] != 0
    pointing_comes_or_goes = np.diff(np.isnan(records["pointing_rad"][:, 0]))
    breaks = np.flatnonzero(is_gap | is_pause | pointing_comes_or_goes)
    return records[: breaks[0] + 1] if len(breaks) else records
