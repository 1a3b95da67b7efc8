"""The start of a ``radar.toml`` for a file. What the file does not tell is left as a comment."""

from __future__ import annotations

import json

import numpy as np
import tomli_w
from numpy.typing import NDArray

from ...description import Description
from ..waveform import Waveform

_FASTEST_BEAT_HZ = 20e6  # faster records are taken for an oscilloscope's view of a chirp
_CHIRP = ["# band_hz = [?, ?]  # of the chirp, as it is sampled", "# carrier_hz = ?"]
_FMCW = ["# excursion_hz = ?", "# carrier_hz = ?  # the sweep's centre"]
_SWITCHED = '# channels = ["hh", "vv", "hv", "vh"]  # the sweeps in turn; or else a [polarizer]'


def for_description(description: Description) -> str:
    return tomli_w.dumps(description.to_table())


def for_record(waveform: Waveform) -> str:
    rate, names = waveform.sample_rate_hz, [channel.name for channel in waveform.channels]
    chirp = rate > _FASTEST_BEAT_HZ if rate else len(names) > 2
    key = "samples_per_pulse" if chirp else "samples_per_sweep"
    length = waveform.channels[0].samples // waveform.segments
    lines = [f'kind = "{"chirp" if chirp else "fmcw"}"', _rate(rate)]
    if waveform.segments > 1:
        lines.append(f"{key} = {length}  # one in each of {waveform.segments} segments")
    else:
        lines.append(f"# {key} = ?  # the record has {length}")
    # By place if names repeat.
    labels = names if len(set(names)) == len(names) else list(range(1, len(names) + 1))
    if not chirp:
        lines += [*_FMCW, _SWITCHED]
        if len(names) > 1:
            lines += ["", "[input]", f"channels = {_toml(labels[-1:])}  # the beat signal"]
            lines.append(f"# sync_channel = {_toml(labels[0])}  # if its edges start the sweeps")
    elif len(names) == 1:
        lines += [*_CHIRP, 'channels = ["h", "v", "ref"]  # give a file for each, in this order']
    else:
        roles = ["h", "v", "ref"] if len(names) > 2 else ["h", "ref"]
        lines += [*_CHIRP, f"channels = {_toml(roles)}", "", "[input]"]
        lines.append(f"channels = {_toml(labels[: len(roles)])}  # in the order of those above")
    return _text(lines)


def for_array(shape: tuple[int, ...], sample_rate_hz: float | None) -> str:
    if len(shape) >= 4 and shape[-2] > 1:
        transmit = ["h", "v"][: shape[-3]]
        roles = (
            ["h", "v", "ref", *["unused"] * min(8, shape[-2] - 3)]
            if shape[-2] > 2
            else ["h", "ref"]
        )
        lines = ['kind = "chirp"', _rate(sample_rate_hz), f"samples_per_pulse = {shape[-1]}"]
        return _text(
            [*lines, *_CHIRP, f"transmit = {_toml(transmit)}", f"channels = {_toml(roles)}"]
        )
    lines = ['kind = "fmcw"', _rate(sample_rate_hz), f"samples_per_sweep = {shape[-1]}", *_FMCW]
    if len(shape) == 3 and shape[1] > 8:
        return _text([*lines, "", "[polarizer]", f"sweeps_per_period = {shape[1]}"])
    return _text([*lines, _SWITCHED])


def for_network(frequency_hz: NDArray[np.float64], ports: int) -> str:
    """For the longest stretch of even steps, as analysers can sweep in segments."""
    best, start, spacing = (0, 0), 0, np.diff(frequency_hz).tolist()
    for stop in range(1, len(frequency_hz)):
        if abs(spacing[stop - 1] - spacing[start]) > 0.005 * spacing[start]:
            start = stop - 1
        best = max(best, (start, stop), key=lambda span: span[1] - span[0])
    steps = best[1] - best[0] + 1
    uneven = f"  # the longest evenly spaced run of {len(frequency_hz)}"
    lines = [
        'kind = "stepped"',
        f"band_hz = {_toml([float(frequency_hz[end]) for end in best])}",
        f"steps = {steps}" + (uneven if steps < len(frequency_hz) else ""),
    ]
    if ports == 1:
        lines += ['transmit = ["h"]', 'channels = ["h"]', "", "[input]"]
        return _text([*lines, "transmit_ports = { h = 1 }"])
    lines += ["", "[input]", "# transmit_ports = { h = 1, v = 2 }  # as you cabled them"]
    if ports >= 4:
        lines.append("# receive_ports = { h = 3, v = 4 }  # if they are others")
    return _text(lines)


def _rate(sample_rate_hz: float | None) -> str:
    if sample_rate_hz is None:
        return "# sample_rate_hz = ?  # the file does not say"
    return f"sample_rate_hz = {sample_rate_hz:.12g}"


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _text(lines: list[str]) -> str:
    return "\n".join(lines) + "\n"
