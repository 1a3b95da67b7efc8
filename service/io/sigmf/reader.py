"""A SigMF recording as raw frames."""

from __future__ import annotations

from pathlib import Path

from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.diagnostics import distinct
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.frames import RawBlock
from ..contents import StoredFrames
from ..disk import report_truncation
from ..frame_plan import FramePlan
from ..framing import cut_frames
from ..recording import Recording
from ..waveform import Waveform
from .files import FRAMES, JOURNAL
from .journal import read_setups
from .stored import NativeDataset, find_recordings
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
        lambda plan: _NativeRecording(NativeDataset(recordings[0], recorded), recorded, plan),
        lambda plan, one_of_several: join_streams(recordings, drop_partial=True),
        recorded,
    )


def open_sigmf(path: str | Path, description: Description) -> Recording:
    """The frames of a file that is known to be SigMF."""
    plan = FramePlan.of(description)
    return cut_frames([Path(path)], lambda path: read_sigmf(path, plan.layout), plan)


class _NativeRecording(Recording):
    def __init__(self, own: NativeDataset, recorded: Description, plan: FramePlan) -> None:
        label, top = own.stored.label, own.metadata.top
        self._own = own
        if plan.shape != (shape := recorded.radar.frame_shape):
            raise InputError(
                f"{label} holds frames of shape {shape}, but this radar's have {plan.shape}"
            )
        warnings = []
        if not own.recover():
            warnings.append(
                Diagnostic(
                    "recording_journal_missing",
                    f"{label} lacks its {JOURNAL} file, so its setups are unknown",
                )
            )
        if top.frames is None or top.fault:
            cause = f"ended early: {top.fault}" if top.fault else "was not closed"
            warnings.append(
                Diagnostic(
                    "recording_incomplete",
                    f"{label} {cause}; its {own.frames} whole frames are read",
                )
            )
        if top.frames is not None and own.frames < top.frames:
            cause = f"{own.frames} of its {top.frames} frames are left"
            allowed = plan.layout.drop_partial_frame
            warnings.append(report_truncation(Path(own.stored.data_label), cause, allowed))
        if own.index is None:
            warnings.append(
                Diagnostic(
                    "recording_index_missing",
                    f"{label} lacks its {FRAMES} file: times are estimated, pointing and flags are "
                    "lost",
                )
            )
        given = plan.settings
        if other := [key for key, value in recorded.settings().items() if given.get(key) != value]:
            warnings.append(
                Diagnostic(
                    "recorded_settings_differ",
                    f"{label} was recorded with another {', '.join(other)}",
                )
            )
        of_frames = distinct(*(told for frame, told in own.warning_changes if frame < own.frames))
        self.warnings = distinct(warnings, of_frames)
        self._warnings_of_some_frames = frozenset(of_frames) - set(warnings)
        self.own_times, self.pauses = True, own.pauses()
        self.paths = tuple(own.stored.bundle.paths)
        self.frames, self.frame_bytes = own.frames, own.frame_bytes
        self.simulated = own.metadata.top.simulated or plan.layout.simulated
        setups = read_setups(own.metadata, own.frame_samples, label)
        self.setups = tuple(change for change in setups if change[0] < max(1, own.frames))

    def _read(self, start: int, stop: int) -> RawBlock:
        return self._own.read(start, stop)
