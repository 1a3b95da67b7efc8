"""Turns the sweeps that a vector network analyser (VNA) saved into frames of a stepped radar.

Two choices are made. A trace is chosen for each element: by ``[input] channels``, by the traces'
names, or by the ports that lead to the antennas. Then the radar's own frequencies are picked from
the file's. Nothing is interpolated, so the file must hold every one of them.
"""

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
from .names import MOST_LISTED, element_of_each, fold_name, order_by_name

# A file's frequency may miss the radar's by this share of a step. It is a chosen allowance for
# rounding, which turns the phase by at most 3.6° at the unambiguous range.
_FREQUENCY_TOLERANCE = 0.01
# The chosen allowance for a column without a heading, which is only checked and never used.
_COLUMN_TOLERANCE = 0.05
_FREQUENCY_UNITS_HZ = (1, 1e3, 1e6, 1e9)  # Such a column may be in Hz, kHz, MHz or GHz.


class SweepRecording(Recording):
    """Files of sweeps, as successive frames. Each file must hold as many frames as the first.

    Only the ``first`` file has been read. ``read`` is called for each other file in its turn.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        first: VnaSweep,
        read: Callable[[Path], VnaSweep],
        plan: FramePlan,
    ) -> None:
        if plan.frequency_hz is None:
            raise InputError(f'{paths[0]} holds a frequency sweep: it needs kind = "stepped"')
        named = set(element_of_each(paths) or ())
        if len(named) > 1:
            raise InputError(
                f"the files are named for {', '.join(sorted(named))}, so they are not frames of "
                "one kind. Give the radar those elements, and [input] channels at most one trace"
            )
        self._plan = plan
        self._frequency_hz = plan.frequency_hz
        self._read_file = read
        self._first_frames = self._to_frames(first)
        self.paths = tuple(paths)
        self.frames = len(paths) * len(self._first_frames)
        self.frame_bytes = self._first_frames.itemsize * math.prod(plan.shape)
        self.simulated = plan.layout.simulated
        names = [trace.name for trace in _choose_traces(first, plan)]
        roles = _frame_roles(plan)
        if len(names) != len(roles):
            roles = plan.roles(len(names))
        self.channel_sources = tuple(zip(roles, names, strict=True))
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
        per_file = len(self._first_frames)
        stop = min(stop, self.frames)
        files = range(start // per_file, math.ceil(stop / per_file))
        whole_files = np.concatenate([self._frames_of_file(index) for index in files])
        frames = whole_files[start % per_file :][: stop - start]
        return make_block(frames, start, self._plan.times_ns(start, len(frames)))

    def _frames_of_file(self, index: int) -> NDArray[np.complex64]:
        if index == 0:
            return self._first_frames
        frames = self._to_frames(self._read_file(self.paths[index]))
        if len(frames) != len(self._first_frames):
            raise InputError(
                f"{self.paths[index]} holds {len(frames)} frames, but {self.paths[0]} holds "
                f"{len(self._first_frames)}: process them apart"
            )
        return frames

    def _to_frames(self, sweep: VnaSweep) -> NDArray[np.complex64]:
        traces = _choose_traces(sweep, self._plan)
        steps = _find_steps(sweep, self._frequency_hz)
        values = np.stack([trace.values[:, steps] for trace in traces], axis=1)
        if values.size % math.prod(self._plan.shape):
            raise InputError(
                f"{sweep.path} holds {len(values)} sweep(s) of {len(traces)} trace(s), which make "
                f"no whole frames of shape {self._plan.shape}"
            )
        with np.errstate(over="ignore"):  # A value that overflows is flagged later, as not finite.
            return values.reshape(-1, *self._plan.shape).astype(np.complex64)


def _find_steps(sweep: VnaSweep, wanted_hz: NDArray[np.float64]) -> NDArray[np.intp]:
    """Return the index of each wanted frequency in the sweep. Of repeats, the first is taken."""
    file_hz = sweep.frequency_hz
    tolerance_hz = _FREQUENCY_TOLERANCE * (wanted_hz[1] - wanted_hz[0])
    order = np.argsort(file_hz, kind="stable")
    nearest = np.searchsorted(file_hz[order], wanted_hz - tolerance_hz)
    indices: NDArray[np.intp] = order[np.minimum(nearest, len(file_hz) - 1)]
    absent_hz = wanted_hz[np.abs(file_hz[indices] - wanted_hz) > tolerance_hz]
    if len(absent_hz):
        raise InputError(
            f"{sweep.path} has {len(file_hz)} frequencies from {file_hz.min():.9g} to "
            f"{file_hz.max():.9g} Hz, but not {absent_hz[0]:.9g} Hz, which band_hz and steps "
            "ask for. sinclair inspect suggests an evenly stepped band"
        )
    return indices


def _frame_roles(plan: FramePlan) -> tuple[str, ...]:
    """Return what each trace of a frame holds: an element such as "hv", or else a label."""
    roles = []
    for sent in next(iter(plan.labels.values())):
        for received in plan.roles(plan.receivers):
            if received + sent in ELEMENTS:
                roles.append(received + sent)
            else:
                roles.append("unused" if received == "unused" else f"{received} ({sent})")
    return tuple(roles)


def _choose_traces(sweep: VnaSweep, plan: FramePlan) -> list[Trace]:
    """Return a trace for each role in a frame.

    There may instead be one for each receiver, if the transmitted states take turns by sweep.
    """
    layout, traces, roles = plan.layout, sweep.traces, _frame_roles(plan)
    # A description may have both keys, to read a CSV by its channels and Touchstone by its ports.
    if layout.channels is not None and (_is_csv(sweep) or layout.transmit_ports is None):
        chosen = list(dict.fromkeys(_find_trace(sweep, wanted) for wanted in layout.channels))
    elif order := order_by_name([trace.name.replace(":", " ") for trace in traces], roles):
        chosen = [traces[index] for index in order]
    elif _goes_by_ports(sweep, plan):
        ports = layout.trace_ports(plan.labels["transmit"], plan.labels["channel"])
        chosen = [_trace_between(sweep, pair) for pair in ports]
    else:
        chosen = list(traces)
    if len(chosen) not in (len(roles), plan.receivers):
        raise InputError(
            f"{sweep.path} offers {len(chosen)} trace(s) ({_listed(sweep)}), but this radar needs "
            f"{', '.join(roles)}. List them in that order with channels under [input]"
        )
    return chosen


def _is_csv(sweep: VnaSweep) -> bool:
    return bool(sweep.traces[0].columns)


def _goes_by_ports(sweep: VnaSweep, plan: FramePlan) -> bool:
    """Return whether the traces are S-parameters, among which the antennas' ports must choose."""
    if "transmit" not in plan.labels or not any(trace.ports for trace in sweep.traces):
        return False
    return bool(plan.layout.transmit_ports or plan.layout.receive_ports or len(sweep.traces) > 1)


