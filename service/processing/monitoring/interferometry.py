"""The coherence of two profiles, and the phase that is summed from one row to the next.

For profiles ``s₁`` and ``s₂`` of one span, the coherence is ``γ = Σ s₂ s₁* / √(Σ|s₁|² Σ|s₂|²)``.
With N independent cells, the variance of its phase is about ``(1 - |γ|²) / ((2N - 2) |γ|²)``.
The product ``coherence`` keeps one :class:`PhaseTrack` for each pointing, and calls :func:`advance`
for each row. Every array here ends in an axis of the four elements.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

Profile = NDArray[np.complex64]
"""``[cell, element]``."""
Doubles = NDArray[np.float64]

# N is never taken to be under this, which leaves the phase's interval one degree of freedom.
_FEWEST_SAMPLES = 1.5
# Single-precision profiles cannot show a coherence nearer to one than this, or to zero.
_ROUNDING = 1e-13
# A step whose interval reaches half a turn may be off by a whole one. This variance puts a whole
# turn at two standard deviations.
_AMBIGUOUS_VARIANCE = math.pi**2


class PairCoherence(NamedTuple):
    """Two profiles' coherence, with its intervals. NaN stands for an element with no power."""

    coherence: Doubles
    low: Doubles
    high: Doubles
    phase_rad: Doubles
    phase_error_rad: Doubles
    """Half the width of the phase's interval. It is π if the phase could be anything."""
    variance: Doubles
    """The variance of the phase."""
    freedom: Doubles
    """The degrees of freedom, 2N - 2."""
    coverage: Doubles
    """Student's t for those degrees of freedom, which turns a standard error into an interval."""

    @property
    def has_phase(self) -> NDArray[np.bool_]:
        """Whether the coherence stands out from what unrelated profiles would give."""
        return self.phase_error_rad < math.pi


class PhaseTrack(NamedTuple):
    """All that one pointing's next row needs of its earlier rows."""

    reference: Profile
    """The profile to compare with: the previous row's, or the pinned one."""
    before: Profile
    """The reference before that, which shows how successive steps are correlated."""
    coherence: Doubles
    """Of ``reference`` against ``before``. It is NaN if they were not compared."""
    phase_rad: Doubles
    """Against a pinned row, the last phase that was measured."""
    total_rad: Doubles
    """The phase that has been summed since the first row."""
    variance: Doubles
    """The variance of that sum."""

    @classmethod
    def start(cls, profile: Profile, earlier: PhaseTrack | None = None) -> PhaseTrack:
        """Return the track of a first row. It carries on the sum of an ``earlier`` track."""
        zeros = np.where(np.isfinite(profile).all(axis=0), 0.0, np.nan)
        track = cls(profile, profile, np.full(4, np.nan), np.zeros(4), zeros, zeros)
        if earlier is None:
            return track
        total_rad, variance = (np.nan_to_num(one) + zeros for one in earlier[-2:])
        return track._replace(total_rad=total_rad, variance=variance)


class TrackedRow(NamedTuple):
    """One row against its reference, and the track as it stands after that row."""

    comparison: PairCoherence
    total_rad: Doubles
    total_error_rad: Doubles
    track: PhaseTrack


