"""FM-CW radars, with a sinusoidal polarizer or with switched polarization."""

from .doppler import DopplerSpectrum
from .processor import FmcwProcessor
from .radar import FmcwRadar, SinusoidalPolarizer

__all__ = ["DopplerSpectrum", "FmcwProcessor", "FmcwRadar", "SinusoidalPolarizer"]
