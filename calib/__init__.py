"""Polarimetric calibration: the distortion model, reference targets and the solvers.

A radar measures ``Z = R S T`` in place of a target's true scattering matrix ``S``. Each ``solve_*``
function finds ``R`` and ``T`` from arrays of measured targets, and returns a :class:`Solution`.
``Solution.calibration()`` gives the :class:`Calibration` that is stored and applied. This package
reads no files and knows no radars: ``sinclair.service.campaign`` measures the targets for it.

A matrix is ``S[..., receive, transmit]`` in the order (h, v), in the backscatter alignment. Time
goes as ``exp(+jωt)``. A frequency axis, where there is one, comes just before the matrix axes.
"""

from .calibration import Calibration
from .distortion import Distortion
from .errors import CalibrationInputError, CalibrationWarning, UndeterminedError
from .methods.coherent import refresh_coherent_on_receive, solve_coherent_on_receive
from .methods.dihedral import solve_rotating_dihedral
from .methods.distributed import solve_distributed_target
from .methods.general import Measurement, solve_general
from .methods.isolated import solve_isolated_antenna
from .methods.sylvester import solve_sylvester
from .plates import transmitted_fields
from .solution import Solution
from .targets import (
    cylinder_matrix,
    dihedral_amplitude,
    dihedral_matrix,
    rolled,
    sphere_amplitude,
    trihedral_amplitude,
    wire_matrix,
)

__all__ = [
    "Calibration",
    "CalibrationInputError",
    "CalibrationWarning",
    "Distortion",
    "Measurement",
    "Solution",
    "UndeterminedError",
    "cylinder_matrix",
    "dihedral_amplitude",
    "dihedral_matrix",
    "refresh_coherent_on_receive",
    "rolled",
    "solve_coherent_on_receive",
    "solve_distributed_target",
    "solve_general",
    "solve_isolated_antenna",
    "solve_rotating_dihedral",
    "solve_sylvester",
    "sphere_amplitude",
    "transmitted_fields",
    "trihedral_amplitude",
    "wire_matrix",
]
