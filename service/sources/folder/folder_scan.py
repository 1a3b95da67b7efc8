"""Finds the new and changed files in a watched folder, at a cost that hardly grows with its size.

The folder source calls :meth:`FolderScan.poll` a few times a second. Polling is needed because
change notifications do not cross network shares.

Some oscilloscopes save one file for each channel. So the unit here is a group of files: one for
each of the configured patterns, with the wildcards standing for the same text in all of them.
"""

from __future__ import annotations

import itertools
import math
import os
import re
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

# These names belong to hidden files, to files on their way to another name, and to the companions
# of a SigMF dataset, which is found by its data file.
_IGNORED = re.compile(
    r"^[.~]|(\.(tmp|temp|part|partial|filepart|crdownload|sigmf-meta|sinclair-\w+)|~"
    r"|^thumbs\.db|^desktop\.ini)$",
    re.IGNORECASE,
)

# Each poll checks this many of the newest groups, and at least as many of the others in turn. It
# goes on through the others for the time below. Both values are chosen: they trade the cost of a
# poll against how soon an old file that is saved over is noticed.
_RECENT_GROUPS = 64
_ROUND_ROBIN_S = 0.0005
# A network share may cache a folder's modification time, so even an unchanged folder is listed
# again. The pause is this multiple of the listing's CPU time, which holds the cost to 0.25 % of a
# core, but never more than a chosen 10 s.
_RELIST_COST_RATIO = 400
_LONGEST_RELIST_S = 10.0

Names = tuple[str, ...]
"""The names of a group's files, in the order of the channels."""


@dataclass(frozen=True, order=True)
class FileGroup:
    """The files of one acquisition, as they were at one moment. Groups sort from the oldest."""

    modified_ns: int
    names: Names
    signature: str
    """``SIZE@MODIFICATION_TIME`` of each file, with spaces between."""

    @property
    def key(self) -> str:
        """The name under which the group's progress is stored."""
        return self.names[0]


class _PatternMatch(NamedTuple):
    """The group and the channel to which a file belongs."""

    wildcard_texts: tuple[str, ...]
    channel: int


