"""Arrays of any shape, from NumPy or MATLAB, as frames or as a record of channels."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..frames import RawBlock
from .disk import cut_short
from .framing import frame_waveform
from .recording import Recording
from .stamps import frame_times_ns, make_block
from .waveform import Channel, Waveform

if TYPE_CHECKING:
    from ..description import Description

MAX_CHANNELS = 64


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array that stays on disk until a piece of it is asked for."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    take: Callable[[int, range], NDArray[Any]]
    """A span along one axis, with the whole of the others."""
    format: str
    sample_rate_hz: float | None = None
    warnings: tuple[str, ...] = ()


def open_array(array: StoredArray, description: Description) -> Recording:
    """The frames in an array, whose axes ``[input] axes`` names or its shape tells."""
    layout, names = description.input, description.block_axes
    shape, expected = array.shape, description.radar.frame_shape
    if not math.prod(shape):
        raise InputError(f"{array.path} holds no samples: its array has shape {shape}")
    searched = description.continuous is not None or layout.sync_channel is not None
    if layout.axes is not None:
        if len(layout.axes) != len(shape):
            raise InputError(f"[input] axes names {len(layout.axes)}, but {array.path} is {shape}")
        if sorted(layout.axes) != ["channel", "sample"] or len(expected) == 2:
            return _Frames(array, description, layout.axes)
    elif not (searched and len(shape) <= 2):
        # NumPy's order, MATLAB's reverse of it, or the frames last; either may drop axes of one.
        sizes = dict(zip(names[1:], expected, strict=True))
        squeezed = tuple(name for name in names[1:] if sizes[name] > 1)
        for inner in (names[1:], squeezed):
            orders = [("frame", *inner), inner, (*inner[::-1], "frame"), inner[::-1]]
            for axes in (*orders, (*inner, "frame")):
                if len(axes) == len(shape) and all(
                    sizes.get(name, size) == size for name, size in zip(axes, shape, strict=True)
                ):
                    return _Frames(array, description, axes)
        if len(expected) == len(shape) == 2 and shape[1] == expected[1]:
            return frame_waveform(_sweeps(array, description), description)
    if len(shape) <= 2 and min(shape) <= (MAX_CHANNELS if len(shape) == 2 else math.inf):
        try:
            return frame_waveform(array_waveform(array, layout.axes), description)
        except InputError as error:
            if searched or layout.channels or layout.axes:
                raise
            raise InputError(f"{_mismatch(array, description)}; as a record, {error}") from None
    raise InputError(_mismatch(array, description))


def array_waveform(array: StoredArray, axes: tuple[str, ...] | None = None) -> Waveform:
    """A vector as one channel, or a matrix as several: the long axis is time."""
    if len(array.shape) > 2:
        raise InputError(f"{array.path} has shape {array.shape}: a channel's file holds a vector")
    time = axes.index("sample") if axes and "sample" in axes else int(np.argmax(array.shape))
    samples = array.shape[time]

    def channel(index: int) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            piece = np.moveaxis(array.take(time, range(start, stop)), time, -1)
            return piece.reshape(count, -1)[index, :]

        return Channel(str(index + 1) if count > 1 else array.name, samples, read)

    count = math.prod(array.shape) // max(1, samples)
    if not 0 < count <= MAX_CHANNELS:
        raise InputError(f"{array.path} has shape {array.shape}: it is not a record of channels")
    channels = [channel(index) for index in range(count)]
    return Waveform(
        (array.path,), array.sample_rate_hz, channels, array.format, warnings=array.warnings
    )


def _sweeps(array: StoredArray, description: Description) -> Waveform:
    """``[sweep, sample]`` as one channel."""
    sweeps, length = array.shape
    per_frame, warnings = description.radar.frame_shape[0], array.warnings
    if sweeps % per_frame:
        cause = f"its shape is {array.shape}, but a frame has {per_frame} sweeps"
        warnings += (cut_short(array.path, cause, description.input.drop_partial_frame),)

    def read(start: int, stop: int) -> NDArray[Any]:
        first = start // length
        rows = array.take(0, range(first, -(-stop // length))).reshape(-1)
        return rows[start - first * length : stop - first * length]

    channel = Channel(array.name, (sweeps - sweeps % per_frame) * length, read)
    return Waveform((array.path,), array.sample_rate_hz, [channel], warnings=warnings)


def _mismatch(array: StoredArray, description: Description) -> str:
    expected = ", ".join(str(size) for size in description.radar.frame_shape)
    return (
        f"{array.path} has shape {array.shape}, but this radar's frames need (frames, {expected}), "
        f"that is ({', '.join(description.block_axes)}). If only the order differs, name the "
        "file's with axes under [input]"
    )


class _Frames(Recording):
    def __init__(self, array: StoredArray, description: Description, axes: tuple[str, ...]) -> None:
        names, self._shape = description.block_axes, description.radar.frame_shape
        if len(set(axes)) < len(axes) or not set(axes) <= set(names):
            raise InputError(f"[input] axes takes each of {', '.join(names)} at most once")
        sizes = dict(zip(axes, array.shape, strict=True))
        if tuple(sizes.get(name, 1) for name in names[1:]) != self._shape:
            raise InputError(_mismatch(array, description))
        if (rate := getattr(description.radar, "sample_rate_hz", None)) is not None:
            Waveform((array.path,), array.sample_rate_hz, ()).check_rate(rate, "radar.toml")
        self._array, self._description = array, description
        self._axis = axes.index("frame") if "frame" in axes else None
        self._order = [axes.index(name) for name in names if name in axes]
        self.paths = (array.path,)
        self.frames = sizes.get("frame", 1)
        self.frame_bytes = math.prod(self._shape) * array.dtype.itemsize
        self.simulated = description.input.simulated
        self.warnings = array.warnings

    def read(self, start: int, stop: int) -> RawBlock:
        span = range(start, min(stop, self.frames))
        if self._axis is None:
            piece = self._array.take(0, range(self._array.shape[0]))
        else:
            piece = self._array.take(self._axis, span)
        samples = np.ascontiguousarray(piece.transpose(self._order)).reshape(-1, *self._shape)
        return make_block(samples, start, frame_times_ns(self._description, start, len(span)))
