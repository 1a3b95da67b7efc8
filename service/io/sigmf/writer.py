"""Writes SigMF that opens whenever it is cut off.

Samples, frame records and the journal are only ever appended to. The metadata is replaced whole,
at the start, before the first frame (whose type it names), before the first simulated frame of a
recording that began as real, and at the close.
"""

from __future__ import annotations

import contextlib
import math
import shutil
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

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
from .frames import MOST_UNSYNCED_BYTES, RECORD, interleave, make_records, stored_shape
from .journal import MOST_CAPTURES, SIMULATED, capture_entry, fold, instrument_entry, setup_entry
from .metadata import EXTENSION, EXTENSION_VERSION, SPECIFICATION, datatype_of, format_date

_WIDER = {"i8": "<f8", "u8": "<f8", "f2": "<f4"}  # SigMF has no such types


class SigmfWriter:
    """``path`` is a stem or either file of the pair; ``NAME.sigmf`` gives an archive at the close.

    The recording is on disk when the constructor returns. An earlier one of that name is replaced.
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
        self.frames = 0
        self.synced_frames = 0
        """Frames that a power cut cannot take."""
        self.synced_end: int | None = None
        """The number that follows the last of those."""
        self._written: tuple[int, int | None] = (0, None)
        self._syncing = threading.Lock()
        self._archive = path if path.suffix.lower() == ".sigmf" else None
        if path.name.lower().endswith((".sigmf-collection", ".gz", ".xz", ".zip")):
            raise InputError(f"cannot write {path}: name a .sigmf-meta file or a .sigmf archive")
        check_output(self._archive or sibling(path, META))
        if self._archive is not None:
            path = Path(tempfile.mkdtemp(prefix=".sinclair-", dir=path.parent)) / path.name
        self.path = sibling(path, META)
        self._frame_shape = description.radar.frame_shape
        self._shape = stored_shape(description)
        self._frame_samples = math.prod(self._shape[:2])
        self._carrier_hz = capabilities_of(description.radar).carrier_hz
        self._burst = description.frames_per_burst
        self._dtype: np.dtype[Any] | None = None
        self._frame_bytes = self._captures = self._first_sequence = 0
        self._next: int | None = None
        self._known: set[str] = set()
        self._first_capture: dict[str, Any] = {}
        self._annotator = WarningAnnotator()
        self._top = _global(description, simulated, name, radar, channels=self._shape[2])
        self.path.unlink(missing_ok=True)  # the old metadata must never describe the new samples
        with contextlib.ExitStack() as stack:
            stack.callback(self._remove)
            self._data, self._index, self._journal = (
                stack.enter_context(sibling(path, suffix).open("wb", buffering=0))
                for suffix in (DATA, FRAMES, JOURNAL)
            )
            self._describe({"global": self._top, "captures": [], "annotations": []})
            stack.pop_all()

    @property
    def bytes(self) -> int:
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
        dtype = self._checked(block)
        if block.sequence != self._next and self._captures < MOST_CAPTURES:
            self._start_run(block, dtype)
        self._record_provenance(block)
        step = max(1, BLOCK_BYTES // self._frame_bytes)
        for start in range(0, len(block), step):
            piece = block.cut(start, start + step)
            stored = interleave(piece.samples, self._shape, dtype)
            if self.unsynced_bytes + stored.nbytes > MOST_UNSYNCED_BYTES:
                self.sync(MOST_UNSYNCED_BYTES - stored.nbytes)
            # The records go first, so that a killed process leaves no frame without one.
            _append(self._index, make_records(piece, stored, self._burst).view(np.uint8).data)
            before = self.frames
            try:
                _append(self._data, stored.reshape(-1).data)
            finally:
                self.frames = self._data.tell() // self._frame_bytes
                self._written = self.frames, piece.sequence + self.frames - before
        self._next = block.end

    def change_setup(self, setup: Setup) -> None:
        """The next frame and those after it have this setup. It is on disk before they are."""
        self._log(setup_entry(self.frames * self._frame_samples, setup, self._known))
        sync_descriptor(self._journal.fileno())

    def note_instrument(self, instrument: Mapping[str, Any]) -> None:
        """The next frame and those after it come from this instrument, set this way."""
        if isinstance(identity := instrument.get("identity"), str):
            self._top.setdefault("core:hw", identity)
        self._log(instrument_entry(self.frames * self._frame_samples, instrument))

    def sync(self, allowed_bytes: int = 0) -> None:
        """Put every frame so far beyond the reach of a power cut, unless they are that few.

        Another thread may call this while one writes.
        """
        with self._syncing:
            frames, end = self._written
            if (frames - self.synced_frames) * self._frame_bytes > max(0, allowed_bytes):
                for file in (self._journal, self._index, self._data):
                    sync_descriptor(file.fileno())
                self.synced_frames, self.synced_end = frames, end

    def close(self, fault: str = "") -> None:
        """``fault`` says why it ends early. If this fails too, the frames still open."""
        if self._data.closed:
            return
        try:
            self._data.truncate(self.bytes)
            self._index.truncate(self.frames * RECORD.itemsize)
            self.sync()
            top = self._top | {"sinclair:frames": self.frames}
            top |= {"sinclair:fault": fault} if fault else {}
            journal = sibling(self.path, JOURNAL)
            samples = self.frames * self._frame_samples
            self._describe(fold({"global": top}, journal.read_bytes(), samples, str(journal)))
            self._journal.close()
            with contextlib.suppress(PermissionError):  # on Windows, while somebody reads it
                journal.unlink()
            if self._archive is not None:
                with atomic_output(self._archive) as made, made.open("wb") as file:
                    file.writelines(SigmfArchive(self.path))
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self._release()  # unclosed, so that nobody takes it for the whole

    def _checked(self, block: RawBlock) -> np.dtype[Any]:
        samples = block.samples
        if samples.shape[1:] != self._frame_shape:
            raise InputError(
                f"frames have shape {samples.shape[1:]}, but this radar's have {self._frame_shape}"
            )
        if samples.dtype.kind not in "iufc" or samples.real.dtype.itemsize > 8:
            raise InputError(f"SigMF cannot hold samples of type {samples.dtype}")
        dtype = np.dtype(_WIDER.get(samples.dtype.str[1:], samples.dtype.newbyteorder("<")))
        if self._dtype is not None and dtype != self._dtype:
            raise InputError(f"the samples were {self._dtype}, and now are {samples.dtype}")
        return dtype

    def _start_run(self, block: RawBlock, dtype: np.dtype[Any]) -> None:
        if self._dtype is None:
            self._first_sequence = block.sequence
        capture = capture_entry(
            self.frames * self._frame_samples,
            (block.sequence - self._first_sequence) * self._frame_samples,
            block.sequence,
            int(block.time_ns[0]),
        )
        if self._carrier_hz is not None and self._carrier_hz <= 1e12:
            capture["core:frequency"] = self._carrier_hz
        self._log({"captures": [capture]})
        self._captures += 1
        if self._dtype is None:
            self._dtype, self._frame_bytes = dtype, math.prod(self._shape) * dtype.itemsize
            self._top["core:datatype"] = datatype_of(dtype)
            self._first_capture = capture
            self._describe_open()

    def _record_provenance(self, block: RawBlock) -> None:
        """Put the block's warnings and its simulated mark on the disk, ahead of its frames."""
        if block.simulated and not self._top["sinclair:simulated"]:
            self._top |= SIMULATED
            self._describe_open()
            self._log(SIMULATED)  # for a reader that has just read the older metadata
        if entry := self._annotator.entry(self.frames * self._frame_samples, block.warnings):
            self._log(entry)
            sync_descriptor(self._journal.fileno())

    def _describe_open(self) -> None:
        self._describe({"global": self._top, "captures": [self._first_capture], "annotations": []})

    def _log(self, entry: dict[str, Any]) -> None:
        _append(self._journal, memoryview(encode_metadata(entry)))

    def _describe(self, document: dict[str, Any]) -> None:
        with atomic_output(self.path) as made:
            made.write_bytes(encode_metadata(document))

    def _release(self) -> None:
        for file in (self._data, self._index, self._journal):
            file.close()
        if self._archive is not None:
            self._remove()

    def _remove(self) -> None:
        for suffix in (META, DATA, FRAMES, JOURNAL):
            sibling(self.path, suffix).unlink(missing_ok=True)
        if self._archive is not None:
            shutil.rmtree(self.path.parent, ignore_errors=True)


def _append(file: Any, data: memoryview) -> None:
    while len(data):  # a write may be short, as on a disk that is filling up
        data = data[file.write(data) :]


def _global(
    description: Description, simulated: bool, name: str, radar: str, channels: int
) -> dict[str, Any]:
    # What is recorded is in frames already, however the radar's own files are laid out.
    table = description.to_table()
    table = {key: table[key] for key in table if key not in ("binary", "input", "continuous")}
    top: dict[str, Any] = {
        "core:datatype": "rf32_le",  # until the first frame
        "core:version": SPECIFICATION,
        "core:num_channels": channels,
        "core:recorder": "Sinclair",
        "core:description": name,
        "core:extensions": [{"name": EXTENSION, "version": EXTENSION_VERSION, "optional": True}],
        "sinclair:radar": table,
        "sinclair:radar_id": radar,
        "sinclair:simulated": simulated,
        "sinclair:created": format_date(time.time_ns()),
    }
    if (rate_hz := capabilities_of(description.radar).sample_rate_hz) is not None:
        top["core:sample_rate"] = rate_hz
    return top
