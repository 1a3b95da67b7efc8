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

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..contents import StoredArray, array_waveform
from ..disk import read_bytes
from ..hdf5 import as_numbers, hdf5_errors, number_type, open_datasets
from ..tables.timebase import fit_ramp
from ..waveform import Channel, Waveform, round_rate
from ._matlab_check import check_structure
from ._reader import FormatReader
from ._scopes import check_scale

MAX_OLD_BYTES = 2 << 30
_RATE = re.compile(r"fs|sampl(e|ing)_?(rate|freq(uency)?)(_?hz)?")
_INTERVAL = re.compile(r"dt|tinterval|xinc|sampl(e|ing)_?(interval|period)(_s)?")
_SCALE = re.compile(r"scale|gain|lsb|volts_?per|^y(mult|zero|off)")
_TIME = re.compile(r"t|time|(t|time)_s")


def read_mat(path: Path, layout: InputLayout) -> StoredArray | Waveform:
    """The array of samples, or several vectors of one length as channels."""
    modern = read_bytes(path, 512, 4) == b"\x89HDF"
    others: list[str] = []
    arrays = list(_modern(path, others) if modern else _old(path, others))
    rate, tolerance = _rate(path, arrays)
    if layout.variable is not None:
        chosen = [array for array in arrays if array.name == layout.variable] or [
            array for array in arrays if array.name.lower() == layout.variable.lower()
        ]
    else:
        signals = [a for a in arrays if math.prod(a.shape) > 1 and not _TIME.fullmatch(_last(a))]
        largest = max((math.prod(array.shape) for array in signals), default=0)
        chosen = [array for array in signals if math.prod(array.shape) == largest]
    if not chosen or not (len(chosen) == 1 or all(map(_is_vector, chosen))):
        held = ", ".join(f"{array.name} {array.shape}" for array in arrays[:20]) or "no numbers"
        raise InputError(f"{path} holds {held}. Name the samples with variable under [input]")
    used = [*chosen, *(a for a in arrays if rate and _TIME.fullmatch(_last(a)))]
    others += [a.name for a in arrays if a not in used and math.prod(a.shape) > 1]
    left = Diagnostic(
        "variables_left_out",
        f"{path}: left out: {', '.join(others[:20])}. Choose with variable under [input]",
    )
    notes: tuple[Diagnostic, ...] = (left,) if others and layout.variable is None else ()
    if scales := [a.name for a in arrays if math.prod(a.shape) == 1 and _SCALE.search(_last(a))]:
        notes += (
            Diagnostic(
                "scale_not_applied",
                f"{path}: {', '.join(scales[:20])} may scale the samples, and is not applied",
            ),
        )
    if not _is_vector(chosen[0]):
        return dataclasses.replace(chosen[0], sample_rate_hz=rate, warnings=notes)
    channels = [_channel(array, arrays) for array in chosen]
    return Waveform((path,), rate, channels, chosen[0].format, tolerance, warnings=notes)


def _channel(array: StoredArray, arrays: list[StoredArray]) -> Channel:
    """Keysight saves the converter's codes, and their scale in the same struct."""
    channel, struct = array_waveform(array).channels[0], array.name.rpartition(".")[0]
    beside = {
        _last(other): float(other.take(0, range(1)).real.item())
        for other in arrays
        if other.name.rpartition(".")[0] == struct and math.prod(other.shape) == 1
    }
    if array.dtype.kind not in "iu" or "yinc" not in beside:
        return channel
    gain = beside["yinc"]
    offset = beside.get("yorg", 0.0) - gain * beside.get("yref", 0.0)
    check_scale(array.path, gain, offset)
    return dataclasses.replace(channel, gain=gain, offset=offset, units="V")


def _last(array: StoredArray) -> str:
    return array.name.rpartition(".")[2].lower()


def _is_vector(array: StoredArray) -> bool:
    return len(array.shape) <= 2 and max(array.shape) == math.prod(array.shape)


