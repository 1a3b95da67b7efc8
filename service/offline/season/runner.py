"""The function behind ``sinclair reprocess``: it checks the options, and writes each series.

Everything that would stop the whole run is refused before any series is written. After that, a
recording or a series that fails is reported, and the rest go on.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ....calib.timeline import Timeline, time_of
from ...core.errors import InputError
from ...core.request import ProductRequest
from ...core.schema import validate
from ...io.archive.config import Series
from ...io.archive.reader import is_archive_file, series_paths
from ...io.archive.row_builder import ArchiveRow
from ...io.calibration_file import load_calibration
from ...processing.products.registry import PRODUCTS
from ..settings import Settings
from .finding import find_recordings
from .from_archive import recalibrated_rows
from .from_recordings import SeasonRows
from .output import Omission, SeriesSummary, require_new, write_series

Report = SeriesSummary | str | InputError
"""A series that has been written, a remark for the user, or something that was left out."""

_DEFAULT_EVERY_S = 60  # This is the interval that the manual suggests for a season.
_PATIENCE_S = 1.0  # The progress bar appears after this chosen time, so quick work shows none.


def reprocess(
    inputs: Sequence[Path],
    output: Path,
    *,
    calibration: Iterable[Path] = (),
    previous: Iterable[Path] = (),
    progress: bool = False,
    **options: Any,
) -> Iterator[Report]:
    """Write a series into ``output`` for each one that is asked for, and yield what to report.

    ``options`` are ``series`` or ``every_s``, ``radar_id``, and the options of ``process``.
    """
    for path in inputs:
        _refuse_folder_of_series(path)
    calibrations = [load_calibration(path) for path in calibration]
    timeline = Timeline(calibrations) if calibrations else None
    if timeline is not None and len(timeline.calibrations) > 1:
        yield from _describe(timeline)
    if any(_is_series(path) for path in inputs):
        yield from _from_archive(inputs, output, timeline, previous, options)
    elif previous:
        raise InputError("--previous is only for a series of the archive, and these are recordings")
    else:
        yield from _from_recordings(inputs, output, timeline, progress, options)


def _describe(timeline: Timeline) -> Iterator[str]:
    for one in timeline.calibrations:
        event = "measured" if one.measured else "does not say when it was measured, but was solved"
        yield f"Calibration {one.id} {event} {time_of(one):%Y-%m-%d %H:%M} UTC"


def _is_series(path: Path) -> bool:
    return path.is_dir() and any(map(is_archive_file, series_paths(path)))


def _refuse_folder_of_series(path: Path) -> None:
    """Refuse a radar's archive or a data folder, whose files would be taken for recordings."""
    inside = (folder for pattern in ("*/", "*/*/", "*/*/*/") for folder in path.glob(pattern))
    if series := next(filter(_is_series, inside), None):
        raise InputError(
            f"{path} holds series of the archive: name one, such as {series}, or else name the "
            "folder of raw recordings"
        )


def _from_archive(
    folders: Sequence[Path],
    output: Path,
    timeline: Timeline | None,
    previous: Iterable[Path],
    options: dict[str, Any],
) -> Iterator[Report]:
    if not all(map(_is_series, folders)):
        raise InputError("give either recordings or series of the archive, and not both")
    if options:
        flag = next(iter(options)).replace("_", "-")
        raise InputError(f"--{flag} cannot change rows that are archived: reprocess the recordings")
    if timeline is None:
        raise InputError("give the calibration that the archived rows are to take: --calibration")
    known = {one.id: one for one in (*map(load_calibration, previous), *timeline.calibrations)}
    targets = [output / folder.resolve().name for folder in folders]
    for target in targets:
        require_new(target)
    for folder, target in zip(folders, targets, strict=True):
        omissions: list[Omission] = []
        rows = recalibrated_rows(folder, known, timeline, omissions.append)
        yield from _write(target, rows, omissions)


def _from_recordings(
    inputs: Sequence[Path],
    output: Path,
    timeline: Timeline | None,
    progress: bool,
    options: dict[str, Any],
) -> Iterator[Report]:
    radar_id = options.pop("radar_id", None)
    wanted = _wanted_series(options)
    for series in wanted:
        require_new(output / series.label)
    settings = [Settings.make(**options, **one.request().model_dump()) for one in wanted]
    recordings, unusable = find_recordings(inputs, settings[0], radar_id)
    radar_id = radar_id or next((one.radar_id for one in recordings if one.radar_id), "")
    for series, its_settings in zip(wanted, settings, strict=True):
        its_timeline = timeline
        if timeline and len(timeline.calibrations) > 1 and PRODUCTS[series.product].sequential:
            # A calibration's absolute phase depends on where its targets stood, to the millimetre.
            its_timeline = Timeline(timeline.calibrations[:1])
            yield f"{series.label} takes only the first calibration, as a change looks like motion"
        omissions = list(unusable)
        shown = tqdm(recordings, series.label, disable=not progress, delay=_PATIENCE_S, leave=False)
        rows = SeasonRows(radar_id, series, its_settings, its_timeline).rows(
            shown, omissions.append
        )
        yield from _write(output / series.label, rows, omissions)


def _wanted_series(options: dict[str, Any]) -> Sequence[Series]:
    """Take the series out of the options, which then hold only the radar and the processing."""
    keys = ("every_s", *ProductRequest.model_fields)
    given = {key: options.pop(key) for key in keys if key in options}
    if (configured := options.pop("series", None)) is None:
        if "product" not in given:
            raise InputError("choose what the series is to hold with --product, such as sigma0")
        return [validate(Series, {"every_s": _DEFAULT_EVERY_S} | given, "options")]
    return [
        validate(Series, series.model_dump(exclude_defaults=True) | given, "options")
        for series in configured
    ]


def _write(folder: Path, rows: Iterable[ArchiveRow], omissions: list[Omission]) -> Iterator[Report]:
    try:
        yield write_series(folder, rows, omissions)
    except InputError as error:
        yield error
    yield from (InputError(str(omission)) for omission in omissions)
