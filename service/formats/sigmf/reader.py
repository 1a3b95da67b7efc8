"""A SigMF recording as raw frames."""

from __future__ import annotations

import bisect
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...description import Description
from ...errors import InputError
from ...frames import RawBlock
from ...layout import InputLayout
from ..contents import StoredFrames
from ..cutting import cut
from ..disk import cut_short
from ..plan import Plan
from ..recording import Recording
from ..waveform import Waveform
from .files import FRAMES, JOURNAL
from .frames import RECORD, make_block, unbroken
from .journal import read_setups
from .stored import Own, find_recordings
from .stream import join_streams


def stored_description(path: str | Path) -> Description | None:
    """The radar that made the recording, if it says."""
    return find_recordings(Path(path))[0].description()


def read_sigmf(path: Path, layout: InputLayout) -> Waveform | StoredFrames:
    """``path`` names a pair of files by either or by their stem, an archive or a collection."""
    recordings = find_recordings(path)
    if len(recordings) > 1 or (recorded := recordings[0].description()) is None:
        return join_streams(recordings, layout.drop_partial_frame)
    return StoredFrames(
        "SigMF",
        lambda plan: _OwnRecording(Own(recordings[0], recorded), recorded, plan),
        lambda plan, one_of_several: join_streams(recordings, drop_partial=True),
        recorded,
    )


def open_sigmf(path: str | Path, description: Description) -> Recording:
    """The frames of a file that is known to be SigMF."""
    plan = Plan.of(description)
    return cut([Path(path)], lambda path: read_sigmf(path, plan.layout), plan)


class _OwnRecording(Recording):
    def __init__(self, own: Own, recorded: Description, plan: Plan) -> None:
        label, top = own.stored.label, own.metadata.top
        self._own = own
        self._frame_shape = recorded.radar.frame_shape
        self._period_ns = recorded.frame_period_s * 1e9
        if plan.shape != self._frame_shape:
            raise InputError(
                f"{label} holds frames of shape {self._frame_shape}, "
                f"but this radar's have {plan.shape}"
            )
        size = top.value_dtype.itemsize
        self._dtype = top.value_dtype
        if top.is_complex:
            self._dtype = np.dtype(f"{top.value_dtype.str[0]}c{2 * size}")
        warnings = []
        if not own.recover():
            warnings.append(f"{label} lacks its {JOURNAL} file, so its setups are unknown")
        if top.frames is None or top.fault:
            cause = f"ended early: {top.fault}" if top.fault else "was not closed"
            warnings.append(f"{label} {cause}; its {own.frames} whole frames are read")
        if top.frames is not None and own.frames < top.frames:
            cause = f"{own.frames} of its {top.frames} frames are left"
            allowed = plan.layout.drop_partial_frame
            warnings.append(cut_short(Path(own.stored.data_label), cause, allowed))
        if own.index is None:
            warnings.append(
                f"{label} lacks its {FRAMES} file: times are estimated, pointing and flags are lost"
            )
        given = plan.settings
        if other := [key for key, value in recorded.settings().items() if given.get(key) != value]:
            warnings.append(f"{label} was recorded with another {', '.join(other)}")
        self.warnings = tuple(warnings)
        self.own_times = True
        self.paths = tuple(own.stored.bundle.paths)
        self.frames, self.frame_bytes = own.frames, own.frame_bytes
        self.simulated = top.simulated or plan.layout.simulated
        setups = read_setups(own.metadata, own.frame_samples, label)
        self.setups = tuple(change for change in setups if change[0] < max(1, own.frames))
        self._runs = sorted(
            (capture.start // own.frame_samples, capture.sequence, capture.time_ns)
            for capture in own.metadata.captures
            if capture.sequence is not None
        )

    def read(self, start: int, stop: int) -> RawBlock:
        own, stop = self._own, min(stop, self.frames)
        records = unbroken(own.records(start, stop) if own.index else self._implied(start, stop))
        stored = own.values(start, start + len(records), self._dtype).reshape(-1, *own.shape)
        samples = np.ascontiguousarray(stored.swapaxes(2, 3))
        return make_block(records, samples.reshape(-1, *self._frame_shape))

    def _implied(self, start: int, stop: int) -> NDArray[np.void]:
        """Records from the captures alone, for a pair of files that was copied by itself."""
        following = bisect.bisect_right(self._runs, start, key=lambda run: run[0])
        first, sequence, time_ns = self._runs[following - 1] if following else (0, 0, 0)
        stop = min(stop, self._runs[following][0]) if following < len(self._runs) else stop
        steps = np.arange(start - first, stop - first)
        records = np.zeros(len(steps), RECORD)
        records["sequence"] = sequence + steps
        records["time_ns"] = time_ns + np.rint(steps * self._period_ns).astype(np.int64)
        records["pointing_rad"] = np.nan
        return records
