"""The simplest smooth curve that the targets' echoes support, across the band.

``smoothing.py`` calls :func:`fit_band` before a solver sees the echoes. The curve starts as a
straight line. Terms are then added one at a time, for as long as one stands clear of the noise and
the clutter in some target's echo. This is simultaneous orthogonal matching pursuit. A term is a
ripple with one delay, such as a cable's standing wave gives, or a roll-off at one end of the band.

Every target and every element is fitted with the same terms and the same weights. The distortion is
linear in the echo, so the fitted echoes are those of one smoothed radar.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.measured import Complex, Floats

# A term is added if its power is this many times what noise and clutter would give it. In one
# element alone, chance passes that in one of 400 delays.
_CLEAR = 6.0
_DELAYS_PER_CELL = 16  # a ripple between two of these leaves under -25 dB of itself unfitted
_FARTHEST_CELLS = (
    32  # a chosen limit on the search's time; a longer ripple leaves the band unsmoothed
)
_ROLL_OFF_WIDTHS = 0.02 * 2.0 ** np.arange(4)  # as shares of the band, from a sharp filter's up
_MOST_TERMS = 14  # the default gate passes no more, so a longer curve would smooth nothing
_LEAST_NEW_SHARE = (
    1e-4  # of a term's power, that the curve so far must lack; less is ill-conditioned
)
_MOST_LEFT_OVER = 3.0  # times the power that noise and clutter explain; their level is only rough


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The echoes of a campaign's point targets, without their delays and their own responses."""

    position: Floats
    """``[frequency]``: the place in the band, from -0.5 to 0.5."""
    values: Complex
    """``[target, frequency, row, column]``, of unit power. An unmeasured element is zero."""
    variance: Floats
    """``[target, frequency]``: the power of noise and clutter, summed over the elements."""
    cells: float
    """The width of the gate, which is how many independent values the band holds."""

    @property
    def elements(self) -> Complex:
        """The values as ``[target, frequency, element]``."""
        return self.values.reshape(*self.variance.shape, -1)

    @property
    def oversampling(self) -> float:
        """How many neighbouring frequencies share one error."""
        return max(len(self.position) / self.cells, 1.0)

    def ripples(self, delays_cells: Floats) -> Complex:
        """Return ``[frequency, delay]``: the spectra of echoes so many cells behind the target."""
        return np.asarray(np.exp(-2j * np.pi * np.outer(self.position, delays_cells)))

    def delays_cells(self, reach_cells: float) -> Floats:
        """Return the delays to search, as far to each side as the frequencies can tell apart."""
        last = int(_DELAYS_PER_CELL * min(reach_cells, _FARTHEST_CELLS, len(self.position) / 2 - 1))
        return np.arange(-last, last + 1) / _DELAYS_PER_CELL

    def variance_of(self, sums: Complex, variance: Floats | None = None) -> Floats:
        """Return the variance ``[target, sum]`` of the weighted ``sums[sum, frequency]``."""
        variance = self.variance if variance is None else variance
        return np.asarray(self.oversampling * variance @ np.square(np.abs(sums)).T)


class BandFit(NamedTuple):
    """A linear smoother: ``curves @ sums`` takes values at each frequency to their fitted curve."""

    curves: Complex
    """``[frequency, term]``"""
    sums: Complex
    """``[term, frequency]``: the weights that give each term's coefficient."""
    doubts: tuple[Complex, Complex]
    """Both arrays again with a roll-off at each end, which the gate may have hidden."""

    def smoothed(self, values: Complex) -> Complex:
        """Return the fitted curves of ``values[target, frequency, element]``."""
        return self.curves @ (self.sums @ values)

    def variance(self, sweeps: Sweeps, variance: Floats) -> Floats:
        """Return what the fit leaves of an error with this ``variance[target, frequency]``."""
        curves, sums = self.doubts
        covariance = (sums * variance[:, None]) @ sums.conj().T
        left = ((curves @ covariance) * curves.conj()).sum(axis=-1).real
        return np.asarray(sweeps.oversampling * left)


def fit_band(sweeps: Sweeps, reach_cells: float) -> BandFit | None:
    """Return the smoother with the fewest terms that suits every target.

    Ripples are sought up to ``reach_cells`` to each side. The result is None if the echoes hold
    more detail than a short curve can follow, and so are best left as they are.
    """
    usual = np.median(sweeps.variance, axis=1, keepdims=True)
    weight = (sweeps.variance / usual).mean(axis=0)[:, None] ** -0.5  # a gate's ends count little
    basis = np.linalg.qr(weight * np.vander(sweeps.position, 2) + 0j)[0]
    candidates = weight * _candidate_terms(sweeps, reach_cells)
    candidates /= np.linalg.norm(candidates, axis=0)
    while (term := _clearest_term(sweeps, weight, basis, candidates)) is not None:
        if basis.shape[1] >= min(_MOST_TERMS, sweeps.cells, len(weight) / 2):
            return None
        basis = np.column_stack([basis, term])
    ends = weight * _roll_offs(sweeps, _ROLL_OFF_WIDTHS[1])
    wider = np.linalg.qr(np.hstack([basis, ends]))[0]
    fit = BandFit(*_operator(basis, weight), _operator(wider, weight))
    left_over = np.square(np.abs(sweeps.elements - fit.smoothed(sweeps.elements))).sum(axis=-1)
    explained = left_over @ weight**2 <= _MOST_LEFT_OVER * sweeps.variance @ weight**2
    return fit if explained.all() else None


def _operator(basis: Complex, weight: Floats) -> tuple[Complex, Complex]:
    """Return the curves and the sums of a weighted fit to this orthonormal basis."""
    return basis / weight, (basis * weight).conj().T


def _roll_offs(sweeps: Sweeps, width: float) -> Floats:
    """Return ``[frequency, end]``: a term that dies away from each end of the band."""
    return np.exp((np.outer(sweeps.position, [-1, 1]) - 0.5) / width)


def _candidate_terms(sweeps: Sweeps, reach_cells: float) -> Complex:
    """Return ``[frequency, term]``: every ripple, and every roll-off at one end or at both."""
    one_or_both = np.array([[1, 0, 1], [0, 1, 1]])
    roll_offs = [_roll_offs(sweeps, width) @ one_or_both for width in _ROLL_OFF_WIDTHS]
    return np.hstack([sweeps.ripples(sweeps.delays_cells(reach_cells)), *roll_offs])


def _clearest_term(
    sweeps: Sweeps, weight: Floats, basis: Complex, candidates: Complex
) -> Complex | None:
    """Return the best term to add to the orthonormal ``basis``, if one is clear in any target."""
    new = candidates - basis @ (basis.conj().T @ candidates)
    shares = np.square(np.abs(new)).sum(axis=0)
    usable = shares > _LEAST_NEW_SHARE
    new = new[:, usable] / np.sqrt(shares[usable])
    sums = (new * weight).conj().T
    power = np.square(np.abs(sums @ sweeps.elements)).sum(axis=-1)
    clearness = (power / sweeps.variance_of(sums)).max(axis=0)
    return new[:, clearness.argmax()] if clearness.max(initial=0) > _CLEAR else None
