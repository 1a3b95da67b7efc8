"""Unfolding an aliased Doppler shift by the target's range walk.

A Doppler shift ``ω`` is known only up to whole turns, called *folds*. But the target also walks in
range, by ``(ω + 2π·folds)·cells_per_rad`` resolution cells in each frame, and that does not alias.
:mod:`.detection` calls :func:`unfold` for each peak that it finds.

The cells around the target are fitted as one rigid profile that slides in range. Along range they
are transformed to wavenumbers ``k``, in which a slide is a phase ramp. A motion then explains::

    score(δ, walk) = Σ over outputs and k of |Σ over m of x[m, k]·exp(j(δ + k·walk)·m)|² / M

``m`` counts ``M`` segments of the dwell, and ``δ`` is a small correction to the Doppler shift. The
target's shape and polarization do not matter. Anything that is not rigid leaves a misfit, and so
only makes the verdict more careful. Scores are in units of the noise, so their differences are
log-likelihood ratios.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import kernels

REACH = 40
"""The resolution cells on each side of a peak that are searched: a chosen limit on the work."""
_MOST_SEGMENTS = 64  # longer dwells are summed into this many segments, also to limit the work

# A folded motion must explain more than the unfolded one by a *lead*. Noise alone gives a lead of
# 14 about once in e¹⁴, or a million times. The margin also grows by three standard deviations of
# the noise that any fit explains, and by a share of the power for the rounding of single precision.
_NOISE_LEAD, _CHANCE_SIGMAS, _ROUNDING = 14.0, 3, 1e-5
# Scatterers that sway within one cell can mimic a short walk, as they do in real recordings. So the
# lead must also be four times the misfit. A long walk needs less: that is one which gains 1.5 cells
# over the dwell and explains 5 % more of the power. These three values are chosen.
_LEAD_PER_MISFIT = 4.0
_LONG_WALK_CELLS, _LONG_WALK_SHARE = 1.5, 0.05

# The fit takes at least five cells on each side, unless another echo comes first. It ends where the
# power is 40 dB under the peak, or in the noise. It also ends at a dip of 10 dB after which the
# power rises by half, since another echo starts there. These values are chosen.
_LEAST_REACH, _FAINT_SHARE = 5, 1e-4
_DIP_SHARE, _RISE_AFTER_DIP = 0.1, 1.5
_MAIN_LOBE_CELLS = 2  # under a Hann window, on each side: the fit never ends nearer than this
_LEAST_NORM = 1e-6  # a fixed echo that cancels within each segment needs no removing


class Walk(NamedTuple):
    """What the range walk says of a target's Doppler shift."""

    doppler_rad: float
    """The phase advance for each frame, unfolded as far as the walk allows."""
    folds: float
    """The whole turns that were added. NaN if the walk cannot tell."""
    coarse_rad: float | None = None
    """The Doppler shift that the walk alone gives, if it shows folds but cannot count them."""

    @property
    def folded(self) -> bool:
        """Whether the target is known to be faster than the velocity axis."""
        return self.coarse_rad is not None or abs(self.folds) > 0

    @property
    def best_rad(self) -> float:
        """The Doppler shift to report."""
        return self.doppler_rad if self.coarse_rad is None else self.coarse_rad


class _RigidMotion(NamedTuple):
    """One rigid motion, for each segment, and the power that it explains."""

    score: float
    correction_rad: float
    walk_cells: float


