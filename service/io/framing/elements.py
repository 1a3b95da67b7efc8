"""Files that are named for the elements, each recorded by itself, as one matrix."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import distinct
from ...core.errors import InputError
from ...core.frames import RawBlock
from ..frame_plan import FramePlan
from ..recording import Recording
from .names import element_of_each, file_labels


def elements_of(plan: FramePlan) -> tuple[str, ...]:
    """The element at each place of a frame; empty if the frame holds anything else."""
    places = plan.channels
    if len(plan.shape) == 3:
        places = tuple(r + t for t in plan.labels.get("transmit", ()) for r in plan.channels)
    return places if set(places) <= set(ELEMENTS) else ()


def by_element(paths: Sequence[Path], plan: FramePlan) -> dict[str, list[Path]] | None:
    """The files of each of the frame's elements, if their names are the elements'."""
    wanted, layout = elements_of(plan), plan.layout
    named = element_of_each(paths) if len(wanted) > 1 and len(paths) > 1 else None
    if named is None or len(layout.channels or ()) > (2 if layout.iq else 1):
        return None
    files = {e: [p for p, own in zip(paths, named, strict=True) if own == e] for e in wanted}
    if set(named) != set(wanted) or len({len(group) for group in files.values()}) > 1:
        raise InputError(
            f"the files are named for {', '.join(named[:16])}, but this radar needs as many for "
            f"each of {', '.join(wanted)}"
        )
    return files


def plan_for(element: str, plan: FramePlan) -> FramePlan:
    """As for a radar that measures this element alone."""
    along = [(element,), ()] if len(plan.shape) == 2 else [(element[1],), (element[0],), ()]
    return dataclasses.replace(
        plan,
        shape=(*[1] * (len(plan.shape) - 1), plan.shape[-1]),
        labels=dict(zip(plan.labels, along, strict=True)),
        channels=along[-2],
        receivers=1,
    )


def _about_zero(samples: NDArray[Any]) -> NDArray[Any]:
    if samples.dtype.kind not in "iu":
        return samples
    limits = np.iinfo(samples.dtype)
    return samples.astype(np.float32) - (limits.min + limits.max + 1) // 2


class ElementFilesRecording(Recording):
    """The first element's file numbers and times the frames."""

    def __init__(self, parts: Mapping[str, Recording], plan: FramePlan) -> None:
        self._parts, self._shape = list(parts.values()), plan.shape
        first = self._parts[0]
        self.paths = tuple(path for part in self._parts for path in part.paths)
        self.frames = min(part.frames for part in self._parts)
        self.frame_bytes = sum(part.frame_bytes for part in self._parts)
        self.simulated = any(part.simulated for part in self._parts)
        self.frame_period_s, self.own_times = first.frame_period_s, first.own_times
        self.pauses = sorted({pause for part in self._parts for pause in part.pauses})
        labels = file_labels([part.paths[0] for part in self._parts])
        self.channel_sources = tuple(
            (element, ":".join([label, *(source for _, source in part.channel_sources)]))
            for label, (element, part) in zip(labels, parts.items(), strict=True)
        )
        notes = [note for part in self._parts for note in part.warnings]
        self.level_db = min(part.level_db for part in self._parts)
        self._scales = [10 ** ((self.level_db - part.level_db) / 20) for part in self._parts]
        if min(self._scales) < 1:
            levels = ", ".join(
                f"{element} {part.level_db:+g} dB" for element, part in parts.items()
            )
            notes.append(
                Diagnostic(
                    "file_gains_equalised",
                    f"the files' gains differ ({levels}), and are brought to the lowest",
                )
            )
        if any(part.frames > self.frames for part in self._parts):
            counts = ", ".join(f"{element} has {part.frames}" for element, part in parts.items())
            notes.append(
                Diagnostic(
                    "file_lengths_differ",
                    f"the files differ in length ({counts} frames): the rest are left out",
                )
            )
        self.warnings = distinct(notes)

    def _read(self, start: int, stop: int) -> RawBlock:
        blocks = [part.read(start, min(stop, self.frames)) for part in self._parts]
        count = min(map(len, blocks))
        samples = np.stack([block.samples[:count] for block in blocks], axis=1)
        if min(self._scales) < 1:
            scaled = [
                _about_zero(b.samples[:count]) * s
                for b, s in zip(blocks, self._scales, strict=True)
            ]
            samples = np.stack(scaled, axis=1)
        flags = [block.flags[:count] for block in blocks if block.flags is not None]
        return dataclasses.replace(
            blocks[0].cut(0, count),
            samples=samples.reshape(count, *self._shape),
            flags=np.bitwise_or.reduce(flags) if flags else None,
        )
