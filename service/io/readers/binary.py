"""Plain binary frames, as ``[binary]`` lays them out."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import BinaryLayout, InputLayout
from ...core.frames import RawBlock
from ..contents import StoredArray, StoredFrames
from ..disk import read_bytes, read_rows, report_truncation
from ..frame_plan import FramePlan
from ..recording import Recording, make_block
from ..sample_signs import misread_sign, signed
from ..waveform import Channel, Waveform, at_integer_limits, to_complex
from ._reader import FormatReader


def read_binary(path: Path, layout: InputLayout) -> StoredFrames:
    """The file says nothing of itself, so all waits for the radar."""
    return StoredFrames(
        "plain binary",
        lambda plan: _board(path, plan) if _is_board(plan) else _BinaryRecording(path, plan),
        lambda plan, one_of_several: _record(path, plan, 1 if one_of_several else _lanes(plan)),
    )


class _BinaryRecording(Recording):
    """A file header, then frames that each may have a header and a footer."""

    def __init__(self, path: Path, plan: FramePlan) -> None:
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

    def _read(self, start: int, stop: int) -> RawBlock:
        layout, shape = self._layout, self._plan.shape
        frames = min(stop, self.frames) - start
        offset = layout.file_header_bytes + start * self.frame_bytes + layout.frame_header_bytes
        values = read_rows(
            self.paths[0], offset, self._dtype, frames, self._values, self.frame_bytes
        )
        values, clipped = _as_stated(values, self._plan), None
        if layout.iq:
            clipped = np.asarray(at_integer_limits(values).any(axis=1))
            pairs = _paired(values, layout)
            values = to_complex(pairs[..., 0], pairs[..., 1])
        if layout.interleaved:
            values = values.reshape(frames, *shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        samples = np.ascontiguousarray(values).reshape(frames, *shape)
        return make_block(samples, start, self._plan.times_ns(start, frames), clipped)


def _as_stated(values: NDArray[Any], plan: FramePlan) -> NDArray[Any]:
    bits = plan.layout.signed_bits
    return values if bits is None else signed(values, bits)


def _paired(values: NDArray[Any], layout: BinaryLayout) -> NDArray[Any]:
    """``[row, sample, (I, Q)]`` from ``[row, value]``."""
    groups = values.reshape(len(values), -1, 2, layout.iq_group or 1)
    return groups.swapaxes(2, 3).reshape(len(values), -1, 2)


def _is_board(plan: FramePlan) -> bool:
    return bool({"chirp", "receiver"} & set(plan.layout.axes or ()))


def _board(path: Path, plan: FramePlan) -> StoredArray:
    """A board's frames, in the order of ``[input] axes``. Each has the header and the footer."""
    layout, axes = _layout(path, plan), plan.layout.axes or ()
    sizes = {"chirp": plan.layout.chirps_per_burst, "receiver": layout.receivers}
    sizes |= {"sample": plan.shape[-1]}
    inner = [sizes.get(name) or 0 for name in axes[1:]]
    if axes[0] not in ("frame", "burst", "chirp") or not all(inner):
        raise InputError(
            f'{path}: for plain binary, [input] axes starts with "frame". "chirp" takes its length '
            'from [input] chirps_per_burst, and "receiver" from [binary] receivers'
        )
    dtype, inner = np.dtype(layout.dtype), inner + [2] * layout.iq
    width, first = math.prod(inner), layout.file_header_bytes + layout.frame_header_bytes
    stride = layout.frame_header_bytes + width * dtype.itemsize + layout.frame_footer_bytes
    count, warnings = _count(path, plan, stride, "frame")

    def take(axis: int, span: range) -> NDArray[Any]:
        values = read_rows(path, first + span.start * stride, dtype, len(span), width, stride)
        values = _as_stated(values, plan)
        return (_paired(values, layout) if layout.iq else values).reshape(len(span), *inner)

    named = (*axes, *["iq"] * layout.iq)
    return StoredArray(
        path, path.stem, (count, *inner), dtype, take, "binary", None, warnings, named
    )


def _record(path: Path, plan: FramePlan, lanes: int) -> Waveform:
    """A file that is one unbroken record of ``lanes`` channels."""
    layout = _layout(path, plan)
    if layout.frame_header_bytes or layout.frame_footer_bytes:
        raise InputError(f"{path} is read as one record, which has no frame header or footer")
    if (layout.iq_group or 1) > 1:
        raise InputError(f"{path} is read as one record, in which I and Q take turns: no iq_group")
    dtype, parts = np.dtype(layout.dtype), 2 if layout.iq else 1
    size = parts * dtype.itemsize
    samples, warnings = _count(path, plan, lanes * size, "sample")
    planar = layout.interleaved is False
    outside = layout.file_header_bytes + layout.file_footer_bytes
    if planar and lanes > 1 and path.stat().st_size != outside + samples * lanes * size:
        raise InputError(f"{path} is truncated, so that its channels cannot be told apart")
    step = size if planar else lanes * size

    def channel(lane: int, part: int) -> Channel:
        first = layout.file_header_bytes + lane * size * (samples if planar else 1)

        def read(start: int, stop: int) -> NDArray[Any]:
            offset = first + part * dtype.itemsize + start * step
            return _as_stated(read_rows(path, offset, dtype, stop - start, 1, step)[:, 0], plan)

        return Channel(f"{lane + 1}{'IQ'[part] if layout.iq else ''}", samples, read)

    channels = [channel(lane, part) for lane in range(lanes) for part in range(parts)]
    return Waveform((path,), None, channels, "plain binary", warnings=warnings, iq=layout.iq)


