"""HDF5 files laid out as NISAR's RSLC product is."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ..hdf5 import as_numbers, hdf5_errors, number_type, open_datasets
from .image import Element, MatrixImage

# NISAR's names give the transmitted polarization first.
_NISAR_NAMES = {"HH": (0, 0), "VH": (0, 1), "HV": (1, 0), "VV": (1, 1)}


def read_nisar(path: Path, band: str | None = None) -> MatrixImage:
    datasets = open_datasets(path)
    groups: dict[str, dict[Element, Any]] = {}
    with hdf5_errors(path):
        _check_product(path, datasets)
        for name, dataset in sorted(datasets.items()):
            group, _, leaf = name.rpartition("/")
            dtype = number_type(dataset.dtype) if leaf.upper() in _NISAR_NAMES else None
            if dtype is not None and dtype.kind == "c" and dataset.ndim == 2 and dataset.size:
                groups.setdefault(group, {})[_NISAR_NAMES[leaf.upper()]] = dataset
        if not groups:
            raise InputError(
                f"{path} holds no complex images called HH, HV, VH or VV, as NISAR's RSLC files do"
            )
        group, notes = _choose(path, groups, band)
        notes += _passed_over(path, datasets, groups)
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
        scale = _number_attribute(path, dataset, "scale_factor", 1.0)
        offset = _number_attribute(path, dataset, "add_offset", 0.0)
        if dataset.dtype.names and dataset.dtype[0].kind == "u" and not offset:
            raise InputError(f"{path}: {dataset.name} holds unsigned codes, and no focused image")

        def read(start: int, stop: int) -> NDArray[Any]:
            with hdf5_errors(path):
                values = as_numbers(dataset[start:stop])
            return values * scale + offset * (1 + 1j) if (scale, offset) != (1, 0) else values

        return read

    return MatrixImage(
        (path,),
        (rows, columns),
        {at: element(dataset) for at, dataset in groups[group].items()},
        f"NISAR-style HDF5 (/{group})",
        next((centre for centre in centres if 0 < centre < math.inf), None),
        range_m,
        notes,
    )


def _number_attribute(path: Path, dataset: Any, name: str, default: float) -> float:
    with hdf5_errors(path):
        values = np.ravel(dataset.attrs.get(name, default))
    try:
        return float(values[0])
    except (ValueError, TypeError, IndexError):
        raise InputError(f"{path}: the {name} of {dataset.name} is not a number") from None


def _passed_over(
    path: Path, datasets: dict[str, Any], groups: dict[str, dict[Element, Any]]
) -> tuple[Diagnostic, ...]:
    """Images of a circular transmitter, and those that hold no complex numbers."""
    left = [
        name
        for name, dataset in sorted(datasets.items())
        if (found := re.fullmatch(r"(?:(.*)/)?([HVRL][HV])", name, re.IGNORECASE))
        and _NISAR_NAMES.get(found[2].upper()) not in groups.get(found[1] or "", {})
        and "metadata" not in name.split("/")
        and dataset.ndim == 2
    ]
    note = Diagnostic(
        "images_left_out",
        f"{path}: left out, as no complex images in h and v: {', '.join(left[:16])}",
    )
    return (note,) if left else ()


def _check_product(path: Path, datasets: dict[str, Any]) -> None:
    """Other products use the same names for what is no scattering matrix."""
    kinds = {part for name in datasets for part in name.upper().split("/")[:3]}
    for name, dataset in datasets.items():
        if name.endswith("identification/productType") and dataset.dtype.kind in "SO":
            kinds |= {
                re.sub(r"^B'|'$", "", str(kind).upper()) for kind in np.ravel(dataset[()])[:1]
            }
    if kinds & {"RRSD", "L0B"} or any(name.endswith("BFPQLUT") for name in datasets):
        raise InputError(f"{path} holds raw, unfocused echoes (L0B): focus them to an RSLC first")
    if other := kinds & {"GCOV", "RIFG", "RUNW", "GUNW", "ROFF", "GOFF"}:
        raise InputError(f"{path} is a {min(other)} product, which has no scattering matrices")


def _choose(
    path: Path, groups: dict[str, dict[Element, Any]], band: str | None
) -> tuple[str, tuple[Diagnostic, ...]]:
    """The band that is asked for; else the fullest, and of equals frequencyA, the wider."""
    # Antenna patterns and the like have the same names, in the metadata.
    bands = [name for name in groups if "metadata" not in name.split("/")] or list(groups)
    leaves = [name.rpartition("/")[2] for name in bands]
    labels = dict(zip(bands, leaves if len(set(leaves)) == len(bands) else bands, strict=True))

    def listed(names: list[str]) -> str:
        held = ([key for key, at in _NISAR_NAMES.items() if at in groups[n]] for n in names)
        return ", ".join(f"{labels[n]} ({' '.join(h)})" for n, h in zip(names, held, strict=True))

    if band is not None:
        endings = tuple(f"/{start}{band.strip('/').lower()}" for start in ("", "frequency"))
        if len(found := [name for name in bands if f"/{name}".lower().endswith(endings)]) != 1:
            raise InputError(f"{path} has no one band {band!r}; it has {listed(bands)}")
        return found[0], ()
    group = max(bands, key=lambda name: len(groups[name]))
    others = [name for name in bands if name != group]
    note = Diagnostic(
        "image_bands_left_out",
        f"{path}: {labels[group]} is read. It also holds {listed(others)}: choose with --band",
    )
    return group, (note,) if others else ()
