"""Opens the files of one SigMF recording as they are now: closed, still open, or cut off.

:class:`SigmfDataset` is any program's recording, with its metadata parsed. :class:`NativeDataset`
is one that Sinclair made. It reads frames by their index, checks them against their checksums, and
finds the end of a recording that was never closed. The reader, the download and ``sinclair verify``
all build on it. Nothing here ever changes a file.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ..disk import STRIP_BYTES, read_rows
from .files import DATA, FRAMES, JOURNAL, META, SigmfBundle, resolve_member
from .frame_warnings import read_warnings
from .frames import (
    INDEX_RECORD,
    MOST_UNSYNCED_BYTES,
    checksums,
    make_block,
    stored_shape,
    up_to_first_break,
)
from .housekeeping import RecordedHousekeeping
from .journal import MOST_CAPTURES, merge_journal
from .metadata import parse_metadata

# When a frame fails its checksum, its index record is still believed if it is within these limits
# of what the metadata implies. They are chosen so that a real record passes and random bytes fail.
_MOST_TIME_ERROR_NS = 366 * 86_400e9
_MOST_ANGLE_RAD = 100
_MOST_UNLISTED_LOSS = 1 << 24


class SigmfDataset:
    """Any program's SigMF recording: its metadata, and where its samples are."""

    def __init__(self, bundle: SigmfBundle, name: str) -> None:
        self.bundle = bundle
        self.name = name
        self.label = bundle.label(name + META)
        """What messages call the recording."""
        self.document = bundle.read_json(name + META)
        """The metadata as plain JSON, with the keys that :attr:`metadata` leaves out."""
        self.metadata = parse_metadata(self.document, self.label)
        top = self.metadata.top
        if top.metadata_only:
            raise InputError(f"{self.label} is metadata only: it comes without samples")
        data_name = name + DATA
        if top.dataset is not None:
            data_name = resolve_member(name, top.dataset, self.label)
        self.data_label = bundle.label(data_name)
        self.data = bundle.require(data_name)

    def description(self) -> Description | None:
        """Return the radar's description, if Sinclair made the recording."""
        table = self.metadata.top.radar
        return None if table is None else Description.from_table(table, self.label)


def find_datasets(path: Path) -> list[SigmfDataset]:
    """Return the one recording at ``path``, or those of a collection."""
    bundle = SigmfBundle(Path(path))
    return [SigmfDataset(bundle, name) for name in bundle.recording_names()]


