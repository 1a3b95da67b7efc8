"""Finds the files of a recording: side by side, in an archive, or through a collection."""

from __future__ import annotations

import lzma
import posixpath
import re
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ...core.errors import InputError
from ...core.support.text import MAX_TEXT_BYTES, decode, parse_json
from ..disk import read_bytes

META = ".sigmf-meta"
DATA = ".sigmf-data"
COLLECTION = ".sigmf-collection"
FRAMES = ".sinclair-frames"
JOURNAL = ".sinclair-journal"

MOST_MEMBERS = 4096
MOST_CHANNELS = 256

_ARCHIVE = re.compile(r"\.sigmf(\.gz|\.xz|\.zip)?$", re.IGNORECASE)
_SUFFIX = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", re.IGNORECASE)


def is_sigmf(path: str | Path) -> bool:
    """By its name; a recording's stem counts."""
    path = Path(path)
    return bool(_SUFFIX.search(path.name)) or (not path.exists() and sibling(path, META).exists())


def sibling(path: Path, suffix: str) -> Path:
    """The file with that suffix, of the recording that ``path`` names in any way."""
    return path.parent / (_SUFFIX.sub("", path.name) + suffix)


@dataclass(frozen=True)
class FileSpan:
    """A span of bytes on disk: a whole file, or one in a tar."""

    path: Path
    offset: int
    size: int

    def read(self, label: str) -> bytes:
        if self.size > MAX_TEXT_BYTES:
            raise InputError(f"{label} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for metadata")
        return read_bytes(self.path, self.offset, self.size)


class SigmfBundle:
    """The files around ``path``, or inside it. Keep it for as long as its members are read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.paths: list[Path] = []
        """The user's files that were found so far."""
        self._members: dict[str, FileSpan] | None = None
        if _ARCHIVE.search(path.name):
            self.paths.append(path)
            try:
                self._members = self._unpack()
            except FileNotFoundError:
                raise InputError(f"{path}: no such file") from None
            except (
                *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
                *(EOFError, OSError, RuntimeError),
            ) as error:
                cause = str(error).partition("\n")[0] or "it ends early"
                raise InputError(f"{path} is truncated, or not a SigMF archive: {cause}") from None

    def label(self, name: str) -> str:
        """What to call a member in a message."""
        return str(self.path.parent / name) if self._members is None else f"{self.path}: {name}"

    def find(self, name: str) -> FileSpan | None:
        if self._members is not None:
            return self._members.get(posixpath.normpath(name).lower())
        stem, dot, suffix = name.rpartition(".")
        for file in (self.path.parent / name, self.path.parent / f"{stem}{dot}{suffix.upper()}"):
            if file.is_file():
                if file not in self.paths:
                    self.paths.append(file)
                return FileSpan(file, 0, file.stat().st_size)
        return None

    def need(self, name: str) -> FileSpan:
        if (member := self.find(name)) is None:
            raise InputError(f"{self.label(name)} is missing")
        return member

    def document(self, name: str) -> dict[str, Any]:
        """A member that holds a JSON object."""
        member, label = self.need(name), self.label(name)
        if self._members is None and member.size <= MAX_TEXT_BYTES:
            data = member.path.read_bytes()  # in one go, since a recorder may be replacing it
        else:
            data = member.read(label)
        if not isinstance(document := parse_json(decode(data, label), label), dict):
            raise InputError(f"{label} is not SigMF: it holds no JSON object")
        return document

    def recordings(self) -> list[str]:
        """Their names without a suffix: one, or a collection's in its order."""
        if self._members is None:
            if self.path.name.lower().endswith(COLLECTION):
                return self._streams(self.path.name)
            return [sibling(self.path, "").name]
        collections = [name for name in self._members if name.endswith(COLLECTION)]
        if len(collections) == 1:
            return self._streams(collections[0])
        names = [name.removesuffix(META) for name in self._members if name.endswith(META)]
        if len(names) != 1:
            raise InputError(
                f"{self.path} holds {len(names)} recordings, and no one {COLLECTION} file that "
                "puts them in order. Unpack it, and name one"
            )
        return names

    def _streams(self, name: str) -> list[str]:
        collection = self.document(name).get("collection")
        streams = collection.get("core:streams") if isinstance(collection, dict) else None
        if not isinstance(streams, list) or not 0 < len(streams) <= MOST_CHANNELS:
            raise InputError(
                f"{self.label(name)}: core:streams must list 1 to {MOST_CHANNELS} recordings"
            )
        names = []
        for stream in streams:
            # The specification has had both objects and (name, hash) pairs.
            given = stream.get("name") if isinstance(stream, dict) else stream
            given = given[0] if isinstance(given, list) and given else given
            stem = beside(name, given, self.label(name)).removesuffix(META)
            nested = f"{stem}/{posixpath.basename(stem)}"
            names.append(nested if self.find(nested + META) else stem)
        return names

    def _unpack(self) -> dict[str, FileSpan]:
        with self.path.open("rb") as file:
            packed = file.read(6).startswith((b"\x1f\x8b", b"\xfd7zXZ", b"PK\x03\x04", b"BZh"))
        members: dict[str, FileSpan] = {}
        scratch = Path(tempfile.mkdtemp(prefix="sinclair-")) if packed else None
        if scratch is not None:
            weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        for number, (name, offset, size, content) in enumerate(self._entries()):
            if number == MOST_MEMBERS:
                raise InputError(f"{self.path} holds over {MOST_MEMBERS} files, the limit")
            if posixpath.basename(name).startswith("._"):  # macOS adds these
                continue
            member = FileSpan(self.path, offset, size)
            if scratch is not None:
                # Compressed samples cannot be read at random, so they go to disk once.
                if size > shutil.disk_usage(scratch).free:
                    raise InputError(f"{self.path}: no room in {scratch.parent} to unpack {name}")
                member = FileSpan(scratch / str(number), 0, size)
                with member.path.open("wb") as target:
                    shutil.copyfileobj(content, target)
            members[posixpath.normpath(name).lower()] = member
        return members

    def _entries(self) -> Iterator[tuple[str, int, int, IO[bytes]]]:
        with self.path.open("rb") as file:
            zipped = file.read(4) == b"PK\x03\x04"
        if zipped:
            with zipfile.ZipFile(self.path) as folder:
                for item in folder.infolist():
                    with folder.open(item) as content:
                        yield item.filename, 0, item.file_size, content
            return
        with tarfile.open(self.path) as tar:
            for entry in tar:
                if entry.issparse():
                    raise InputError(f"{self.path}: {entry.name} is sparse; unpack the archive")
                if entry.isfile() and (stored := tar.extractfile(entry)) is not None:
                    yield entry.name, entry.offset_data, entry.size, stored


def beside(name: str, given: object, label: str) -> str:
    """The member that the metadata in ``name`` refers to. It cannot lead out of the folder."""
    if not isinstance(given, str) or not given or re.search(r"^/|^\w:|\\|\0|(^|/)\.\.(/|$)", given):
        raise InputError(f"{label}: {given!r:.80} is not the name of a file in the same folder")
    return posixpath.join(posixpath.dirname(name), given)
