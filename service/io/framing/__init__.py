"""From what the files hold to the radar's frames: the channels are chosen, then cut."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

from ...core.errors import InputError
from ..contents import Contents, StoredArray, StoredFrames, VnaSweep, array_waveform
from ..frame_plan import FramePlan
from ..recording import Recording
from ..waveform import Waveform
from .arrays import cut_array
from .boards import in_bursts
from .channels import join_channels
from .elements import ElementFilesRecording, by_element, plan_for
from .records import cut_record
from .sweeps import SweepRecording


def cut_frames(
    paths: Sequence[Path], read: Callable[[Path], Contents], plan: FramePlan
) -> Recording:
    """The frames in a file, or in several that hold a channel each (sweeps: a frame each)."""
    if (files := by_element(paths, plan)) is None:
        return in_bursts(_cut(paths, read, plan), plan)
    parts = {e: cut_frames(group, read, plan_for(e, plan)) for e, group in files.items()}
    return ElementFilesRecording(parts, plan)


def _cut(paths: Sequence[Path], read: Callable[[Path], Contents], plan: FramePlan) -> Recording:
    first = read(paths[0])
    if isinstance(first, VnaSweep):
        return SweepRecording(paths, first, lambda path: _sweep(path, read(path)), plan)
    alone = len(paths) == 1
    if alone and isinstance(first, StoredArray):
        return cut_array(first, plan)
    if (
        alone
        and isinstance(first, StoredFrames)
        and (first.description or not plan.searches_for_pulses)
    ):
        frames = first.frames(plan)
        return cut_array(frames, plan) if isinstance(frames, StoredArray) else frames
    parts = [_record(part, plan, not alone) for part in (first, *map(read, paths[1:]))]
    if any(part.iq for part in parts):
        plan = dataclasses.replace(plan, layout=plan.layout.model_copy(update={"iq": True}))
    return cut_record(join_channels(parts), plan)


def _sweep(path: Path, contents: Contents) -> VnaSweep:
    if not isinstance(contents, VnaSweep):
        raise InputError(f"{path} holds no sweep, so it cannot be joined with files that do")
    return contents


def _record(contents: Contents, plan: FramePlan, one_of_several: bool) -> Waveform:
    if isinstance(contents, VnaSweep):
        raise InputError(f"{contents.path}: a sweep cannot be joined with files of other kinds")
    if isinstance(contents, StoredArray):
        return array_waveform(contents, plan.layout.axes)
    if isinstance(contents, StoredFrames):
        return contents.record(plan, one_of_several)
    return contents
