"""Finds the files of a SigMF recording, wherever they are packed.

A recording's files may lie side by side in a folder, or inside a ``.sigmf`` tar archive, which may
be compressed or zipped. A ``.sigmf-collection`` file joins several recordings as channels.
:class:`SigmfBundle` hides these differences: it gives each file as a stretch of bytes on the disk,
which ``stored.py`` then reads.
"""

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
from typing import IO, Any, NamedTuple

from ...core.errors import InputError
from ...core.support.text import MAX_TEXT_BYTES, decode, parse_json
from ..disk import read_bytes

# The first three suffixes are SigMF's. The last two are for Sinclair's index and its journal.
META = ".sigmf-meta"
DATA = ".sigmf-data"
COLLECTION = ".sigmf-collection"
FRAMES = ".sinclair-frames"
JOURNAL = ".sinclair-journal"

# These chosen limits are far above any real recording, and bound the work that a bad file causes.
MOST_MEMBERS = 4096
MOST_CHANNELS = 256

_ARCHIVE_SUFFIX = re.compile(r"\.sigmf(\.gz|\.xz|\.zip)?$", re.IGNORECASE)
_ANY_SUFFIX = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", re.IGNORECASE)
_ZIP_SIGNATURE = b"PK\x03\x04"
_COMPRESSED_SIGNATURES = (b"\x1f\x8b", b"\xfd7zXZ", b"BZh", _ZIP_SIGNATURE)  # gzip, xz, bzip2, zip
_UNPACKING_ERRORS = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
)
# This finds an absolute path, a drive, a backslash, a NUL, or a step up to the parent folder.
_LEAVES_FOLDER = re.compile(r"^/|^\w:|\\|\0|(^|/)\.\.(/|$)")


def is_sigmf(path: str | Path) -> bool:
    """Return whether a path has a SigMF suffix, or is the name of a recording without one."""
    path = Path(path)
    if _ANY_SUFFIX.search(path.name):
        return True
    return not path.exists() and sibling(path, META).exists()


def sibling(path: Path, suffix: str) -> Path:
    """Return the recording's file with that suffix. ``path`` may have any SigMF suffix, or none."""
    return path.parent / (_ANY_SUFFIX.sub("", path.name) + suffix)


@dataclass(frozen=True)
class FileSpan:
    """A stretch of bytes on the disk: a whole file, or one member of a tar file."""

    path: Path
    offset: int
    size: int

    def read(self, label: str) -> bytes:
        """Return all the bytes of a member that holds text. ``label`` names it in an error."""
        if self.size > MAX_TEXT_BYTES:
            raise InputError(f"{label} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for metadata")
        return read_bytes(self.path, self.offset, self.size)


class _PackedFile(NamedTuple):
    """One file in an archive, while the archive is open."""

    name: str
    offset: int
    """Where its bytes start, which means something only in an uncompressed tar file."""
    size: int
    content: IO[bytes]


