"""Reads sound cards' recordings: WAV, its big-endian form RIFX, and the 64-bit RF64 and Wave64.

A file is a short header and then chunks, each with a name and a size. "fmt " describes the samples,
"data" holds them, "ds64" has RF64's 64-bit sizes, and "bext" has a Broadcast WAV's date.

libsndfile decodes the samples, but it would trust any size in the header. That size is wrong if the
recorder was stopped abruptly, wrote to a pipe, or passed 4 GiB. This module finds the true extent
of the samples itself, and hands libsndfile the bare bytes.
"""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.support.optional import require
from ..disk import BinaryHeader, read_bytes, report_truncation, report_unread_bytes
from ..waveform import RATE_TOLERANCE, Channel, Waveform
from ._reader import FormatReader
from ._scopes import clock_to_unix_ns

# The bits of a sample, for each of libsndfile's uncompressed subtypes.
_INTEGER_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOAT_BITS = {"FLOAT": 32, "DOUBLE": 64}

# Facts of the formats.
_SIZE_WRAPS_AT = 1 << 32  # A plain WAV file's sizes have 32 bits.
_RIFF_HEADER_BYTES = 8  # The size of the whole file, in bytes 4 to 8, does not count these.
_DS64_DATA_SIZE = 8  # The offset of the samples' size in the "ds64" chunk.
_EXTENSIBLE = b"\xfe\xff"  # This tag starts a "fmt " chunk that states the valid bits.
_VALID_BITS = slice(18, 20)
_BEXT_DATE_OFFSET = 320  # The "bext" chunk has "yyyy-mm-ddhh:mm:ss" here.
_BEXT_DATE_BYTES = 18
_ID3V1_BYTES = 128  # An ID3 tag of version 1 starts with "TAG", and ends the file.
_ID3V2_MARKS = (b"ID3\2", b"ID3\3", b"ID3\4")
_LARGEST_PADDING = 8  # No chunk is padded to a multiple of more bytes than this.

# A program that cannot go back to finish the header writes a size of about 2³¹ or 2³², to mean
# "until the end". This chosen threshold lies just under the smaller.
_STREAMED_SIZE = 0x7FFF0000
_RATE_ROUNDING_HZ = 0.99  # The header holds whole hertz, so the true rate may be almost 1 Hz away.
_FEWEST_VALID_BITS = 8  # A smaller count of valid bits is taken for a field that was left blank.
# Chosen bounds on the work that a damaged file can cause.
_MOST_CHUNKS = 1000
_MOST_FILLER_BYTES = 1 << 20


class _ChunkStyle(NamedTuple):
    """How one variant of the format writes its chunks."""

    first_chunk: int
    """The byte at which the first chunk starts."""
    header: struct.Struct
    """Unpacks a chunk's name and size."""
    alignment: int
    """Each chunk is padded to a multiple of this many bytes."""
    size_counts_header: bool = False


_RIFF = _ChunkStyle(12, struct.Struct("<4sI"), 2)
_RIFX = _ChunkStyle(12, struct.Struct(">4sI"), 2)
# Wave64 names a chunk by a 16-byte identifier, whose first four bytes are the usual name.
_WAVE64 = _ChunkStyle(40, struct.Struct("<4s12xQ"), 8, size_counts_header=True)


class _RiffChunk(NamedTuple):
    """One chunk of the file."""

    name: bytes
    start: int
    """The byte at which the chunk's contents start."""
    size: int
    end: int
    """The byte at which the chunk ends, with its padding."""


