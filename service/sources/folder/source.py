"""The source that reads the files which an instrument saves into a folder, each once, oldest first.

``folder_scan`` reports new and changed groups of files, where a group is one acquisition. A group
is read once it has stayed unchanged for ``settle_s``, by the readers that open any recording. Its
frames are numbered on from those of the last group. The ledger in ``processed_files`` keeps the
progress, so that a restart resumes at the first frame that was not safely processed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import heapq
import logging
import os
import sqlite3
import time
from collections.abc import Generator
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ....clients.labelled import FIRST_DATE_NS
from ...core.errors import InputError
from ...core.frames import LiveCues, RawBlock
from ...core.support.text import locate
from ...core.user_errors import USER_ERRORS
from ...io.opening import open_recording
from ...io.recording import Recording
from ..base import LiveConfig, Source, SourceContext
from .folder_scan import FileGroup, FolderScan, Names
from .processed_files import FileProgress, ProcessedFiles, ProcessedFilesError, ReadingState
from .repeated_warnings import RepeatedWarnings

# Every scan checks this many of the oldest unread groups, to see whether they have settled. It is
# a chosen limit on the cost of a scan when a folder holds a large backlog.
MOST_WATCHED = 1024
# The usual pause between two scans: a chosen trade between latency and the cost of idle watching.
_SCAN_PAUSE_S = 0.25
# A folder that keeps changing is slow to scan. The pause then grows to this multiple of the scan's
# duration, so that scanning takes a sixth of the time, but not past a chosen 1 s.
_PAUSE_PER_SCAN_TIME = 5
_LONGEST_SCAN_PAUSE_S = 1.0

_log = logging.getLogger("sinclair.folder")


class FolderConfig(LiveConfig):
    """A folder into which an instrument saves its files."""

    kind: Literal["folder"] = Field("folder", description="The frames come from saved files.")
    path: Path = Field(description="The folder to watch. Its subfolders are not read.")
    pattern: str | tuple[str, ...] = Field(
        "*",
        description='Which files to read, such as "*.wfm". If each channel has its own file, '
        'give a pattern for each, such as ["C1*.trc", "C2*.trc"].',
    )
    settle_s: float = Field(
        1.0, gt=0, description="A file is read once it has been unchanged for this long."
    )
    existing: bool = Field(
        True, description="Also read the files that are in the folder at the very first start."
    )

    @property
    def patterns(self) -> tuple[str, ...]:
        return self.pattern if isinstance(self.pattern, tuple) else (self.pattern,)

    @model_validator(mode="after")
    def _check_patterns(self) -> Self:
        if not self.patterns or any("/" in pattern for pattern in self.patterns):
            raise InputError('pattern is for names of files in the folder, such as "*.csv"')
        if len({pattern.lower() for pattern in self.patterns}) < len(self.patterns):
            raise InputError("two channels have the same pattern")
        if len({(pattern.count("*"), pattern.count("?")) for pattern in self.patterns}) > 1:
            raise InputError(
                "the channels' patterns need the same wildcards: "
                "files belong to one capture when these stand for the same text"
            )
        return self

    def open(self, context: SourceContext) -> Source:
        return FolderSource(self, context)


class _UnreadGroup(NamedTuple):
    """A group of files that has frames still to read."""

    group: FileGroup
    unchanged_since_s: float


class FolderSource(Source):
    """Gives the frames of a watched folder's files. It never changes or removes a file."""

    def __init__(self, config: FolderConfig, context: SourceContext) -> None:
        self._folder = locate(config.path, context.folder)
        self.detail = f"watching {self._folder.name}"
        self._config = config
        self._context = context
        self._warnings = RepeatedWarnings(self._folder)
        self._next_sequence = 0
        self._has_begun = False
        self._last_scan_s = 0.0
        self._reset_scanning()
        self._ledger: ProcessedFiles | None = None
        with contextlib.suppress(InputError, sqlite3.Error):  # The first read reports the fault.
            self._open_ledger()

    def read(self, timeout_s: float) -> RawBlock | None:
        try:
            ledger = self._ledger or self._open_ledger()
            # This waits for the first read, since the service may first confirm the last run's
            # frames.
            if not self._has_begun:
                ledger.rewind_unconfirmed()
                self._has_begun = True
            return self._next_block(ledger, time.monotonic() + timeout_s)
        except (ProcessedFilesError, sqlite3.Error) as error:
            # A new ledger would have every file read again, and only the operator may choose that.
            if self._ledger is not None:
                self._ledger.close()
            self._ledger = None
            self._reset_scanning()
            self.state = "reconnecting"
            self.detail = f"the list of files that were read cannot be used: {error}"
            raise ProcessedFilesError(self.detail) from error

    def confirm(self, sequence: int) -> None:
        if self._ledger is not None:
            self._ledger.confirm(sequence)

    def close(self) -> None:
        if self._open_blocks is not None:
            self._open_blocks.close()
        if (ledger := self._ledger) is not None:
            self._ledger = None
            with contextlib.closing(ledger):
                if self._has_begun:
                    ledger.confirm(self._next_sequence)

    def _reset_scanning(self) -> None:
        """Forget what earlier scans found, so that the next one looks at every file."""
        self._scanner = FolderScan(self._folder, self._config.patterns)
        self._unread: dict[Names, _UnreadGroup] = {}
        self._watched: list[FileGroup] = []
        """The oldest of the unread groups, in order."""
        self._open_blocks: Generator[RawBlock, None, None] | None = None
        """The remaining blocks of the group that is being read."""
        self._next_scan_s = 0.0

    def _open_ledger(self) -> ProcessedFiles:
        self._ledger = ledger = ProcessedFiles(self._context.state_file)
        if ledger.was_emptied:
            message = "the list of files that were read has been emptied, so it starts afresh"
            self._context.emit("alarm", "ledger", message)
        if ledger.is_new:
            ledger.put(self._files_to_pass_over())
        return ledger

    def _files_to_pass_over(self) -> dict[str, FileProgress]:
        """Return entries that mark the present files as read, if ``existing`` is false."""
        if self._config.existing or not self._folder.is_dir():
            return {}
        groups = FolderScan(self._folder, self._config.patterns).poll(0, ()).values()
        return {group.key: FileProgress(group.signature) for group in groups if group is not None}

    def _next_block(self, ledger: ProcessedFiles, deadline_s: float) -> RawBlock | None:
        while True:
            if self._open_blocks is not None:
                if (block := next(self._open_blocks, None)) is not None:
                    return block
                self._open_blocks = None
            if time.monotonic() >= self._next_scan_s:
                self._scan(ledger)
            if (group := self._take_settled_group()) is not None:
                self._open_blocks = self._read_group(ledger, group)
            elif (now_s := time.monotonic()) >= deadline_s:
                return None
            else:
                time.sleep(max(0.0, min(deadline_s, self._next_scan_s) - now_s))

    def _take_settled_group(self) -> FileGroup | None:
        """Remove and return the oldest unread group that has been unchanged for ``settle_s``."""
        settled_before_s = self._last_scan_s - self._config.settle_s
        for group in self._watched:
            if self._unread[group.names].unchanged_since_s <= settled_before_s:
                self._watched.remove(group)
                del self._unread[group.names]
                self._scanner.mark_recent(group.names)  # The instrument may yet add to it.
                return group
        return None

    def _scan(self, ledger: ProcessedFiles) -> None:
        """Bring the unread groups up to date with the folder, and plan the next scan."""
        started_s, folder_name = time.monotonic(), self._folder.name
        # If the scan fails, nothing is watched, so no group can pass for settled.
        watched, self._watched = self._watched, []
        self._next_scan_s = started_s + _SCAN_PAUSE_S
        try:
            changes = self._scanner.poll(started_s, [group.names for group in watched])
        except OSError as error:
            self.state, self.detail = "reconnecting", f"{folder_name}: {error.strerror}"
            return
        if self.state == "reconnecting":
            self.state, self.detail = "waiting", f"watching {folder_name}"
        now_s = time.monotonic()
        for names, group in changes.items():
            self._unread.pop(names, None)
            if group is not None and _needs_reading(group, ledger.get(group.key)):
                self._unread[names] = _UnreadGroup(group, now_s)
        self._watched = heapq.nsmallest(MOST_WATCHED, (one.group for one in self._unread.values()))
        if self._scanner.unpaired_file and not self._watched and self.state == "waiting":
            self.detail = f"waiting for the other channels of {self._scanner.unpaired_file}"
        self._last_scan_s = started_s
        usual_pause_s = min(self._config.settle_s / 2, _SCAN_PAUSE_S)
        busy_pause_s = min(_LONGEST_SCAN_PAUSE_S, _PAUSE_PER_SCAN_TIME * (now_s - started_s))
        self._next_scan_s = now_s + max(usual_pause_s, busy_pause_s)

    def _read_group(
        self, ledger: ProcessedFiles, group: FileGroup
    ) -> Generator[RawBlock, None, None]:
        """Yield the unread frames of one group of files, and keep the ledger up to date.

        A bad file raises once, and is tried again only if it changes. A file that meets a bug in
        Sinclair is not marked as bad, so the next start of the service tries it again.
        """
        if self._scanner.stat_group(group.names) != group:  # It has changed since the last scan.
            self._scanner.report_again(group.names)
            return
        earlier = ledger.get(group.key) or FileProgress("")
        progress = earlier._replace(signature=group.signature)
        gave_frames = False
        try:
            paths = [self._folder / name for name in group.names]
            with open_recording(paths, self._context.description) as recording:
                self.state, self.detail = "streaming", "; ".join(recording.warnings)
                for block, progress in self._live_blocks(recording, group, earlier):
                    ledger.add_unconfirmed(group.key, progress, block.sequence, len(block))
                    self._next_sequence = block.end
                    gave_frames = True
                    yield block
        except sqlite3.Error:
            raise
        except (*USER_ERRORS, OSError) as error:
            ledger.put({group.key: progress._replace(state="failed")})
            cause = str(error).replace(f"{self._folder}{os.sep}", "")
            self.detail = f"skipped {', '.join(group.names)}: {cause}"
            raise InputError(self.detail) from error
        except Exception as error:
            self.detail = (
                f"skipped {', '.join(group.names)} until the next start, because of an internal "
                "error, which the service's log has"
            )
            _log.exception(self.detail)  # The service itself logs at most one fault in 10 s.
            raise RuntimeError(self.detail) from error
        if not gave_frames:
            ledger.put({group.key: progress._replace(state="read")})

    def _live_blocks(
        self, recording: Recording, group: FileGroup, earlier: FileProgress
    ) -> Generator[tuple[RawBlock, FileProgress], None, None]:
        """Yield each unread block with its live numbers and times, and the progress that it makes.

        Frames without a date are dated from the files' modification time.
        """
        warnings = self._warnings.of_files(group.names, recording.warnings)
        frames_read = _first_unread_frame(recording, group, earlier)
        sequence_shift = time_shift_ns = 0
        for index, block in enumerate(recording.blocks(frames_read)):
            first_ns = int(block.time_ns[0])
            is_undated = first_ns <= FIRST_DATE_NS
            if index == 0:
                sequence_shift = self._next_sequence - block.sequence
                time_shift_ns = group.modified_ns - first_ns if is_undated else 0
            # An undated file of several frames is a burst of its own, so a pause comes before it.
            starts_burst = frames_read == 0 and recording.frames > 1 and is_undated
            frames_read += len(block)
            state: ReadingState = "reading" if frames_read < recording.frames else "read"
            live_block = dataclasses.replace(
                block,
                sequence=block.sequence + sequence_shift,
                time_ns=block.time_ns + time_shift_ns,
                after_pause=block.after_pause or starts_burst,
                warnings=warnings,
                cues=LiveCues(recorded_time=is_undated),
            )
            digest = _last_frame_digest(block)
            yield live_block, FileProgress(group.signature, frames_read, digest, state)


