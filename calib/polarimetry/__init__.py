"""Products of distributed targets, from the 4×4 covariance of row-major ``vec S``."""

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
