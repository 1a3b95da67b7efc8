"""Raw samples to scattering matrices. Arrays in, arrays out."""

from .fmcw import FmcwRadar, SinusoidalPolarizer
from .chirp import ChirpProcessor
from .coherent_on_receive import CoherentOnReceiveProcessor, ideal_transmitted
from .gating import gate, range_profiles
from .point_target import PointQuality, point_quality
from .pulse_framer import PulseFramer
from .stepped import SteppedProcessor
from .radars import ChirpRadar, CoherentOnReceiveRadar, SteppedRadar
from .results import FieldProfiles, Fields, Profiles, Quality, Spectra

__all__ = [
    "ChirpProcessor",
    "CoherentOnReceiveProcessor",
    "ideal_transmitted",
    "gate",
    "range_profiles",
    "PointQuality",
    "point_quality",
    "PulseFramer",
    "SteppedProcessor",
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
