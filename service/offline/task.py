"""Writes one output, and keeps what is needed to resume if the work is interrupted.

Unfinished work lies in a hidden folder ``.NAME.parts`` beside the output. The folder holds an
``.npz`` file for each part that a cluster has made. Once the output is whole it holds a *receipt*
instead, which lets a repeated ``process_many`` skip that output. ``runner`` removes the folders
when every output has been made.

Each stored file is named after the digest of the job's plan. So work from other inputs or other
settings is never mistaken for this work.
"""

from __future__ import annotations

import itertools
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

# In a stored part, these prefixes mark the arrays of the result's stamps and of its extras.
_STAMP, _EXTRA = "stamp.", "extra."


@dataclass(frozen=True)
class Order:
    """The files of one input, and the output that is wanted from them."""

    inputs: tuple[Path, ...]
    output: Path
    format: str

    @property
    def folder(self) -> Path:
        """The hidden folder beside the output in which unfinished work is kept."""
        output = self.output.absolute()
        return output.with_name(f".{output.name}.parts")


class Task:
    """An order whose job has been planned, and whose output has been checked as writable."""

    def __init__(self, order: Order, settings: Settings, job: Job) -> None:
        self.order = order
        self.plan = job.plan()
        self.digest = self.plan.digest()
        self._protected = (*order.inputs, *self.plan.paths, *settings.source_files)
        check_format(order.format, self.plan.head)
        check_output(order.output, self._protected)
        self._receipt = order.folder / f"{self.digest}-{order.format}.json"

    def write(self, blocks: Iterable[Result], reused: int = 0) -> Summary:
        """Write the rows to the output. ``reused`` counts the frames that an earlier run did."""
        order, counter = self.order, FlagCounter()
        blocks = counter.watch(blocks)
        warnings = write_result(order.output, order.format, self.plan.head, blocks, self._protected)
        return counter.summary(order.output, self.plan, warnings, reused)

    def keep_receipt(self, summary: Summary) -> None:
        """Replace the stored parts with a receipt, which says that the output is whole."""
        shutil.rmtree(self.order.folder, ignore_errors=True)
        self.order.folder.mkdir(exist_ok=True)
        receipt = {"output": self._output_state(), "summary": summary.model_dump(mode="json")}
        with atomic_output(self._receipt) as scratch:
            scratch.write_text(json.dumps(receipt))

    def finished(self) -> Summary | None:
        """Return an earlier run's summary of this output, if the output is untouched since."""
        try:
            receipt = json.loads(self._receipt.read_text())
            summary = Summary.model_validate(receipt["summary"])
            untouched = receipt["output"] == self._output_state()
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return summary.model_copy(update={"reused": summary.frames}) if untouched else None

    def _output_state(self) -> list[list[int]]:
        """Return the size and the time of each of the output's files, to show a later change."""
        output = self.order.output
        files = sorted(output.iterdir()) if output.is_dir() else [output]
        return [[stat.st_size, stat.st_mtime_ns] for stat in map(Path.stat, files)]

    def part_path(self, part: Part) -> Path:
        return self.order.folder / f"{self.digest}-{part.start}-{part.stop}.npz"

    def missing_parts(self) -> list[Part]:
        """Return the parts that are not stored yet. Make their folder, and clear out old work."""
        self.order.folder.mkdir(exist_ok=True)
        for stale in self.order.folder.glob("*.npz"):
            if not stale.name.startswith(self.digest):
                stale.unlink(missing_ok=True)
        return [part for part in self.plan.parts if not _is_whole(self.part_path(part))]

    def stored_rows(self) -> Iterator[Result]:
        """Yield the rows of each stored part in turn."""
        head = self.plan.head
        for part in self.plan.parts:
            with np.load(self.part_path(part), allow_pickle=False) as stored:
                arrays = dict(stored)
            sentences, codes = (arrays.pop(key).tolist() for key in ("warnings", "warning_codes"))
            edges = itertools.accumulate(part.setup_rows or (part.rows,), initial=0)
            for setup, (start, stop) in enumerate(itertools.pairwise(edges), part.setup):
                rows = {name: array[start:stop] for name, array in arrays.items()}
                yield Result(
                    head.form,
                    head.provenances[setup],
                    Stamps(**_with_prefix(rows, _STAMP)),
                    rows["data"],
                    _with_prefix(rows, _EXTRA),
                    with_codes(sentences, codes),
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
    """Return the arrays whose names start with ``prefix``, under the rest of their names."""
    return {n.removeprefix(prefix): array for n, array in arrays.items() if n.startswith(prefix)}


def _is_whole(path: Path) -> bool:
    """Return whether a stored part exists and passes its checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False
