"""Pieces of algebra that the closed-form solutions of several methods share.

The dihedral and the Sylvester methods both find ``G = TᵀT`` as the null vector of some linear
equations. ``G`` fixes ``T`` only up to a rotation, so they take the root of ``G`` that is nearest
to diagonal, and then rotate it. The coherent-on-receive method needs only :func:`small_root`.
"""

from __future__ import annotations

import numpy as np

from ..algebra import Complex, Real, matrix


def small_root(top: Complex, bottom: Complex) -> Complex:
    """Return the ``x`` with ``2x/(1 + x²) = top/bottom`` and ``|x| ≤ 1``.

    The quadratic's two roots are ``x`` and ``1/x``. This form,
    ``top/(bottom ± √(bottom² − top²))``, stays accurate as ``x`` goes to zero, where the textbook
    form is 0/0.
    """
    root = np.sqrt(bottom**2 - top**2)
    denominator = bottom + np.where((root * bottom.conj()).real < 0, -root, root)
    return np.where(denominator == 0, 0, top / denominator)


def unrotated_root(hh: Complex, hv: Complex, vv: Complex) -> Complex:
    """Return the ``T = [[1, δ], [δ, 1]]·diag(1, c)`` for which ``TᵀT ∝ [[hh, hv], [hv, vv]]``.

    Of all the roots, which differ by a rotation, this one is the nearest to diagonal, whatever the
    channels' gains. The sign of ``c`` is arbitrary.
    """
    imbalance = np.sqrt(vv / hh)
    leak = small_root(hv, imbalance * hh)
    return matrix(1, leak * imbalance, leak, imbalance)


def null_vector(equations: Complex) -> Complex:
    """Return the unit ``x[unknown, frequency]`` that best solves ``A x = 0``, by the SVD of ``A``.

    ``equations`` is ``A[frequency, equation, unknown]``.
    """
    # With fewer equations than unknowns, only the full SVD includes the null vector.
    is_wide = equations.shape[1] < equations.shape[2]
    right_vectors = np.linalg.svd(np.nan_to_num(equations), full_matrices=is_wide).Vh
    return np.asarray(right_vectors[:, -1].conj().T)


def rotation(angle_rad: Complex | Real) -> Complex:
    """Return ``[[cos, −sin], [sin, cos]]`` of an angle, which may be complex."""
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    return matrix(cos, -sin, sin, cos)
