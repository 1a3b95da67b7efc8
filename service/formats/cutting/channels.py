"""Which of the files' channels is which of the radar's."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence

from ...errors import InputError
from ..plan import Plan
from ..waveform import Channel, Waveform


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
    return dataclasses.replace(
        best,
        paths=tuple(path for part in parts for path in part.paths),
        channels=[
            dataclasses.replace(channel, name=f"{part.paths[0].stem}:{channel.name}")
            for part in parts
            for channel in part.channels
        ],
        warnings=tuple(warning for part in parts for warning in part.warnings),
    )


def choose_channels(waveform: Waveform, plan: Plan, sync: Channel | None) -> list[Channel]:
    """The file's channels in the radar's order."""
    layout, names, shape = plan.layout, plan.channels, plan.shape
    # A switched FM-CW radar's sweeps follow each other in one channel, or have one each.
    counts = {shape[1]} if len(shape) == 3 else {1, len(names) or 1}
    counts = {count * (2 if layout.iq else 1) for count in counts}
    if layout.channels is not None:
        chosen = [find_channel(waveform, wanted) for wanted in layout.channels]
        if len(set(chosen)) < len(chosen):
            raise InputError("[input] channels names one channel twice")
    else:
        chosen = [channel for channel in waveform.channels if channel is not sync]
        chosen = (not layout.iq and _by_name(chosen, names)) or chosen
    if len(chosen) not in counts:
        wanted = " or ".join(str(count) for count in sorted(counts))
        roles = f" ({', '.join(names)})" if names else ""
        source = "[input] channels names" if layout.channels else f"{waveform.name} has"
        raise InputError(
            f"{source} {len(chosen)} channel(s) ({_listed(chosen)}), but this radar needs {wanted}"
            f"{roles}. Choose them with channels under [input], or give a file for each"
        )
    return chosen


def _by_name(channels: Sequence[Channel], names: Sequence[str]) -> list[Channel]:
    """Channels called after the radar's, as in h.csv, ref.csv and v.csv, need no order."""
    found = [
        [channel for channel in channels if name in re.split(r"[\W_]+", channel.name.lower())]
        for name in names
    ]
    chosen = [matches[0] for matches in found if len(matches) == 1]
    return chosen if len(set(chosen)) == len(names) else []


def find_channel(waveform: Waveform, wanted: int | str) -> Channel:
    def plain(name: str) -> str:
        return re.sub(r"\s+", "", name).casefold()

    if isinstance(wanted, int):
        found = list(waveform.channels[wanted - 1 : wanted])
    else:
        found = [
            channel
            for channel in waveform.channels
            if plain(wanted) in (plain(channel.name), *plain(channel.name).split(":"))
        ]
    if len(found) != 1:
        problem = "several channels" if found else "no channel"
        raise InputError(
            f"{waveform.name} has {problem} {wanted!r}; it has {_listed(waveform.channels)}"
        )
    return found[0]


def _listed(channels: Sequence[Channel]) -> str:
    return ", ".join(channel.name for channel in channels[:16]) + ", …" * (len(channels) > 16)
