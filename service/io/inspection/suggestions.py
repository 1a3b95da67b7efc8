"""Writes the radar.toml that ``sinclair inspect`` suggests for a file.

There is one function for each kind of contents. A line that rests on a guess says so in a comment.
A key that no file can tell is written as a comment, such as ``# carrier_hz = ?``, which ``trial``
then fills from ``--set``.
"""

from __future__ import annotations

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
from ..contents import StoredArray, Trace, VnaSweep
from ..framing.boards import MOST_RECEIVERS
from ..framing.names import find_hints, order_by_name
from ..sample_signs import guess_top_code
from ..waveform import Waveform
from .signals import MeasuredChirp, MeasuredSync, measure_chirp, measure_sync

# A short axis holds channels or receivers, by the same limit that the framing of boards uses.
MOST_CHANNELS = MOST_RECEIVERS
# These limits are chosen values, and they steer only a suggestion.
_FASTEST_BEAT_RATE_HZ = 20e6  # A faster record is taken for an oscilloscope's view of chirps.
_SMALLEST_STEP_HZ = 1e3  # An unnamed first column is in hertz if each row adds more than this.
_EVEN_STEPS = 0.005  # Frequency steps that differ by no more than this share count as even.

_GUESS = "  # a guess"
_BLANK_BAND = "# band_hz = [?, ?]  # of the chirp, as it is sampled"
_BLANK_CARRIER = "# carrier_hz = ?"
_BLANK_SWEEP = ["# excursion_hz = ?", "# carrier_hz = ?  # the sweep's centre"]
_BLANK_PULSE = [
    "# If other files hold more channels, inspect them together. Without a ref channel:",
    "[pulse]",
    "# length_s = ?",
]
_ONE_ELEMENT = (
    'channels = ["hh"]  # or what the sweeps hold in turn, as in ["hh", "vv"]; or a [polarizer]'
)
# The port pairs of a full two-port measurement (S11, S12, S21 and S22), counted from zero.
_TWO_PORTS = {(0, 0), (0, 1), (1, 0), (1, 1)}


def for_description(description: Description) -> str:
    """Return the radar that a file describes itself, without the keys that have their defaults."""
    table = description.to_table()
    for name, defaults in (("input", InputLayout()), ("processing", Processing())):
        table[name] = {k: v for k, v in table[name].items() if v != getattr(defaults, k)}
    return tomli_w.dumps({key: value for key, value in table.items() if value != {}})


def for_record(waveform: Waveform) -> str:
    """Return a suggestion for a record: a chirp or an FM-CW radar, unless it holds a sweep."""
    if (stepped := _for_unlabelled_sweep(waveform)) is not None:
        return stepped
    names = [channel.name for channel in waveform.channels]
    sync = None
    if len(names) > 1:
        sync = next(filter(None, map(measure_sync, waveform.channels)), None)
    named_roles = _roles_if_named(names, ("h", "v", "ref")) or _roles_if_named(names, ("h", "ref"))
    elements = [hint.pop() for hint in find_hints(names, ELEMENTS) if len(hint) == 1]
    rate_hz = waveform.sample_rate_hz
    # Without a rate, three channels or more are taken for a chirp radar's h, v and ref.
    looks_like_chirps = rate_hz > _FASTEST_BEAT_RATE_HZ if rate_hz else len(names) > 2
    if named_roles or (looks_like_chirps and not elements and not sync):
        return _join(_chirp_record_lines(waveform, named_roles, sync))
    return _join(_fmcw_record_lines(waveform, elements, sync))


def _chirp_record_lines(
    waveform: Waveform, named_roles: list[str] | None, sync: MeasuredSync | None
) -> list[str]:
    """Return the lines for a chirp radar. ``named_roles`` come from the channels' names."""
    count = len(waveform.channels)
    guess = "" if named_roles else _GUESS
    roles = named_roles or (["h", "v", "ref"] if count > 2 else ["h", "ref"][:count])
    chirp = _measure_reference(waveform, named_roles) if named_roles else None
    lines = [
        f'kind = "chirp"{guess}',
        *_sampling_lines(waveform),
        _length_line("samples_per_pulse", waveform, chirp, sync),
        f"band_hz = {_toml(chirp.band_hz)}  # measured on the reference" if chirp else _BLANK_BAND,
        _BLANK_CARRIER,
        f"channels = {_toml(roles)}{guess}",
    ]
    if waveform.segments > 1 and waveform.segments % 2:
        lines.append('transmit = ["h"]  # as the pulses do not come in pairs')
    else:
        lines.append('transmit = ["h", "v"]  # a guess: the order of the pulses')
    if count == 1:
        lines += ["", *_BLANK_PULSE]
    elif not named_roles:
        chosen = _toml(_channel_labels(waveform)[: len(roles)])
        lines += ["", "[input]", f"channels = {chosen}  # in the order of those above"]
    return lines


