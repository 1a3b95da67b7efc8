"""Raw samples to scattering matrices. Arrays in, arrays out."""

from .chirp import ChirpProcessor
from .coherent_on_receive import CoherentOnReceiveProcessor, ideal_transmitted
from .fmcw import DopplerSpectrum, FmcwProcessor, FmcwRadar, SinusoidalPolarizer
from .gating import gate, range_profiles
from .point_target import PointQuality, point_quality
from .pulse import Pulse
from .pulse_framer import PulseFramer
from .radars import ChirpRadar, CoherentOnReceiveRadar, SteppedRadar
from .results import (
    DopplerMoments,
    FieldProfiles,
    Fields,
    Profiles,
    Quality,
    RangeDoppler,
    Spectra,
    Targets,
)
from .stepped import SteppedProcessor

__all__ = [
    "ChirpProcessor",
    "ChirpRadar",
    "CoherentOnReceiveProcessor",
    "CoherentOnReceiveRadar",
    "DopplerMoments",
    "DopplerSpectrum",
    "FieldProfiles",
    "Fields",
    "FmcwProcessor",
    "FmcwRadar",
    "PointQuality",
    "Profiles",
    "Pulse",
    "PulseFramer",
    "Quality",
    "RangeDoppler",
    "SinusoidalPolarizer",
    "Spectra",
    "SteppedProcessor",
    "SteppedRadar",
    "Targets",
    "gate",
    "ideal_transmitted",
    "point_quality",
    "range_profiles",
]
