"""The forward model of a tower as Sinclair is told of it, and its frames through one product."""

import numpy as np

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import SteppedRadar
from sinclair.service.core.antenna import Antenna
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from tests.models.tower import BAND_HZ, BEAMS_DEG, HEIGHT_M, INCIDENCE_DEG, RECEIVE, STEPS, TRANSMIT

from .making import outputs

RADAR = SteppedRadar(BAND_HZ, STEPS, sweep_s=0.005)
TOWER = Description(
    radar=RADAR,
    antenna=Antenna(
        transmit_beamwidth_deg=BEAMS_DEG[0],
        receive_beamwidth_deg=BEAMS_DEG[1],
        height_m=HEIGHT_M,
        incidence_deg=INCIDENCE_DEG,
    ),
)
CALIBRATION = Calibration(Distortion(RECEIVE, TRANSMIT), range_law="inverse_square", created=None)


def block(samples):
    return RawBlock(samples.astype(np.complex64), 0, np.arange(len(samples)))


def made(samples, description=TOWER, calibration=CALIBRATION, **options):
    """Return the one output of these frames."""
    [output] = outputs([block(samples)], description, calibration, **options)
    return output
