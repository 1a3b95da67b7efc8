"""`weather` as CfRadial 1.4: each row is a ray, and each quantity a field."""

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
from ...core.errors import InputError
from ...core.result import Result
from . import cf
from .header import FileHeader

_FILL = np.float32(-9999)
_TEXT = "U32"
_STILL_DEG = 0.05
_FIELDS = {
    "zh_dbz": ("DBZH", "equivalent_reflectivity_factor"),
    "zdr_db": ("ZDR", "log_differential_reflectivity_hv"),
    "ldr_db": ("LDR", "log_linear_depolarization_ratio_hv"),
    "velocity_m_s": ("VRADH", "radial_velocity_of_scatterers_away_from_instrument"),
    "spread_m_s": ("WRADH", "doppler_spectrum_width"),
    "snr_db_hh": ("SNRHC", "signal_to_noise_ratio_co_polar_h"),
    "snr_db_vv": ("SNRVC", "signal_to_noise_ratio_co_polar_v"),
}
_PLACE = {
    "latitude": ("latitude_deg", "degrees_north"),
    "longitude": ("longitude_deg", "degrees_east"),
    "altitude": ("altitude_m", "meters"),
}
_KEPT = ("flags", "sequence", "frames", "looks")


def check_cfradial(head: FileHeader) -> None:
    if head.product != "weather":
        raise InputError(f"CfRadial holds weather, not {head.product}: give --product weather")


def write_cfradial(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"time": head.rows, "range": head.shape[1]}
    held: list[Mapping[str, NDArray[Any]]] = []
    row = 0
    for block in blocks:
        fields = _fields(head, block)
        if not held:
            _create_fields(path, head, fields)
        with h5py.File(path, "r+") as file:
            for name, values in fields.items():
                stored = np.where(np.isfinite(values), values, _FILL)
                file[_FIELDS.get(name, (name,))[0]][row : row + len(values)] = stored
        held.append(head.columns(block))
        row += len(block.data)
    columns = {name: np.concatenate([part[name] for part in held]) for name in held[0]}
    with h5netcdf.File(path, "r+") as file:
        _write_rays(file, head, columns)
        _write_sweeps(file, *_pointing_deg(head, columns))
        _write_instrument(file, head)
        own = {"Conventions": "CF/Radial", "version": "1.4"}
        own |= {"instrument_name": "Sinclair", "platform_is_mobile": "false"}
        blank = dict.fromkeys(("institution", "references"), "")
        comment = {
            "comment": "\n".join(
                [*head.explained_marks(), *head.warnings(), head.uncertainty_text()]
            ).strip()
        }
        cf.annotate(file, cf.global_attributes(head) | own | blank | comment)


def _fields(head: FileHeader, block: Result) -> dict[str, NDArray[Any]]:
    layers = np.moveaxis(block.data, -1, 0)
    fields = {name: layer for (name, _), layer in zip(head.series(), layers, strict=True)}
    return fields | head.flat_extras(block)


def _create_fields(path: Path, head: FileHeader, names: Iterable[str]) -> None:
    units = dict(head.series())
    with h5netcdf.File(path, "r+") as file:
        for name in names:
            short, standard = _FIELDS.get(name, (name, ""))
            beside = (f.units for extra, f in head.form.extras.items() if name.startswith(extra))
            attributes = {"long_name": name, "units": units.get(name) or next(beside, "") or "1"}
            attributes |= {"standard_name": standard} if standard else {}
            field = file.create_variable(short, ("time", "range"), np.float32, fillvalue=_FILL)
            cf.annotate(field, attributes | {"coordinates": "elevation azimuth range"})


def _put(file: Any, name: str, dims: tuple[str, ...], values: Any, **attributes: Any) -> None:
    array = np.asarray(values)
    cf.create(file, name, dims, array, cf.variable_attributes(name) | attributes)[...] = (
        cf.storable(array)
    )


