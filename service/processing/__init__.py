"""The one path from raw frames to matrices, shared by the service, replay and ``process``."""

from .batch import Batch
from .chain import UNITS, Chain, calibration_origin
from .output import FLAG_NAMES, Axis, Extra, Output, Stamp
from .pipeline import Pipeline

__all__ = [
    "FLAG_NAMES",
    "UNITS",
    "Axis",
    "Batch",
    "Chain",
    "Extra",
    "Output",
    "Pipeline",
    "Stamp",
    "calibration_origin",
]
