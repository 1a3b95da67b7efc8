"""One output to make, and what an interrupted run has left of it."""

from __future__ import annotations

import json
import shutil
import sys
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.atomic import atomic_output, check_output
from ..io.writers import Rows, check_format, write_result
from ..io.writers.result import gathered
from .job import Job, Part
from .settings import Settings
from .summary import FlagCounter, Summary

_DATA, _WARNINGS, _EXTRA = "data", "warnings", "extra."


@dataclass(frozen=True)
class Order:
    inputs: tuple[Path, ...]
    output: Path
    format: str

    @property
    def folder(self) -> Path:
        """Where unfinished work is kept."""
        output = self.output.absolute()
        return output.with_name(f".{output.name}.parts")


class Task:
    """Whatever it stores is named by the plan's digest, so that no other work can pass for it."""

    def __init__(self, order: Order, settings: Settings, job: Job) -> None:
        self.order = order
        self.plan = job.plan()
        self.digest = self.plan.digest()
        self._protected = (*order.inputs, *self.plan.paths, *settings.read)
        check_format(order.format, self.plan.result)
        check_output(order.output, self._protected)
        self._receipt = order.folder / f"{self.digest}-{order.format}.json"

    def write(self, blocks: Iterable[Rows], reused: int = 0) -> Summary:
        order, tally = self.order, FlagCounter()
        blocks = tally.watch(blocks)
        said = write_result(order.output, order.format, self.plan.result, blocks, self._protected)
        return tally.summary(order.output, self.plan, said, reused)

    def keep_receipt(self, summary: Summary) -> None:
        """Swap the parts for a note that the output is whole, until all outputs are."""
        shutil.rmtree(self.order.folder, ignore_errors=True)
        self.order.folder.mkdir(exist_ok=True)
        receipt = {"output": self._stamp(), "summary": summary.model_dump(mode="json")}
        with atomic_output(self._receipt) as scratch:
            scratch.write_text(json.dumps(receipt))

    def finished(self) -> Summary | None:
        """The summary of the same output from an earlier run, if nothing has touched it since."""
        try:
            receipt = json.loads(self._receipt.read_text())
            summary = Summary.model_validate(receipt["summary"])
            same = receipt["output"] == self._stamp()
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return summary.model_copy(update={"reused": summary.frames}) if same else None

    def _stamp(self) -> list[list[int]]:
        output = self.order.output
        files = sorted(output.iterdir()) if output.is_dir() else [output]
        return [[stat.st_size, stat.st_mtime_ns] for stat in map(Path.stat, files)]

    def part_path(self, part: Part) -> Path:
        return self.order.folder / f"{self.digest}-{part.start}-{part.stop}.npz"

    def missing_parts(self) -> list[Part]:
        """Makes the folder for them, and clears it of other work."""
        self.order.folder.mkdir(exist_ok=True)
        for stale in self.order.folder.glob("*.npz"):
            if not stale.name.startswith(self.digest):
                stale.unlink(missing_ok=True)
        return [part for part in self.plan.parts if not _is_whole(self.part_path(part))]

    def stored_rows(self) -> Iterator[Rows]:
        for part in self.plan.parts:
            with np.load(self.part_path(part), allow_pickle=False) as stored:
                columns = dict(stored)
            data, warnings = columns.pop(_DATA), tuple(columns.pop(_WARNINGS).tolist())
            extras = {name: columns.pop(_EXTRA + name) for name in self.plan.result.form.extras}
            yield Rows(data, columns, extras, warnings)


def write_part(path: Path, job: Job, part: Part) -> None:
    [rows] = gathered(job.rows(part.start, part.stop, lambda _: None), sys.maxsize, sys.maxsize)
    with atomic_output(path) as scratch:
        arrays: dict[str, Any] = {_EXTRA + name: data for name, data in rows.extras.items()}
        arrays |= {_DATA: rows.data, _WARNINGS: np.array(rows.warnings, str), **rows.columns}
        np.savez(scratch, **arrays)


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False
