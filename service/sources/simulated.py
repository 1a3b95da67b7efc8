"""A simulator, run in real time."""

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

_MOST_LAG_S = 0.5


class SimulatorConfig(SourceTable):
    kind: Literal["simulator"] = "simulator"
    preset: str
    seed: int = Field(0, ge=0)
    calibrate: bool = Field(True, description="At the first start, on simulated targets.")
    faults: Faults = Faults()

    def describe(self, given: Description | None, folder: Path) -> Description:
        if given is not None:
            raise InputError("a simulator describes itself: leave out the key radar")
        return make_simulator(self.preset, self.seed).description

    def open(self, place: SourceContext) -> Source:
        source = SimulatedSource(make_simulator(self.preset, self.seed, faults=self.faults))
        source.calibrates_itself = self.calibrate
        return source


class SimulatedSource(Source):
    """It never loses a frame: on a machine that cannot keep up, its clock slips instead."""

    simulated = True
    simulator: Simulator

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self._period_s = simulator.description.frame_period_s
        self._due_s: float | None = None
        self._epoch_ns = time.time_ns() - time.monotonic_ns()

    def read(self, timeout_s: float) -> RawBlock | None:
        now_s = time.monotonic()
        if self._due_s is None or now_s - self._due_s > _MOST_LAG_S:
            self._due_s = now_s
            self._epoch_ns = time.time_ns() - time.monotonic_ns()
        wait_s = self._due_s - now_s
        time.sleep(max(0.0, min(wait_s, timeout_s)))
        if wait_s > timeout_s:
            return None
        frames = 1 + int(max(0.0, -wait_s) / self._period_s)
        since_s = self._due_s + np.arange(frames) * self._period_s
        self._due_s += frames * self._period_s
        self.state = "streaming"
        time_ns = self._epoch_ns + np.rint(since_s * 1e9).astype(np.int64)
        return dataclasses.replace(self.simulator.read(frames), time_ns=time_ns)
