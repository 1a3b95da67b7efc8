"""Which of the files' channels is which of the radar's."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ..frame_plan import FramePlan
from ..waveform import Channel, Waveform
from .names import contradicted, file_labels, folded, order_by_name, words


def join_channels(parts: Sequence[Waveform]) -> Waveform:
    """One record from a file for each channel. A channel is known by its file's name too."""
    if len(parts) == 1:
        return parts[0]
    best = min(parts, key=lambda part: (part.sample_rate_hz is None, part.rate_tolerance))
    for part in parts:
        if best.sample_rate_hz is not None:
            part.check_rate(best.sample_rate_hz, best.name, best.rate_tolerance)
        if part.segments != best.segments:
            raise InputError(
                f"{part.name} has {part.segments} segments, but {best.name} has {best.segments}"
            )
    labels = file_labels([part.paths[0] for part in parts])
    timed = next((part for part in parts if part.segment_time_s is not None), best)
    return dataclasses.replace(
        best,
        segment_time_s=timed.segment_time_s,
        captures=[each for part in parts for each in part.captures or [()]],
        alternatives=False,
        simulated=any(part.simulated for part in parts),
        paths=tuple(path for part in parts for path in part.paths),
        channels=[
            dataclasses.replace(channel, name=f"{label}:{channel.name}")
            for label, part in zip(labels, parts, strict=True)
            for channel in part.channels
        ],
        warnings=(*(note for part in parts for note in part.warnings), *_apart(parts, timed)),
    )


def _apart(parts: Sequence[Waveform], timed: Waveform) -> Iterator[Diagnostic]:
    """Files whose triggers differ were not sampled together."""
    if (times := timed.segment_time_s) is None or len(times) < 2:
        return
    for part in parts:
        own = part.segment_time_s
        if own is not None and np.abs(own - times).max() > 0.5 * np.diff(times).min():
            yield Diagnostic(
                "trigger_times_differ",
                f"{part.name} has other trigger times than {timed.name}: is it another capture?",
            )


class ChannelSelection(NamedTuple):
    channels: list[Channel]
    """In the radar's order; with ``iq``, two for each."""
    sources: tuple[tuple[str, str], ...]
    warnings: tuple[Diagnostic, ...]


def choose_channels(waveform: Waveform, plan: FramePlan, sync: Channel | None) -> ChannelSelection:
    """The file's channels in the radar's order: as listed, else by name, else as they come."""
    layout, shape = plan.layout, plan.shape
    # A switched FM-CW radar's sweeps follow each other in one channel, or have one each.
    counts = {shape[1]} if len(shape) == 3 else {1, plan.receivers, len(plan.channels) or 1}
    size = 2 if layout.iq else 1
    offered = [channel for channel in waveform.channels if channel is not sync]
    notes = []
    if layout.channels is not None:
        chosen = [find_channel(waveform, wanted) for wanted in layout.channels]
        if len(set(chosen)) < len(chosen):
            raise InputError("[input] channels names one channel twice")
    else:
        chosen = offered[:1] if waveform.alternatives else _by_name(offered, plan, max(counts))
        if left := [channel for channel in offered if channel not in chosen]:
            notes.append(
                Diagnostic(
                    "channels_left_out",
                    f"{waveform.name}: left out: {_listed(left)}. Choose with channels under "
                    "[input]",
                )
            )
    if len(chosen) not in {count * size for count in counts}:
        wanted = " or ".join(str(count * size) for count in sorted(counts))
        roles = f" ({', '.join(plan.channels)})" if plan.channels else ""
        source = "[input] channels names" if layout.channels else f"{waveform.name} has"
        raise InputError(
            f"{source} {len(chosen)} channel(s) ({_listed(chosen)}), but this radar needs {wanted}"
            f"{roles}. Choose them with channels under [input], or give a file for each"
        )
    names = [
        " + j ".join(c.name for c in chosen[at : at + size]) for at in range(0, len(chosen), size)
    ]
    sources = tuple(zip(plan.roles(len(names)), names, strict=True))
    named_for_others = len(names) > 1 and contradicted(names, plan.roles(len(names)))
    if layout.channels is not None and named_for_others:
        notes.append(
            Diagnostic(
                "channel_names_disagree",
                f"[input] channels is followed, though {', '.join(names)} are named otherwise",
            )
        )
    notes += _unequal_levels((channel.name, channel.level_db) for channel in chosen)
    return ChannelSelection(chosen, sources, tuple(notes))


def _unequal_levels(levels: Iterable[tuple[str, float]]) -> list[Diagnostic]:
    stated = dict(levels)
    if len(set(stated.values())) < 2:
        return []
    listed = ", ".join(f"{name} {level:+g} dB" for name, level in stated.items())
    return [
        Diagnostic(
            "channel_gains_differ", f"the receiver's gain differs, and is not taken out: {listed}"
        )
    ]


def _by_name(channels: list[Channel], plan: FramePlan, lanes: int) -> list[Channel]:
    groups = _pairs(channels) if plan.layout.iq else [[channel] for channel in channels]
    # In "Rx (H)" and "Rx (V)", what looks like a unit is the polarization.
    lettered = any(channel.units.upper() == "H" for channel in channels)
    names = [group[0].name + f" {group[0].units}" * lettered for group in groups]
    order = order_by_name(names, plan.roles(lanes)) if len(names) >= lanes > 1 else None
    if order is None and lanes == 1 < len(names):  # one element among several that are named
        order = order_by_name(names, plan.roles(1))
    return [channel for at in order or range(len(groups)) for channel in groups[at]]


def _pairs(channels: list[Channel]) -> list[list[Channel]]:
    """I and Q by their names, if every channel's says which it is; else as they come."""
    found: dict[tuple[str, ...], dict[int, Channel]] = {}
    halves = {"i": 0, "re": 0, "real": 0, "q": 1, "im": 1, "imag": 1}
    for channel in channels:
        own = [*words(channel.name), *re.findall(r"\d+", channel.name)]
        if len(half := {halves[word] for word in own if word in halves}) == 1:
            rest = tuple(word for word in own if word not in halves)
            found.setdefault(rest, {})[half.pop()] = channel
    if 2 * len(found) == len(channels) and all(len(pair) == 2 for pair in found.values()):
        return [[pair[0], pair[1]] for pair in found.values()]
    return [channels[at : at + 2] for at in range(0, len(channels), 2)]


def find_channel(waveform: Waveform, wanted: int | str) -> Channel:
    if isinstance(wanted, int):
        found = list(waveform.channels[wanted - 1 : wanted])
    else:
        found = [
            channel
            for channel in waveform.channels
            if folded(wanted) in (folded(channel.name), *re.split("[:/]", folded(channel.name)))
        ]
    if len(found) != 1:
        problem = "several channels" if found else "no channel"
        raise InputError(
            f"{waveform.name} has {problem} {wanted!r}; it has {_listed(waveform.channels)}"
        )
    return found[0]


def _listed(channels: Sequence[Channel]) -> str:
    return ", ".join(channel.name for channel in channels[:16]) + ", …" * (len(channels) > 16)
