"""The cable delays of a calibration that a refresh renews.

A sphere shows only the sum of the receive delay and the transmit delay. So a refresh of a radar
that has both keeps the earlier calibration's, and any small change goes into the new gains.
"""

from __future__ import annotations

import numpy as np

from ....calib import Calibration, Distortion
from ..model.measured import Floats
from ..ranging.axes import Axes
from ..ranging.cable_delays import CableDelays


def delays_of(calibration: Calibration) -> CableDelays:
    """Return the delays of v behind h, from how the calibration's phases turn across the band."""
    distortion = calibration.distortion
    if distortion.frequency_hz is None or len(distortion.frequency_hz) < 2:
        return CableDelays()
    span_hz = np.ptp(distortion.frequency_hz)
    delays_ns = []
    for side in (distortion.receive, distortion.transmit):
        imbalance = side[:, 1, 1] * side[:, 0, 0].conj()
        turns = np.angle(imbalance[1:] * imbalance[:-1].conj()) / (2 * np.pi)
        delays_ns.append(-1e9 * float(turns.sum() / span_hz))
    return CableDelays.from_ns((delays_ns[0], delays_ns[1]))


def with_equal_cables(
    distortion: Distortion, delays: CableDelays, axes: Axes, frequency_hz: Floats
) -> Distortion:
    """Return a distortion at these frequencies without the delays, as a solver takes it."""
    there = distortion.at(frequency_hz)
    receive_m = delays.shifts_m(axes)[0, 0] + np.array([0, delays.receive_m])
    receive = axes.advance(receive_m, frequency_hz)[:, :, None] * there.receive
    transmit = (
        there.transmit * axes.advance(np.array([0, delays.transmit_m]), frequency_hz)[:, None]
    )
    return Distortion(receive, transmit, frequency_hz)
