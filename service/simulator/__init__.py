"""Simulated radars that make raw samples of a scene, with a known true calibration.

Start with :func:`make_simulator`. The samples are made in three stages:

1. ``scene.py`` and ``shapes.py`` describe the targets.
2. ``echoes.py`` works out their echo against frequency, with ``beam.py`` and ``paths.py``.
3. ``frontends.py`` turns that echo into a digitiser's samples, with the imperfections in
``hardware.py`` and ``faults.py``.
"""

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
