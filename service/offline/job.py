"""One input, opened and ready to give its result in whole or in parts."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..core.result import Result
from ..io.writers import FileHeader
from .settings import Settings

PART_BYTES = 32 << 20
"""About the most that one part reads, or writes, unless a single row takes more."""


class Part(NamedTuple):
    """Frames ``start:stop``, which give ``rows`` whatever came before them."""

    start: int
    stop: int
    rows: int
    setup: int = 0
    """The place of its provenance among those of the file's header."""


@dataclass(frozen=True, eq=False)
class JobPlan:
    head: FileHeader
    parts: tuple[Part, ...]
    paths: tuple[Path, ...]
    """Every file that the numbers are read from."""

    @property
    def span(self) -> tuple[int, int]:
        return self.parts[0].start, self.parts[-1].stop

    def digest(self) -> str:
        """It differs if an input, a setting, a calibration or the software does."""
        # A file that is rewritten and given its old date back still gets a new ctime.
        stats = [(str(path.resolve()), path.stat()) for path in self.paths]
        files = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats]
        content = json.dumps([self.head.document(), files])
        return hashlib.sha256(content.encode()).hexdigest()[:20]


class Job(ABC):
    def __init__(self, inputs: tuple[Path, ...], settings: Settings) -> None:
        self._inputs = inputs
        self._settings = settings

    @abstractmethod
    def plan(self) -> JobPlan:
        """Raises :class:`InputError` if any of the result could not be made."""

    @abstractmethod
    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Result]:
        """The rows from one part's start to any part's stop; ``advance`` counts frames read."""

    def close(self) -> None:  # noqa: B027 (an image holds nothing that needs it)
        """Release the files."""

    @property
    def _input_names(self) -> list[str]:
        return [path.name for path in self._inputs]
