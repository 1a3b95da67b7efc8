"""Calibration campaigns: measure reference targets, solve, and verify. These touch no files."""

from .model.measurement import Measurement, MeasurementReport
from .model.steps import Step, Target
from .plans import BACKGROUND, MethodInfo, methods, plan
from .simulate import calibrate_simulator, rehearsal
from .stage2_extract.self_calibration import measure
from .stage4_solve.solving import solve
from .stage5_verify.verification import Tolerance, Verification, verify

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
