"""A radar whose channels drift with the temperature, on a site that has a fixed reflector.

The electronics lie behind the antennas, so their drift multiplies the whole distorted matrix:
``Z = diag(r) R S T diag(t)``. Each of the four channels has a gain, a phase and a delay that are
proportional to the *warmth*, which is 0 at the calibration, and 1 or -1 at the season's extremes.
At a warmth of 1 the elements have drifted by:

=======  =====  =====  ======
element  dB     deg    ns
=======  =====  =====  ======
hh       -1.0    15    0.020
hv       -0.8    10    0.025
vh       -2.2    45    0.045
vv       -2.0    40    0.050
=======  =====  =====  ======

:func:`drifted` applies that to a VNA's frames, such as those of ``tower``. :class:`Site` records
whole scenes with any radar of ``trial_radars``.
"""

import numpy as np

from .physics import gaussian_iq, phasor, round_trip, through_cables
from .targets import fixed

CHANNELS = np.array([[-0.6, 10, 0.01], [-1.8, 40, 0.035], [-0.4, 5, 0.01], [-0.2, 0, 0.015]])
"""The dB, degrees and ns at a warmth of 1, of receive h and v, and then of transmit h and v."""
DAY_S = 86_400.0


def warmth(time_s):
    """Return the warmth so long after the calibration: a daily swing on a swing of 30 days."""
    turns = 2 * np.pi * np.asarray(time_s) / DAY_S
    return 0.5 * np.sin(turns) + 0.5 * np.sin(turns / 30)


def element_drift(warmth, channels=CHANNELS):
    """Return the dB, the degrees and the ns of each element, each as ``[..., 2, 2]``."""
    by_element = channels[:2, None] + channels[None, 2:]
    return np.moveaxis(np.multiply.outer(warmth, by_element), -1, 0)


def gains(warmth, frequency_hz, channels=CHANNELS):
    """Return the drift as a factor ``[..., frequency, 2, 2]``. Its stated phase is at mid band."""
    db, deg, ns = (part[..., None, :, :] for part in element_drift(warmth, channels))
    offset_hz = (frequency_hz - frequency_hz.mean())[:, None, None]
    return phasor(db, deg) * np.exp(-2e-9j * np.pi * offset_hz * ns)


def drifted(frames, warmth, frequency_hz):
    """Return a VNA's ``frames[frame, transmit, receive, step]`` at each frame's ``warmth``."""
    return frames * gains(warmth, frequency_hz).swapaxes(-1, -3)


class Site:
    """A radar of ``trial_radars`` before a fixed trihedral, with coupling between its antennas.

    An echo is ``(matrices(frequency_hz), range_m)``. All ranges scale with the radar's stand.
    """

    def __init__(self, radar, reflector_snr_db=55):
        self.radar, self.channels = radar, CHANNELS.copy()
        if radar.table["kind"] == "coherent_on_receive":  # one transmitter feeds the plates
            self.channels[3] = self.channels[2]
        if "polarizer" in radar.table:  # one cable, outside the delay line's loop, serves all
            self.channels[1], self.channels[3] = self.channels[0], self.channels[2]
        self.reflector_m = 1.9 * radar.range_m
        self.reflector = (fixed(0.3 * np.eye(2)), self.reflector_m)
        self.coupling = np.zeros((2, 2))
        """What leaks from the transmitters to the receivers, as an echo from zero range."""
        peak = 0.3 / self.reflector_m**radar.law
        self.noise = peak * (len(radar.frequency_hz) / 1.5) ** 0.5 * 10 ** (-reflector_snr_db / 20)

    def ground(self, frames):
        """Return an echo of 16 fading facets at 1.25 times the stand's range, with strong hv."""
        radar = self.radar
        a, b, c = gaussian_iq(radar.random, 3, frames, 16)
        facets = 0.03 * np.stack([a, 0.3 * c, 0.3 * c, 0.8 * a + 0.6 * b], -1)
        cell_m = 1.5e8 / np.ptp(radar.frequency_hz)
        paths = round_trip(radar.frequency_hz, cell_m * (np.arange(16)[:, None] - 8))
        matrices = np.einsum("nke,kf->nfe", facets, paths).reshape(frames, -1, 2, 2)
        return (lambda _: matrices), 1.25 * radar.range_m

    def record(self, echoes, warmth=0.0, frames=16):
        """Return raw frames. ``warmth`` is one number, or one for each frame."""
        radar, hz = self.radar, self.radar.frequency_hz
        scene = np.zeros((frames, len(hz), 2, 2), complex)
        for target, range_m in echoes:
            scene += target(hz) * round_trip(hz, range_m)[:, None, None] / range_m**radar.law
        cables_ns = radar.faults.get("cables", [0] * 4)
        receive, transmit = through_cables(radar.receive, radar.transmit, hz, cables_ns)
        seen = (receive @ scene @ transmit + self.coupling) * gains(warmth, hz, self.channels)
        volts = np.einsum("pci,nfij,pj->npcf", radar.taken, seen, radar.sent, optimize=True)
        return radar.digitise(volts, self.noise)
