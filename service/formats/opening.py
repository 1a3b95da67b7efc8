"""Open a recording, whatever its format."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..layout import InputLayout
from ..text import decode
from .arrays import StoredArray, array_waveform, open_array
from .disk import read_bytes
from .framing import frame_waveform
from .readers.binary import BinaryFrames, binary_waveform
from .readers.csv import read_csv
from .readers.keysight import read_bin
from .readers.lecroy import read_trc
from .readers.matlab import read_mat
from .readers.npy import read_npy
from .readers.tektronix import read_wfm
from .readers.touchstone import TouchstoneFrames
from .readers.wav import read_wav
from .recording import Recording
from .sigmf import open_sigmf, sigmf_waveform
from .waveform import Waveform, join_channels

if TYPE_CHECKING:
    from ..description import Description

_READERS: dict[str, Callable[[Path, InputLayout], Waveform | StoredArray]] = {
    "npy": read_npy,
    "csv": read_csv,
    "trc": read_trc,
    "wfm": read_wfm,
    "keysight": read_bin,
    "wav": read_wav,
    "mat": read_mat,
}
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "wav": rb"(RIFF|RIFX|RF64)....WAVE|riff\x2e\x91\xcf\x11",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "trc": rb".{0,50}WAVEDESC",
    "wfm": rb"..:WFM#",
    "keysight": rb"(AG|RG)\d\d",
}
_SUFFIXES = {
    "sigmf": r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?",
    "touchstone": r"\.(s\d+p|ts)",
    "csv": r"\.(csv|tsv|txt|prn)",
    "image": r"\.(h5|hdf5|he5)",
    **{name: rf"\.{name}" for name in ("npy", "wav", "mat", "trc", "wfm")},
}


def open_recording(paths: str | Path | Sequence[str | Path], description: Description) -> Recording:
    """The raw frames in a file, or in several that hold a channel each (Touchstone: a frame)."""
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    if not files:
        raise InputError("no recording was named")
    layout = description.input
    kinds = [detect_format(path, layout, description.binary is not None) for path in files]
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("one file is named twice: each should hold another channel")
    if set(kinds) == {"touchstone"}:
        return TouchstoneFrames(files, description)
    if kinds == ["sigmf"]:
        recording = open_sigmf(files[0], description)
        recording.simulated = recording.simulated or layout.simulated
        return recording
    searched = description.continuous is not None or layout.sync_channel is not None
    if kinds == ["binary"] and not searched:
        return BinaryFrames(files[0], description)
    parts = []
    for path, kind in zip(files, kinds, strict=True):
        if kind == "binary":
            lanes = 1 if len(files) > 1 else _lanes(description)
            parts.append(binary_waveform(path, description, lanes))
        elif not isinstance(content := read_file(path, kind, layout), StoredArray):
            parts.append(content)
        elif len(files) == 1:
            return open_array(content, description)
        else:
            parts.append(array_waveform(content, layout.axes))
    if "binary" in kinds and description.binary is not None and description.binary.iq:
        description = description.model_copy(
            update={"input": layout.model_copy(update={"iq": True})}
        )
    return frame_waveform(join_channels(parts), description)


def detect_format(path: Path, layout: InputLayout, binary: bool = False) -> str:
    """By the file's first bytes, then by its name. ``binary``: the radar has such a layout."""
    named = [k for k, suffix in _SUFFIXES.items() if re.search(f"{suffix}$", path.name.lower())]
    if named == ["sigmf"] or (not path.exists() and Path(f"{path}.sigmf-meta").exists()):
        return "sigmf"
    if path.is_dir():
        return "image"
    if not path.is_file():
        raise InputError(f"{path}: " + ("not a regular file" if path.exists() else "no such file"))
    if not (head := read_bytes(path, 0, 4096)):
        raise InputError(f"{path} is empty")
    if layout.format is not None:
        return layout.format
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    if named:
        return named[0]
    try:
        return "csv" if not binary and re.search(r"\d", decode(head, path.name)) else "binary"
    except InputError:
        return "binary"


def read_file(path: Path, kind: str, layout: InputLayout) -> Waveform | StoredArray:
    """What a file that describes itself holds, before any radar is known."""
    if kind in _READERS:
        return _READERS[kind](path, layout)
    if kind == "sigmf":
        return sigmf_waveform(path)
    if kind == "image":
        raise InputError(f"{path} is a folder or an image of matrices, not a file of raw samples")
    raise InputError(f"{path}: a {kind} file cannot be joined with files of other kinds")


def _lanes(description: Description) -> int:
    """How many channels a plain binary record has: the radar's and the sync, or as numbered."""
    layout, shape = description.input, description.radar.frame_shape
    named = (*(layout.channels or ()), layout.sync_channel)
    own = (shape[1] if len(shape) == 3 else 1) + (layout.sync_channel is not None)
    return max([own, *(number for number in named if isinstance(number, int))])
