"""Reads MATLAB's .mat files: through SciPy up to version 7, and as HDF5 for version 7.3.

A file may hold many variables, so this module has to choose. The samples are the variable that
``[input] variable`` names, or else the largest. Several vectors of that size become the channels of
a record. The sample rate comes from a variable such as ``fs`` or ``dt``, or from a vector of times.
A field of a struct has a dotted name, such as ``scope.data``.
"""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..contents import StoredArray, array_waveform
from ..disk import read_bytes
from ..hdf5 import as_numbers, hdf5_errors, number_type, open_datasets
from ..tables.timebase import fit_ramp
from ..waveform import RATE_TOLERANCE, Channel, Waveform, round_rate
from ._matlab_check import check_structure
from ._reader import FormatReader
from ._scopes import check_scale

# A file before version 7.3 is loaded whole, so its size has this chosen limit.
MAX_OLD_BYTES = 2 << 30
_HDF5_OFFSET = 512  # A file of version 7.3 has a MATLAB header of this size before its HDF5 data.
_SCALAR_TOLERANCE = 1e-7  # A rate or an interval may have been stored in single precision.
# Uneven times are refused only in a vector longer than this. It is a chosen limit: a short vector
# may time something other than samples, and then just gives no rate.
_FEWEST_CHECKED_TIMES = 64
_MOST_LISTED = 20  # A message names at most this many variables, so that it stays readable.

# The usual names of variables, in lower case and without any struct's name.
_RATE = re.compile(r"fs|sampl(e|ing)_?(rate|freq(uency)?)(_?hz)?")
_INTERVAL = re.compile(r"dt|tinterval|xinc|sampl(e|ing)_?(interval|period)(_s)?")
_SCALE = re.compile(r"scale|gain|lsb|volts?_?per|^y(mult|zero|off)")
_TIME = re.compile(r"t|time|(t|time)_s")


class _MatVariables(NamedTuple):
    """The variables of a file, apart from text and logical masks."""

    arrays: list[StoredArray]
    unreadable: list[str]
    """The names of cell arrays and struct arrays, which may hold samples but are not read."""


class _SampleRate(NamedTuple):
    """A sample rate, if the file gives one, and the fraction by which it may be wrong."""

    hz: float | None
    tolerance: float


def read_mat(path: Path, layout: InputLayout) -> StoredArray | Waveform:
    """Return the array of samples, or a record if the samples are one or more vectors."""
    is_hdf5 = read_bytes(path, _HDF5_OFFSET, 4) == b"\x89HDF"
    variables = _open_hdf5(path) if is_hdf5 else _load_with_scipy(path)
    arrays = variables.arrays
    fitted_rate = _rate_from_times(path, arrays)
    rate = _rate_from_scalar(path, arrays) or fitted_rate
    chosen = _choose_samples(path, arrays, layout.variable)
    found = _warn_of_scales(path, arrays)
    if layout.variable is None:
        found = _warn_of_left_out(path, variables, chosen, has_rate=bool(rate.hz)) + found
    if not _is_vector(chosen[0]):
        return dataclasses.replace(chosen[0], sample_rate_hz=rate.hz, warnings=found)
    channels = [_channel(array, arrays) for array in chosen]
    return Waveform((path,), rate.hz, channels, chosen[0].format, rate.tolerance, warnings=found)


def _field_name(array: StoredArray) -> str:
    """Return a variable's name in lower case, without the structs that it lies in."""
    return array.name.rpartition(".")[2].lower()


def _struct_name(array: StoredArray) -> str:
    return array.name.rpartition(".")[0]


def _is_vector(array: StoredArray) -> bool:
    return len(array.shape) <= 2 and max(array.shape) == array.size


def _is_time(array: StoredArray) -> bool:
    return bool(_TIME.fullmatch(_field_name(array)))


def _scalar_value(array: StoredArray) -> float:
    return float(array.take(0, range(1)).real.item())


def _choose_samples(
    path: Path, arrays: Sequence[StoredArray], name: str | None
) -> list[StoredArray]:
    """Return the variable called ``name``, or else the largest: one array, or several vectors."""
    chosen = _largest(arrays) if name is None else _called(arrays, name)
    if not chosen or not (len(chosen) == 1 or all(map(_is_vector, chosen))):
        held = ", ".join(f"{array.name} {array.shape}" for array in arrays[:_MOST_LISTED])
        raise InputError(
            f"{path} holds {held or 'no numbers'}. Name the samples with variable under [input]"
        )
    return chosen


