"""The one path from raw frames to products, shared by live radars, replays and ``process``.

``pipeline`` groups frames into batches of whole averages. ``chain`` holds the processors for the
radar's setup. Each of the ``products`` declares the ``stages`` that it needs from a batch, and the
``planner`` decides which of those one pass over the samples can give together.
"""

from .batch import Batch
from .chain import Chain
from .pipeline import Pipeline

__all__ = ["Batch", "Chain", "Pipeline"]
