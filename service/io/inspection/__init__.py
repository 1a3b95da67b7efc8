"""Reports what files hold, for ``sinclair inspect``.

The report gives the format, the sample rate, the range of each channel, and the reader's warnings.
If no radar.toml is given, it also suggests one (``suggestions``), which ``trial`` can complete and
try. The report is plain JSON, whose keys the manual's page on input files lists.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.capabilities import capabilities_of
from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.diagnostics import codes_of
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..contents import Contents, StoredArray, StoredFrames, VnaSweep, array_waveform
from ..framing.channels import join_channels
from ..framing.names import element_of_each
from ..images import MatrixImage, open_image
from ..opening import detect_format, open_recording, read_file, stored_description
from ..readers import READERS
from ..waveform import CHUNK_SAMPLES, Waveform
from . import suggestions
from .statistics import ChannelStatistics, JsonObject

# An array is read in pieces of about this many values: a chosen chunk for each of four channels.
_PIECE_VALUES = 4 * CHUNK_SAMPLES
_PIECE_PIXELS = CHUNK_SAMPLES // 4  # An image has four elements in each pixel.


def inspect_file(
    paths: Path | Sequence[Path],
    layout: InputLayout,
    description: Description | None = None,
    band: str | None = None,
) -> JsonObject:
    """Return the report on a file, or on several files that make one recording.

    With a ``description``, the files are cut into that radar's frames, and the report's channels
    are the radar's. ``band`` chooses among the bands of an image.
    """
    files = [paths] if isinstance(paths, Path) else list(paths)
    if len(files) == 1 and (image := open_image(files[0], band)) is not None:
        found = _report_image(image)
    elif description is not None:
        found = _report_frames(files, description.model_copy(update={"input": layout}))
    else:
        found = _report_without_radar(files, layout)
    names = [str(path) for path in files]
    report: JsonObject = {
        "file": ", ".join(names),
        "files": names,
        "format": "",
        "sample_rate_hz": None,
        "channels": [],
        "warnings": [],
        "suggested_toml": None,
        **found,
    }
    return report | {"warning_codes": codes_of(report["warnings"])}


def _report_without_radar(files: Sequence[Path], layout: InputLayout) -> JsonObject:
    first = _read(files[0], layout)
    if (stored := stored_description(files)) is not None:
        report = _report_frames(files, stored)
        title = READERS[detect_format(files[0], layout)].title
        report["format"] = f"{title}, {report['format']}"
        return report | {"suggested_toml": suggestions.for_description(stored)}
    if isinstance(first, VnaSweep):
        return _report_sweep(first, files)
    others = (_read(path, layout) for path in files[1:])
    if isinstance(first, StoredArray) and not _looks_like_record(first):
        return _report_arrays([first, *others], files)
    parts = [_as_record(files[0], first), *map(_as_record, files[1:], others)]
    report = _report_record(join_channels(parts))
    return report | {"shape": list(first.shape)} if isinstance(first, StoredArray) else report


def _read(path: Path, layout: InputLayout) -> Contents:
    kind = detect_format(path, layout)
    if kind == "sigmf":  # It is no error to look at a recording that is still being written.
        layout = layout.model_copy(update={"drop_partial_frame": True})
    return read_file(path, kind, layout)


def _looks_like_record(array: StoredArray) -> bool:
    """Return whether an array is a vector, or a matrix of a few long channels."""
    shape = array.shape
    return len(shape) == 1 or (len(shape) == 2 and min(shape) <= suggestions.MOST_CHANNELS)


def _as_record(path: Path, contents: Contents) -> Waveform:
    if isinstance(contents, VnaSweep):
        raise InputError(f"{path}: a sweep cannot be joined with files of other kinds")
    if isinstance(contents, StoredFrames):
        known = ", ".join(r.title for r in READERS.values() if r.signature or r.suffix)
        raise InputError(
            f"{path} is in no format that Sinclair knows ({known}). If it holds plain binary "
            "frames, give --radar with a radar.toml that describes them under [binary]"
        )
    return array_waveform(contents) if isinstance(contents, StoredArray) else contents


def _report_record(waveform: Waveform) -> JsonObject:
    channels = []
    for channel in waveform.channels:
        statistics = ChannelStatistics(channel.name, channel.units)
        for stored in channel.chunks():
            statistics.add(channel.values(stored), channel.clipped(stored))
        channels.append(statistics.report())
    suggested = suggestions.for_record(waveform)
    warnings = list(waveform.warnings)
    if "sample_rate_hz" in suggested:  # A table that is taken for a sweep needs no rate.
        warnings += _warn_of_missing_rate(waveform.sample_rate_hz)
    return {
        "format": waveform.format,
        "sample_rate_hz": waveform.sample_rate_hz,
        "channels": channels,
        "segments": waveform.segments,
        "samples_per_segment": waveform.channels[0].samples // waveform.segments,
        "warnings": warnings,
        "suggested_toml": suggested,
    }


def _warn_of_missing_rate(sample_rate_hz: float | None) -> list[Diagnostic]:
    if sample_rate_hz is not None:
        return []
    message = "the file does not give its sample rate: set sample_rate_hz in radar.toml"
    return [Diagnostic("sample_rate_missing", message)]


def _report_arrays(contents: Sequence[Contents], files: Sequence[Path]) -> JsonObject:
    """Return the report on one array of frames, or on one such array for each element."""
    arrays = [array for array in contents if isinstance(array, StoredArray)]
    elements = element_of_each(files) if len(files) > 1 else None
    if len(arrays) < len(files) or (len(files) > 1 and elements is None):
        raise InputError(
            f"{files[0]} holds whole frames, so it is joined only with arrays that are named for "
            "other elements (hh, hv, vh, vv). Inspect each by itself"
        )
    channels: list[JsonObject] = []
    warnings: list[Diagnostic] = []
    for array in arrays:
        axis = suggestions.guess_channel_axis(array.shape)
        names = [array.name] if axis is None else [str(n + 1) for n in range(array.shape[axis])]
        channels += _report_channels(_pieces_of(array), names, axis)
        warnings += array.warnings
    first = arrays[0]
    return {
        "format": first.format,
        "sample_rate_hz": first.sample_rate_hz,
        "channels": channels,
        "shape": list(first.shape),
        "warnings": [*warnings, *_warn_of_missing_rate(first.sample_rate_hz)],
        "suggested_toml": suggestions.for_array(first, elements),
    }


def _pieces_of(array: StoredArray) -> Iterator[NDArray[Any]]:
    """Yield a whole array in slices along its slowest axis."""
    length = array.shape[array.slowest_axis]
    per_piece = max(1, _PIECE_VALUES * length // array.size)
    for start in range(0, length, per_piece):
        yield array.take(array.slowest_axis, range(start, min(start + per_piece, length)))


def _report_channels(
    pieces: Iterable[NDArray[Any]], names: Sequence[str], axis: int | None
) -> list[JsonObject]:
    """Return the statistics of each channel along ``axis``. If that is None, there is only one."""
    channels = [ChannelStatistics(name) for name in names]
    for piece in pieces:
        for index, channel in enumerate(channels):
            channel.add(piece if axis is None else piece.take(index, axis))
    return [channel.report() for channel in channels]


def _report_frames(files: Sequence[Path], description: Description) -> JsonObject:
    radar, axes = description.radar, description.block_axes
    capabilities = capabilities_of(radar)
    axis = axes.index("channel") if "channel" in axes else None
    names = ("beat",) if axis is None else capabilities.channels or ("h", "v")
    with open_recording(files, description) as recording:
        pieces = (block.samples for block in recording.blocks())
        return {
            "format": f"frames of a {radar.kind} radar",
            "sample_rate_hz": capabilities.sample_rate_hz,
            "channels": _report_channels(pieces, names, axis),
            "shape": [recording.frames, *radar.frame_shape],
            "channel_sources": [list(pair) for pair in recording.channel_sources],
            "simulated": recording.simulated,
            "warnings": list(recording.warnings),
        }


def _report_sweep(sweep: VnaSweep, files: Sequence[Path]) -> JsonObject:
    """Return the report on the first file's ``sweep``, which stands for all the files."""
    warnings = list(sweep.warnings)
    elements = None
    if len(files) > 1:
        elements = element_of_each(files)
        kind = "an element" if elements else "a frame"
        message = f"each of the {len(files)} files is {kind}; the figures are the first's"
        warnings.append(Diagnostic("first_file_inspected", message))
    return {
        "format": sweep.format,
        "channels": [
            ChannelStatistics(trace.name).add(trace.values).report() for trace in sweep.traces
        ],
        "band_hz": [float(sweep.frequency_hz.min()), float(sweep.frequency_hz.max())],
        "frequencies": len(sweep.frequency_hz),
        "warnings": warnings,
        "suggested_toml": suggestions.for_sweep(sweep, elements),
    }


def _report_image(image: MatrixImage) -> JsonObject:
    """Return the report on an image. An image of covariances gives the elements' powers."""
    units = "power" if image.averaged else ""
    elements = {
        (received, sent): ChannelStatistics("hv"[received] + "hv"[sent], units)
        for received, sent in np.ndindex(2, 2)
        if image.averaged or (received, sent) in image.elements
    }
    rows_per_piece = max(1, _PIECE_PIXELS // image.shape[1])
    for start in range(0, image.shape[0], rows_per_piece):
        stop = start + rows_per_piece
        if image.averaged:
            powers = np.diagonal(image.covariances(start, stop), axis1=2, axis2=3).real
            piece: NDArray[Any] = powers.reshape(*powers.shape[:2], 2, 2)
        else:
            piece = image.read(start, stop)
        for (received, sent), statistics in elements.items():
            statistics.add(piece[..., received, sent])
    return {
        "format": image.format,
        "channels": [statistics.report() for statistics in elements.values()],
        "shape": list(image.shape),
        "frequency_hz": image.frequency_hz,
        "warnings": list(image.warnings),
    }
