"""A job: one input that has been opened, and can give its result whole or in parts.

``recordings`` and ``images`` hold the two kinds of job. A job first makes a :class:`JobPlan`, which
has the output's header and says where the work can be cut. Everything that could be refused is
refused then, before any work is done. The job's rows then go to a file writer, either all in one go
or part by part from a cluster.
"""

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
"""About the most that one part reads, or writes, unless a single row takes more.

The size is a chosen one. Larger parts cost the scheduler less, but need more of a worker's memory
and lose more work when a run is interrupted.
"""


class Part(NamedTuple):
    """Frames ``start:stop``, which can be processed on their own, and give ``rows`` rows."""

    start: int
    stop: int
    rows: int
    setup: int = 0
    """The index of the part's provenance among those in the file's header."""
    setup_rows: tuple[int, ...] = ()
    """For a part that spans several setups, the rows of each in turn, from ``setup`` on."""


@dataclass(frozen=True, eq=False)
class JobPlan:
    """What a job will write, and the parts that its work can be cut into."""

    head: FileHeader
    parts: tuple[Part, ...]
    paths: tuple[Path, ...]
    """Every file that the numbers are read from."""

    @property
    def span(self) -> tuple[int, int]:
        """The first frame that is read, and the frame after the last."""
        return self.parts[0].start, self.parts[-1].stop

    def digest(self) -> str:
        """Return a name for this work, which changes with the inputs, settings or software."""
        # A file that is rewritten and given its old date back still gets a new ctime.
        stats = [(str(path.resolve()), path.stat()) for path in self.paths]
        files = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats]
        content = json.dumps([self.head.document(), files])
        return hashlib.sha256(content.encode()).hexdigest()[:20]


class Job(ABC):
    """One open input. For an image, the image's rows take the place of frames."""

    def __init__(self, inputs: tuple[Path, ...], settings: Settings) -> None:
        self._inputs = inputs
        self._settings = settings

    @abstractmethod
    def plan(self) -> JobPlan:
        """Return the plan. Raise :class:`InputError` if any of the result could not be made."""

    @abstractmethod
    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Result]:
        """Yield the rows from one part's ``start`` to any later part's ``stop``.

        Call :meth:`plan` first. ``advance`` is called with each number of frames that is read.
        """

    def close(self) -> None:  # noqa: B027 (an image holds nothing that needs it)
        """Release the files."""

    @property
    def _input_names(self) -> list[str]:
        return [path.name for path in self._inputs]