def _largest(arrays: Sequence[StoredArray]) -> list[StoredArray]:
    signals = [array for array in arrays if array.size > 1 and not _is_time(array)]
    largest = max((array.size for array in signals), default=0)
    return [array for array in signals if array.size == largest]


def _called(arrays: Sequence[StoredArray], name: str) -> list[StoredArray]:
    exact = [array for array in arrays if array.name == name]
    return exact or [array for array in arrays if array.name.lower() == name.lower()]


def _warn_of_left_out(
    path: Path, variables: _MatVariables, chosen: Sequence[StoredArray], has_rate: bool
) -> tuple[Diagnostic, ...]:
    """Return a warning that names the other variables that could have held the samples."""
    names = variables.unreadable + [
        array.name
        for array in variables.arrays
        if array.size > 1 and array not in chosen and not (has_rate and _is_time(array))
    ]
    if not names:
        return ()
    listed = ", ".join(names[:_MOST_LISTED])
    message = f"{path}: left out: {listed}. Choose with variable under [input]"
    return (Diagnostic("variables_left_out", message),)


def _warn_of_scales(path: Path, arrays: Sequence[StoredArray]) -> tuple[Diagnostic, ...]:
    names = [a.name for a in arrays if a.size == 1 and _SCALE.search(_field_name(a))]
    if not names:
        return ()
    message = f"{path}: {', '.join(names[:_MOST_LISTED])} may scale the samples, and is not applied"
    return (Diagnostic("scale_not_applied", message),)


def _channel(array: StoredArray, arrays: Sequence[StoredArray]) -> Channel:
    """Return a vector as a channel, in volts if it is a Keysight oscilloscope's codes.

    Keysight saves the scale in the codes' struct: volts are ``(code - YRef) * YInc + YOrg``.
    """
    channel = array_waveform(array).channels[0]
    scalars = {
        _field_name(other): _scalar_value(other)
        for other in arrays
        if _struct_name(other) == _struct_name(array) and other.size == 1
    }
    if array.dtype.kind not in "iu" or "yinc" not in scalars:
        return channel
    gain = scalars["yinc"]
    offset = scalars.get("yorg", 0.0) - gain * scalars.get("yref", 0.0)
    check_scale(array.path, gain, offset)
    return dataclasses.replace(channel, gain=gain, offset=offset, units="V")


def _rate_from_scalar(path: Path, arrays: Sequence[StoredArray]) -> _SampleRate | None:
    """Return the rate from the first positive number that is named as a rate or an interval."""
    for array in arrays:
        is_rate = _RATE.fullmatch(_field_name(array))
        if array.size == 1 and (is_rate or _INTERVAL.fullmatch(_field_name(array))):
            value = _scalar_value(array)
            if value > 0:
                interval_s = 1 / value if is_rate else value
                return _SampleRate(round_rate(interval_s, _SCALAR_TOLERANCE, path), RATE_TOLERANCE)
    return None


def _rate_from_times(path: Path, arrays: Sequence[StoredArray]) -> _SampleRate:
    """Return the rate from a vector with a time for each sample. Refuse times that are uneven."""
    rate = _SampleRate(None, 0.0)
    for times in _sample_times(arrays):
        ramp = fit_ramp(array_waveform(times).channels[0])
        if ramp is None:
            continue
        if ramp.fault_row is not None and times.size > _FEWEST_CHECKED_TIMES:
            raise InputError(
                f"{path}: {times.name} is not evenly spaced at element {ramp.fault_row + 1}. "
                "Samples are missing, or were not taken evenly"
            )
        if ramp.fault_row is None and not ramp.all_integers:  # Whole numbers only count samples.
            rate_hz = round_rate(ramp.interval, ramp.tolerance, path)
            rate = _SampleRate(rate_hz, RATE_TOLERANCE + 2 * ramp.tolerance)
    return rate


def _sample_times(arrays: Sequence[StoredArray]) -> list[StoredArray]:
    """Return the vectors that time samples. Shorter ones, or any beside frames, time the frames."""
    if any(len(array.shape) > 2 for array in arrays):
        return []
    longest = max((max(array.shape) for array in arrays), default=0)
    return [
        array
        for array in arrays
        if _is_time(array) and array.dtype.kind == "f" and array.size == max(array.shape) == longest
    ]


