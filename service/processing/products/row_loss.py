"""The product ``row_loss``: the two-way loss through each row of a crop.

The rows show as evenly spaced peaks in the mean power profile, and the loss is the slope of their
levels (Nashashibi et al., 2002). :func:`sinclair.calib.polarimetry.row_loss` does the fit.
"""

from __future__ import annotations

import contextlib
from typing import Any, Never

import numpy as np
from numpy.typing import NDArray

from ....calib import CalibrationInputError, polarimetry
from ...core.result import Form
from ..forms import POLARIZATIONS, quantities
from .base import SPAN
from .multilook import MultilookProduct, RowExtras, RowMoments

# The power of range by which a row's RCS grows, as it fills the beam both ways, one way or neither.
_RCS_EXPONENT = {"area": 2, "line": 1, "point": 0}
# Received power falls as range to this power, unless the profiles have had their range law removed.
_SPREADING_EXPONENT = 4
# The four fits cost about as much as a plain mean of this many numbers.
_FIT_WORK = 1 << 18


class RowLossProduct(MultilookProduct[Never]):
    """Fits each element apart, and gives NaN for an element in which no rows of crop are seen."""

    summary = "The two-way loss per row of a crop, from the peaks of the mean profile."
    options: tuple[str, ...] = (
        *SPAN, "looks", "stack", "fit", "row_spacing_m", "spreading", "subtract_noise"
    )  # fmt: skip

    def _prepare_rows(self) -> Form:
        spreading = 0 if self._exponent else _SPREADING_EXPONENT
        exponent = spreading - _RCS_EXPONENT[self.request.spreading]
        ahead = self._range_m > 0
        self._gain = np.where(ahead, self._range_m, 1) ** exponent * ahead
        """``[cell]``: the factor that would make rows with no loss between them equally strong."""
        if self._two_antennas is not None:
            self._gain /= self._two_antennas.filled_overlap(self._range_m)
        axes = quantities(loss_db="dB", error_db="dB", spacing_m="m", first_row_m="m", rows="1")
        return self._with_noise_extras(Form(axes | POLARIZATIONS, ""))

    def _work(self, form: Form) -> int:
        return _FIT_WORK

    def _compute(self, moments: RowMoments[Never], out: NDArray[Any]) -> RowExtras:
        data = np.full((len(out), 4), np.nan)
        levels = self._signal_levels(moments)
        removed = levels.noise.T * levels.subtracted
        for element in np.flatnonzero(self._measured):
            noise = removed[element] * self._gain
            # The fit takes the power with its noise in, and that noise beside it.
            power = levels.planes[element] * self._gain + noise
            with contextlib.suppress(CalibrationInputError):  # no rows were seen, which NaN says
                fit = polarimetry.row_loss(self._range_m, power, self.request.row_spacing_m, noise)
                data[:, element] = *fit[:3], fit.range_m[0], len(fit.range_m)
        out[...] = data.reshape(out.shape)
        return RowExtras(levels.extras())
