"""Turns what the files hold into a radar's frames. ``opening`` calls :func:`cut_frames`.

Each kind of contents has a module: ``records`` for a record of channels, ``arrays`` and ``boards``
for arrays, and ``sweeps`` for a vector network analyser's traces. To cut a record, ``channels``
chooses its inputs, with help from ``names``; ``gaps`` finds lost samples; and ``pulses`` finds
where each pulse starts, with help from ``triggers``. Lastly ``bursts`` adds the pauses between
bursts, and ``elements`` joins files that each hold one element of the scattering matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from ...core.errors import InputError
from ..contents import Contents, StoredArray, StoredFrames, VnaSweep, array_waveform
from ..frame_plan import FramePlan
from ..recording import Recording
from ..waveform import Waveform
from .arrays import cut_array
from .bursts import add_burst_pauses
from .channels import join_channels
from .elements import ElementFilesRecording, group_by_element, plan_for_element
from .records import cut_record
from .sweeps import SweepRecording


def cut_frames(
    paths: Sequence[Path], read: Callable[[Path], Contents], plan: FramePlan
) -> Recording:
    """Return the frames in one file or several. ``read`` gives the contents of a file.

    Several files hold an element each if they are named for elements. Otherwise they hold a channel
    each, or successive frames if they are sweeps.
    """
    files = group_by_element(paths, plan)
    if files is None:
        return add_burst_pauses(_cut_contents(paths, read, plan), plan)
    parts = {
        element: cut_frames(group, read, plan_for_element(element, plan))
        for element, group in files.items()
    }
    return ElementFilesRecording(parts, plan)


def _cut_contents(
    paths: Sequence[Path], read: Callable[[Path], Contents], plan: FramePlan
) -> Recording:
    """Cut the files in the way that the first file's kind of contents needs."""
    first = read(paths[0])
    if isinstance(first, VnaSweep):
        return SweepRecording(paths, first, lambda path: _require_sweep(path, read(path)), plan)
    is_alone = len(paths) == 1
    if is_alone and isinstance(first, StoredArray):
        return cut_array(first, plan)
    if is_alone and isinstance(first, StoredFrames) and _is_framed(first, plan):
        frames = first.frames(plan)
        return cut_array(frames, plan) if isinstance(frames, StoredArray) else frames
    parts = [_as_record(part, plan, not is_alone) for part in (first, *map(read, paths[1:]))]
    if any(part.iq for part in parts):
        plan = plan.with_layout(iq=True)
    return cut_record(join_channels(parts), plan)


def _is_framed(contents: StoredFrames, plan: FramePlan) -> bool:
    """Return whether a file is read as frames. One that describes its own radar always is."""
    return contents.description is not None or not plan.searches_for_pulses


def _require_sweep(path: Path, contents: Contents) -> VnaSweep:
    if not isinstance(contents, VnaSweep):
        raise InputError(f"{path} holds no sweep, so it cannot be joined with files that do")
    return contents


def _as_record(contents: Contents, plan: FramePlan, is_one_of_several: bool) -> Waveform:
    if isinstance(contents, VnaSweep):
        raise InputError(f"{contents.path}: a sweep cannot be joined with files of other kinds")
    if isinstance(contents, StoredArray):
        return array_waveform(contents, plan.layout.axes)
    if isinstance(contents, StoredFrames):
        return contents.record(plan, is_one_of_several)
    return contents
