"""A folder into which an oscilloscope saves its captures, each read once, oldest first.

The folder is polled, since change notifications do not cross network shares.
"""

from __future__ import annotations

import dataclasses
import hashlib
import heapq
import os
import re
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..description import Description
from ..errors import InputError
from ..formats.opening import open_recording
from ..formats.sigmf.journal import DATED_NS
from ..frames import RawBlock
from .base import LiveConfig, Place, Source
from .ledger import Entry, Ledger

MOST_WATCHED = 1024

# Files on their way to another name, and those that only go with a SigMF dataset.
_IGNORED = re.compile(
    r"^[.~]|(\.(tmp|temp|part|partial|filepart|crdownload|sigmf-meta|sinclair-\w+)|~"
    r"|^thumbs\.db|^desktop\.ini)$",
    re.IGNORECASE,
)


class FolderConfig(LiveConfig):
    """A folder into which an instrument saves its captures."""

    kind: Literal["folder"] = "folder"
    path: Path
    pattern: str | tuple[str, ...] = Field(
        "*", description='Such as "*.wfm"; or one for each channel: ["C1*.trc", "C2*.trc"].'
    )
    settle_s: float = Field(1.0, gt=0, description="A file is whole when unchanged for so long.")
    existing: bool = Field(True, description="Read the files that are there at the first start.")

    @property
    def patterns(self) -> tuple[str, ...]:
        return self.pattern if isinstance(self.pattern, tuple) else (self.pattern,)

    @model_validator(mode="after")
    def _pairable(self) -> Self:
        if not self.patterns or any("/" in pattern for pattern in self.patterns):
            raise ValueError('pattern is for names of files in the folder, such as "*.csv"')
        if len({pattern.lower() for pattern in self.patterns}) < len(self.patterns):
            raise ValueError("two channels have the same pattern")
        if len({(pattern.count("*"), pattern.count("?")) for pattern in self.patterns}) > 1:
            raise ValueError(
                "the channels' patterns need the same wildcards: "
                "files belong to one capture when these stand for the same text"
            )
        return self

    def open(self, place: Place) -> Source:
        folder = place.folder / self.path.expanduser()
        return FolderSource(folder, self, place.description, place.state_file)


@dataclass(frozen=True, order=True)
class _Capture:
    modified_ns: int
    names: tuple[str, ...]
    signature: str

    @property
    def key(self) -> str:
        return self.names[0]


