"""The settings and the buffers that :mod:`.engine` lays out for the compiled :mod:`.frame_loop`.

They are named tuples of numbers and arrays, since a kernel can take those as arguments. A *signal*
is one row of a frame: an echo, or a pulse's reference. In an array of *planes*, rows ``2i`` and
``2i + 1`` are the real and imaginary parts of signal ``i``'s spectrum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]


class SampleFormat(NamedTuple):
    """How the loop reads the raw bytes of a frame."""

    itemsize: int
    """1 for int8, 2 for int16, 4 for float32 and complex64."""
    is_complex: bool
    low: float
    high: float
    """A sample at or past ``low`` or ``high`` is clipped."""
    zero: float
    """The sample value for no signal, which is not 0 for unsigned samples."""


class LoopSettings(NamedTuple):
    """What the loop does to every frame."""

    rows: NDArray[np.int64]
    """``[signal]``: each one's row in a frame. The echoes come first, and then the references."""
    pulses: int
    """The number of references."""
    in_time: bool
    """Whether the rows are samples in time. If not, they are spectra already."""
    first_bin: int
    """The band's first FFT bin, which is negative if the band starts below zero frequency."""
    bins: int
    matched: bool
    """Whether to use the matched filter in place of division."""
    window: Floats
    background: Floats
    """The planes to subtract from the echoes. With no rows, nothing is subtracted."""
    mixing: Floats
    """``[output, plane, bin]``: the correction, for the echoes padded to a multiple of four.

    For profiles, the window is multiplied in.
    """
    gain: Floats
    """``[2 * cell]``: the range law's factor for each float of a profile."""
    known: Floats
    """``[output]``: one, or NaN if it is not measured."""
    invert: bool
    """Whether to transform to range. If not, the result is a spectrum."""
    average: int


class Buffers(NamedTuple):
    """One thread's memory. ``time``, ``band`` and ``profile`` are complex, as pairs of floats."""

    time: Floats
    frequency: Complexes
    """The transform of ``time``, and room to repeat its first bin."""
    forward: tuple[int, int]
    """The handle of the FFT from ``time`` to ``frequency``."""
    band: Floats
    """One corrected output against frequency. It stays zero past the last bin, as padding."""
    profile: Floats
    inverse: tuple[int, int]
    """The handle of the inverse FFT from ``band`` to ``profile``."""
    planes: Floats
    """The spectra of the frame's signals."""
    power: Floats
    """``[bin]``: the power of the reference whose pulse is being compressed."""
    scale: NDArray[np.float64]
    """``[signal]``: what the planes must be multiplied by to be in the samples' units."""
    total: NDArray[np.float64]
    """The sum of the planes of the frames that the open average has used."""
    open_average: NDArray[np.int64]
    """The open average's best rank, its count of frames of that rank, and all its frames' flags."""
    all_cells: Floats
    """``[4, 2 * cell]``: a whole profile, for zone sums when the result keeps only some cells."""
