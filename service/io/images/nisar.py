"""Reads an HDF5 file that is laid out as NISAR's RSLC (single-look complex) product is.

``open_image`` calls this for any HDF5 file. The reader relies only on the names of the datasets
within a group, and not on the group's own path. Each group of this kind is one band::

    .../frequencyA/HH, HV, VH, VV            complex images, [azimuth, range]; some may be absent
    .../frequencyA/slantRange                each column's range in metres (optional)
    .../frequencyA/processedCenterFrequency  in Hz (optional)

NISAR's names give the transmitted polarization first, and Sinclair's the received one. So NISAR's
HV is Sinclair's vh.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ..hdf5 import as_numbers, hdf5_errors, number_type, open_datasets
from .image import Element, MatrixImage, RowReader

if TYPE_CHECKING:
    import h5py

    Datasets = dict[str, h5py.Dataset]
    """All of a file's datasets, by their paths."""
    ImageGroups = dict[str, dict[Element, h5py.Dataset]]
    """The complex images of each group, by the group's path."""

_ELEMENT_OF_NAME = {"HH": (0, 0), "VH": (0, 1), "HV": (1, 0), "VV": (1, 1)}
# The centre frequency is taken from the first of these that a file has.
_FREQUENCY_NAMES = ("processedCenterFrequency", "centerFrequency", "acquiredCenterFrequency")
# NISAR's raw product, and its products of covariances, interferograms and pixel offsets.
_RAW_PRODUCTS = {"RRSD", "L0B"}
_DERIVED_PRODUCTS = {"GCOV", "RIFG", "RUNW", "GUNW", "ROFF", "GOFF"}


def read_nisar(path: Path, band: str | None = None) -> MatrixImage:
    """Return one band of a file: the one that is named, or else the one with the most elements."""
    datasets = open_datasets(path)
    with hdf5_errors(path):
        _refuse_other_products(path, datasets)
        groups = _find_images(path, datasets)
        group, warnings = _choose_band(path, groups, band)
        warnings += _warn_of_unused_images(path, datasets, groups)
        images = groups[group]
        shapes = {dataset.shape for dataset in images.values()}
        if len(shapes) > 1:
            raise InputError(f"{path}: the images in {group} differ in size: {sorted(shapes)}")
        rows, columns = shapes.pop()
        frequency_hz = _centre_frequency_hz(datasets, group)
        range_m = _read_numbers(datasets, group, "slantRange", columns)
    return MatrixImage(
        (path,),
        (rows, columns),
        {element: _row_reader(path, dataset) for element, dataset in images.items()},
        f"NISAR-style HDF5 (/{group})",
        frequency_hz,
        range_m,
        warnings,
    )


def _find_images(path: Path, datasets: Datasets) -> ImageGroups:
    groups: ImageGroups = {}
    for name, dataset in sorted(datasets.items()):
        group, _, leaf = name.rpartition("/")
        if (element := _ELEMENT_OF_NAME.get(leaf.upper())) is None:
            continue
        dtype = number_type(dataset.dtype)
        if dtype is not None and dtype.kind == "c" and dataset.ndim == 2 and dataset.size:
            groups.setdefault(group, {})[element] = dataset
    if not groups:
        raise InputError(
            f"{path} holds no complex images called HH, HV, VH or VV, as NISAR's RSLC files do"
        )
    return groups


def _read_numbers(
    datasets: Datasets, group: str, name: str, size: int
) -> NDArray[np.float64] | None:
    """Return a dataset of the group, or None unless it holds exactly ``size`` real numbers."""
    dataset = datasets.get(f"{group}/{name}".lstrip("/"))
    if dataset is None or dataset.size != size or dataset.dtype.kind not in "iuf":
        return None
    return np.asarray(dataset, np.float64).ravel()


def _centre_frequency_hz(datasets: Datasets, group: str) -> float | None:
    for name in _FREQUENCY_NAMES:
        values = _read_numbers(datasets, group, name, size=1)
        if values is not None and 0 < values[0] < math.inf:
            return float(values[0])
    return None


