"""A network analyser's sweeps, as frames of a stepped radar."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...frames import RawBlock
from ...layout import Ports
from ..contents import Sweep
from ..plan import Plan
from ..recording import Recording, make_block


class SweepFrames(Recording):
    """Each file is one frame, and is read when its turn comes."""

    def __init__(
        self, paths: Sequence[Path], first: Sweep, read: Callable[[Path], Sweep], plan: Plan
    ) -> None:
        layout, self._read = plan.layout, read
        if plan.frequency_hz is None:
            raise InputError(f'{paths[0]} holds a frequency sweep: it needs kind = "stepped"')
        self._plan, self._frequency_hz = plan, plan.frequency_hz
        self._driven = _mapped(layout.transmit_ports, plan.labels["transmit"], "transmit_ports")
        receive = layout.receive_ports or layout.transmit_ports
        self._receiving = _mapped(receive, plan.labels["channel"], "receive_ports")
        self.paths = tuple(paths)
        self.frames = len(paths)
        self.frame_bytes = 8 * int(np.prod(plan.shape))
        self.simulated = layout.simulated
        self._first = self._frame(first)

    def read(self, start: int, stop: int) -> RawBlock:
        chosen = range(start, min(stop, self.frames))
        frames = np.stack(
            [self._frame(self._read(self.paths[n])) if n else self._first for n in chosen]
        )
        return make_block(frames, start, self._plan.times_ns(start, len(frames)))

    def _frame(self, sweep: Sweep) -> NDArray[np.complex64]:
        path, have, network = sweep.path, sweep.frequency_hz, sweep.network
        if (highest := max(*self._driven, *self._receiving)) >= network.shape[1]:
            raise InputError(f"{path} has {network.shape[1]} port(s), so no port {highest + 1}")
        want, order = self._frequency_hz, np.argsort(have, kind="stable")
        slack = 0.01 * (want[1] - want[0])
        rows = order[np.minimum(np.searchsorted(have[order], want - slack), len(have) - 1)]
        if len(absent := np.flatnonzero(np.abs(have[rows] - want) > slack)):
            raise InputError(
                f"{path} has {len(have)} frequencies from {have.min():.9g} to {have.max():.9g} Hz, "
                f"but not {want[absent[0]]:.9g} Hz, which band_hz and steps ask for. "
                "sinclair inspect suggests an evenly stepped band"
            )
        chosen = network[np.ix_(rows, self._receiving, self._driven)]
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(chosen.T, np.complex64)


def _mapped(ports: Ports | None, polarizations: Sequence[str], key: str) -> list[int]:
    """Ports from 0. A channel that the radar does not use may read any."""
    numbers = [getattr(ports, name, None) if name != "unused" else 1 for name in polarizations]
    known = [number - 1 for number in numbers if number is not None]
    if len(known) < len(numbers):
        raise InputError(
            f"Touchstone needs the port of each of {', '.join(polarizations)}: under [input], "
            f"write {key} = {{ h = 1, v = 2 }} with your own ports"
        )
    if len(set(known)) < len(known) and "unused" not in polarizations:
        raise InputError(f"[input] {key} gives h and v the same port")
    return known
