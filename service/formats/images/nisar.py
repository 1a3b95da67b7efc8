"""HDF5 files laid out as NISAR's RSLC product is."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..hdf5 import as_numbers, hdf5_errors, number_type, open_datasets
from .image import Element, MatrixImage

# NISAR's names give the transmitted polarization first.
_NISAR_NAMES = {"HH": (0, 0), "VH": (0, 1), "HV": (1, 0), "VV": (1, 1)}


def read_nisar(path: Path) -> MatrixImage:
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
