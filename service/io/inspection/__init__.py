"""What a file holds, for ``sinclair inspect``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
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
from .statistics import ChannelStatistics, Report


def inspect_file(
    paths: Path | Sequence[Path],
    layout: InputLayout,
    description: Description | None = None,
    band: str | None = None,
) -> Report:
    """Plain JSON, of a file or of several that make one recording.

    With a ``description``, the channels are those of that radar's frames.
    """
    files = [paths] if isinstance(paths, Path) else list(paths)
    if len(files) == 1 and (image := open_image(files[0], band)) is not None:
        found = _image(image)
    elif description is not None:
        found = _frames(files, description.model_copy(update={"input": layout}))
    else:
        found = _unknown(files, layout)
    blank: Report = {"format": "", "sample_rate_hz": None, "channels": [], "warnings": []}
    names = [str(path) for path in files]
    report = {"file": ", ".join(names), "files": names, **blank, "suggested_toml": None, **found}
    return report | {"warning_codes": codes_of(report["warnings"])}


def _unknown(files: Sequence[Path], layout: InputLayout) -> Report:
    """Without a radar.toml."""

    def read(path: Path) -> Contents:
        # A look at a recording that is still being written is no error.
        kind = detect_format(path, layout)
        lenient = layout.model_copy(update={"drop_partial_frame": True})
        return read_file(path, kind, lenient if kind == "sigmf" else layout)

    first = read(files[0])
    if (stored := stored_description(files)) is not None:
        found, title = _frames(files, stored), READERS[detect_format(files[0], layout)].title
        suggested = suggestions.for_description(stored)
        return {**found, "format": f"{title}, {found['format']}", "suggested_toml": suggested}
    if isinstance(first, VnaSweep):
        return _sweep(first, files)
    if isinstance(first, StoredArray) and not _is_record(first):
        return _arrays([first, *map(read, files[1:])], files)
    parts = [_record(path, read(path) if n else first) for n, path in enumerate(files)]
    shape = {"shape": list(first.shape)} if isinstance(first, StoredArray) else {}
    return _waveform(join_channels(parts)) | shape


def _is_record(array: StoredArray) -> bool:
    return len(array.shape) == 1 or (len(array.shape) == 2 and min(array.shape) <= 8)


def _record(path: Path, contents: Contents) -> Waveform:
    if isinstance(contents, VnaSweep):
        raise InputError(f"{path}: a sweep cannot be joined with files of other kinds")
    if isinstance(contents, StoredFrames):
        known = ", ".join(r.title for r in READERS.values() if r.signature or r.suffix)
        raise InputError(
            f"{path} is in no format that Sinclair knows ({known}). If it holds plain binary "
            "frames, give --radar with a radar.toml that describes them under [binary]"
        )
    return array_waveform(contents) if isinstance(contents, StoredArray) else contents


def _waveform(waveform: Waveform) -> Report:
    statistics = [ChannelStatistics(channel.name, channel.units) for channel in waveform.channels]
    for channel, each in zip(waveform.channels, statistics, strict=True):
        for stored in channel.chunks():
            each.add(channel.values(stored), channel.clipped(stored))
    suggested, notes = suggestions.for_record(waveform), list(waveform.warnings)
    notes += _ask_for_rate(waveform.sample_rate_hz) if "sample_rate_hz" in suggested else []
    return {
        "format": waveform.format,
        "sample_rate_hz": waveform.sample_rate_hz,
        "channels": [each.report() for each in statistics],
        "segments": waveform.segments,
        "samples_per_segment": waveform.channels[0].samples // waveform.segments,
        "warnings": notes,
        "suggested_toml": suggested,
    }


def _ask_for_rate(sample_rate_hz: float | None) -> list[Diagnostic]:
    asked = Diagnostic(
        "sample_rate_missing",
        "the file does not give its sample rate: set sample_rate_hz in radar.toml",
    )
    return [asked] if sample_rate_hz is None else []


def _arrays(arrays: Sequence[Contents], files: Sequence[Path]) -> Report:
    """One array of frames, or one for each element."""
    stored = [array for array in arrays if isinstance(array, StoredArray)]
    elements = element_of_each(files) if len(files) > 1 else None
    if len(stored) < len(files) or (len(files) > 1 and elements is None):
        raise InputError(
            f"{files[0]} holds whole frames, so it is joined only with arrays that are named for "
            "other elements (hh, hv, vh, vv). Inspect each by itself"
        )
    first, channels, notes = stored[0], list[Report](), list[Diagnostic]()
    for array in stored:
        shape, axis = array.shape, suggestions.channel_axis(array.shape)
        along = array.slowest_axis
        step = max(1, 4 * CHUNK_SAMPLES * shape[along] // math.prod(shape))
        spans = (range(at, min(at + step, shape[along])) for at in range(0, shape[along], step))
        names = [array.name] if axis is None else [str(n + 1) for n in range(shape[axis])]
        channels += _along((array.take(along, span) for span in spans), names, axis)
        notes += array.warnings
    return {
        "format": first.format,
        "sample_rate_hz": first.sample_rate_hz,
        "channels": channels,
        "shape": list(first.shape),
        "warnings": [*notes, *_ask_for_rate(first.sample_rate_hz)],
        "suggested_toml": suggestions.for_array(first, elements),
    }


def _along(pieces: Iterable[NDArray[Any]], names: Sequence[str], axis: int | None) -> list[Report]:
    statistics = [ChannelStatistics(name) for name in names]
    for piece in pieces:
        for index, each in enumerate(statistics):
            each.add(piece if axis is None else piece.take(index, axis))
    return [each.report() for each in statistics]


def _frames(files: Sequence[Path], description: Description) -> Report:
    radar, axes = description.radar, description.block_axes
    axis = axes.index("channel") if "channel" in axes else None
    names = ("beat",) if axis is None else capabilities_of(radar).channels or ("h", "v")
    with open_recording(files, description) as recording:
        return {
            "format": f"frames of a {radar.kind} radar",
            "sample_rate_hz": capabilities_of(radar).sample_rate_hz,
            "channels": _along((block.samples for block in recording.blocks()), names, axis),
            "shape": [recording.frames, *radar.frame_shape],
            "channel_sources": [list(pair) for pair in recording.channel_sources],
            "simulated": recording.simulated,
            "warnings": list(recording.warnings),
        }


def _sweep(sweep: VnaSweep, files: Sequence[Path]) -> Report:
    """The first file stands for the rest."""
    frequency_hz, elements = sweep.frequency_hz, element_of_each(files) if files[1:] else None
    each = f"each of the {len(files)} files is {'an element' if elements else 'a frame'}"
    return {
        "format": sweep.format,
        "channels": [
            ChannelStatistics(trace.name).add(trace.values).report() for trace in sweep.traces
        ],
        "band_hz": [float(frequency_hz.min()), float(frequency_hz.max())],
        "frequencies": len(frequency_hz),
        "warnings": [
            *sweep.warnings,
            *[Diagnostic("first_file_inspected", f"{each}; the figures are the first's")]
            * (len(files) > 1),
        ],
        "suggested_toml": suggestions.for_sweep(sweep, elements),
    }


def _image(image: MatrixImage) -> Report:
    places = [(r, t) for r in (0, 1) for t in (0, 1) if image.averaged or (r, t) in image.elements]
    units = "power" * image.averaged
    statistics = {at: ChannelStatistics("hv"[at[0]] + "hv"[at[1]], units) for at in places}
    rows, step = image.shape[0], max(1, CHUNK_SAMPLES // 4 // image.shape[1])
    for start in range(0, rows, step):
        if image.averaged:
            powers = np.diagonal(image.covariances(start, start + step), axis1=2, axis2=3).real
            block: NDArray[Any] = powers.reshape(*powers.shape[:2], 2, 2)
        else:
            block = image.read(start, start + step)
        for at, each in statistics.items():
            each.add(block[..., *at])
    return {
        "format": image.format,
        "channels": [each.report() for each in statistics.values()],
        "shape": list(image.shape),
        "frequency_hz": image.frequency_hz,
        "warnings": list(image.warnings),
    }
