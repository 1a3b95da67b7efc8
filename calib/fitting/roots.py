"""Closed-form steps that several methods take."""

from __future__ import annotations

import numpy as np

from ..algebra import Complex, Real, matrix


def small_root(top: Complex, bottom: Complex) -> Complex:
    """The ``x`` with ``2x/(1 + x²) = top/bottom`` and ``|x| ≤ 1``. It is stable at zero."""
    root = np.sqrt(bottom**2 - top**2)
    denominator = bottom + np.where((root * bottom.conj()).real < 0, -root, root)
    return np.where(denominator == 0, 0, top / denominator)


def unrotated_root(hh: Complex, hv: Complex, vv: Complex) -> Complex:
    """The ``T = [[1, δ], [δ, 1]]·diag(1, c)`` with ``TᵀT ∝ [[hh, hv], [hv, vv]]``.

    Of all the roots, which differ by a rotation, it is the nearest to diagonal, whatever the
    channels' gains. The sign of ``c`` is arbitrary.
    """
    imbalance = np.sqrt(vv / hh)
    leak = small_root(hv, imbalance * hh)
    return matrix(1, leak * imbalance, leak, imbalance)


def null_vector(equations: Complex) -> Complex:
    """The ``x[unknown, frequency]`` that best solves ``equations[frequency, n, unknown] x = 0``."""
    wide = equations.shape[1] < equations.shape[2]
    return np.asarray(np.linalg.svd(np.nan_to_num(equations), wide)[2][:, -1].conj().T)


def rotation(angle_rad: Complex | Real) -> Complex:
    """``[[cos, −sin], [sin, cos]]``. The angle may be complex."""
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    return matrix(cos, -sin, sin, cos)
