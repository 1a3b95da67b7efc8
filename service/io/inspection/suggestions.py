"""The start of a ``radar.toml`` for a file. What the file does not tell is left as a comment."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ...core.description import Description
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.processing_options import Processing
from ..contents import StoredArray, VnaSweep
from ..framing.names import hints, order_by_name
from ..framing.pulses import sync_edges
from ..sample_signs import top_code
from ..waveform import Channel, Waveform
from .reference import MeasuredChirp, measure_chirp

_FASTEST_BEAT_HZ = 20e6  # faster records are taken for an oscilloscope's view of a chirp
_FEW = 8  # the most channels or receivers that an axis is taken to hold
_CHIRP = ["# band_hz = [?, ?]  # of the chirp, as it is sampled", "# carrier_hz = ?"]
_GUESS = "  # a guess"
_NO_REFERENCE = [
    "# If other files hold more channels, inspect them together. Without a ref channel:",
    "[pulse]",
    "# length_s = ?",
]
_FMCW = ["# excursion_hz = ?", "# carrier_hz = ?  # the sweep's centre"]
_ONE = 'channels = ["hh"]  # or what the sweeps hold in turn, as in ["hh", "vv"]; or a [polarizer]'


def for_description(description: Description) -> str:
    table = description.to_table()
    usual = {"input": InputLayout(), "processing": Processing()}
    for name, defaults in usual.items():
        table[name] = {k: v for k, v in table[name].items() if v != getattr(defaults, k)}
    return tomli_w.dumps({key: value for key, value in table.items() if value != {}})


def for_record(waveform: Waveform) -> str:
    rate, names = waveform.sample_rate_hz, [channel.name for channel in waveform.channels]
    if steps := _steps(waveform):
        return steps
    sync = next(filter(None, map(_as_sync, waveform.channels)), None) if names[1:] else None
    named = _named(names, ("h", "v", "ref")) or _named(names, ("h", "ref"))
    elements = [each.pop() for each in hints(names, ELEMENTS) if len(each) == 1]
    chirp = rate > _FASTEST_BEAT_HZ if rate else len(names) > 2
    chirp = bool(named) or (chirp and not elements and not sync)
    key = "samples_per_pulse" if chirp else "samples_per_sweep"
    length = waveform.channels[0].samples // waveform.segments
    lines = [f'kind = "{"chirp" if chirp else "fmcw"}"' + _GUESS * (not named), _rate(rate)]
    shown = _shown(waveform, named) if named else None
    if (first := waveform.channels[0]).gain == 1:
        lines[1] += _full_scale(next(first.chunks()))
    if waveform.segments > 1:
        lines.append(f"{key} = {length}  # one in each of {waveform.segments} segments")
    elif shown:
        lines.append(f"{key} = {shown.samples}  # after which the reference repeats")
    elif sync:
        lines.append(f"{key} = {sync[1]}  # for as long as {sync[0].name} is high")
    else:
        lines.append(f"# {key} = ?  # the record has {length}")
    # By place if names repeat.
    labels = names if len(set(names)) == len(names) else list(range(1, len(names) + 1))
    if chirp:
        roles = named or (["h", "v", "ref"] if len(names) > 2 else ["h", "ref"][: len(names)])
        band = shown and f"band_hz = {_toml(shown.band_hz)}  # measured on the reference"
        lines += [band or _CHIRP[0], _CHIRP[1], f"channels = {_toml(roles)}" + _GUESS * (not named)]
        if waveform.segments % 2 and waveform.segments > 1:
            lines.append('transmit = ["h"]  # as the pulses do not come in pairs')
        else:
            lines.append('transmit = ["h", "v"]  # a guess: the order of the pulses')
        if names[1:] and not named:
            chosen = _toml(labels[: len(roles)])
            lines += ["", "[input]", f"channels = {chosen}  # in the order of those above"]
        return _text(lines if names[1:] else [*lines, "", *_NO_REFERENCE])
    lines += _FMCW
    place = None if sync is None else waveform.channels.index(sync[0])
    beats = [label for at, label in enumerate(labels) if at != place]
    table = [] if place is None else [f"sync_channel = {_toml(labels[place])}"]
    if len(set(elements)) == len(beats) > 1:
        lines.append(f"channels = {_toml([e for e in ELEMENTS if e in elements])}")
    else:
        lines.append(_ONE)
        table += [f"channels = {_toml(beats[:1])}  # the beat signal"] * (len(names) > 1)
    return _text([*lines, *["", "[input]"] * bool(table), *table])


def _shown(waveform: Waveform, roles: Sequence[str]) -> MeasuredChirp | None:
    order = order_by_name([channel.name for channel in waveform.channels], roles)
    if order is None or waveform.sample_rate_hz is None:
        return None
    return measure_chirp(waveform.channels[order[-1]], waveform.segments, waveform.sample_rate_hz)


def _named(names: Sequence[str], roles: tuple[str, ...]) -> list[str] | None:
    try:
        return list(roles) if len(names) >= len(roles) and order_by_name(names, roles) else None
    except InputError:
        return None


def _as_sync(channel: Channel) -> tuple[Channel, int] | None:
    """A square wave, with the samples for which it is high: it leaps where a beat signal glides."""
    start = dataclasses.replace(channel, samples=min(channel.samples, 1 << 18))
    values = start.values(start.read(0, start.samples))
    if values.dtype.kind == "c" or not (np.abs(values) < 1e30).all():
        return None
    edges = sync_edges(start, "both")
    if len(edges) < 4 or np.median(np.diff(edges)) < 8:
        return None
    edges, values = edges[(edges >= 3) & (edges < len(values) - 2)], values.astype(np.float64)
    leaps = np.abs(values[edges + 2] - values[edges - 3]) / np.ptp(values)
    periods, highs = edges[2:] - edges[:-2], np.diff(sync_edges(start, "both"))[::2]
    steady = len(periods) and np.mean(np.abs(periods / np.median(periods) - 1) < 0.05) > 0.8
    glides = 5 * np.pi / np.median(np.diff(edges)) / 2  # what a sine of that period would cover
    square = steady and np.median(leaps) > max(0.5, min(0.9, 1.5 * glides))
    return (channel, int(np.quantile(highs, 0.1))) if square else None


def _steps(waveform: Waveform) -> str | None:
    """A table without headings or a rate that holds a sweep: by its first column, or its cells."""
    first, axis = waveform.channels[0], waveform.axis
    cells = first.read(0, 1).dtype.kind == "c"
    ends = [] if axis is None else [axis.read(at, at + 1)[0] for at in (0, axis.samples - 1)]
    in_hertz = bool(ends) and ends[0] > 0 and ends[1] - ends[0] > 1e3 * first.samples
    if not (in_hertz or (cells and waveform.format == "CSV" and waveform.sample_rate_hz is None)):
        return None
    lines = ['kind = "stepped"', f"band_hz = {_toml(ends)}" if in_hertz else "# band_hz = [?, ?]"]
    traces = len(waveform.channels) // (1 if cells else 2)
    lines += [f"steps = {first.samples}", 'transmit = ["h"]' + _GUESS]
    lines += [f"channels = {_toml(['h', 'v'] if traces == 2 else ['h'])}{_GUESS}", "", "[input]"]
    lines += [] if cells else ['# pairs = ?  # "ri", or "db" or "ma" with degrees']
    return _text(lines + ["channels = [1]  # which of the traces"] * (traces > 2))


def channel_axis(shape: tuple[int, ...]) -> int | None:
    """Of an array of frames, or a board's of frame, receiver, chirp and sample."""
    if len(shape) == 4 and shape[1] <= _FEW < shape[2]:
        return 1
    return len(shape) - 2 if len(shape) > 2 and shape[-2] <= _FEW else None


