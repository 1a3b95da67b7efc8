"""Reads plain binary files, whose layout only the ``[binary]`` table of radar.toml describes.

A file is an optional header, then frames of equal size, then an optional footer. Each frame may
have a header and a footer of its own. The same bytes can be read in three ways: as the radar's
frames, as a board's bursts of chirps if ``[input] axes`` names "chirp" or "receiver", or as one
continuous record. ``framing`` chooses between frames and a record.

A wrong layout would put every sample out of place without any error. So the file's size and its
headers are checked for signs of that mistake.
"""

from __future__ import annotations

import dataclasses
import functools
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
from ...core.housekeeping import LARGEST_VALUE
from ..contents import StoredArray, StoredFrames
from ..disk import read_bytes, read_rows, report_truncation
from ..frame_plan import FramePlan
from ..recording import Recording, make_block
from ..sample_signs import SIGN_TEST_SAMPLES, to_signed, warn_of_misread_sign
from ..waveform import Channel, Waveform, at_integer_limits, to_complex
from ._reader import FormatReader

# The limits of the checks below are all chosen values. Looser ones would blame the layout for a
# file that is merely cut off, or whose size fits by chance. Tighter ones would miss a wrong layout.
_TEXT_SEARCH_BYTES = 4096  # A text header is followed this far past its stated end,
_MOST_TEXT_BYTES = 1 << 20  # and no further than this into the file.
_LAST_LINE_ENDS = 3  # The first samples may look like text, so the last few line ends are tried.
_SMALL_FRAME_BYTES = 64  # Whole frames this small would follow the text too often by chance.
_MAGIC_BYTES = 4  # A frame's header often starts with a fixed word of this length.
_COMPARED_HEADER_BYTES = 16  # This much of the frames' headers is compared.
_NEAR_MISS_BYTES = 16  # A size suggests a wrong file header if it misses whole frames by this much,
_NEAR_MISS_PARTS = 200  # and by no more than one part in this many of a frame.

# At least 32 printable characters up to a line end, with settings such as "key=value" among them.
_TEXT = re.compile(rb"[\t\r\n -~]{32,}\n")
_SETTINGS = re.compile(rb"[A-Za-z]{3}.*[=:].*\n.*[A-Za-z]{3}")


def read_binary(path: Path, layout: InputLayout) -> StoredFrames:
    """Return the ways to read the file. Nothing is read until the radar is known."""

    def frames(plan: FramePlan) -> Recording | StoredArray:
        is_board = {"chirp", "receiver"} & set(plan.layout.axes or ())
        return _read_board(path, plan) if is_board else _BinaryRecording(path, plan)

    def record(plan: FramePlan, is_one_of_several: bool) -> Waveform:
        return _read_record(path, plan, 1 if is_one_of_several else _count_inputs(plan))

    return StoredFrames("plain binary", frames, record)