def _row_reader(path: Path, dataset: h5py.Dataset) -> RowReader:
    """Return a reader of one image, which applies the CF convention's scale and offset."""
    scale = _number_attribute(path, dataset, "scale_factor", 1.0)
    offset = _number_attribute(path, dataset, "add_offset", 0.0)
    # Pairs of unsigned integers with no offset cannot be negative, so they are codes of raw data.
    if dataset.dtype.names and dataset.dtype[0].kind == "u" and not offset:
        raise InputError(f"{path}: {dataset.name} holds unsigned codes, and no focused image")

    def read(start: int, stop: int) -> NDArray[Any]:
        with hdf5_errors(path):
            values = as_numbers(dataset[start:stop])
        return values * scale + offset * (1 + 1j) if (scale, offset) != (1, 0) else values

    return read


def _number_attribute(path: Path, dataset: h5py.Dataset, name: str, default: float) -> float:
    with hdf5_errors(path):
        values = np.ravel(dataset.attrs.get(name, default))
    try:
        return float(values[0])
    except (ValueError, TypeError, IndexError):
        raise InputError(f"{path}: the {name} of {dataset.name} is not a number") from None


def _is_metadata(name: str) -> bool:
    """Return whether a path lies in the metadata, where antenna patterns are called HH too."""
    return "metadata" in name.split("/")


def _warn_of_unused_images(
    path: Path, datasets: Datasets, groups: ImageGroups
) -> tuple[Diagnostic, ...]:
    """Warn of images that have a circular transmitter (RH, LV) or hold no complex numbers."""
    unused = []
    for name, dataset in sorted(datasets.items()):
        match = re.fullmatch(r"(?:(.*)/)?([HVRL][HV])", name, re.IGNORECASE)
        if match is None or _is_metadata(name):
            continue
        is_usable = _ELEMENT_OF_NAME.get(match[2].upper()) in groups.get(match[1] or "", {})
        if not is_usable and dataset.ndim == 2:
            unused.append(name)
    if not unused:
        return ()
    sentence = f"{path}: left out, as no complex images in h and v: {', '.join(unused[:16])}"
    return (Diagnostic("images_left_out", sentence),)


def _refuse_other_products(path: Path, datasets: Datasets) -> None:
    """Raise for NISAR's other products, which use the same names for other quantities.

    A product is named in the third part of a path, as in ``science/LSAR/GCOV``, or in a dataset.
    """
    kinds = {part for name in datasets for part in name.upper().split("/")[:3]}
    for name, dataset in datasets.items():
        if name.endswith("identification/productType") and dataset.dtype.kind in "SO":
            for stated in np.ravel(dataset[()])[:1]:
                kinds.add(re.sub(r"^B'|'$", "", str(stated).upper()))  # Bytes print as b'...'.
    # BFPQLUT is the table that decodes raw samples.
    if kinds & _RAW_PRODUCTS or any(name.endswith("BFPQLUT") for name in datasets):
        raise InputError(f"{path} holds raw, unfocused echoes (L0B): focus them to an RSLC first")
    if derived := kinds & _DERIVED_PRODUCTS:
        raise InputError(f"{path} is a {min(derived)} product, which has no scattering matrices")


def _choose_band(
    path: Path, groups: ImageGroups, band: str | None
) -> tuple[str, tuple[Diagnostic, ...]]:
    """Return the path of the group to read, and a warning if others are left out unasked.

    Of bands with equally many elements the first is taken. That is frequencyA, the wider band.
    """
    bands = [name for name in groups if not _is_metadata(name)] or list(groups)
    labels = _band_labels(bands)

    def describe(names: list[str]) -> str:
        return ", ".join(f"{labels[name]} ({_element_names(groups[name])})" for name in names)

    if band is not None:
        wanted = band.strip("/").lower()
        endings = (f"/{wanted}", f"/frequency{wanted}")
        matching = [name for name in bands if f"/{name}".lower().endswith(endings)]
        if len(matching) != 1:
            raise InputError(f"{path} has no one band {band!r}; it has {describe(bands)}")
        return matching[0], ()
    group = max(bands, key=lambda name: len(groups[name]))
    if not (others := [name for name in bands if name != group]):
        return group, ()
    warning = Diagnostic(
        "image_bands_left_out",
        f"{path}: {labels[group]} is read. It also holds {describe(others)}: choose with --band",
    )
    return group, (warning,)


def _band_labels(bands: list[str]) -> dict[str, str]:
    """Return what to call each band: the last part of its path, unless two would be alike."""
    leaves = [name.rpartition("/")[2] for name in bands]
    return dict(zip(bands, leaves if len(set(leaves)) == len(bands) else bands, strict=True))


def _element_names(images: dict[Element, h5py.Dataset]) -> str:
    return " ".join(name for name, element in _ELEMENT_OF_NAME.items() if element in images)