def read_wav(path: Path, layout: InputLayout) -> Waveform:
    """Return the file's channels. Integers are the converter's counts, centred on zero."""
    require("soundfile", "files", "Reading WAV")
    import soundfile

    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is not a readable WAV file: {error.error_string}") from None
    bits = (_INTEGER_BITS | _FLOAT_BITS).get(info.subtype)
    if bits is None:
        raise InputError(f"{path} is compressed ({info.subtype_info}): record it as PCM or float")
    row_bytes = info.channels * bits // 8
    wav = _WavFile(path, row_bytes)
    data_bytes, warnings = wav.measure_samples(layout.drop_partial_frame)
    if data_bytes < row_bytes:
        raise InputError(f"{path} holds only a header, and no samples")
    is_integer = info.subtype in _INTEGER_BITS
    limits = wav.clipping_limits(bits) if is_integer else None

    def channel(index: int) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            samples: NDArray[Any] = soundfile.read(
                io.BytesIO(wav.read_rows(start, stop)),
                dtype="int32" if is_integer else f"float{bits}",
                always_2d=True,
                samplerate=info.samplerate,
                channels=info.channels,
                format="RAW",
                subtype=info.subtype,
                endian="BIG" if wav.style is _RIFX else "LITTLE",
            )[0]
            # libsndfile puts an integer of any width at the top of 32 bits.
            return samples[:, index] >> (32 - bits) if is_integer else samples[:, index].copy()

        name = ("left", "right")[index] if info.channels == 2 else str(index + 1)
        return Channel(name, data_bytes // row_bytes, read, limits=limits)

    return Waveform(
        (path,),
        float(info.samplerate),
        [channel(index) for index in range(info.channels)],
        f"WAV ({info.subtype_info})",
        rate_tolerance=max(RATE_TOLERANCE, _RATE_ROUNDING_HZ / info.samplerate),
        warnings=warnings,
        start_ns=clock_to_unix_ns(wav.start_clock(), layout),
    )


class _WavFile:
    """The chunks of a file, up to its samples. A row is one sample of every channel."""

    def __init__(self, path: Path, row_bytes: int) -> None:
        self._path = path
        self._row_bytes = row_bytes
        self._file_bytes = path.stat().st_size
        self._signature = read_bytes(path, 0, 4)
        self.style = {b"RIFX": _RIFX, b"riff": _WAVE64}.get(self._signature, _RIFF)
        self._chunks: dict[bytes, _RiffChunk] = {}
        for chunk in self._chunks_from(self.style.first_chunk):
            self._chunks.setdefault(chunk.name, chunk)
            if chunk.name == b"data":
                break
        if b"data" not in self._chunks or b"fmt " not in self._chunks:
            raise InputError(f"{path} is not a readable WAV file: its samples cannot be found")
        self._data = self._chunks[b"data"]

    def read_rows(self, start: int, stop: int) -> bytes:
        count = (stop - start) * self._row_bytes
        stored = read_bytes(self._path, self._data.start + start * self._row_bytes, count)
        if len(stored) < count:
            raise InputError(f"{self._path} became shorter while it was being read")
        return stored

    def clipping_limits(self, bits: int) -> tuple[int, int]:
        """Return the lowest and the highest code that the converter gives in a word of ``bits``.

        The converter may fill only the top of the word, as 24 bits do in 32.
        """
        chunk = self._chunks[b"fmt "]
        fields = read_bytes(self._path, chunk.start, min(chunk.size, _VALID_BITS.stop))
        stated = int.from_bytes(fields[_VALID_BITS], "little")
        is_stated = fields.startswith(_EXTENSIBLE) and _FEWEST_VALID_BITS <= stated <= bits
        unused_bits = bits - stated if is_stated else 0
        half_range = 1 << (bits - 1)
        return -half_range, half_range - (1 << unused_bits)

    def start_clock(self) -> str:
        """Return the recorder's local date and time at the start, or "" if there is no "bext"."""
        chunk = self._chunks.get(b"bext")
        if chunk is None:
            return ""
        text = read_bytes(self._path, chunk.start + _BEXT_DATE_OFFSET, _BEXT_DATE_BYTES)
        pattern = r"(\d{4}).(\d\d).(\d\d)(\d\d).(\d\d).(\d\d)"
        return re.sub(pattern, r"\1-\2-\3 \4:\5:\6", text.decode("latin-1"))

    def measure_samples(self, allow_cut: bool) -> tuple[int, tuple[Diagnostic, ...]]:
        """Return the bytes of samples that are really there, and a warning if that is in doubt."""
        stated = self._data.size
        present = self._file_bytes - self._data.start
        if b"ds64" in self._chunks:
            sizes = BinaryHeader(self._path, self._chunks[b"ds64"].start, _DS64_DATA_SIZE + 8)
            stated = sizes.integer(_DS64_DATA_SIZE, "Q")
        elif self.style is not _WAVE64 and stated >= _STREAMED_SIZE and stated > present:
            return present, ()
        if stated > present:
            cause = f"its header promises {stated} bytes of samples, but {present} follow"
            return present, (report_truncation(self._path, cause, allow_cut),)
        # The samples end at the stated size, or a multiple of 4 GiB later if the size has wrapped.
        for size in range(stated, present + 1, _SIZE_WRAPS_AT):
            warnings = self._check_end_of_samples(self._data.start + size)
            if warnings is not None:
                return size, warnings if size == stated else self._warn_unfinished(stated, size)
        if stated and (self._is_finished() or self._is_filler(stated, present - stated)):
            return stated, report_unread_bytes(self._path, present - stated)
        return present, self._warn_unfinished(stated, present)

    def _chunks_from(self, position: int) -> Iterator[_RiffChunk]:
        """Yield the chunks from a byte on, for as long as what follows looks like a chunk."""
        header = self.style.header
        for _ in range(_MOST_CHUNKS):
            head = read_bytes(self._path, position, header.size)
            if len(head) < header.size:
                return
            name, size = header.unpack(head)
            if not re.fullmatch(rb"[\w ]{4}", name):
                return
            if self.style.size_counts_header:
                size = max(0, size - header.size)
            start = position + header.size
            position = start + self._padded(size)
            yield _RiffChunk(name, start, size, position)

    def _padded(self, size: int) -> int:
        return size + (-size) % self.style.alignment

    def _check_end_of_samples(self, end: int) -> tuple[Diagnostic, ...] | None:
        """Return None unless the samples can end at byte ``end``, and else any warnings.

        They can end there if the file ends too, or goes on with an ID3 tag or with whole chunks.
        """
        if self._file_bytes - end < max(self._row_bytes, self.style.alignment):
            return ()
        for start in {end, self._padded(end)}:  # Not every writer pads the samples.
            if self._has_id3_tag_at(start):
                return ()
            following = list(self._chunks_from(start))
            if not following or not 0 <= following[-1].end - self._file_bytes < _LARGEST_PADDING:
                continue
            if not any(chunk.name in (b"data", b"RIFF") for chunk in following):
                return ()
            warning = Diagnostic(
                "arrays_left_out",
                f"{self._path} holds a second recording after the first, which is left out",
            )
            return (warning,)
        return None

    def _has_id3_tag_at(self, start: int) -> bool:
        mark = read_bytes(self._path, start, 4)
        is_version_1 = mark.startswith(b"TAG") and self._file_bytes - start == _ID3V1_BYTES
        return is_version_1 or mark in _ID3V2_MARKS

    def _is_finished(self) -> bool:
        """Return whether the header has the file's true size, and so was written at the end."""
        if self._signature != b"RIFF" or self._file_bytes >= _SIZE_WRAPS_AT:
            return False
        stated = BinaryHeader(self._path, 0, _RIFF_HEADER_BYTES).integer(4, "I")
        return stated + _RIFF_HEADER_BYTES == self._file_bytes

    def _is_filler(self, offset: int, count: int) -> bool:
        """Return whether the ``count`` bytes at ``offset`` in "data" are only zeros or a remark."""
        # In a file of single bytes, samples can look just like either.
        if not 1 < self._row_bytes <= count <= _MOST_FILLER_BYTES:
            return False
        tail = read_bytes(self._path, self._data.start + offset, count)
        return not tail.strip(b"\0") or bool(re.fullmatch(rb"[ -~\s]+\0*", tail))

    def _warn_unfinished(self, stated_bytes: int, present_bytes: int) -> tuple[Diagnostic, ...]:
        stated, present = stated_bytes // self._row_bytes, present_bytes // self._row_bytes
        warning = Diagnostic(
            "wav_header_unfinished",
            f"{self._path}: its header counts {stated} samples, but {present} follow, and all "
            "are read. The recorder did not finish it, or it is over 4 GiB",
        )
        return (warning,)


READER = FormatReader(
    "wav", "WAV", read_wav, rb"(RIFF|RIFX|RF64)....WAVE|riff\x2e\x91\xcf\x11", r"\.wav"
)
