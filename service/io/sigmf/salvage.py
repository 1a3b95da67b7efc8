"""Checks each frame of one of our recordings against its checksum, and copies the sound ones."""

from __future__ import annotations

import contextlib
import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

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
    intact_frames: int = 0
    damaged: list[range] = field(default_factory=list)
    """The numbers of the frames that fail their checksums."""
    faults: list[str] = field(default_factory=list)
    """What else is wrong."""


def verify(path: Path, salvage: Path | None = None) -> DamageReport:
    """``salvage`` names a new recording for the sound frames, which keep their numbers."""
    own = open_native(path)
    description = own.stored.description()
    assert description is not None
    if own.index is None:
        raise InputError(f"{own.stored.label} lacks its {FRAMES} file, which has the checksums")
    verdict = DamageReport()
    changes = _changes(own, verdict.faults)
    top = own.metadata.top
    if top.frames is None:
        verdict.faults.append("it was not closed")
    elif own.frames < top.frames:
        verdict.faults.append(f"its last {top.frames - own.frames} frames are cut off")
    with contextlib.ExitStack() as stack:
        writer = None
        if salvage is not None:
            for made in (salvage, *(sibling(salvage, part) for part in (META, DATA, FRAMES))):
                check_output(made, own.stored.bundle.paths)
            writer = SigmfWriter(
                salvage, description, top.simulated, name=top.name, radar=top.radar_id
            )
            stack.enter_context(writer)
        start, step = 0, max(1, BLOCK_BYTES // own.frame_bytes)
        while start < own.frames:
            while changes and changes[0][0] <= start:
                change = changes.popleft()[1]
                if writer is not None:
                    change(writer)
            stop = min(start + step, own.frames, changes[0][0] if changes else own.frames)
            block = own.read(start, stop)
            _sort(block, verdict, writer)
            start += len(block)
    return verdict


def _changes(
    own: NativeDataset, faults: list[str]
) -> deque[tuple[int, Callable[[SigmfWriter], None]]]:
    """What the copy must be told, each before its frame."""
    setups: list[tuple[int, Setup]] = []
    try:
        if not own.recover(past_damage=True):
            faults.append(f"its {JOURNAL} file is gone, and its setups with it")
        setups = read_setups(own.metadata, own.frame_samples, own.stored.label)
    except InputError as error:
        faults.append(f"its setups are lost: {error}")
    changes = [(frame, partial(SigmfWriter.change_setup, setup=setup)) for frame, setup in setups]
    notes = own.document.get("annotations") or ()
    for note, annotation in zip(notes, own.metadata.annotations, strict=True):
        if isinstance(instrument := note.get("sinclair:instrument"), dict):
            frame = annotation.start // own.frame_samples
            changes.append((frame, partial(SigmfWriter.note_instrument, instrument=instrument)))
    return deque(sorted(changes, key=lambda change: change[0]))


def _sort(block: RawBlock, verdict: DamageReport, writer: SigmfWriter | None) -> None:
    flags = np.zeros(len(block), np.uint8) if block.flags is None else block.flags
    bad = flags & Quality.DAMAGED.value != 0
    edges = [0, *(np.flatnonzero(np.diff(bad)) + 1).tolist(), len(block)]
    for start, stop in itertools.pairwise(edges):
        part = block.cut(start, stop)
        if not bad[start]:
            verdict.intact_frames += len(part)
            if writer is not None:
                writer.write(part)
        elif verdict.damaged and verdict.damaged[-1].stop == part.sequence:
            verdict.damaged[-1] = range(verdict.damaged[-1].start, part.end)
        else:
            verdict.damaged.append(range(part.sequence, part.end))
