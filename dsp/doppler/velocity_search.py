"""The velocity search: the motion whose removal lets the polarizer's model explain most power.

Under a polarizer, each sweep measures a known mixture of the three unknowns hh, hv and vv. A cell's
*history* over one period is ``y = D(ω)·Q·c``. ``Q`` is an orthonormal basis of that three-term
model, ``c`` holds the unknowns in that basis, and ``D`` turns sweep ``m`` by ``exp(−jωm)``.

With ``b = Qᴴ·Dᴴ·y``, the power explained is ``bᴴ·H·b`` and the fit is ``c = H·b``. ``H`` is the
identity, unless fixed echoes have been projected out of ``y``. With their orthonormal basis ``F``,
``H = (I − AᴴA)⁻¹`` for ``A = Fᴴ·D·Q``, which makes up for what the moving echo lost with them.

Three padded FFTs give ``b`` on a grid of ``ω``, and a quartic places the peak between the points.
:mod:`.polarizer_dwell` supplies the histories, and corrects the unknowns afterwards.
"""

from __future__ import annotations

import cmath
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import RadarInputError
from ..estimators.peaks import quartic_offset
from ..kernels.fft import Transform, aligned, workspace
from ..kernels.jit import kernel, subroutine

MIN_SWEEPS = 12
"""With fewer, a second velocity can explain an echo as well as the true one."""
MAX_DWELL_SWEEPS = 1 << 14
"""A chosen limit on a dwell's memory, and on the length of the search's FFTs."""

# The search's grid has this many points to a resolution cell of velocity, and the table of H this
# many to that of one period. The values are chosen: finer ones are more accurate, and slower.
_OVERSAMPLING = 8
_TABLE_OVERSAMPLING = 64
_CHUNK_VALUES = 1 << 12  # grid points of the cells that are searched at once, so they stay in cache
# An echo so slow that suppression leaves less than this chosen share of its power is not restored
# in full: that would bring back the fixed echoes' jitter with it.
_LEAST_KEPT = 0.1
# The fit that follows the range walk is kept, unless it leaves this many times the plain fit's
# residual. The factor is chosen above one, so that noise does not decide between the two.
_CLEARLY_WORSE = 1.5
_LEAST_INDEPENDENT = 1e-6  # a vector with less of its length outside the model adds nothing to it


class PolarizerPeriod(NamedTuple):
    """What the search needs to know of one period of an FM-CW radar's polarizer."""

    design: NDArray[np.complex128]
    """``[sweep, 3]``: what ``Z_hh``, ``Z_hv`` and ``Z_vv`` each give to a sweep's voltage."""
    duration_s: float
    """The length of the period."""
    max_velocity_m_s: float
    """The speed at which an echo's phase turns by π from one sweep to the next."""
    resolution_m: float


class VelocityFit(NamedTuple):
    """The velocity and the unknowns that the search has found in each cell."""

    unknowns: NDArray[np.complex128]
    """``[cell, 3]``: ``Z_hh``, ``Z_hv`` and ``Z_vv`` at the first sweep."""
    velocity_m_s: NDArray[np.float64]
    residual: NDArray[np.float64]
    """``[cell]``: the share of the power that the fit does not explain."""
    history: NDArray[np.complex128]
    """``[cell, period, sweep]``: the history times ``conj(Q·c)``, which leaves only the motion."""


