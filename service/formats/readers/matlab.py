"""MATLAB's .mat files: through SciPy up to version 7, and as HDF5 for version 7.3."""

from __future__ import annotations

import dataclasses
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...layout import InputLayout
from ..contents import StoredArray, array_waveform
from ..disk import read_bytes
from ..hdf5 import as_numbers, hdf5_errors, number_type, open_datasets
from ..tables.timebase import fit_ramp
from ..waveform import Waveform, round_rate
from ._reader import Reader

MAX_OLD_BYTES = 2 << 30
_RATE = re.compile(r"fs|sampl(e|ing)_?(rate|freq(uency)?)(_?hz)?")
_INTERVAL = re.compile(r"dt|tinterval|xinc|sampl(e|ing)_?(interval|period)(_s)?")
_TIME = re.compile(r"t|time|(t|time)_s")


def read_mat(path: Path, layout: InputLayout) -> StoredArray | Waveform:
    """The array of samples, or several vectors of one length as channels."""
    modern = read_bytes(path, 512, 4) == b"\x89HDF"
    arrays = list(_modern(path) if modern else _old(path))
    rate, tolerance = _rate(path, arrays)
    if layout.variable is not None:
        chosen = [array for array in arrays if array.name == layout.variable] or [
            array for array in arrays if array.name.lower() == layout.variable.lower()
        ]
    else:
        signals = [a for a in arrays if math.prod(a.shape) > 1 and not _TIME.fullmatch(_last(a))]
        largest = max((math.prod(array.shape) for array in signals), default=0)
        chosen = [array for array in signals if math.prod(array.shape) == largest]
    if len(chosen) == 1 and not _is_vector(chosen[0]):
        return dataclasses.replace(chosen[0], sample_rate_hz=rate)
    if not chosen or not all(map(_is_vector, chosen)):
        held = ", ".join(f"{array.name} {array.shape}" for array in arrays[:20]) or "no numbers"
        raise InputError(f"{path} holds {held}. Name the samples with variable under [input]")
    channels = [array_waveform(array).channels[0] for array in chosen]
    return Waveform((path,), rate, channels, chosen[0].format, rate_tolerance=tolerance)


def _last(array: StoredArray) -> str:
    return array.name.rpartition(".")[2].lower()


def _is_vector(array: StoredArray) -> bool:
    return len(array.shape) <= 2 and max(array.shape) == math.prod(array.shape)


def _rate(path: Path, arrays: list[StoredArray]) -> tuple[float | None, float]:
    """From a number whose name says what it is, or else from a vector of times."""
    for array in arrays:
        is_rate = _RATE.fullmatch(_last(array))
        if math.prod(array.shape) == 1 and (is_rate or _INTERVAL.fullmatch(_last(array))):
            value = float(array.take(0, range(1)).real.item())
            if value > 0:
                return round_rate(1 / value if is_rate else value, 1e-7, path), 1e-6
    longest = max((max(array.shape) for array in arrays), default=0)
    for array in arrays:
        # A shorter vector of times stamps frames, and not samples.
        if _TIME.fullmatch(_last(array)) and math.prod(array.shape) == max(array.shape) == longest:
            flat = all(len(other.shape) <= 2 for other in arrays) and array.dtype.kind == "f"
            ramp = fit_ramp(array_waveform(array).channels[0]) if flat else None
            if ramp is not None and ramp.fault is None and not ramp.whole:
                return round_rate(ramp.step, ramp.tolerance, path), 1e-6 + 2 * ramp.tolerance
    return None, 0.0


def _modern(path: Path) -> Iterator[StoredArray]:
    def stored(name: str, dataset: Any, dtype: np.dtype[Any]) -> StoredArray:
        def take(axis: int, span: range) -> NDArray[Any]:  # HDF5 sees MATLAB's axes reversed
            before = (slice(None),) * (dataset.ndim - 1 - axis)
            with hdf5_errors(path):
                return as_numbers(dataset[*before, span.start : span.stop]).T

        shape = dataset.shape[::-1]
        return StoredArray(path, name.replace("/", "."), shape, dtype, take, "MATLAB 7.3")

    with hdf5_errors(path):
        for name, dataset in open_datasets(path).items():
            dtype, attributes = number_type(dataset.dtype), dataset.attrs
            words = attributes.get("MATLAB_class") in (b"char", b"logical", b"string")
            hidden = name.startswith("#") or "MATLAB_empty" in attributes
            if dtype is not None and dataset.ndim and dataset.size and not (words or hidden):
                yield stored(name, dataset, dtype)


def _old(path: Path) -> Iterator[StoredArray]:
    import scipy.io

    if path.stat().st_size > MAX_OLD_BYTES:
        raise InputError(f"{path} is over 2 GiB, too much to load: save it with -v7.3")

    def load(true_types: bool) -> dict[str, NDArray[Any]]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                content = scipy.io.loadmat(path, mat_dtype=true_types)
            except Exception as error:  # SciPy raises a dozen kinds on a damaged file
                raise InputError(f"{path} is truncated, or not a MATLAB file: {error}") from None
        return dict(leaf for name, value in content.items() for leaf in _leaves(name, value))

    def stored(name: str, values: NDArray[Any]) -> StoredArray:
        def take(axis: int, span: range) -> NDArray[Any]:
            piece = values[*(slice(None),) * axis, span.start : span.stop]
            return piece.astype(piece.dtype.newbyteorder("="))

        return StoredArray(path, name, values.shape, values.dtype, take, "MATLAB")

    arrays = load(true_types=False)
    # MATLAB stores whole doubles as small integers, which would seem clipped at their limits.
    # Asking SciPy for the true types drops imaginary parts, so those come from the first load.
    if any(values.dtype.kind in "iu" and values.size > 1 for values in arrays.values()):
        arrays = {name: values for name, values in arrays.items() if values.dtype.kind == "c"}
        arrays = load(true_types=True) | arrays
    return (stored(name, values) for name, values in arrays.items())


def _leaves(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    """Arrays of numbers, those in a struct under dotted names."""
    if not isinstance(value, np.ndarray) or not value.size or name.startswith("__"):
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field].item())


READER = Reader("mat", "MATLAB", read_mat, rb"MATLAB \d\.\d MAT-file", r"\.mat")
