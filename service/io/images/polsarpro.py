"""Reads a PolSARpro folder of scattering matrices (S2), coherencies (T3) or covariances (C3, C4).

``open_image`` calls this for a folder. Each entry of the matrix is a file of its own, which holds
one image row by row:

- S2 has ``s11.bin``, ``s12.bin``, ``s21.bin`` and ``s22.bin``, of complex float32.
- The others have the upper triangle of a Hermitian matrix in real float32, such as ``T11.bin``,
  ``T12_real.bin`` and ``T12_imag.bin``. They may have a mask of the valid pixels too.

``config.txt`` gives the size, as ``Nrow`` and ``Ncol``. ENVI headers (``.hdr``) may give it
instead, and may also state another type, byte order, offset or scale.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.support.text import read_text
from ..disk import read_rows
from .image import MatrixImage, RowReader

S2_FILES = {"s11.bin": (0, 0), "s12.bin": (0, 1), "s21.bin": (1, 0), "s22.bin": (1, 1)}
MEMBER_NAME = re.compile(r"config\.txt|(s[12]{2}|[tc][1-4]{2}(_real|_imag)?)\.bin", re.IGNORECASE)

_MASK_FILE = "mask_valid_pixels.bin"
_MOST_TEXT_BYTES = 1 << 20  # A chosen limit. A real header has a few hundred bytes.
_ROOT_HALF = math.sqrt(0.5)  # This factor keeps the total power the same in every basis.
# Each matrix A gives (hh, hv, vh, vv) = A k from the vector k whose covariance a folder holds.
# For T3, k is Pauli's (hh + vv, hh - vv, 2 hv) / √2. For C3, it is (hh, √2 hv, vv).
_TO_ELEMENTS = {
    "T3": _ROOT_HALF * np.array([[1, 1, 0], [0, 0, 1], [0, 0, 1], [1, -1, 0]]),
    "C3": np.array([[1, 0, 0], [0, _ROOT_HALF, 0], [0, _ROOT_HALF, 0], [0, 0, 1]]),
    "C4": np.eye(4),
}
_ENVI_TYPES = {4: "f4", 5: "f8", 6: "c8", 9: "c16"}  # The keys are ENVI's codes for "data type".


def read_polsarpro(folder: Path) -> MatrixImage:
    """Return the image in a folder, or else that of the first of its subfolders S2, T3 and C3."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    if any(name in files for name in S2_FILES):
        return _scattering_image(_PolsarproFolder(folder, files))
    for letter in "tc":
        if f"{letter}11.bin" in files:
            return _covariance_image(_PolsarproFolder(folder, files), letter)
    for name in ("s2", "t3", "c3"):
        if name in files and files[name].is_dir():
            return read_polsarpro(files[name])
    raise InputError(f"{folder} has no s11.bin, T11.bin or C11.bin, so it is no PolSARpro image")


def _scattering_image(folder: _PolsarproFolder) -> MatrixImage:
    """Return an S2 image. It may lack some elements, unless ``config.txt`` says that it is full."""
    absent = [name for name in S2_FILES if name not in folder.files]
    if absent and re.search(r"^polartype\s+full", folder.config, re.MULTILINE):
        raise InputError(
            f"{folder.path} lacks {', '.join(absent)}, though its config.txt says that it is full"
        )
    elements = {
        element: folder.row_reader(name, "c8")
        for name, element in S2_FILES.items()
        if name not in absent
    }
    return MatrixImage(folder.used_paths(), folder.shape, elements, "PolSARpro S2")


def _covariance_image(folder: _PolsarproFolder, letter: str) -> MatrixImage:
    """Return a T3, C3 or C4 image, which gives the covariances of (hh, hv, vh, vv)."""
    size = max(n for n in (1, 2, 3, 4) if any(f.startswith(f"{letter}1{n}") for f in folder.files))
    kind = f"{letter.upper()}{size}"
    if kind not in _TO_ELEMENTS or f"{letter}55.bin" in folder.files:  # T6 starts as T4 does.
        raise InputError(f"{folder.path} is not a {', '.join(_TO_ELEMENTS)} or S2 image")
    real_parts: dict[tuple[int, int], RowReader] = {}
    imaginary_parts: dict[tuple[int, int], RowReader] = {}
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        stem = f"{letter}{i + 1}{j + 1}"
        if i == j:
            real_parts[i, j] = folder.row_reader(f"{stem}.bin", "f4")
        else:
            real_parts[i, j] = folder.row_reader(f"{stem}_real.bin", "f4")
            imaginary_parts[i, j] = folder.row_reader(f"{stem}_imag.bin", "f4")
    read_mask = folder.row_reader(_MASK_FILE, "f4") if _MASK_FILE in folder.files else None
    # For a real A, the flattened A M Aᵀ is the flattened M times the transpose of kron(A, A).
    change_of_basis = np.kron(_TO_ELEMENTS[kind], _TO_ELEMENTS[kind]).T.astype(np.complex64)

    def read_covariances(start: int, stop: int) -> NDArray[np.complex64]:
        stored = np.zeros((stop - start, folder.shape[1], size, size), np.complex64)
        for (i, j), read_real in real_parts.items():
            entry = stored[..., i, j]
            entry.real = read_real(start, stop)
            if i != j:
                entry.imag = imaginary_parts[i, j](start, stop)
            stored[..., j, i] = entry.conj()
        if read_mask is not None:
            stored[read_mask(start, stop) == 0] = np.nan
        with np.errstate(invalid="ignore"):
            changed = stored.reshape(-1, size * size) @ change_of_basis
        return changed.reshape(*stored.shape[:2], 4, 4)

    return MatrixImage(
        folder.used_paths(),
        folder.shape,
        {},
        f"PolSARpro {kind}",
        read_covariances=read_covariances,
    )


