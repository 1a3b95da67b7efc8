"""Signal processing: from a radar's raw samples to scattering matrices, as NumPy arrays.

Describe a radar with a class such as :class:`ChirpRadar`, and give the description to the matching
processor, such as :class:`ChirpProcessor`. The processor's methods turn raw frames into
:class:`Profiles`, :class:`Spectra` or :class:`Targets`. :func:`gate`, :func:`range_profiles` and
:func:`point_quality` work on those results. The package knows nothing of the service, and applies
a calibration only as a correction matrix that the caller supplies.
"""

from .errors import RadarInputError
from .estimators.point_target import PointQuality, point_quality
from .gating import gate, range_profiles
from .radars.chirp import ChirpProcessor, ChirpRadar
from .radars.coherent_on_receive import (
    CoherentOnReceiveProcessor,
    CoherentOnReceiveRadar,
    ideal_transmitted,
)
from .radars.fmcw.polarizer import SinusoidalPolarizer
from .radars.fmcw.radar import FmcwProcessor, FmcwRadar
from .radars.pulses.framer import PulseFramer
from .radars.pulses.replica import Pulse
from .radars.stepped import SteppedProcessor, SteppedRadar
from .results import (
    DopplerMoments,
    DopplerSpectrum,
    FieldProfiles,
    Fields,
    Profiles,
    Quality,
    RangeDoppler,
    Spectra,
    Targets,
)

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
    "RadarInputError",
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