class NativeDataset:
    """A recording that Sinclair made. Call :meth:`recover` before its frames are read."""

    def __init__(self, dataset: SigmfDataset, description: Description) -> None:
        self.dataset = dataset
        self.metadata = dataset.metadata
        self.document = dataset.document
        top = self.metadata.top
        self.shape = stored_shape(description)
        if top.channels != self.shape.channels or (top.is_complex and top.value_dtype.kind != "f"):
            raise InputError(f"{dataset.label}: its samples' type or channels belie its radar")
        self.frame_samples = self.shape.pulses * self.shape.samples
        """How many samples of each channel a frame has. SigMF's positions count these."""
        self.frame_bytes = self.frame_samples * top.sample_bytes
        self.warning_changes = read_warnings(self.metadata, self.frame_samples)
        """``(frame index, the recorded warnings from that frame on)``, in order."""
        self._housekeeping = RecordedHousekeeping(self.metadata, self.frame_samples)
        self._frame_shape = description.radar.frame_shape
        self._period_ns = description.frame_period_s * 1e9
        self.index = dataset.bundle.find(dataset.name + FRAMES)
        """The file of index records, or None if it has been lost."""
        self.closed = top.frames is not None
        self.frames = dataset.data.size // self.frame_bytes
        """How many frames are on the disk. :meth:`recover` may find that the last are torn."""
        if self.index is not None:
            self.frames = min(self.frames, self.index.size // INDEX_RECORD.itemsize)
        if top.frames is not None:
            self.frames = min(self.frames, top.frames)
        elif not self.metadata.captures:
            # The metadata predates the first frame, so it does not yet give the samples' true type.
            self.frames = 0

    def recover(self, past_damage: bool = False) -> bool:
        """Find the end of a recording that was not closed, and merge its journal in memory.

        The end is the first bad frame in the unsynced tail, unless ``past_damage`` is set. Return
        False if the recording needs a journal and has none.
        """
        if self.closed:
            return True
        if not past_damage:
            self.frames = self._frames_before_torn_tail()
        bundle, journal_name = self.dataset.bundle, self.dataset.name + JOURNAL
        if (journal := bundle.find(journal_name)) is None:
            return False
        label = bundle.label(journal_name)
        samples = self.frames * self.frame_samples
        document = merge_journal(self.document, journal.read(label), samples, label)
        self.metadata = parse_metadata(document, label)
        self.document = document
        self.warning_changes = read_warnings(self.metadata, self.frame_samples)
        self._housekeeping = RecordedHousekeeping(self.metadata, self.frame_samples)
        return True

    def records(self, start: int, stop: int) -> NDArray[np.void]:
        """Return the index records of the frames ``start:stop``, unchecked."""
        if (index := self.index) is None:
            raise InputError(f"{self.dataset.label} has no {FRAMES} file beside it")
        size = INDEX_RECORD.itemsize
        raw = read_rows(index.path, index.offset + start * size, np.dtype("u1"), stop - start, size)
        return raw.view(INDEX_RECORD)[:, 0]

    def read(self, start: int, stop: int) -> RawBlock:
        """Return frames from ``start`` up to ``stop``, a break, or a change of their warnings.

        A frame that fails its checksum is flagged.
        """
        following = bisect.bisect_right(self.warning_changes, start, key=lambda change: change[0])
        _, warnings = self.warning_changes[following - 1]
        if following < len(self.warning_changes):
            stop = min(stop, self.warning_changes[following][0])
        dtype = self.metadata.top.value_dtype
        if self.metadata.top.is_complex:
            byte_order = dtype.str[0]
            dtype = np.dtype(f"{byte_order}c{2 * dtype.itemsize}")
        records, values = self._read_checked(start, min(stop, self.frames), dtype)
        samples = np.ascontiguousarray(values.reshape(-1, *self.shape).swapaxes(2, 3))
        block = make_block(records, samples.reshape(-1, *self._frame_shape))
        housekeeping = self._housekeeping.of_frames(start, start + len(block))
        return dataclasses.replace(block, warnings=warnings, housekeeping=housekeeping)

    def breaks(self) -> tuple[list[int], list[int]]:
        """Return the frames that follow a pause, and those that gain or lose their pointing."""
        pauses: list[int] = []
        changes: list[int] = []
        if self.index is None:
            return pauses, changes
        frames_per_read = STRIP_BYTES // INDEX_RECORD.itemsize
        before = np.zeros(0, bool)
        for start in range(0, self.frames, frames_per_read):
            records = self.records(start, min(start + frames_per_read, self.frames))
            pauses += (start + np.flatnonzero(records["after_pause"] == 1)).tolist()
            unpointed = np.isnan(records["pointing_rad"][:, 0])
            differs = np.diff(unpointed, prepend=before if start else unpointed[:1])
            changes += (start + np.flatnonzero(differs)).tolist()
            before = unpointed[-1:]
        return pauses, changes

    def _read_values(self, start: int, stop: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        """Return the frames ``start:stop`` as they are stored, as ``[frame, value]``."""
        data = self.dataset.data
        offset = data.offset + start * self.frame_bytes
        return read_rows(data.path, offset, dtype, stop - start, self.frame_bytes // dtype.itemsize)

    def _read_checked(
        self, start: int, stop: int, dtype: np.dtype[Any]
    ) -> tuple[NDArray[np.void], NDArray[Any]]:
        """Return the index records and the values of the frames from ``start`` to a break."""
        if self.index is None:
            records = up_to_first_break(self._implied_records(np.arange(start, stop)))
            return records, self._read_values(start, start + len(records), dtype)
        records = self.records(start, stop).copy()
        # The frame after the break is checked too, since a damaged record looks like a break.
        records = records[: len(up_to_first_break(records)) + 1]
        values = self._read_values(start, start + len(records), dtype)
        bad = np.flatnonzero(checksums(records, values.view(np.uint8)) != records["checksum"])
        if len(bad):
            records[bad] = self._records_of_damaged(records[bad], start + bad)
        records = up_to_first_break(records)
        return records, values[: len(records)]

    def _records_of_damaged(
        self, records: NDArray[np.void], frames: NDArray[np.intp]
    ) -> NDArray[np.void]:
        """Return flagged records for frames that failed their checksums.

        The damage may be in the samples or in the record. So a credible record is kept, and any
        other is replaced by what the metadata implies.
        """
        implied = self._implied_records(frames)
        lost = records["sequence"] - implied["sequence"]
        # Once the metadata has no room for more gaps, a record may rightly show a later number.
        captures_are_full = len(self._stretches) >= MOST_CAPTURES
        number_fits = (lost == 0) | (captures_are_full & (lost > 0) & (lost < _MOST_UNLISTED_LOSS))
        time_error_ns = np.abs(records["time_ns"] - implied["time_ns"].astype(float))
        pointing = records["pointing_rad"]
        with np.errstate(invalid="ignore"):
            angles_fit = (np.abs(pointing) < _MOST_ANGLE_RAD).all(axis=1)
            pointing_fits = angles_fit | np.isnan(pointing).all(axis=1)
        is_credible = number_fits & (time_error_ns < _MOST_TIME_ERROR_NS) & pointing_fits
        flagged = np.where(is_credible, records, implied)
        flagged["flags"] = Quality.DAMAGED
        flagged["after_pause"] = 0
        return flagged

    @functools.cached_property
    def _stretches(self) -> NDArray[np.int64]:
        """The first frame of each unbroken stretch, as ``[stretch, (index, number, time)]``."""
        starts = sorted(
            (capture.start // self.frame_samples, capture.sequence, capture.time_ns)
            for capture in self.metadata.captures
            if capture.sequence is not None
        )
        if not starts or starts[0][0] != 0:
            starts.insert(0, (0, 0, 0))
        return np.array(starts, np.int64)

    def _implied_records(self, frames: NDArray[np.intp]) -> NDArray[np.void]:
        """Return index records from the metadata alone, with evenly spaced times."""
        stretch = self._stretches[:, 0].searchsorted(frames, "right") - 1
        first, sequence, time_ns = self._stretches[stretch].T
        records = np.zeros(len(frames), INDEX_RECORD)
        records["sequence"] = sequence + frames - first
        records["time_ns"] = time_ns + np.rint((frames - first) * self._period_ns).astype(np.int64)
        records["pointing_rad"] = np.nan
        return records

    def _frames_before_torn_tail(self) -> int:
        """Return how many frames come before the first bad one in the tail that may be unsynced.

        After a power cut, a file can be longer than what really reached the disk.
        """
        if self.index is None:
            return self.frames
        tail_start = max(0, self.frames - MOST_UNSYNCED_BYTES // self.frame_bytes - 1)
        frames_per_read = max(1, STRIP_BYTES // self.frame_bytes)
        for start in range(tail_start, self.frames, frames_per_read):
            stop = min(start + frames_per_read, self.frames)
            records = self.records(start, stop)
            actual = checksums(records, self._read_values(start, stop, np.dtype("u1")))
            if len(bad := np.flatnonzero(actual != records["checksum"])):
                return start + int(bad[0])
        return self.frames


def open_native(path: Path) -> NativeDataset:
    """Open a recording, or raise if Sinclair did not make it."""
    dataset = find_datasets(path)[0]
    if (description := dataset.description()) is None:
        raise InputError(f"{dataset.label} was not recorded by Sinclair")
    return NativeDataset(dataset, description)
