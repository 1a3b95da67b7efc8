"""The four simulated radars that ``make_simulator`` offers by name, each with a default scene.

The bands, sample rates and beamwidths follow the papers of the real radars:

- ``chirp35`` and ``chirp95``: the chirped-pulse radars of Nashashibi et al. (2002).
- ``fmcw``: the Delft radar of Unal et al. (1994), with its sinusoidal polarizer.
- ``cor``: the coherent-on-receive radar of Nashashibi et al. (1995).

The gains, cross-talk, noise, drift and scenes are invented. They are meant to be plausible, to fit
the digitiser, and to give a calibration something to find. A radar with two beams is given the one
beamwidth that has the same two-way pattern, ``√(2 / (β_t⁻² + β_r⁻²))``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib import Distortion
from ...dsp import ChirpRadar, CoherentOnReceiveRadar, FmcwRadar, SinusoidalPolarizer
from ..core.antenna import Antenna
from ..core.description import Description, Scan
from ..core.processing_options import Processing
from .frontends import ChirpFrontend, CoherentOnReceiveFrontend, FmcwFrontend, Frontend
from .hardware import Hardware
from .scene import Dihedral, RowCrop, Scene, Sphere, Surface, Trihedral, Volume, Wire
from .shapes import to_complex


@dataclass(frozen=True, eq=False)
class Preset:
    """A simulated radar, with the scene that it looks at by default."""

    title: str
    description: Description
    """What the radar's ``radar.toml`` says."""
    hardware: Hardware
    """How the radar really behaves."""
    scene: Scene
    frontend: Callable[[Hardware], Frontend]
    """Makes the front end for this hardware, or for a changed copy of it."""


def _channel(
    frequency_hz: NDArray[np.float64],
    level_db: float,
    phase_deg: float,
    tilt_db: float,
    delay_ns: float,
) -> NDArray[np.complex128]:
    """Return one channel's gain against frequency, with a tilt from edge to edge and a delay."""
    offset_hz = frequency_hz - frequency_hz.mean()
    tilt = 10 ** (tilt_db / 20 * offset_hz / np.ptp(frequency_hz))
    delay = np.exp(-2e-9j * np.pi * offset_hz * delay_ns)
    return np.asarray(to_complex(level_db, phase_deg) * tilt * delay)


def _with_cross_talk(
    h: NDArray[Any], v: NDArray[Any], into_h: complex, into_v: complex
) -> NDArray[Any]:
    """Return ``[frequency, 2, 2]``: two channels' gains behind an antenna with cross-talk."""
    return np.stack([h, h * into_h, v * into_v, v], axis=-1).reshape(-1, 2, 2)


def _chirp(carrier_hz: float, leaks: list[complex]) -> tuple[ChirpRadar, Hardware]:
    """Return a chirp radar with two ``leaks`` of cross-talk on receive, then two on transmit."""
    radar = ChirpRadar(
        sample_rate_hz=2e9,
        samples_per_pulse=4096,
        band_hz=(8e6, 508e6),
        carrier_hz=carrier_hz,
        pulse_interval_s=2.048e-6,
    )
    f = radar.frequency_hz
    receive_h = _channel(f, level_db=52, phase_deg=0, tilt_db=-0.6, delay_ns=0)
    receive_v = _channel(f, level_db=50.8, phase_deg=35, tilt_db=-1.0, delay_ns=0.12)
    transmit_h = _channel(f, level_db=0, phase_deg=0, tilt_db=0, delay_ns=0)
    transmit_v = _channel(f, level_db=0.7, phase_deg=-20, tilt_db=0.2, delay_ns=-0.04)
    receive = _with_cross_talk(receive_h, receive_v, *leaks[:2])
    transmit = _with_cross_talk(transmit_h, transmit_v, *leaks[2:])
    distortion = Distortion(receive, transmit.swapaxes(1, 2), f)
    return radar, Hardware(
        distortion,
        "inverse_square",
        noise=0.7,
        ripple_db=2.5,
        jitter_s=2e-10,
        drift_db=1,
        drift_deg=30,
    )


def _chirp35() -> Preset:
    leaks = [to_complex(*leak) for leak in ((-24, 40), (-26, -70), (-25, -30), (-23, 75))]
    radar, hardware = _chirp(34.8e9, leaks)
    # This beamwidth stands for the paper's 4° transmit beam and 2° receive beam.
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
    radar, hardware = _chirp(94.5e9, [0j] * 4)  # its antennas have no cross-talk
    # This beamwidth stands for the paper's 2.8° transmit beam and 1.4° receive beam.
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
    radar = FmcwRadar(
        sample_rate_hz=204.8e3,
        samples_per_sweep=256,
        excursion_hz=9.88e6,
        carrier_hz=3.315e9,
        polarizer=polarizer,
        delay_line_m=379.3,
    )
    # The distortion is reciprocal, so each way has the square root of the radar's gain.
    transmit = np.sqrt(4e5) * np.array(
        [[1, to_complex(-25, 50)], [to_complex(-23, 10), to_complex(0.9, -14)]]
    )
    hardware = Hardware(
        Distortion(transmit.T, transmit), "inverse", noise=4, drift_db=0.5, drift_deg=15
    )
    # This beamwidth stands for the paper's 1.6° transmit beam and 3.6° receive beam.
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
    radar = CoherentOnReceiveRadar(band_hz=(34e9, 35e9), steps=401, sweep_s=5e-3)
    f = radar.frequency_hz
    h = _channel(f, level_db=40, phase_deg=0, tilt_db=-0.8, delay_ns=0)
    v = _channel(f, level_db=41.5, phase_deg=-48, tilt_db=-0.3, delay_ns=0.08)
    receive = _with_cross_talk(h, v, to_complex(-25, 70), to_complex(-23, -15))
    leak = to_complex(-24, 30)
    transmit = np.broadcast_to(np.array([[1, leak], [leak, 1]]), receive.shape)
    plates = (to_complex(-0.22, -92), to_complex(-0.25, -92.5))
    # Nothing cancels this radar's drift, so it is as steady as its calibration needs.
    hardware = Hardware(
        Distortion(receive, transmit, f), "inverse_square", noise=1e-3, drift_db=0.02, drift_deg=1,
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
"""The simulated radars, by the names that :func:`make_simulator` takes."""