def _fmcw_record_lines(
    waveform: Waveform, elements: Sequence[str], sync: MeasuredSync | None
) -> list[str]:
    """Return the lines for an FM-CW radar. ``elements`` come from the channels' names."""
    lines = [
        f'kind = "fmcw"{_GUESS}',
        *_sampling_lines(waveform),
        _length_line("samples_per_sweep", waveform, None, sync),
        *_BLANK_SWEEP,
    ]
    beat_labels = _channel_labels(waveform)
    input_lines = []
    if sync is not None:
        sync_label = beat_labels.pop(waveform.channels.index(sync.channel))
        input_lines.append(f"sync_channel = {_toml(sync_label)}")
    if len(set(elements)) == len(beat_labels) > 1:
        lines.append(_elements_line(elements))
    else:
        lines.append(_ONE_ELEMENT)
        if len(waveform.channels) > 1:
            input_lines.append(f"channels = {_toml(beat_labels[:1])}  # the beat signal")
    return [*lines, "", "[input]", *input_lines] if input_lines else lines


def _channel_labels(waveform: Waveform) -> list[str | int]:
    """Return how ``[input]`` can refer to each channel: by name, or by place if names repeat."""
    names: list[str | int] = [channel.name for channel in waveform.channels]
    return names if len(set(names)) == len(names) else list(range(1, len(names) + 1))


def _sampling_lines(waveform: Waveform) -> list[str]:
    lines = [_rate_line(waveform.sample_rate_hz)]
    first = waveform.channels[0]
    if first.gain == 1:  # Only a converter's own codes can need full_scale.
        lines += _full_scale_lines(next(first.chunks()))
    return lines


def _length_line(
    key: str, waveform: Waveform, chirp: MeasuredChirp | None, sync: MeasuredSync | None
) -> str:
    """Return the line for the samples in a pulse or a sweep, from the best evidence there is."""
    length = waveform.channels[0].samples // waveform.segments
    if waveform.segments > 1:
        return f"{key} = {length}  # one in each of {waveform.segments} segments"
    if chirp:
        return f"{key} = {chirp.samples}  # after which the reference repeats"
    if sync:
        return f"{key} = {sync.high_samples}  # for as long as {sync.channel.name} is high"
    return f"# {key} = ?  # the record has {length}"


def _measure_reference(waveform: Waveform, roles: Sequence[str]) -> MeasuredChirp | None:
    """Measure the chirp in the channel that is named for the last of the roles, which is "ref"."""
    order = order_by_name([channel.name for channel in waveform.channels], roles)
    if order is None or waveform.sample_rate_hz is None:
        return None
    return measure_chirp(waveform.channels[order[-1]], waveform.segments, waveform.sample_rate_hz)


def _roles_if_named(names: Sequence[str], roles: Sequence[str]) -> list[str] | None:
    """Return the roles if the names settle an input for each of them, and otherwise None."""
    try:
        return list(roles) if len(names) >= len(roles) and order_by_name(names, roles) else None
    except InputError:
        return None