class _BinaryRecording(Recording):
    """A file of frames that each have the radar's own shape."""

    def __init__(self, path: Path, plan: FramePlan) -> None:
        self._binary = _binary_layout(path, plan)
        self._plan = plan
        self._dtype = np.dtype(self._binary.dtype)
        self._values_per_frame = math.prod(plan.shape) * (2 if self._binary.iq else 1)
        self.paths = (path,)
        self.simulated = plan.layout.simulated
        self.frame_bytes = _frame_bytes(self._binary, self._values_per_frame)
        self.frames, self.warnings = _survey(path, plan, self.frame_bytes, "frame")

    def _read(self, start: int, stop: int) -> RawBlock:
        binary, shape = self._binary, self._plan.shape
        frames = min(stop, self.frames) - start
        offset = _first_sample_byte(binary) + start * self.frame_bytes
        values = read_rows(
            self.paths[0], offset, self._dtype, frames, self._values_per_frame, self.frame_bytes
        )
        values = _with_stated_sign(values, self._plan)
        clipped = None
        if binary.iq:
            clipped = np.asarray(at_integer_limits(values).any(axis=1))
            pairs = _pair_iq(values, binary)
            values = to_complex(pairs[..., 0], pairs[..., 1])
        if binary.interleaved:
            values = values.reshape(frames, *shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        samples = np.ascontiguousarray(values).reshape(frames, *shape)
        block = make_block(samples, start, self._plan.times_ns(start, frames), clipped)
        fields = _read_fields(self.paths[0], binary, self.frame_bytes, range(start, block.end))
        return dataclasses.replace(block, housekeeping=fields)


def _read_fields(
    path: Path, binary: BinaryLayout, frame_bytes: int, frames: range
) -> dict[str, NDArray[np.float32]]:
    """Return ``[frame]`` of each housekeeping value in these frames' headers, by its name."""
    found = {}
    for name, field in (binary.housekeeping or {}).items():
        offset = binary.file_header_bytes + frames.start * frame_bytes + field.byte
        stored = read_rows(path, offset, np.dtype(field.dtype), len(frames), 1, frame_bytes)[:, 0]
        with np.errstate(all="ignore"):  # Any bytes may stand there, even those of a NaN.
            values = (stored.astype(float) * field.scale + field.offset).astype(np.float32)
        found[name] = np.where(np.abs(values) <= LARGEST_VALUE, values, np.float32(np.nan))
    return found


def _read_board(path: Path, plan: FramePlan) -> StoredArray:
    """Return a board's file as an array with the axes of ``[input] axes``, and "iq" if it has I/Q.

    Each index of the first axis has the frame header and the frame footer.
    """
    binary = _binary_layout(path, plan)
    axes = plan.layout.axes or ()
    lengths = {
        "chirp": plan.layout.chirps_per_burst,
        "receiver": binary.receivers,
        "sample": plan.shape[-1],
    }
    inner = [lengths.get(name) or 0 for name in axes[1:]]
    if axes[0] not in ("frame", "burst", "chirp") or not all(inner):
        raise InputError(
            f'{path}: for plain binary, [input] axes starts with "frame". "chirp" takes its length '
            'from [input] chirps_per_burst, and "receiver" from [binary] receivers'
        )
    if binary.iq:
        axes = (*axes, "iq")
        inner.append(2)
    dtype = np.dtype(binary.dtype)
    width = math.prod(inner)
    stride_bytes = _frame_bytes(binary, width)
    count, warnings = _survey(path, plan, stride_bytes, "frame")

    def take(axis: int, indices: range) -> NDArray[Any]:
        """Read along the first axis, which is the only one that a board's framing slices."""
        offset = _first_sample_byte(binary) + indices.start * stride_bytes
        values = read_rows(path, offset, dtype, len(indices), width, stride_bytes)
        values = _with_stated_sign(values, plan)
        return (_pair_iq(values, binary) if binary.iq else values).reshape(len(indices), *inner)

    fields = functools.partial(_read_fields, path, binary, stride_bytes)
    return StoredArray(
        path,
        path.stem,
        (count, *inner),
        dtype,
        take,
        "binary",
        warnings=warnings,
        axes=axes,
        housekeeping=fields,
    )


def _read_record(path: Path, plan: FramePlan, inputs: int) -> Waveform:
    """Return the file as one continuous record. With I/Q, each input gives two channels."""
    binary = _binary_layout(path, plan)
    if binary.frame_header_bytes or binary.frame_footer_bytes:
        raise InputError(f"{path} is read as one record, which has no frame header or footer")
    if (binary.iq_group or 1) > 1:
        raise InputError(f"{path} is read as one record, in which I and Q take turns: no iq_group")
    dtype = np.dtype(binary.dtype)
    suffixes = ("I", "Q") if binary.iq else ("",)
    sample_bytes = len(suffixes) * dtype.itemsize
    samples, warnings = _survey(path, plan, inputs * sample_bytes, "sample")
    if binary.interleaved is False:  # Each input's samples are one stretch of the file.
        if inputs > 1 and _body_bytes(path, binary) != samples * inputs * sample_bytes:
            raise InputError(f"{path} is truncated, so that its channels cannot be told apart")
        input_stride, sample_stride = samples * sample_bytes, sample_bytes
    else:
        input_stride, sample_stride = sample_bytes, inputs * sample_bytes

    def channel(index: int, part: int) -> Channel:
        first_byte = binary.file_header_bytes + index * input_stride + part * dtype.itemsize

        def read(start: int, stop: int) -> NDArray[Any]:
            offset = first_byte + start * sample_stride
            values = read_rows(path, offset, dtype, stop - start, 1, sample_stride)
            return _with_stated_sign(values[:, 0], plan)

        return Channel(f"{index + 1}{suffixes[part]}", samples, read)

    channels = [channel(index, part) for index in range(inputs) for part in range(len(suffixes))]
    return Waveform((path,), None, channels, "plain binary", warnings=warnings, iq=binary.iq)


def _count_inputs(plan: FramePlan) -> int:
    """Return a record's inputs: the radar's and the sync, or the highest that is numbered."""
    layout = plan.layout
    needed = plan.receivers if plan.has_receiver_axis else 1
    if layout.sync_channel is not None:
        needed += 1
    chosen = (*(layout.channels or ()), layout.sync_channel)
    return max([needed, *(number for number in chosen if isinstance(number, int))])


def _binary_layout(path: Path, plan: FramePlan) -> BinaryLayout:
    """Return the ``[binary]`` table. Refuse one that is missing or contradicts itself."""
    binary = plan.binary
    if binary is None:
        raise InputError(
            f"{path} is in no format that Sinclair knows. If it holds plain binary frames, "
            'describe them in radar.toml, as in [binary] dtype = "<i2"'
        )
    if binary.iq and np.dtype(binary.dtype).kind == "c":
        raise InputError(f"[binary] dtype {binary.dtype} is complex already: remove iq")
    if binary.iq_group and (not binary.iq or plan.shape[-1] % binary.iq_group):
        raise InputError("[binary] iq_group needs iq = true, and must divide a sweep's samples")
    return binary


def _first_sample_byte(binary: BinaryLayout) -> int:
    return binary.file_header_bytes + binary.frame_header_bytes


def _frame_bytes(binary: BinaryLayout, values: int) -> int:
    """Return the size of a frame of so many values, with its header and its footer."""
    value_bytes = values * np.dtype(binary.dtype).itemsize
    return binary.frame_header_bytes + value_bytes + binary.frame_footer_bytes


def _body_bytes(path: Path, binary: BinaryLayout) -> int:
    """Return the file's size without the file header and the file footer."""
    return path.stat().st_size - binary.file_header_bytes - binary.file_footer_bytes


def _with_stated_sign(values: NDArray[Any], plan: FramePlan) -> NDArray[Any]:
    bits = plan.layout.signed_bits
    return values if bits is None else to_signed(values, bits)


def _pair_iq(values: NDArray[Any], binary: BinaryLayout) -> NDArray[Any]:
    """Turn ``[frame, value]``, in groups of I and then of Q, into ``[frame, sample, (I, Q)]``."""
    groups = values.reshape(len(values), -1, 2, binary.iq_group or 1)
    return groups.swapaxes(2, 3).reshape(len(values), -1, 2)


def _survey(
    path: Path, plan: FramePlan, item_bytes: int, item: str
) -> tuple[int, tuple[Diagnostic, ...]]:
    """Return the number of whole items in the file, and warnings about its size and its samples.

    ``item`` is what messages call the repeating unit: "frame", or "sample" in a record.
    """
    binary = _binary_layout(path, plan)
    count, warnings = _count_whole_items(path, plan, item_bytes, item)
    dtype = np.dtype(binary.dtype)
    if dtype.kind in "iu" and plan.layout.signed_bits is None:
        # The samples lie back to back within one frame, or throughout if frames have no headers.
        overhead = binary.frame_header_bytes + binary.frame_footer_bytes
        unbroken_bytes = item_bytes - overhead if overhead else item_bytes * count
        values = min(unbroken_bytes // dtype.itemsize, SIGN_TEST_SAMPLES)
        first_values = read_rows(path, _first_sample_byte(binary), dtype, 1, values)
        warnings += warn_of_misread_sign(str(path), first_values)
    return count, warnings


def _count_whole_items(
    path: Path, plan: FramePlan, item_bytes: int, item: str
) -> tuple[int, tuple[Diagnostic, ...]]:
    binary = _binary_layout(path, plan)
    size = path.stat().st_size
    body_bytes = _body_bytes(path, binary)
    count, left_over = divmod(body_bytes, item_bytes)
    if count < 1:
        raise InputError(
            f"{path} is truncated, or [binary] is wrong: its {size} bytes are too few for "
            f"{size - body_bytes} of file header and footer and one {item} of {item_bytes}"
        )
    _check_text_header(path, binary, size, item_bytes)
    if not left_over:
        return count, ()
    allowed = plan.layout.drop_partial_frame
    cause = f"after {count} whole {item}s of {item_bytes} bytes, {left_over} bytes are left over"
    if hint := _hint_at_wrong_layout(path, binary, count, item_bytes, left_over):
        # The usual advice to keep the whole frames is withheld, as they would all be out of place.
        if not allowed:
            raise InputError(f"{path} does not fit [binary]: {cause}. {hint}")
        return count, (Diagnostic("binary_layout_misfit", f"{path}: {cause}. {hint}"),)
    cause += (
        " (first check [binary]: a header of another length would put every frame out of place)"
    )
    return count, (report_truncation(path, cause, allowed),)


def _check_text_header(path: Path, binary: BinaryLayout, size: int, item_bytes: int) -> None:
    """Refuse a file whose text header ends elsewhere than stated, just before whole frames.

    A text header can differ in length from file to file, but it shows where it ends.
    """
    stated = binary.file_header_bytes or binary.frame_header_bytes
    text = _TEXT.match(read_bytes(path, 0, min(stated + _TEXT_SEARCH_BYTES, _MOST_TEXT_BYTES)))
    if text is None or not _SETTINGS.search(text[0]):
        return
    line_ends = [newline.end() for newline in re.finditer(rb"\n", text[0])]
    for end in reversed(line_ends[-_LAST_LINE_ENDS:]):
        if end == stated:
            return
        whole_frames_follow = (size - end - binary.file_footer_bytes) % item_bytes == 0
        is_telling = item_bytes > _SMALL_FRAME_BYTES and not binary.frame_header_bytes
        if whole_frames_follow and is_telling:
            raise InputError(
                f"{path} starts with {end} bytes of text, which whole frames follow, but [binary] "
                f"has file_header_bytes = {stated}. Headers can differ from file to file"
            )


def _hint_at_wrong_layout(
    path: Path, binary: BinaryLayout, count: int, item_bytes: int, left_over: int
) -> str | None:
    """Return a question for the user, if the layout seems wrong and the file not merely cut off."""
    if _frame_headers_drift(path, binary, count, item_bytes):
        return "The frames' headers are not where they should be: do they differ in length?"
    miss = min(left_over, item_bytes - left_over)
    if binary.file_header_bytes and miss <= min(_NEAR_MISS_BYTES, item_bytes // _NEAR_MISS_PARTS):
        length = binary.file_header_bytes + (miss if miss == left_over else -miss)
        return f"Is this file's header {length} bytes long? Then set file_header_bytes to that"
    return None


def _frame_headers_drift(path: Path, binary: BinaryLayout, count: int, item_bytes: int) -> bool:
    """Return whether the fixed bytes of the first frame's header are missing from later frames."""
    if count <= 2 or binary.frame_header_bytes < _MAGIC_BYTES:
        return False
    width = min(binary.frame_header_bytes, _COMPARED_HEADER_BYTES)
    first, second, last = (
        read_bytes(path, binary.file_header_bytes + frame * item_bytes, width)
        for frame in (0, 1, count - 1)
    )
    fixed = [index for index in range(width) if first[index] and first[index] == second[index]]
    last_differs = sum(last[index] != first[index] for index in fixed) > len(fixed) / 2
    magic = first[:_MAGIC_BYTES]
    second_lacks_magic = re.fullmatch(rb"[A-Za-z#*]+", magic) and not second.startswith(magic)
    return last_differs or bool(second_lacks_magic)


READER = FormatReader("binary", "plain binary", read_binary)
