"""One output to make, and what an interrupted run has left of it."""

from __future__ import annotations

import json
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.diagnostics import codes_of, with_codes
from ..core.result import Result, Stamps, concatenate
from ..core.support.atomic import atomic_output, check_output
from ..io.writers import check_format, write_result
from .job import Job, Part
from .settings import Settings
from .summary import FlagCounter, Summary

_STAMP, _EXTRA = "stamp.", "extra."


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
        check_format(order.format, self.plan.head)
        check_output(order.output, self._protected)
        self._receipt = order.folder / f"{self.digest}-{order.format}.json"

    def write(self, blocks: Iterable[Result], reused: int = 0) -> Summary:
        order, tally = self.order, FlagCounter()
        blocks = tally.watch(blocks)
        said = write_result(order.output, order.format, self.plan.head, blocks, self._protected)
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

    def stored_rows(self) -> Iterator[Result]:
        head = self.plan.head
        for part in self.plan.parts:
            with np.load(self.part_path(part), allow_pickle=False) as stored:
                arrays = dict(stored)
            yield Result(
                head.form,
                head.provenances[part.setup],
                Stamps(**_with_prefix(arrays, _STAMP)),
                arrays["data"],
                _with_prefix(arrays, _EXTRA),
                with_codes(arrays["warnings"].tolist(), arrays["warning_codes"].tolist()),
            )


def write_part(path: Path, job: Job, part: Part) -> None:
    """Make one part's rows, and keep them at ``path`` until all the parts are there."""
    result = concatenate(list(job.rows(part.start, part.stop, lambda _: None)))
    stamps = {name: values for name, values in vars(result.stamps).items() if values is not None}
    arrays: dict[str, Any] = {
        "data": result.data,
        "warnings": np.array(list(map(str, result.warnings)), str),
        "warning_codes": np.array(codes_of(result.warnings), str),
        **{_STAMP + name: values for name, values in stamps.items()},
        **{_EXTRA + name: values for name, values in result.extras.items()},
    }
    with atomic_output(path) as scratch:
        np.savez(scratch, **arrays)


def _with_prefix(arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {n.removeprefix(prefix): array for n, array in arrays.items() if n.startswith(prefix)}


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False
