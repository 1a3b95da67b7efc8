"""Cuts frames from the arrays that radar boards save, such as TI's and Infineon's.

A board sends a burst of chirps, pauses, and sends the next burst. Its array has the axes frame,
chirp, receiver and sample in some order, and perhaps "iq". What the board calls a frame is one
burst. Sinclair's frame is one chirp, or one round of the board's transmitters, so each burst holds
many frames. ``arrays`` passes such an array here, and ``bursts`` then adds the pauses.
"""

from __future__ import annotations

import dataclasses
import math
import re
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
_AXIS_SYNONYMS = {"channel": "receiver", "burst": "frame"}
# If the axes are not named, one of up to this length is the receivers, and a longer one the chirps.
# It is a chosen limit: a board has a few receivers, and a burst has tens of chirps or more.
MOST_RECEIVERS = 8
_SAMPLE_BYTES = np.dtype(np.complex64).itemsize


def board_axes(shape: tuple[int, ...], plan: FramePlan) -> tuple[str, ...] | None:
    """Return the names of an array's axes if it is a board's, and otherwise None."""
    if plan.layout.axes is not None:
        return _stated_board_axes(plan.layout.axes)
    if len(shape) != len(AXES) or plan.has_receiver_axis or shape[-1] != plan.shape[-1]:
        return None
    if shape[1] <= MOST_RECEIVERS < shape[2]:
        return "frame", "receiver", "chirp", "sample"
    if shape[2] <= MOST_RECEIVERS < shape[1]:
        return "frame", "chirp", "receiver", "sample"
    return None


def _stated_board_axes(stated: tuple[str, ...]) -> tuple[str, ...] | None:
    if not {"chirp", "receiver"} & set(stated):
        return None
    axes = tuple(_AXIS_SYNONYMS.get(name, name) for name in stated)
    if len(set(axes)) < len(axes) or not set(axes) <= {*AXES, "iq"} or "sample" not in axes:
        raise InputError(f"[input] axes takes each of {', '.join(AXES)} and iq at most once")
    return axes