def for_array(array: StoredArray, elements: Sequence[str] | None) -> str:
    """``elements``: what several such files are named for."""
    shape, rate = array.shape, _rate(array.sample_rate_hz)
    rate += _full_scale(array.take(array.slowest_axis, range(1)))
    if len(shape) == 4 and shape[1] <= 2 and 1 < shape[2] <= _FEW:
        roles = ["h", "v", "ref", *["unused"] * (shape[2] - 3)] if shape[2] > 2 else ["h", "ref"]
        lines = ['kind = "chirp"' + _GUESS, rate, f"samples_per_pulse = {shape[-1]}", *_CHIRP]
        transmit = ["h", "v"][: shape[1]]
        order = f"transmit = {_toml(transmit)}", f"channels = {_toml(roles)}"
        return _text([*lines, *(line + _GUESS for line in order)])
    lines = ['kind = "fmcw"' + _GUESS, rate, f"samples_per_sweep = {shape[-1]}", *_FMCW]
    if array.dtype.kind == "c":
        lines.append("full_beat_band = true  # if the I/Q samples hold no negative beats")
    if elements:
        return _text([*lines, f"channels = {_toml([e for e in ELEMENTS if e in elements])}"])
    if len(shape) == 4:
        inner = ["receiver", "chirp"] if shape[1] <= shape[2] else ["chirp", "receiver"]
        lines += [_ONE, "# sweep_interval_s = 1e-4  # from chirp to chirp, for velocities", ""]
        lines += ["[input]", f"axes = {_toml(['frame', *inner, 'sample'])}"]
        lines += ["channels = [1]  # the receiver", "# burst_interval_s = 0.1  # frame to frame"]
    elif len(shape) == 3 and shape[1] > _FEW:
        lines += ["", '# A board\'s chirps take channels = ["hh"] in place of this table, and']
        lines += ['# axes = ["frame", "chirp", "sample"] under [input].']
        lines += ["[polarizer]", f"sweeps_per_period = {shape[1]}"]
    elif len(shape) == 3 and shape[1] > 1:
        sweeps = ["hh", "vv", "hv", "vh", *["unused"] * _FEW][: shape[1]]
        lines.append(f"channels = {_toml(sweeps)}  # in the order of your sweeps")
    else:
        lines.append(_ONE)
    return _text(lines)


