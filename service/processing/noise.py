"""Sets up the estimator of the noise floor for one radar and its setup.

The estimator itself is :class:`sinclair.dsp.estimators.noise_floor.ZoneNoise`, which looks for the
quietest zones of range. This module gives it what is known beforehand: how much the calibration
amplifies each element's noise, whether the elements' noise is independent, and whether the noise
may vary with range. Every product that reports or subtracts noise starts here.
"""

from __future__ import annotations

import numpy as np

from ...dsp.capabilities import capabilities_of
from ...dsp.diagnostics import Diagnostic
from ...dsp.estimators.noise_floor import ZoneNoise
from ...dsp.estimators.noise_kernels import NoisePrior
from ...dsp.estimators.zones import RangeZones
from .chain import Chain
from .elements import measured_by
from .range_response import RangeResponse

NOISE_UNKNOWN = Diagnostic(
    "noise_unknown",
    "The noise could not be told from the scene, so it is left in: that takes a stretch of range "
    "without echoes, a scene that stands still, or both hv and vh",
)


def noise_estimator(chain: Chain, zones: RangeZones | None = None) -> ZoneNoise:
    """Return the estimator for a chain's profiles, or for others that have these ``zones``."""
    radar = chain.radar
    measured = measured_by(radar)
    gain = np.ones(4)
    if (correction := chain.correction) is not None:
        # The correction mixes the measured elements, whose noise adds in power. The range
        # transform then weights each frequency by the square of the window.
        weights = RangeResponse.of(chain).window ** 2
        rows = (np.abs(correction[..., measured]) ** 2).sum(axis=-1)
        gain = np.average(np.broadcast_to(rows, (len(weights), 4)), axis=0, weights=weights)
    prior = NoisePrior(
        gain * measured,
        separate=radar.keeps_phase and capabilities_of(radar).separate_channels,
        coloured=radar.coloured_noise,
    )
    return ZoneNoise(zones or chain.zones, prior)
