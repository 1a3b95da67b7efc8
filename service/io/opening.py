"""Opens a recording: recognises each file's format, reads the file, and has it cut into frames.

Offline processing, campaigns, replay and the watched folder all start with :func:`open_recording`.
The formats are in ``readers``, and the cutting of frames is in ``framing``.
"""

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
from .sample_signs import apply_signed_bits, guess_top_code
from .sigmf import is_sigmf
from .waveform import Waveform

Paths = str | Path | Sequence[str | Path]

# How much of a file is read to recognise it. The chosen size holds every format's signature, and
# enough lines to tell text from binary samples.
_HEAD_BYTES = 4096
# Text may have this many control characters, because some instruments leave a few stray bytes after
# their name, and this share of other characters outside ASCII, as in "µs" or "°". Both are chosen
# limits. Random bytes have about 10 % of control characters, and half lie outside ASCII.
_MOST_CONTROL_CHARACTERS = 8
_MOST_NON_ASCII_SHARE = 0.1

_IMAGE_SUFFIXES = (".h5", ".hdf5", ".he5")
# The first bytes of formats that are not read, each with its name and a remedy. Without this table
# the user would be advised to describe such a file as plain binary, which would give garbage.
_UNREAD_FORMATS = {
    rb"PK\x03\x04": ("a zip archive (.npz, .xlsx)", "save its samples as .npy or CSV"),
    rb"\x1f\x8b\x08|\xfd7zXZ|BZh\d1AY|7z\xbc\xaf": ("compressed", "unpack it"),
    rb"fLaC|OggS|ID3[\x02-\x04]|FORM....AIF|caff\x00": ("a sound file", "save it as WAV"),
    rb"TDSm|PAR1|CDF[\x01\x02\x05]": ("TDMS, Parquet or NetCDF", "save its samples as .npy or CSV"),
}


def open_recording(paths: Paths, description: Description) -> Recording:
    """Open a file of raw samples, or several that make one recording, as a radar's frames.

    The format is recognised from each file's first bytes, and then from its name. The manual's
    page on input files lists the formats.

    Parameters
    ----------
    paths : str, Path, or a sequence of them
        One file, or several that each hold one channel or one element. Several files from a
        vector network analyser (VNA) are successive frames, unless they are named for elements.
    description : Description
        The radar. Its ``[input]``, ``[binary]`` and ``[continuous]`` tables say where the frames
        lie in the files.

    Returns
    -------
    Recording
        A context manager that reads the frames a piece at a time. ``frames`` is their number.
        ``read(start, stop)`` returns a :class:`RawBlock` with samples
        ``[frame, *radar.frame_shape]``, and ``blocks()`` yields all the frames in such blocks.
        ``warnings`` and ``warning_codes`` tell what was left out or had to be assumed.

    Raises
    ------
    InputError
        If a file is missing, damaged or in an unknown format, or does not fit the radar.

    Examples
    --------
    This record has 1,000 samples from an FM-CW radar that measures hh and vv in turn. Each frame
    takes two sweeps of 64 samples, so the record holds 7 frames and part of another.

    >>> import numpy as np
    >>> from sinclair.service import Description, open_recording
    >>> np.save("beat.npy", np.arange(1000, dtype=np.int16))
    >>> description = Description.from_table({
    ...     "kind": "fmcw", "sample_rate_hz": 1e6, "samples_per_sweep": 64,
    ...     "excursion_hz": 3e8, "carrier_hz": 24e9, "channels": ["hh", "vv"],
    ... })
    >>> with open_recording("beat.npy", description) as recording:
    ...     block = recording.read(0, recording.frames)
    >>> block.samples.shape
    (7, 2, 64)
    >>> block.samples[1, :, 0].tolist()  # where the second frame's two sweeps start
    [128, 192]
    >>> print(*recording.warnings)
    beat.npy: the last 104 samples make no whole frame and are left out
    """
    files = _as_paths(paths)
    plan = FramePlan.of(description)
    formats = {path: detect_format(path, plan.layout, plan.binary is not None) for path in files}
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("one file is named twice: each should hold another channel")
    recording = cut_frames(files, lambda path: read_file(path, formats[path], plan.layout), plan)
    recording.warnings = _with_full_scale_warning(recording, description, files[0])
    return recording


