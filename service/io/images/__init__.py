"""Opens polarimetric SAR images, which hold a scattering matrix or its covariance in each pixel.

Such an image is already focused, so it skips the radar's processors. ``sinclair process``,
``sinclair inspect`` and calibration campaigns call :func:`open_image`, which recognises a NISAR
HDF5 file, a PolSARpro folder or a NumPy array of matrices. They then read it some rows at a time.
"""

from __future__ import annotations

import re
from pathlib import Path

from ...core.file_layout import InputLayout
from ..disk import read_bytes
from ..readers.npy import read_npy
from .image import Element, MatrixImage, RowReader
from .nisar import read_nisar
from .polsarpro import MEMBER_NAME, S2_FILES, read_polsarpro

__all__ = ["MatrixImage", "open_image"]

_SNIFFED_BYTES = 256  # This covers HDF5's signature, and the 128-byte header of a usual .npy file.
# This matches a .npy header whose type is complex and whose shape is (rows, columns, 2, 2).
_NPY_OF_MATRICES = re.compile(rb"\x93NUMPY.*'.c\d+'.*\(\d+, \d+, 2, 2\)", re.DOTALL)


def open_image(path: str | Path, band: str | None = None) -> MatrixImage | None:
    """Return the image at ``path``, or None if it is some other kind of file.

    ``path`` may name a PolSARpro folder by any file in it. ``band`` chooses among an HDF5 file's
    groups of images, as in ``"frequencyB"``.
    """
    path = Path(path)
    if path.is_dir():
        return read_polsarpro(path)
    if not path.is_file():
        return None
    if _is_in_polsarpro_folder(path):
        return read_polsarpro(path.parent)
    start = read_bytes(path, 0, _SNIFFED_BYTES)
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".he5"):
        return read_nisar(path, band)
    return _read_npy_image(path) if _NPY_OF_MATRICES.match(start) else None


def _is_in_polsarpro_folder(path: Path) -> bool:
    """Return whether a file is one of PolSARpro's.

    An oscilloscope may also save a ``C11.bin``, but without a ``config.txt`` or a header beside it.
    """
    if not MEMBER_NAME.fullmatch(path.name):
        return False
    if path.name[0] not in "tcTC":
        return True
    names = (other.name.lower() for other in path.parent.iterdir())
    return any(name == "config.txt" or name.endswith(".hdr") for name in names)


def _read_npy_image(path: Path) -> MatrixImage:
    array = read_npy(path, InputLayout())

    def reader_of(element: Element) -> RowReader:
        return lambda start, stop: array.take(0, range(start, stop))[..., *element]

    return MatrixImage(
        (path,),
        (array.shape[0], array.shape[1]),
        {element: reader_of(element) for element in S2_FILES.values()},
        "NumPy matrices",
        warnings=array.warnings,
    )
