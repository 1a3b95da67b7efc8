"""PolSARpro's folders: scattering matrices (S2), or their coherency or covariance."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.support.text import read_text
from ..disk import read_rows
from .image import MatrixImage

S2_FILES = {"s11.bin": (0, 0), "s12.bin": (0, 1), "s21.bin": (1, 0), "s22.bin": (1, 1)}
PART = re.compile(r"config\.txt|(s[12]{2}|[tc][1-4]{2}(_real|_imag)?)\.bin", re.IGNORECASE)
_MASK = "mask_valid_pixels.bin"
_HALF = math.sqrt(0.5)
# (hh, hv, vh, vv) from each kind's vector: Pauli's for T, and for C3 (hh, √2 hv, vv).
_TO_ELEMENTS = {
    "T3": _HALF * np.array([[1, 1, 0], [0, 0, 1], [0, 0, 1], [1, -1, 0]]),
    "C3": np.array([[1, 0, 0], [0, _HALF, 0], [0, _HALF, 0], [0, 0, 1]]),
    "C4": np.eye(4),
}
_ENVI_TYPES = {4: "f4", 5: "f8", 6: "c8", 9: "c16"}

Rows = Callable[[int, int], NDArray[Any]]


def read_polsarpro(folder: Path) -> MatrixImage:
    """The folder itself, or the first of S2, T3 and C3 within it."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    present = {at: name for name, at in S2_FILES.items() if name in files}
    if letter := "" if present else next((x for x in "tc" if f"{x}11.bin" in files), ""):
        return _moments(_PolsarproFolder(folder, files), letter)
    if not present:
        for name in ("s2", "t3", "c3"):
            if name in files and files[name].is_dir():
                return read_polsarpro(files[name])
        raise InputError(
            f"{folder} has no s11.bin, T11.bin or C11.bin, so it is no PolSARpro image"
        )
    images = _PolsarproFolder(folder, files)
    if len(present) < 4 and re.search(r"^polartype\s+full", images.config, re.MULTILINE):
        absent = ", ".join(name for name in S2_FILES if name not in files)
        raise InputError(f"{folder} lacks {absent}, though its config.txt says that it is full")
    elements = {at: images.rows(name, "c8") for at, name in present.items()}
    return MatrixImage(images.paths(), images.shape, elements, "PolSARpro S2")


def _moments(images: _PolsarproFolder, letter: str) -> MatrixImage:
    size = max(n for n in (1, 2, 3, 4) if any(f.startswith(f"{letter}1{n}") for f in images.files))
    if (kind := f"{letter.upper()}{size}") not in _TO_ELEMENTS or f"{letter}55.bin" in images.files:
        raise InputError(f"{images.folder} is not a {', '.join(_TO_ELEMENTS)} or S2 image")
    parts = {
        (row, column): [
            images.rows(f"{letter}{row + 1}{column + 1}{part}.bin", "f4")
            for part in ([""] if row == column else ["_real", "_imag"])
        ]
        for row in range(size)
        for column in range(row, size)
    }
    mask = images.rows(_MASK, "f4") if _MASK in images.files else None
    change = np.kron(*[_TO_ELEMENTS[kind]] * 2).T.astype(np.complex64)

    def moments(start: int, stop: int) -> NDArray[np.complex64]:
        stored = np.zeros((stop - start, images.shape[1], size, size), np.complex64)
        for (row, column), (real, *imaginary) in parts.items():
            entry = stored[..., row, column]
            entry.real, entry.imag = (
                real(start, stop),
                imaginary[0](start, stop) if imaginary else 0,
            )
            stored[..., column, row] = entry.conj()
        if mask is not None:
            stored[mask(start, stop) == 0] = np.nan
        with np.errstate(invalid="ignore"):
            return (stored.reshape(-1, size * size) @ change).reshape(*stored.shape[:2], 4, 4)

    return MatrixImage(images.paths(), images.shape, {}, f"PolSARpro {kind}", moments=moments)


class _PolsarproFolder:
    """Images of one size, which config.txt or their ENVI headers describe."""

    def __init__(self, folder: Path, files: Mapping[str, Path]) -> None:
        self.folder, self.files = folder, files
        self._images, self._texts = list[Path](), dict[Path, str]()
        self.config = self._text("config.txt")
        headers = (name for name in sorted(files) if re.fullmatch(r"[stc]\d\d.*\.hdr", name))
        self._header = self._text(next(headers, ""))
        both = f"{self.config}\n{self._header}"
        rows, columns = _setting(both, "nrow|lines"), _setting(both, "ncol|samples")
        if not rows or not columns:
            raise InputError(f"{folder} needs a config.txt that gives Nrow and Ncol")
        self.shape = rows, columns

    def paths(self) -> tuple[Path, ...]:
        return *self._images, *self._texts

    def rows(self, name: str, usual: str) -> Rows:
        """A reader of one image, by its own header where it has one."""
        if (path := self.files.get(name)) is None:
            raise InputError(f"{self.folder} lacks {name}")
        own = self._text(f"{name}.hdr") or self._text(name.replace(".bin", ".hdr"))
        header, (rows, columns) = own or self._header, self.shape
        code = _ENVI_TYPES.get(_setting(own, "data type") or 0, "" if "data type" in own else usual)
        stated = _setting(own, "lines") or rows, _setting(own, "samples") or columns
        if code[:1] != usual[0] or stated != self.shape:
            raise InputError(f"{path}: its header gives another size or type than the folder's")
        dtype = np.dtype(("<", ">")[bool(_setting(header, "byte order"))] + code)
        offset = _setting(header, "header offset") or 0
        if (size := path.stat().st_size) != (expected := offset + dtype.itemsize * rows * columns):
            raise InputError(
                f"{path} has {size} bytes, but {rows} rows of {columns} values need {expected}: "
                "it is truncated, or config.txt is another image's"
            )
        gain, shift = (_figure(path, own, f"data {key} values") for key in ("gain", "offset"))
        self._images.append(path)

        def read(start: int, stop: int) -> NDArray[Any]:
            first = offset + dtype.itemsize * columns * start
            values = read_rows(path, first, dtype, stop - start, columns)
            return values * (gain or 1.0) + (shift or 0.0) if gain or shift else values

        return read

    def _text(self, name: str) -> str:
        if (path := self.files.get(name)) is None:
            return ""
        return self._texts.setdefault(path, read_text(path, 1 << 20).lower())


def _setting(text: str, keys: str) -> int | None:
    found = re.search(rf"^[ \t]*(?:{keys})[\s=]+([0-9]{{1,12}})\b", text, re.MULTILINE)
    return int(found[1]) if found else None


def _figure(path: Path, text: str, key: str) -> float | None:
    found = re.search(rf"^[ \t]*{key}[\s=]+\{{([^}}]*)\}}", text, re.MULTILINE)
    try:
        return float(found[1]) if found else None
    except ValueError:
        raise InputError(f"{path}: its header's {key} is not one number") from None
