"""Things that go wrong in the field, which a simulated radar can be given on purpose.

Users set them with ``sinclair simulate --fault``, with ``faults`` in a simulator source, or in
Python. The radar's description does not mention them, so a calibration can be rehearsed against
faults that it has to find for itself. ``echoes.py``, ``paths.py`` and ``frontends.py`` apply them.
The bounds on the fields are chosen limits, which keep the simulation within its models.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...dsp.capabilities import BaseRadar, capabilities_of
from ..core.errors import InputError
from ..core.schema import Schema

Delay = Annotated[float, Field(ge=0, le=100)]
Skew = Annotated[float, Field(ge=-20, le=20)]


class Faults(Schema):
    """The faults of a simulated radar and its site. They apply whatever the scene is.

    Each fault is off by default.
    """

    sway_m: float = Field(
        0, ge=0, le=1, description="How far the mast sways each way along the beam, in metres."
    )
    sway_hz: float = Field(0.5, gt=0, le=100, description="The frequency of the sway, in Hz.")
    creep_m_s: float = Field(
        0,
        ge=-1,
        le=1,
        description="The speed at which the mast creeps away from the scene, in m/s.",
    )
    phase_noise_deg: float = Field(
        0,
        ge=0,
        le=360,
        description="The standard deviation of the phase from pulse to pulse, in degrees.",
    )
    ground_m: float | None = Field(
        None,
        gt=0,
        le=1e3,
        description="The antenna's height above reflecting ground, in metres. Point targets are "
        "then also seen by a bounce off that ground.",
    )
    near_field: bool = Field(
        False, description="Whether corner reflectors see a spherical wave, and not a plane one."
    )
    roll_deg: Skew = Field(
        0, description="The error in the roll of every point target, in degrees."
    )
    clutter_m: float | None = Field(
        None, ge=0.5, le=1e5, description="The range of a fixed clutter echo, in metres."
    )
    clutter_dbsm: float = Field(
        20, ge=-100, le=80, description="The radar cross section of that clutter, in dBsm."
    )
    interference_share: float = Field(
        0, ge=0, le=1, description="The share of the frames that are hit by RFI."
    )
    interference_db: float = Field(
        30, ge=0, le=90, description="The level of that RFI over the noise in a sample, in dB."
    )
    extra_range_m: float = Field(
        0,
        ge=0,
        le=100,
        description="The range that an undescribed cable adds to every channel, in metres.",
    )
    cables_ns: tuple[Delay, Delay, Delay, Delay] = Field(
        (0, 0, 0, 0),
        description="The extra delays in receive h and v, then in transmit h and v, in ns.",
    )
    pulse_interval_s: float | None = Field(
        None,
        gt=0,
        le=0.01,
        description="The time from the H pulse to the V pulse, in seconds. Unlike the other "
        "faults, this one is stated in the radar's description.",
    )
    sweep_bend: float = Field(
        0,
        ge=-0.05,
        le=0.05,
        description="How far the middle of an FM-CW sweep sags, as a share of its excursion.",
    )
    polarizer_lag_s: float = Field(
        0, ge=-0.01, le=0.01, description="The error in the polarizer's timing, in seconds."
    )
    polarizer_swing_deg: float = Field(
        90,
        ge=45,
        le=135,
        description="How far the polarizer swings each way, in degrees. It should be 90.",
    )
    polarizer_phase_rad: float = Field(
        0, ge=-1, le=1, description="The polarizer's phase beyond what is described, in radians."
    )
    polarizer_loss_db: float = Field(
        0, ge=-6, le=6, description="The polarizer's two-way loss at the ends of its swing, in dB."
    )
    plate_errors_deg: tuple[Skew, Skew] = Field(
        (0, 0), description="The errors in the angles of the two wave plates, in degrees."
    )

    def check(self, radar: BaseRadar) -> None:
        """Refuse a fault in a part that the radar does not have, because it would do nothing.

        Parameters
        ----------
        radar : radar
            The simulated radar, of any kind.

        Raises
        ------
        InputError
            If a fault is set that cannot apply to this radar.
        """
        for name in self.model_dump(exclude_defaults=True):
            for prefix, has_part, part in _parts(radar):
                if name.startswith(prefix) and not has_part:
                    raise InputError(f"the fault {name} needs a radar with {part}")

    def instrument(self, described: dict[str, Any]) -> dict[str, Any]:
        """Return the true values of those keys of the radar that the faults have changed.

        Parameters
        ----------
        described : dict
            The radar as it is described, with the keys of ``radar.toml``.

        Returns
        -------
        dict
            The changed keys, in the form of a calibration's ``instrument``.
        """
        actual: dict[str, Any] = {}
        if self.extra_range_m:
            actual["range_offset_m"] = described["range_offset_m"] + self.extra_range_m
        if self.sweep_bend:
            actual["sweep_bend"] = self.sweep_bend
        if any(self.plate_errors_deg):
            actual["plate_offset_deg"] = list(self.plate_errors_deg)
        if any(name.startswith("polarizer_") for name in self.model_dump(exclude_defaults=True)):
            actual["polarizer"] = {
                "lag_s": self.polarizer_lag_s,
                "swing_rad": math.radians(self.polarizer_swing_deg),
                "phase_rad": described["polarizer"]["phase_rad"] + self.polarizer_phase_rad,
                "loss_db": self.polarizer_loss_db,
            }
        return actual

    def mast_m(self, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return what the mast's motion and the extra cable add to every range.

        Parameters
        ----------
        time_s : ndarray
            The times since frame 0, in seconds.

        Returns
        -------
        ndarray
            The extra range at each time, in metres.
        """
        sway_m = self.sway_m * np.sin(2 * np.pi * self.sway_hz * time_s)
        return np.asarray(self.extra_range_m + self.creep_m_s * time_s + sway_m)


def _parts(radar: BaseRadar) -> Iterator[tuple[str, bool, str]]:
    """Yield each part's prefix in the faults' names, whether the radar has it, and its name."""
    separate = capabilities_of(radar).separate_channels
    yield "polarizer_", not separate, "a polarizer"
    yield "sweep_", not separate, "an FM-CW sweep"
    yield "pulse_", radar.reference_kind == "pulse", "pulses"
    yield "plate_", radar.transmit_states is not None, "wave plates"
    yield "cables_", separate, "a cable for each polarization"