def _for_unlabelled_sweep(waveform: Waveform) -> str | None:
    """Return a stepped radar for a table that was read as a record, but seems to hold a sweep.

    The signs are a first column that looks like hertz, or complex cells without a sample rate.
    """
    first = waveform.channels[0]
    is_complex = first.read(0, 1).dtype.kind == "c"
    band_hz = _band_of_unnamed_axis(waveform)
    has_only_cells = is_complex and waveform.format == "CSV" and waveform.sample_rate_hz is None
    if not (band_hz or has_only_cells):
        return None
    traces = len(waveform.channels) if is_complex else len(waveform.channels) // 2
    lines = [
        'kind = "stepped"',
        f"band_hz = {_toml(band_hz)}" if band_hz else "# band_hz = [?, ?]",
        f"steps = {first.samples}",
        f'transmit = ["h"]{_GUESS}',
        f"channels = {_toml(['h', 'v'] if traces == 2 else ['h'])}{_GUESS}",
        "",
        "[input]",
    ]
    if not is_complex:
        lines.append('# pairs = ?  # "ri", or "db" or "ma" with degrees')
    if traces > 2:
        lines.append("channels = [1]  # which of the traces")
    return _join(lines)


def _band_of_unnamed_axis(waveform: Waveform) -> list[float] | None:
    """Return the ends of a table's unnamed first column, if they look like frequencies in hertz."""
    axis = waveform.unnamed_axis
    if axis is None:
        return None
    start, stop = (axis.read(row, row + 1)[0] for row in (0, axis.samples - 1))
    is_in_hertz = start > 0 and stop - start > _SMALLEST_STEP_HZ * waveform.channels[0].samples
    return [start, stop] if is_in_hertz else None


def guess_channel_axis(shape: tuple[int, ...]) -> int | None:
    """Return the axis of channels or receivers in an array of frames, or None if none is short."""
    if len(shape) == 4 and shape[1] <= MOST_CHANNELS < shape[2]:
        return 1  # The array is a board's [frame, receiver, chirp, sample].
    return len(shape) - 2 if len(shape) > 2 and shape[-2] <= MOST_CHANNELS else None


def for_array(array: StoredArray, elements: Sequence[str] | None) -> str:
    """Return a suggestion for an array of frames, from its shape.

    If there are several such files, ``elements`` are those that they are named for.
    """
    shape = array.shape
    first_slice = array.take(array.slowest_axis, range(1))
    sampling = [_rate_line(array.sample_rate_hz), *_full_scale_lines(first_slice)]
    if len(shape) == 4 and shape[1] <= 2 and 1 < shape[2] <= MOST_CHANNELS:
        return _join([f'kind = "chirp"{_GUESS}', *sampling, *_chirp_array_lines(shape)])
    lines = [f'kind = "fmcw"{_GUESS}', *sampling, f"samples_per_sweep = {shape[-1]}", *_BLANK_SWEEP]
    if array.dtype.kind == "c":
        lines.append("full_beat_band = true  # if the I/Q samples hold no negative beats")
    lines += [_elements_line(elements)] if elements else _fmcw_array_lines(shape)
    return _join(lines)


def _chirp_array_lines(shape: tuple[int, ...]) -> list[str]:
    """Return the lines for an array ``[frame, transmit, channel, sample]``."""
    _, transmitters, channels, samples = shape
    roles = ["h", "ref"] if channels == 2 else _pad_with_unused(["h", "v", "ref"], channels)
    return [
        f"samples_per_pulse = {samples}",
        _BLANK_BAND,
        _BLANK_CARRIER,
        f"transmit = {_toml(['h', 'v'][:transmitters])}{_GUESS}",
        f"channels = {_toml(roles)}{_GUESS}",
    ]


def _fmcw_array_lines(shape: tuple[int, ...]) -> list[str]:
    """Return the lines that say what an FM-CW radar's sweeps hold, by the array's middle axes."""
    if len(shape) == 4:  # The array is a radar board's, whose shorter middle axis is the receivers.
        middle = ["receiver", "chirp"] if shape[1] <= shape[2] else ["chirp", "receiver"]
        return [
            _ONE_ELEMENT,
            "# sweep_interval_s = 1e-4  # from chirp to chirp, for velocities",
            "",
            "[input]",
            f"axes = {_toml(['frame', *middle, 'sample'])}",
            "channels = [1]  # the receiver",
            "# burst_interval_s = 0.1  # frame to frame",
        ]
    sweeps = shape[1] if len(shape) == 3 else 1
    if sweeps > MOST_CHANNELS:
        return [
            "",
            '# A board\'s chirps take channels = ["hh"] in place of this table, and',
            '# axes = ["frame", "chirp", "sample"] under [input].',
            "[polarizer]",
            f"sweeps_per_period = {sweeps}",
        ]
    if sweeps > 1:
        roles = _pad_with_unused(["hh", "vv", "hv", "vh"], sweeps)
        return [f"channels = {_toml(roles)}  # in the order of your sweeps"]
    return [_ONE_ELEMENT]


