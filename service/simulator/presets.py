"""The four simulated radars. Their settings are their papers'; their faults are invented."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib import Distortion
from ...dsp import ChirpRadar, CoherentOnReceiveRadar, FmcwRadar, SinusoidalPolarizer
from ..core.description import Antenna, Description, Scan
from ..core.processing_options import Processing
from .frontends import ChirpFrontend, CoherentOnReceiveFrontend, FmcwFrontend, Frontend
from .hardware import Hardware
from .scene import Dihedral, RowCrop, Scene, Sphere, Surface, Trihedral, Volume, Wire
from .shapes import to_complex


@dataclass(frozen=True, eq=False)
class Preset:
    """A simulated radar, and what it looks at unless it is told otherwise."""

    title: str
    description: Description
    hardware: Hardware
    scene: Scene
    frontend: Callable[[Hardware], Frontend]


def _channel(
    frequency_hz: NDArray[np.float64], level_db: float, phase_deg: float, tilt_db: float, ns: float
) -> NDArray[np.complex128]:
    """A gain with a tilt from edge to edge, and an extra delay in nanoseconds."""
    offset_hz = frequency_hz - frequency_hz.mean()
    tilt = 10 ** (tilt_db / 20 * offset_hz / np.ptp(frequency_hz))
    return np.asarray(
        to_complex(level_db, phase_deg) * tilt * np.exp(-2e-9j * np.pi * offset_hz * ns)
    )


def _leaky(h: NDArray[Any], v: NDArray[Any], into_h: complex, into_v: complex) -> NDArray[Any]:
    """``diag(h, v)`` behind an antenna with cross-talk: ``[frequency, 2, 2]``."""
    return np.stack([h, h * into_h, v * into_v, v], axis=-1).reshape(-1, 2, 2)


def _chirp(carrier_hz: float, leaks: list[complex]) -> tuple[ChirpRadar, Hardware]:
    radar = ChirpRadar(2e9, 4096, (8e6, 508e6), carrier_hz, pulse_interval_s=2.048e-6)
    f = radar.frequency_hz
    receive = _leaky(_channel(f, 52, 0, -0.6, 0), _channel(f, 50.8, 35, -1.0, 0.12), *leaks[:2])
    transmit = _leaky(_channel(f, 0, 0, 0, 0), _channel(f, 0.7, -20, 0.2, -0.04), *leaks[2:])
    distortion = Distortion(receive, transmit.swapaxes(1, 2), f)
    return radar, Hardware(
        distortion, "inverse_square", 0.7, ripple_db=2.5, jitter_s=2e-10, drift_db=1, drift_deg=30
    )


def _chirp35() -> Preset:
    leaks = [to_complex(*leak) for leak in ((-24, 40), (-26, -70), (-25, -30), (-23, 75))]
    radar, hardware = _chirp(34.8e9, leaks)
    # 2.53° both ways is the paper's 4° transmit beam with its 2° receive beam.
    antenna = Antenna(beamwidth_deg=2.53, height_m=6, incidence_deg=75)
    scene = Scene(
        targets=(
            Sphere(diameter_m=0.3, range_m=10),
            Dihedral(width_m=0.03, height_m=0.03, angle_deg=22.5, range_m=14),
            Wire(rcs_dbsm=-12, angle_deg=60, range_m=17),
            Surface(sigma0_db=-12, vv_db=3, hv_db=-13, phase_deg=10),
            Trihedral(edge_m=0.1, range_m=32, velocity_m_s=2, travel_m=28),
        )
    )
    description = Description(radar=radar, frame_rate_hz=40, antenna=antenna)
    title = "35 GHz chirped pulse"
    return Preset(title, description, hardware, scene, lambda h: ChirpFrontend(radar, h))


def _chirp95() -> Preset:
    radar, hardware = _chirp(94.5e9, [0j] * 4)
    antenna = Antenna(beamwidth_deg=1.77, height_m=3, incidence_deg=80)
    corn = RowCrop(
        range_m=16, rows=8, spacing_m=0.95, sigma0_db=-4, loss_per_row_db=3, hv_db=-10,
        sector_deg=(-13, 6),
    )  # fmt: skip
    scene = Scene(
        targets=(
            Sphere(diameter_m=0.3, range_m=10, azimuth_deg=0),
            Dihedral(width_m=0.02, height_m=0.02, angle_deg=22.5, range_m=13, azimuth_deg=-8),
            Trihedral(edge_m=0.04, range_m=12, azimuth_deg=11, velocity_m_s=0.5, travel_m=14),
            corn,
        )
    )
    scan = Scan(azimuth_deg=(-15, 15), azimuth_steps=61)
    description = Description(radar=radar, frame_rate_hz=40, antenna=antenna, scan=scan)
    title = "95 GHz chirped pulse, scanning"
    return Preset(title, description, hardware, scene, lambda h: ChirpFrontend(radar, h))


def _fmcw() -> Preset:
    polarizer = SinusoidalPolarizer(sweeps_per_period=32, rest_rad=np.pi / 4)
    radar = FmcwRadar(204.8e3, 256, 9.88e6, 3.315e9, polarizer=polarizer, delay_line_m=379.3)
    transmit = np.sqrt(4e5) * np.array(
        [[1, to_complex(-25, 50)], [to_complex(-23, 10), to_complex(0.9, -14)]]
    )
    hardware = Hardware(Distortion(transmit.T, transmit), "inverse", 4, drift_db=0.5, drift_deg=15)
    antenna = Antenna(beamwidth_deg=2.07)
    rain = Volume(
        start_m=1400, stop_m=1800, eta_db=-58, vv_db=-1.5, hv_db=-28, correlation=0.98,
        velocity_m_s=-5, spread_m_s=0.8,
    )  # fmt: skip
    scene = Scene(
        targets=(
            Volume(start_m=120, stop_m=260, eta_db=-36, hv_db=-9, correlation=0.4, steady=True),
            Sphere(diameter_m=2, range_m=531),
            Trihedral(edge_m=0.8, range_m=680, velocity_m_s=12, travel_m=330),
            Dihedral(width_m=1.5, height_m=1.06, angle_deg=22.5, range_m=1139),
            rain,
        )
    )
    processing = Processing(range_law="inverse")
    description = Description(radar=radar, frame_rate_hz=25, antenna=antenna, processing=processing)
    title = "3.315 GHz FM-CW"
    return Preset(title, description, hardware, scene, lambda h: FmcwFrontend(radar, polarizer, h))


def _coherent_on_receive() -> Preset:
    radar = CoherentOnReceiveRadar((34e9, 35e9), 401, sweep_s=5e-3)
    f, leak = radar.frequency_hz, to_complex(-24, 30)
    h, v = _channel(f, 40, 0, -0.8, 0), _channel(f, 41.5, -48, -0.3, 0.08)
    receive = _leaky(h, v, to_complex(-25, 70), to_complex(-23, -15))
    transmit = np.broadcast_to(np.array([[1, leak], [leak, 1]]), receive.shape)
    plates = (to_complex(-0.22, -92), to_complex(-0.25, -92.5))
    # Nothing cancels this radar's drift, so it is as steady as its calibration needs.
    hardware = Hardware(
        Distortion(receive, transmit, f), "inverse_square", 1e-3, drift_db=0.02, drift_deg=1,
        wave_plates=plates,
    )  # fmt: skip
    antenna = Antenna(beamwidth_deg=4, height_m=8, incidence_deg=65)
    scene = Scene(
        targets=(
            Sphere(diameter_m=0.3, range_m=9),
            Dihedral(width_m=0.03, height_m=0.03, angle_deg=22.5, range_m=12),
            Surface(sigma0_db=-14, vv_db=2, hv_db=-12, correlation=0.6, phase_deg=20),
            Trihedral(edge_m=0.1, range_m=27, velocity_m_s=0.8, travel_m=20),
        )
    )
    description = Description(radar=radar, frame_rate_hz=30, antenna=antenna)
    title = "34.5 GHz coherent on receive"
    return Preset(
        title, description, hardware, scene, lambda h: CoherentOnReceiveFrontend(radar, h)
    )


PRESETS = {
    "chirp35": _chirp35(),
    "chirp95": _chirp95(),
    "fmcw": _fmcw(),
    "cor": _coherent_on_receive(),
}
