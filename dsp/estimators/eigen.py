"""Entropy, anisotropy and alpha, from the closed-form eigenvalues of a 3×3 Hermitian matrix.

This is the fast twin of ``calib.polarimetry.entropy_anisotropy_alpha``, which calls LAPACK.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import kernel, subroutine

Vector = tuple[complex, complex, complex]

# Single-precision matrices leave eigenvalues below this share to rounding.
_ROUNDING = 1e-7
# The share that an eigenvalue under the noise may hide: 0.1 of entropy, or 5° of alpha.
_MOST_HIDDEN, _MOST_HIDDEN_FOR_ALPHA = 0.025, 0.06


@subroutine
def _norm(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@subroutine
def _size(v: Vector) -> float:
    return _norm(v[0]) + _norm(v[1]) + _norm(v[2])


@subroutine
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def _dot(a: Vector, b: Vector) -> complex:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def _between(left: Vector, rows: tuple[Vector, Vector, Vector], right: Vector) -> complex:
    turned = (left[0].conjugate(), left[1].conjugate(), left[2].conjugate())
    return _dot(turned, (_dot(rows[0], right), _dot(rows[1], right), _dot(rows[2], right)))


@subroutine
def _eigen(
    a: float, b: float, c: float, ab: complex, ac: complex, bc: complex
) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """The eigenvalues, largest first, and the power of each vector's first component.

    The cubic gives a double root only to half precision. So it gives just the root that stands
    apart, and the other two come from the 2×2 matrix across that root's vector.
    """
    mean = (a + b + c) / 3
    x, y, z = a - mean, b - mean, c - mean
    spread = math.sqrt((x * x + y * y + z * z + 2 * (_norm(ab) + _norm(ac) + _norm(bc))) / 6)
    if not spread > 1e-14 * abs(mean):
        return (mean, mean, mean), (1.0, 0.0, 0.0)
    determinant = x * y * z + 2 * (ab * bc * ac.conjugate()).real
    determinant -= x * _norm(bc) + y * _norm(ac) + z * _norm(ab)
    cosine = determinant / (2 * spread**3)
    apart = math.copysign(2 * spread * math.cos(math.acos(min(abs(cosine), 1.0)) / 3), cosine)
    rows = (
        (complex(x - apart), ab, ac),
        (ab.conjugate(), complex(y - apart), bc),
        (ac.conjugate(), bc.conjugate(), complex(z - apart)),
    )
    u = _cross(rows[0], rows[1])
    for other in (_cross(rows[0], rows[2]), _cross(rows[1], rows[2])):
        if _size(other) > _size(u):
            u = other
    size, rest = _size(u), _norm(u[1]) + _norm(u[2])
    one, two = (0j, 1 + 0j, 0j), (0j, 0j, 1 + 0j)
    if rest > 1e-30 * size:
        unit, lean = 1 / math.sqrt(rest), -u[0].conjugate() * (1 / math.sqrt(rest * size))
        one = (complex(math.sqrt(rest / size)), lean * u[1], lean * u[2])
        two = (0j, u[2].conjugate() * unit, -u[1].conjugate() * unit)
    p, q = _between(one, rows, one).real, _between(two, rows, two).real
    radius = math.sqrt((p - q) ** 2 / 4 + _norm(_between(one, rows, two)))
    share = 0.5 + (p - q) / (4 * radius) if radius > 0 else 1.0
    alone, middle, across = mean + apart, mean + apart + (p + q) / 2, rest / size
    if apart > 0:
        values = (alone, middle + radius, middle - radius)
        return values, (1 - across, across * share, across * (1 - share))
    values = (middle + radius, middle - radius, alone)
    return values, (across * share, across * (1 - share), 1 - across)


@kernel
def decompose(
    coherency: NDArray[np.float64], seen: NDArray[np.bool_], floor: NDArray[np.float64]
) -> NDArray[np.float32]:
    """``[bin, (entropy, anisotropy, alpha in degrees)]``; NaN where a bin is not ``seen``.

    ``coherency[bin]`` is the diagonal, then the entries 12, 13 and 23 as pairs. An eigenvalue
    under ``floor[bin]`` is noise. Whatever it could have changed by much is NaN.
    """
    out = np.empty((len(seen), 3), np.float32)
    for b in range(len(seen)):
        out[b, 0] = out[b, 1] = out[b, 2] = np.nan
        t = coherency[b]
        if not (seen[b] and t[0] + t[1] + t[2] > 0):
            continue
        values, firsts = _eigen(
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
                alpha += share * math.acos(math.sqrt(min(max(firsts[k], 0.0), 1.0)))
        hidden = floor[b] if third == 0 and floor[b] > _ROUNDING * values[0] else 0.0
        if hidden < _MOST_HIDDEN * total:
            out[b, 0] = abs(entropy) / math.log(3)
        if hidden < _MOST_HIDDEN_FOR_ALPHA * total:
            out[b, 2] = math.degrees(alpha)
        if hidden <= _MOST_HIDDEN * second:
            out[b, 1] = (second - third) / (second + third) if second > 0 else 0.0
    return out