class _PolsarproFolder:
    """A folder of images that all have one size. Names and texts are taken in lower case."""

    def __init__(self, path: Path, files: Mapping[str, Path]) -> None:
        self.path = path
        self.files = files
        self._used_images: list[Path] = []
        self._used_texts: dict[Path, str] = {}
        self.config = self._text("config.txt")
        headers = (name for name in sorted(files) if re.fullmatch(r"[stc]\d\d.*\.hdr", name))
        self._first_header = self._text(next(headers, ""))
        both = f"{self.config}\n{self._first_header}"
        rows, columns = _integer_setting(both, "nrow|lines"), _integer_setting(both, "ncol|samples")
        if not rows or not columns:
            raise InputError(f"{path} needs a config.txt that gives Nrow and Ncol")
        self.shape = rows, columns

    def used_paths(self) -> tuple[Path, ...]:
        """Return the files that have been opened so far, the images first."""
        return *self._used_images, *self._used_texts

    def row_reader(self, name: str, usual_type: str) -> RowReader:
        """Return a reader of one image, which has ``usual_type`` unless its header differs.

        An image without a header takes its byte order and offset from the folder's first header.
        """
        if (path := self.files.get(name)) is None:
            raise InputError(f"{self.path} lacks {name}")
        header = self._text(f"{name}.hdr") or self._text(name.replace(".bin", ".hdr"))
        type_code = self._checked_type(path, header, usual_type)
        is_big_endian = _integer_setting(header or self._first_header, "byte order")
        dtype = np.dtype((">" if is_big_endian else "<") + type_code)
        data_start = _integer_setting(header or self._first_header, "header offset") or 0
        rows, columns = self.shape
        size, expected = path.stat().st_size, data_start + dtype.itemsize * rows * columns
        if size != expected:
            raise InputError(
                f"{path} has {size} bytes, but {rows} rows of {columns} values need {expected}: "
                "it is truncated, or config.txt is another image's"
            )
        gain = _number_in_braces(path, header, "data gain values")
        offset = _number_in_braces(path, header, "data offset values")
        self._used_images.append(path)

        def read(start: int, stop: int) -> NDArray[Any]:
            position = data_start + dtype.itemsize * columns * start
            values = read_rows(path, position, dtype, stop - start, columns)
            return values * (gain or 1.0) + (offset or 0.0) if gain or offset else values

        return read

    def _checked_type(self, path: Path, header: str, usual_type: str) -> str:
        """Return an image's type. Its header may change the precision, but not the kind or size."""
        type_code = usual_type
        if "data type" in header:
            type_code = _ENVI_TYPES.get(_integer_setting(header, "data type") or 0, "")
        rows = _integer_setting(header, "lines") or self.shape[0]
        columns = _integer_setting(header, "samples") or self.shape[1]
        if type_code[:1] != usual_type[0] or (rows, columns) != self.shape:
            raise InputError(f"{path}: its header gives another size or type than the folder's")
        return type_code

    def _text(self, name: str) -> str:
        """Return a text file's content, or "" if the folder has no such file."""
        if (path := self.files.get(name)) is None:
            return ""
        return self._used_texts.setdefault(path, read_text(path, _MOST_TEXT_BYTES).lower())


def _integer_setting(text: str, key_pattern: str) -> int | None:
    """Return the integer after a key. The separator is ``=`` in ENVI, or else a newline."""
    match = re.search(rf"^[ \t]*(?:{key_pattern})[\s=]+([0-9]{{1,12}})\b", text, re.MULTILINE)
    return int(match[1]) if match else None


def _number_in_braces(path: Path, header: str, key: str) -> float | None:
    """Return the number in an ENVI header's line ``key = {number}``, if it has that line."""
    match = re.search(rf"^[ \t]*{key}[\s=]+\{{([^}}]*)\}}", header, re.MULTILINE)
    try:
        return float(match[1]) if match else None
    except ValueError:
        raise InputError(f"{path}: its header's {key} is not one number") from None
