"""Each sweep of a polarizer's period as a profile of its own, for echoes that fade within it."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ...errors import RadarInputError
from ...kernels.fft import Transform, aligned, workspace
from ...ranges import Ranging
from .description import FmcwDescription
from .frames import FramePreprocessor
from .mixing import Correction


class SweepProfiles:
    """A sweep gives ``cos²θ·Z_hh + sin 2θ·Z_hv + sin²θ·Z_vv``, with the range law taken out."""

    def __init__(
        self,
        radar: FmcwDescription,
        frames: FramePreprocessor,
        correction: Correction,
        ranging: Ranging,
    ) -> None:
        window, gain, length = ranging.window, ranging.gain, ranging.length
        if radar.polarizer is None:
            raise RadarInputError("this radar switches its channels, so each sweep is an element")
        self.angle_rad, factor = radar.polarizer.state(radar.frame_duration_s)
        """``[sweep]``: ``θ``."""
        self.stride = 2 if radar.sweep == "triangular" else 1
        """From a sweep to the next that runs the same way."""
        # One channel carries all the elements, so what varies with frequency is common to them.
        matrix, weights = correction.matrix, window**2 / np.sum(window**2)
        strongest = np.unravel_index(np.abs(matrix).sum(axis=-1).argmax(), matrix.shape[:2])
        common = np.ones(1) if correction.constant else matrix[strongest]
        self.mixing: NDArray[np.complex128] = (matrix / common * weights).sum(axis=-1)
        """``[4, 3]``: from ``(Z_hh, Z_hv, Z_vv)`` to ``vec S``."""
        fitted = np.abs(self.mixing @ frames.sweeps.fit) ** 2
        self.noise_share = fitted.sum(axis=1) / np.mean(np.abs(factor) ** -2.0)
        """``[4]``: the noise in each element of a fitted matrix, over that in a sweep here."""
        self._windows = (window * common / factor[:, None]).astype(np.complex64)
        self._frames, self._gain = frames, gain.astype(np.float32)
        self._shape = (len(factor), length)

    def read(self, raw: NDArray[Any], cells: slice) -> NDArray[np.complex64]:
        """``[frame, sweep, cell]``. Frames that are no use are NaN."""
        gain = self._gain[cells]
        out = np.empty((len(raw), self._shape[0], len(gain)), np.complex64)
        count = self._windows.shape[1]
        with workspace(("fmcw sweep profiles", self._shape, count), self._plan) as transform:
            for frame in range(len(raw)):
                sweeps = self._frames.rising(raw[frame : frame + 1], np.zeros(1, np.uint8))[0]
                np.multiply(sweeps, self._windows, out=transform.source[:, :count])
                transform.execute()
                np.multiply(transform.target[:, : len(self._gain)][:, cells], gain, out=out[frame])
        return out

    def _plan(self) -> Transform:
        source, target = (aligned(self._shape, np.complex64) for _ in range(2))
        return Transform(source, target, "backward")


@runtime_checkable
class SweepProcessor(Protocol):
    """One that can give them."""

    def sweep_profiles(self) -> SweepProfiles: ...
