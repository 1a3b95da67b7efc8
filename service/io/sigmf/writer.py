"""Writes raw frames as a SigMF recording that still opens if it is cut off at any moment.

The live recorder, ``sinclair simulate`` and ``sinclair verify --salvage`` all write through
:class:`SigmfWriter`. The samples, the index and the journal are only ever appended to. The metadata
is replaced whole, and only at these times:

- at the start;
- before the first frame, whose type of sample it must name;
- before the first simulated frame of a recording that began as real;
- at the close, when the journal is merged into it and the count of frames is added.
"""

from __future__ import annotations

import contextlib
import io
import math
import shutil
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...core.setup import Setup
from ...core.support.atomic import atomic_output, check_output, sync_descriptor
from ..recording import BLOCK_BYTES
from .archive import SigmfArchive, encode_metadata
from .files import DATA, FRAMES, JOURNAL, META, sibling
from .frame_warnings import WarningAnnotator
from .frames import INDEX_RECORD, MOST_UNSYNCED_BYTES, interleave, make_records, stored_shape
from .housekeeping import HousekeepingAnnotator
from .journal import (
    MOST_CAPTURES,
    SIMULATED,
    capture_entry,
    instrument_entry,
    merge_journal,
    setup_entry,
)
from .metadata import EXTENSION, EXTENSION_VERSION, SPECIFICATION, datatype_of, format_date

# SigMF has no 64-bit integers and no 16-bit floats, so such samples are stored as these types.
_SUBSTITUTE_TYPES = {"i8": "<f8", "u8": "<f8", "f2": "<f4"}
_WIDEST_VALUE_BYTES = 8  # SigMF's widest type is the 64-bit float.
_HIGHEST_FREQUENCY_HZ = 1e12  # SigMF's schema allows no higher core:frequency.


class _WriteProgress(NamedTuple):
    """How far the files have been written. It is replaced whole, since another thread reads it."""

    frames: int
    next_sequence: int | None


