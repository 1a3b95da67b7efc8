"""Sound cards' recordings. libsndfile decodes them; it would trust any length in the header."""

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
from ..disk import BinaryHeader, left_over, read_bytes, report_truncation
from ..waveform import Channel, Waveform
from ._reader import FormatReader
from ._scopes import dated_ns

_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = {"FLOAT": 32, "DOUBLE": 64}
_MOST_CHUNKS = 1000
_STREAMED = 0x7FFF0000  # programs that cannot go back to the header write about this, or more


class _Chunk(NamedTuple):
    name: bytes
    start: int
    """Of its contents."""
    size: int
    end: int
    """With its padding."""


def read_wav(path: Path, layout: InputLayout) -> Waveform:
    """Integers are the converter's own counts, about zero; floats stay as they are."""
    require("soundfile", "files", "Reading WAV")
    import soundfile

    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is not a readable WAV file: {error.error_string}") from None
    if (bits := (_BITS | _FLOATS).get(info.subtype)) is None:
        raise InputError(f"{path} is compressed ({info.subtype_info}): record it as PCM or float")
    kind, chunks = read_bytes(path, 0, 4), dict[bytes, _Chunk]()
    for chunk in _chunks(path, kind, 40 if kind == b"riff" else 12):
        if chunks.setdefault(chunk.name, chunk).name == b"data":
            break
    if b"data" not in chunks or b"fmt " not in chunks:
        raise InputError(f"{path} is not a readable WAV file: its samples cannot be found")
    data, row = chunks[b"data"], info.channels * bits // 8
    size, warnings = _length(path, kind, chunks, row, layout)
    if size < row:
        raise InputError(f"{path} holds only a header, and no samples")
    raw = {"samplerate": info.samplerate, "channels": info.channels, "subtype": info.subtype}
    raw |= {"format": "RAW", "endian": "BIG" if kind == b"RIFX" else "LITTLE", "always_2d": True}
    whole = info.subtype in _BITS

    def channel(index: int) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            stored = read_bytes(path, data.start + start * row, (stop - start) * row)
            if len(stored) < (stop - start) * row:
                raise InputError(f"{path} became shorter while it was being read")
            dtype = "int32" if whole else f"float{bits}"
            samples: NDArray[Any] = soundfile.read(io.BytesIO(stored), dtype=dtype, **raw)[0]
            return samples[:, index] >> (32 - bits) if whole else samples[:, index].copy()

        top = (1 << bits - 1) - (1 << bits - _valid_bits(path, chunks[b"fmt "], bits))
        name = ("left", "right")[index] if info.channels == 2 else str(index + 1)
        return Channel(name, size // row, read, limits=(-(1 << bits - 1), top) if whole else None)

    # The header holds a whole number of hertz.
    return Waveform(
        (path,),
        float(info.samplerate),
        [channel(index) for index in range(info.channels)],
        f"WAV ({info.subtype_info})",
        rate_tolerance=max(1e-6, 0.99 / info.samplerate),
        warnings=warnings,
        start_ns=dated_ns(_origin(path, chunks.get(b"bext")), layout),
    )


def _chunks(path: Path, kind: bytes, position: int) -> Iterator[_Chunk]:
    """For as long as what follows looks like one. Wave64's have long names and sizes."""
    form, length, pad = (">4sI" if kind == b"RIFX" else "<4sI"), 8, 2
    if kind == b"riff":
        form, length, pad = "<4s12xQ", 24, 8
    for _ in range(_MOST_CHUNKS):
        if len(head := read_bytes(path, min(position, 1 << 62), length)) < length:
            return
        name, size = struct.unpack(form, head)
        if not re.fullmatch(rb"[\w ]{4}", name):
            return
        size, start = max(0, size - length * (kind == b"riff")), position + length
        position = start + size + -size % pad
        yield _Chunk(name, start, size, position)


def _length(
    path: Path, kind: bytes, chunks: dict[bytes, _Chunk], row: int, layout: InputLayout
) -> tuple[int, tuple[Diagnostic, ...]]:
    """The bytes of samples that are really there, and a note if the header says otherwise."""
    data, total = chunks[b"data"], path.stat().st_size
    stated, present = data.size, total - data.start
    if b"ds64" in chunks:
        stated = BinaryHeader(path, chunks[b"ds64"].start, 16).number(8, "Q")
    elif kind != b"riff" and stated >= _STREAMED and stated > present:
        return present, ()
    if stated > present:
        cause = f"its header promises {stated} bytes of samples, but {present} follow"
        return present, (report_truncation(path, cause, layout.drop_partial_frame),)
    for size in range(stated, present + 1, 1 << 32):  # the field wraps at 4 GiB
        if (notes := _after(path, kind, data.start + size, total, row)) is not None:
            if size == stated:
                return size, notes
            present = size
            break
    else:
        if (
            kind == b"RIFF"
            and stated
            and BinaryHeader(path, 0, 8).number(4, "I") + 8 == total < 1 << 32
        ):
            return stated, left_over(path, present - stated)  # the header is of the finished file
        tail = read_bytes(path, data.start + stated, min(present - stated, 1 << 20))
        filler = not tail.strip(b"\0") or re.fullmatch(rb"[ -~\s]+\0*", tail)
        if stated and filler and len(tail) == present - stated and len(tail) >= row > 1:
            return stated, left_over(path, len(tail))  # padding or a remark
    note = Diagnostic(
        "wav_header_unfinished",
        f"{path}: its header counts {stated // row} samples, but {present // row} follow, and all "
        "are read. The recorder did not finish it, or it is over 4 GiB",
    )
    return present, (note,)


def _after(
    path: Path, kind: bytes, end: int, total: int, row: int
) -> tuple[Diagnostic, ...] | None:
    """Notes on what follows samples that end here; None if that can only be more samples."""
    if total - end < max(row, 8 if kind == b"riff" else 2):
        return ()
    for start in {end, end + -end % (8 if kind == b"riff" else 2)}:  # not all writers pad
        if read_bytes(path, start, 4) in (b"ID3\2", b"ID3\3", b"ID3\4") or (
            total - start == 128 and read_bytes(path, start, 3) == b"TAG"
        ):
            return ()
        following = list(_chunks(path, kind, start))
        if following and 0 <= following[-1].end - total < 8:
            more = any(chunk.name in (b"data", b"RIFF") for chunk in following)
            return (
                Diagnostic(
                    "arrays_left_out",
                    f"{path} holds a second recording after the first, which is left out",
                ),
            ) * more
    return None


def _valid_bits(path: Path, format: _Chunk, bits: int) -> int:
    """A converter's 24 bits may stand at the top of a word of 32."""
    header = read_bytes(path, format.start, min(format.size, 20))
    valid = int.from_bytes(header[18:20], "little") if header[:2] == b"\xfe\xff" else 0
    return valid if 8 <= valid <= bits else bits


def _origin(path: Path, broadcast: _Chunk | None) -> str:
    """When a Broadcast WAV was started, by the recorder's clock."""
    text = read_bytes(path, broadcast.start + 320, 18).decode("latin-1") if broadcast else ""
    return re.sub(r"(\d{4}).(\d\d).(\d\d)(\d\d).(\d\d).(\d\d)", r"\1-\2-\3 \4:\5:\6", text)


READER = FormatReader(
    "wav", "WAV", read_wav, rb"(RIFF|RIFX|RF64)....WAVE|riff\x2e\x91\xcf\x11", r"\.wav"
)