def _parameter_name(ports: tuple[int, int]) -> str:
    return f"S{ports[0] + 1}{ports[1] + 1}"


def _trace_between(sweep: VnaSweep, ports: tuple[int, int]) -> Trace:
    """Return the S-parameter of the (receiving, driven) ports, which count from 0."""
    found = [trace for trace in sweep.traces if trace.ports == ports]
    if len(found) == 1:
        return found[0]
    if not _is_csv(sweep):  # A Touchstone file has a trace for every pair of its ports.
        port_count = math.isqrt(len(sweep.traces))
        raise InputError(f"{sweep.path} has {port_count} port(s), so no port {max(ports) + 1}")
    raise InputError(
        f"{sweep.path} has {len(found) or 'no'} traces of {_parameter_name(ports)}; it has "
        f"{_listed(sweep)}. Correct the ports, or name the traces with channels under [input]"
    )


def _find_trace(sweep: VnaSweep, wanted: int | str) -> Trace:
    """Return the one trace that an entry of ``[input] channels`` names or numbers."""
    key = fold_name(wanted) if isinstance(wanted, str) else wanted
    found = [trace for number, trace in enumerate(sweep.traces, 1) if key in _keys(trace, number)]
    if len(found) != 1:
        problem = "several traces" if found else "no trace"
        raise InputError(f"{sweep.path} has {problem} {wanted!r}; it has {_listed(sweep)}")
    return found[0]


def _keys(trace: Trace, number: int) -> list[int | str]:
    """Return all the folded names and the numbers by which a trace may be chosen."""
    keys: list[int | str] = [trace.name, *trace.name.split("_"), *(trace.columns or [number])]
    if trace.ports:
        keys.append(_parameter_name(trace.ports))
    return [fold_name(key) if isinstance(key, str) else key for key in keys]


def _listed(sweep: VnaSweep) -> str:
    """Return the traces' names for a message."""
    return ", ".join(trace.name for trace in sweep.traces[:MOST_LISTED])


def check_frequency_column(name: str, column: Channel, frequency_hz: NDArray[np.float64]) -> None:
    """Refuse a table whose unnamed first column is neither the radar's steps nor a row count."""
    values = column.read(0, min(column.samples, len(frequency_hz)))
    if values[0] in (0, 1) and (np.diff(values) == 1).all():
        return
    wanted_hz = frequency_hz[: len(values)]
    tolerance_hz = _COLUMN_TOLERANCE * (frequency_hz[1] - frequency_hz[0])
    if all(np.abs(values * unit - wanted_hz).max() > tolerance_hz for unit in _FREQUENCY_UNITS_HZ):
        raise InputError(
            f"{name}: its first column runs from {values[0]:.9g} to {values[-1]:.9g}, but band_hz "
            f"and steps ask for {wanted_hz[0]:.9g} to {wanted_hz[-1]:.9g} Hz there"
        )
