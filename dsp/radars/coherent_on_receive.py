"""The coherent-on-receive radar: its wave plates, its description and its processor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..capabilities import BaseRadar, Capabilities, Processor
from ..checks import ELEMENTS, as_array, finite, names, per_frequency
from ..errors import RadarInputError
from ..kernels.engine import Engine, Signals
from ..results import Fields
from .field_checks import DEFAULT_SWEEP_S, FREE, check_steps, store_fields
from .spectral import SpectralProcessor

_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}
STATES = tuple(_ANGLES_DEG)


def _two_angles(name: str, value: Any) -> tuple[float, ...]:
    if as_array(name, value).shape != (2,):
        raise RadarInputError(f"{name} must be two angles, one for each wave plate, not {value!r}")
    return tuple(finite(name, angle) for angle in value)


def ideal_transmitted(
    states: Sequence[str], offset_deg: tuple[float, float] | None = None
) -> NDArray[np.complex128]:
    """``[state, (h, v)]``: the unit fields that two quarter-wave plates make of a vertical one.

    ``offset_deg`` is how far each stands from the angle that it is set to.
    """
    set_deg = np.reshape([_ANGLES_DEG[s] for s in names("states", states, STATES)], (-1, 2))
    offsets_deg = (0.0, 0.0) if offset_deg is None else _two_angles("offset_deg", offset_deg)
    angles = np.radians(set_deg + np.array(offsets_deg))
    sent = np.tile(np.array([0, 1], np.complex128), (len(angles), 1))
    for angle in angles.T[::-1]:
        fast = np.stack([np.sin(angle), np.cos(angle)], axis=1)
        sent = -1j * sent + (1 + 1j) * fast * (fast * sent).sum(axis=1, keepdims=True)
    return sent.round(15)  # so that the nulls are exact


@dataclass(frozen=True)
class CoherentOnReceiveRadar(BaseRadar):
    """A stepped radar that transmits through two wave plates and receives h and v at once.

    A frame is ``(state, channel (h, v), step)`` of complex fields.
    """

    keeps_phase: ClassVar = False
    options: ClassVar = ("transmitted",)

    band_hz: tuple[float, float]
    """The radio frequencies of the first and the last step."""
    steps: int
    states: tuple[str, ...] = field(default=("v", "45", "lhc", "rhc"), metadata=FREE)
    """The transmit states in order: two or more of v, h, 45, 135, lhc and rhc."""
    sweep_s: float = field(default=DEFAULT_SWEEP_S, metadata=FREE)
    """The time that the sweep for one state takes."""
    range_offset_m: float = field(default=0.0, metadata=FREE)
    full_scale: float | None = field(default=None, metadata=FREE)
    kind: Literal["coherent_on_receive"] = "coherent_on_receive"
    plate_offset_deg: tuple[float, float] | None = field(default=None, kw_only=True, metadata=FREE)
    """How far each wave plate stands from the angle it is set to. Unset: a calibration fits it."""

    def __post_init__(self) -> None:
        store_fields(
            self,
            **check_steps(self.band_hz, self.steps, self.sweep_s),
            states=names("states", self.states, STATES),
        )
        if len(self.states) < 2:
            raise RadarInputError("states must have two or more transmit states to give a matrix")
        if (given := self.plate_offset_deg) is not None:
            offsets_deg = _two_angles("plate_offset_deg", given)
            if any(abs(angle) > 45 for angle in offsets_deg):
                raise RadarInputError(
                    f"plate_offset_deg must be two angles within ±45, not {given!r}"
                )
            store_fields(self, plate_offset_deg=offsets_deg)

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        return np.linspace(*self.band_hz, self.steps)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return len(self.states), 2, self.steps

    @property
    def frame_duration_s(self) -> float:
        return len(self.states) * self.sweep_s

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"state": self.states, "channel": ("h", "v"), "step": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        """Each is fitted to all the states, so each belongs to their middle."""
        return dict.fromkeys(ELEMENTS, (self.frame_duration_s - self.sweep_s) / 2)

    @property
    def transmit_states(self) -> tuple[str, ...]:
        return self.states

    def _capabilities(self) -> Capabilities:
        return Capabilities(plate_offset_deg=self.plate_offset_deg)

    def processor(self, **options: Any) -> Processor:
        return CoherentOnReceiveProcessor(self, **options)


@dataclass(eq=False, repr=False)
class CoherentOnReceiveProcessor(SpectralProcessor):
    """Turns complex ``raw[frame, state, channel (h, v), step]`` into matrices or fields.

    Matrices are the least-squares fit to all the states, so they hold only while the target
    keeps its phase from state to state. For one that moves, make Stokes vectors from
    :meth:`fields`. ``transmitted[(frequency,) state, (h, v)]`` are the fields that leave the
    wave plates; the other options are those of :class:`ChirpProcessor`.
    """

    _radar_type: ClassVar = CoherentOnReceiveRadar

    radar: CoherentOnReceiveRadar
    transmitted: ArrayLike | None = field(default=None, kw_only=True)

    def _layout(self) -> tuple[Signals, NDArray[Any]]:
        radar, transmitted = self.radar, self.transmitted
        states = len(radar.states)
        if transmitted is None:
            transmitted = ideal_transmitted(radar.states, radar.plate_offset_deg)
        sent = per_frequency("transmitted", transmitted, (states, 2), radar.steps)
        if (np.linalg.matrix_rank(sent, rtol=1e-6) < 2).any():
            raise RadarInputError(
                "the transmitted fields all have one polarization: a matrix needs two"
            )
        elements = np.einsum("fts,rq->frtsq", np.linalg.pinv(sent), np.eye(2))
        rows = tuple(range(2 * states))
        signals = Signals(rows, (), radar.steps, range(radar.steps), radar.full_scale)
        return signals, elements.reshape(-1, 4, 2 * states)

    def fields(
        self, raw: ArrayLike, receive: ArrayLike | None = None, *, flags: ArrayLike | None = None
    ) -> Fields:
        """The received fields of every frame, less the background. They are never averaged.

        ``receive``, ``(2, 2)`` or ``(frequency, 2, 2)``, multiplies each field: give the inverse
        of the receiver's distortion. The processor's ``correction`` is not applied.
        """
        states, _, steps = self.radar.frame_shape
        matrix = per_frequency("receive", np.eye(2) if receive is None else receive, (2, 2), steps)
        mixing = np.kron(np.eye(states), matrix)
        engine = Engine(self._signals, mixing, self._window, background=self._background)
        values, found, _ = engine.run(self._check(raw), self._threads, flags)
        fields = values.reshape(-1, states, 2, steps).transpose(0, 3, 1, 2)
        return Fields(self.frequency_hz, fields, found, self._range_offset_m)
