"""The Cloude-Pottier decomposition, from closed-form eigenvalues of the 3×3 coherency matrix.

With the eigenvalues ``λ₁ ≥ λ₂ ≥ λ₃``, their shares ``pᵢ = λᵢ / Σλ`` and the unit eigenvectors
``uᵢ``::

    entropy = −Σ pᵢ·log₃ pᵢ      anisotropy = (λ₂ − λ₃) / (λ₂ + λ₃)      alpha = Σ pᵢ·arccos|uᵢ[0]|

The product ``decomposition`` calls :func:`decompose` for every range bin. That is the fast twin of
``calib.polarimetry.entropy_anisotropy_alpha``, which calls LAPACK.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import kernel, subroutine

Vector = tuple[complex, complex, complex]

# Single precision has about seven digits, so an eigenvalue under this share of the largest is only
# rounding error.
_ROUNDING = 1e-7
# An eigenvalue under the noise is taken as zero, but may be as large as the noise. A share of 0.025
# of the total would add 0.1 to the entropy, and 0.025 of λ₂ would take 0.05 off the anisotropy. A
# share of 0.06 could move alpha by 0.06 × 90° = 5°. Past these chosen errors, a result is NaN.
_MOST_HIDDEN, _MOST_HIDDEN_FOR_ALPHA = 0.025, 0.06
# These two guard divisions, at the rounding of double precision. Eigenvalues that differ by less
# than the first share are equal. A vector with less than the second share of its power off the
# first axis lies on that axis.
_EQUAL_EIGENVALUES, _ON_FIRST_AXIS = 1e-14, 1e-30


@subroutine
def _abs_squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@subroutine
def _length_squared(v: Vector) -> float:
    return _abs_squared(v[0]) + _abs_squared(v[1]) + _abs_squared(v[2])


@subroutine
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def _dot(a: Vector, b: Vector) -> complex:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def _bilinear_form(left: Vector, rows: tuple[Vector, Vector, Vector], right: Vector) -> complex:
    """Return ``leftᴴ·M·right``, where ``M`` has these ``rows``."""
    conjugated = (left[0].conjugate(), left[1].conjugate(), left[2].conjugate())
    return _dot(conjugated, (_dot(rows[0], right), _dot(rows[1], right), _dot(rows[2], right)))


@subroutine
def _eigen(
    a: float, b: float, c: float, ab: complex, ac: complex, bc: complex
) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """Return the eigenvalues, largest first, and ``|u[0]|²`` of each unit eigenvector ``u``.

    The Hermitian matrix ``T`` has the diagonal ``a, b, c``, and ``ab, ac, bc`` above it. Let ``m``
    be the mean of the diagonal, ``B = T − m·I`` and ``s = √(tr B² / 6)``. The trigonometric
    solution of the cubic is ``λ = m + 2s·cos((arccos(det B / 2s³) + 2πk) / 3)``, but that gives a
    double root only to half precision. So it is used only for the isolated root, which lies
    farthest from the mean. The other two come from the 2×2 matrix in the plane across that root's
    eigenvector.
    """
    mean = (a + b + c) / 3
    x, y, z = a - mean, b - mean, c - mean
    off_diagonal = _abs_squared(ab) + _abs_squared(ac) + _abs_squared(bc)
    spread = math.sqrt((x * x + y * y + z * z + 2 * off_diagonal) / 6)
    if not spread > _EQUAL_EIGENVALUES * abs(mean):
        return (mean, mean, mean), (1.0, 0.0, 0.0)
    determinant = x * y * z + 2 * (ab * bc * ac.conjugate()).real
    determinant -= x * _abs_squared(bc) + y * _abs_squared(ac) + z * _abs_squared(ab)
    cosine = determinant / (2 * spread**3)
    offset = math.copysign(2 * spread * math.cos(math.acos(min(abs(cosine), 1.0)) / 3), cosine)

    # The isolated root's eigenvector u is the cross product of any two rows of T − λ·I. The longest
    # of the three products is the most accurate.
    rows = (
        (complex(x - offset), ab, ac),
        (ab.conjugate(), complex(y - offset), bc),
        (ac.conjugate(), bc.conjugate(), complex(z - offset)),
    )
    u = _cross(rows[0], rows[1])
    for other in (_cross(rows[0], rows[2]), _cross(rows[1], rows[2])):
        if _length_squared(other) > _length_squared(u):
            u = other

    # The unit vectors v and w span the plane across u, and w has no first component.
    size, off_axis = _length_squared(u), _abs_squared(u[1]) + _abs_squared(u[2])
    v, w = (0j, 1 + 0j, 0j), (0j, 0j, 1 + 0j)
    if off_axis > _ON_FIRST_AXIS * size:
        v_scale = -u[0].conjugate() * (1 / math.sqrt(off_axis * size))
        w_scale = 1 / math.sqrt(off_axis)
        v = (complex(math.sqrt(off_axis / size)), v_scale * u[1], v_scale * u[2])
        w = (0j, u[2].conjugate() * w_scale, -u[1].conjugate() * w_scale)

    # The 2×2 matrix has the diagonal p, q. Its upper eigenvector has this share of its power along
    # v.
    p, q = _bilinear_form(v, rows, v).real, _bilinear_form(w, rows, w).real
    radius = math.sqrt((p - q) ** 2 / 4 + _abs_squared(_bilinear_form(v, rows, w)))
    share = 0.5 + (p - q) / (4 * radius) if radius > 0 else 1.0
    isolated, middle, v_first = mean + offset, mean + offset + (p + q) / 2, off_axis / size
    if offset > 0:
        values = (isolated, middle + radius, middle - radius)
        return values, (1 - v_first, v_first * share, v_first * (1 - share))
    values = (middle + radius, middle - radius, isolated)
    return values, (v_first * share, v_first * (1 - share), 1 - v_first)


@kernel
def decompose(
    coherency: NDArray[np.float64], detected: NDArray[np.bool_], floor: NDArray[np.float64]
) -> NDArray[np.float32]:
    """Return ``[bin, (entropy, anisotropy, alpha in degrees)]``, with NaN in bins not ``detected``.

    ``coherency[bin]`` holds the diagonal, and then the real and imaginary parts of the entries 12,
    13 and 23. An eigenvalue under ``floor[bin]`` is noise, and counts as zero. A quantity that such
    an eigenvalue could have changed by much is NaN.
    """
    out = np.empty((len(detected), 3), np.float32)
    for b in range(len(detected)):
        out[b, 0] = out[b, 1] = out[b, 2] = np.nan
        t = coherency[b]
        if not (detected[b] and t[0] + t[1] + t[2] > 0):
            continue
        values, first_powers = _eigen(
            t[0], t[1], t[2], complex(t[3], t[4]), complex(t[5], t[6]), complex(t[7], t[8])
        )
        least = max(_ROUNDING * values[0], floor[b])
        second = values[1] if values[1] > least else 0.0
        third = values[2] if values[2] > least else 0.0
        kept, total = (values[0], second, third), values[0] + second + third
        entropy = alpha = 0.0
        for k in range(3):
            if kept[k] != 0:
                share = kept[k] / total
                entropy -= share * math.log(share)
                alpha += share * math.acos(math.sqrt(min(max(first_powers[k], 0.0), 1.0)))
        hidden = floor[b] if third == 0 and floor[b] > _ROUNDING * values[0] else 0.0
        if hidden < _MOST_HIDDEN * total:
            out[b, 0] = abs(entropy) / math.log(3)
        if hidden < _MOST_HIDDEN_FOR_ALPHA * total:
            out[b, 2] = math.degrees(alpha)
        if hidden <= _MOST_HIDDEN * second:
            out[b, 1] = (second - third) / (second + third) if second > 0 else 0.0
    return out
