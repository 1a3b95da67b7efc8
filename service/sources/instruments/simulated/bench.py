"""Wires the radar simulator to a simulated instrument, for a rehearsal without hardware.

The instrument sources call this when their table has ``simulate``, and so does the command
``sinclair instrument``. A simulated network analyser (VNA) measures a model of the user's own
stepped radar. A simulated oscilloscope digitises one of the simulator's preset chirp radars.
"""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from .....calib import Distortion
from .....dsp.capabilities import capabilities_of
from ....core.antenna import Antenna
from ....core.description import Description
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

# A simulated acquisition takes its real time, up to this chosen limit on a rehearsal's waits.
_LONGEST_ACQUISITION_S = 5.0
# Targets are simulated out to this chosen fraction of the unambiguous range, so none wraps round.
_USABLE_RANGE_FRACTION = 0.95
_DEFAULT_HORN = Antenna(beamwidth_deg=10)
_CABLE_SKEW_S = 40e-12  # The invented extra delay of the V cable.
_JONES_VECTORS = {"h": (1, 0), "v": (0, 1), "unused": (0, 0), "loop": (0, 0)}


class Bench(NamedTuple):
    """A simulated radar, and the running instrument that measures it."""

    simulator: Simulator
    server: ScpiServer


class _SwitchedFrontend(Frontend):
    """A VNA with a horn on each port, which sweeps once for each port that transmits."""

    def __init__(self, description: Description, hardware: Hardware) -> None:
        radar = description.radar
        frequency_hz, labels = radar.frequency_hz, radar.frame_labels
        sent = np.array([_JONES_VECTORS[name] for name in labels["transmit"]])
        taken = np.array([[_JONES_VECTORS[name] for name in labels["channel"]]] * len(sent))
        sweeps = np.arange(len(sent))[:, None] + np.arange(len(frequency_hz)) / len(frequency_hz)
        time_s = sweeps * radar.frame_duration_s / len(sent)
        unambiguous_m = speed_of_light / (2 * (frequency_hz[1] - frequency_hz[0]))
        reach_m = _USABLE_RANGE_FRACTION * unambiguous_m - max(0, radar.range_offset_m)
        super().__init__(hardware, FrequencySchedule(frequency_hz, time_s, reach_m), sent, taken)
        self._cables = phasor(frequency_hz * (2 * radar.range_offset_m / speed_of_light))

    def _digitise(
        self, received: Complex, source: Complex, random: np.random.Generator
    ) -> NDArray[Any]:
        noise = gaussian(random, *received.shape) * np.float32(self._hardware.noise / np.sqrt(2))
        return np.asarray(received * (source * self._cables)[:, None] + noise)


def _invented_hardware(frequency_hz: NDArray[np.float64]) -> Hardware:
    """Return hardware with faults for a calibration to find. All of its numbers are invented.

    The gains differ by about 1 dB, the cross-talk is near -24 dB, and the V cable is the longer.
    """
    skew = np.exp(-2j * np.pi * (frequency_hz - frequency_hz.mean()) * _CABLE_SKEW_S)
    receive = [[1, to_complex(-24, 60)], [to_complex(-26, -35), to_complex(-1.3, 40)]]
    transmit = [[1, to_complex(-23, 20)], [to_complex(-25, 100), to_complex(0.8, -25)]]
    cables = np.stack([np.ones_like(skew), skew], axis=1)
    distortion = Distortion(
        0.5 * cables[:, :, None] * receive, transmit * cables[:, None, :], frequency_hz
    )
    return Hardware(distortion, "inverse_square", 1e-6, drift_db=0.02, drift_deg=1)


def _two_horn_preset(description: Description) -> Preset:
    """Return the user's radar as a preset. It sees the ground from a tower, or else a sphere."""
    hardware = _invented_hardware(description.radar.frequency_hz)
    antenna = description.antenna or _DEFAULT_HORN
    if (programme := description.programme) is not None and programme.elevations_deg[0] < 0:
        incidence_deg = abs(90 + float(programme.elevations_deg[0]))
        antenna = antenna.model_copy(update={"incidence_deg": incidence_deg})
    ground = Surface(sigma0_db=-10, cosine_power=2, vv_db=2, hv_db=-12)
    on_tower = antenna.has_height and antenna.incidence_deg is not None
    scene = Scene(targets=(ground if on_tower else Sphere(diameter_m=0.3, range_m=10),))
    with_antenna = description.model_copy(update={"antenna": antenna})

    def make_frontend(hardware: Hardware) -> Frontend:
        return _SwitchedFrontend(with_antenna, hardware)

    return Preset("Two horns", with_antenna, hardware, scene, make_frontend)


