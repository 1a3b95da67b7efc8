"""The results that the processors return, and the quality flags that travel with them.

A scattering matrix is the last two axes of an array, ``[receive, transmit]``, each in the order
(h, v). An element that the radar does not measure is NaN. The first axis, ``frame``, has one row
for each frame, average or dwell. Shapes are logical: the arrays may be strided views.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


class Quality(enum.IntFlag):
    """The reasons to doubt a frame, as bits. The values are part of the wire and file formats."""

    CLIPPED = 1
    """A sample reached the digitiser's limit."""
    DEAD_REFERENCE = 2
    """The reference pulse or the delay line was missing, or was only noise."""
    NOT_FINITE = 4
    """A sample was NaN or infinite."""
    INCOMPLETE = 8
    """An average or a dwell holds fewer frames than were asked for."""
    INTERFERENCE = 16
    """Another transmitter's signal (RFI) reached the receiver."""
    DAMAGED = 32
    """The stored samples failed their checksum."""
    BAD_TIME = 64
    """The frame's time cannot be trusted."""
    MOVING = 128
    """The scene moved in a way that could not be taken out."""


# The four masks of "bad" frames. Each mask includes the one before it. The masks are plain
# integers, which kernels can use and which keep an array of flags in its own type.
UNUSABLE = int(Quality.DEAD_REFERENCE | Quality.NOT_FINITE)
"""The frame could not be processed into meaningful values, so it is not averaged with good ones."""
UNUSABLE_OR_DAMAGED = UNUSABLE | int(Quality.DAMAGED)
"""A multilook average does not use the frame even as a last resort, as it does a clipped one.

A damaged frame can be processed, but nothing bounds how wrong its samples are.
"""
FAULTS = UNUSABLE_OR_DAMAGED | int(Quality.CLIPPED)
"""The hardware or the storage spoilt the values, so a frame or row is left out if there are others.

RFI is not among the faults, because multilook averages screen for it separately and the user can
turn that off. An incomplete row is not either: it is right, but noisier.
"""
NOT_CLEAN = FAULTS | int(Quality.INTERFERENCE | Quality.INCOMPLETE)
"""Anything is wrong with the samples: coherent averages, dwells and campaigns prefer other frames.

Only ``BAD_TIME`` and ``MOVING`` are left out, since they concern the clock and the scene.
"""


def _no_flags() -> NDArray[np.uint8]:
    return np.zeros(0, np.uint8)


@dataclass(frozen=True, eq=False)
class Spectra:
    """Scattering matrices against radio frequency, with no window and no range law."""

    frequency_hz: NDArray[np.float64]
    """``[frequency]``: the radio frequencies in hertz, ascending."""
    matrices: NDArray[np.complex64]
    """``[frame, frequency, receive, transmit]``: the scattering matrices."""
    flags: NDArray[np.uint8] = field(default_factory=_no_flags)
    """``[frame]`` of :class:`Quality` bits; all clear if not given."""
    range_offset_m: float = 0.0
    """The metres that the radar subtracts from every range. The matrices still hold that delay."""

    def __post_init__(self) -> None:
        if not len(self.flags):
            object.__setattr__(self, "flags", np.zeros(len(self.matrices), np.uint8))


@dataclass(frozen=True, eq=False)
class Profiles:
    """Scattering matrices against range."""

    range_m: NDArray[np.float64]
    """``[cell]``: the range of each cell in metres."""
    matrices: NDArray[np.complex64]
    """``[frame, cell, receive, transmit]``: the scattering matrices."""
    flags: NDArray[np.uint8] = field(default_factory=_no_flags)
    """``[frame]`` of :class:`Quality` bits; all clear if not given."""
    velocity_m_s: NDArray[np.float32] | None = None
    """``[frame, cell]``: the velocity in m/s, positive away from the radar. Doppler mode only."""
    residual: NDArray[np.float32] | None = None
    """``[frame, cell]``: the share of power that one steady target leaves. Doppler mode only."""

    def __post_init__(self) -> None:
        if not len(self.flags):
            object.__setattr__(self, "flags", np.zeros(len(self.matrices), np.uint8))


