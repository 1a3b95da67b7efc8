"""What has changed in a watched folder, found at a cost that hardly grows with its size.

The folder is polled, since change notifications do not cross network shares.
"""

from __future__ import annotations

import itertools
import os
import re
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

# Files on their way to another name, and those that only go with a SigMF dataset.
_IGNORED = re.compile(
    r"^[.~]|(\.(tmp|temp|part|partial|filepart|crdownload|sigmf-meta|sinclair-\w+)|~"
    r"|^thumbs\.db|^desktop\.ini)$",
    re.IGNORECASE,
)

_RECENT = 64
_SWEEP_S = 0.0005
_RELIST = 400
"""An unchanged folder is listed again after this many times what that costs, as shares cache."""

Names = tuple[str, ...]
"""The files of one capture, by channel."""


@dataclass(frozen=True, order=True)
class FileGroup:
    modified_ns: int
    names: Names
    signature: str
    """The files' sizes and times."""

    @property
    def key(self) -> str:
        return self.names[0]


class FolderScan:
    """New names show in the folder's own time. A file that is saved over shows only in its own,
    so the newest are looked at in each poll, and the others in turn.
    """

    def __init__(self, folder: Path, patterns: Sequence[str]) -> None:
        self._folder = str(folder)
        self._patterns = [_compile(pattern) for pattern in patterns]
        self._names: set[str] = set()
        self._partial: dict[Names, dict[int, str]] = {}
        self._seen: dict[Names, int | None] = {}
        """A hash of each whole capture's signature."""
        self._recent: dict[Names, None] = {}
        self._turns: Iterator[Names] = iter(())
        self._listed_ns: int | None = None
        self._relist_s = 0.0

    @property
    def lone(self) -> str | None:
        """A file whose other channels have not come."""
        return next((min(names.values()) for names in self._partial.values()), None)

    def poll(self, now_s: float, also: Iterable[Names]) -> dict[Names, FileGroup | None]:
        """The captures that differ from the last poll; None for one that is gone or empty."""
        modified_ns = os.stat(self._folder).st_mtime_ns  # noqa: PTH116
        changed: dict[Names, FileGroup | None] = {}
        fresh: list[Names] = []
        if modified_ns != self._listed_ns or now_s >= self._relist_s:
            began_s = time.thread_time()
            names = set(os.listdir(self._folder))  # noqa: PTH208
            same = names == self._names
            self._relist_s = now_s + min(10.0, _RELIST * (time.thread_time() - began_s))
            self._listed_ns = modified_ns
            if not same:
                changed = dict.fromkeys(self._forget(self._names - names))
                fresh, self._names = list(self._gather(names - self._names)), names
        for group in itertools.chain(fresh, also, tuple(self._recent), self._sweep()):
            if group in self._seen:
                capture = self.look(group)
                digest = hash(capture.signature) if capture else 0
                if digest != self._seen[group]:
                    self._seen[group], changed[group] = digest, capture
        present = [
            (c.modified_ns if c else 1 << 63, g) for g, c in changed.items() if g in self._seen
        ]
        for _, group in sorted(present)[-_RECENT:]:
            self.note(group)
        return changed

    def note(self, names: Names) -> None:
        """This capture is among those most likely to change."""
        self._recent.pop(names, None)
        self._recent[names] = None
        if len(self._recent) > _RECENT:
            del self._recent[next(iter(self._recent))]

    def doubt(self, names: Names) -> None:
        """Report this capture in the next poll, however it looks."""
        if names in self._seen:
            self._seen[names] = None

    def look(self, names: Names) -> FileGroup | None:
        try:
            stats = [os.stat(f"{self._folder}{os.sep}{name}") for name in names]  # noqa: PTH116
        except OSError:
            return None
        if not all(found.st_size and stat.S_ISREG(found.st_mode) for found in stats):
            return None  # made, but not yet written
        signature = " ".join(f"{found.st_size}@{found.st_mtime_ns}" for found in stats)
        return FileGroup(max(found.st_mtime_ns for found in stats), names, signature)

    def _sweep(self) -> Iterator[Names]:
        until_s = time.perf_counter() + _SWEEP_S
        for count in range(len(self._seen)):
            if count >= _RECENT and time.perf_counter() > until_s:
                return
            if (group := next(self._turns, None)) is None:
                self._turns = iter(tuple(self._seen))
                group = next(self._turns)
            yield group

    def _place(self, name: str) -> tuple[Names, int] | None:
        """What its wildcards stand for, and its channel."""
        for channel, pattern in enumerate(() if _IGNORED.search(name) else self._patterns):
            if found := pattern.fullmatch(name):
                return found.groups(), channel
        return None

    def _gather(self, names: Iterable[str]) -> Iterator[Names]:
        for name in names:
            if (place := self._place(name)) is not None:
                channels = self._partial.setdefault(place[0], {})
                channels[place[1]] = name
                if len(channels) == len(self._patterns):
                    del self._partial[place[0]]
                    group = tuple(channels[channel] for channel in sorted(channels))
                    self._seen[group] = None
                    yield group

    def _forget(self, gone: set[str]) -> list[Names]:
        if not gone:
            return []
        broken = [group for group in self._seen if not gone.isdisjoint(group)]
        left = [name for channels in self._partial.values() for name in channels.values()]
        self._partial = {}
        for group in broken:
            del self._seen[group]
            left += group
        list(self._gather(name for name in left if name not in gone))
        return broken


def _compile(pattern: str) -> re.Pattern[str]:
    """Each wildcard is a group, so that the channels of one capture can be paired."""
    parts = ({"*": "(.*)", "?": "(.)"}.get(letter) or re.escape(letter) for letter in pattern)
    return re.compile("".join(parts), re.IGNORECASE | re.DOTALL)
