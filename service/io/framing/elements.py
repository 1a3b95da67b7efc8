"""Joins files that each hold one element of the scattering matrix into frames of the whole matrix.

A radar with one polarization, such as ApRES, measures a matrix by turning its antennas between
recordings. The files are recognised by their names, as in site_HH.DAT and site_HV.DAT.
``cut_frames`` cuts each element's files as if for a radar of that element alone, and
:class:`ElementFilesRecording` stacks the results.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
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
from .names import MOST_LISTED, element_of_each, file_labels


def _frame_elements(plan: FramePlan) -> tuple[str, ...]:
    """Return the elements in a frame's order, or nothing if the frame holds anything else too."""
    names = plan.channels
    if plan.has_receiver_axis:
        transmitted = plan.labels.get("transmit", ())
        names = tuple(received + sent for sent in transmitted for received in plan.channels)
    return names if set(names) <= set(ELEMENTS) else ()


def group_by_element(paths: Sequence[Path], plan: FramePlan) -> dict[str, list[Path]] | None:
    """Return the files of each of the frame's elements, or None if they are not named so."""
    wanted = _frame_elements(plan)
    # If [input] channels lists more than one input, the user is choosing the channels by hand.
    lists_several = len(plan.layout.channels or ()) > (2 if plan.layout.iq else 1)
    if len(wanted) <= 1 or len(paths) <= 1 or lists_several:
        return None
    named = element_of_each(paths)
    if named is None:
        return None
    files = {
        element: [path for path, name in zip(paths, named, strict=True) if name == element]
        for element in wanted
    }
    if set(named) != set(wanted) or len(set(map(len, files.values()))) > 1:
        raise InputError(
            f"the files are named for {', '.join(named[:MOST_LISTED])}, but this radar needs as "
            f"many for each of {', '.join(wanted)}"
        )
    return files


def plan_for_element(element: str, plan: FramePlan) -> FramePlan:
    """Return the plan of a radar that is like this one, but measures one element alone."""
    received, sent = element[0], element[1]
    channels = (received,) if plan.has_receiver_axis else (element,)
    labels = [(sent,), channels, ()] if plan.has_receiver_axis else [channels, ()]
    ones = [1] * (len(plan.shape) - 1)
    return dataclasses.replace(
        plan,
        shape=(*ones, plan.shape[-1]),
        labels=dict(zip(plan.labels, labels, strict=True)),
        channels=channels,
        receivers=1,
    )


class ElementFilesRecording(Recording):
    """A recording for each element, stacked into one. The first numbers and times the frames.

    Cross-polar files are often recorded with more gain than co-polar ones. Where the files state
    their gains, the samples are scaled to the lowest.
    """

    def __init__(self, parts: Mapping[str, Recording], plan: FramePlan) -> None:
        self._parts = recordings = list(parts.values())
        self._shape = plan.shape
        self.paths = tuple(path for part in recordings for path in part.paths)
        self.frames = min(part.frames for part in recordings)
        self.frame_bytes = sum(part.frame_bytes for part in recordings)
        self.simulated = any(part.simulated for part in recordings)
        self.frame_period_s = recordings[0].frame_period_s
        self.own_times = recordings[0].own_times
        self.pauses = sorted({pause for part in recordings for pause in part.pauses})
        self.channel_sources = tuple(_channel_sources(parts))
        self.level_db = min(part.level_db for part in recordings)
        self._scales = [10 ** ((self.level_db - part.level_db) / 20) for part in recordings]
        self.warnings = distinct(self._collect_warnings(parts))

    def _collect_warnings(self, parts: Mapping[str, Recording]) -> list[Diagnostic]:
        warnings = [warning for part in parts.values() for warning in part.warnings]
        if min(self._scales) < 1:
            levels = ", ".join(f"{name} {part.level_db:+g} dB" for name, part in parts.items())
            message = f"the files' gains differ ({levels}), and are brought to the lowest"
            warnings.append(Diagnostic("file_gains_equalised", message))
        if any(part.frames > self.frames for part in parts.values()):
            counts = ", ".join(f"{name} has {part.frames}" for name, part in parts.items())
            message = f"the files differ in length ({counts} frames): the rest are left out"
            warnings.append(Diagnostic("file_lengths_differ", message))
        return warnings

    def _read(self, start: int, stop: int) -> RawBlock:
        blocks = [part.read(start, min(stop, self.frames)) for part in self._parts]
        count = min(map(len, blocks))  # A gap in any one file ends the block.
        samples = [block.samples[:count] for block in blocks]
        if min(self._scales) < 1:
            samples = [
                _centre_on_zero(part) * scale
                for part, scale in zip(samples, self._scales, strict=True)
            ]
        flags = [block.flags[:count] for block in blocks if block.flags is not None]
        return dataclasses.replace(
            blocks[0].cut(0, count),
            samples=np.stack(samples, axis=1).reshape(count, *self._shape),
            flags=np.bitwise_or.reduce(flags) if flags else None,
        )


def _channel_sources(parts: Mapping[str, Recording]) -> Iterator[tuple[str, str]]:
    """Yield each element with the name of its file and, after a colon, of its channel there."""
    labels = file_labels([part.paths[0] for part in parts.values()])
    for label, (element, part) in zip(labels, parts.items(), strict=True):
        yield element, ":".join([label, *(source for _, source in part.channel_sources)])


def _centre_on_zero(samples: NDArray[Any]) -> NDArray[Any]:
    """Return integer codes as floats with the middle of their range at zero, ready for scaling."""
    if samples.dtype.kind not in "iu":
        return samples
    limits = np.iinfo(samples.dtype)
    return samples.astype(np.float32) - (limits.min + limits.max + 1) // 2
