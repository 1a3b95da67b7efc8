"""What a file holds, for ``sinclair inspect``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...description import Description
from ...errors import InputError
from ...layout import InputLayout
from ..contents import Contents, StoredArray, StoredFrames, Sweep, array_waveform
from ..images import MatrixImage, open_image
from ..opening import detect_format, open_recording, read_file
from ..readers import READERS
from ..waveform import CHUNK_SAMPLES, Waveform
from . import suggestions
from .statistics import Report, Statistics


def inspect_file(path: Path, layout: InputLayout, description: Description | None = None) -> Report:
    """Plain JSON. With a ``description``, the channels are those of that radar's frames."""
    if (image := open_image(path)) is not None:
        found = _image(image)
    elif description is not None:
        found = _frames(path, description.model_copy(update={"input": layout}))
    else:
        kind = detect_format(path, layout)
        if kind == "sigmf":  # a look at a recording that is still being written is no error
            layout = layout.model_copy(update={"drop_partial_frame": True})
        found = _contents(path, read_file(path, kind, layout))
    blank: Report = {"format": "", "sample_rate_hz": None, "channels": [], "warnings": []}
    return {"file": str(path), **blank, "suggested_toml": None, **found}


def _contents(path: Path, contents: Contents) -> Report:
    if isinstance(contents, Sweep):
        return _sweep(contents)
    if isinstance(contents, StoredFrames):
        return _stored(path, contents)
    return _array(contents) if isinstance(contents, StoredArray) else _waveform(contents)


def _waveform(waveform: Waveform) -> Report:
    channels = []
    for channel in waveform.channels:
        statistics = Statistics(channel.name, channel.units)
        for stored in channel.chunks():
            statistics.add(channel.values(stored), channel.clipped(stored))
        channels.append(statistics.report())
    return {
        "format": waveform.format,
        "sample_rate_hz": waveform.sample_rate_hz,
        "channels": channels,
        "segments": waveform.segments,
        "samples_per_segment": waveform.channels[0].samples // waveform.segments,
        "warnings": [*waveform.warnings, *_ask_for_rate(waveform.sample_rate_hz)],
        "suggested_toml": suggestions.for_record(waveform),
    }


def _ask_for_rate(sample_rate_hz: float | None) -> list[str]:
    asked = "the file does not give its sample rate: set sample_rate_hz in radar.toml"
    return [asked] if sample_rate_hz is None else []


def _array(array: StoredArray) -> Report:
    shape = array.shape
    if len(shape) == 1 or (len(shape) == 2 and min(shape) <= 8):
        return {**_waveform(array_waveform(array)), "shape": list(shape)}
    axis = len(shape) - 2 if len(shape) > 2 and shape[-2] <= 8 else None
    # Along the axis that is the slowest on disk.
    along = len(shape) - 1 if array.format.startswith("MATLAB") else 0
    step = max(1, 4 * CHUNK_SAMPLES * shape[along] // math.prod(shape))
    pieces = (
        array.take(along, range(start, min(start + step, shape[along])))
        for start in range(0, shape[along], step)
    )
    names = [array.name] if axis is None else [str(n + 1) for n in range(shape[axis])]
    return {
        "format": array.format,
        "sample_rate_hz": array.sample_rate_hz,
        "channels": _along(pieces, names, axis),
        "shape": list(shape),
        "warnings": [*array.warnings, *_ask_for_rate(array.sample_rate_hz)],
        "suggested_toml": suggestions.for_array(shape, array.sample_rate_hz),
    }


def _along(pieces: Iterable[NDArray[Any]], names: Sequence[str], axis: int | None) -> list[Report]:
    statistics = [Statistics(name) for name in names]
    for piece in pieces:
        for index, each in enumerate(statistics):
            each.add(piece if axis is None else piece.take(index, axis))
    return [each.report() for each in statistics]


def _frames(path: Path, description: Description) -> Report:
    radar, axes = description.radar, description.block_axes
    axis = axes.index("channel") if "channel" in axes else None
    names = ("beat",) if axis is None else getattr(radar, "channels", ("h", "v"))
    with open_recording(path, description) as recording:
        return {
            "format": f"frames of a {radar.kind} radar",
            "sample_rate_hz": getattr(radar, "sample_rate_hz", None),
            "channels": _along((block.samples for block in recording.blocks()), names, axis),
            "shape": [recording.frames, *radar.frame_shape],
            "simulated": recording.simulated,
            "warnings": list(recording.warnings),
        }


def _stored(path: Path, stored: StoredFrames) -> Report:
    if stored.description is None:
        known = ", ".join(r.title for r in READERS.values() if r.signature or r.suffix)
        raise InputError(
            f"{path} is in no format that Sinclair knows ({known}). If it holds plain binary "
            "frames, give --radar with a radar.toml that describes them under [binary]"
        )
    found = _frames(path, stored.description)
    suggested = suggestions.for_description(stored.description)
    return {**found, "format": f"{stored.format}, {found['format']}", "suggested_toml": suggested}


def _sweep(sweep: Sweep) -> Report:
    frequency_hz, ports = sweep.frequency_hz, math.isqrt(len(sweep.traces))
    return {
        "format": sweep.format,
        "channels": [Statistics(trace.name).add(trace.values).report() for trace in sweep.traces],
        "band_hz": [float(frequency_hz.min()), float(frequency_hz.max())],
        "frequencies": len(frequency_hz),
        "suggested_toml": suggestions.for_network(frequency_hz, ports),
    }


def _image(image: MatrixImage) -> Report:
    statistics = {at: Statistics("hv"[at[0]] + "hv"[at[1]]) for at in sorted(image.elements)}
    rows, step = image.shape[0], max(1, CHUNK_SAMPLES // image.shape[1])
    for start in range(0, rows, step):
        block = image.read(start, start + step)
        for at, each in statistics.items():
            each.add(block[..., *at])
    return {
        "format": image.format,
        "channels": [each.report() for each in statistics.values()],
        "shape": list(image.shape),
        "frequency_hz": image.frequency_hz,
    }
