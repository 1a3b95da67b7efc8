"""Images of scattering matrices, read a block of rows at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..layout import InputLayout
from ..text import read_text
from .disk import read_bytes, read_rows
from .hdf5 import as_numbers, hdf5_errors, number_type, open_datasets
from .readers.npy import read_npy

Element = tuple[int, int]
"""(receive, transmit), with h as 0 and v as 1."""
_S2_FILES = {"s11.bin": (0, 0), "s12.bin": (0, 1), "s21.bin": (1, 0), "s22.bin": (1, 1)}
# NISAR's names give the transmitted polarization first.
_NISAR_NAMES = {"HH": (0, 0), "VH": (0, 1), "HV": (1, 0), "VV": (1, 1)}


@dataclass(frozen=True, eq=False)
class MatrixImage:
    paths: tuple[Path, ...]
    """Every file that it reads, so that no output replaces one."""
    shape: tuple[int, int]
    """Rows (azimuth) and columns (range)."""
    elements: Mapping[Element, Callable[[int, int], NDArray[Any]]]
    """A reader of rows ``start:stop`` for each element that was measured."""
    format: str
    frequency_hz: float | None = None
    range_m: NDArray[np.float64] | None = None
    """``[column]``: slant range, where the file gives it."""

    def read(self, row_start: int, row_stop: int) -> NDArray[np.complex64]:
        """``[row, column, receive, transmit]``; NaN for an element that was not measured."""
        row_stop = min(row_stop, self.shape[0])
        shape = (row_stop - row_start, self.shape[1], 2, 2)
        block = np.full(shape, complex(math.nan, math.nan), np.complex64)
        for (receive, transmit), read in self.elements.items():
            block[..., receive, transmit] = read(row_start, row_stop)
        return block


def open_image(path: str | Path) -> MatrixImage | None:
    """NISAR-style HDF5, a PolSARpro S2 folder or a .npy of matrices; None for anything else."""
    path = Path(path)
    if path.is_dir():
        return _polsarpro(path)
    if not path.is_file():
        return None
    if path.name.lower() in (*_S2_FILES, "config.txt"):
        return _polsarpro(path.parent)
    head = read_bytes(path, 0, 256)
    if head.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".he5"):
        return _nisar(path)
    matrices = re.match(rb"\x93NUMPY.*'.c\d+'.*\(\d+, \d+, 2, 2\)", head, re.DOTALL)
    return _numpy(path) if matrices else None


def _numpy(path: Path) -> MatrixImage:
    array = read_npy(path, InputLayout())

    def element(at: Element) -> Callable[[int, int], NDArray[Any]]:
        return lambda start, stop: array.take(0, range(start, stop))[..., *at]

    elements = {at: element(at) for at in _S2_FILES.values()}
    return MatrixImage((path,), (array.shape[0], array.shape[1]), elements, "NumPy matrices")


def _nisar(path: Path) -> MatrixImage:
    datasets = open_datasets(path)
    groups: dict[str, dict[Element, Any]] = {}
    with hdf5_errors(path):
        for name, dataset in sorted(datasets.items()):
            group, _, leaf = name.rpartition("/")
            dtype = number_type(dataset.dtype) if leaf.upper() in _NISAR_NAMES else None
            if dtype is not None and dtype.kind == "c" and dataset.ndim == 2 and dataset.size:
                groups.setdefault(group, {})[_NISAR_NAMES[leaf.upper()]] = dataset
        if not groups:
            raise InputError(
                f"{path} holds no complex images called HH, HV, VH or VV, as NISAR's RSLC files do"
            )
        # The fullest band; of equals frequencyA, the wider.
        group = max(groups, key=lambda name: len(groups[name]))
        shapes = {dataset.shape for dataset in groups[group].values()}
        if len(shapes) > 1:
            raise InputError(f"{path}: the images in {group} differ in size: {sorted(shapes)}")
        rows, columns = shapes.pop()

        def numbers(leaf: str, size: int) -> NDArray[np.float64] | None:
            found = datasets.get(f"{group}/{leaf}".lstrip("/"))
            fits = found is not None and found.size == size and found.dtype.kind in "iuf"
            return np.asarray(found, np.float64).ravel() if fits else None

        names = ("processedCenterFrequency", "centerFrequency", "acquiredCenterFrequency")
        centres = [float(value[0]) for name in names if (value := numbers(name, 1)) is not None]
        range_m = numbers("slantRange", columns)

    def element(dataset: Any) -> Callable[[int, int], NDArray[Any]]:
        def read(start: int, stop: int) -> NDArray[Any]:
            with hdf5_errors(path):
                return as_numbers(dataset[start:stop])

        return read

    return MatrixImage(
        (path,),
        (rows, columns),
        {at: element(dataset) for at, dataset in groups[group].items()},
        f"NISAR-style HDF5 (/{group})",
        next((centre for centre in centres if 0 < centre < math.inf), None),
        range_m,
    )


def _polsarpro(folder: Path) -> MatrixImage:
    files = {path.name.lower(): path for path in folder.iterdir()}
    present = {at: files[name] for name, at in _S2_FILES.items() if name in files}
    if not present and "s2" in files and files["s2"].is_dir():
        return _polsarpro(files["s2"])
    if not present:
        averaged = {"t11.bin", "c11.bin"} & set(files)
        raise InputError(
            f"{folder} is a folder without s11.bin to s22.bin, so not a PolSARpro S2 image"
            + ("; its covariances no longer hold the scattering matrices" if averaged else "")
        )
    envi = next((files[n] for n in sorted(files) if re.fullmatch(r"s\d\d(\.bin)?\.hdr", n)), None)
    described = [path for path in (files.get("config.txt"), envi) if path is not None]
    text = "\n".join(read_text(path, 1 << 20) for path in described).lower()

    def setting(keys: str) -> int | None:
        found = re.search(rf"^[ \t]*(?:{keys})[\s=]+([0-9]{{1,12}})\b", text, re.MULTILINE)
        return int(found[1]) if found else None

    rows, columns = setting("nrow|lines"), setting("ncol|samples")
    if not rows or not columns:
        raise InputError(f"{folder} needs a config.txt that gives Nrow and Ncol")
    if len(present) < 4 and re.search(r"^polartype\s+full", text, re.MULTILINE):
        absent = ", ".join(name for name in _S2_FILES if name not in files)
        raise InputError(f"{folder} lacks {absent}, though its config.txt says that it is full")
    dtype = np.dtype(">c8" if setting("byte order") else "<c8")
    offset = setting("header offset") or 0

    def element(path: Path) -> Callable[[int, int], NDArray[Any]]:
        if (size := path.stat().st_size) != (expected := offset + 8 * rows * columns):
            raise InputError(
                f"{path} has {size} bytes, but {rows} rows of {columns} complex values need "
                f"{expected}: it is truncated, or config.txt is another image's"
            )
        return lambda start, stop: read_rows(
            path, offset + 8 * columns * start, dtype, stop - start, columns
        )

    elements = {at: element(path) for at, path in present.items()}
    return MatrixImage((*present.values(), *described), (rows, columns), elements, "PolSARpro S2")
