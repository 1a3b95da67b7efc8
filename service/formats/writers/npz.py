"""NumPy's .npz, written a block at a time. Nothing in it is pickled."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .result import Result, Rows


def write_npz(path: Path, result: Result, blocks: Iterable[Rows]) -> None:
    with zipfile.ZipFile(path, "w") as archive, contextlib.ExitStack() as stack:
        # An archive takes one member at a time, so the others wait on disk.
        waiting: dict[str, tuple[NDArray[Any], IO[bytes]]] = {}
        with _member(archive, result.product, result.form.dtype, result.shape) as member:
            for block in blocks:
                member.write(np.ascontiguousarray(block.data).data)
                for name, column in {**block.columns, **block.extras}.items():
                    if name not in waiting:
                        spool = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                        waiting[name] = (column[:0].copy(), spool)
                    waiting[name][1].write(column.tobytes())
        for name, (like, column_file) in waiting.items():
            column_file.seek(0)
            with _member(archive, name, like.dtype, (result.rows, *like.shape[1:])) as member:
                shutil.copyfileobj(column_file, member)
        for name, values in result.small_arrays().items():
            array = np.asarray(values)
            with _member(archive, name, array.dtype, array.shape) as member:
                member.write(array.tobytes())


@contextlib.contextmanager
def _member(
    archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any], shape: tuple[int, ...]
) -> Iterator[IO[bytes]]:
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        yield member