class SigmfBundle:
    """The files beside ``path``, or inside it if it is an archive. They are called its members.

    Keep the bundle for as long as its members are read, since it removes any unpacked files.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.paths: list[Path] = []
        """The user's files that were found so far."""
        self._archive_members: dict[str, FileSpan] | None = None
        """An archive's members by their names in lower case, or None for loose files."""
        if _ARCHIVE_SUFFIX.search(path.name):
            self.paths.append(path)
            try:
                self._archive_members = self._unpack()
            except FileNotFoundError:
                raise InputError(f"{path}: no such file") from None
            except _UNPACKING_ERRORS as error:
                cause = str(error).partition("\n")[0] or "it ends early"
                raise InputError(f"{path} is truncated, or not a SigMF archive: {cause}") from None

    def label(self, name: str) -> str:
        """Return what to call a member in a message."""
        if self._archive_members is None:
            return str(self.path.parent / name)
        return f"{self.path}: {name}"

    def find(self, name: str) -> FileSpan | None:
        """Return a member, whose suffix may be in capitals, or None if there is no such file."""
        if self._archive_members is not None:
            return self._archive_members.get(posixpath.normpath(name).lower())
        stem, dot, suffix = name.rpartition(".")
        for file in (self.path.parent / name, self.path.parent / f"{stem}{dot}{suffix.upper()}"):
            if file.is_file():
                if file not in self.paths:
                    self.paths.append(file)
                return FileSpan(file, 0, file.stat().st_size)
        return None

    def require(self, name: str) -> FileSpan:
        """Return a member, or raise an error that names it."""
        if (member := self.find(name)) is None:
            raise InputError(f"{self.label(name)} is missing")
        return member

    def read_json(self, name: str) -> dict[str, Any]:
        """Return the JSON object that a member holds."""
        member, label = self.require(name), self.label(name)
        if self._archive_members is None and member.size <= MAX_TEXT_BYTES:
            # A recorder may just have replaced the file, so the size that was noted is not used.
            data = member.path.read_bytes()
        else:
            data = member.read(label)
        if not isinstance(document := parse_json(decode(data, label), label), dict):
            raise InputError(f"{label} is not SigMF: it holds no JSON object")
        return document

    def recording_names(self) -> list[str]:
        """Return the name, without a suffix, of the one recording or of each in a collection."""
        members = self._archive_members
        if members is None:
            if self.path.name.lower().endswith(COLLECTION):
                return self._names_in_collection(self.path.name)
            return [sibling(self.path, "").name]
        collections = [name for name in members if name.endswith(COLLECTION)]
        if len(collections) == 1:
            return self._names_in_collection(collections[0])
        names = [name.removesuffix(META) for name in members if name.endswith(META)]
        if len(names) != 1:
            raise InputError(
                f"{self.path} holds {len(names)} recordings, and no one {COLLECTION} file that "
                "puts them in order. Unpack it, and name one"
            )
        return names

    def _names_in_collection(self, name: str) -> list[str]:
        collection = self.read_json(name).get("collection")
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
            stem = resolve_member(name, given, self.label(name)).removesuffix(META)
            in_own_folder = f"{stem}/{posixpath.basename(stem)}"
            names.append(in_own_folder if self.find(in_own_folder + META) else stem)
        return names

    def _unpack(self) -> dict[str, FileSpan]:
        """Return an archive's members. Those of a plain tar file are read where they lie.

        Compressed samples cannot be read at random, so they go to a temporary folder once.
        """
        with self.path.open("rb") as file:
            signature = file.read(max(map(len, _COMPRESSED_SIGNATURES)))
        scratch = None
        if signature.startswith(_COMPRESSED_SIGNATURES):
            scratch = Path(tempfile.mkdtemp(prefix="sinclair-"))
            weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        is_zip = signature.startswith(_ZIP_SIGNATURE)
        members: dict[str, FileSpan] = {}
        for number, packed in enumerate(self._zip_files() if is_zip else self._tar_files()):
            if number == MOST_MEMBERS:
                raise InputError(f"{self.path} holds over {MOST_MEMBERS} files, the limit")
            if posixpath.basename(packed.name).startswith("._"):  # macOS adds such files.
                continue
            if scratch is None:
                member = FileSpan(self.path, packed.offset, packed.size)
            else:
                member = self._extract(packed, scratch / str(number))
            members[posixpath.normpath(packed.name).lower()] = member
        return members

    def _extract(self, packed: _PackedFile, target: Path) -> FileSpan:
        scratch = target.parent
        if packed.size > shutil.disk_usage(scratch).free:
            raise InputError(f"{self.path}: no room in {scratch.parent} to unpack {packed.name}")
        with target.open("wb") as file:
            shutil.copyfileobj(packed.content, file)
        return FileSpan(target, 0, packed.size)

    def _zip_files(self) -> Iterator[_PackedFile]:
        with zipfile.ZipFile(self.path) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as content:
                    yield _PackedFile(entry.filename, 0, entry.file_size, content)

    def _tar_files(self) -> Iterator[_PackedFile]:
        with tarfile.open(self.path) as archive:
            for entry in archive:
                if entry.issparse():
                    raise InputError(f"{self.path}: {entry.name} is sparse; unpack the archive")
                if entry.isfile() and (content := archive.extractfile(entry)) is not None:
                    yield _PackedFile(entry.name, entry.offset_data, entry.size, content)


def resolve_member(referrer: str, reference: object, label: str) -> str:
    """Return the name of the member that the metadata in the member ``referrer`` refers to.

    Raise if the reference is not a name, or would lead out of the referrer's folder.
    """
    if not isinstance(reference, str) or not reference or _LEAVES_FOLDER.search(reference):
        raise InputError(f"{label}: {reference!r:.80} is not the name of a file in the same folder")
    return posixpath.join(posixpath.dirname(referrer), reference)