def _pad_with_unused(roles: list[str], count: int) -> list[str]:
    """Return the first ``count`` roles, with "unused" for any beyond the list."""
    return [roles[index] if index < len(roles) else "unused" for index in range(count)]


def for_sweep(sweep: VnaSweep, elements: Sequence[str] | None) -> str:
    """Return a stepped radar for a vector network analyser's sweep.

    If there are several such files, ``elements`` are those that they are named for.
    """
    lines = ['kind = "stepped"', *_band_lines(np.unique(sweep.frequency_hz))]
    # An analyser fills the traces that it did not measure with zeros.
    measured = [trace for trace in sweep.traces if trace.values.any()] or list(sweep.traces)
    if not elements and _roles_if_named([trace.name for trace in sweep.traces], ELEMENTS):
        return _join(lines)
    ports = {trace.ports for trace in measured if trace.ports}
    if not elements and len(ports) == len(measured) and ports >= _TWO_PORTS:
        lines += [
            "",
            "[input]",
            "transmit_ports = { h = 1, v = 2 }  # a guess: set them as you cabled them",
        ]
        if len(ports) > len(_TWO_PORTS):
            lines.append("# receive_ports = { h = 3, v = 4 }  # if others")
        return _join(lines)
    return _join([*lines, *_one_trace_lines(sweep, measured, elements)])


def _one_trace_lines(
    sweep: VnaSweep, measured: Sequence[Trace], elements: Sequence[str] | None
) -> list[str]:
    """Return the lines for files of which one trace each is used."""
    remark = "" if elements else "  # or v: the file does not say"
    received = sorted({element[0] for element in elements or ["hh"]})
    sent = sorted({element[1] for element in elements or ["hh"]})
    # Two antennas are commoner than one, and their echo is a transmission such as S21.
    transmissions = [trace for trace in measured if trace.ports and trace.ports[0] > trace.ports[1]]
    trace = (transmissions or measured)[0]
    name_is_unique = [other.name for other in sweep.traces].count(trace.name) == 1
    label = trace.name if name_is_unique else sweep.traces.index(trace) + 1
    return [
        f"transmit = {_toml(sent)}{remark}",
        f"channels = {_toml(received)}{remark}",
        "",
        "[input]",
        f"channels = {_toml([label])}  # the trace",
    ]


def _band_lines(frequency_hz: NDArray[np.float64]) -> list[str]:
    """Return the longest stretch of even steps, because an analyser can sweep in segments."""
    steps_hz = np.diff(frequency_hz).tolist()
    best_first = best_last = first = 0
    for last in range(1, len(frequency_hz)):
        if abs(steps_hz[last - 1] - steps_hz[first]) > _EVEN_STEPS * steps_hz[first]:
            first = last - 1
        if last - first > best_last - best_first:
            best_first, best_last = first, last
    band_hz = [float(frequency_hz[best_first]), float(frequency_hz[best_last])]
    steps = best_last - best_first + 1
    remark = ""
    if steps < len(frequency_hz):
        remark = f"  # the longest evenly spaced run of {len(frequency_hz)}"
    return [f"band_hz = {_toml(band_hz)}", f"steps = {steps}{remark}"]


def _elements_line(elements: Sequence[str]) -> str:
    return f"channels = {_toml([element for element in ELEMENTS if element in elements])}"


def _full_scale_lines(samples: NDArray[Any]) -> list[str]:
    top_code = guess_top_code(samples)
    if top_code is None:
        return []
    return [f"full_scale = {top_code}  # the converter's top code, by the look of it"]


def _rate_line(sample_rate_hz: float | None) -> str:
    if sample_rate_hz is None:
        return "# sample_rate_hz = ?  # the file does not say"
    return f"sample_rate_hz = {sample_rate_hz:.12g}"


def _toml(value: object) -> str:
    """Return a number, a string or a list of them in TOML, which spells these as JSON does."""
    return json.dumps(value, ensure_ascii=False)


def _join(lines: list[str]) -> str:
    return "\n".join(lines) + "\n"
