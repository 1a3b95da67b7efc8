"""What a radar and its setup say about their noise, for the estimator in ``dsp``."""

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
    radar, measured, gain = chain.radar, measured_by(chain.radar), np.ones(4)
    if (correction := chain.correction) is not None:
        weights = RangeResponse.of(chain).window ** 2
        rows = (np.abs(correction[..., measured]) ** 2).sum(axis=-1)
        gain = np.average(np.broadcast_to(rows, (len(weights), 4)), axis=0, weights=weights)
    prior = NoisePrior(
        gain * measured,
        separate=radar.keeps_phase and capabilities_of(radar).separate_channels,
        coloured=radar.coloured_noise,
    )
    return ZoneNoise(zones or chain.zones, prior)