def compare(
    earlier: Profile, later: Profile, independent: Callable[[Doubles], Doubles], confidence: float
) -> PairCoherence:
    """Return the coherence of two profiles. ``independent`` turns cells into independent samples.

    The phase's interval is that of regressing one profile on the other, which is exact for
    Gaussian speckle or noise. The coherence's interval is from Fisher's transform, atanh |γ|.
    """
    first, second = earlier.astype(complex), later.astype(complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = (one / np.linalg.norm(one, axis=0) for one in (first, second))
        complex_coherence = (second * first.conj()).sum(axis=0)
        coherence = np.clip(np.abs(complex_coherence), _ROUNDING, 1 - _ROUNDING)
        aligned = first * (complex_coherence / coherence)
        cells = _effective_cells(np.abs(second + aligned) ** 2, np.abs(second - aligned) ** 2)
    # The fit of γ hides some change where the echo is strongest, which counts one sample too many.
    samples = np.fmin(independent(cells) - 1, independent(np.full(4, float(len(first)))))
    freedom = 2 * np.maximum(samples, _FEWEST_SAMPLES) - 2
    coverage = np.asarray(special.stdtrit(freedom, (1 + confidence) / 2), float)
    variance = (coherence**-2 - 1) / freedom
    sine = coverage * np.sqrt(variance)
    phase_error_rad = np.where(sine >= 1, math.pi, np.arcsin(np.minimum(sine, 1)))
    # A sample's coherence is too high on average, by 1/(2N - 2) after the transform.
    centre = np.arctanh(coherence) - 1 / freedom
    reach = coverage / np.sqrt(freedom)
    low = np.where(sine >= 1, 0, np.tanh(np.maximum(centre - reach, 0)))
    high = np.maximum(np.tanh(centre + reach), coherence)
    phase_rad = np.angle(complex_coherence)
    return PairCoherence(
        coherence, low, high, phase_rad, phase_error_rad, variance, freedom, coverage
    )


def _effective_cells(common: Doubles, changed: Doubles) -> Doubles:
    """Return how many cells count, from ``[cell, element]`` of the power that stayed and changed.

    Noise changes every cell alike, so all the cells count, even around one point. A scene that
    changes does so only where its echo is, so the empty cells around it do not count.
    """
    overlap = (common * changed).sum(axis=0)
    return np.asarray(common.sum(axis=0) * changed.sum(axis=0) / overlap)


def advance(track: PhaseTrack, profile: Profile, found: PairCoherence, pinned: bool) -> TrackedRow:
    """Add a row to a track. ``found`` compares the row's ``profile`` with the track's reference."""
    if pinned:
        # The phase is unwrapped from row to row. A row without a phase must not slip it by a turn.
        total_rad = (
            track.total_rad + (found.phase_rad - track.phase_rad + math.pi) % math.tau - math.pi
        )
        earlier_error_rad = found.coverage * np.sqrt(track.variance)
        after = track._replace(
            phase_rad=np.where(found.has_phase, found.phase_rad, track.phase_rad),
            total_rad=np.where(found.has_phase, total_rad, track.total_rad),
        )
        return TrackedRow(
            found, total_rad, np.hypot(found.phase_error_rad, earlier_error_rad), after
        )
    total_rad = track.total_rad + found.phase_rad
    is_ambiguous = np.abs(found.phase_rad) + found.phase_error_rad >= math.pi
    variance = np.where(is_ambiguous, _AMBIGUOUS_VARIANCE, found.variance)
    covariance = np.where(is_ambiguous, 0, _covariance(track, profile, found))
    summed = np.maximum(track.variance + variance + 2 * covariance, variance)
    after = PhaseTrack(
        profile,
        track.reference,
        np.where(is_ambiguous, np.nan, found.coherence),
        track.phase_rad,
        np.where(np.isnan(total_rad), track.total_rad, total_rad),
        np.where(np.isnan(summed), track.variance, summed),
    )
    error_rad = np.maximum(found.coverage * np.sqrt(summed), found.phase_error_rad)
    return TrackedRow(found, total_rad, error_rad, after)


def _covariance(track: PhaseTrack, profile: Profile, found: PairCoherence) -> Doubles:
    """Return the covariance of this step's phase with that of the step before.

    For rows 1, 2 and 3 it is ``(1 - γ₁₃ / (γ₁₂ γ₂₃)) / (2N - 2)``. The noise of row 2 enters the
    two steps with opposite signs, and so cancels in their sum. A changing scene does not cancel.
    """
    first, third = track.before.astype(complex), profile.astype(complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = np.linalg.norm(first, axis=0) * np.linalg.norm(third, axis=0)
        across = np.abs((third * first.conj()).sum(axis=0)) / powers
        covariance = (1 - across / (track.coherence * found.coherence)) / found.freedom
        most = np.sqrt(found.variance * (track.coherence**-2 - 1) / found.freedom)
    return np.asarray(np.nan_to_num(np.clip(covariance, -most, most)))
