"""A scene's echo against frequency, for each pulse of a frame, before the radar touches it."""

from __future__ import annotations

import math
import zlib
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from ...dsp.kernels.fft import fast_length
from ..core.description import Antenna
from .beam import bin_power, point_gain, sector_gain
from .faults import Faults
from .paths import as_seen
from .scene import NEAREST_M, Distributed, Matrix, Point, Scene, Speckle

Complex = NDArray[np.complex64]
Floats = NDArray[np.float64]

_SCATTERERS_PER_CELL = 4


def phasor(cycles: NDArray[Any]) -> Complex:
    """``exp(-2πj·cycles)``. Whole turns go in double precision, the rest in quick single."""
    angle = ((np.rint(cycles) - cycles) * (2 * math.pi)).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def gaussian(random: np.random.Generator, *shape: int) -> Complex:
    """Complex noise with a standard deviation of 1 in each part."""
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@dataclass(frozen=True, eq=False)
class FrequencySchedule:
    """When a radar sends which frequency."""

    frequency_hz: Floats
    """Evenly spaced, unless a sweep is bent."""
    time_s: Floats
    """``[pulse, frequency or 1]``, from the frame's start."""
    reach_m: float
    """The farthest range whose echo the receiver takes in."""


@dataclass(frozen=True, eq=False)
class _Cloud:
    target: Distributed
    bins: slice
    amplitude: NDArray[np.float32]
    mixing: Complex
    key: tuple[int, int]


