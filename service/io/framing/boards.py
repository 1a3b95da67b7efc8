"""Frames as radar boards save them: bursts of chirps with pauses, on several receivers."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.frames import RawBlock
from ..contents import StoredArray
from ..frame_plan import FramePlan
from ..recording import Recording, make_block
from ..waveform import at_integer_limits, to_complex

AXES = ("frame", "chirp", "receiver", "sample")
_MOST_RECEIVERS = 8


def board_axes(shape: tuple[int, ...], plan: FramePlan) -> tuple[str, ...] | None:
    """The axes of a board's array: as ``[input]`` names them, or as its shape leaves no doubt."""
    if (axes := plan.layout.axes) is not None:
        if not {"chirp", "receiver"} & set(axes):
            return None
        axes = tuple({"channel": "receiver", "burst": "frame"}.get(name, name) for name in axes)
        if len(set(axes)) < len(axes) or not set(axes) <= {*AXES, "iq"} or "sample" not in axes:
            raise InputError(f"[input] axes takes each of {', '.join(AXES)} and iq at most once")
        return axes
    if len(shape) != 4 or len(plan.shape) != 2 or shape[-1] != plan.shape[-1]:
        return None
    if shape[1] <= _MOST_RECEIVERS < shape[2]:
        return ("frame", "receiver", "chirp", "sample")
    return AXES if shape[2] <= _MOST_RECEIVERS < shape[1] else None


