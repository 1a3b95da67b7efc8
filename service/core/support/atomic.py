"""Writes outputs so that each appears whole or not at all, and never in place of an input.

An output is made in a hidden folder beside its destination, flushed to the disk, and then renamed
into place. A crash or a power cut therefore leaves no half-written file under the output's name.
The file writers, the recorder and the calibration files all use :func:`atomic_output`.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError


@contextmanager
def atomic_output(path: str | Path, inputs: Iterable[str | Path] = ()) -> Iterator[Path]:
    """Yield a scratch path at which to make a file or a folder, and then move that to ``path``.

    The scratch path has the same name as ``path``. Nothing is moved if the caller raises. A new
    folder replaces an older one only if it has a file for each of the older one's files, so that
    nothing but an earlier output is lost. ``inputs`` are paths that must not be replaced.
    """
    target = Path(path).resolve()
    check_output(path, inputs)
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".sinclair-", suffix=".part", dir=target.parent))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        made = scratch / Path(path).absolute().name
        yield made
        for part in [*made.rglob("*"), made] if made.is_dir() else [made]:
            sync_path(part)
        _move(made, target)
        sync_path(target.parent)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_output(path: str | Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse an output that is an input or holds one, or that has no folder to go in."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {Path(path).parent}")
    if not target.exists():
        return
    if not (target.is_file() or target.is_dir()):
        raise InputError(f"cannot write {path}: it is neither a file nor a folder")
    for source in (Path(item).resolve() for item in inputs):
        if source.is_relative_to(target) or (source.exists() and source.samefile(target)):
            raise InputError(f"{path} would replace the input {source}; choose another name")


def _move(made: Path, target: Path) -> None:
    """Rename ``made`` to ``target``. A folder that is replaced is put back if that fails."""
    if target.exists() and made.is_dir() != target.is_dir():
        kind = "folder" if target.is_dir() else "file"
        raise InputError(f"{target} is a {kind} already; choose another name")
    if not target.is_dir():
        made.replace(target)
        return
    for old in target.rglob("*"):
        if not (made / old.relative_to(target)).exists():
            raise InputError(f"{target} holds {old.name}, which would be lost; name a new folder")
    aside = made.with_name(made.name + ".old")
    target.rename(aside)
    try:
        made.rename(target)
    except BaseException:
        aside.rename(target)
        raise


def sync_path(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def sync_descriptor(descriptor: int) -> None:
    """Make what was written to an open file survive a power cut."""
    if sys.platform == "darwin":
        import fcntl

        # On macOS, fsync leaves the data in the drive's cache, and only F_FULLFSYNC flushes that.
        # Network drives refuse F_FULLFSYNC, and get the plain fsync.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
