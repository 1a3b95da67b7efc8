"""Writes the ``weather`` product as CfRadial 1.4, the NetCDF layout that Py-ART and xradar read.

``formats`` calls this writer for ``--format cfradial``. Each row becomes a ray, and each quantity
becomes a field ``[time, range]``. The fields are written as the rows arrive. The times, the angles
and the site follow at the end, when the scan pattern can be worked out from all the angles.

In this module a sweep has CfRadial's meaning: consecutive rays that share one fixed angle.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from ....clients.labelled import FIRST_DATE_NS
from ....dsp.diagnostics import Diagnostic
from ...core.angles import difference_deg
from ...core.errors import InputError
from ...core.result import Result
from . import cf
from .header import FileHeader

_FILL = np.float32(-9999)  # The customary mark of a missing value in weather radar files.
_TEXT = "U32"  # Every text variable has room for 32 characters, which is more than any needs.
# An antenna that moves no more than this between two rays counts as still. The value is a chosen
# one: a smaller one takes a positioner's jitter for a scan, and a larger one misses a slow scan.
_STILL_DEG = 0.05
# Range steps that agree within this fraction count as constant. The value is chosen to pass the
# rounding of ranges to float32.
_SPACING_TOLERANCE = 1e-3
_ZENITH_DEG = 90  # The elevation of a beam that points straight up.
# Each quantity's field name and standard name. Other quantities keep the names that they have.
_FIELDS = {
    "zh_dbz": ("DBZH", "equivalent_reflectivity_factor"),
    "zdr_db": ("ZDR", "log_differential_reflectivity_hv"),
    "ldr_db": ("LDR", "log_linear_depolarization_ratio_hv"),
    "velocity_m_s": ("VRADH", "radial_velocity_of_scatterers_away_from_instrument"),
    "spread_m_s": ("WRADH", "doppler_spectrum_width"),
    "snr_db_hh": ("SNRHC", "signal_to_noise_ratio_co_polar_h"),
    "snr_db_vv": ("SNRVC", "signal_to_noise_ratio_co_polar_v"),
}
# Each variable that places the radar, with its key in [site] and its units.
_SITE_VARIABLES = {
    "latitude": ("latitude_deg", "degrees_north"),
    "longitude": ("longitude_deg", "degrees_east"),
    "altitude": ("altitude_m", "meters"),
}
# The columns that are stored for each ray, although CfRadial does not ask for them.
_RAY_COLUMNS = ("flags", "sequence", "frames", "looks")


def check_cfradial(head: FileHeader) -> None:
    """Raise ``InputError`` unless the product is ``weather``."""
    if head.product != "weather":
        raise InputError(f"CfRadial holds weather, not {head.product}: give --product weather")


def write_cfradial(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Write the rows as one CfRadial volume."""
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"time": head.rows, "range": head.shape[1]}
    block_columns: list[Mapping[str, NDArray[Any]]] = []
    row = 0
    for block in blocks:
        fields = _fields(head, block)
        if not block_columns:
            _create_fields(path, head, fields)
        # The values go through h5py, because h5netcdf spends milliseconds on each write.
        with h5py.File(path, "r+") as file:
            for name, values in fields.items():
                stored = np.where(np.isfinite(values), values, _FILL)
                field_name, _ = _FIELDS.get(name, (name, ""))
                file[field_name][row : row + len(values)] = stored
        block_columns.append(head.columns(block))
        row += len(block.data)
    columns = {
        name: np.concatenate([part[name] for part in block_columns]) for name in block_columns[0]
    }
    with h5netcdf.File(path, "r+") as file:
        _write_times(file, head, columns["time_ns"])
        _write_ranges(file, head)
        for name in _RAY_COLUMNS:
            if name in columns:
                _add_variable(file, name, ("time",), columns[name])
        azimuth_deg, elevation_deg = _pointing_deg(head, columns)
        _warn_of_unknown_site(head, elevation_deg)
        _write_sweeps(file, azimuth_deg.astype(np.float32), elevation_deg.astype(np.float32))
        _write_instrument(file, head)
        cf.annotate(file, _global_attributes(head))


