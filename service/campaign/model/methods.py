"""The calibration methods that a campaign can use, and which of them suit a radar.

To add a method, give it a row in :data:`METHODS`, its suggested targets in ``plans.py``, and an
adapter in ``stage4_solve/solver_adapters.py``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ....calib import Calibration
from ....calib.budget import ELEMENTS
from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.errors import InputError

MethodName = Literal[
    "isolated_antenna",
    "rotating_dihedral",
    "coherent_on_receive",
    "sylvester",
    "distributed_target",
    "general",
    "coherent_on_receive_refresh",
    "refresh",
]
DistortionModel = Literal["full", "diagonal", "reciprocal"]


class Method(NamedTuple):
    """What the stages of a campaign need to know about one method."""

    title: str
    summary: str
    takes_fields: bool = False
    """Whether the method takes a received field for each transmit state, in place of matrices."""
    renews: bool = False
    """Whether the method starts from an earlier calibration."""


METHODS: dict[str, Method] = {
    "isolated_antenna": Method(
        "Isolated antennas",
        "A sphere and any depolarizer. It balances the channels, but leaves cross-talk as it is.",
    ),
    "rotating_dihedral": Method(
        "Rotating dihedral",
        "One dihedral at several angles. The radar must distort alike on transmit and receive.",
    ),
    "coherent_on_receive": Method(
        "Coherent on receive",
        "A sphere and any depolarizer. It finds the wave plates and the cross-talk.",
        takes_fields=True,
    ),
    "sylvester": Method(
        "Trihedral and reciprocity",
        "A trihedral and whatever else is in view. No target has to be aligned closely.",
    ),
    "distributed_target": Method(
        "Known distributed target",
        "A surface of known statistics. The result is per unit area, not per point target.",
    ),
    "general": Method(
        "Known targets",
        "A sphere, and a dihedral at two angles. It assumes nothing about the radar.",
    ),
    "coherent_on_receive_refresh": Method(
        "Refresh with a sphere",
        "A sphere alone renews the receivers' gains in the active calibration.",
        takes_fields=True,
        renews=True,
    ),
    "refresh": Method(
        "Refresh with a sphere",
        "A sphere alone renews the channels' gains in the active calibration.",
        renews=True,
    ),
}


@dataclass(frozen=True)
class SolveRequest:
    """What the user asks of a campaign besides its steps. The fields are arguments of ``solve``."""

    method: str
    previous: Calibration | None = None
    simulated: bool = False
    name: str = ""
    transmit_phase_deg: float | None = None
    model: DistortionModel | None = None

    @property
    def renewed(self) -> Calibration | None:
        """The calibration that the method starts from. Most methods ignore ``previous``."""
        return self.previous if METHODS[self.method].renews else None


def measures_all_elements(description: Description) -> bool:
    """Return whether a radar measures all of hh, hv, vh and vv."""
    return len(description.radar.element_times_s) == len(ELEMENTS)


def suited_methods(description: Description) -> list[str]:
    """Return the names of the methods that suit a radar, the recommended one first."""
    radar = description.radar
    has_plates = radar.transmit_states is not None
    names = [name for name, method in METHODS.items() if method.takes_fields == has_plates]
    if has_plates:
        return names
    if not measures_all_elements(description):
        return (
            ["general", "refresh"] if {"hh", "vv"} & radar.element_times_s.keys() else ["general"]
        )
    best = "general" if capabilities_of(radar).separate_channels else "rotating_dihedral"
    return [best, *(name for name in names if name != best)]


def method_for(description: Description | None, method: str) -> str:
    """Return the method that a name stands for. "refresh" serves every radar, as its own kind."""
    has_plates = description is not None and description.radar.transmit_states is not None
    return "coherent_on_receive_refresh" if has_plates and method == "refresh" else method


def check_method(description: Description | None, method: str) -> None:
    """Raise :class:`InputError` unless the method exists and suits the radar, if one is given."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r:.60}: choose from {', '.join(METHODS)}")
    if description is None:
        return
    if method_for(description, method) not in (suited := suited_methods(description)):
        radar = f"a {description.radar.kind} radar"
        if not measures_all_elements(description):
            radar = f"a radar that measures only {', '.join(description.radar.element_times_s)}"
        raise InputError(f"{method} does not suit {radar}: choose from {', '.join(suited)}")
