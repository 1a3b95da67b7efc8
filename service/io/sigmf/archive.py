"""Packs one of Sinclair's recordings into a ``.sigmf`` archive, piece by piece as it is sent.

A SigMF archive is an uncompressed tar file, with the recording's files in a folder of its name. Its
size is known in advance and it needs no temporary copy, which suits a download over HTTP. The
writer uses it too, when it is asked for a ``.sigmf`` file.
"""

from __future__ import annotations

import json
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ..disk import read_bytes
from .files import DATA, FRAMES, META, FileSpan
from .frames import INDEX_RECORD
from .stored import NativeDataset, open_native

_PIECE_BYTES = 1 << 20  # A chosen size, which trades memory against the number of reads.


def encode_metadata(document: dict[str, Any]) -> bytes:
    """Return metadata, or an entry of the journal, as one line of JSON."""
    try:
        return json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    except ValueError:
        raise InputError(
            "the recording's metadata holds NaN or Infinity, which JSON lacks"
        ) from None


class SigmfArchive:
    """An iterable of the archive's bytes, with its ``filename`` and its ``size``.

    If the recording is still open or was cut off, the archive holds its whole frames so far.
    """

    def __init__(self, path: Path) -> None:
        native = open_native(path)
        if not native.recover():  # The recorder may have closed it, and removed the journal.
            native = open_native(path)
            native.recover()
        self._bundle = native.dataset.bundle  # Any unpacked files last only as long as this does.
        name = native.dataset.name
        modified_s = int(native.dataset.data.path.stat().st_mtime)
        self._parts: list[bytes | FileSpan] = []
        for suffix, content in _members(native).items():
            entry = tarfile.TarInfo(f"{name}/{name}{suffix}")
            entry.size, entry.mtime = _size(content), modified_s
            padding = bytes(-entry.size % tarfile.BLOCKSIZE)
            self._parts += [entry.tobuf(tarfile.PAX_FORMAT), content, padding]
        self._parts.append(bytes(2 * tarfile.BLOCKSIZE))  # Two empty blocks end a tar file.
        self.filename = f"{name}.sigmf"
        self.size = sum(map(_size, self._parts))

    def __iter__(self) -> Iterator[bytes]:
        for part in self._parts:
            if isinstance(part, bytes):
                yield part
                continue
            for start in range(0, part.size, _PIECE_BYTES):
                count = min(_PIECE_BYTES, part.size - start)
                if len(piece := read_bytes(part.path, part.offset + start, count)) < count:
                    raise InputError(f"{part.path.name} became shorter while it was being sent")
                yield piece


def _members(native: NativeDataset) -> dict[str, bytes | FileSpan]:
    """Return the content of each file of the archive, by its suffix."""
    document, data = native.document, native.dataset.data
    if not native.closed:
        ending = {"sinclair:frames": native.frames, "sinclair:fault": "it was not closed"}
        document = document | {"global": document["global"] | ending}
    members: dict[str, bytes | FileSpan] = {
        META: encode_metadata(document),
        DATA: FileSpan(data.path, data.offset, native.frames * native.frame_bytes),
    }
    if (index := native.index) is not None:
        members[FRAMES] = FileSpan(index.path, index.offset, native.frames * INDEX_RECORD.itemsize)
    return members


def _size(part: bytes | FileSpan) -> int:
    return len(part) if isinstance(part, bytes) else part.size