def _global_attributes(head: FileHeader) -> dict[str, Any]:
    """Return the attributes of any NetCDF output, with those that CfRadial adds or replaces."""
    comments = [*head.explained_marks(), *head.warnings(), head.uncertainty_text()]
    return cf.global_attributes(head) | {
        "Conventions": "CF/Radial",
        "version": "1.4",
        "instrument_name": "Sinclair",
        "platform_is_mobile": "false",
        "institution": "",
        "references": "",
        "comment": "\n".join(comments).strip(),
    }


def _fields(head: FileHeader, block: Result) -> dict[str, NDArray[Any]]:
    """Return each quantity of the product and of its extras as ``[ray, range]``, by name."""
    layers = np.moveaxis(block.data, -1, 0)
    fields = {name: layer for (name, _), layer in zip(head.components(), layers, strict=True)}
    return fields | head.flat_extras(block)


def _create_fields(path: Path, head: FileHeader, names: Iterable[str]) -> None:
    """Add an empty field to the file for each of the named quantities."""
    units = dict(head.components())
    with h5netcdf.File(path, "r+") as file:
        for name in names:
            field_name, standard_name = _FIELDS.get(name, (name, ""))
            extras = head.form.extras.items()
            extra_units = next((form.units for extra, form in extras if name.startswith(extra)), "")
            attributes = {"long_name": name, "units": units.get(name) or extra_units or "1"}
            if standard_name:
                attributes["standard_name"] = standard_name
            field = file.create_variable(field_name, ("time", "range"), np.float32, fillvalue=_FILL)
            cf.annotate(field, attributes | {"coordinates": "elevation azimuth range"})


def _add_variable(
    file: Any, name: str, dims: tuple[str, ...], values: Any, **attributes: Any
) -> None:
    """Create a variable with these attributes, and fill it with the values."""
    array = np.asarray(values)
    variable = cf.create(file, name, dims, array, cf.variable_attributes(name) | attributes)
    variable[...] = cf.storable(array)


def _write_times(file: Any, head: FileHeader, time_ns: NDArray[np.int64]) -> None:
    """Write each ray's time and the period that the file covers. Warn if there is no date."""
    if time_ns[0] < FIRST_DATE_NS:
        sentence = "The recording has no date, so its rays are dated from 1970-01-01"
        head.row_warnings[Diagnostic("undated_rays", sentence)] = None
    origin_s = int(time_ns.min()) // 10**9
    seconds = (time_ns - origin_s * 10**9) / 1e9
    _add_variable(file, "time", ("time",), seconds, units=cf.seconds_since(origin_s))
    for name, at_s in (("start", origin_s), ("end", origin_s + int(seconds.max()))):
        stamp = f"{np.datetime64(at_s, 's')}Z"
        _add_variable(file, f"time_coverage_{name}", (), np.array(stamp, _TEXT))
        cf.annotate(file, {f"time_coverage_{name}": stamp})


def _write_ranges(file: Any, head: FileHeader) -> None:
    """Write the range of each cell, which CfRadial calls a gate, and say how they are spaced."""
    range_m = np.asarray(head.form.axes["range_m"].values, np.float32)
    steps = np.diff(range_m)
    is_even = len(steps) > 0 and np.allclose(steps, steps[0], rtol=_SPACING_TOLERANCE)
    attributes: dict[str, Any] = {"units": "meters", "standard_name": "projection_range_coordinate"}
    if is_even:
        attributes["meters_between_gates"] = steps.mean()
    attributes |= {
        "spacing_is_constant": str(is_even).lower(),
        "meters_to_center_of_first_gate": range_m[0],
        "axis": "radial_range_coordinate",
    }
    _add_variable(file, "range", ("range",), range_m, **attributes)


