"""Opens a SigMF recording for processing or for a replay.

The list of readers (``io/readers/sigmf.py``) calls :func:`read_sigmf`. A recording that Sinclair
made is already in frames, and comes with their numbers, times, setups and warnings. Any other SigMF
is returned as channels of samples, which the framing code cuts by the user's ``radar.toml``.
"""

from __future__ import annotations

from collections.abc import Iterator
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
from .stored import NativeDataset, find_datasets
from .stream import join_channels


def stored_description(path: str | Path) -> Description | None:
    """Return the description of the radar that made a recording, if the recording holds one."""
    return find_datasets(Path(path))[0].description()


def stored_radar_id(path: Path) -> str:
    """Return the id of the service's radar that made a recording, or "" if it names none."""
    return find_datasets(path)[0].metadata.top.radar_id


def read_sigmf(path: Path, layout: InputLayout) -> Waveform | StoredFrames:
    """Open a recording by either of its files or by their stem, an archive, or a collection."""
    datasets = find_datasets(path)
    if len(datasets) > 1 or (recorded := datasets[0].description()) is None:
        return join_channels(datasets, layout.drop_partial_frame)
    return StoredFrames(
        "SigMF",
        lambda plan: _NativeRecording(NativeDataset(datasets[0], recorded), recorded, plan),
        lambda plan, one_of_several: join_channels(datasets, drop_partial=True),
        recorded,
    )


def open_sigmf(path: str | Path, description: Description) -> Recording:
    """Return the frames of a file that is known to be SigMF."""
    plan = FramePlan.of(description)
    return cut_frames([Path(path)], lambda path: read_sigmf(path, plan.layout), plan)


class _NativeRecording(Recording):
    """The frames of a recording that Sinclair made, with warnings about whatever it lacks."""

    def __init__(self, native: NativeDataset, recorded: Description, plan: FramePlan) -> None:
        label = native.dataset.label
        self._native = native
        if plan.shape != (shape := recorded.radar.frame_shape):
            raise InputError(
                f"{label} holds frames of shape {shape}, but this radar's have {plan.shape}"
            )
        has_setups = native.recover()
        file_warnings = [
            *_missing_parts(native, has_setups, plan.layout.drop_partial_frame),
            *_changed_settings(label, recorded, plan),
        ]
        frame_warnings = distinct(
            *(warnings for frame, warnings in native.warning_changes if frame < native.frames)
        )
        self.warnings = distinct(file_warnings, frame_warnings)
        self._warnings_of_some_frames = frozenset(frame_warnings) - set(file_warnings)
        self.own_times = True
        self.pauses, self.pointing_changes = native.breaks()
        self.paths = tuple(native.dataset.bundle.paths)
        self.frames = native.frames
        self.frame_bytes = native.frame_bytes
        self.simulated = native.metadata.top.simulated or plan.layout.simulated
        setups = read_setups(native.metadata, native.frame_samples, label)
        # Even a recording without frames keeps its first setup.
        self.setups = tuple((at, setup) for at, setup in setups if at < max(1, native.frames))

    def _read(self, start: int, stop: int) -> RawBlock:
        return self._native.read(start, stop)


def _missing_parts(
    native: NativeDataset, has_setups: bool, allow_truncated: bool
) -> Iterator[Diagnostic]:
    """Yield a warning for each way in which a recording is not whole."""
    label, top = native.dataset.label, native.metadata.top
    if not has_setups:
        yield Diagnostic(
            "recording_journal_missing",
            f"{label} lacks its {JOURNAL} file, so its setups are unknown",
        )
    if top.frames is None or top.fault:
        cause = f"ended early: {top.fault}" if top.fault else "was not closed"
        yield Diagnostic(
            "recording_incomplete", f"{label} {cause}; its {native.frames} whole frames are read"
        )
    if top.frames is not None and native.frames < top.frames:
        cause = f"{native.frames} of its {top.frames} frames are left"
        yield report_truncation(Path(native.dataset.data_label), cause, allow_truncated)
    if native.index is None:
        yield Diagnostic(
            "recording_index_missing",
            f"{label} lacks its {FRAMES} file: times are estimated, pointing and flags are lost",
        )


def _changed_settings(label: str, recorded: Description, plan: FramePlan) -> Iterator[Diagnostic]:
    """Yield a warning if the user's description of the radar differs from the recorded one."""
    differing = [
        key for key, value in recorded.settings().items() if plan.settings.get(key) != value
    ]
    if differing:
        yield Diagnostic(
            "recorded_settings_differ", f"{label} was recorded with another {', '.join(differing)}"
        )