def _rate(path: Path, arrays: list[StoredArray]) -> tuple[float | None, float]:
    """From a number whose name says what it is, or else from a vector of times."""
    fitted: tuple[float | None, float] = None, 0.0
    longest = max((max(array.shape) for array in arrays), default=0)
    for array in arrays:
        # A shorter vector of times stamps frames, and not samples.
        if _TIME.fullmatch(_last(array)) and math.prod(array.shape) == max(array.shape) == longest:
            flat = all(len(other.shape) <= 2 for other in arrays) and array.dtype.kind == "f"
            ramp = fit_ramp(array_waveform(array).channels[0]) if flat else None
            if ramp is not None and ramp.fault is not None and longest > 64:
                raise InputError(
                    f"{path}: {array.name} is not evenly spaced at element {ramp.fault + 1}. "
                    "Samples are missing, or were not taken evenly"
                )
            if ramp is not None and ramp.fault is None and not ramp.whole:
                fitted = round_rate(ramp.step, ramp.tolerance, path), 1e-6 + 2 * ramp.tolerance
    for array in arrays:
        is_rate = _RATE.fullmatch(_last(array))
        if math.prod(array.shape) == 1 and (is_rate or _INTERVAL.fullmatch(_last(array))):
            value = float(array.take(0, range(1)).real.item())
            if value > 0:
                return round_rate(1 / value if is_rate else value, 1e-7, path), 1e-6
    return fitted


def _modern(path: Path, others: list[str]) -> Iterator[StoredArray]:
    """Adds to ``others`` the names of cell and struct arrays, which may hold samples too."""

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
            elif dataset.dtype.kind == "O" and not hidden:
                others.append(name.replace("/", "."))


def _old(path: Path, others: list[str]) -> Iterator[StoredArray]:
    import scipy.io

    if path.stat().st_size > MAX_OLD_BYTES:
        raise InputError(f"{path} is over 2 GiB, too much to load: save it with -v7.3")
    check_structure(path)

    def load(**options: Any) -> dict[str, NDArray[Any]]:
        try:
            with np.errstate(all="ignore"):  # joining an infinite imaginary part to its real one
                content = scipy.io.loadmat(path, **options)
        except Exception as error:  # SciPy raises a dozen kinds on a damaged file
            raise InputError(f"{path} is truncated, or not a MATLAB file: {error}") from None
        return dict(leaf for name, value in content.items() for leaf in _leaves(name, value))

    def stored(name: str, values: NDArray[Any]) -> StoredArray:
        def take(axis: int, span: range) -> NDArray[Any]:
            piece = values[*(slice(None),) * axis, span.start : span.stop]
            return piece.astype(piece.dtype.newbyteorder("="))

        return StoredArray(path, name, values.shape, values.dtype, take, "MATLAB")

    found = load()
    others += [name for name, values in found.items() if values.dtype.kind not in "iufc"]
    arrays = {name: values for name, values in found.items() if name not in others}
    # MATLAB stores whole doubles as small integers, which would seem clipped at their limits. So
    # variables that hold integers are loaded again, in their true types.
    whole = {
        name for name, values in arrays.items() if values.dtype.kind in "iu" and values.size > 1
    }
    if variables := {name.partition(".")[0] for name in whole}:
        beside = (values for name, values in found.items() if name.partition(".")[0] in variables)
        if any(values.dtype.kind not in "iuf" for values in beside):
            # That load drops the imaginary parts of a struct's other fields, which are not used,
            # and SciPy warns of it. No filter can be scoped to one thread, so this one stays.
            category = np.exceptions.ComplexWarning
            warnings.filterwarnings("ignore", category=category, module=r"scipy\.io\.matlab")
        typed = load(mat_dtype=True, variable_names=sorted(variables))
        for name in whole & typed.keys():
            arrays[name] = typed[name]
        logical = whole - typed.keys()  # masks, which are not samples
        arrays = {name: values for name, values in arrays.items() if name not in logical}
    return (stored(name, values) for name, values in arrays.items())


def _leaves(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    """Arrays other than text, those in a struct under dotted names."""
    if not isinstance(value, np.ndarray) or not value.size or name.startswith("__"):
        return
    if value.dtype.kind in "iufcO" or (value.dtype.names and value.size > 1):
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field].item())


READER = FormatReader("mat", "MATLAB", read_mat, rb"MATLAB \d\.\d MAT-file", r"\.mat")
