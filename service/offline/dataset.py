"""Opens any of Sinclair's files as an xarray dataset: an output, the archive or a recording.

:func:`open_dataset` works out what kind of file it is given, and hands it to the right reader in
``io``. If a product is asked of a recording, it runs ``process`` into a temporary file and reads
that back, so that the numbers are those of ``sinclair process``.
"""

from __future__ import annotations

import contextlib
import glob
import math
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...clients.labelled import Array, dataset
from ..core.diagnostics import codes_of
from ..core.errors import InputError
from ..core.file_layout import InputLayout
from ..core.frames import RawBlock, join
from ..core.housekeeping import HOUSEKEEPING, SENSOR_DIM
from ..core.result import CALIBRATING, FLAG_NAMES
from ..core.schema import validate
from ..core.support.optional import require
from ..io.archive.bands import name_for_query, split_name
from ..io.archive.query import Query, read_history
from ..io.archive.reader import is_archive_file, series_paths
from ..io.opening import detect_format, open_recording, stored_description
from ..io.writers.read_back import read_output
from . import process
from .settings import Paths, Settings, as_paths

if TYPE_CHECKING:
    import xarray

# Raw samples are read into memory. This chosen limit (2 GiB) keeps a large recording from
# exhausting the memory by accident.
_MOST_SAMPLE_BYTES = 2 << 30


def open_dataset(path: Paths, **options: Any) -> xarray.Dataset:
    """Open an output, an archived series or a recording as an xarray dataset.

    What is returned depends on what ``path`` is:

    - An output of :func:`process`, in any format but a picture, gives its product. It takes no
      options.
    - A file of the archive, or the folder of one series, gives the rows that the archive's options
      choose.
    - A recording gives its raw ``samples``, if there are no options but ``radar`` and ``frames``.
    - A recording with any other option, or an image, gives what :func:`process` makes of it.

    Parameters
    ----------
    path : path or sequence of paths
        What to open. Several files are taken as one recording, such as a file for each channel.
    **options
        Any of the other parameters below. Those down to ``elevation_deg`` are for the archive,
        which also takes ``start_m``, ``stop_m`` and ``band_hz``. The rest are for a recording or an
        image, and :func:`process` describes each one.

    Returns
    -------
    xarray.Dataset
        The data with named axes, times and flags. ``attrs["warnings"]`` is a list of sentences.

    Other Parameters
    ----------------
    start, stop : datetime, numpy.datetime64, str or float, optional
        The period wanted, without ``stop`` itself. A time is in UTC unless it names a zone, and a
        number counts seconds since 1970.
    points : int, optional
        The most rows to give. Rows are picked from the period, and are not averaged.
    cells : int, optional
        For a picture: the most points on the longest axis. The extras are then left out.
    azimuth_deg, elevation_deg : float, optional
        Give only the rows that were taken at this pointing.
    radar, calibration, background, frames, recorded, band, band_hz
        What to read, and with which radar and calibration.
    product, start_m, stop_m, calibrated, looks, range_looks, subtract_noise, snr, gate_mode, fit
        The product, and its more common options.
    stack, interval, confidence, turn_deg, false_alarm_rate, max_targets, row_spacing_m, spreading
        The options of particular products.
    footprint
        How ``sigma0`` finds the surface.
    against, pin_time
        The row that the product ``coherence`` compares with.
    transmit_orientation_deg, transmit_ellipticity_deg
        The transmitted polarization of the product ``synthesis``.
    receive_orientation_deg, receive_ellipticity_deg
        The received polarization of the product ``synthesis``.
    window, padding, average, compression, range_law, doppler, suppress_fixed, gate
        The keys of ``[processing]`` that shape the range profiles.
    subtract_background, drop_bursts, permittivity, surface_m
        The keys of ``[processing]`` for the background, for RFI, and for ranges in ice or snow.
    correct_drift, drift_limit_db
        The keys of ``[processing]`` for a calibration that has a reference reflector.

    Raises
    ------
    InputError
        If xarray is not installed, the file cannot be read, an option is wrong, or more than 2 GiB
        of raw samples are asked for.

    Examples
    --------
    A network analyser takes eight frames of a trihedral at 3 m.

    >>> import numpy as np
    >>> from sinclair.service import Description, open_dataset
    >>> radar = Description.from_table({"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 64})
    >>> echo = np.exp(-4j * np.pi * np.linspace(9e9, 10e9, 64) * 3.0 / 299_792_458)
    >>> frame = np.eye(2)[:, :, None] * echo  # transmit, channel, step
    >>> np.save("run.npy", np.stack([frame] * 8))
    >>> open_dataset("run.npy", radar=radar)["samples"].dims
    ('frame', 'transmit', 'channel', 'step')
    >>> result = open_dataset("run.npy", radar=radar, product="matrices")
    >>> hh = abs(result["matrices"].sel(receive="h", transmit="h")).mean("frame")
    >>> print(f"{hh.idxmax('range_m').item():.1f} m")
    3.0 m
    """
    require("xarray", "files", "opening a dataset")
    files = as_paths(path)
    if not files:
        raise InputError("no file was named")
    # A name with no suffix may stand for the two files of a SigMF recording.
    if missing := [file for file in files if not file.exists() and file.suffix]:
        raise InputError(f"there is no file {missing[0]}")
    first = files[0]
    if len(files) == 1 and (_is_kept_by_band(first) or _is_archive(first)):
        query = validate(Query, _with_python_dates(options), "options")
        return read_history(_archive_path(first, query), query).to_xarray()
    if len(files) == 1 and not options and (output := read_output(first)) is not None:
        return output
    if options.keys() <= {"radar", "frames"}:
        settings = Settings.make(**options)
        if settings.description or detect_format(first, InputLayout()) != "image":
            return _raw_samples(files, settings)
    return _processed(files, options)


