"""A folder into which an oscilloscope saves its captures, each read once, oldest first."""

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
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ....clients.labelled import FIRST_DATE_NS
from ...core.errors import InputError
from ...core.frames import LiveCues, RawBlock
from ...core.support.text import locate
from ...core.user_errors import USER_ERRORS
from ...io.opening import open_recording
from ..base import LiveConfig, Source, SourceContext
from .folder_scan import FileGroup, FolderScan, Names
from .processed_files import FileProgress, ProcessedFiles, ProcessedFilesError, State
from .repeated_warnings import RepeatedWarnings

MOST_WATCHED = 1024
_POLL_S = 0.25
_log = logging.getLogger("sinclair.folder")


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
            raise InputError('pattern is for names of files in the folder, such as "*.csv"')
        if len({pattern.lower() for pattern in self.patterns}) < len(self.patterns):
            raise InputError("two channels have the same pattern")
        if len({(pattern.count("*"), pattern.count("?")) for pattern in self.patterns}) > 1:
            raise InputError(
                "the channels' patterns need the same wildcards: "
                "files belong to one capture when these stand for the same text"
            )
        return self

    def open(self, place: SourceContext) -> Source:
        return FolderSource(self, place)


class FolderSource(Source):
    def __init__(self, config: FolderConfig, place: SourceContext) -> None:
        self._folder = locate(config.path, place.folder)
        self.detail = f"watching {self._folder.name}"
        self._config, self._place = config, place
        self._listing = FolderScan(self._folder, config.patterns)
        self._unread: dict[Names, tuple[FileGroup, float]] = {}
        """Each with the time since which it has not changed."""
        self._watched: list[FileGroup] = []
        """The oldest of those, in order."""
        self._scanned_s = self._next_scan_s = 0.0
        self._reading: Generator[RawBlock, None, None] | None = None
        self._sequence = 0
        self._warnings = RepeatedWarnings(self._folder)
        self._begun = False
        self._ledger: ProcessedFiles | None = None
        with contextlib.suppress(InputError, sqlite3.Error):  # the first read tells of it
            self._open_ledger()

    def read(self, timeout_s: float) -> RawBlock | None:
        try:
            ledger = self._ledger or self._open_ledger()
            if not self._begun:
                ledger.take_back()
                self._begun = True
            return self._read(ledger, time.monotonic() + timeout_s)
        except (ProcessedFilesError, sqlite3.Error) as error:
            # To start afresh would read every file again, which is the operator's to choose.
            if self._ledger is not None:
                self._ledger.close()
            self._ledger = self._reading = None
            self._listing, self._unread = FolderScan(self._folder, self._config.patterns), {}
            self._watched, self._next_scan_s = [], 0.0
            self.state = "reconnecting"
            self.detail = f"the list of files that were read cannot be used: {error}"
            raise ProcessedFilesError(self.detail) from error

    def confirm(self, sequence: int) -> None:
        if self._ledger is not None:
            self._ledger.confirm(sequence)

    def close(self) -> None:
        if self._reading is not None:
            self._reading.close()
        if (ledger := self._ledger) is not None:
            self._ledger = None
            with contextlib.closing(ledger):
                if self._begun:
                    ledger.confirm(self._sequence)

    def _open_ledger(self) -> ProcessedFiles:
        self._ledger = ledger = ProcessedFiles(self._place.state_file)
        if ledger.was_emptied:
            told = "the list of files that were read has been emptied, so it starts afresh"
            self._place.emit("alarm", "ledger", told)
        if ledger.is_new:
            there = not self._config.existing and self._folder.is_dir()
            found = FolderScan(self._folder, self._config.patterns).poll(0, ()) if there else {}
            ledger.put({c.key: FileProgress(c.signature) for c in found.values() if c is not None})
        return ledger

    def _read(self, ledger: ProcessedFiles, deadline_s: float) -> RawBlock | None:
        while True:
            if self._reading is not None:
                if (block := next(self._reading, None)) is not None:
                    return block
                self._reading = None
            if time.monotonic() >= self._next_scan_s:
                self._scan(ledger)
            settled_s = self._scanned_s - self._config.settle_s
            ready = next((c for c in self._watched if self._unread[c.names][1] <= settled_s), None)
            if ready is not None:
                self._watched.remove(ready)
                del self._unread[ready.names]
                self._listing.note(ready.names)
                self._reading = self._blocks(ledger, ready)
            elif (now_s := time.monotonic()) >= deadline_s:
                return None
            else:
                time.sleep(max(0.0, min(deadline_s, self._next_scan_s) - now_s))

    def _scan(self, ledger: ProcessedFiles) -> None:
        started_s, name = time.monotonic(), self._folder.name
        watched, self._watched = self._watched, []
        self._next_scan_s = started_s + _POLL_S
        try:
            changes = self._listing.poll(started_s, [capture.names for capture in watched])
        except OSError as error:
            self.state, self.detail = "reconnecting", f"{name}: {error.strerror}"
            return
        if self.state == "reconnecting":
            self.state, self.detail = "waiting", f"watching {name}"
        now_s = time.monotonic()
        for names, capture in changes.items():
            self._unread.pop(names, None)
            if capture is not None and _is_unread(capture, ledger.get(capture.key)):
                self._unread[names] = capture, now_s
        self._watched = heapq.nsmallest(MOST_WATCHED, (c for c, _ in self._unread.values()))
        if self._listing.lone and not self._watched and self.state == "waiting":
            self.detail = f"waiting for the other channels of {self._listing.lone}"
        self._scanned_s = started_s
        # A folder that changes all the time is looked at less often, so as not to take a core.
        pause_s = max(min(self._config.settle_s / 2, _POLL_S), min(1.0, 5 * (now_s - started_s)))
        self._next_scan_s = now_s + pause_s

    def _blocks(
        self, ledger: ProcessedFiles, capture: FileGroup
    ) -> Generator[RawBlock, None, None]:
        """Yield the frames of one capture's files.

        A bad file raises once, and is tried again only if it changes. A file that meets a bug in
        Sinclair is not marked as bad, so the next start of the service tries it again.
        """
        if self._listing.look(capture.names) != capture:
            self._listing.doubt(capture.names)
            return
        known = ledger.get(capture.key) or FileProgress("")
        done = known._replace(signature=capture.signature)
        try:
            paths = [self._folder / name for name in capture.names]
            with open_recording(paths, self._place.description) as recording:
                self.state, self.detail = "streaming", "; ".join(recording.warnings)
                warnings = self._warnings.of_files(capture.names, recording.warnings)
                start = known.frames if known.frames <= recording.frames else 0
                resumed = known.state == "reading" and known.signature == capture.signature
                if (
                    start
                    and not resumed
                    and _digest(recording.read(start - 1, start)) != known.digest
                ):
                    start = 0
                shifts = None
                for block in recording.blocks(start):
                    first_ns = int(block.time_ns[0])
                    # A capture of several frames with no date is a burst of its own.
                    burst = not start and recording.frames > 1 and first_ns <= FIRST_DATE_NS
                    shifts = shifts or (
                        self._sequence - block.sequence,
                        0 if first_ns > FIRST_DATE_NS else capture.modified_ns - first_ns,
                    )
                    start += len(block)
                    state: State = "reading" if start < recording.frames else "read"
                    done = FileProgress(capture.signature, start, _digest(block), state)
                    ledger.hand_on(capture.key, done, block.sequence + shifts[0], len(block))
                    self._sequence = block.end + shifts[0]
                    yield dataclasses.replace(
                        block,
                        sequence=block.sequence + shifts[0],
                        time_ns=block.time_ns + shifts[1],
                        after_pause=block.after_pause or burst,
                        warnings=warnings,
                        cues=LiveCues(recorded_time=first_ns <= FIRST_DATE_NS),
                    )
        except sqlite3.Error:
            raise
        except (*USER_ERRORS, OSError) as error:
            ledger.put({capture.key: done._replace(state="failed")})
            cause = str(error).replace(f"{self._folder}{os.sep}", "")
            self.detail = f"skipped {', '.join(capture.names)}: {cause}"
            raise InputError(self.detail) from error
        except Exception as error:
            self.detail = (
                f"skipped {', '.join(capture.names)} until the next start, because of an internal "
                "error, which the service's log has"
            )
            _log.exception(self.detail)  # here, since the service logs one fault in 10 s at most
            raise RuntimeError(self.detail) from error
        if shifts is None:
            ledger.put({capture.key: done._replace(state="read")})


def _is_unread(capture: FileGroup, known: FileProgress | None) -> bool:
    if known is None or known.state == "reading":
        return True
    pairs = zip(known.signature.split(), capture.signature.split(), strict=False)
    changed = [_size(new) > _size(old) for old, new in pairs if old != new]
    completed = known.state == "failed" and bool(changed) and all(changed)
    # When files are saved over, one channel's new capture must not meet another's old one.
    return len(changed) == len(capture.names) or completed


def _size(signature: str) -> int:
    return int(signature.partition("@")[0])


def _digest(block: RawBlock) -> str:
    return hashlib.sha256(np.ascontiguousarray(block.samples[-1]).tobytes()).hexdigest()[:16]
