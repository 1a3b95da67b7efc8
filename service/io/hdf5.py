"""Opens HDF5 files through h5py, for the readers of MATLAB 7.3 files and of NISAR-style images.

The module lists a file's datasets, turns h5py's errors into errors that name the file, and converts
complex numbers, which HDF5 stores as a compound type of two fields.
"""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.errors import InputError
from ..core.support.optional import require

# The chunk cache of each dataset. It is a chosen size, meant to hold a whole row of an image's
# compressed chunks, so that reading the image line by line unpacks each chunk only once.
_CACHE_BYTES = 64 << 20
# The names of a complex number's two fields: first as NISAR has them, then as MATLAB has them.
_COMPLEX_FIELDS = (("r", "i"), ("real", "imag"))


@contextmanager
def hdf5_errors(path: Path) -> Iterator[None]:
    """Turn any error from h5py into an :class:`InputError` that names the file.

    Nearly any attribute of a dataset reads the file, so the guarded code is long. An exception
    that did not pass through h5py is a bug in that code, and is left as it is.
    """
    try:
        yield
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        if not any(frame.f_globals.get("__name__", "").startswith("h5py") for frame, _ in frames):
            raise
        raise InputError(f"{path} is damaged or truncated, or is not HDF5: {error}") from None


def open_datasets(path: Path) -> dict[str, Any]:
    """Return each ``h5py.Dataset`` by its path. The file stays open while any dataset is kept."""
    require("h5py", "files", f"Reading {path.name}")
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and isinstance(name, str) and item.shape is not None:
            found[name] = item

    with hdf5_errors(path):
        h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES).visititems(visit)
    return found


def number_type(stored: np.dtype[Any]) -> np.dtype[Any] | None:
    """Return the type that :func:`as_numbers` gives, or None if the values are not numbers."""
    if stored.names in _COMPLEX_FIELDS:
        return np.result_type(stored[0], np.complex64)
    return stored.newbyteorder("=") if stored.kind in "iufc" else None


def as_numbers(stored: NDArray[Any]) -> NDArray[Any]:
    """Return a dataset's values in the machine's byte order, with pairs of fields as complex."""
    if stored.dtype.names is None:
        return stored.astype(number_type(stored.dtype), copy=False)
    result = np.empty(stored.shape, number_type(stored.dtype))
    result.real, result.imag = (stored[name] for name in stored.dtype.names)
    return result
