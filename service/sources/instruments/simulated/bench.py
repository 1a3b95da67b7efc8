"""A user's own radar as a simulated one, wired to a simulated instrument."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from .....calib import Distortion
from .....dsp.capabilities import capabilities_of
from ....core.description import Antenna, Description
from ....core.errors import InputError
from ....simulator import PRESETS, Hardware, Scene, Simulator, Sphere, Surface
from ....simulator.echoes import Complex, FrequencySchedule, gaussian, phasor
from ....simulator.frontends import Frontend
from ....simulator.presets import Preset
from ....simulator.shapes import to_complex
from ..analyser import ports_of
from ..oscilloscope import inputs_of
from . import analyser, oscilloscope
from .server import ScpiServer

Bench = tuple[Simulator, ScpiServer]

_LONGEST_S = 5.0
_HORN = Antenna(beamwidth_deg=10)


class _SwitchedFrontend(Frontend):
    """A horn on each port, and a sweep for each that transmits."""

    def __init__(self, description: Description, hardware: Hardware) -> None:
        radar, unit = description.radar, {"h": (1, 0), "v": (0, 1), "unused": (0, 0)}
        frequency_hz, labels = radar.frequency_hz, radar.frame_labels
        sent = np.array([unit[name] for name in labels["transmit"]])
        taken = np.array([[unit[name] for name in labels["channel"]]] * len(sent))
        sweeps = np.arange(len(sent))[:, None] + np.arange(len(frequency_hz)) / len(frequency_hz)
        time_s = sweeps * radar.frame_duration_s / len(sent)
        unambiguous_m = speed_of_light / (2 * (frequency_hz[1] - frequency_hz[0]))
        reach_m = 0.95 * unambiguous_m - max(0, radar.range_offset_m)
        super().__init__(hardware, FrequencySchedule(frequency_hz, time_s, reach_m), sent, taken)
        self._cables = phasor(frequency_hz * (2 * radar.range_offset_m / speed_of_light))

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        noise = gaussian(random, *received.shape) * np.float32(self._hardware.noise / np.sqrt(2))
        return np.asarray(received * (source * self._cables)[:, None] + noise)


def _two_horns(description: Description) -> Preset:
    """Its faults are invented: unlike gains, cross-talk near -24 dB, and 40 ps between cables."""
    frequency_hz = description.radar.frequency_hz
    late = np.exp(-2j * np.pi * (frequency_hz - frequency_hz.mean()) * 40e-12)
    receive = [[1, to_complex(-24, 60)], [to_complex(-26, -35), to_complex(-1.3, 40)]]
    transmit = [[1, to_complex(-23, 20)], [to_complex(-25, 100), to_complex(0.8, -25)]]
    cables = np.stack([np.ones_like(late), late], axis=1)
    distortion = Distortion(
        0.5 * cables[:, :, None] * receive, transmit * cables[:, None, :], frequency_hz
    )
    hardware = Hardware(distortion, "inverse_square", 1e-6, drift_db=0.02, drift_deg=1)
    antenna = description.antenna or _HORN
    if (programme := description.programme) is not None and programme.elevations_deg[0] < 0:
        incidence_deg = abs(90 + float(programme.elevations_deg[0]))
        antenna = antenna.model_copy(update={"incidence_deg": incidence_deg})
    ground = Surface(sigma0_db=-10, cosine_power=2, vv_db=2, hv_db=-12)
    on_tower = antenna.height_m is not None and antenna.incidence_deg is not None
    scene = Scene(targets=(ground if on_tower else Sphere(diameter_m=0.3, range_m=10),))
    whole = description.model_copy(update={"antenna": antenna})
    return Preset("Two horns", whole, hardware, scene, lambda h: _SwitchedFrontend(whole, h))


def _take_time(frames: int, period_s: float) -> None:
    time.sleep(min(frames * period_s, _LONGEST_S))


def _model(name: str, known: Mapping[str, str]) -> str:
    if name.lower() not in known:
        raise InputError(f"there is no simulated {name!r:.40}: choose from {', '.join(known)}")
    return name.lower()


def _simulator(name: str, preset: Preset, scene: Scene | None, seed: int) -> Simulator:
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}")
    return Simulator(name, dataclasses.replace(preset, scene=scene or preset.scene), seed)


def analyser_bench(
    model: str, description: Description, scene: Scene | None, seed: int, address: str | None
) -> Bench:
    driven, receiving = ports_of(description)
    simulator = _simulator("analyser", _two_horns(description), scene, seed)
    own_hz = description.radar.frequency_hz

    def sweep(frequency_hz: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
        _take_time(1, description.radar.frame_duration_s)
        frame = simulator.read(1).samples[0]
        return {
            f"S{into}{out}": np.interp(frequency_hz, own_hz, frame[column, row], 0, 0)
            for column, out in enumerate(driven)
            for row, into in enumerate(receiving)
            if description.radar.frame_labels["channel"][row] != "unused"
        }

    return simulator, analyser.SimulatedAnalyser(_model(model, analyser.IDENTITIES), sweep, address)


def oscilloscope_bench(
    model: str, description: Description, scene: Scene | None, seed: int, address: str | None
) -> Bench:
    """A segment is one frame, after ``skip_samples`` of silence."""
    radar, skip = description.radar, description.input.skip_samples
    alike = (n for n, p in PRESETS.items() if p.description.settings() == description.settings())
    if (name := next(alike, None)) is None or radar.reference_kind != "pulse":
        raise InputError(
            "the simulated oscilloscope digitises the simulator's chirp radars: give it the "
            "radar.toml that sinclair simulate chirp35 writes"
        )
    simulator, inputs = _simulator(name, PRESETS[name], scene, seed), inputs_of(description)
    period_s = simulator.description.frame_period_s
    pulses, _, length = radar.frame_shape
    spacing = max(length, description.input.period_samples or 0)

    def burst(segments: int) -> tuple[dict[int, NDArray[Any]], NDArray[np.float64]]:
        _take_time(segments, period_s)
        volts = simulator.read(segments).samples * np.float32(oscilloscope.VOLTS_PER_STEP)
        spaced = np.pad(volts, [(0, 0), (0, 0), (0, 0), (0, spacing - length)]).swapaxes(1, 2)
        records = np.pad(
            spaced.reshape(segments, -1, pulses * spacing), [(0, 0), (0, 0), (skip, 0)]
        )
        times_s = np.arange(segments, dtype=np.float64) * period_s
        return dict(zip(inputs, records.swapaxes(0, 1), strict=False)), times_s

    rate_hz, samples = capabilities_of(radar).sample_rate_hz or 0.0, skip + pulses * spacing
    chosen = _model(model, oscilloscope.IDENTITIES)
    return simulator, oscilloscope.SimulatedOscilloscope(chosen, burst, rate_hz, samples, address)