def unfold(
    patch: NDArray[np.complex128], doppler_rad: float, without_fixed: bool, cells_per_rad: float
) -> Walk:
    """Unfold ``doppler_rad`` from ``patch[frame, output, cell]``, whose middle cell is the peak.

    The patch has unit noise, and the phases of the band's middle. A target's phase turns by one
    radian as it walks ``cells_per_rad``. If ``without_fixed``, the fit ignores fixed echoes.
    """
    fit = _WalkFit(patch, doppler_rad, without_fixed)
    frames = fit.frames_per_segment
    unfolded_walk = doppler_rad * cells_per_rad * frames
    walk_per_fold = 2 * math.pi * cells_per_rad * frames

    def with_folds(folds: int) -> _RigidMotion:
        return _RigidMotion(*kernels.climb(fit.patch, unfolded_walk + folds * walk_per_fold, 0))

    # First, decide whether a free walk explains clearly more than the walk without folds.
    no_folds = with_folds(0)
    best = max(no_folds, _RigidMotion(*kernels.climb(fit.patch, unfolded_walk, fit.width)))
    lead, misfit = best.score - no_folds.score, max(fit.power - best.score, 0.0)
    extra_walk = best.walk_cells - unfolded_walk
    needed = fit.margin + _LEAD_PER_MISFIT * misfit
    is_long = _LONG_WALK_CELLS / fit.segments < abs(extra_walk) < 1
    if is_long and lead > _LONG_WALK_SHARE * fit.power:
        needed = min(needed, max(fit.margin / 2, fit.noise, misfit))
    folds = 0 if lead < needed else round(extra_walk / walk_per_fold)

    # Then trust the count only if it beats its neighbours, by more if it disagrees with the free
    # walk.
    chosen = with_folds(folds) if folds else no_folds
    advantage = chosen.score - max(with_folds(folds - 1).score, with_folds(folds + 1).score)
    counted = advantage > fit.margin / 2 + misfit + 2 * (best.score - chosen.score)
    if not folds:
        return Walk(doppler_rad, 0.0 if counted else math.nan)
    unfolded_rad = doppler_rad + chosen.correction_rad / frames + 2 * math.pi * folds
    if counted:
        return Walk(unfolded_rad, folds)
    return Walk(unfolded_rad, math.nan, best.walk_cells / frames / cells_per_rad)


class _WalkFit:
    """The cells that hold a target, with its folded Doppler shift taken out, ready to be scored."""

    def __init__(
        self, patch: NDArray[np.complex128], doppler_rad: float, without_fixed: bool
    ) -> None:
        outputs = patch.shape[1]
        self.frames_per_segment = frames = math.ceil(len(patch) / _MOST_SEGMENTS)
        self.segments = segments = len(patch) // frames
        phasors = np.exp(1j * doppler_rad * np.arange(segments * frames))
        phasors = phasors.reshape(segments, 1, frames)
        values = phasors @ patch[: phasors.size].reshape(segments, frames, -1) / math.sqrt(frames)
        values = values.reshape(segments, *patch.shape[1:])

        # A fixed echo has this course over the segments. Project it out, if it is to be ignored.
        fixed = phasors.sum(axis=(1, 2))
        norm = np.linalg.norm(fixed)
        fixed *= 1 / norm if without_fixed and norm > _LEAST_NORM else 0
        values -= fixed[:, None, None] * np.tensordot(fixed.conj(), values, 1)
        free_segments = segments - 1 if without_fixed else segments

        cell_noise = free_segments * outputs
        power = (values.real**2 + values.imag**2).sum(axis=(0, 1))
        cells = _extent(power - cell_noise, _CHANCE_SIGMAS * math.sqrt(cell_noise))
        self.width = width = cells.stop - cells.start
        # The transform is padded to twice the width, so that a sliding profile does not wrap round.
        spectra = np.empty((outputs + 1, segments, 2 * width), np.complex128)
        spectra[:-1] = np.fft.fft(values[..., cells], 2 * width, norm="ortho").swapaxes(0, 1)
        spectra[-1] = fixed[:, None]
        self.patch = kernels.Patch(
            np.stack([spectra.real, spectra.imag], axis=2),
            np.asarray(2 * np.pi * np.fft.fftfreq(2 * width), np.float64),
            np.empty((5, 2 * width)),
        )
        self.noise = width * outputs
        """The score that any motion gets from the noise alone."""
        total = float(power[cells].sum())
        self.power = total - (free_segments - 1) * self.noise
        """The score of a perfect fit."""
        self.margin = _NOISE_LEAD + _CHANCE_SIGMAS * math.sqrt(2 * self.noise) + _ROUNDING * total
        """A lead that chance does not give."""


def _extent(power: NDArray[np.float64], chance: float) -> slice:
    """Return the cells around the middle one, out to the noise or to the dip before another echo.

    The noise's mean has been subtracted from ``power``, and noise alone may still reach ``chance``.
    """
    middle = len(power) // 2
    top = power[middle - 1 : middle + 2].max()
    ends = []
    for side in (power[middle::-1], power[middle:]):
        outer = side[_MAIN_LOBE_CELLS:]
        faint = outer < max(chance, _FAINT_SHARE * top)
        faint[: _LEAST_REACH - _MAIN_LOBE_CELLS] = False
        rises = outer[1:] > _RISE_AFTER_DIP * outer[:-1] + 2 * chance
        dip = (outer[:-1] < _DIP_SHARE * top) & rises
        ends.append(_MAIN_LOBE_CELLS + int(np.argmax(faint | np.append(dip, True))))
    return slice(middle - ends[0], middle + ends[1] + 1)
