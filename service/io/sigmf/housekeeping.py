"""Stores the housekeeping values of a recording's frames as annotations, and reads them back.

The SigMF writer journals an annotation at each frame where a value changes. The annotation lists
the values that changed, and each holds until a later annotation names it again. Null stands for a
sensor that has no fresh reading.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.frames import RawBlock
from .metadata import SigmfMetadata, point_annotation

MOST_EXACT_BYTES = 2 << 20
"""A chosen limit on exact annotations, since every reader parses the whole metadata.

It has room for about 15,000 changes of one value.
"""
_LABEL = "housekeeping"


class HousekeepingAnnotator:
    """Makes an annotation whenever a housekeeping value changes, within a slowly growing size.

    Values that change with every frame pass :data:`MOST_EXACT_BYTES`. Changes are then noted at
    a spacing that grows with the recording, so that ten times as many frames take only 2.3 times
    that size more.
    """

    def __init__(self) -> None:
        self._noted: dict[str, float] = {}
        self._spent_bytes = 0
        self._next_frame = 0
        """The index of the first frame at which another change may be noted."""

    def entry(self, block: RawBlock, first_frame: int, frame_samples: int) -> dict[str, Any] | None:
        """Return the journal entry for a block at index ``first_frame``, if it needs one."""
        if not (block.housekeeping or self._noted):
            return None
        annotations = []
        for frame, changes in self._changes(block, first_frame):
            values = {name: None if math.isnan(value) else value for name, value in changes.items()}
            annotation = point_annotation(frame * frame_samples, _LABEL)
            annotations.append(annotation | {"sinclair:housekeeping": values})
            size = len(json.dumps(annotations[-1]))
            self._spent_bytes += size
            spacing = frame * size // MOST_EXACT_BYTES * (self._spent_bytes > MOST_EXACT_BYTES)
            self._next_frame = frame + 1 + spacing
        return {"annotations": annotations} if annotations else None

    def _changes(self, block: RawBlock, first_frame: int) -> Iterator[tuple[int, dict[str, float]]]:
        """Yield the index of each frame whose values are to be noted, with those that changed."""
        names = [*{**self._noted, **block.housekeeping}]
        absent = np.full(len(block), np.nan, np.float32)
        table = np.stack([block.housekeeping.get(name, absent) for name in names], axis=1)
        while (start := max(self._next_frame - first_frame, 0)) < len(block):
            # A new name differs from any value, so that it is noted even if it has no reading.
            noted = np.array([self._noted.get(name, np.inf) for name in names], np.float32)
            differs = _differs(table[start], noted)
            if not differs.any():
                if not len(later := np.flatnonzero(_differs(table[start:], noted).any(axis=1))):
                    return
                start += int(later[0])
                differs = _differs(table[start], noted)
            # str gives the shortest digits that come back as the same float32.
            changes = {names[k]: float(str(table[start, k])) for k in np.flatnonzero(differs)}
            self._noted |= changes
            yield first_frame + start, changes


def _differs(values: NDArray[np.float32], noted: NDArray[np.float32]) -> NDArray[np.bool_]:
    return np.asarray((values != noted) & ~(np.isnan(values) & np.isnan(noted)))


class RecordedHousekeeping:
    """The housekeeping of a whole recording. Every frame has every name, if only as NaN."""

    def __init__(self, metadata: SigmfMetadata, frame_samples: int) -> None:
        changes: dict[str, dict[int, float | None]] = {}
        for annotation in metadata.annotations:
            for name, value in (annotation.housekeeping or {}).items():
                changes.setdefault(name, {0: None})[annotation.start // frame_samples] = value
        self._changes = {
            name: (np.array(sorted(at)), np.array([at[frame] for frame in sorted(at)], np.float32))
            for name, at in changes.items()
        }
        """For each sensor, the indices of the frames at which it changes, and its new values."""

    def of_frames(self, start: int, stop: int) -> dict[str, NDArray[np.float32]]:
        """Return each sensor's ``[frame]`` of values for the frames ``start:stop``."""
        return {
            name: values[frames.searchsorted(np.arange(start, stop), "right") - 1]
            for name, (frames, values) in self._changes.items()
        }
