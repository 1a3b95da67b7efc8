"""Takes out the cross-pol that a wide beam makes of a surface's co-pol echo.

Off the plane of incidence, the ground's h and v are turned against the antenna's, so that a part of
``hh − vv`` appears in hv. ``calib.polarimetry.antenna`` predicts the turn from the beamwidth and
the incidence. Near nadir the turn cannot be undone, and only widens the interval.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ....calib.algebra import Real
from ....calib.polarimetry.antenna import LEAST_COS_4PSI, basis_turn
from ....dsp.estimators.moments import COVARIANCE, PAIRS, to_covariance, to_planes

# No more than this chosen share of an element is taken out (6 dB). What would be left beyond that
# is less than the error of the prediction.
_MOST_REMOVED = 0.75
# A real antenna's pattern is not the ideal one, so the turn may be larger by this chosen share.
_PREDICTION_ERROR = 0.3
_COPOL_PLANE = 4 + 2 * PAIRS.index((0, 3))  # the real part of ⟨hh vv*⟩


class BasisCorrection:
    """The turn of the basis under one beam, for a radar that measures these elements."""

    def __init__(
        self, beamwidth_rad: float, incidence_rad: float, measured: NDArray[np.bool_]
    ) -> None:
        turn = basis_turn(beamwidth_rad, incidence_rad)
        # At nadir the ground has no h and v of its own, and σ⁰ is that of the antenna's. The doubt
        # grows from there, until nadir leaves the main beam.
        off_nadir = min(2 * incidence_rad / beamwidth_rad, 1) ** 2
        self._leakage = off_nadir * turn.leakage / max(turn.cos_4psi, LEAST_COS_4PSI)
        """The share of the measured ``|hh − vv|² − 4|hv|²`` that may have leaked into hv."""
        self._mixing = off_nadir * (1 - turn.cos_2psi) / 2 / max(turn.cos_2psi, LEAST_COS_4PSI)
        """The share of the measured difference of hh and vv that each may have gained or lost."""
        if not (measured[0] and measured[3]):
            self._leakage = self._mixing = 0.0
        self._undo: Real | None = None
        """``[plane, plane]``: the change to the covariance that undoes the turn, if that can be."""
        if turn.cos_4psi > LEAST_COS_4PSI and measured.all():
            units = to_covariance(np.eye(COVARIANCE)).reshape(COVARIANCE, -1)
            unturned = np.linalg.solve(turn.operator, units.T).T.reshape(COVARIANCE, 4, 4)
            self._undo = to_planes(unturned) - np.eye(COVARIANCE)

    def apply(self, planes: Real) -> tuple[Real, Real, Real]:
        """Return the corrected ``planes[16]``, and how far each power may be lower and higher.

        The doubt reaches back to the uncorrected power, since not every scatterer has the ground's
        h and v for its axes.
        """
        if self._undo is None:
            difference = planes[0] + planes[3] - 2 * planes[_COPOL_PLANE]
            # A surface with no preferred direction has |hh − vv|² = 4|hv|², and is not changed.
            leaked = self._leakage * max(difference - 4 * planes[1:3].mean(), 0)
            mixed = self._mixing * (planes[3] - planes[0])
            gained = np.array([mixed - leaked, leaked, leaked, -mixed - leaked])
            gained *= 1 + _PREDICTION_ERROR
            return planes, np.maximum(gained, 0), np.maximum(-gained, 0)
        change = self._undo @ planes
        gains = change[:4]
        # One share of the change is made to all the elements, which keeps their total power.
        pairs = zip(planes[:4].tolist(), gains.tolist(), strict=True)
        share = min(
            [1.0, *(_MOST_REMOVED * max(own, 0) / -gain for own, gain in pairs if gain < 0)]
        )
        back, further = -share * gains, (1 + _PREDICTION_ERROR - share) * gains
        return planes + share * change, -np.minimum(back, further), np.maximum(back, further)


def copol_correlation(planes: Real, looks: float) -> Real:
    """Return ``[element]``: how far hv and vh correlate with any mixture of hh and vv.

    Cross-talk leaks such a mixture, which may correlate only weakly with hh or with vv alone. The
    result is zero for hh and vv themselves, and wherever it cannot be worked out.
    """
    hh, hv, vh, vv, *parts = planes.tolist()
    products = dict(zip(PAIRS, map(complex, parts[::2], parts[1::2]), strict=True))
    determinant, found = hh * vv - abs(products[0, 3]) ** 2, np.zeros(4)
    for element, power in ((1, hv), (2, vh)):
        if min(hh, determinant, power) > 0:
            with_hh, with_vv = products[0, element], products[element, 3]
            both = (with_hh * with_vv * products[0, 3].conjugate()).real
            explained = vv * abs(with_hh) ** 2 + hh * abs(with_vv) ** 2 - 2 * both
            share = min(max(explained / (determinant * power), 0), 1)
            # What the mixture leaves has faded too, and may be two standard errors weaker.
            found[element] = math.sqrt(1 - (1 - share) * math.exp(-2 * share / math.sqrt(looks)))
    return found