class BoardRecording(Recording):
    """Each of a board's frames is a burst, which holds several of the radar's."""

    def __init__(self, array: StoredArray, plan: FramePlan, axes: tuple[str, ...]) -> None:
        if not {"frame", "chirp"} <= set(axes):  # either alone is one long burst
            axes = tuple("chirp" if name == "frame" else name for name in axes)
        sizes = dict(zip(axes, array.shape, strict=True))
        if sizes["sample"] != plan.shape[-1] or sizes.get("iq", 2) != 2:
            raise InputError(
                f"{array.path} has shape {array.shape}, read as ({', '.join(axes)}), but this "
                f"radar takes {plan.shape[-1]} samples" + ", and iq two values" * ("iq" in axes)
            )
        if "iq" in axes and array.dtype.kind == "c":
            raise InputError(f"{array.path} is complex already: remove iq from [input] axes")
        self._array, self._plan, self._axes = array, plan, axes
        self._chosen = _receivers(array.path, sizes.get("receiver", 1), plan)
        lanes, chirps = len(self._chosen), sizes.get("chirp", 1)
        self._chirps = math.prod(plan.shape[:-1]) // lanes
        self._each, left = divmod(chirps, self._chirps)
        if left:
            raise InputError(
                f"{array.path}: {chirps} chirps make no whole number of frames of {self._chirps}"
            )
        self.paths, self.simulated = (array.path,), plan.layout.simulated
        self.frames = sizes.get("frame", 1) * self._each
        self.frame_bytes = 8 * math.prod(array.shape) // self.frames
        self.burst = self._each if "frame" in axes else None
        """How many of the radar's frames each of the board's holds."""
        self.warnings = array.warnings
        names = (f"receiver {number + 1}" for number in self._chosen)
        self.channel_sources = tuple(zip(plan.roles(lanes), names, strict=True))
        if lanes > plan.receivers and not plan.period_is_stated:
            self.frame_period_s = plan.frame_period_s * self._chirps / plan.chirps
        if lanes > plan.receivers and sum(name != "unused" for name in plan.channels) > 1:
            self.warnings += (
                Diagnostic(
                    "receivers_sample_together",
                    f"{array.path}: its receivers sample together, but the radar's channels take "
                    f"turns. Set receivers = {lanes} in radar.toml",
                ),
            )

    def _read(self, start: int, stop: int) -> RawBlock:
        axes, stop = self._axes, min(stop, self.frames)
        outer = "frame" if "frame" in axes else "chirp" if "chirp" in axes else "sample"
        skip, span = 0, range(self._array.shape[axes.index(outer)])
        if outer == "frame":
            skip, span = start % self._each, range(start // self._each, -(-stop // self._each))
        elif outer == "chirp":
            span = range(start * self._chirps, stop * self._chirps)
        piece = self._array.take(axes.index(outer), span)
        if "receiver" in axes:
            piece = piece.take(self._chosen, axes.index("receiver"))
        piece = piece.transpose([axes.index(name) for name in (*AXES, "iq") if name in axes])
        piece = piece.reshape(-1, *self._plan.shape, *[2] * ("iq" in axes))[skip:][: stop - start]
        clipped = None
        if "iq" in axes:
            clipped = np.asarray(at_integer_limits(piece).reshape(len(piece), -1).any(axis=1))
            piece = to_complex(piece[..., 0], piece[..., 1])
        period_ns = 1e9 * (self.frame_period_s or self._plan.frame_period_s)
        times = np.rint(np.arange(start, stop) * period_ns).astype(np.int64)
        return make_block(np.ascontiguousarray(piece), start, times, clipped)


def _receivers(path: Path, count: int, plan: FramePlan) -> list[int]:
    """Which of them the radar's channels are, from 0."""
    chosen = list(range(count))
    if plan.layout.channels is not None:
        found = [re.fullmatch(r"(?i)(?:receiver|rx)? *(\d+)", str(c)) for c in plan.layout.channels]
        chosen = [int(number[1]) - 1 if number else -1 for number in found]
        if not set(chosen) <= set(range(count)) or len(set(chosen)) < len(chosen):
            raise InputError(
                f"{path}: [input] channels takes its receivers, 1 to {count}, once each"
            )
    at_once = len(plan.shape) == 2 and len(chosen) == len(plan.channels)
    if len(chosen) != plan.receivers and not at_once:
        example = list(range(1, plan.receivers + 1))
        raise InputError(
            f"{path} offers {len(chosen)} receiver(s), but this radar has {plan.receivers}. "
            f"Choose with channels = {example} under [input]"
        )
    return chosen


def in_bursts(recording: Recording, plan: FramePlan) -> Recording:
    """With the pauses that ``[input]`` or the array's shape tells of, and no clock showed."""
    layout, name = plan.layout, recording.paths[0]
    frames = recording.burst if isinstance(recording, BoardRecording) else None
    if layout.chirps_per_burst is not None:
        shaped, (frames, left) = frames, divmod(layout.chirps_per_burst, plan.chirps)
        if shaped is not None and plan.receivers < len(recording.channel_sources):
            frames, left = layout.chirps_per_burst, 0
        if left or shaped not in (None, frames):
            raise InputError(
                f"[input] chirps_per_burst = {layout.chirps_per_burst} is not "
                + (f"a whole number of frames of {plan.chirps}" if left else f"what {name} holds")
            )
    if frames is None and recording.pauses and not recording.own_times:
        frames = recording.pauses[0]
    if frames is None and layout.burst_interval_s is not None and not recording.own_times:
        raise InputError(f"{name} shows no bursts: set chirps_per_burst beside burst_interval_s")
    if frames is None or frames >= recording.frames or (recording.own_times and recording.pauses):
        return recording
    return _BurstRecording(recording, plan, frames)


class _BurstRecording(Recording):
    def __init__(self, whole: Recording, plan: FramePlan, frames: int) -> None:
        vars(self).update({k: v for k, v in vars(whole).items() if not k.startswith("_")})
        self._warnings_of_some_frames = whole._warnings_of_some_frames
        self._whole, self._each, self._pause_ns = whole, frames, 0.0
        period_s = whole.frame_period_s or plan.frame_period_s
        interval_s = plan.layout.burst_interval_s
        if interval_s is not None and interval_s < frames * period_s * (1 - 1e-6):
            raise InputError(
                f"[input] burst_interval_s is {interval_s:g}, but a burst of {frames} frames "
                f"takes {frames * period_s:g} s. frame_rate_hz, if set, is the rate within a burst"
            )
        stamped = whole.own_times and whole.frame_period_s is None
        if interval_s is not None and not stamped:
            self._pause_ns = 1e9 * max(0.0, interval_s - frames * period_s)
        elif not stamped:
            self.warnings += (
                Diagnostic(
                    "burst_interval_unknown",
                    f"{whole.paths[0]} holds bursts of {frames} frames, taken to be {period_s:.4g} "
                    "s apart within each. Times leave out the pauses: set burst_interval_s under "
                    "[input]",
                ),
            )
        if interval_s is None or stamped or self._pause_ns > 1e7 * period_s:
            self.pauses = self._find_pauses()
        else:
            self.pauses = ()

    def _find_pauses(self) -> Sequence[int]:
        whole, each = self._whole, self._each
        first, last = (whole.read(at, at + 1).sequence - at for at in (0, whole.frames - 1))
        if first == last:
            return range(-first % each or each, whole.frames, each)
        numbers = np.concatenate([np.arange(b.sequence, b.end) for b in whole.blocks()])
        return [int(at) + 1 for at in np.flatnonzero(numbers[1:] % each == 0)]

    def _read(self, start: int, stop: int) -> RawBlock:
        block = self._whole.read(start, stop)
        waited = np.arange(block.sequence, block.end) // self._each * self._pause_ns
        return dataclasses.replace(block, time_ns=block.time_ns + np.rint(waited).astype(np.int64))

    def close(self) -> None:
        self._whole.close()
