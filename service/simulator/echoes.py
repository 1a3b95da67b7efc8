"""A simulated scene's echo against frequency, for each pulse or sweep of a frame.

A point target at the range ``r`` gives ``S·exp(−j4πfr/c) / rⁿ``, where ``n`` is the *range
exponent*: 2, or 1 behind an amplifier that rises by 6 dB an octave. A distributed target is a
*cloud* of Gaussian scatterers on a fine grid of range *bins*, whose echoes one FFT sums. The
simulator gives the total to a front end (``frontends.py``), which adds what the radar does to it.
"""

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
from ..core.angles import difference_deg
from ..core.antenna import Antenna
from .beam import bin_power, mixing_as_seen, point_gain, sector_gain
from .faults import Faults
from .paths import as_seen
from .scene import NEAREST_M, Distributed, Matrix, Point, Scene, Speckle

Complex = NDArray[np.complex64]
Floats = NDArray[np.float64]

# A chosen value. More scatterers in a resolution cell are closer to a continuous target, but
# slower.
_SCATTERERS_PER_CELL = 4
# A point target is left out where the beam's two-way gain in amplitude is under this (-120 dB).
_MIN_BEAM_GAIN = 1e-6
# A bin with less power than this counts as empty. It is near the smallest single-precision number.
_MIN_BIN_POWER = 1e-36
# A random seed must be whole and not negative. So an angle is made positive by adding more than 2π,
# and is then counted in microradians.
_SEED_OFFSET_RAD = 7
_SEED_STEPS_PER_RAD = 1e6


def phasor(cycles: NDArray[Any]) -> Complex:
    """Return ``exp(−2πj·cycles)`` in single precision.

    Whole cycles are removed in double precision first, so that a long path keeps its phase.
    """
    angle = ((np.rint(cycles) - cycles) * (2 * math.pi)).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def gaussian(random: np.random.Generator, *shape: int) -> Complex:
    """Return complex Gaussian noise, with a standard deviation of 1 in each of I and Q."""
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@dataclass(frozen=True, eq=False)
class FrequencySchedule:
    """The frequencies that a radar sends in one frame, and the time at which it sends each."""

    frequency_hz: Floats
    """``[frequency]``: evenly spaced, unless the sweep is nonlinear."""
    time_s: Floats
    """``[pulse, frequency or 1]``: the time from the start of the frame."""
    reach_m: float
    """The farthest range whose echo the receiver takes in."""


@dataclass(frozen=True, eq=False)
class _ScattererCloud:
    """A distributed target, laid out on the grid of range bins."""

    target: Distributed
    bins: slice
    """The bins that the target fills."""
    amplitude: NDArray[np.float32]
    """``[bin]``: the standard deviation of I and of Q in hh."""
    mixing: Complex
    """``[4, 3]``: turns three independent Gaussians into (hh, hv, vh, vv)."""
    key: tuple[int, int]
    """This target's own part of the seed for steady scatterers."""


