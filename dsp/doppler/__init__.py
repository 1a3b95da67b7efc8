"""Doppler mode for every radar that measures each element once in a frame."""

from .base import DopplerMethods
from .processor import LOOK_SHARE, Dwells
from .transform import Echoes

__all__ = ["LOOK_SHARE", "DopplerMethods", "Dwells", "Echoes"]
