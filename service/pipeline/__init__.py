"""The one path from raw frames to matrices, shared by the service, replay and ``process``."""

from .batch import Batch
from .chain import Chain
from .grouping import Pipeline
from .output import Axis, Output, Stamp

__all__ = ["Axis", "Batch", "Chain", "Output", "Pipeline", "Stamp"]
