"""Plain binary frames, as ``[binary]`` lays them out."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...frames import RawBlock
from ...layout import BinaryLayout, InputLayout
from ..contents import StoredFrames
from ..disk import cut_short, read_rows
from ..plan import Plan
from ..recording import Recording, make_block
from ..waveform import Channel, Waveform, at_integer_limits, to_complex
from ._reader import Reader


def read_binary(path: Path, layout: InputLayout) -> StoredFrames:
    """The file says nothing of itself, so all waits for the radar."""
    return StoredFrames(
        "plain binary",
        lambda plan: _Frames(path, plan),
        lambda plan, one_of_several: _record(path, plan, 1 if one_of_several else _lanes(plan)),
    )


class _Frames(Recording):
    """A file header, then frames that each may have a header and a footer."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self._layout = layout = _layout(path, plan)
        self._plan = plan
        self._dtype = np.dtype(layout.dtype)
        self._values = math.prod(plan.shape) * (2 if layout.iq else 1)
        self.paths = (path,)
        self.simulated = plan.layout.simulated
        self.frame_bytes = (
            layout.frame_header_bytes
            + self._values * self._dtype.itemsize
            + layout.frame_footer_bytes
        )
        self.frames, self.warnings = _count(path, plan, self.frame_bytes, "frame")

    def read(self, start: int, stop: int) -> RawBlock:
        layout, shape = self._layout, self._plan.shape
        frames = min(stop, self.frames) - start
        offset = layout.file_header_bytes + start * self.frame_bytes + layout.frame_header_bytes
        values = read_rows(
            self.paths[0], offset, self._dtype, frames, self._values, self.frame_bytes
        )
        clipped = None
        if layout.iq:
            clipped = np.asarray(at_integer_limits(values).any(axis=1))
            values = to_complex(values[:, 0::2], values[:, 1::2])
        if layout.interleaved:
            values = values.reshape(frames, *shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        samples = np.ascontiguousarray(values).reshape(frames, *shape)
        return make_block(samples, start, self._plan.times_ns(start, frames), clipped)


def _record(path: Path, plan: Plan, lanes: int) -> Waveform:
    """A file that is one unbroken record of ``lanes`` channels."""
    layout = _layout(path, plan)
    if layout.frame_header_bytes or layout.frame_footer_bytes:
        raise InputError(f"{path} is read as one record, which has no frame header or footer")
    dtype, parts = np.dtype(layout.dtype), 2 if layout.iq else 1
    size = parts * dtype.itemsize
    samples, warnings = _count(path, plan, lanes * size, "sample")
    planar = layout.interleaved is False
    if planar and warnings and lanes > 1:
        raise InputError(f"{path} is truncated, so that its channels cannot be told apart")
    step = size if planar else lanes * size

    def channel(lane: int, part: int) -> Channel:
        first = layout.file_header_bytes + lane * size * (samples if planar else 1)

        def read(start: int, stop: int) -> NDArray[Any]:
            offset = first + part * dtype.itemsize + start * step
            return read_rows(path, offset, dtype, stop - start, 1, step)[:, 0]

        return Channel(f"{lane + 1}{'IQ'[part] if layout.iq else ''}", samples, read)

    channels = [channel(lane, part) for lane in range(lanes) for part in range(parts)]
    return Waveform((path,), None, channels, "plain binary", warnings=warnings, iq=layout.iq)


def _lanes(plan: Plan) -> int:
    """How many channels a record has: the radar's and the sync, or as numbered."""
    layout, shape = plan.layout, plan.shape
    named = (*(layout.channels or ()), layout.sync_channel)
    own = (shape[1] if len(shape) == 3 else 1) + (layout.sync_channel is not None)
    return max([own, *(number for number in named if isinstance(number, int))])


def _layout(path: Path, plan: Plan) -> BinaryLayout:
    layout = plan.binary
    if layout is None:
        raise InputError(
            f"{path} is in no format that Sinclair knows. If it holds plain binary frames, "
            'describe them in radar.toml, as in [binary] dtype = "<i2"'
        )
    if layout.iq and np.dtype(layout.dtype).kind == "c":
        raise InputError(f"[binary] dtype {layout.dtype} is complex already: remove iq")
    return layout


def _count(path: Path, plan: Plan, item_bytes: int, item: str) -> tuple[int, tuple[str, ...]]:
    layout, size = _layout(path, plan), path.stat().st_size
    outside = layout.file_header_bytes + layout.file_footer_bytes
    count, left = divmod(size - outside, item_bytes)
    if count < 1:
        raise InputError(
            f"{path} is truncated, or [binary] is wrong: its {size} bytes are too few for "
            f"{outside} of file header and footer and one {item} of {item_bytes}"
        )
    cause = (
        f"after {count} whole {item}s of {item_bytes} bytes, {left} bytes are left over "
        "(or else [binary] does not match the file)"
    )
    return count, (cut_short(path, cause, plan.layout.drop_partial_frame),) if left else ()


READER = Reader("binary", "plain binary", read_binary)
