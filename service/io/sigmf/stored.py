"""One recording's files as they are now, whether it was closed, is open, or was cut off."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ..disk import STRIP_BYTES, read_rows
from .files import DATA, FRAMES, JOURNAL, META, SigmfBundle, beside
from .frame_warnings import read_warnings
from .frames import MOST_UNSYNCED_BYTES, RECORD, checksums, make_block, stored_shape, unbroken
from .journal import MOST_CAPTURES, fold
from .metadata import parse_metadata

_DAY_NS = 86_400e9


class SigmfDataset:
    """Any SigMF recording: its metadata, and where its samples are."""

    def __init__(self, bundle: SigmfBundle, name: str) -> None:
        self.bundle, self.name = bundle, name
        self.label = bundle.label(name + META)
        self.document = bundle.document(name + META)
        self.metadata = parse_metadata(self.document, self.label)
        top = self.metadata.top
        if top.metadata_only:
            raise InputError(f"{self.label} is metadata only: it comes without samples")
        data = name + DATA if top.dataset is None else beside(name, top.dataset, self.label)
        self.data_label = bundle.label(data)
        self.data = bundle.need(data)

    def description(self) -> Description | None:
        """The radar, if Sinclair made the recording."""
        table = self.metadata.top.radar
        return None if table is None else Description.from_table(table, self.label)


def find_recordings(path: Path) -> list[SigmfDataset]:
    """The one recording at ``path``, or those of a collection."""
    bundle = SigmfBundle(Path(path))
    return [SigmfDataset(bundle, name) for name in bundle.recordings()]


class NativeDataset:
    """A recording that Sinclair made. Nothing on disk is ever changed to mend it."""

    def __init__(self, stored: SigmfDataset, description: Description) -> None:
        self.stored = stored
        self.metadata, self.document = stored.metadata, stored.document
        top = self.metadata.top
        self.shape = stored_shape(description)
        if top.channels != self.shape[2] or (top.is_complex and top.value_dtype.kind != "f"):
            raise InputError(f"{stored.label}: its samples' type or channels belie its radar")
        self.frame_samples = math.prod(self.shape[:2])
        self.frame_bytes = self.frame_samples * top.row_bytes
        self.warning_changes = read_warnings(self.metadata, self.frame_samples)
        """``(frame index, the recorded warnings from that frame on)``, in order."""
        self._frame_shape = description.radar.frame_shape
        self._period_ns = description.frame_period_s * 1e9
        self.index = stored.bundle.find(stored.name + FRAMES)
        self.closed = top.frames is not None
        self.frames = stored.data.size // self.frame_bytes
        """On disk; the last ones are not yet checked."""
        if self.index is not None:
            self.frames = min(self.frames, self.index.size // RECORD.itemsize)
        if top.frames is not None:
            self.frames = min(self.frames, top.frames)
        elif not self.metadata.captures:
            self.frames = 0  # the type of the samples is written just before the first frame

    def recover(self, past_damage: bool = False) -> bool:
        """Find the end of a recording that was not closed. False if its journal is gone."""
        if self.closed:
            return True
        if not past_damage:
            self.frames = self._whole_frames()
        if (member := self.stored.bundle.find(self.stored.name + JOURNAL)) is None:
            return False
        label = self.stored.bundle.label(self.stored.name + JOURNAL)
        samples = self.frames * self.frame_samples
        document = fold(self.document, member.read(label), samples, label)
        self.metadata, self.document = parse_metadata(document, label), document
        self.warning_changes = read_warnings(self.metadata, self.frame_samples)
        return True

    def records(self, start: int, stop: int) -> NDArray[np.void]:
        """The records of frames ``start:stop``."""
        if (index := self.index) is None:
            raise InputError(f"{self.stored.label} has no {FRAMES} file beside it")
        offset, size = index.offset + start * RECORD.itemsize, RECORD.itemsize
        return read_rows(index.path, offset, np.dtype("u1"), stop - start, size).view(RECORD)[:, 0]

    def values(self, start: int, stop: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        """``[frame, value]`` as stored."""
        data, width = self.stored.data, self.frame_bytes // dtype.itemsize
        offset = data.offset + start * self.frame_bytes
        return read_rows(data.path, offset, dtype, stop - start, width)

    def read(self, start: int, stop: int) -> RawBlock:
        """Return frames from ``start`` up to ``stop``, a break, or a change of their warnings.

        A frame that fails its checksum is flagged.
        """
        following = bisect.bisect_right(self.warning_changes, start, key=lambda change: change[0])
        warnings = self.warning_changes[following - 1][1]
        if following < len(self.warning_changes):
            stop = min(stop, self.warning_changes[following][0])
        dtype = self.metadata.top.value_dtype
        if self.metadata.top.is_complex:
            dtype = np.dtype(f"{dtype.str[0]}c{2 * dtype.itemsize}")
        records, values = self._checked(start, min(stop, self.frames), dtype)
        samples = np.ascontiguousarray(values.reshape(-1, *self.shape).swapaxes(2, 3))
        block = make_block(records, samples.reshape(-1, *self._frame_shape))
        return dataclasses.replace(block, warnings=warnings) if warnings else block

    def pauses(self) -> list[int]:
        """The index of each frame that follows a pause."""
        step, found = STRIP_BYTES // RECORD.itemsize, list[int]()
        for start in range(0, self.frames if self.index else 0, step):
            records = self.records(start, min(start + step, self.frames))
            found += (start + np.flatnonzero(records["after_pause"] == 1)).tolist()
        return found

    def _checked(
        self, start: int, stop: int, dtype: np.dtype[Any]
    ) -> tuple[NDArray[np.void], NDArray[Any]]:
        if self.index is None:
            records = unbroken(self._implied(np.arange(start, stop)))
            return records, self.values(start, start + len(records), dtype)
        records = self.records(start, stop).copy()
        # One past the run, as a damaged record looks like a break.
        records = records[: len(unbroken(records)) + 1]
        values = self.values(start, start + len(records), dtype)
        bad = np.flatnonzero(checksums(records, values.view(np.uint8)) != records["checksum"])
        if len(bad):
            records[bad] = self._mended(records[bad], start + bad)
        records = unbroken(records)
        return records, values[: len(records)]

    def _mended(self, records: NDArray[np.void], frames: NDArray[np.intp]) -> NDArray[np.void]:
        """Damaged frames' records, made to fit their places."""
        implied = self._implied(frames)
        lost = records["sequence"] - implied["sequence"]
        # Past the last capture that the metadata has room for, a record is all there is.
        unlisted = (len(self._runs) >= MOST_CAPTURES) & (lost > 0) & (lost < 1 << 24)
        dated = np.abs(records["time_ns"] - implied["time_ns"].astype(float)) < 366 * _DAY_NS
        with np.errstate(invalid="ignore"):
            pointing = records["pointing_rad"]
            pointed = (np.abs(pointing) < 100).all(axis=1) | np.isnan(pointing).all(axis=1)
        mended = np.where(((lost == 0) | unlisted) & dated & pointed, records, implied)
        mended["flags"], mended["after_pause"] = Quality.DAMAGED, 0
        return mended

    @functools.cached_property
    def _runs(self) -> NDArray[np.int64]:
        """``[run, (frame, sequence, time_ns)]``."""
        runs = sorted(
            (capture.start // self.frame_samples, capture.sequence, capture.time_ns)
            for capture in self.metadata.captures
            if capture.sequence is not None
        )
        return np.array(runs if runs and not runs[0][0] else [(0, 0, 0), *runs], np.int64)

    def _implied(self, frames: NDArray[np.intp]) -> NDArray[np.void]:
        """Records from the captures alone."""
        first, sequence, time_ns = self._runs[self._runs[:, 0].searchsorted(frames, "right") - 1].T
        records = np.zeros(len(frames), RECORD)
        records["sequence"] = sequence + frames - first
        records["time_ns"] = time_ns + np.rint((frames - first) * self._period_ns).astype(np.int64)
        records["pointing_rad"] = np.nan
        return records

    def _whole_frames(self) -> int:
        """After a power cut a file can be longer than what reached the disk."""
        if self.index is None:
            return self.frames
        first = max(0, self.frames - MOST_UNSYNCED_BYTES // self.frame_bytes - 1)
        step = max(1, STRIP_BYTES // self.frame_bytes)
        for start in range(first, self.frames, step):
            stop = min(start + step, self.frames)
            records = self.records(start, stop)
            found = checksums(records, self.values(start, stop, np.dtype("u1")))
            if len(bad := np.flatnonzero(found != records["checksum"])):
                return start + int(bad[0])
        return self.frames


def open_native(path: Path) -> NativeDataset:
    stored = find_recordings(path)[0]
    if (description := stored.description()) is None:
        raise InputError(f"{stored.label} was not recorded by Sinclair")
    return NativeDataset(stored, description)
