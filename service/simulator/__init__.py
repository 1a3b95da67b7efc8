"""Simulated radars that make raw samples, with a known truth."""

from .faults import Faults
from .hardware import Hardware
from .presets import PRESETS
from .scene import (
    Cylinder,
    Dihedral,
    Matrix,
    RowCrop,
    Scene,
    Sphere,
    Surface,
    Trihedral,
    Volume,
    Wire,
)
from .simulator import Simulator, make_simulator

__all__ = [
    "PRESETS",
    "Cylinder",
    "Dihedral",
    "Faults",
    "Hardware",
    "Matrix",
    "RowCrop",
    "Scene",
    "Simulator",
    "Sphere",
    "Surface",
    "Trihedral",
    "Volume",
    "Wire",
    "make_simulator",
]
