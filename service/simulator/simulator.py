"""A radar that makes raw samples of a scene."""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...calib import Calibration, Distortion
from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from .echoes import SceneEchoes
from .presets import PRESETS, Preset
from .scene import Scene

_BLOCK_FRAMES = 32


class Simulator:
    """A frame depends only on the seed, its number and the scene, so not on the block size."""

    def __init__(self, name: str, preset: Preset, seed: int, sequence: int = 0) -> None:
        self.name = name
        self.description = preset.description
        self.hardware = preset.hardware
        self.sequence = sequence
        """The next frame. It and all after it show the scene as it now is."""
        self._preset, self._seed = preset, seed
        preset.hardware.faults.check(self.description.radar)
        if (apart_s := preset.hardware.faults.pulse_interval_s) is not None:
            table = self.description.to_table() | {"pulse_interval_s": apart_s}
            self.description = Description.from_table(table, "the fault pulse_interval_s")
        self._frontend = preset.frontend(preset.hardware)
        self._lock, self._changing = threading.Lock(), threading.Lock()
        self._aim_rad: tuple[float, float] | None = None
        self.scene = preset.scene

    @property
    def distortion(self) -> Distortion:
        """The truth, with the radar's gain in it."""
        return self.hardware.cabled()

    @property
    def scene(self) -> Scene:
        """Any thread may set it. The setter does the slow work, and a bad scene changes nothing."""
        return self._echoes.scene

    @scene.setter
    def scene(self, scene: Scene) -> None:
        with self._changing:
            self._look(scene, self._aim_rad)

    def aim(self, azimuth_rad: float, elevation_rad: float) -> None:
        """Point the antenna, as a positioner does. Level ground is then seen at that angle."""
        with self._changing:
            if self._aim_rad != (azimuth_rad, elevation_rad):
                self._look(self.scene, (azimuth_rad, elevation_rad))

    def _look(self, scene: Scene, aim_rad: tuple[float, float] | None) -> None:
        law = 1 if self.hardware.range_law == "inverse" else 2
        antenna = self.description.antenna
        assert antenna is not None  # every preset has one
        if aim_rad is not None:
            incidence_deg = abs(90 + math.degrees(aim_rad[1]))
            antenna = antenna.model_copy(update={"incidence_deg": incidence_deg})
        waveform, faults = self._frontend.waveform, self.hardware.faults
        echoes = SceneEchoes(scene, waveform, antenna, law, self._seed, faults)
        with self._lock:
            self._echoes, self._aim_rad = echoes, aim_rad

    def truth(self) -> Calibration:
        """The perfect calibration, with the seed and the scene as its inputs."""
        scene = self.scene.model_dump(mode="json", exclude_none=True)
        has_plates = self.description.radar.transmit_states is not None
        return Calibration(
            self.distortion,
            "truth",
            created=None,
            range_law=self.hardware.range_law,
            settings=self.description.settings(),
            inputs=[{"simulator": self.name, "seed": self._seed, "scene": scene}],
            simulated=True,
            reference=self._frontend.delay_line,
            wave_plates=self.hardware.wave_plates if has_plates else None,
            instrument=self.hardware.faults.instrument(self.description.to_table()),
        )

    def twin(self) -> Simulator:
        """The same radar at the same moment, with an empty scene and noise of its own."""
        preset = dataclasses.replace(self._preset, scene=Scene())
        return Simulator(self.name, preset, self._seed + (1 << 64), self.sequence)

    def blocks(self, frames: int) -> Iterator[RawBlock]:
        """The next frames, a few at a time, so that memory stays constant."""
        for done in range(0, frames, _BLOCK_FRAMES):
            yield self.read(min(_BLOCK_FRAMES, frames - done))

    def read(self, frames: int) -> RawBlock:
        """The next frames. Their times count from frame 0."""
        if frames < 1:
            raise InputError(f"frames must be 1 or more, not {frames}")
        with self._lock:
            echoes, aim_rad, first = self._echoes, self._aim_rad, self.sequence
            self.sequence += frames
        numbers = np.arange(first, first + frames)
        times_s = numbers * self.description.frame_period_s
        scan = self.description.scan
        pointing_rad = np.zeros((frames, 2)) if scan is None else scan.pointing_rad(numbers)
        if aim_rad is not None:
            pointing_rad[:] = aim_rad
        samples = []
        for number, time_s, pointing in zip(numbers, times_s, pointing_rad.tolist(), strict=True):
            random = np.random.default_rng([self._seed, int(number)])
            echo = echoes.frame(time_s, pointing, random)
            samples.append(self._frontend.samples(echo, time_s, random))
        time_ns = np.rint(times_s * 1e9).astype(np.int64)
        pointed = None if scan is None else pointing_rad
        return RawBlock(np.stack(samples), first, time_ns, pointed, simulated=True)


def make_simulator(
    name: str, seed: int = 0, *, scene: Scene | None = None, **hardware: Any
) -> Simulator:
    """One of :data:`PRESETS`. Keywords replace fields of its :class:`Hardware`: ``noise=0``."""
    if name not in PRESETS:
        raise InputError(f"no simulated radar is called {name!r}: choose from {', '.join(PRESETS)}")
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}")
    preset = PRESETS[name]
    changed = dataclasses.replace(preset.hardware, **hardware)
    scene = preset.scene if scene is None else scene
    return Simulator(name, dataclasses.replace(preset, hardware=changed, scene=scene), seed)
