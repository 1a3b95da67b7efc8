"""Images of scattering matrices, read a block of rows at a time."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...core.file_layout import InputLayout
from ..disk import read_bytes
from ..readers.npy import read_npy
from .image import Element, MatrixImage
from .nisar import read_nisar
from .polsarpro import PART, S2_FILES, read_polsarpro

__all__ = ["MatrixImage", "open_image"]


def open_image(path: str | Path, band: str | None = None) -> MatrixImage | None:
    """NISAR-style HDF5, a PolSARpro folder or a .npy of matrices; None for anything else.

    ``band`` chooses among an HDF5 file's groups of images, as in "frequencyB".
    """
    path = Path(path)
    if path.is_dir():
        return read_polsarpro(path)
    if not path.is_file():
        return None
    if PART.fullmatch(path.name) and _in_polsarpro(path):
        return read_polsarpro(path.parent)
    head = read_bytes(path, 0, 256)
    if head.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".he5"):
        return read_nisar(path, band)
    matrices = re.match(rb"\x93NUMPY.*'.c\d+'.*\(\d+, \d+, 2, 2\)", head, re.DOTALL)
    return _numpy(path) if matrices else None


def _in_polsarpro(path: Path) -> bool:
    """An oscilloscope's C11.bin has no description beside it."""
    beside = (other.name.lower() for other in path.parent.iterdir())
    return path.name[0] not in "tcTC" or any(re.search(r"^config\.txt$|\.hdr$", n) for n in beside)


def _numpy(path: Path) -> MatrixImage:
    array = read_npy(path, InputLayout())

    def element(at: Element) -> Callable[[int, int], NDArray[Any]]:
        return lambda start, stop: array.take(0, range(start, stop))[..., *at]

    elements = {at: element(at) for at in S2_FILES.values()}
    return MatrixImage(
        (path,),
        (array.shape[0], array.shape[1]),
        elements,
        "NumPy matrices",
        warnings=array.warnings,
    )
