"""Decides which of a record's channels is which of the radar's.

Swapped channels give a plausible but wrong scattering matrix, so names are heeded. The list under
``[input] channels`` decides if there is one. Otherwise the names of the files and the columns do,
through ``names``. Only channels whose names say nothing are taken in the order in which they come.

An input is one of the radar's signals. It is one channel of the record, or an I and a Q channel.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ..frame_plan import FramePlan
from ..waveform import Channel, Waveform
from .names import MOST_LISTED, file_labels, fold_name, names_contradict, order_by_name, split_words

# Two files disagree if a trigger's times differ by over this share of the shortest trigger
# interval. Past one half, a trigger lies nearer to another trigger of the other file.
_TRIGGER_TOLERANCE = 0.5
_IQ_WORDS = {"i": "I", "re": "I", "real": "I", "q": "Q", "im": "Q", "imag": "Q"}


def join_channels(parts: Sequence[Waveform]) -> Waveform:
    """Join the records of files that were sampled together. A channel becomes "file:channel"."""
    if len(parts) == 1:
        return parts[0]
    most_exact = min(parts, key=lambda part: (part.sample_rate_hz is None, part.rate_tolerance))
    for part in parts:
        _require_same_sampling(part, most_exact)
    timed = next((part for part in parts if part.segment_time_s is not None), most_exact)
    warnings = [warning for part in parts for warning in part.warnings]
    return dataclasses.replace(
        most_exact,
        segment_time_s=timed.segment_time_s,
        captures=[stamps for part in parts for stamps in part.captures or [()]],
        channels_are_alternatives=False,
        simulated=any(part.simulated for part in parts),
        paths=tuple(path for part in parts for path in part.paths),
        channels=list(_channels_with_file_names(parts)),
        warnings=(*warnings, *_warn_of_other_triggers(parts, timed)),
    )


def _require_same_sampling(part: Waveform, other: Waveform) -> None:
    if other.sample_rate_hz is not None:
        part.check_rate(other.sample_rate_hz, other.name, other.rate_tolerance)
    if part.segments != other.segments:
        raise InputError(
            f"{part.name} has {part.segments} segments, but {other.name} has {other.segments}"
        )


def _channels_with_file_names(parts: Sequence[Waveform]) -> Iterator[Channel]:
    labels = file_labels([part.paths[0] for part in parts])
    for label, part in zip(labels, parts, strict=True):
        for channel in part.channels:
            yield dataclasses.replace(channel, name=f"{label}:{channel.name}")


def _warn_of_other_triggers(parts: Sequence[Waveform], timed: Waveform) -> Iterator[Diagnostic]:
    """Yield a warning for each file whose triggers show that it was not sampled with ``timed``."""
    times = timed.segment_time_s
    if times is None or len(times) < 2:
        return
    tolerance_s = _TRIGGER_TOLERANCE * np.diff(times).min()
    for part in parts:
        part_times = part.segment_time_s
        if part_times is not None and np.abs(part_times - times).max() > tolerance_s:
            yield Diagnostic(
                "trigger_times_differ",
                f"{part.name} has other trigger times than {timed.name}: is it another capture?",
            )


class ChannelSelection(NamedTuple):
    """The channels of a record that the radar uses."""

    channels: list[Channel]
    """The channels in the radar's order. With ``[input] iq``, each input has two."""
    sources: tuple[tuple[str, str], ...]
    """For each input, its role in the radar and its name in the file."""
    warnings: tuple[Diagnostic, ...]


def choose_channels(waveform: Waveform, plan: FramePlan, sync: Channel | None) -> ChannelSelection:
    """Return the record's channels in the radar's order. ``sync`` is not chosen by default."""
    listed = plan.layout.channels
    if listed is None:
        chosen, warnings = _choose_by_default(waveform, plan, sync)
    else:
        chosen, warnings = [find_channel(waveform, wanted) for wanted in listed], []
        if len(set(chosen)) < len(chosen):
            raise InputError("[input] channels names one channel twice")
    per_input = 2 if plan.layout.iq else 1
    _require_count(waveform, plan, chosen, per_input)
    names = [
        " + j ".join(channel.name for channel in chosen[first : first + per_input])
        for first in range(0, len(chosen), per_input)
    ]
    roles = plan.roles(len(names))
    if listed is not None and len(names) > 1 and names_contradict(names, roles):
        message = f"[input] channels is followed, though {', '.join(names)} are named otherwise"
        warnings.append(Diagnostic("channel_names_disagree", message))
    warnings += _warn_of_unequal_gains(chosen)
    return ChannelSelection(chosen, tuple(zip(roles, names, strict=True)), tuple(warnings))


