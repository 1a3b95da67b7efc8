"""Finds a radar's frames in an array of any shape, from NumPy, MATLAB or a plain binary file.

``[input] axes`` may name the array's axes. Otherwise the shape decides, in this order. The array is
a radar board's bursts, which go to ``boards``. Or it holds the radar's own frames, in one of the
usual orders of axes. Or it holds one FM-CW sweep in each row. Or it is a record of a few long
channels. The last two go to ``records``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.frames import RawBlock
from ..contents import MAX_CHANNELS, StoredArray, array_waveform
from ..disk import report_truncation
from ..frame_plan import FramePlan
from ..recording import Recording, make_block
from ..waveform import Channel, Waveform
from .boards import BoardRecording, board_axes
from .records import cut_record


def cut_array(array: StoredArray, plan: FramePlan) -> Recording:
    """Return the frames in an array."""
    if array.axes is not None:
        plan = plan.with_layout(axes=array.axes)
    _check_array(array, plan)
    if (axes := board_axes(array.shape, plan)) is not None:
        return BoardRecording(array, plan, axes)
    if (axes := plan.layout.axes) is not None:
        # These two names mean a record, except for an FM-CW radar, whose frame has just these axes.
        if sorted(axes) == ["channel", "sample"] and plan.has_receiver_axis:
            return _cut_as_record(array, plan)
        return _ArrayRecording(array, plan, axes)
    if plan.searches_for_pulses and len(array.shape) <= 2:
        return _cut_as_record(array, plan)
    if (axes := _guess_axes(array.shape, plan)) is not None:
        return _ArrayRecording(array, plan, axes)
    if len(array.shape) == 2 and not plan.has_receiver_axis and array.shape[1] == plan.shape[1]:
        return cut_record(_join_sweeps(array, plan), plan)
    return _cut_as_record(array, plan)


def _check_array(array: StoredArray, plan: FramePlan) -> None:
    """Refuse an empty array, and one whose axes or sample rate contradict radar.toml."""
    axes = plan.layout.axes
    if not array.size:
        raise InputError(f"{array.path} holds no samples: its array has shape {array.shape}")
    if axes is not None and len(axes) != len(array.shape):
        raise InputError(f"[input] axes names {len(axes)}, but {array.path} is {array.shape}")
    if plan.sample_rate_hz is not None:
        record = Waveform((array.path,), array.sample_rate_hz, channels=())
        record.check_rate(plan.sample_rate_hz, "radar.toml")


def _guess_axes(shape: tuple[int, ...], plan: FramePlan) -> tuple[str, ...] | None:
    """Return the first of the usual orders of axes that gives this shape, or None."""
    lengths = dict(zip(plan.labels, plan.shape, strict=True))
    for axes in _usual_orders(lengths):
        if len(axes) == len(shape) and all(
            name == "frame" or lengths[name] == length
            for name, length in zip(axes, shape, strict=True)
        ):
            return axes
    return None


def _usual_orders(lengths: dict[str, int]) -> Iterator[tuple[str, ...]]:
    """Yield the orders in which people save frames whose axes have these names and lengths."""
    without_ones = tuple(name for name, length in lengths.items() if length > 1)
    for inner in (tuple(lengths), without_ones):
        yield "frame", *inner  # This is NumPy's order.
        yield inner
        yield *reversed(inner), "frame"  # This is MATLAB's order.
        yield inner[::-1]
        yield *inner, "frame"


def _cut_as_record(array: StoredArray, plan: FramePlan) -> Recording:
    shape = array.shape
    if len(shape) > 2 or (len(shape) == 2 and min(shape) > MAX_CHANNELS):
        raise InputError(_shape_mismatch(array, plan))
    try:
        return cut_record(array_waveform(array, plan.layout.axes), plan)
    except InputError as error:
        if plan.searches_for_pulses or plan.layout.channels or plan.layout.axes:
            raise
        # Nothing in radar.toml asks for a record, so the user may well have meant frames.
        raise InputError(f"{_shape_mismatch(array, plan)}; as a record, {error}") from None


def _join_sweeps(array: StoredArray, plan: FramePlan) -> Waveform:
    """Return an array ``[sweep, sample]`` as a record of one channel."""
    sweeps, length = array.shape
    per_frame = plan.shape[0]
    warnings = array.warnings
    if sweeps % per_frame:
        cause = f"its shape is {array.shape}, but a frame has {per_frame} sweeps"
        warnings += (report_truncation(array.path, cause, plan.layout.drop_partial_frame),)

    def read(start: int, stop: int) -> NDArray[Any]:
        first = start // length
        samples = array.take(0, range(first, math.ceil(stop / length))).reshape(-1)
        return samples[start - first * length : stop - first * length]

    channel = Channel(array.name, (sweeps - sweeps % per_frame) * length, read)
    return Waveform((array.path,), array.sample_rate_hz, [channel], warnings=warnings)


def _shape_mismatch(array: StoredArray, plan: FramePlan) -> str:
    """Return the message for an array whose shape does not fit the radar."""
    expected = ", ".join(str(size) for size in plan.shape)
    return (
        f"{array.path} has shape {array.shape}, but this radar's frames need (frames, {expected}), "
        f"that is ({', '.join(plan.axes)}). If only the order differs, name the "
        "file's with axes under [input]; a board's may be frame, receiver, chirp and sample"
    )


class _ArrayRecording(Recording):
    """An array of the radar's own frames, whose ``axes`` may be in any order.

    An axis of length one may be missing, and so may the frame axis if there is only one frame.
    """

    def __init__(self, array: StoredArray, plan: FramePlan, axes: tuple[str, ...]) -> None:
        if len(set(axes)) < len(axes) or not set(axes) <= set(plan.axes):
            raise InputError(f"[input] axes takes each of {', '.join(plan.axes)} at most once")
        lengths = dict(zip(axes, array.shape, strict=True))
        if tuple(lengths.get(name, 1) for name in plan.labels) != plan.shape:
            raise InputError(_shape_mismatch(array, plan))
        self._array = array
        self._plan = plan
        self._frame_axis = axes.index("frame") if "frame" in axes else None
        self._transposition = [axes.index(name) for name in plan.axes if name in axes]
        self.paths = (array.path,)
        self.frames = lengths.get("frame", 1)
        self.frame_bytes = math.prod(plan.shape) * array.dtype.itemsize
        self.simulated = plan.layout.simulated
        self.warnings = array.warnings

    def _read(self, start: int, stop: int) -> RawBlock:
        frames = range(start, min(stop, self.frames))
        if self._frame_axis is None:
            piece = self._array.take(0, range(self._array.shape[0]))
        else:
            piece = self._array.take(self._frame_axis, frames)
        in_order = np.ascontiguousarray(piece.transpose(self._transposition))
        samples = in_order.reshape(-1, *self._plan.shape)
        return make_block(samples, start, self._plan.times_ns(start, len(frames)))
