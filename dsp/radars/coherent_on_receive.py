"""The coherent-on-receive processor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import names, per_frequency
from ..errors import RadarInputError
from ..kernels.engine import Engine, Signals
from ..results import Fields
from .descriptions import STATES, CoherentOnReceiveRadar
from .spectral import SpectralProcessor

_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}


def ideal_transmitted(
    states: Sequence[str], offset_deg: tuple[float, float] | None = None
) -> NDArray[np.complex128]:
    """``[state, (h, v)]``: the unit fields that two quarter-wave plates make of a vertical one.

    ``offset_deg`` is how far each stands from the angle that it is set to.
    """
    set_deg = np.reshape([_ANGLES_DEG[s] for s in names("states", states, STATES)], (-1, 2))
    angles = np.radians(set_deg + np.array(offset_deg or (0, 0)))
    sent = np.tile(np.array([0, 1], np.complex128), (len(angles), 1))
    for angle in angles.T[::-1]:
        fast = np.stack([np.sin(angle), np.cos(angle)], axis=1)
        sent = -1j * sent + (1 + 1j) * fast * (fast * sent).sum(axis=1, keepdims=True)
    return sent.round(15)  # so that the nulls are exact


@dataclass(eq=False, repr=False)
class CoherentOnReceiveProcessor(SpectralProcessor):
    """Turns complex ``raw[frame, state, channel (h, v), step]`` into matrices or fields.

    Matrices are the least-squares fit to all the states, so they hold only while the target
    keeps its phase from state to state. For one that moves, make Stokes vectors from
    :meth:`fields`. ``transmitted[(frequency,) state, (h, v)]`` are the fields that leave the
    wave plates; the other options are those of :class:`ChirpProcessor`.
    """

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
