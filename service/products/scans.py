"""What a scanning antenna gives: an image, and the loss through a crop's rows."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib import polarimetry
from ..errors import InputError
from ..pipeline import Axis
from .averaging import Averaged
from .base import POLARIZATIONS, SPAN, Form, quantities, squared
from .looks import Look

_RCS_EXPONENT = {"area": 2, "line": 1, "point": 0}
_ROW_LOSS_WORK = 1 << 18


class ScanImage(Averaged):
    summary = "The mean power of each element at each pointing of a scan."
    options: tuple[str, ...] = (*SPAN, "range_looks", "fit")

    def _prepare_average(self) -> Form:
        if (scan := self.chain.description.scan) is None:
            raise InputError("scan needs the grid of its image: give the radar a [scan] table")
        if scan.frames_per_step % (average := self.chain.setup.processing.average):
            raise InputError(
                f"an average of {average} frames would mix pointings, as the scan has "
                f"frames_per_step = {scan.frames_per_step}"
            )
        self._frames = scan.azimuth_steps * scan.elevation_steps * scan.frames_per_step
        self._azimuth_deg = np.linspace(*scan.azimuth_deg, scan.azimuth_steps)
        self._elevation_deg = np.linspace(*scan.elevation_deg, scan.elevation_steps)
        axes = {
            "elevation_deg": Axis(self._elevation_deg, "deg"),
            "azimuth_deg": Axis(self._azimuth_deg, "deg"),
        }
        return Form(axes | self._bins.axes | POLARIZATIONS, squared(self._units), "power")

    def row_end(self, first: int) -> int:
        return (first // self._frames + 1) * self._frames

    def _is_short(self, first: Look) -> bool:
        return self._sum is None or not self._visits.all()

    def _add(self, look: Look) -> None:
        if self._sum is None:
            self._sum = np.zeros(self.form.shape)
            self._visits = np.zeros(self.form.shape[:2], np.int64)
        if look.pointing_rad is None:
            return
        azimuth_deg, elevation_deg = np.degrees(look.pointing_rad)
        row = _nearest(self._elevation_deg, elevation_deg)
        column = _nearest(self._azimuth_deg, azimuth_deg)
        if row is not None and column is not None:
            self._sum[row, column] += self._terms(look)
            self._visits[row, column] += 1

    def _terms(self, look: Look) -> NDArray[Any]:
        return self._bins.mean(self._source.power(look.values)).reshape(-1, 2, 2)

    def _finish(self, mean: NDArray[Any]) -> NDArray[Any]:
        share = np.where(self._visits > 0, self._visits / self._count, np.nan)
        return np.asarray(mean / share[..., None, None, None])


def _nearest(grid_deg: NDArray[np.float64], angle_deg: float) -> int | None:
    """The index of the grid's nearest angle, or None if the angle is off the grid's ends."""
    if len(grid_deg) == 1:
        return 0
    offsets = np.abs((grid_deg - angle_deg + 180) % 360 - 180)
    index = int(offsets.argmin())
    return index if offsets[index] <= abs(grid_deg[1] - grid_deg[0]) / 2 + 1e-9 else None


class RowLoss(Averaged):
    summary = "The two-way loss per row of a crop, from the peaks of the mean profile."
    options: tuple[str, ...] = (*SPAN, "looks", "fit", "row_spacing_m", "spreading")

    def _prepare_average(self) -> Form:
        # Profiles that keep their range law are taken to have the usual one.
        exponent = (0 if self._exponent else 4) - _RCS_EXPONENT[self.request.spreading]
        ahead = self._range_m > 0
        self._gain = np.where(ahead, self._range_m, 1) ** exponent * ahead
        loss = {"loss_db": "dB", "error_db": "dB"}
        return Form(
            quantities(**loss, spacing_m="m", first_row_m="m", rows="1") | POLARIZATIONS, ""
        )

    def _work(self, form: Form) -> int:
        return _ROW_LOSS_WORK

    def _terms(self, look: Look) -> NDArray[Any]:
        return self._source.power(look.values)

    def _finish(self, mean: NDArray[Any]) -> NDArray[Any]:
        data = np.full((5, 4), np.nan)
        for element, power in enumerate(mean.T * self._gain):
            with contextlib.suppress(ValueError):  # no rows were seen, which NaN says
                fit = polarimetry.row_loss(self._range_m, power, self.request.row_spacing_m)
                data[:, element] = *fit[:3], fit.range_m[0], len(fit.range_m)
        return data.reshape(5, 2, 2)