def _write_rays(file: Any, head: FileHeader, columns: Mapping[str, NDArray[Any]]) -> None:
    time_ns = columns["time_ns"]
    if time_ns[0] < FIRST_DATE_NS:
        sentence = "The recording has no date, so its rays are dated from 1970-01-01"
        head.found[Diagnostic("undated_rays", sentence)] = None
    origin_s = int(time_ns.min()) // 10**9
    seconds = (time_ns - origin_s * 10**9) / 1e9
    _put(file, "time", ("time",), seconds, units=cf.seconds_since(origin_s))
    for name, at_s in (("start", origin_s), ("end", origin_s + int(seconds.max()))):
        stamp = f"{np.datetime64(at_s, 's')}Z"
        _put(file, f"time_coverage_{name}", (), np.array(stamp, _TEXT))
        cf.annotate(file, {f"time_coverage_{name}": stamp})
    range_m = np.asarray(head.form.axes["range_m"].values, np.float32)
    steps = np.diff(range_m)
    even = len(steps) > 0 and np.allclose(steps, steps[0], rtol=1e-3)
    spacing: dict[str, Any] = {"meters_between_gates": steps.mean()} if even else {}
    spacing |= {"spacing_is_constant": str(even).lower()}
    spacing |= {"meters_to_center_of_first_gate": range_m[0], "axis": "radial_range_coordinate"}
    standard = "projection_range_coordinate"
    _put(file, "range", ("range",), range_m, units="meters", standard_name=standard, **spacing)
    for name in _KEPT:
        if name in columns:
            _put(file, name, ("time",), columns[name])


def _pointing_deg(
    head: FileHeader, columns: Mapping[str, NDArray[Any]]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The bearing and the elevation of each ray; NaN for an elevation that nothing states."""
    radar = head.provenance["radar"]
    site, incidence_deg = radar.get("site", {}), radar.get("antenna", {}).get("incidence_deg")
    if "azimuth_rad" in columns:
        azimuth, elevation = (np.degrees(columns[f"{n}_rad"]) for n in ("azimuth", "elevation"))
    else:
        fixed = site.get("elevation_deg", np.nan if incidence_deg is None else incidence_deg - 90)
        azimuth, elevation = np.zeros(head.rows), np.full(head.rows, fixed)
    lacking = [key for key, _ in _PLACE.values() if key not in site]
    lacking += ["elevation_deg"] * bool(np.isnan(elevation).all())
    lacking += ["heading_deg"] * ("heading_deg" not in site and not (elevation == 90).all())
    if lacking:
        sentence = (
            f"The rays cannot be placed on a map: the radar's [site] lacks {', '.join(lacking)}"
        )
        head.found[Diagnostic("site_unknown", sentence)] = None
    bearing = (azimuth + site.get("heading_deg", 0)) % 360
    return bearing.astype(np.float32), elevation.astype(np.float32)


def _write_sweeps(file: Any, azimuth: NDArray[np.float32], elevation: NDArray[np.float32]) -> None:
    """A sweep ends where its fixed angle changes, or its scan flies back or comes full circle."""
    turns = (np.diff(azimuth) + 180) % 360 - 180
    rises = np.diff(elevation)
    turning, rising = np.abs(turns) > _STILL_DEG, np.abs(rises) > _STILL_DEG
    if rising.sum() > turning.sum():
        mode, fixed, starts = "rhi", azimuth, _starts(rises, turning)
    elif turning.any():
        mode, fixed, starts = "sector", elevation, _starts(turns, rising)
    else:
        mode = "vertical_pointing" if (elevation == 90).all() else "pointing"
        fixed, starts = elevation, [0]
    file.dimensions["sweep"] = len(starts)
    for name, angles in (("azimuth", azimuth), ("elevation", elevation)):
        standard = f"ray_{name}_angle"
        _put(file, name, ("time",), angles, units="degrees", standard_name=standard)
    _put(file, "sweep_number", ("sweep",), np.arange(len(starts), dtype=np.int32))
    _put(file, "sweep_mode", ("sweep",), np.full(len(starts), mode, _TEXT))
    _put(file, "fixed_angle", ("sweep",), fixed[starts], units="degrees")
    _put(file, "sweep_start_ray_index", ("sweep",), np.array(starts, np.int32))
    ends = np.array([*starts[1:], len(azimuth)], np.int32) - 1
    _put(file, "sweep_end_ray_index", ("sweep",), ends)


def _starts(steps_deg: NDArray[Any], breaks: NDArray[np.bool_]) -> list[int]:
    starts, swept = [0], 0.0
    for ray, (step, broken) in enumerate(zip(steps_deg.tolist(), breaks, strict=True), start=1):
        turned_back = abs(step) > _STILL_DEG and step * swept < 0
        swept += step if abs(step) > _STILL_DEG else 0
        if broken or turned_back or abs(swept) > 360 - _STILL_DEG:
            starts.append(ray)
            swept = 0.0
    return starts


def _write_instrument(file: Any, head: FileHeader) -> None:
    site = head.provenance["radar"].get("site", {})
    for name, (key, units) in _PLACE.items():
        _put(file, name, (), float(site.get(key, np.nan)), units=units, standard_name=name)
    _put(file, "volume_number", (), np.int32(0))
    for name, text in (("platform_type", "fixed"), ("instrument_type", "radar")):
        _put(file, name, (), np.array(text, _TEXT))
