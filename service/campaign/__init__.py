"""Calibration campaigns: measure reference targets, solve, and verify. These touch no files."""

from .instrument import measure
from .measurement import Measurement, MeasurementReport
from .plans import BACKGROUND, MethodInfo, methods, plan
from .rehearsing import calibrate_simulator, rehearsal
from .solving import solve
from .steps import Step, Target
from .verifying import Tolerance, Verification, verify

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
