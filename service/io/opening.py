"""A recording's way in: recognise each file, read it, and have it cut into frames."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from ...dsp.diagnostics import Diagnostic
from ..core.description import Description
from ..core.errors import InputError
from ..core.file_layout import InputLayout
from ..core.support.text import detect_encoding
from .contents import Contents, StoredArray
from .disk import read_bytes
from .frame_plan import FramePlan
from .framing import cut_frames
from .readers import READERS
from .recording import Recording
from .sample_signs import top_code, with_signs
from .sigmf import is_sigmf
from .waveform import Waveform

Paths = str | Path | Sequence[str | Path]
# As plain binary these would give garbage, so that must not be advised.
_CONTAINERS = {
    rb"PK\x03\x04": ("a zip archive (.npz, .xlsx)", "save its samples as .npy or CSV"),
    rb"\x1f\x8b\x08|\xfd7zXZ|BZh\d1AY|7z\xbc\xaf": ("compressed", "unpack it"),
    rb"fLaC|OggS|ID3[\x02-\x04]|FORM....AIF|caff\x00": ("a sound file", "save it as WAV"),
    rb"TDSm|PAR1|CDF[\x01\x02\x05]": ("TDMS, Parquet or NetCDF", "save its samples as .npy or CSV"),
}


def open_recording(paths: Paths, description: Description) -> Recording:
    """The raw frames in a file, or in several that hold a channel each (Touchstone: a frame)."""
    files, plan = _files(paths), FramePlan.of(description)
    kinds = {path: detect_format(path, plan.layout, plan.binary is not None) for path in files}
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("one file is named twice: each should hold another channel")
    recording = cut_frames(files, lambda path: read_file(path, kinds[path], plan.layout), plan)
    unscaled = recording.frames and description.radar.full_scale is None
    # One of Sinclair's recordings may hold this warning already, and full_scale may have mended it.
    if not unscaled:
        recording.warnings = tuple(w for w in recording.warnings if w.code != "full_scale_missing")
    elif "full_scale_missing" not in recording.warning_codes and (
        top := top_code(recording.read(0, 1).samples)
    ):
        recording.warnings += (
            Diagnostic(
                "full_scale_missing",
                f"{files[0]}: its unsigned samples lie far under the middle of their type, which "
                "is taken for zero and leaks into every cell. Set full_scale to the top code, "
                f"as in {top}",
            ),
        )
    return recording


def stored_description(paths: Paths) -> Description | None:
    """The radar that made the files, if their format says; they then need no radar.toml."""
    files = _files(paths)
    reader = READERS.get(detect_format(files[0], InputLayout()))
    return reader.radar(files) if reader and reader.radar else None


def detect_format(path: Path, layout: InputLayout, binary: bool = False) -> str:
    """A reader's name, or "image": by the file's first bytes, then by its name.

    ``binary``: the radar has such a layout.
    """
    if is_sigmf(path):
        return "sigmf"
    if path.is_dir():
        return "image"
    if not path.is_file():
        raise InputError(f"{path}: " + ("not a regular file" if path.exists() else "no such file"))
    if not (head := read_bytes(path, 0, 4096)):
        raise InputError(f"{path} is empty")
    if layout.format is not None:
        if (stated := layout.format.strip().lower()) not in READERS:
            raise InputError(f"[input] format is {stated!r:.40}, not one of {', '.join(READERS)}")
        return stated
    for reader in READERS.values():
        if reader.signature and re.match(reader.signature, head, re.DOTALL):
            return reader.name
    for reader in READERS.values():
        if reader.suffix and re.search(f"{reader.suffix}$", path.name.lower()):
            return reader.name
    if path.suffix.lower() in (".h5", ".hdf5", ".he5"):
        return "image"
    for signature, (what, advice) in _CONTAINERS.items():
        if not binary and re.match(signature, head, re.DOTALL):
            raise InputError(f"{path} is {what}, which Sinclair does not read: {advice}")
    return "csv" if not binary and _is_text(head) else "binary"


def _is_text(head: bytes) -> bool:
    """With numbers, and nearly all in plain characters, as no run of samples is."""
    encoding, mark = detect_encoding(head)
    text = head[mark:].decode(encoding, "replace").rstrip("\0")
    odd = re.findall(r"[\x00-\x08\x0e-\x1f\x7f]", text), re.findall(r"[^ -~\s]", text)
    return bool(re.search(r"\d", text)) and len(odd[0]) <= 8 and len(odd[1]) < 0.1 * len(text)


def read_file(path: Path, kind: str, layout: InputLayout) -> Contents:
    """What a file holds, before any radar is known."""
    if kind == "image":
        raise InputError(f"{path} is a folder or an image of matrices, not a file of raw samples")
    contents = READERS[kind].read(path, layout)
    if isinstance(contents, Waveform | StoredArray):
        return with_signs(contents, layout.signed_bits)
    return contents


def _files(paths: Paths) -> list[Path]:
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    if not files:
        raise InputError("no recording was named")
    return files
