"""A network analyser's sweeps, as frames of a stepped radar."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.frames import RawBlock
from ..contents import Trace, VnaSweep
from ..frame_plan import FramePlan
from ..recording import Recording, make_block
from ..waveform import Channel
from .names import element_of_each, folded, order_by_name


class SweepRecording(Recording):
    """Each file holds a frame, or as many as the first does, and is read when its turn comes."""

    def __init__(
        self,
        paths: Sequence[Path],
        first: VnaSweep,
        read: Callable[[Path], VnaSweep],
        plan: FramePlan,
    ) -> None:
        if plan.frequency_hz is None:
            raise InputError(f'{paths[0]} holds a frequency sweep: it needs kind = "stepped"')
        if len(named := set(element_of_each(paths) or ())) > 1:
            raise InputError(
                f"the files are named for {', '.join(sorted(named))}, so they are not frames of "
                "one kind. Give the radar those elements, and [input] channels at most one trace"
            )
        self._plan, self._frequency_hz, self._read_file = plan, plan.frequency_hz, read
        self._first = self._frames(first)
        self.paths = tuple(paths)
        self.frames = len(paths) * len(self._first)
        self.frame_bytes = 8 * math.prod(plan.shape)
        self.simulated = plan.layout.simulated
        chosen = _choose(first, plan)
        roles = _elements(plan) if len(chosen) == len(_elements(plan)) else plan.roles(len(chosen))
        self.channel_sources = tuple(zip(roles, (trace.name for trace in chosen), strict=True))
        self.warnings = first.warnings
        if spare := len(first.frequency_hz) - len(plan.frequency_hz):
            self.warnings += (
                Diagnostic(
                    "frequencies_left_out",
                    f"{first.path}: {spare} of its {len(first.frequency_hz)} frequencies are "
                    "repeats or not among the radar's steps, and are left out",
                ),
            )

    def _read(self, start: int, stop: int) -> RawBlock:
        each, stop = len(self._first), min(stop, self.frames)
        files = [self._file(number) for number in range(start // each, -(-stop // each))]
        frames = np.concatenate(files)[start % each :][: stop - start]
        return make_block(frames, start, self._plan.times_ns(start, len(frames)))

    def _file(self, number: int) -> NDArray[np.complex64]:
        frames = self._frames(self._read_file(self.paths[number])) if number else self._first
        if len(frames) != len(self._first):
            raise InputError(
                f"{self.paths[number]} holds {len(frames)} frames, but {self.paths[0]} holds "
                f"{len(self._first)}: process them apart"
            )
        return frames

    def _frames(self, sweep: VnaSweep) -> NDArray[np.complex64]:
        chosen, have, want = _choose(sweep, self._plan), sweep.frequency_hz, self._frequency_hz
        slack, order = 0.01 * (want[1] - want[0]), np.argsort(have, kind="stable")
        rows = order[np.minimum(np.searchsorted(have[order], want - slack), len(have) - 1)]
        if len(absent := np.flatnonzero(np.abs(have[rows] - want) > slack)):
            raise InputError(
                f"{sweep.path} has {len(have)} frequencies from {have.min():.9g} to "
                f"{have.max():.9g} Hz, but not {want[absent[0]]:.9g} Hz, which band_hz and steps "
                "ask for. sinclair inspect suggests an evenly stepped band"
            )
        values = np.stack([trace.values[:, rows] for trace in chosen], axis=1)
        if values.size % math.prod(self._plan.shape):
            raise InputError(
                f"{sweep.path} holds {len(values)} sweep(s) of {len(chosen)} trace(s), which make "
                f"no whole frames of shape {self._plan.shape}"
            )
        with np.errstate(over="ignore"):
            return values.reshape(-1, *self._plan.shape).astype(np.complex64)


def _elements(plan: FramePlan) -> tuple[str, ...]:
    """What each place of a frame holds, the received polarization first."""
    sent, receivers = next(iter(plan.labels.values())), plan.roles(plan.receivers)
    return tuple(
        r + t if r + t in ELEMENTS else r if r == "unused" else f"{r} ({t})"
        for t in sent
        for r in receivers
    )


def _choose(sweep: VnaSweep, plan: FramePlan) -> list[Trace]:
    """A trace for each place of a frame; or for each channel, if the sweeps take turns."""
    layout, traces, roles = plan.layout, sweep.traces, _elements(plan)
    listed = ", ".join(trace.name for trace in traces[:16])
    networked = any(trace.ports for trace in traces) and "transmit" in plan.labels
    # One description may serve Touchstone by its ports, and a CSV by its columns.
    if layout.channels is not None and (traces[0].columns or layout.transmit_ports is None):
        chosen = list(dict.fromkeys(_find(sweep, wanted, listed) for wanted in layout.channels))
    elif order := order_by_name([trace.name.replace(":", " ") for trace in traces], roles):
        chosen = [traces[at] for at in order]
    elif networked and (layout.transmit_ports or layout.receive_ports or len(traces) > 1):
        driven, receiving = layout.ports(plan.labels["transmit"], plan.labels["channel"])
        chosen = [_between(sweep, (r, t), listed) for t in driven for r in receiving]
    else:
        chosen = list(traces)
    if len(chosen) not in (len(roles), plan.receivers):
        raise InputError(
            f"{sweep.path} offers {len(chosen)} trace(s) ({listed}), but this radar needs "
            f"{', '.join(roles)}. List them in that order with channels under [input]"
        )
    return chosen


def _between(sweep: VnaSweep, ports: tuple[int, int], listed: str) -> Trace:
    found = [trace for trace in sweep.traces if trace.ports == ports]
    if len(found) == 1:
        return found[0]
    if not sweep.traces[0].columns:
        count = math.isqrt(len(sweep.traces))
        raise InputError(f"{sweep.path} has {count} port(s), so no port {max(ports) + 1}")
    raise InputError(
        f"{sweep.path} has {len(found) or 'no'} traces of S{ports[0] + 1}{ports[1] + 1}; it has "
        f"{listed}. Correct the ports, or name the traces with channels under [input]"
    )


def _find(sweep: VnaSweep, wanted: int | str, listed: str) -> Trace:
    def plain(name: int | str) -> int | str:
        return folded(name) if isinstance(name, str) else name

    def names(place: int, trace: Trace) -> list[int | str]:
        parameter = [f"S{trace.ports[0] + 1}{trace.ports[1] + 1}"] if trace.ports else []
        return [trace.name, *trace.name.split("_"), *parameter, *(trace.columns or [place])]

    found = [t for n, t in enumerate(sweep.traces, 1) if plain(wanted) in map(plain, names(n, t))]
    if len(found) != 1:
        problem = "several traces" if found else "no trace"
        raise InputError(f"{sweep.path} has {problem} {wanted!r}; it has {listed}")
    return found[0]


def check_axis(name: str, axis: Channel, frequency_hz: NDArray[np.float64]) -> None:
    """Refuse a table whose unlabelled first column is not the radar's steps, in any unit."""
    have = axis.read(0, min(axis.samples, len(frequency_hz)))
    want, slack = frequency_hz[: len(have)], 0.05 * (frequency_hz[1] - frequency_hz[0])
    counts_rows = have[0] in (0, 1) and (np.diff(have) == 1).all()
    if not counts_rows and all(np.abs(have * u - want).max() > slack for u in (1, 1e3, 1e6, 1e9)):
        raise InputError(
            f"{name}: its first column runs from {have[0]:.9g} to {have[-1]:.9g}, but band_hz and "
            f"steps ask for {want[0]:.9g} to {want[-1]:.9g} Hz there"
        )
