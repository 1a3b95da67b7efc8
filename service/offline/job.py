"""One input, opened and ready to give its result in whole or in parts."""

from __future__ import annotations

import functools
import hashlib
import importlib.metadata
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...calib import Calibration
from ..io.writers import Result, Rows
from ..processing import calibration_origin
from .settings import Settings

PART_BYTES = 32 << 20
"""About the most that one part reads, or writes, unless a single row takes more."""


class Part(NamedTuple):
    """Frames ``start:stop``, which give ``rows`` whatever came before them."""

    start: int
    stop: int
    rows: int


@dataclass(frozen=True, eq=False)
class JobPlan:
    result: Result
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
        content = json.dumps([self.result.document(), files])
        return hashlib.sha256(content.encode()).hexdigest()[:20]


class Job(ABC):
    def __init__(self, inputs: tuple[Path, ...], settings: Settings) -> None:
        self._inputs = inputs
        self._settings = settings

    @abstractmethod
    def plan(self) -> JobPlan:
        """Raises :class:`InputError` if any of the result could not be made."""

    @abstractmethod
    def rows(self, start: int, stop: int, advance: Callable[[int], object]) -> Iterator[Rows]:
        """The rows from one part's start to any part's stop; ``advance`` counts frames read."""

    def close(self) -> None:  # noqa: B027 (an image holds nothing that needs it)
        """Release the files."""

    def _provenance(
        self, calibrations: Iterable[Calibration | None], scales: Iterable[str], simulated: bool
    ) -> dict[str, Any]:
        used = {
            c.id: c for c in calibrations if c is not None and self._settings.request.calibrated
        }
        return {
            "software": _software(),
            "inputs": [path.name for path in self._inputs],
            "simulated": simulated or any(c.simulated for c in used.values()),
            "request": self._settings.request.model_dump(mode="json", exclude_defaults=True),
            "scales": sorted(set(scales)),
            "calibrations": [calibration_origin(calibration) for calibration in used.values()],
        }


@functools.cache
def _software() -> str:
    return f"sinclair {importlib.metadata.version('sinclair')}"
