"""Attributes and variables under the Climate and Forecast (CF) conventions for NetCDF.

The NetCDF and CfRadial writers use this module, and the archive takes its attributes from here.
Text is stored as arrays of characters, and in attributes of fixed length, because Octave reads
neither attributes nor variables of NetCDF-4's string type.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.diagnostics import codes_of
from ...core.result import FLAG_NAMES, Form
from .header import FORMAT, VERSION, FileHeader

CONVENTIONS = "CF-1.11"
DESCRIBED: dict[str, dict[str, Any]] = {
    "time": {"standard_name": "time", "long_name": "time of the row's first frame"}
    | {"calendar": "standard", "units_metadata": "leap_seconds: none"},
    "time_ns": {"long_name": "nanoseconds since 1970, or since the first frame if undated"},
    "sequence": {"long_name": "number of the row's first raw frame"},
    "frames": {"long_name": "raw frames that the row covers"},
    "looks": {"long_name": "looks in the average"},
    "calibration_id": {"long_name": "calibration that made the row, or empty"},
    "settings_id": {"long_name": "processing that made the row"},
    "scale": {"long_name": "what the amplitudes mean: target, area, relative or raw"},
    "azimuth_rad": {"long_name": "azimuth of the antenna", "units": "rad"},
    "elevation_rad": {"long_name": "elevation of the antenna", "units": "rad"},
    "range_m": {"long_name": "range"},
    "frequency_hz": {"long_name": "frequency", "standard_name": "radiation_frequency"},
    "velocity_m_s": {"long_name": "radial velocity, positive away from the radar"},
    "receive": {"long_name": "polarization received"},
    "transmit": {"long_name": "polarization transmitted"},
    "snr_db": {"long_name": "signal to noise"},
    "sensor": {"long_name": "name of the housekeeping value"},
    "housekeeping": {"long_name": "mean over the row of each housekeeping value"},
    "low_db": {"long_name": "lower end of the level's total 95 % interval"},
    "high_db": {"long_name": "upper end of the level's total 95 % interval"},
    "gamma0_db": {"long_name": "backscatter per unit area across the beam"},
    "echo_range_m": {"long_name": "range of the centroid of the surface's echo"},
    "height_m": {"long_name": "height of the antenna above the surface, as the echo implies"},
    "local_incidence_deg": {"long_name": "incidence that sigma0 was worked out for"},
    "flags": {
        "long_name": "quality flags",
        "standard_name": "status_flag",
        "flag_masks": np.array([*FLAG_NAMES.values()], np.uint16),
        "flag_meanings": " ".join(FLAG_NAMES),
    },
}


def variable_attributes(name: str, units: str = "") -> dict[str, Any]:
    """Return a variable's CF attributes. An unknown name serves as its own ``long_name``."""
    known = DESCRIBED.get(name, {"long_name": name.replace("_", " ")})
    return known | ({"units": units} if units else {})


def unit_variables(form: Form) -> list[str]:
    """Return the names of the variables that give a unit for each label of an array's axes."""
    return [f"{name}_units" for name, axis in form.axes.items() if isinstance(axis.units, tuple)]


def global_attributes(head: FileHeader) -> dict[str, Any]:
    """Return the attributes of the whole file.

    Call this after the last row has been written, so that the warnings are complete.
    """
    provenance = head.provenance
    software = provenance.get("software", "sinclair")
    attributes = {
        "Conventions": CONVENTIONS,
        "title": ", ".join([f"Sinclair {head.product}", *head.marks()]),
        "source": f"{provenance.get('radar', {}).get('kind', 'imaging')} radar",
        "history": f"made by {software}",
        "format": FORMAT,
        "format_version": VERSION,
        "simulated": int(provenance["simulated"]),
        "warnings": "\n".join(head.warnings()),
        "warning_codes": "\n".join(codes_of(head.warnings())),
        "uncertainty": json.dumps(head.uncertainty()),
        "uncertainty_db": head.uncertainty_db().ravel(),
        "provenance": head.document(),
    }
    for key in ("id", "method", "created", "units"):
        values = [str(calibration[key] or "unknown") for calibration in provenance["calibrations"]]
        attributes[f"calibration_{key}"] = ", ".join(values) or "none"
    return attributes


def characters(text: NDArray[np.str_], width: int) -> NDArray[np.bytes_]:
    """Return ASCII text as ``[..., character]``, padded with zero bytes to ``width``."""
    return text.astype(f"S{width}").reshape(*text.shape, 1).view("S1")


def width_of(text: NDArray[np.str_]) -> int:
    """Return how many characters each string has room for, and at least one."""
    return max(1, text.dtype.itemsize // np.dtype("U1").itemsize)


def annotate(target: Any, attributes: Mapping[str, Any]) -> None:
    """Set the attributes of an h5netcdf file or variable."""
    import h5py

    for name, value in attributes.items():
        if isinstance(value, str):
            encoded = value.encode()
            value = np.array(encoded, h5py.string_dtype("utf-8", max(1, len(encoded))))
        target.attrs[name] = value


def create(
    file: Any, name: str, dims: tuple[str, ...], like: NDArray[Any], attributes: Mapping[str, Any]
) -> Any:
    """Add an empty variable to an h5netcdf file, for values of the type of ``like``.

    A variable for text gets one more dimension, which counts its characters.
    """
    if like.dtype.kind == "U":
        width = width_of(like)
        character_dim = f"string{width}"
        if character_dim not in file.dimensions:
            file.dimensions[character_dim] = width
        variable = file.create_variable(name, (*dims, character_dim), "S1")
    else:
        variable = file.create_variable(name, dims, like.dtype)
    annotate(variable, attributes)
    return variable


def storable(values: NDArray[Any]) -> NDArray[Any]:
    """Return the values as a variable from :func:`create` takes them, with text as characters."""
    return characters(values, width_of(values)) if values.dtype.kind == "U" else values


def seconds_since(origin_s: int) -> str:
    """Return CF's ``units`` for times that count from the Unix time ``origin_s``."""
    return f"seconds since {np.datetime64(origin_s, 's')}Z"