@dataclass(frozen=True, eq=False)
class Fields:
    """The field that a coherent-on-receive radar gets for each transmit state, by frequency."""

    frequency_hz: NDArray[np.float64]
    """``[frequency]``: the radio frequencies in hertz, ascending."""
    fields: NDArray[np.complex64]
    """``[frame, frequency, state, (h, v)]``: the received fields."""
    flags: NDArray[np.uint8]
    """``[frame]`` of :class:`Quality` bits."""
    range_offset_m: float = 0.0
    """The metres that the radar subtracts from every range. The fields still hold that delay."""


@dataclass(frozen=True, eq=False)
class FieldProfiles:
    """The field that a coherent-on-receive radar gets for each transmit state, by range."""

    range_m: NDArray[np.float64]
    """``[cell]``: the range of each cell in metres."""
    fields: NDArray[np.complex64]
    """``[frame, cell, state, (h, v)]``: the received fields."""
    flags: NDArray[np.uint8]
    """``[frame]`` of :class:`Quality` bits."""


@dataclass(frozen=True, eq=False)
class DopplerSpectrum:
    """Power against range and velocity, with one row for each dwell.

    Each cell's Doppler spectrum is scaled so that, at the cell's own velocity, it equals the total
    power ``Σ|S|²`` of the cell's matrix.
    """

    range_m: NDArray[np.float64]
    """``[cell]``: the range of each cell in metres."""
    velocity_m_s: NDArray[np.float64]
    """``[bin]``: the velocity of each bin in m/s, ascending and positive away from the radar."""
    power: NDArray[np.float32]
    """``[frame, cell, bin]``: the total power of the measured elements, on a linear scale."""
    flags: NDArray[np.uint8]
    """``[frame]`` of :class:`Quality` bits."""


@dataclass(frozen=True, eq=False)
class RangeDoppler:
    """Scattering matrices against range and velocity, with one row for each dwell.

    An echo at a bin's velocity gives its own ``S`` there, with the phase of the dwell's middle.
    """

    range_m: NDArray[np.float64]
    """``[cell]``: the range of each cell in metres."""
    velocity_m_s: NDArray[np.float64]
    """``[bin]``: the velocity of each bin in m/s, ascending and positive away from the radar."""
    matrices: NDArray[np.complex64]
    """``[frame, cell, bin, receive, transmit]``: the scattering matrices."""
    flags: NDArray[np.uint8]
    """``[frame]`` of :class:`Quality` bits."""


@dataclass(frozen=True, eq=False)
class DopplerMoments:
    """The moments of each cell's Doppler spectrum. They are NaN where there is only noise."""

    range_m: NDArray[np.float64]
    """``[cell]``: the range of each cell in metres."""
    power: NDArray[np.float32]
    """``[frame, cell]``: the mean total power ``Σ|S|²`` over the dwell, less the noise."""
    snr: NDArray[np.float32]
    """``[frame, cell]``: ``power`` over the noise of a single frame, as a linear ratio."""
    velocity_m_s: NDArray[np.float32]
    """``[frame, cell]``: the mean velocity in m/s, positive away from the radar."""
    width_m_s: NDArray[np.float32]
    """``[frame, cell]``: the standard deviation in m/s of a Gaussian Doppler spectrum."""
    flags: NDArray[np.uint8]
    """``[frame]`` of :class:`Quality` bits."""


@dataclass(frozen=True, eq=False)
class Targets:
    """The point targets that were detected in each frame, average or dwell.

    The targets are in order of their received strength, strongest first. A row that has fewer
    targets than were allowed for is filled up with NaN.
    """

    range_m: NDArray[np.float64]
    """``[frame, target]``: the range in metres, interpolated between the cells."""
    velocity_m_s: NDArray[np.float64]
    """``[frame, target]``: the velocity in m/s, positive away. NaN outside Doppler mode."""
    snr: NDArray[np.float64]
    """``[frame, target]``: the linear signal-to-noise ratio, in the target's best polarization."""
    folds: NDArray[np.float64]
    """``[frame, target]``: how many whole velocity axes were added to undo aliasing.

    The count comes from the target's range walk. It is NaN if the walk cannot tell.
    """
    matrices: NDArray[np.complex64]
    """``[frame, target, receive, transmit]``: the scattering matrix at the peak."""
    flags: NDArray[np.uint8]
    """``[frame]`` of :class:`Quality` bits."""


def matrices_of(elements: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Return a view of ``elements[frame, 4, n]`` as matrices, ``[frame, n, 2, 2]``."""
    return elements.reshape(len(elements), 2, 2, elements.shape[-1]).transpose(0, 3, 1, 2)
