"""Calibration campaigns: measure reference targets, solve, and verify.

``sequence.py`` runs the six stages in order, and is the place to start reading. ``model/`` holds
the values that pass between the stages, and ``ranging/`` the tools that several of them share.
Only ``files/`` touches the disk.
"""

from .model.measurement import Measurement
from .model.step_report import MeasurementReport
from .model.steps import Step, Target
from .plans import BACKGROUND, MethodInfo, methods, plan
from .sequence import measure, solve, verify
from .simulate import calibrate_simulator, rehearsal
from .stage5_verify.verification import Tolerance, Verification

__all__ = [
    "BACKGROUND",
    "Measurement",
    "MeasurementReport",
    "MethodInfo",
    "Step",
    "Target",
    "Tolerance",
    "Verification",
    "calibrate_simulator",
    "measure",
    "methods",
    "plan",
    "rehearsal",
    "solve",
    "verify",
]