def for_sweep(sweep: VnaSweep, elements: Sequence[str] | None) -> str:
    """``elements``: what several such files are named for."""
    lines = ['kind = "stepped"', *_band(np.unique(sweep.frequency_hz))]
    names = [trace.name for trace in sweep.traces]
    live = [trace for trace in sweep.traces if trace.values.any()] or list(sweep.traces)
    ports = {trace.ports for trace in live if trace.ports}
    if not elements and _named(names, ELEMENTS):
        return _text(lines)
    if not elements and len(ports) == len(live) and {(0, 0), (0, 1), (1, 0), (1, 1)} <= ports:
        lines += [
            "",
            "[input]",
            "transmit_ports = { h = 1, v = 2 }  # a guess: set them as you cabled them",
        ]
        return _text(lines + ["# receive_ports = { h = 3, v = 4 }  # if others"] * (len(live) > 4))
    sent, received = ({element[at] for element in elements or ["hh"]} for at in (1, 0))
    lines += [f"transmit = {_toml(sorted(sent))}", f"channels = {_toml(sorted(received))}"]
    lines[-2:] = [line + "  # or v: the file does not say" * (not elements) for line in lines[-2:]]
    # Two antennas are commoner than one, and show as a transmission.
    trace = next((t for t in live if t.ports and t.ports[0] > t.ports[1]), live[0])
    chosen = trace.name if names.count(trace.name) == 1 else sweep.traces.index(trace) + 1
    return _text([*lines, "", "[input]", f"channels = {_toml([chosen])}  # the trace"])


def _band(frequency_hz: NDArray[np.float64]) -> list[str]:
    """The longest stretch of even steps, as analysers can sweep in segments."""
    best, start, spacing = (0, 0), 0, np.diff(frequency_hz).tolist()
    for stop in range(1, len(frequency_hz)):
        if abs(spacing[stop - 1] - spacing[start]) > 0.005 * spacing[start]:
            start = stop - 1
        best = max(best, (start, stop), key=lambda span: span[1] - span[0])
    steps = best[1] - best[0] + 1
    uneven = f"  # the longest evenly spaced run of {len(frequency_hz)}"
    return [
        f"band_hz = {_toml([float(frequency_hz[end]) for end in best])}",
        f"steps = {steps}" + (uneven if steps < len(frequency_hz) else ""),
    ]


def _full_scale(samples: NDArray[Any]) -> str:
    top = top_code(samples)
    return f"\nfull_scale = {top}  # the converter's top code, by the look of it" if top else ""


def _rate(sample_rate_hz: float | None) -> str:
    if sample_rate_hz is None:
        return "# sample_rate_hz = ?  # the file does not say"
    return f"sample_rate_hz = {sample_rate_hz:.12g}"


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _text(lines: list[str]) -> str:
    return "\n".join(lines) + "\n"