def _open_hdf5(path: Path) -> _MatVariables:
    """Return the variables of a file of version 7.3, whose values stay on disk."""
    variables = _MatVariables([], [])
    with hdf5_errors(path):
        for hdf5_name, dataset in open_datasets(path).items():
            name = hdf5_name.replace("/", ".")
            dtype = number_type(dataset.dtype)
            is_numeric = dataset.attrs.get("MATLAB_class") not in (b"char", b"logical", b"string")
            # Groups such as "#refs#" are MATLAB's own storage. An empty array stores its shape.
            if name.startswith("#") or "MATLAB_empty" in dataset.attrs:
                continue
            if dtype is not None and is_numeric and dataset.ndim and dataset.size:
                variables.arrays.append(_hdf5_array(path, name, dataset, dtype))
            elif dataset.dtype.kind == "O":
                variables.unreadable.append(name)
    return variables


def _hdf5_array(path: Path, name: str, dataset: Any, dtype: np.dtype[Any]) -> StoredArray:
    """Return an ``h5py.Dataset`` with its axes in MATLAB's order, the reverse of HDF5's."""

    def take(axis: int, indices: range) -> NDArray[Any]:
        earlier_axes = (slice(None),) * (dataset.ndim - 1 - axis)
        with hdf5_errors(path):
            return as_numbers(dataset[*earlier_axes, indices.start : indices.stop]).T

    return StoredArray(path, name, dataset.shape[::-1], dtype, take, "MATLAB 7.3")


def _load_with_scipy(path: Path) -> _MatVariables:
    """Return the variables of a file before version 7.3, which are loaded into memory."""
    if path.stat().st_size > MAX_OLD_BYTES:
        raise InputError(f"{path} is over 2 GiB, too much to load: save it with -v7.3")
    check_structure(path)
    loaded = _loadmat(path)
    numeric = {name: values for name, values in loaded.items() if values.dtype.kind in "iufc"}
    unreadable = [name for name in loaded if name not in numeric]
    # MATLAB stores whole doubles as small integers, which would seem clipped at their limits. So
    # the arrays of integers are loaded again, in their true types.
    integers = {name for name, v in numeric.items() if v.dtype.kind in "iu" and v.size > 1}
    if integers:
        true_types = _load_true_types(path, integers, loaded)
        for name in integers:
            if name in true_types:
                numeric[name] = true_types[name]
            else:  # The array is a logical mask, and holds no samples.
                del numeric[name]
    arrays = [_loaded_array(path, name, values) for name, values in numeric.items()]
    return _MatVariables(arrays, unreadable)


def _load_true_types(
    path: Path, names: set[str], loaded: dict[str, NDArray[Any]]
) -> dict[str, NDArray[Any]]:
    """Load the variables that hold the arrays ``names`` again, in the types that MATLAB shows."""
    variables = {name.partition(".")[0] for name in names}
    fields = (values for name, values in loaded.items() if name.partition(".")[0] in variables)
    if any(values.dtype.kind not in "iuf" for values in fields):
        # This load drops the imaginary parts of a struct's other fields, which are not used, and
        # SciPy warns of that. No filter can be scoped to one thread, so this one stays in force.
        category = np.exceptions.ComplexWarning
        warnings.filterwarnings("ignore", category=category, module=r"scipy\.io\.matlab")
    return _loadmat(path, mat_dtype=True, variable_names=sorted(variables))


def _loadmat(path: Path, **options: Any) -> dict[str, NDArray[Any]]:
    """Return the arrays that SciPy's ``loadmat`` finds, by their dotted names."""
    import scipy.io

    try:
        # NumPy would warn when SciPy joins an infinite imaginary part to its real part.
        with np.errstate(all="ignore"):
            content = scipy.io.loadmat(path, **options)
    except Exception as error:  # SciPy raises a dozen kinds of error on a damaged file.
        raise InputError(f"{path} is truncated, or not a MATLAB file: {error}") from None
    return dict(field for name, value in content.items() for field in _flatten(name, value))


def _flatten(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield a variable with its name, or each field if it is one struct. Skip text and masks."""
    if not isinstance(value, np.ndarray) or not value.size or name.startswith("__"):
        return
    if value.dtype.kind in "iufcO" or (value.dtype.names and value.size > 1):
        yield name, value
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())


def _loaded_array(path: Path, name: str, values: NDArray[Any]) -> StoredArray:
    def take(axis: int, indices: range) -> NDArray[Any]:
        earlier_axes = (slice(None),) * axis
        piece = values[*earlier_axes, indices.start : indices.stop]
        return piece.astype(piece.dtype.newbyteorder("="))

    return StoredArray(path, name, values.shape, values.dtype, take, "MATLAB")


READER = FormatReader("mat", "MATLAB", read_mat, rb"MATLAB \d\.\d MAT-file", r"\.mat")