class FolderScan:
    """Reports the groups of files that have changed since the last poll.

    A new name changes the folder's modification time, so the folder need only be listed then. A
    file that is saved over changes only its own time. To see that, each poll checks the newest
    groups, and a few of the others in turn.
    """

    def __init__(self, folder: Path, patterns: Sequence[str]) -> None:
        self._folder = str(folder)
        self._patterns = [_compile_pattern(pattern) for pattern in patterns]
        self._listed_names: set[str] = set()
        self._incomplete: dict[tuple[str, ...], dict[int, str]] = {}
        """The groups that still lack a channel: by their wildcards' texts, each channel's file."""
        self._signature_hashes: dict[Names, int | None] = {}
        """For each complete group, a hash of its last signature, or None if it must be reported."""
        self._recent: dict[Names, None] = {}
        """The groups that changed last, as a set that is ordered from the oldest."""
        self._round_robin: Iterator[Names] = iter(())
        self._folder_modified_ns: int | None = None
        self._relist_at_s = 0.0

    @property
    def unpaired_file(self) -> str | None:
        """The name of a file whose other channels have not come, if there is one."""
        return next((min(names.values()) for names in self._incomplete.values()), None)

    def poll(self, now_s: float, also_check: Iterable[Names]) -> dict[Names, FileGroup | None]:
        """Return the groups that differ from the last poll, with None for one gone or empty."""
        removed, added = self._update_listing(now_s)
        changed: dict[Names, FileGroup | None] = dict.fromkeys(removed)
        for names in itertools.chain(added, also_check, tuple(self._recent), self._next_in_turn()):
            if names in self._signature_hashes:
                group = self.stat_group(names)
                signature_hash = hash(group.signature) if group else 0
                if signature_hash != self._signature_hashes[names]:
                    self._signature_hashes[names] = signature_hash
                    changed[names] = group
        # An empty file counts as the newest of all, since it is about to be written.
        by_age = sorted(
            (group.modified_ns if group else math.inf, names)
            for names, group in changed.items()
            if names in self._signature_hashes
        )
        for _, names in by_age[-_RECENT_GROUPS:]:
            self.mark_recent(names)
        return changed

    def mark_recent(self, names: Names) -> None:
        """Put a group among those that are most likely to change, which every poll checks."""
        self._recent.pop(names, None)
        self._recent[names] = None
        if len(self._recent) > _RECENT_GROUPS:
            del self._recent[next(iter(self._recent))]

    def report_again(self, names: Names) -> None:
        """Report a group as changed when it is next checked, whether or not it has."""
        if names in self._signature_hashes:
            self._signature_hashes[names] = None

    def stat_group(self, names: Names) -> FileGroup | None:
        """Return a group's present state, or None if one of its files is missing or still empty."""
        try:
            stats = [os.stat(f"{self._folder}{os.sep}{name}") for name in names]  # noqa: PTH116
        except OSError:
            return None
        if not all(file.st_size and stat.S_ISREG(file.st_mode) for file in stats):
            return None
        signature = " ".join(f"{file.st_size}@{file.st_mtime_ns}" for file in stats)
        return FileGroup(max(file.st_mtime_ns for file in stats), names, signature)

    def _update_listing(self, now_s: float) -> tuple[list[Names], list[Names]]:
        """List the folder if that is due, and return the groups that were removed and added."""
        modified_ns = os.stat(self._folder).st_mtime_ns  # noqa: PTH116
        if modified_ns == self._folder_modified_ns and now_s < self._relist_at_s:
            return [], []
        began_s = time.thread_time()
        names = set(os.listdir(self._folder))  # noqa: PTH208
        is_unchanged = names == self._listed_names
        cost_s = time.thread_time() - began_s
        self._relist_at_s = now_s + min(_LONGEST_RELIST_S, _RELIST_COST_RATIO * cost_s)
        self._folder_modified_ns = modified_ns
        if is_unchanged:
            return [], []
        removed = self._remove_files(self._listed_names - names)
        added = self._add_files(names - self._listed_names)
        self._listed_names = names
        return removed, added

    def _next_in_turn(self) -> Iterator[Names]:
        """Yield groups from where the last poll left off, until this poll's time is used up."""
        until_s = time.perf_counter() + _ROUND_ROBIN_S
        for count in range(len(self._signature_hashes)):
            if count >= _RECENT_GROUPS and time.perf_counter() > until_s:
                return
            if (names := next(self._round_robin, None)) is None:
                self._round_robin = iter(tuple(self._signature_hashes))
                names = next(self._round_robin)
            yield names

    def _match(self, name: str) -> _PatternMatch | None:
        if _IGNORED.search(name):
            return None
        for channel, pattern in enumerate(self._patterns):
            if found := pattern.fullmatch(name):
                return _PatternMatch(found.groups(), channel)
        return None

    def _add_files(self, file_names: Iterable[str]) -> list[Names]:
        """Sort files into their groups, and return the groups that they complete."""
        completed = []
        for name in file_names:
            if (match := self._match(name)) is None:
                continue
            by_channel = self._incomplete.setdefault(match.wildcard_texts, {})
            by_channel[match.channel] = name
            if len(by_channel) == len(self._patterns):
                del self._incomplete[match.wildcard_texts]
                names = tuple(by_channel[channel] for channel in sorted(by_channel))
                self._signature_hashes[names] = None
                completed.append(names)
        return completed

    def _remove_files(self, gone: set[str]) -> list[Names]:
        """Return the groups that have lost a file. Their other files wait for a new partner."""
        if not gone:
            return []
        broken = [names for names in self._signature_hashes if not gone.isdisjoint(names)]
        unpaired = [name for files in self._incomplete.values() for name in files.values()]
        self._incomplete = {}
        for names in broken:
            del self._signature_hashes[names]
            unpaired += names
        self._add_files(name for name in unpaired if name not in gone)
        return broken


def _compile_pattern(pattern: str) -> re.Pattern[str]:
    """Return a glob as a regular expression that captures the text of each wildcard."""
    parts = ({"*": "(.*)", "?": "(.)"}.get(letter) or re.escape(letter) for letter in pattern)
    return re.compile("".join(parts), re.IGNORECASE | re.DOTALL)
