"""The source that runs one of the simulator's preset radars in real time.

Each read asks the simulator for the frames that have fallen due since the last one, and dates them
by the computer's clock. The demonstration radars use it, so the service runs without hardware.
"""

from __future__ import annotations

import dataclasses
import time
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..simulator import Faults, Simulator, make_simulator
from .base import Source, SourceContext, SourceTable

# A source that is further behind than this stops trying to catch up. It is a chosen limit, which
# rides out a short stall and still bounds the number of frames that one read must simulate.
_MOST_LAG_S = 0.5


class SimulatorConfig(SourceTable):
    """A simulated radar, which brings its own description."""

    kind: Literal["simulator"] = Field("simulator", description="The frames are simulated.")
    preset: str = Field(description='The name of the simulated radar, such as "chirp35".')
    seed: int = Field(0, ge=0, description="The seed of the simulator's random numbers.")
    calibrate: bool = Field(
        True, description="Calibrate the radar on simulated targets when it first starts."
    )
    faults: Faults = Field(Faults(), description="The faults that the simulated radar has.")

    def describe(self, given: Description | None, folder: Path) -> Description:
        if given is not None:
            raise InputError("a simulator describes itself: leave out the key radar")
        return make_simulator(self.preset, self.seed).description

    def open(self, context: SourceContext) -> Source:
        source = SimulatedSource(make_simulator(self.preset, self.seed, faults=self.faults))
        source.calibrates_itself = self.calibrate
        return source


class SimulatedSource(Source):
    """Gives a simulator's frames at the radar's frame rate.

    It never loses a frame. On a machine that cannot keep up, its schedule slips instead.
    """

    simulated = True
    simulator: Simulator

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self._period_s = simulator.description.frame_period_s
        self._next_due_s: float | None = None
        """When the next frame is due, on the monotonic clock."""
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        """The Unix time at which the monotonic clock read zero."""

    def read(self, timeout_s: float) -> RawBlock | None:
        now_s = time.monotonic()
        if self._next_due_s is None or now_s - self._next_due_s > _MOST_LAG_S:
            self._next_due_s = now_s
            self._epoch_ns = time.time_ns() - time.monotonic_ns()
        wait_s = self._next_due_s - now_s
        time.sleep(max(0.0, min(wait_s, timeout_s)))
        if wait_s > timeout_s:
            return None
        late_s = max(0.0, -wait_s)
        frames = 1 + int(late_s / self._period_s)
        due_s = self._next_due_s + np.arange(frames) * self._period_s
        self._next_due_s += frames * self._period_s
        self.state = "streaming"
        time_ns = self._epoch_ns + np.rint(due_s * 1e9).astype(np.int64)
        return dataclasses.replace(self.simulator.read(frames), time_ns=time_ns)