def _first_unread_frame(recording: Recording, group: FileGroup, earlier: FileProgress) -> int:
    """Return where to resume a file that was interrupted or has grown, or 0 for a new file."""
    frames = earlier.frames
    if not 0 < frames <= recording.frames:
        return 0
    if earlier.state == "reading" and earlier.signature == group.signature:
        return frames
    has_grown = _last_frame_digest(recording.read(frames - 1, frames)) == earlier.digest
    return frames if has_grown else 0


def _needs_reading(group: FileGroup, earlier: FileProgress | None) -> bool:
    """Return whether a group may hold frames that the ledger's ``earlier`` entry does not cover."""
    if earlier is None or earlier.state == "reading":
        return True
    signatures = zip(earlier.signature.split(), group.signature.split(), strict=False)
    changed = [(old, new) for old, new in signatures if old != new]
    # When files are saved over, one channel's new file must not be read with another's old one.
    if len(changed) == len(group.names):
        return True
    # A group may have failed only because one of its files was still being written.
    only_grew = bool(changed) and all(_size_in(new) > _size_in(old) for old, new in changed)
    return earlier.state == "failed" and only_grew


def _size_in(file_signature: str) -> int:
    return int(file_signature.partition("@")[0])


def _last_frame_digest(block: RawBlock) -> str:
    return hashlib.sha256(np.ascontiguousarray(block.samples[-1]).tobytes()).hexdigest()[:16]
