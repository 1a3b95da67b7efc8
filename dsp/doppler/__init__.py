"""Doppler mode for every radar that measures each element once in a frame."""

from .dwells import LOOK_SHARE, Dwells
from .methods import DopplerMethods
from .transform import Echoes

__all__ = ["LOOK_SHARE", "DopplerMethods", "Dwells", "Echoes"]