def _sleep_for_frames(frames: int, period_s: float) -> None:
    time.sleep(min(frames * period_s, _LONGEST_ACQUISITION_S))


def _known_model(name: str, identities: Mapping[str, str]) -> str:
    if name.lower() not in identities:
        raise InputError(f"there is no simulated {name!r:.40}: choose from {', '.join(identities)}")
    return name.lower()


def _make_simulator(name: str, preset: Preset, scene: Scene | None, seed: int) -> Simulator:
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}")
    return Simulator(name, dataclasses.replace(preset, scene=scene or preset.scene), seed)


def analyser_bench(
    model: str, description: Description, scene: Scene | None, seed: int, address: str | None
) -> Bench:
    """Start a simulated VNA that has the radar's band, ports and antenna."""
    ports = ports_of(description)
    simulator = _make_simulator("analyser", _two_horn_preset(description), scene, seed)
    radar = description.radar

    def sweep(frequency_hz: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
        _sleep_for_frames(1, radar.frame_duration_s)
        frame = simulator.read(1).samples[0].copy()
        names = radar.frame_labels["channel"]
        frame[:, [name == "loop" for name in names]] = 1  # a loop with no loss and no delay
        traces = frame.reshape(len(ports), -1)
        # A client may set any sweep. Outside the radar's own band, the traces are zero.
        return {
            f"S{into}{out}": np.interp(frequency_hz, radar.frequency_hz, trace, 0, 0)
            for (into, out), trace, name in zip(ports, traces, names * len(frame), strict=True)
            if name != "unused"
        }

    model = _known_model(model, analyser.IDENTITIES)
    return Bench(simulator, analyser.SimulatedAnalyser(model, sweep, address))


def oscilloscope_bench(
    model: str, description: Description, scene: Scene | None, seed: int, address: str | None
) -> Bench:
    """Start a simulated oscilloscope, on the preset chirp radar that has the user's settings.

    Each segment holds one frame, after ``skip_samples`` of silence.
    """
    radar, skip = description.radar, description.input.skip_samples
    alike = (n for n, p in PRESETS.items() if p.description.settings() == description.settings())
    if (name := next(alike, None)) is None or radar.reference_kind != "pulse":
        raise InputError(
            "the simulated oscilloscope digitises the simulator's chirp radars: give it the "
            "radar.toml that sinclair simulate chirp35 writes"
        )
    simulator = _make_simulator(name, PRESETS[name], scene, seed)
    inputs = inputs_of(description)
    period_s = simulator.description.frame_period_s
    pulses, _, length = radar.frame_shape
    spacing = max(length, description.input.period_samples or 0)

    def burst(segments: int) -> tuple[dict[int, NDArray[Any]], NDArray[np.float64]]:
        _sleep_for_frames(segments, period_s)
        volts = simulator.read(segments).samples * np.float32(oscilloscope.VOLTS_PER_STEP)
        spaced = np.pad(volts, [(0, 0), (0, 0), (0, 0), (0, spacing - length)])
        # Each channel's pulses go end to end, which gives [segment, channel, sample].
        joined = spaced.swapaxes(1, 2).reshape(segments, -1, pulses * spacing)
        delayed = np.pad(joined, [(0, 0), (0, 0), (skip, 0)])
        times_s = np.arange(segments, dtype=np.float64) * period_s
        return dict(zip(inputs, delayed.swapaxes(0, 1), strict=False)), times_s

    rate_hz = capabilities_of(radar).sample_rate_hz or 0.0
    samples = skip + pulses * spacing
    model = _known_model(model, oscilloscope.IDENTITIES)
    server = oscilloscope.SimulatedOscilloscope(model, burst, rate_hz, samples, address)
    return Bench(simulator, server)
