"""The distortion model, reference targets and calibration methods. Arrays in, arrays out."""

from .calibration import Calibration
from .distortion import Distortion
from .plates import transmitted_fields
from .targets import (
    dihedral_amplitude,
    dihedral_matrix,
    sphere_amplitude,
    trihedral_amplitude,
    wire_matrix,
)

__all__ = [
    "Calibration",
    "Distortion",
    "dihedral_amplitude",
    "dihedral_matrix",
    "sphere_amplitude",
    "transmitted_fields",
    "trihedral_amplitude",
    "wire_matrix",
]