class SigmfWriter:
    """An open recording, which is on the disk as soon as it is made.

    ``path`` is the recording's stem or either of its SigMF files. ``NAME.sigmf`` gives an archive,
    which appears at the close. An earlier recording of that name is replaced. ``name`` is a label
    for people, and ``radar`` is the radar's id.
    """

    def __init__(
        self,
        path: str | Path,
        description: Description,
        simulated: bool,
        *,
        name: str = "",
        radar: str = "",
    ) -> None:
        path = Path(path)
        if path.name.lower().endswith((".sigmf-collection", ".gz", ".xz", ".zip")):
            raise InputError(f"cannot write {path}: name a .sigmf-meta file or a .sigmf archive")
        self._archive_path = path if path.suffix.lower() == ".sigmf" else None
        check_output(self._archive_path or sibling(path, META))
        if self._archive_path is not None:  # The loose files wait in a hidden folder beside it.
            path = Path(tempfile.mkdtemp(prefix=".sinclair-", dir=path.parent)) / path.name
        self.path = sibling(path, META)
        self.frames = 0
        self.synced_frames = 0
        """How many frames are safe from a power cut."""
        self.synced_end: int | None = None
        """The frame number that follows the last of those."""
        self._progress = _WriteProgress(0, None)
        self._sync_lock = threading.Lock()
        self._frame_shape = description.radar.frame_shape
        self._shape = stored_shape(description)
        self._carrier_hz = capabilities_of(description.radar).carrier_hz
        self._frames_per_burst = description.frames_per_burst
        self._global = _global_section(description, simulated, name, radar, self._shape.channels)
        self._next_sequence: int | None = None
        self._captures = 0
        self._stored_ids: set[str] = set()
        self._annotator = WarningAnnotator()
        self._housekeeping = HousekeepingAnnotator()
        # The first frame settles these four.
        self._dtype: np.dtype[Any] | None = None
        self._frame_bytes = 0
        self._first_sequence = 0
        self._first_capture: dict[str, Any] = {}
        self.path.unlink(missing_ok=True)  # The old metadata must never describe the new samples.
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self._remove_files)
            self._data, self._index, self._journal = (
                on_failure.enter_context(sibling(path, suffix).open("wb", buffering=0))
                for suffix in (DATA, FRAMES, JOURNAL)
            )
            self._write_metadata({"global": self._global, "captures": [], "annotations": []})
            on_failure.pop_all()

    @property
    def bytes(self) -> int:
        """The size of the samples that have been written."""
        return self.frames * self._frame_bytes

    @property
    def unsynced_bytes(self) -> int:
        return (self.frames - self.synced_frames) * self._frame_bytes

    def write(self, block: RawBlock) -> None:
        """Append frames, with their warnings. One simulated block marks the whole recording.

        After an ``OSError``, only :meth:`close` may follow.
        """
        if not len(block):
            return
        dtype = self._stored_type(block)
        if block.sequence != self._next_sequence and self._captures < MOST_CAPTURES:
            self._start_capture(block, dtype)
        self._record_provenance(block)
        frames_per_piece = max(1, BLOCK_BYTES // self._frame_bytes)
        for start in range(0, len(block), frames_per_piece):
            self._write_piece(block.cut(start, start + frames_per_piece), dtype)
        self._next_sequence = block.end

    def change_setup(self, setup: Setup) -> None:
        """Note the setup of the frames that follow. It is on the disk before they are."""
        self._append_to_journal(setup_entry(self._next_sample, setup, self._stored_ids))
        sync_descriptor(self._journal.fileno())

    def note_instrument(self, instrument: Mapping[str, Any]) -> None:
        """Note the identity and the settings of the instrument that gives the following frames."""
        if isinstance(identity := instrument.get("identity"), str):
            self._global.setdefault("core:hw", identity)
        self._append_to_journal(instrument_entry(self._next_sample, instrument))

    def sync(self, allowed_bytes: int = 0) -> None:
        """Make all frames so far safe from a power cut, if more than ``allowed_bytes`` are not.

        Another thread may call this while one writes.
        """
        with self._sync_lock:
            frames, next_sequence = self._progress
            if (frames - self.synced_frames) * self._frame_bytes > max(0, allowed_bytes):
                for file in (self._journal, self._index, self._data):
                    sync_descriptor(file.fileno())
                self.synced_frames, self.synced_end = frames, next_sequence

    def close(self, fault: str = "") -> None:
        """Finish the recording. ``fault`` says why it ends early, if it does.

        If closing fails, as on a full disk, the frames can still be read.
        """
        if self._data.closed:
            return
        try:
            # A failed write may have left part of a frame.
            self._data.truncate(self.bytes)
            self._index.truncate(self.frames * INDEX_RECORD.itemsize)
            self.sync()
            ending: dict[str, Any] = {"sinclair:frames": self.frames}
            if fault:
                ending["sinclair:fault"] = fault
            document, journal = {"global": self._global | ending}, sibling(self.path, JOURNAL)
            self._write_metadata(
                merge_journal(document, journal.read_bytes(), self._next_sample, str(journal))
            )
            self._journal.close()
            with contextlib.suppress(PermissionError):  # Windows refuses while somebody reads it.
                journal.unlink()
            if self._archive_path is not None:
                with atomic_output(self._archive_path) as scratch, scratch.open("wb") as file:
                    file.writelines(SigmfArchive(self.path))
        finally:
            self._release_files()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            self._release_files()  # It stays unclosed, so that nobody takes it for the whole.

    @property
    def _frame_samples(self) -> int:
        return self._shape.pulses * self._shape.samples

    @property
    def _next_sample(self) -> int:
        """The position of the next frame, in SigMF's count of the samples of one channel."""
        return self.frames * self._frame_samples

    def _stored_type(self, block: RawBlock) -> np.dtype[Any]:
        """Return the type in which a block's samples are stored. Raise if they do not fit here."""
        samples = block.samples
        if samples.shape[1:] != self._frame_shape:
            raise InputError(
                f"frames have shape {samples.shape[1:]}, but this radar's have {self._frame_shape}"
            )
        if samples.dtype.kind not in "iufc" or samples.real.dtype.itemsize > _WIDEST_VALUE_BYTES:
            raise InputError(f"SigMF cannot hold samples of type {samples.dtype}")
        little_endian = samples.dtype.newbyteorder("<")
        dtype = np.dtype(_SUBSTITUTE_TYPES.get(samples.dtype.str[1:], little_endian))
        if self._dtype is not None and dtype != self._dtype:
            raise InputError(f"the samples were {self._dtype}, and now are {samples.dtype}")
        return dtype

    def _start_capture(self, block: RawBlock, dtype: np.dtype[Any]) -> None:
        """Journal the start of a stretch of frames without a gap, which SigMF calls a capture."""
        is_first = self._dtype is None
        if is_first:
            self._first_sequence = block.sequence
        global_index = (block.sequence - self._first_sequence) * self._frame_samples
        capture = capture_entry(
            self._next_sample, global_index, block.sequence, int(block.time_ns[0])
        )
        if self._carrier_hz is not None and self._carrier_hz <= _HIGHEST_FREQUENCY_HZ:
            capture["core:frequency"] = self._carrier_hz
        self._append_to_journal({"captures": [capture]})
        self._captures += 1
        if is_first:
            self._dtype = dtype
            self._frame_bytes = math.prod(self._shape) * dtype.itemsize
            self._global["core:datatype"] = datatype_of(dtype)
            self._first_capture = capture
            self._write_open_metadata()

    def _record_provenance(self, block: RawBlock) -> None:
        """Write the block's warnings, housekeeping and simulated mark, ahead of its frames."""
        if block.simulated and not self._global["sinclair:simulated"]:
            self._global |= SIMULATED
            self._write_open_metadata()
            self._append_to_journal(SIMULATED)  # A reader may just have read the older metadata.
        if entry := self._annotator.entry(self._next_sample, block.warnings):
            self._append_to_journal(entry)
            sync_descriptor(self._journal.fileno())
        if entry := self._housekeeping.entry(block, self.frames, self._frame_samples):
            self._append_to_journal(entry)

    def _write_piece(self, piece: RawBlock, dtype: np.dtype[Any]) -> None:
        stored = interleave(piece.samples, self._shape, dtype)
        if self.unsynced_bytes + stored.nbytes > MOST_UNSYNCED_BYTES:
            self.sync(MOST_UNSYNCED_BYTES - stored.nbytes)
        # The index goes first, so that a killed process leaves no frame without its record.
        records = make_records(piece, stored, self._frames_per_burst)
        _append(self._index, records.view(np.uint8).data)
        frames_before = self.frames
        try:
            _append(self._data, stored.reshape(-1).data)
        finally:  # Even if the disk filled up, some whole frames may have been written.
            self.frames = self._data.tell() // self._frame_bytes
            next_sequence = piece.sequence + self.frames - frames_before
            self._progress = _WriteProgress(self.frames, next_sequence)

    def _append_to_journal(self, entry: dict[str, Any]) -> None:
        _append(self._journal, memoryview(encode_metadata(entry)))

    def _write_open_metadata(self) -> None:
        """Write the metadata of a recording that has frames and is not yet closed."""
        self._write_metadata(
            {"global": self._global, "captures": [self._first_capture], "annotations": []}
        )

    def _write_metadata(self, document: dict[str, Any]) -> None:
        with atomic_output(self.path) as scratch:
            scratch.write_bytes(encode_metadata(document))

    def _release_files(self) -> None:
        """Close the files, and remove them if they were only the makings of an archive."""
        for file in (self._data, self._index, self._journal):
            file.close()
        if self._archive_path is not None:
            self._remove_files()

    def _remove_files(self) -> None:
        for suffix in (META, DATA, FRAMES, JOURNAL):
            sibling(self.path, suffix).unlink(missing_ok=True)
        if self._archive_path is not None:
            shutil.rmtree(self.path.parent, ignore_errors=True)


def _append(file: io.FileIO, data: memoryview) -> None:
    while len(data):  # A write may be short, as on a disk that is filling up.
        data = data[file.write(data) :]


def _global_section(
    description: Description, simulated: bool, name: str, radar_id: str, channels: int
) -> dict[str, Any]:
    # The recording is in frames already, so the tables that say how to find frames are left out.
    table = description.to_table()
    table = {key: table[key] for key in table if key not in ("binary", "input", "continuous")}
    section: dict[str, Any] = {
        "core:datatype": "rf32_le",  # SigMF requires a type. The first frame gives the true one.
        "core:version": SPECIFICATION,
        "core:num_channels": channels,
        "core:recorder": "Sinclair",
        "core:description": name,
        "core:extensions": [{"name": EXTENSION, "version": EXTENSION_VERSION, "optional": True}],
        "sinclair:radar": table,
        "sinclair:radar_id": radar_id,
        "sinclair:simulated": simulated,
        "sinclair:created": format_date(time.time_ns()),
    }
    if (rate_hz := capabilities_of(description.radar).sample_rate_hz) is not None:
        section["core:sample_rate"] = rate_hz
    return section