def _possible_inputs(plan: FramePlan) -> set[int]:
    """Return the numbers of inputs that the radar can take."""
    if plan.has_receiver_axis:
        return {plan.receivers}
    # A switched FM-CW radar's sweeps may follow each other in one input, or have one input each.
    return {1, plan.receivers, len(plan.channels) or 1}


def _choose_by_default(
    waveform: Waveform, plan: FramePlan, sync: Channel | None
) -> tuple[list[Channel], list[Diagnostic]]:
    """Return the channels to use if ``[input]`` lists none, and a warning of those left out."""
    offered = [channel for channel in waveform.channels if channel is not sync]
    chosen = offered[:1] if waveform.channels_are_alternatives else _order_channels(offered, plan)
    left_out = [channel for channel in offered if channel not in chosen]
    if not left_out:
        return chosen, []
    message = f"{waveform.name}: left out: {_listed(left_out)}. Choose with channels under [input]"
    return chosen, [Diagnostic("channels_left_out", message)]


def _order_channels(channels: list[Channel], plan: FramePlan) -> list[Channel]:
    """Return the channels that are named for the radar's inputs, or else all as they come."""
    inputs = _pair_iq(channels) if plan.layout.iq else [[channel] for channel in channels]
    # In headings such as "Rx (H)" and "Rx (V)", what looked like a unit is the polarization.
    if any(channel.units.upper() == "H" for channel in channels):
        names = [f"{group[0].name} {group[0].units}" for group in inputs]
    else:
        names = [group[0].name for group in inputs]
    needed = max(_possible_inputs(plan))
    order = None
    if len(names) > 1 and len(names) >= needed:
        order = order_by_name(names, plan.roles(needed))
    return [channel for index in order or range(len(inputs)) for channel in inputs[index]]


def _pair_iq(channels: list[Channel]) -> list[list[Channel]]:
    """Return pairs of I and Q: by name if every name says which it is, or else as they come."""
    pairs: dict[tuple[str, ...], dict[str, Channel]] = {}
    for channel in channels:
        words = [*split_words(channel.name), *re.findall(r"\d+", channel.name)]
        parts = {_IQ_WORDS[word] for word in words if word in _IQ_WORDS}
        if len(parts) == 1:
            rest_of_name = tuple(word for word in words if word not in _IQ_WORDS)
            pairs.setdefault(rest_of_name, {})[parts.pop()] = channel
    if 2 * len(pairs) == len(channels) and all(len(pair) == 2 for pair in pairs.values()):
        return [[pair["I"], pair["Q"]] for pair in pairs.values()]
    return [channels[first : first + 2] for first in range(0, len(channels), 2)]


def _require_count(
    waveform: Waveform, plan: FramePlan, chosen: Sequence[Channel], per_input: int
) -> None:
    counts = sorted(inputs * per_input for inputs in _possible_inputs(plan))
    if len(chosen) in counts:
        return
    needed = " or ".join(map(str, counts))
    roles = f" ({', '.join(plan.channels)})" if plan.channels else ""
    source = "[input] channels names" if plan.layout.channels else f"{waveform.name} has"
    raise InputError(
        f"{source} {len(chosen)} channel(s) ({_listed(chosen)}), but this radar needs {needed}"
        f"{roles}. Choose them with channels under [input], or give a file for each"
    )


def _warn_of_unequal_gains(channels: Sequence[Channel]) -> list[Diagnostic]:
    levels_db = {channel.name: channel.level_db for channel in channels}
    if len(set(levels_db.values())) <= 1:
        return []
    listed = ", ".join(f"{name} {level_db:+g} dB" for name, level_db in levels_db.items())
    message = f"the receiver's gain differs, and is not taken out: {listed}"
    return [Diagnostic("channel_gains_differ", message)]


def find_channel(waveform: Waveform, wanted: int | str) -> Channel:
    """Return the one channel that has a place (from 1), a name, or a file's or folder's name."""
    if isinstance(wanted, int):
        found = list(waveform.channels[wanted - 1 : wanted])
    else:
        found = [channel for channel in waveform.channels if _is_called(channel, wanted)]
    if len(found) != 1:
        problem = "several channels" if found else "no channel"
        raise InputError(
            f"{waveform.name} has {problem} {wanted!r}; it has {_listed(waveform.channels)}"
        )
    return found[0]


def _is_called(channel: Channel, wanted: str) -> bool:
    name = fold_name(channel.name)
    return fold_name(wanted) in (name, *re.split("[:/]", name))


def _listed(channels: Sequence[Channel]) -> str:
    """Return the channels' names for a message."""
    names = ", ".join(channel.name for channel in channels[:MOST_LISTED])
    return f"{names}, …" if len(channels) > MOST_LISTED else names
