"""The one path from raw frames to matrices, shared by the service, replay and ``process``."""

from .batch import Batch
from .chain import UNITS, Chain
from .grouping import Pipeline
from .output import FLAG_NAMES, Axis, Output, Stamp

__all__ = ["FLAG_NAMES", "UNITS", "Axis", "Batch", "Chain", "Output", "Pipeline", "Stamp"]
