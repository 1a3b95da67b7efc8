"""What goes wrong in the field. A simulated radar's description says nothing of these."""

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
    """They hold whatever the scene, so that a calibration can be rehearsed under them."""

    sway_m: float = Field(0, ge=0, le=1, description="Of the mast, each way along the beam.")
    sway_hz: float = Field(0.5, gt=0, le=100)
    creep_m_s: float = Field(0, ge=-1, le=1, description="Of the mast, away from the scene.")
    phase_noise_deg: float = Field(0, ge=0, le=360, description="From pulse to pulse.")
    ground_m: float | None = Field(
        None, gt=0, le=1e3, description="The antenna's height above ground that reflects."
    )
    near_field: bool = Field(False, description="Corner reflectors see a spherical wave.")
    roll_deg: Skew = Field(0, description="Every point target is turned this much too far.")
    clutter_m: float | None = Field(None, ge=0.5, le=1e5, description="A fixed echo lies here.")
    clutter_dbsm: float = Field(20, ge=-100, le=80)
    interference_share: float = Field(0, ge=0, le=1, description="Of the frames have a burst.")
    interference_db: float = Field(30, ge=0, le=90, description="Over a sample's noise.")
    extra_range_m: float = Field(0, ge=0, le=100, description="From cable in every channel.")
    cables_ns: tuple[Delay, Delay, Delay, Delay] = Field(
        (0, 0, 0, 0), description="Extra delay in receive h and v, then transmit h and v."
    )
    pulse_interval_s: float | None = Field(
        None, gt=0, le=0.01, description="From the H pulse to the V pulse. This one is described."
    )
    sweep_bend: float = Field(0, ge=-0.05, le=0.05, description="Its sag, over the excursion.")
    polarizer_lag_s: float = Field(0, ge=-0.01, le=0.01)
    polarizer_swing_deg: float = Field(90, ge=45, le=135)
    polarizer_phase_rad: float = Field(0, ge=-1, le=1, description="More than is described.")
    polarizer_loss_db: float = Field(0, ge=-6, le=6, description="Two-way, at the swing's ends.")
    plate_errors_deg: tuple[Skew, Skew] = (0, 0)

    def check(self, radar: BaseRadar) -> None:
        """Refuse a fault of a part that this radar has not, which would silently do nothing."""
        for name in self.model_dump(exclude_defaults=True):
            for start, has, part in _parts(radar):
                if name.startswith(start) and not has:
                    raise InputError(f"the fault {name} needs a radar with {part}")

    def instrument(self, described: dict[str, Any]) -> dict[str, Any]:
        """The radar's keys as they really are, where they differ from these ``described`` ones."""
        really: dict[str, Any] = {}
        if self.extra_range_m:
            really["range_offset_m"] = described["range_offset_m"] + self.extra_range_m
        if self.sweep_bend:
            really["sweep_bend"] = self.sweep_bend
        if any(self.plate_errors_deg):
            really["plate_offset_deg"] = list(self.plate_errors_deg)
        if any(name.startswith("polarizer_") for name in self.model_dump(exclude_defaults=True)):
            really["polarizer"] = {
                "lag_s": self.polarizer_lag_s,
                "swing_rad": math.radians(self.polarizer_swing_deg),
                "phase_rad": described["polarizer"]["phase_rad"] + self.polarizer_phase_rad,
                "loss_db": self.polarizer_loss_db,
            }
        return really

    def mast_m(self, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """What the mast and the common cable add to every range."""
        sway_m = self.sway_m * np.sin(2 * np.pi * self.sway_hz * time_s)
        return np.asarray(self.extra_range_m + self.creep_m_s * time_s + sway_m)


def _parts(radar: BaseRadar) -> Iterator[tuple[str, bool, str]]:
    separate = capabilities_of(radar).separate_channels
    yield "polarizer_", not separate, "a polarizer"
    yield "sweep_", not separate, "an FM-CW sweep"
    yield "pulse_", radar.reference_kind == "pulse", "pulses"
    yield "plate_", radar.transmit_states is not None, "wave plates"
    yield "cables_", separate, "a cable for each polarization"
