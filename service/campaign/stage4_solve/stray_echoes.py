"""Telling a radar's own ripple from other echoes in the gate, by comparing the targets.

``smoothing.py`` calls this module before it fits the band. A ripple in the radar changes ``R`` and
``T``, so it adds ``A·M + M·B`` to the echo ``M`` of every target, with the same two matrices ``A``
and ``B``. Whatever no such pair explains is clutter. A single target explains anything, so this
takes at least two.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.windows import make_window
from ..model.measured import Complex, Floats
from .band_fit import Sweeps

_NEAREST_CELLS = 2.5  # a nearer echo cannot be told from the slope and the bend of the response
_TREND_TERMS = 3  # the level, the slope and the bend, which each target may have of its own
_LEAST_SINGULAR_VALUE = 0.1  # of unit echoes; a smaller one may be only their cross-talk or noise
# A stray echo leaves this many times the misfit that noise and clutter would, and this share of its
# own power. One target's stray leaves at least a quarter. Both limits are chosen.
_CLEAR, _UNEXPLAINED_SHARE = 10.0, 0.15
_STRONGEST_STRAY = 0.1  # of the target's power: a stronger echo is a fault for the solver to show
_GUILTY_SHARE = 0.25  # of the strongest target's ripple in power, from which a target holds a stray
_MOST_STRAYS = 6  # a chosen limit: more are a field of clutter, which the band's fit leaves out
_MEDIAN_MARGIN = 3.0  # a median over a few cells can be this much too low


class Stray(NamedTuple):
    """An echo in one target's gate that is no part of the radar's response."""

    target: int
    delay_cells: float
    power: float
    """As a share of the target's."""


class TargetComparison:
    """The ripple at each delay in the gate, and the part of it that no radar can have made."""

    def __init__(self, sweeps: Sweeps, measured: NDArray[np.bool_]) -> None:
        """``measured[target, element]`` says which elements each target's echo holds."""
        delays = sweeps.delays_cells(sweeps.cells / 2)
        self._delays_cells = delays[np.abs(delays) >= _NEAREST_CELLS]
        self._ripples = sweeps.ripples(self._delays_cells)
        window = make_window("hann", len(sweeps.position))
        root = np.sqrt(window)[:, None]
        trend = np.linalg.qr(root * np.vander(sweeps.position, _TREND_TERMS))[0]
        new = root * self._ripples - trend @ (trend.T @ (root * self._ripples))
        self._sums = (root * new / np.square(np.abs(new)).sum(axis=0)).conj().T
        self._unexplained = _unexplained_part(np.tensordot(window, sweeps.values, (0, 1)), measured)
        by_element = self._unexplained.diagonal().real.reshape(measured.shape)
        self._exposure = by_element.sum(axis=1) / measured.sum(axis=1)

    @property
    def is_possible(self) -> bool:
        """Whether the targets check each other at all, and the gate is wide enough to show it."""
        return bool(len(self._delays_cells) and self._exposure.sum() > _LEAST_SINGULAR_VALUE**2)

    def clutter_share(self, sweeps: Sweeps) -> float:
        """Return how much of the power around the targets is clutter, and not the radar's own."""
        _, misfit, expected = self._misfit(sweeps)
        return min(_MEDIAN_MARGIN * float(np.median(misfit / expected)), 1.0)

    def without_strays(self, sweeps: Sweeps) -> tuple[Sweeps, list[Stray]]:
        """Subtract the single echoes that stand out of the clutter in only some of the gates."""
        strays = []
        for _ in range(_MOST_STRAYS):
            ripple, misfit, expected = self._misfit(sweeps)
            power = np.square(np.abs(ripple)).sum(axis=-1)
            clearness = misfit / expected * (misfit > _UNEXPLAINED_SHARE * power.sum(axis=0))
            worst = int(clearness.argmax())
            strongest = power[:, worst].max()
            if clearness[worst] < _CLEAR or strongest > _STRONGEST_STRAY:
                break
            guilty = power[:, worst] >= _GUILTY_SHARE * strongest
            echoes = self._ripples[:, worst, None] * (ripple[:, worst] * guilty[:, None])[:, None]
            sweeps = replace(sweeps, values=sweeps.values - echoes.reshape(sweeps.values.shape))
            delay_cells = float(self._delays_cells[worst])
            strays += [
                Stray(k, delay_cells, power[k, worst]) for k in np.flatnonzero(guilty).tolist()
            ]
        return sweeps, strays

    def _misfit(self, sweeps: Sweeps) -> tuple[Complex, Floats, Floats]:
        """Return ``ripple[target, delay, element]``, its unexplained power, and that of clutter."""
        ripple = self._sums @ sweeps.elements
        joint = ripple.swapaxes(1, 2).reshape(-1, len(self._delays_cells))
        misfit = np.square(np.abs(self._unexplained @ joint)).sum(axis=0)
        return ripple, misfit, self._exposure @ sweeps.variance_of(self._sums)


def _unexplained_part(echoes: Complex, measured: NDArray[np.bool_]) -> Complex:
    """Return the projector onto the changes of ``echoes[target]`` that are no ``A·M + M·B``."""
    rows, columns = (np.eye(size) for size in echoes.shape[1:])
    changes = np.vstack([np.hstack([np.kron(rows, m.T), np.kron(m, columns)]) for m in echoes])
    directions, sizes, _ = np.linalg.svd(changes * measured.reshape(-1, 1), full_matrices=False)
    explained = directions[:, sizes > _LEAST_SINGULAR_VALUE]
    return np.asarray(np.diag(measured.ravel()) - explained @ explained.conj().T)