def _pointing_deg(
    head: FileHeader, columns: Mapping[str, NDArray[Any]]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each ray's azimuth, clockwise from north, and its elevation.

    Without a positioner the elevation comes from ``[site]``, or else from the antenna's incidence
    angle, which is measured from straight down. The elevation is NaN if nothing states it.
    """
    radar = head.provenance["radar"]
    site = radar.get("site", {})
    if "azimuth_rad" in columns:
        azimuth = np.degrees(columns["azimuth_rad"])
        elevation = np.degrees(columns["elevation_rad"])
    else:
        incidence_deg = radar.get("antenna", {}).get("incidence_deg")
        from_incidence = np.nan if incidence_deg is None else incidence_deg - 90
        azimuth = np.zeros(head.rows)
        elevation = np.full(head.rows, site.get("elevation_deg", from_incidence))
    return (azimuth + site.get("heading_deg", 0)) % 360, elevation


def _warn_of_unknown_site(head: FileHeader, elevation_deg: NDArray[np.float64]) -> None:
    """Add a warning that names the keys of ``[site]`` that a map of the rays still needs."""
    site = head.provenance["radar"].get("site", {})
    lacking = [key for key, _ in _SITE_VARIABLES.values() if key not in site]
    if np.isnan(elevation_deg).all():
        lacking.append("elevation_deg")
    if "heading_deg" not in site and not (elevation_deg == _ZENITH_DEG).all():
        lacking.append("heading_deg")
    if lacking:
        sentence = (
            f"The rays cannot be placed on a map: the radar's [site] lacks {', '.join(lacking)}"
        )
        head.row_warnings[Diagnostic("site_unknown", sentence)] = None


def _write_sweeps(file: Any, azimuth: NDArray[np.float32], elevation: NDArray[np.float32]) -> None:
    """Write each ray's angles, in degrees, and group the rays into sweeps.

    The scan is a range-height indicator (RHI) if the elevation changes more often than the azimuth,
    and otherwise a sector scan. An antenna that never moves gives one sweep.
    """
    turns = difference_deg(azimuth[1:], azimuth[:-1])
    rises = np.diff(elevation)
    turning, rising = np.abs(turns) > _STILL_DEG, np.abs(rises) > _STILL_DEG
    if rising.sum() > turning.sum():
        mode, fixed, starts = "rhi", azimuth, _sweep_starts(rises, turning)
    elif turning.any():
        mode, fixed, starts = "sector", elevation, _sweep_starts(turns, rising)
    else:
        mode = "vertical_pointing" if (elevation == _ZENITH_DEG).all() else "pointing"
        fixed, starts = elevation, [0]
    file.dimensions["sweep"] = len(starts)
    for name, angles in (("azimuth", azimuth), ("elevation", elevation)):
        standard = f"ray_{name}_angle"
        _add_variable(file, name, ("time",), angles, units="degrees", standard_name=standard)
    _add_variable(file, "sweep_number", ("sweep",), np.arange(len(starts), dtype=np.int32))
    _add_variable(file, "sweep_mode", ("sweep",), np.full(len(starts), mode, _TEXT))
    _add_variable(file, "fixed_angle", ("sweep",), fixed[starts], units="degrees")
    _add_variable(file, "sweep_start_ray_index", ("sweep",), np.array(starts, np.int32))
    ends = np.array([*starts[1:], len(azimuth)], np.int32) - 1
    _add_variable(file, "sweep_end_ray_index", ("sweep",), ends)


def _sweep_starts(steps_deg: NDArray[Any], breaks: NDArray[np.bool_]) -> list[int]:
    """Return the index of the first ray of each sweep.

    ``steps_deg`` is the change of the scanned angle from each ray to the next, and ``breaks`` says
    where the fixed angle changes. A sweep also ends where the scan turns back or comes full circle.
    """
    starts, swept = [0], 0.0
    for ray, (step, broken) in enumerate(zip(steps_deg.tolist(), breaks, strict=True), start=1):
        turned_back = abs(step) > _STILL_DEG and step * swept < 0
        if abs(step) > _STILL_DEG:
            swept += step
        if broken or turned_back or abs(swept) > 360 - _STILL_DEG:
            starts.append(ray)
            swept = 0.0
    return starts


def _write_instrument(file: Any, head: FileHeader) -> None:
    """Write where the radar stands, with NaN for what is unknown, and what kind it is."""
    site = head.provenance["radar"].get("site", {})
    for name, (key, units) in _SITE_VARIABLES.items():
        _add_variable(file, name, (), float(site.get(key, np.nan)), units=units, standard_name=name)
    _add_variable(file, "volume_number", (), np.int32(0))
    for name, text in (("platform_type", "fixed"), ("instrument_type", "radar")):
        _add_variable(file, name, (), np.array(text, _TEXT))
