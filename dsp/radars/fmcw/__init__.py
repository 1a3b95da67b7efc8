"""FM-CW radars, with a sinusoidal polarizer or with switched polarization."""

from ...results import DopplerSpectrum
from .polarizer import SinusoidalPolarizer
from .processor import FmcwProcessor
from .radar import FmcwRadar

__all__ = ["DopplerSpectrum", "FmcwProcessor", "FmcwRadar", "SinusoidalPolarizer"]