def _lanes(plan: FramePlan) -> int:
    """How many channels a record has: the radar's and the sync, or as numbered."""
    layout, shape = plan.layout, plan.shape
    named = (*(layout.channels or ()), layout.sync_channel)
    own = (shape[1] if len(shape) == 3 else 1) + (layout.sync_channel is not None)
    return max([own, *(number for number in named if isinstance(number, int))])


def _layout(path: Path, plan: FramePlan) -> BinaryLayout:
    layout = plan.binary
    if layout is None:
        raise InputError(
            f"{path} is in no format that Sinclair knows. If it holds plain binary frames, "
            'describe them in radar.toml, as in [binary] dtype = "<i2"'
        )
    if layout.iq and np.dtype(layout.dtype).kind == "c":
        raise InputError(f"[binary] dtype {layout.dtype} is complex already: remove iq")
    if layout.iq_group and (not layout.iq or plan.shape[-1] % layout.iq_group):
        raise InputError("[binary] iq_group needs iq = true, and must divide a sweep's samples")
    return layout


def _whole(
    path: Path, plan: FramePlan, item_bytes: int, item: str
) -> tuple[int, tuple[Diagnostic, ...]]:
    layout, size = _layout(path, plan), path.stat().st_size
    outside = layout.file_header_bytes + layout.file_footer_bytes
    count, left = divmod(size - outside, item_bytes)
    if count < 1:
        raise InputError(
            f"{path} is truncated, or [binary] is wrong: its {size} bytes are too few for "
            f"{outside} of file header and footer and one {item} of {item_bytes}"
        )
    _check_text_header(path, layout, size, item_bytes)
    if not left:
        return count, ()
    cause = f"after {count} whole {item}s of {item_bytes} bytes, {left} bytes are left over"
    if doubt := _misfit(path, layout, count, item_bytes, left):
        # Keeping the whole frames of such a file would keep them all out of place.
        if not plan.layout.drop_partial_frame:
            raise InputError(f"{path} does not fit [binary]: {cause}. {doubt}")
        return count, (Diagnostic("binary_layout_misfit", f"{path}: {cause}. {doubt}"),)
    cause += (
        " (first check [binary]: a header of another length would put every frame out of place)"
    )
    return count, (report_truncation(path, cause, plan.layout.drop_partial_frame),)


def _count(
    path: Path, plan: FramePlan, item_bytes: int, item: str
) -> tuple[int, tuple[Diagnostic, ...]]:
    """The whole items in the file, and what the user should hear of it."""
    count, warnings = _whole(path, plan, item_bytes, item)
    layout = _layout(path, plan)
    dtype, first = np.dtype(layout.dtype), layout.file_header_bytes + layout.frame_header_bytes
    if dtype.kind in "iu" and plan.layout.signed_bits is None:
        outside = layout.frame_header_bytes + layout.frame_footer_bytes
        values = (item_bytes - outside if outside else item_bytes * count) // dtype.itemsize
        start = read_rows(path, first, dtype, 1, min(values, 1 << 14))
        warnings += misread_sign(str(path), start)
    return count, warnings


def _check_text_header(path: Path, layout: BinaryLayout, size: int, item_bytes: int) -> None:
    """Headers of text differ in length from file to file, and show where they end."""
    stated = layout.file_header_bytes or layout.frame_header_bytes
    text = re.match(rb"[\t\r\n -~]{32,}\n", read_bytes(path, 0, min(stated + 4096, 1 << 20)))
    if text is None or not re.search(rb"[A-Za-z]{3}.*[=:].*\n.*[A-Za-z]{3}", text[0]):
        return
    for end in reversed([line.end() for line in re.finditer(rb"\n", text[0])][-3:]):
        fits = (size - end - layout.file_footer_bytes) % item_bytes == 0
        if end == stated:
            return
        if fits and not layout.frame_header_bytes and item_bytes > 64:
            raise InputError(
                f"{path} starts with {end} bytes of text, which whole frames follow, but [binary] "
                f"has file_header_bytes = {stated}. Headers can differ from file to file"
            )


def _misfit(path: Path, layout: BinaryLayout, count: int, item_bytes: int, left: int) -> str:
    """What speaks against the file being merely cut off."""
    if count > 2 and layout.frame_header_bytes >= 4:
        width, first = min(layout.frame_header_bytes, 16), layout.file_header_bytes
        a, b, last = (read_bytes(path, first + n * item_bytes, width) for n in (0, 1, count - 1))
        marked = [at for at in range(width) if a[at] and a[at] == b[at]]
        drifted = sum(last[at] != a[at] for at in marked) > len(marked) / 2
        if drifted or (a[:4] != b[:4] and re.match(rb"[A-Za-z#*]{4}", a)):
            return "The frames' headers are not where they should be: do they differ in length?"
    if layout.file_header_bytes and min(left, item_bytes - left) <= min(16, item_bytes // 200):
        other = layout.file_header_bytes + (left if left <= 16 else left - item_bytes)
        return f"Is this file's header {other} bytes long? Then set file_header_bytes to that"
    return ""


READER = FormatReader("binary", "plain binary", read_binary)
