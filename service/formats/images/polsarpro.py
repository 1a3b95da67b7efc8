"""PolSARpro's folders."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...text import read_text
from ..disk import read_rows
from .image import MatrixImage

S2_FILES = {"s11.bin": (0, 0), "s12.bin": (0, 1), "s21.bin": (1, 0), "s22.bin": (1, 1)}


def read_polsarpro(folder: Path) -> MatrixImage:
    files = {path.name.lower(): path for path in folder.iterdir()}
    present = {at: files[name] for name, at in S2_FILES.items() if name in files}
    if not present and "s2" in files and files["s2"].is_dir():
        return read_polsarpro(files["s2"])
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
        absent = ", ".join(name for name in S2_FILES if name not in files)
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
