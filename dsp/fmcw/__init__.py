"""FM-CW radars, with a sinusoidal polarizer or with switched polarization."""

from .radar import FmcwRadar, SinusoidalPolarizer

__all__ = ["FmcwRadar", "SinusoidalPolarizer"]
