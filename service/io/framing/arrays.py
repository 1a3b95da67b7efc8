"""Arrays of any shape, from NumPy or MATLAB, as frames or as a record of channels."""

from __future__ import annotations

import dataclasses
import math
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
    """The frames in an array, whose axes ``[input] axes`` names or its shape tells."""
    if array.axes is not None:
        plan = dataclasses.replace(plan, layout=plan.layout.model_copy(update={"axes": array.axes}))
    layout, names = plan.layout, plan.axes
    shape, expected = array.shape, plan.shape
    if not math.prod(shape):
        raise InputError(f"{array.path} holds no samples: its array has shape {shape}")
    if layout.axes is not None and len(layout.axes) != len(shape):
        raise InputError(f"[input] axes names {len(layout.axes)}, but {array.path} is {shape}")
    if plan.sample_rate_hz is not None:
        Waveform((array.path,), array.sample_rate_hz, ()).check_rate(
            plan.sample_rate_hz, "radar.toml"
        )
    if (board := board_axes(shape, plan)) is not None:
        return BoardRecording(array, plan, board)
    if layout.axes is not None:
        if sorted(layout.axes) != ["channel", "sample"] or len(expected) == 2:
            return _ArrayRecording(array, plan, layout.axes)
    elif not (plan.searches_for_pulses and len(shape) <= 2):
        # NumPy's order, MATLAB's reverse of it, or the frames last; either may drop axes of one.
        sizes = dict(zip(names[1:], expected, strict=True))
        squeezed = tuple(name for name in names[1:] if sizes[name] > 1)
        for inner in (names[1:], squeezed):
            orders = [("frame", *inner), inner, (*inner[::-1], "frame"), inner[::-1]]
            for axes in (*orders, (*inner, "frame")):
                if len(axes) == len(shape) and all(
                    sizes.get(name, size) == size for name, size in zip(axes, shape, strict=True)
                ):
                    return _ArrayRecording(array, plan, axes)
        if len(expected) == len(shape) == 2 and shape[1] == expected[1]:
            return cut_record(_sweeps(array, plan), plan)
    if len(shape) <= 2 and min(shape) <= (MAX_CHANNELS if len(shape) == 2 else math.inf):
        try:
            return cut_record(array_waveform(array, layout.axes), plan)
        except InputError as error:
            if plan.searches_for_pulses or layout.channels or layout.axes:
                raise
            raise InputError(f"{_mismatch(array, plan)}; as a record, {error}") from None
    raise InputError(_mismatch(array, plan))


def _sweeps(array: StoredArray, plan: FramePlan) -> Waveform:
    """``[sweep, sample]`` as one channel."""
    sweeps, length = array.shape
    per_frame, warnings = plan.shape[0], array.warnings
    if sweeps % per_frame:
        cause = f"its shape is {array.shape}, but a frame has {per_frame} sweeps"
        warnings += (report_truncation(array.path, cause, plan.layout.drop_partial_frame),)

    def read(start: int, stop: int) -> NDArray[Any]:
        first = start // length
        rows = array.take(0, range(first, -(-stop // length))).reshape(-1)
        return rows[start - first * length : stop - first * length]

    channel = Channel(array.name, (sweeps - sweeps % per_frame) * length, read)
    return Waveform((array.path,), array.sample_rate_hz, [channel], warnings=warnings)


def _mismatch(array: StoredArray, plan: FramePlan) -> str:
    expected = ", ".join(str(size) for size in plan.shape)
    return (
        f"{array.path} has shape {array.shape}, but this radar's frames need (frames, {expected}), "
        f"that is ({', '.join(plan.axes)}). If only the order differs, name the "
        "file's with axes under [input]; a board's may be frame, receiver, chirp and sample"
    )


class _ArrayRecording(Recording):
    def __init__(self, array: StoredArray, plan: FramePlan, axes: tuple[str, ...]) -> None:
        names, self._shape = plan.axes, plan.shape
        if len(set(axes)) < len(axes) or not set(axes) <= set(names):
            raise InputError(f"[input] axes takes each of {', '.join(names)} at most once")
        sizes = dict(zip(axes, array.shape, strict=True))
        if tuple(sizes.get(name, 1) for name in names[1:]) != self._shape:
            raise InputError(_mismatch(array, plan))
        self._array, self._plan = array, plan
        self._axis = axes.index("frame") if "frame" in axes else None
        self._order = [axes.index(name) for name in names if name in axes]
        self.paths = (array.path,)
        self.frames = sizes.get("frame", 1)
        self.frame_bytes = math.prod(self._shape) * array.dtype.itemsize
        self.simulated = plan.layout.simulated
        self.warnings = array.warnings

    def _read(self, start: int, stop: int) -> RawBlock:
        span = range(start, min(stop, self.frames))
        if self._axis is None:
            piece = self._array.take(0, range(self._array.shape[0]))
        else:
            piece = self._array.take(self._axis, span)
        samples = np.ascontiguousarray(piece.transpose(self._order)).reshape(-1, *self._shape)
        return make_block(samples, start, self._plan.times_ns(start, len(span)))