class BoardRecording(Recording):
    """The radar's frames in a board's array, whose axes have the names ``axes``."""

    def __init__(self, array: StoredArray, plan: FramePlan, axes: tuple[str, ...]) -> None:
        if "chirp" not in axes:  # The board's frames are then the chirps of one long burst.
            axes = tuple("chirp" if name == "frame" else name for name in axes)
        lengths = dict(zip(axes, array.shape, strict=True))
        _check_samples(array, plan, lengths)
        self._array = array
        self._plan = plan
        self._axes = axes
        self._receivers = _choose_receivers(array.path, lengths.get("receiver", 1), plan)
        self._chirps_per_frame = math.prod(plan.shape[:-1]) // len(self._receivers)
        chirps = lengths.get("chirp", 1)
        frames_per_burst, left_over = divmod(chirps, self._chirps_per_frame)
        if left_over:
            raise InputError(
                f"{array.path}: {chirps} chirps make no whole number of frames of "
                f"{self._chirps_per_frame}"
            )
        self.frames_per_burst = frames_per_burst if "frame" in axes else None
        """How many of the radar's frames a burst holds. None if the array shows no bursts."""
        self.paths = (array.path,)
        self.simulated = plan.layout.simulated
        self.frames = lengths.get("frame", 1) * frames_per_burst
        self.frame_bytes = _SAMPLE_BYTES * array.size // self.frames
        self.warnings = array.warnings
        names = [f"receiver {index + 1}" for index in self._receivers]
        self.channel_sources = tuple(zip(plan.roles(len(names)), names, strict=True))
        if len(self._receivers) > plan.receivers:
            self._allow_for_simultaneous_channels()

    def _allow_for_simultaneous_channels(self) -> None:
        """Handle channels that radar.toml describes as switched, but that have a receiver each."""
        plan = self._plan
        if not plan.period_is_stated:
            self.frame_period_s = plan.frame_period_s * self._chirps_per_frame / plan.chirps
        if sum(name != "unused" for name in plan.channels) > 1:
            self.warnings += (
                Diagnostic(
                    "receivers_sample_together",
                    f"{self._array.path}: its receivers sample together, but the radar's channels "
                    f"take turns. Set receivers = {len(self._receivers)} in radar.toml",
                ),
            )

    def _read(self, start: int, stop: int) -> RawBlock:
        axes = self._axes
        stop = min(stop, self.frames)
        axis, indices, surplus_frames = self._locate(start, stop)
        piece = self._array.take(axes.index(axis), indices)
        if "receiver" in axes:
            piece = piece.take(self._receivers, axes.index("receiver"))
        piece = piece.transpose([axes.index(name) for name in (*AXES, "iq") if name in axes])
        frame_shape = (*self._plan.shape, 2) if "iq" in axes else self._plan.shape
        frames = piece.reshape(-1, *frame_shape)[surplus_frames:][: stop - start]
        clipped = None
        if "iq" in axes:
            clipped = np.asarray(at_integer_limits(frames).reshape(len(frames), -1).any(axis=1))
            frames = to_complex(frames[..., 0], frames[..., 1])
        period_ns = 1e9 * (self.frame_period_s or self._plan.frame_period_s)
        time_ns = np.rint(np.arange(start, stop) * period_ns).astype(np.int64)
        block = make_block(np.ascontiguousarray(frames), start, time_ns, clipped)
        # Each burst, or else each chirp, has a header. A frame takes the one that it starts under.
        numbers = np.arange(start, stop)
        per_burst = self.frames_per_burst
        headers = numbers // per_burst if per_burst else numbers * self._chirps_per_frame
        read = self._array.housekeeping(indices)
        housekeeping = {name: values[headers - indices.start] for name, values in read.items()}
        return dataclasses.replace(block, housekeeping=housekeeping)

    def _locate(self, start: int, stop: int) -> tuple[str, range, int]:
        """Return the axis and the indices to read for frames ``start:stop``.

        Bursts are read whole, so the third item counts the frames that are read before ``start``.
        """
        if (per_burst := self.frames_per_burst) is not None:
            bursts = range(start // per_burst, math.ceil(stop / per_burst))
            return "frame", bursts, start % per_burst
        if "chirp" in self._axes:
            return "chirp", range(start * self._chirps_per_frame, stop * self._chirps_per_frame), 0
        return "sample", range(self._plan.shape[-1]), 0


def _check_samples(array: StoredArray, plan: FramePlan, lengths: dict[str, int]) -> None:
    """Refuse an array whose sample axis or iq axis does not fit the radar."""
    has_iq = "iq" in lengths
    if lengths["sample"] != plan.shape[-1] or (has_iq and lengths["iq"] != 2):
        and_iq = ", and iq two values" if has_iq else ""
        raise InputError(
            f"{array.path} has shape {array.shape}, read as ({', '.join(lengths)}), but this "
            f"radar takes {plan.shape[-1]} samples{and_iq}"
        )
    if has_iq and array.dtype.kind == "c":
        raise InputError(f"{array.path} is complex already: remove iq from [input] axes")


def _choose_receivers(path: Path, count: int, plan: FramePlan) -> list[int]:
    """Return which of the board's ``count`` receivers are the radar's channels, from 0."""
    chosen = list(range(count))
    if plan.layout.channels is not None:
        found = [re.fullmatch(r"(?i)(?:receiver|rx)? *(\d+)", str(c)) for c in plan.layout.channels]
        chosen = [int(number[1]) - 1 if number else -1 for number in found]
        if not set(chosen) <= set(range(count)) or len(set(chosen)) < len(chosen):
            raise InputError(
                f"{path}: [input] channels takes its receivers, 1 to {count}, once each"
            )
    one_for_each_sweep = not plan.has_receiver_axis and len(chosen) == len(plan.channels)
    if len(chosen) != plan.receivers and not one_for_each_sweep:
        example = list(range(1, plan.receivers + 1))
        raise InputError(
            f"{path} offers {len(chosen)} receiver(s), but this radar has {plan.receivers}. "
            f"Choose with channels = {example} under [input]"
        )
    return chosen