class SceneEchoes:
    """A scene made ready for one radar. It never changes, so threads may share it."""

    def __init__(
        self,
        scene: Scene,
        waveform: FrequencySchedule,
        antenna: Antenna,
        law: int,
        seed: int,
        faults: Faults,
    ) -> None:
        self.scene, self._faults = scene, faults
        self._waveform, self._antenna, self._law, self._seed = waveform, antenna, law, seed
        frequency_hz = waveform.frequency_hz
        self._cycles_per_m = 2 * frequency_hz / speed_of_light
        self._fixed = np.zeros((1, 4, len(frequency_hz)), np.complex64)
        self._points: list[tuple[Point, Complex]] = []
        self._clouds: list[_Cloud] = []
        # Scatterers sit on the grid of ranges whose echoes one FFT sums.
        self._bins = fast_length(_SCATTERERS_PER_CELL * len(frequency_hz))
        bin_m = (len(frequency_hz) - 1) / (self._bins * np.ptp(self._cycles_per_m))
        self._bent: Complex | None = None
        if faults.sweep_bend:
            self._bent = phasor(np.outer(np.arange(self._bins) * bin_m, self._cycles_per_m))
        edges_m = (np.arange(min(self._bins, int(waveform.reach_m / bin_m)) + 1) - 0.5) * bin_m
        twins: Counter[int] = Counter()
        for target in scene.targets:
            if isinstance(target, Speckle):
                # Keyed by content, so that steady clutter stays put when a target joins it.
                digest = zlib.crc32(target.model_dump_json().encode())
                twins[digest] += 1
                self._add_cloud(target, edges_m, (digest, twins[digest]))
            else:
                self._add_point(target)
        if faults.clutter_m is not None:
            level = (faults.clutter_dbsm, 0.0)
            self._add_point(Matrix(range_m=faults.clutter_m, hh=level, vv=level))

    def frame(
        self, time_s: float, pointing_rad: tuple[float, float], random: np.random.Generator
    ) -> Complex:
        """``[pulse or 1, vec S, frequency]`` with the range law, in the frame that starts then."""
        total = self._fixed
        for target, matrices in self._points:
            if (gain := self._beam(target, pointing_rad)) > 1e-6:
                total = total + self._path(target, time_s, gain)[:, None] * matrices
        if self._clouds:
            total = total + self._speckle(time_s, pointing_rad, random)
        if self.scene.random_phase:
            total = total * phasor(random.random((len(self._waveform.time_s), 1, 1)))
        return self._shaken(total, time_s, random)

    def _shaken(self, total: Complex, time_s: float, random: np.random.Generator) -> Complex:
        faults, times_s = self._faults, time_s + self._waveform.time_s
        if faults.sway_m or faults.creep_m_s or faults.extra_range_m:
            total = total * phasor(faults.mast_m(times_s) * self._cycles_per_m)[:, None]
        if faults.phase_noise_deg:
            turns = random.normal(0, faults.phase_noise_deg / 360, (len(times_s), 1, 1))
            total = total * phasor(turns)
        return total

    def _add_point(self, target: Point) -> None:
        matrices = as_seen(target, self._waveform.frequency_hz, self._antenna, self._faults)
        single = np.ascontiguousarray(matrices.reshape(-1, 4).T, np.complex64)
        if target.velocity_m_s or (target.azimuth_deg, target.elevation_deg) != (None, None):
            self._points.append((target, single))
        else:
            self._fixed += self._path(target, 0.0, 1.0)[:, None] * single

    def _add_cloud(self, target: Distributed, edges_m: Floats, key: tuple[int, int]) -> None:
        power = bin_power(target, self._antenna, edges_m, self._law)
        if len(filled := np.flatnonzero(power > 1e-36)):
            bins = slice(filled[0], filled[-1] + 1)
            amplitude = np.sqrt(np.maximum(power[bins], 0) / 2).astype(np.float32)
            mixing = target.mixing().astype(np.complex64)
            self._clouds.append(_Cloud(target, bins, amplitude, mixing, key))

    def _beam(self, target: Point, pointing_rad: tuple[float, float]) -> float:
        bearings = zip((target.azimuth_deg, target.elevation_deg), pointing_rad, strict=True)
        offsets = [0 if deg is None else math.radians(deg) - axis for deg, axis in bearings]
        return point_gain(self._antenna, math.hypot(*offsets))

    def _path(self, target: Point, time_s: float, gain: float) -> Complex:
        range_m = np.full((1, 1), target.range_m)
        if target.velocity_m_s:
            gone_m = abs(target.velocity_m_s) * (time_s + self._waveform.time_s)
            if (travel_m := target.travel_m) is not None:
                gone_m -= 2 * travel_m * np.floor(gone_m / (2 * travel_m))
                gone_m = travel_m - np.abs(gone_m - travel_m)
            range_m = range_m + math.copysign(1, target.velocity_m_s) * gone_m
        seen = (range_m >= NEAREST_M) & (range_m <= self._waveform.reach_m)
        loss = gain * seen / np.maximum(range_m, NEAREST_M) ** self._law
        return phasor(range_m * self._cycles_per_m) * np.asarray(loss, np.float32)

    def _speckle(
        self, time_s: float, pointing_rad: tuple[float, float], random: np.random.Generator
    ) -> Complex:
        moving = any(c.target.velocity_m_s or c.target.spread_m_s for c in self._clouds)
        pulse_s = self._waveform.time_s.mean(axis=1, keepdims=True)
        grid = np.zeros((len(pulse_s) if moving else 1, 4, self._bins), np.complex64)
        for cloud in self._clouds:
            target, amplitude, draws = cloud.target, cloud.amplitude, random
            if target.sector_deg is not None:
                gain = sector_gain(self._antenna, target.sector_deg, pointing_rad[0])
                amplitude = amplitude * np.float32(gain)
            if target.steady:
                place = [round((angle + 7) * 1e6) for angle in pointing_rad]
                draws = np.random.default_rng([self._seed, *cloud.key, *place])
            scatterers = cloud.mixing @ (gaussian(draws, 3, len(amplitude)) * amplitude)
            if target.velocity_m_s or target.spread_m_s:
                velocity = draws.normal(target.velocity_m_s, target.spread_m_s, len(amplitude))
                cycles = (time_s + pulse_s) * (velocity * self._cycles_per_m.mean())
                scatterers = phasor(cycles)[:, None] * scatterers
            grid[..., cloud.bins] += scatterers
        if self._bent is not None:
            return grid @ self._bent
        spectrum = np.fft.fft(grid)[..., : len(self._cycles_per_m)]
        return np.asarray(spectrum, np.complex64)