class VelocitySearch:
    """Searches dwells of up to ``periods`` periods of the polarizer."""

    def __init__(self, period: PolarizerPeriod, periods: int, suppress_fixed: bool) -> None:
        sweeps = len(period.design)
        if sweeps < MIN_SWEEPS:
            raise RadarInputError(
                f"Doppler mode needs at least {MIN_SWEEPS} sweeps_per_period to tell motion "
                f"from the polarizer's own swing, not {sweeps}"
            )
        if sweeps * periods > MAX_DWELL_SWEEPS:
            raise RadarInputError(
                f"in Doppler mode this radar can average at most {MAX_DWELL_SWEEPS // sweeps} "
                f"periods, not {periods}"
            )
        # The fourth vector is what bypasses the polarizer: leakage, and the delay line.
        space, triangle = np.linalg.qr(np.column_stack([period.design, np.ones(sweeps)]))
        fixed = 4 if abs(triangle[3, 3]) > _LEAST_INDEPENDENT else 3
        self._basis = np.array(space.T[:3], np.complex128, order="C")
        self._fixed = np.array(space.T[: fixed if suppress_fixed else 0], np.complex128, order="C")
        self._to_unknowns = np.linalg.inv(triangle[:3, :3])
        # Suppression makes the explained power bend sharply near zero velocity.
        self._grid = _OVERSAMPLING * (2 if suppress_fixed else 1) * sweeps * periods
        self._restore, self._form = _restoring_tables(self._fixed.tobytes(), sweeps, self._grid)
        self._m_s_per_rad = period.max_velocity_m_s / np.pi
        from_middle_s = (np.arange(sweeps) - (sweeps - 1) / 2) * period.duration_s / sweeps
        self._cells_per_m_s = from_middle_s / period.resolution_m
        # The count is rounded down to a power of two.
        self._cells_at_once = 1 << max((_CHUNK_VALUES // self._grid).bit_length() - 1, 0)
        with workspace(("fmcw velocity", self._grid), self._plan):
            pass

    def fit(
        self,
        history: NDArray[np.complex128],
        slope: NDArray[np.complex128],
        used: NDArray[np.bool_],
    ) -> VelocityFit:
        """Fit ``history[cell, period, sweep]``, whose derivative per cell of range is ``slope``.

        Both are zero in the periods not ``used``, and both are overwritten.
        """
        cells = len(history)
        power, doppler_rad = np.empty(cells), np.empty(cells)
        with workspace(("fmcw velocity", self._grid), self._plan) as transform:
            for first in range(0, cells, self._cells_at_once):
                chunk = slice(first, first + self._cells_at_once)
                _write_sequences(
                    history[chunk], self._basis, self._fixed, power[chunk], transform.source
                )
                transform.execute()
                _find_peaks(transform.target, self._form, doppler_rad[chunk])
        doppler_rad[power == 0] = 0
        velocity_m_s = doppler_rad * self._m_s_per_rad

        # A fast echo also slides along the range window, and that change of amplitude reads as
        # polarization. So each cell is fitted twice: as it is, and while following the echo.
        _follow_walk(history, self._fixed, np.outer(velocity_m_s, self._cells_per_m_s), slope)
        following = slope  # which has just been overwritten
        coefficients, unexplained = np.empty((2, cells, 3), np.complex128), np.empty((2, cells))
        model = (used, self._basis, self._fixed, self._restore, doppler_rad)
        for variant, values in enumerate((history, following)):
            _fit_at_velocity(values, *model, coefficients[variant], unexplained[variant])
        followed = unexplained[1] < _CLEARLY_WORSE * unexplained[0]
        history[followed], coefficients[0, followed] = (
            following[followed],
            coefficients[1, followed],
        )
        unexplained[0, followed] = unexplained[1, followed]

        residual = np.divide(unexplained[0], power, out=np.zeros(cells), where=power > 0)
        unknowns = np.einsum("uk,ck->cu", self._to_unknowns, coefficients[0])
        return VelocityFit(unknowns, velocity_m_s, np.minimum(residual, 1.0), history)

    def _plan(self) -> Transform:
        shape = (self._cells_at_once, 3, self._grid)
        return Transform(aligned(shape, np.complex64), aligned(shape, np.complex64), "backward")


@functools.lru_cache(maxsize=8)
def _restoring_tables(
    fixed_bytes: bytes, sweeps: int, grid: int
) -> tuple[NDArray[np.complex128], NDArray[np.float32]]:
    """Return ``H[ω, 3, 3]`` on a fine grid around the circle, and as planes on the search's grid.

    The nine planes are the diagonal, and then the real and the imaginary parts of twice the entries
    above it. ``F`` comes as bytes, so that the result can be cached.
    """
    fixed = np.frombuffer(fixed_bytes, np.complex128).reshape(-1, sweeps)
    stride = math.ceil(_TABLE_OVERSAMPLING * sweeps / grid)
    restore = np.eye(3, dtype=np.complex128)[None]
    coarse = np.broadcast_to(restore, (grid, 3, 3))
    if len(fixed):
        overlap = np.fft.fft(fixed.conj()[:, None] * fixed[:3], grid * stride)
        gram = np.eye(3) - np.einsum("uiw,ujw->wij", overlap.conj(), overlap)
        kept, axes = np.linalg.eigh(gram)
        restore = np.einsum("wik,wk,wjk->wij", axes, 1 / kept.clip(_LEAST_KEPT), axes.conj())
        coarse = restore[::stride]
    above = 2 * coarse[:, [0, 0, 1], [1, 2, 2]].T
    form = np.concatenate([coarse[:, range(3), range(3)].real.T, above.real, above.imag])
    return np.ascontiguousarray(restore), np.ascontiguousarray(form, np.float32)


@subroutine
def _project_out(line: NDArray[np.complex128], vectors: NDArray[np.complex128]) -> float:
    """Project the orthonormal ``vectors`` out of ``line``, and return the power left."""
    for k in range(vectors.shape[0]):
        amount = 0j
        for m in range(line.size):
            amount += vectors[k, m].conjugate() * line[m]
        for m in range(line.size):
            line[m] -= amount * vectors[k, m]
    power = 0.0
    for m in range(line.size):
        power += line[m].real * line[m].real + line[m].imag * line[m].imag
    return power


@kernel
def _write_sequences(
    history: NDArray[np.complex128],
    basis: NDArray[np.complex128],
    fixed: NDArray[np.complex128],
    power: NDArray[np.float64],
    out: NDArray[np.complex64],
) -> None:
    """Suppress the fixed echoes, and write the three sequences whose transforms are ``b(ω)``."""
    cells, periods, sweeps = history.shape
    for cell in range(cells):
        total = 0.0
        for period in range(periods):
            total += _project_out(history[cell, period], fixed)
        power[cell] = total
        scale = 1 / math.sqrt(total) if total > 0 else 0.0  # keeps single precision in range
        for k in range(3):
            for period in range(periods):
                for m in range(sweeps):
                    value = history[cell, period, m] * basis[k, m].conjugate()
                    out[cell, k, period * sweeps + m] = value * scale


@kernel
def _find_peaks(
    spectra: NDArray[np.complex64], form: NDArray[np.float32], doppler_rad: NDArray[np.float64]
) -> None:
    """Set each cell's ``ω`` in ``[−π, π)`` to where ``bᴴ·H·b`` peaks, from ``b[cell, 3, grid]``."""
    grid = spectra.shape[2]
    explained = np.empty(grid, np.float32)
    for cell in range(doppler_rad.size):
        for g in range(grid):
            x, y, z = spectra[cell, 0, g], spectra[cell, 1, g], spectra[cell, 2, g]
            xy, xz, yz = x * y.conjugate(), x * z.conjugate(), y * z.conjugate()
            explained[g] = (
                form[0, g] * (x.real * x.real + x.imag * x.imag)
                + form[1, g] * (y.real * y.real + y.imag * y.imag)
                + form[2, g] * (z.real * z.real + z.imag * z.imag)
                + (form[3, g] * xy.real + form[4, g] * xz.real + form[5, g] * yz.real)
                + (form[6, g] * xy.imag + form[7, g] * xz.imag + form[8, g] * yz.imag)
            )
        peak, top = 0, explained[0]
        for g in range(grid):
            if explained[g] > top:
                peak, top = g, explained[g]
        # The axis is a circle, and negative indices wrap by themselves.
        before = np.float64(explained[peak - 2]), np.float64(explained[peak - 1])
        after = np.float64(explained[(peak + 1) % grid]), np.float64(explained[(peak + 2) % grid])
        offset = quartic_offset(before[0], before[1], np.float64(top), after[0], after[1])
        doppler_rad[cell] = 2 * math.pi * (((peak + offset) / grid + 0.5) % 1 - 0.5)


@kernel
def _follow_walk(
    history: NDArray[np.complex128],
    fixed: NDArray[np.complex128],
    walk: NDArray[np.float64],
    slope: NDArray[np.complex128],
) -> None:
    """Replace ``slope`` with the history as it is ``walk[cell, sweep]`` cells farther out.

    The shift is to first order: ``history + walk·slope``.
    """
    for cell in range(history.shape[0]):
        for period in range(history.shape[1]):
            line = slope[cell, period]
            _project_out(line, fixed)
            for m in range(line.size):
                line[m] = history[cell, period, m] + walk[cell, m] * line[m]
            _project_out(line, fixed)


@subroutine
def _residual_of_period(
    line: NDArray[np.complex128],
    modulation: NDArray[np.complex128],
    motion: NDArray[np.complex128],
    fixed: NDArray[np.complex128],
) -> float:
    """Return the power of one period's ``line`` that ``modulation·motion`` does not explain.

    ``line`` becomes the fit plus that residual, times the conjugate of the modulation.
    """
    for m in range(line.size):
        line[m] -= modulation[m] * motion[m]
    unexplained = _project_out(line, fixed)
    for m in range(line.size):
        line[m] = (line[m] + modulation[m] * motion[m]) * modulation[m].conjugate()
    return unexplained


@kernel
def _fit_at_velocity(
    history: NDArray[np.complex128],
    used: NDArray[np.bool_],
    basis: NDArray[np.complex128],
    fixed: NDArray[np.complex128],
    restore: NDArray[np.complex128],
    doppler_rad: NDArray[np.float64],
    coefficients: NDArray[np.complex128],
    unexplained: NDArray[np.float64],
) -> None:
    """Fit ``c``, as ``coefficients[cell, 3]``, at each cell's ``ω``, and write the power left over.

    ``history`` becomes what :class:`VelocityFit` describes. ``restore`` is the fine table of ``H``.
    """
    cells, periods, sweeps = history.shape
    count = 0
    for period in range(periods):
        count += used[period]
    phasors = np.empty(periods * sweeps, np.complex128)
    modulation = np.empty(sweeps, np.complex128)
    for cell in range(cells):
        advance, phasor = cmath.exp(-1j * doppler_rad[cell]), 1 + 0j
        x = y = z = 0j  # the three entries of b
        for period in range(periods):
            for m in range(sweeps):
                phasors[period * sweeps + m] = phasor
                compensated = history[cell, period, m] * phasor.conjugate()
                x += compensated * basis[0, m].conjugate()
                y += compensated * basis[1, m].conjugate()
                z += compensated * basis[2, m].conjugate()
                phasor *= advance
        # H is interpolated linearly between two entries of its table.
        place = (doppler_rad[cell] / (2 * math.pi) + 1) * len(restore)
        index = int(place)
        below, above = restore[index % len(restore)], restore[(index + 1) % len(restore)]
        for k in range(3):
            low = below[k, 0] * x + below[k, 1] * y + below[k, 2] * z
            high = above[k, 0] * x + above[k, 1] * y + above[k, 2] * z
            coefficients[cell, k] = (low + (high - low) * (place - index)) * (1 / count)
        x, y, z = coefficients[cell, 0], coefficients[cell, 1], coefficients[cell, 2]
        for m in range(sweeps):
            modulation[m] = x * basis[0, m] + y * basis[1, m] + z * basis[2, m]
        unexplained[cell] = 0
        for period in range(periods):
            if used[period]:
                line, motion = history[cell, period], phasors[period * sweeps :]
                unexplained[cell] += _residual_of_period(line, modulation, motion, fixed)
