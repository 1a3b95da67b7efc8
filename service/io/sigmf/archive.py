"""One of our recordings as a ``.sigmf`` archive, made while it is sent."""

from __future__ import annotations

import json
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ..disk import read_bytes
from .files import DATA, FRAMES, META, FileSpan
from .frames import RECORD
from .stored import open_native

_PIECE_BYTES = 1 << 20


def encode_metadata(document: dict[str, Any]) -> bytes:
    """Return metadata, or an entry of the journal, as one line of JSON."""
    try:
        return json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    except ValueError:
        raise InputError(
            "the recording's metadata holds NaN or Infinity, which JSON lacks"
        ) from None


class SigmfArchive:
    """Iterate for its bytes. Of an open or cut-off recording it holds the whole frames so far."""

    def __init__(self, path: Path) -> None:
        own = open_native(path)
        if not own.recover():  # the recorder may have closed it just now
            own = open_native(path)
            own.recover()
        self._bundle = own.stored.bundle  # it removes any unpacked files when it is dropped
        document, name, data = own.document, own.stored.name, own.stored.data
        if not own.closed:
            ending = {"sinclair:frames": own.frames, "sinclair:fault": "it was not closed"}
            document = document | {"global": document["global"] | ending}
        parts: dict[str, bytes | FileSpan] = {
            META: encode_metadata(document),
            DATA: FileSpan(data.path, data.offset, own.frames * own.frame_bytes),
        }
        if (index := own.index) is not None:
            parts[FRAMES] = FileSpan(index.path, index.offset, own.frames * RECORD.itemsize)
        modified_s = int(data.path.stat().st_mtime)
        self._parts: list[bytes | FileSpan] = []
        for suffix, part in parts.items():
            entry = tarfile.TarInfo(f"{name}/{name}{suffix}")
            entry.size, entry.mtime = _size(part), modified_s
            padding = bytes(-entry.size % tarfile.BLOCKSIZE)
            self._parts += [entry.tobuf(tarfile.PAX_FORMAT), part, padding]
        self._parts.append(bytes(2 * tarfile.BLOCKSIZE))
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


def _size(part: bytes | FileSpan) -> int:
    return len(part) if isinstance(part, bytes) else part.size