class SceneEchoes:
    """A scene, prepared for one radar. The object never changes, so threads may share it."""

    def __init__(
        self,
        scene: Scene,
        schedule: FrequencySchedule,
        antenna: Antenna,
        range_exponent: int,
        seed: int,
        faults: Faults,
    ) -> None:
        self.scene = scene
        self._faults = faults
        self._schedule = schedule
        self._whole_antenna = antenna
        self._antenna = antenna.at_frequency(float(schedule.frequency_hz.mean()))
        """The antenna at mid-band, which shapes the footprint of a distributed target."""
        self._range_exponent = range_exponent
        self._seed = seed
        frequency_hz = schedule.frequency_hz
        # The power of a target that fills the beam goes as the beamwidth squared.
        widths = antenna.beamwidth_at(frequency_hz) / self._antenna.beamwidth_rad
        self._beam_taper = widths.astype(np.float32)
        self._cycles_per_m = 2 * frequency_hz / speed_of_light
        # Points that stand still on the beam's axis are summed once. Others are redone each frame.
        self._fixed_echo = np.zeros((1, 4, len(frequency_hz)), np.complex64)
        self._changing_points: list[tuple[Point, Complex]] = []
        self._clouds: list[_ScattererCloud] = []
        # Scatterers sit on the grid of ranges whose echoes one FFT sums.
        self._bins = fast_length(_SCATTERERS_PER_CELL * len(frequency_hz))
        bin_m = (len(frequency_hz) - 1) / (self._bins * np.ptp(self._cycles_per_m))
        self._uneven_dft: Complex | None = None
        if faults.sweep_bend:  # the frequencies are uneven, so a matrix takes the FFT's place
            self._uneven_dft = phasor(np.outer(np.arange(self._bins) * bin_m, self._cycles_per_m))
        edges_m = (np.arange(min(self._bins, int(schedule.reach_m / bin_m)) + 1) - 0.5) * bin_m
        copies: Counter[int] = Counter()
        for target in scene.targets:
            if isinstance(target, Speckle):
                # The seed comes from the target's content and not its place in the list, so that
                # steady clutter stays the same when another target is added. Copies are counted.
                digest = zlib.crc32(target.model_dump_json().encode())
                copies[digest] += 1
                self._add_cloud(target, edges_m, (digest, copies[digest]))
            else:
                self._add_point(target)
        if faults.clutter_m is not None:
            level = (faults.clutter_dbsm, 0.0)
            self._add_point(Matrix(range_m=faults.clutter_m, hh=level, vv=level))

    def frame(
        self, time_s: float, pointing_rad: tuple[float, float], random: np.random.Generator
    ) -> Complex:
        """Return the echo ``[pulse or 1, element, frequency]`` of the frame that starts at a time.

        The elements are (hh, hv, vh, vv), and ``pointing_rad`` is (azimuth, elevation).
        """
        total = self._fixed_echo
        for target, matrices in self._changing_points:
            if (gain := self._beam_gain(target, pointing_rad)) > _MIN_BEAM_GAIN:
                total = total + self._propagation(target, time_s, gain)[:, None] * matrices
        if self._clouds:
            total = total + self._speckle(time_s, pointing_rad, random) * self._beam_taper
        if self.scene.random_phase:
            total = total * phasor(random.random((len(self._schedule.time_s), 1, 1)))
        return self._with_mast_faults(total, time_s, random)

    def _with_mast_faults(
        self, total: Complex, time_s: float, random: np.random.Generator
    ) -> Complex:
        """Return the echo with the mast's motion, the extra cable and the phase noise in it."""
        faults = self._faults
        times_s = time_s + self._schedule.time_s
        if faults.sway_m or faults.creep_m_s or faults.extra_range_m:
            total = total * phasor(faults.mast_m(times_s) * self._cycles_per_m)[:, None]
        if faults.phase_noise_deg:
            turns = random.normal(0, faults.phase_noise_deg / 360, (len(times_s), 1, 1))
            total = total * phasor(turns)
        return total

    def _add_point(self, target: Point) -> None:
        matrices = as_seen(target, self._schedule.frequency_hz, self._whole_antenna, self._faults)
        elements = np.ascontiguousarray(matrices.reshape(-1, 4).T, np.complex64)
        if target.velocity_m_s or (target.azimuth_deg, target.elevation_deg) != (None, None):
            self._changing_points.append((target, elements))
        else:
            self._fixed_echo += self._propagation(target, 0.0, 1.0)[:, None] * elements

    def _add_cloud(self, target: Distributed, edges_m: Floats, key: tuple[int, int]) -> None:
        power = bin_power(target, self._antenna, edges_m, self._range_exponent)
        power = power * self._antenna.overlap(edges_m[1:], self._schedule.frequency_hz.mean())
        if len(filled := np.flatnonzero(power > _MIN_BIN_POWER)):
            bins = slice(filled[0], filled[-1] + 1)
            amplitude = np.sqrt(np.maximum(power[bins], 0) / 2).astype(np.float32)
            mixing = mixing_as_seen(target, self._antenna).astype(np.complex64)
            self._clouds.append(_ScattererCloud(target, bins, amplitude, mixing, key))

    def _beam_gain(self, target: Point, pointing_rad: tuple[float, float]) -> float:
        """Return the beam's gain at a target. An angle that the target omits is on the axis."""
        bearings = zip((target.azimuth_deg, target.elevation_deg), pointing_rad, strict=True)
        offsets = [
            0 if deg is None else math.radians(difference_deg(deg, math.degrees(axis)))
            for deg, axis in bearings
        ]
        return point_gain(self._antenna, math.hypot(*offsets))

    def _propagation(self, target: Point, time_s: float, gain: float) -> Complex:
        """Return ``[pulse or 1, frequency]``: the phase and the loss to a target and back."""
        range_m = np.full((1, 1), target.range_m)
        if target.velocity_m_s:
            moved_m = abs(target.velocity_m_s) * (time_s + self._schedule.time_s)
            if (travel_m := target.travel_m) is not None:  # to and fro, as a triangular wave
                moved_m -= 2 * travel_m * np.floor(moved_m / (2 * travel_m))
                moved_m = travel_m - np.abs(moved_m - travel_m)
            range_m = range_m + math.copysign(1, target.velocity_m_s) * moved_m
        in_reach = (range_m >= NEAREST_M) & (range_m <= self._schedule.reach_m)
        loss = gain * in_reach / np.maximum(range_m, NEAREST_M) ** self._range_exponent
        return phasor(range_m * self._cycles_per_m) * np.asarray(loss, np.float32)

    def _speckle(
        self, time_s: float, pointing_rad: tuple[float, float], random: np.random.Generator
    ) -> Complex:
        """Return the echo ``[pulse or 1, element, frequency]`` of all the distributed targets."""
        moving = any(cloud.target.velocity_m_s or cloud.target.spread_m_s for cloud in self._clouds)
        pulse_s = time_s + self._schedule.time_s.mean(axis=1, keepdims=True)
        grid = np.zeros((len(pulse_s) if moving else 1, 4, self._bins), np.complex64)
        for cloud in self._clouds:
            grid[..., cloud.bins] += self._scatterers(cloud, pulse_s, pointing_rad, random)
        if self._uneven_dft is not None:
            return grid @ self._uneven_dft
        spectrum = np.fft.fft(grid)[..., : len(self._cycles_per_m)]
        return np.asarray(spectrum, np.complex64)

    def _scatterers(
        self,
        cloud: _ScattererCloud,
        pulse_s: Floats,
        pointing_rad: tuple[float, float],
        random: np.random.Generator,
    ) -> Complex:
        """Draw a cloud's scatterers, ``[element, bin]``, or ``[pulse, element, bin]`` if they move.

        Motion turns a scatterer's phase at the times ``pulse_s``, but leaves it in its bin.
        """
        target = cloud.target
        amplitude = cloud.amplitude
        if target.sector_deg is not None:
            gain = sector_gain(self._antenna, target.sector_deg, pointing_rad[0])
            amplitude = amplitude * np.float32(gain)
        if target.steady:  # the same scatterers come back whenever the antenna points the same way
            pointing = [
                round((angle + _SEED_OFFSET_RAD) * _SEED_STEPS_PER_RAD) for angle in pointing_rad
            ]
            random = np.random.default_rng([self._seed, *cloud.key, *pointing])
        scatterers = cloud.mixing @ (gaussian(random, 3, len(amplitude)) * amplitude)
        if target.velocity_m_s or target.spread_m_s:
            velocity = random.normal(target.velocity_m_s, target.spread_m_s, len(amplitude))
            cycles = pulse_s * (velocity * self._cycles_per_m.mean())
            scatterers = phasor(cycles)[:, None] * scatterers
        return scatterers
