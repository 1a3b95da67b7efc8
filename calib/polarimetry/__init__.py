"""Polarimetric quantities of distributed targets, such as soil, crops and rain.

Most functions take the 4×4 covariance of ``vec S = (hh, hv, vh, vv)``, which :func:`covariance`
makes from calibrated scattering matrices. They work on stacks of any leading shape. The service's
products are built on them, and they serve as well for matrices from any other source.
"""

from .crop_attenuation import RowLoss, row_loss
from .decomposition import (
    Decomposition,
    PhaseDifference,
    entropy_anisotropy_alpha,
    faraday_angle,
    phase_difference,
    phase_difference_density,
)
from .moments import coherency, covariance, pauli, powers, reciprocal_covariance
from .mueller import covariance_from_mueller, fit_mueller, mueller_from_covariance, stokes
from .surface import SigmaNought, illumination_integral, independent_looks, sigma_nought
from .synthesis import Signature, jones, signature, synthesize
from .weather import differential_reflectivity, linear_depolarization_ratio, reflectivity

__all__ = [
    "Decomposition",
    "PhaseDifference",
    "RowLoss",
    "SigmaNought",
    "Signature",
    "coherency",
    "covariance",
    "covariance_from_mueller",
    "differential_reflectivity",
    "entropy_anisotropy_alpha",
    "faraday_angle",
    "fit_mueller",
    "illumination_integral",
    "independent_looks",
    "jones",
    "linear_depolarization_ratio",
    "mueller_from_covariance",
    "pauli",
    "phase_difference",
    "phase_difference_density",
    "powers",
    "reciprocal_covariance",
    "reflectivity",
    "row_loss",
    "sigma_nought",
    "signature",
    "stokes",
    "synthesize",
]
