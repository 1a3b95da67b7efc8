"""Reads the copy of a chirp radar's pulse that ``[pulse] file`` names in a ``radar.toml``.

The file's name is replaced by its samples before the description is checked. The copy of the pulse
is therefore kept wherever the description is kept, as in recordings. Only descriptions that are
read from disk come here, so a description that is sent over HTTP cannot name a file.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Pulse
from ..errors import InputError
from ..user_errors import USER_ERRORS
from .text import locate

# A chosen limit (8 MiB of complex64), since every copy of the description holds the samples.
_MOST_SAMPLES = 1 << 20
# The usual suffixes of a software-defined radio's files of bare I/Q pairs.
_COMPLEX64_SUFFIXES = (".cf32", ".fc32", ".cfile")


def inline_pulse(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the keys of a ``radar.toml`` in ``folder``, with any pulse file read in."""
    pulse = table.get("pulse")
    if not isinstance(pulse, dict) or "file" not in pulse:
        return table
    rest = dict(pulse)
    if not isinstance(name := rest.pop("file"), str):
        raise InputError(f"pulse.file must be a file's name, not {name!r}")
    path = locate(name, folder)
    if path.suffix.lower() not in (".npy", *_COMPLEX64_SUFFIXES):
        suffixes = ", ".join(_COMPLEX64_SUFFIXES)
        raise InputError(f"pulse.file: {path} must be a .npy file, or complex64 ({suffixes})")
    try:
        samples = _map_samples(path)
        if samples.size > _MOST_SAMPLES:
            raise InputError(f"it has {samples.size:,} samples, and the limit is {_MOST_SAMPLES:,}")
        copy = Pulse.from_samples(samples)
    except USER_ERRORS as error:
        raise InputError(f"pulse.file: {path}: {error}") from None
    return table | {"pulse": rest | {"samples": copy.samples}}


def _map_samples(path: Path) -> NDArray[Any]:
    """Map the file into memory, so that its size can be checked before it is read."""
    try:
        if path.suffix.lower() == ".npy":
            return np.lib.format.open_memmap(path, "r")
        return np.memmap(path, "<c8", "r")
    except Exception as error:  # NumPy raises half a dozen kinds on a damaged header
        raise InputError(getattr(error, "strerror", None) or str(error)) from None
