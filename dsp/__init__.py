"""Raw samples to scattering matrices. Arrays in, arrays out."""

from .fmcw import FmcwRadar, SinusoidalPolarizer
from .radars import ChirpRadar, CoherentOnReceiveRadar, SteppedRadar
from .results import FieldProfiles, Fields, Profiles, Quality, Spectra

__all__ = [
    "ChirpRadar",
    "CoherentOnReceiveRadar",
    "FieldProfiles",
    "Fields",
    "FmcwRadar",
    "Profiles",
    "Quality",
    "SinusoidalPolarizer",
    "Spectra",
    "SteppedRadar",
]