def _with_full_scale_warning(
    recording: Recording, description: Description, path: Path
) -> tuple[Diagnostic, ...]:
    """Return the recording's warnings, with one more if its samples need ``full_scale``.

    One of Sinclair's own recordings may hold that warning already. The stored warning is dropped
    if the description has been given ``full_scale`` since.
    """
    warnings = recording.warnings
    if not recording.frames or description.radar.full_scale is not None:
        return tuple(warning for warning in warnings if warning.code != "full_scale_missing")
    if "full_scale_missing" in recording.warning_codes:
        return warnings
    top_code = guess_top_code(recording.read(0, 1).samples)
    if top_code is None:
        return warnings
    missing = Diagnostic(
        "full_scale_missing",
        f"{path}: its unsigned samples lie far under the middle of their type, which is taken for "
        f"zero and leaks into every cell. Set full_scale to the top code, as in {top_code}",
    )
    return (*warnings, missing)


def stored_description(paths: Paths) -> Description | None:
    """Return the radar that the files themselves describe, or None if they need a radar.toml."""
    files = _as_paths(paths)
    reader = READERS.get(detect_format(files[0], InputLayout()))
    return reader.radar(files) if reader and reader.radar else None


def detect_format(path: Path, layout: InputLayout, binary: bool = False) -> str:
    """Return the name of the reader for a file, or "image" for an image of matrices.

    ``binary`` says that radar.toml has a ``[binary]`` table. A file that no reader recognises is
    then plain binary, even if it starts like text.
    """
    if is_sigmf(path):
        return "sigmf"
    if path.is_dir():
        return "image"
    if not path.is_file():
        raise InputError(f"{path}: " + ("not a regular file" if path.exists() else "no such file"))
    head = read_bytes(path, 0, _HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty")
    if layout.format is not None:
        return _stated_format(layout.format)
    if recognised := _recognise(path, head):
        return recognised
    if binary:
        return "binary"
    _refuse_unread_format(path, head)
    return "csv" if _is_text(head) else "binary"


def _stated_format(name: str) -> str:
    name = name.strip().lower()
    if name not in READERS:
        raise InputError(f"[input] format is {name!r:.40}, not one of {', '.join(READERS)}")
    return name


def _recognise(path: Path, head: bytes) -> str | None:
    """Return the format that the file's first bytes show, or else the one that its name shows."""
    for reader in READERS.values():
        if reader.signature and re.match(reader.signature, head, re.DOTALL):
            return reader.name
    for reader in READERS.values():
        if reader.suffix and re.search(f"{reader.suffix}$", path.name.lower()):
            return reader.name
    return "image" if path.suffix.lower() in _IMAGE_SUFFIXES else None


def _refuse_unread_format(path: Path, head: bytes) -> None:
    for signature, (what, remedy) in _UNREAD_FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{path} is {what}, which Sinclair does not read: {remedy}")


def _is_text(head: bytes) -> bool:
    """Return whether a file starts with text that holds digits, and not with binary samples."""
    encoding, bom_bytes = detect_encoding(head)
    text = head[bom_bytes:].decode(encoding, "replace").rstrip("\0")
    control_characters = len(re.findall(r"[\x00-\x08\x0e-\x1f\x7f]", text))
    non_ascii = len(re.findall(r"[^ -~\s]", text))
    return (
        bool(re.search(r"\d", text))
        and control_characters <= _MOST_CONTROL_CHARACTERS
        and non_ascii < _MOST_NON_ASCII_SHARE * len(text)
    )


def read_file(path: Path, kind: str, layout: InputLayout) -> Contents:
    """Return a file's contents, which need no radar. ``kind`` comes from :func:`detect_format`."""
    if kind == "image":
        raise InputError(f"{path} is a folder or an image of matrices, not a file of raw samples")
    contents = READERS[kind].read(path, layout)
    if isinstance(contents, Waveform | StoredArray):
        return apply_signed_bits(contents, layout.signed_bits)
    return contents


def _as_paths(paths: Paths) -> list[Path]:
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    if not files:
        raise InputError("no recording was named")
    return files
