"""What the processors return. Shapes are logical; the arrays may be strided views."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


class Quality(enum.IntFlag):
    """Why a frame deserves doubt. The values are part of the wire and file formats."""

    CLIPPED = 1
    """A sample reached the digitiser's limit."""
    DEAD_REFERENCE = 2
    """The reference pulse or the delay line was missing, or was only noise."""
    NOT_FINITE = 4
    """A sample was NaN or infinite."""
    INCOMPLETE = 8
    """An average or a dwell holds fewer frames than were asked for."""
    INTERFERENCE = 16
    """A burst from another transmitter reached the receiver."""
    DAMAGED = 32
    """The stored samples failed their checksum."""
    BAD_TIME = 64
    """The frame's time cannot be trusted."""
    MOVING = 128
    """The scene moved in a way that could not be taken out."""


# The four masks of "bad" frames. Each holds the one before it. They are plain integers, which
# kernels can use and which keep an array of flags in its own type.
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


def _unset() -> NDArray[np.uint8]:
    return np.zeros(0, np.uint8)


@dataclass(frozen=True, eq=False)
class Spectra:
    """Matrices against radio frequency: ``matrices[frame, frequency, receive, transmit]``."""

    frequency_hz: NDArray[np.float64]
    matrices: NDArray[np.complex64]
    flags: NDArray[np.uint8] = field(default_factory=_unset)
    """``[frame]`` of :class:`Quality` bits; all clear if not given."""
    range_offset_m: float = 0.0
    """What the radar subtracts from every range. The matrices still hold that delay."""

    def __post_init__(self) -> None:
        if not len(self.flags):
            object.__setattr__(self, "flags", np.zeros(len(self.matrices), np.uint8))


@dataclass(frozen=True, eq=False)
class Profiles:
    """Matrices against range: ``matrices[frame, cell, receive, transmit]``."""

    range_m: NDArray[np.float64]
    matrices: NDArray[np.complex64]
    flags: NDArray[np.uint8] = field(default_factory=_unset)
    """``[frame]`` of :class:`Quality` bits; all clear if not given."""
    velocity_m_s: NDArray[np.float32] | None = None
    """``[frame, cell]``, positive away from the radar. Doppler mode only."""
    residual: NDArray[np.float32] | None = None
    """``[frame, cell]``: the share of power that the polarizer fit leaves. Doppler mode only."""

    def __post_init__(self) -> None:
        if not len(self.flags):
            object.__setattr__(self, "flags", np.zeros(len(self.matrices), np.uint8))


@dataclass(frozen=True, eq=False)
class Fields:
    """Received fields against radio frequency: ``fields[frame, frequency, state, (h, v)]``."""

    frequency_hz: NDArray[np.float64]
    fields: NDArray[np.complex64]
    flags: NDArray[np.uint8]
    range_offset_m: float = 0.0


@dataclass(frozen=True, eq=False)
class FieldProfiles:
    """Received fields against range: ``fields[frame, cell, state, (h, v)]``."""

    range_m: NDArray[np.float64]
    fields: NDArray[np.complex64]
    flags: NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class DopplerSpectrum:
    """Power against range and velocity: ``power[frame, cell, bin]``.

    Each cell's spectrum is scaled so that, at the cell's own velocity, it is the span ``Σ|S|²``
    of the cell's matrix.
    """

    range_m: NDArray[np.float64]
    velocity_m_s: NDArray[np.float64]
    """``[bin]``, ascending, positive away from the radar."""
    power: NDArray[np.float32]
    flags: NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class RangeDoppler:
    """Matrices against range and velocity: ``matrices[frame, cell, bin, receive, transmit]``.

    An echo at a bin's velocity gives its own ``S`` there, with the phase of the dwell's middle.
    """

    range_m: NDArray[np.float64]
    velocity_m_s: NDArray[np.float64]
    """``[bin]``, ascending, positive away from the radar."""
    matrices: NDArray[np.complex64]
    flags: NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class DopplerMoments:
    """Each ``[frame, cell]`` of the span's Doppler spectrum. NaN where there is only noise."""

    range_m: NDArray[np.float64]
    power: NDArray[np.float32]
    """The mean of ``Σ|S|²``, less the noise."""
    snr: NDArray[np.float32]
    """That over the noise, in a single frame."""
    velocity_m_s: NDArray[np.float32]
    width_m_s: NDArray[np.float32]
    """The standard deviation of a Gaussian spectrum."""
    flags: NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Targets:
    """Each ``[frame, target]``, strongest first as received. NaN where there are fewer."""

    range_m: NDArray[np.float64]
    velocity_m_s: NDArray[np.float64]
    """Positive away from the radar. NaN outside Doppler mode."""
    snr: NDArray[np.float64]
    """In the polarization that suits the target best."""
    folds: NDArray[np.float64]
    """The spans of the velocity axis that its range walk added. NaN if the walk cannot tell."""
    matrices: NDArray[np.complex64]
    """``[frame, target, receive, transmit]``, at the peak."""
    flags: NDArray[np.uint8]
    """``[frame]``."""


def matrices_of(elements: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """``[frame, 4, n]`` seen as ``[frame, n, 2, 2]``."""
    return elements.reshape(len(elements), 2, 2, elements.shape[-1]).transpose(0, 3, 1, 2)
