"""Checks every frame of one of Sinclair's recordings against its checksum, for ``sinclair verify``.

It can also copy the intact frames into a new recording. They keep their numbers, times, setups and
warnings there, and the damaged frames become gaps. The original is never changed.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....dsp import Quality
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...core.setup import Setup
from ...core.support.atomic import check_output
from ..recording import BLOCK_BYTES
from .files import DATA, FRAMES, JOURNAL, META, sibling
from .journal import read_setups
from .stored import NativeDataset, open_native
from .writer import SigmfWriter


@dataclass
class DamageReport:
    """What :func:`verify` found in a recording."""

    intact_frames: int = 0
    damaged: list[range] = field(default_factory=list)
    """The numbers of the frames that fail their checksums."""
    faults: list[str] = field(default_factory=list)
    """A sentence for anything else that is wrong."""


class _RecordedChange(NamedTuple):
    """A change of setup or of instrument, which a copy must repeat before the same frame."""

    frame: int
    apply: Callable[[SigmfWriter], None]


def verify(path: Path, salvage: Path | None = None) -> DamageReport:
    """Check a recording, and copy its intact frames to ``salvage`` if that is given."""
    native = open_native(path)
    if native.index is None:
        raise InputError(f"{native.dataset.label} lacks its {FRAMES} file, which has the checksums")
    report = DamageReport()
    changes = _recorded_changes(native, report.faults)
    stated_frames = native.metadata.top.frames
    if stated_frames is None:
        report.faults.append("it was not closed")
    elif native.frames < stated_frames:
        report.faults.append(f"its last {stated_frames - native.frames} frames are cut off")
    with contextlib.nullcontext() if salvage is None else _open_copy(native, salvage) as writer:
        _check_frames(native, changes, report, writer)
    return report


def _open_copy(native: NativeDataset, path: Path) -> SigmfWriter:
    """Start a recording of the same radar, unless it would replace one of the original's files."""
    description, top = native.dataset.description(), native.metadata.top
    assert description is not None
    for output in (path, *(sibling(path, suffix) for suffix in (META, DATA, FRAMES))):
        check_output(output, native.dataset.bundle.paths)
    return SigmfWriter(path, description, top.simulated, name=top.name, radar=top.radar_id)


def _recorded_changes(native: NativeDataset, faults: list[str]) -> deque[_RecordedChange]:
    """Return the recording's changes in order. If its setups are lost, add that to ``faults``."""
    setups: list[tuple[int, Setup]] = []
    try:
        if not native.recover(past_damage=True):
            faults.append(f"its {JOURNAL} file is gone, and its setups with it")
        setups = read_setups(native.metadata, native.frame_samples, native.dataset.label)
    except InputError as error:
        faults.append(f"its setups are lost: {error}")
    changes = [
        _RecordedChange(frame, partial(SigmfWriter.change_setup, setup=setup))
        for frame, setup in setups
    ]
    # The typed metadata leaves the instruments out, so they are taken from the plain JSON.
    plain_annotations = native.document.get("annotations") or ()
    for plain, annotation in zip(plain_annotations, native.metadata.annotations, strict=True):
        if isinstance(instrument := plain.get("sinclair:instrument"), dict):
            apply = partial(SigmfWriter.note_instrument, instrument=instrument)
            changes.append(_RecordedChange(annotation.start // native.frame_samples, apply))
    return deque(sorted(changes, key=lambda change: change.frame))


def _check_frames(
    native: NativeDataset,
    changes: deque[_RecordedChange],
    report: DamageReport,
    writer: SigmfWriter | None,
) -> None:
    """Read all the frames, in blocks that end at each change."""
    frames_per_block = max(1, BLOCK_BYTES // native.frame_bytes)
    start = 0
    while start < native.frames:
        while changes and changes[0].frame <= start:
            change = changes.popleft()
            if writer is not None:
                change.apply(writer)
        next_change = changes[0].frame if changes else native.frames
        block = native.read(start, min(start + frames_per_block, native.frames, next_change))
        _check_block(block, report, writer)
        start += len(block)


def _check_block(block: RawBlock, report: DamageReport, writer: SigmfWriter | None) -> None:
    """Count and copy a block's intact frames, and list those that the reader has flagged."""
    flags = np.zeros(len(block), np.uint8) if block.flags is None else block.flags
    is_damaged = flags & Quality.DAMAGED.value != 0
    edges = [0, *(np.flatnonzero(np.diff(is_damaged)) + 1).tolist(), len(block)]
    for start, stop in itertools.pairwise(edges):
        part = block.cut(start, stop)
        if not is_damaged[start]:
            report.intact_frames += len(part)
            if writer is not None:
                writer.write(part)
        elif report.damaged and report.damaged[-1].stop == part.sequence:
            report.damaged[-1] = range(report.damaged[-1].start, part.end)
        else:
            report.damaged.append(range(part.sequence, part.end))
