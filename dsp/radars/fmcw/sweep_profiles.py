"""A range profile for each sweep of a polarizer's period, with no fit of the elements.

The usual fit needs a target that holds still for a whole period, and rain does not. So the
``weather`` product takes these profiles, and estimates its moments from the products of one sweep
with another. The FM-CW processor's ``sweep_profiles`` method makes the object that gives them.
"""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ...errors import RadarInputError
from ...kernels.fft import Transform, aligned, workspace
from ...ranges import Ranging
from .description import FmcwDescription
from .frames import FramePreprocessor
from .mixing import ElementMixing


class SweepProfiles:
    """Makes profiles in which a sweep gives ``cos²θ·Z_hh + sin 2θ·Z_hv + sin²θ·Z_vv``.

    The polarizer's phase and loss, and the range law, are taken out.
    """

    def __init__(
        self,
        radar: FmcwDescription,
        preprocessor: FramePreprocessor,
        element_mixing: ElementMixing,
        ranging: Ranging,
    ) -> None:

        if radar.polarizer is None:
            raise RadarInputError("this radar switches its channels, so each sweep is an element")
        self.angle_rad, factor = radar.polarizer.state(radar.frame_duration_s)
        """``[sweep]``: the polarizer's angle ``θ`` from h."""
        self.stride = 2 if radar.sweep == "triangular" else 1
        """The number of sweeps from one to the next that runs in the same direction."""
        # One channel carries all the elements, so the part of the correction that varies with
        # frequency is common to them. That part is read from the strongest entry, and goes into the
        # window. What is left is averaged over the band.
        matrix = element_mixing.matrix
        window = ranging.window
        weights = window**2 / np.sum(window**2)
        strongest = np.unravel_index(np.abs(matrix).sum(axis=-1).argmax(), matrix.shape[:2])
        common = np.ones(1) if element_mixing.is_constant else matrix[strongest]
        self.mixing: NDArray[np.complex128] = (matrix / common * weights).sum(axis=-1)
        """``[4, 3]``: turns ``(Z_hh, Z_hv, Z_vv)`` into the corrected (hh, hv, vh, vv)."""
        fitted = np.abs(self.mixing @ preprocessor.reader.fit) ** 2
        self.noise_share = fitted.sum(axis=1) / np.mean(np.abs(factor) ** -2.0)
        """``[4]``: the noise power in each element of a fitted matrix, over that in one sweep."""
        self._windows = (window * common / factor[:, None]).astype(np.complex64)
        self._preprocessor = preprocessor
        self._gain = ranging.gain.astype(np.float32)
        self._shape = (len(factor), ranging.length)

    def read(self, raw: NDArray[Any], cells: slice) -> NDArray[np.complex64]:
        """Return the profiles ``[frame, sweep, cell]`` in ``cells``. Unusable frames are NaN."""
        gain = self._gain[cells]
        out = np.empty((len(raw), self._shape[0], len(gain)), np.complex64)
        count = self._windows.shape[1]
        with workspace(("fmcw sweep profiles", self._shape, count), self._plan) as transform:
            for frame in range(len(raw)):
                sweeps = self._preprocessor.sweep_beats(
                    raw[frame : frame + 1], np.zeros(1, np.uint8)
                )[0]
                np.multiply(sweeps, self._windows, out=transform.source[:, :count])
                transform.execute()
                np.multiply(transform.target[:, : len(self._gain)][:, cells], gain, out=out[frame])
        return out

    def _plan(self) -> Transform:
        source, target = (aligned(self._shape, np.complex64) for _ in range(2))
        return Transform(source, target, "backward")


@runtime_checkable
class SweepProcessor(Protocol):
    """A processor that can give a profile for each sweep."""

    def sweep_profiles(self) -> SweepProfiles: ...
