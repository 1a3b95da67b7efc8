"""Sound cards' recordings, through libsndfile."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...errors import InputError
from ...extras import require
from ...layout import InputLayout
from ..disk import Header, cut_short, read_bytes
from ..waveform import Channel, Waveform
from ._reader import Reader

_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = {"FLOAT": "float32", "DOUBLE": "float64"}


def read_wav(path: Path, layout: InputLayout) -> Waveform:
    """Integers are the converter's own counts, about zero; floats stay as they are."""
    require("soundfile", "files", "Reading WAV")
    import soundfile

    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is not a readable WAV file: {error.error_string}") from None
    bits = _BITS.get(info.subtype)
    if bits is None and info.subtype not in _FLOATS:
        raise InputError(f"{path} is compressed ({info.subtype_info}): record it as PCM or float")
    if not info.frames:
        raise InputError(f"{path} holds only a header, and no samples")
    warnings: tuple[str, ...] = ()
    # The library reads a cut file without a word. Programs that stream write the largest size.
    promised, size = Header(path, 0, 8).number(4, "I") + 8, path.stat().st_size
    if read_bytes(path, 0, 4) == b"RIFF" and size + 8 < promised < 0x7FFF0000:
        cause = f"its header promises {promised} bytes, but it has {size}"
        warnings = (cut_short(path, cause, layout.drop_partial_frame),)

    def channel(index: int) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            dtype = _FLOATS.get(info.subtype, "int32")
            try:
                block = soundfile.read(path, start=start, stop=stop, dtype=dtype, always_2d=True)[0]
            except soundfile.LibsndfileError as error:
                raise InputError(f"{path}: {error.error_string}") from None
            if len(block) < stop - start:
                raise InputError(f"{path} ends before its header says that it does")
            samples: NDArray[Any] = block[:, index]
            return samples.copy() if bits is None else samples >> (32 - bits)

        limits = None if bits is None else (-(1 << bits - 1), (1 << bits - 1) - 1)
        name = ("left", "right")[index] if info.channels == 2 else str(index + 1)
        return Channel(name, info.frames, read, limits=limits)

    channels = [channel(index) for index in range(info.channels)]
    # The header holds a whole number of hertz.
    return Waveform(
        (path,),
        float(info.samplerate),
        channels,
        f"WAV ({info.subtype_info})",
        rate_tolerance=max(1e-6, 0.99 / info.samplerate),
        warnings=warnings,
    )


READER = Reader("wav", "WAV", read_wav, rb"(RIFF|RIFX|RF64)....WAVE|riff\x2e\x91\xcf\x11", r"\.wav")