def _processed(files: tuple[Path, ...], options: dict[str, Any]) -> xarray.Dataset:
    """Return what :func:`process` makes of the files, by way of a temporary output."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.npz")
        process(files, path, **options)
        output = read_output(path)
        assert output is not None  # process has just written it
        return output


def _is_archive(path: Path) -> bool:
    """Return whether the path is an archive's file or series. Refuse a folder of many series."""
    if not path.is_dir():
        return path.is_file() and is_archive_file(path)
    if any(map(is_archive_file, series_paths(path))):
        return True
    series = [part.name for part in sorted(path.iterdir()) if part.is_dir() and series_paths(part)]
    if series:
        raise InputError(f"{path} holds several series: open one of {', '.join(series)}")
    return False


def _series_beside(path: Path) -> list[str]:
    """Return the names of the archived series in the folder that holds ``path``."""
    named_alike = path.parent.glob(f"{glob.escape(path.name)}*/")
    return [each.name for each in named_alike if any(map(is_archive_file, series_paths(each)))]


def _is_kept_by_band(path: Path) -> bool:
    """Return whether the path names a series that has only the folders of its bands."""
    return not path.exists() and any(split_name(n)[0] == path.name for n in _series_beside(path))


def _archive_path(path: Path, query: Query) -> Path:
    """Return the folder or the file that holds the band that a query asks for."""
    if path.is_file():
        if query.band_hz is not None:
            raise InputError("a file of the archive holds one band: leave band_hz out")
        return path
    path = path.absolute()
    return path.parent / name_for_query(path.name, query.band_hz, _series_beside(path))


def _with_python_dates(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with NumPy's dates as ``datetime``, which pydantic understands."""
    return {
        key: value.astype("datetime64[us]").item() if isinstance(value, np.datetime64) else value
        for key, value in options.items()
    }


def _raw_samples(files: tuple[Path, ...], settings: Settings) -> xarray.Dataset:
    """Return a recording's frames as the digitiser gave them, with their times and flags."""
    description = settings.description or stored_description(files)
    if description is None:
        raise InputError(
            f"{files[0]} is not an output as Sinclair wrote it, and does not say which radar "
            'made it: for a recording, give radar="radar.toml"'
        )
    with contextlib.closing(open_recording(files, description)) as recording:
        start, stop = settings.span(recording.frames, files[0].name, "frames")
        if (stop - start) * recording.frame_bytes > _MOST_SAMPLE_BYTES:
            most = math.floor(_MOST_SAMPLE_BYTES / recording.frame_bytes)
            raise InputError(f"at most {most} frames are read at once: give frames=(start, stop)")
        blocks = list(recording.blocks(start, stop))
        raw = join(blocks)
        simulated, warnings = recording.simulated, list(recording.warnings)
        # A single block may be a view of the file, which is about to be closed.
        samples = np.array(raw.samples) if len(blocks) == 1 else raw.samples
    columns = {
        "sequence": np.concatenate([np.arange(block.sequence, block.end) for block in blocks]),
        "time_ns": raw.time_ns,
        "flags": np.concatenate([_frame_flags(block) for block in blocks]),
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
    arrays = {"samples": Array(samples, description.block_axes, "")}
    if names := sorted(raw.housekeeping):
        values = np.stack([raw.housekeeping[name] for name in names], axis=1)
        arrays[HOUSEKEEPING] = Array(values, (description.block_axes[0], SENSOR_DIM), "")
    return dataset(arrays, {SENSOR_DIM: {"labels": names}}, columns, attributes)


def _frame_flags(block: RawBlock) -> NDArray[np.uint16]:
    """Return ``[frame]`` of the flags that a row of each frame would take from its block."""
    flags = np.full(len(block), CALIBRATING * block.calibrating, np.uint16)
    return flags if block.flags is None else flags | block.flags