class FolderSource(Source):
    def __init__(
        self,
        folder: Path,
        config: FolderConfig,
        description: Description,
        state_file: Path | None = None,
    ) -> None:
        self.detail = f"watching {folder.name}"
        self._folder, self._config, self._description = folder, config, description
        self._patterns = [_compile(pattern) for pattern in config.patterns]
        self._ledger = Ledger(state_file)
        self._watched: dict[_Capture, float] = {}
        """Unread captures in order, each with the time since which it has not changed."""
        self._scanned_s = self._next_scan_s = 0.0
        self._reading: Generator[RawBlock, None, None] | None = None
        self._sequence = 0
        if self._ledger.is_new:
            ignored = self._unread() if not config.existing and folder.is_dir() else ()
            self._ledger.put({capture.key: Entry(capture.signature) for capture in ignored})

    def read(self, timeout_s: float) -> RawBlock | None:
        deadline_s = time.monotonic() + timeout_s
        while True:
            if self._reading is not None:
                if (block := next(self._reading, None)) is not None:
                    return block
                self._reading = None
            if time.monotonic() >= self._next_scan_s:
                self._scan()
            settled_s = self._scanned_s - self._config.settle_s
            ready = next((c for c, since in self._watched.items() if since <= settled_s), None)
            if ready is not None:
                del self._watched[ready]
                self._reading = self._blocks(ready)
            elif (now_s := time.monotonic()) >= deadline_s:
                return None
            else:
                time.sleep(max(0.0, min(deadline_s, self._next_scan_s) - now_s))

    def close(self) -> None:
        if self._reading is not None:
            self._reading.close()
        self._ledger.close()

    def _scan(self) -> None:
        started_s = time.monotonic()
        try:
            captures = heapq.nsmallest(MOST_WATCHED, self._unread())
        except OSError as error:
            captures = []
            self.state, self.detail = "reconnecting", f"{self._folder.name}: {error.strerror}"
        else:
            if self.state == "reconnecting":
                self.state, self.detail = "waiting", f"watching {self._folder.name}"
        now_s = time.monotonic()
        self._watched = {capture: self._watched.get(capture, now_s) for capture in captures}
        self._scanned_s = started_s
        # A large folder is looked at less often, so that looking never takes over a core.
        pause_s = max(min(self._config.settle_s / 2, 0.25), 5 * (now_s - started_s))
        self._next_scan_s = now_s + pause_s

    def _unread(self) -> Iterator[_Capture]:
        groups: dict[tuple[str, ...], dict[int, str]] = {}
        with os.scandir(self._folder) as entries:
            for entry in entries:
                if _IGNORED.search(entry.name) or not entry.is_file():
                    continue
                for channel, pattern in enumerate(self._patterns):
                    if found := pattern.fullmatch(entry.name):
                        names = groups.setdefault(found.groups(), {})
                        names[channel] = entry.name
                        if len(names) == len(self._patterns):
                            del groups[found.groups()]
                            yield from self._if_unread(tuple(names[i] for i in sorted(names)))
                        break
        if groups and not self._watched and self.state == "waiting":
            lone = min(next(iter(groups.values())).values())
            self.detail = f"waiting for the other channels of {lone}"

    def _if_unread(self, names: tuple[str, ...]) -> Iterator[_Capture]:
        if (capture := self._look(names)) is None:
            return
        known = self._ledger.get(capture.key)
        if known is None or known.state == "reading":
            yield capture
            return
        pairs = zip(known.signature.split(), capture.signature.split(), strict=False)
        changed = [_size(new) > _size(old) for old, new in pairs if old != new]
        completed = known.state == "failed" and changed and all(changed)
        # When files are saved over, one channel's new capture must not meet another's old one.
        if len(changed) == len(names) or completed:
            yield capture

    def _look(self, names: tuple[str, ...]) -> _Capture | None:
        try:
            stats = [(self._folder / name).stat() for name in names]
        except FileNotFoundError:
            return None
        if not all(stat.st_size for stat in stats):
            return None  # made, but not yet written
        signature = " ".join(f"{stat.st_size}@{stat.st_mtime_ns}" for stat in stats)
        return _Capture(max(stat.st_mtime_ns for stat in stats), names, signature)

    def _blocks(self, capture: _Capture) -> Generator[RawBlock, None, None]:
        """A bad capture raises once, and is tried again only if it changes."""
        if self._look(capture.names) != capture:
            return
        known = self._ledger.get(capture.key) or Entry("")
        done = known._replace(signature=capture.signature)
        try:
            paths = [self._folder / name for name in capture.names]
            with open_recording(paths, self._description) as recording:
                self.simulated |= recording.simulated
                self.state, self.detail = "streaming", "; ".join(recording.warnings)
                start = known.frames if known.frames <= recording.frames else 0
                if start and _digest(recording.read(start - 1, start)) != known.digest:
                    start = 0
                shifts = None
                for block in recording.blocks(start):
                    first_ns = int(block.time_ns[0])
                    shifts = shifts or (
                        self._sequence - block.sequence,
                        0 if first_ns > DATED_NS else capture.modified_ns - first_ns,
                    )
                    start += len(block)
                    done = Entry(capture.signature, start, _digest(block), "reading")
                    self._ledger.put({capture.key: done})
                    self._sequence = block.end + shifts[0]
                    yield dataclasses.replace(
                        block,
                        sequence=block.sequence + shifts[0],
                        time_ns=block.time_ns + shifts[1],
                    )
        except Exception as error:
            self._ledger.put({capture.key: done._replace(state="failed")})
            cause = str(error).replace(f"{self._folder}{os.sep}", "")
            self.detail = f"skipped {', '.join(capture.names)}: {cause}"
            raise InputError(self.detail) from error
        self._ledger.put({capture.key: done._replace(state="read")})


def _compile(pattern: str) -> re.Pattern[str]:
    """Each wildcard is a group, so that the channels of one capture can be paired."""
    parts = ({"*": "(.*)", "?": "(.)"}.get(letter) or re.escape(letter) for letter in pattern)
    return re.compile("".join(parts), re.IGNORECASE | re.DOTALL)


def _size(signature: str) -> int:
    return int(signature.partition("@")[0])


def _digest(block: RawBlock) -> str:
    return hashlib.sha256(np.ascontiguousarray(block.samples[-1]).tobytes()).hexdigest()[:16]
