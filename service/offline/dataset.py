"""Any output, archive or recording as an xarray dataset."""

from __future__ import annotations

import contextlib
import math
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...clients.labelled import Array, dataset
from ..core.diagnostics import codes_of
from ..core.errors import InputError
from ..core.file_layout import InputLayout
from ..core.frames import join
from ..core.result import FLAG_NAMES
from ..core.schema import validate
from ..core.support.optional import require
from ..io.archive.query import Query, read_history
from ..io.archive.reader import is_archive_file, series_paths
from ..io.opening import detect_format, open_recording, stored_description
from ..io.writers.read_back import read_output
from . import process
from .settings import Paths, Settings, as_paths

if TYPE_CHECKING:
    import xarray

_MOST_BYTES = 2 << 30


def open_dataset(path: Paths, **options: Any) -> xarray.Dataset:
    """What ``path`` holds, with named axes, times and flags, and ``attrs["warnings"]`` as a list.

    - An output of ``sinclair process``, in any format but a picture.
    - A file or a folder of the archive. It takes ``start``, ``stop``, ``points`` and the like.
    - A recording: its raw ``samples``, given at most ``radar`` and ``frames=(start, stop)``.
      With ``product`` or any other option of :func:`process`, what that makes of it.
    """
    require("xarray", "files", "opening a dataset")
    files = as_paths(path)
    if not files:
        raise InputError("no file was named")
    if missing := [file for file in files if not file.exists() and file.suffix]:
        raise InputError(f"there is no file {missing[0]}")
    first = files[0]
    if len(files) == 1 and _is_archive(first):
        return read_history(first, validate(Query, _dated(options), "options")).to_xarray()
    if len(files) == 1 and not options and (output := read_output(first)) is not None:
        return output
    if options.keys() <= {"radar", "frames"}:
        settings = Settings.make(**options)
        if settings.description or detect_format(first, InputLayout()) != "image":
            return _samples(files, settings)
    with tempfile.TemporaryDirectory() as folder:
        process(files, made := Path(folder, "result.npz"), **options)
        output = read_output(made)
        assert output is not None
        return output


def _is_archive(path: Path) -> bool:
    if not path.is_dir():
        return path.is_file() and is_archive_file(path)
    if any(map(is_archive_file, series_paths(path))):
        return True
    if series := [
        part.name for part in sorted(path.iterdir()) if part.is_dir() and series_paths(part)
    ]:
        raise InputError(f"{path} holds several series: open one of {', '.join(series)}")
    return False


def _dated(options: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value.astype("datetime64[us]").item() if isinstance(value, np.datetime64) else value
        for key, value in options.items()
    }


def _samples(files: tuple[Path, ...], settings: Settings) -> xarray.Dataset:
    description = settings.description or stored_description(files)
    if description is None:
        raise InputError(
            f"{files[0]} is not an output as Sinclair wrote it, and does not say which radar "
            'made it: for a recording, give radar="radar.toml"'
        )
    with contextlib.closing(open_recording(files, description)) as recording:
        start, stop = settings.span(recording.frames, files[0].name, "frames")
        if (stop - start) * recording.frame_bytes > _MOST_BYTES:
            most = math.floor(_MOST_BYTES / recording.frame_bytes)
            raise InputError(f"at most {most} frames are read at once: give frames=(start, stop)")
        blocks = list(recording.blocks(start, stop))
        raw, simulated, warnings = join(blocks), recording.simulated, list(recording.warnings)
        samples = np.array(raw.samples) if len(blocks) == 1 else raw.samples  # not a file's view
    columns = {
        "sequence": np.concatenate([np.arange(block.sequence, block.end) for block in blocks]),
        "time_ns": raw.time_ns,
        "flags": np.zeros(len(raw), np.uint8) if raw.flags is None else raw.flags,
    }
    if raw.pointing_rad is not None:
        columns["azimuth_rad"], columns["elevation_rad"] = raw.pointing_rad.T
    attributes = {
        "simulated": simulated,
        "warnings": list(map(str, warnings)),
        "warning_codes": codes_of(warnings),
        "flag_names": FLAG_NAMES,
        "radar": description.to_table(),
    }
    return dataset({"samples": Array(samples, description.block_axes, "")}, {}, columns, attributes)
