"""What a scanning antenna gives: an image, and the loss through a crop's rows."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....calib import polarimetry
from ...core.errors import InputError
from .. import Axis
from ..multilook.accumulator import MomentSums
from ..multilook.looks import Looks
from ..multilook.noise_subtraction import Moments, noise_forms, noise_levels
from ..noise import threshold
from .averaging import MultilookProduct
from .base import POLARIZATIONS, SPAN, Form, quantities, squared

_RCS_EXPONENT = {"area": 2, "line": 1, "point": 0}
_ROW_LOSS_WORK = 1 << 18


class ScanImage(MultilookProduct):
    summary = "The mean power of each element at each pointing of a scan."
    options: tuple[str, ...] = (*SPAN, "range_looks", "fit", "subtract_noise")
    one_pointing = False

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

    def _noise_forms(self, form: Form) -> dict[str, Form]:
        places = {name: axis for name, axis in form.axes.items() if name not in POLARIZATIONS}
        return {"snr_db": noise_forms(places)["snr_db"]}

    def _is_short(self, pile: MomentSums) -> bool:
        return pile.terms is None or not pile.terms[:, :, 0, 4].all()

    def _add_terms(self, total: Any, looks: Looks) -> Any:
        """``[elevation, azimuth, bin, (four powers, visits)]``."""
        total = np.zeros((*self.form.shape[:3], 5)) if total is None else total
        if (pointing_rad := looks.raw.pointing_rad) is None:
            return total
        power = self._source.power(looks.values[looks.used, :, self._cells]) * self._passed
        for look, (azimuth_deg, elevation_deg) in zip(
            self._bins.mean(power, axis=2), np.degrees(pointing_rad[looks.used]), strict=True
        ):
            row = _nearest(self._elevation_deg, elevation_deg)
            column = _nearest(self._azimuth_deg, azimuth_deg)
            if row is not None and column is not None:
                total[row, column, :, :4] += look.T
                total[row, column, :, 4] += 1
        return total

    def _finish(self, moments: Moments) -> NDArray[Any]:
        share = np.where(moments.terms[..., 4:] > 0, moments.terms[..., 4:], np.nan)
        power, noise = moments.terms[..., :4] / share, self._levels(moments).noise
        independent = (
            self._finder.bands.independent(self._bins.counts)[:, None] * self._source.worth
        )
        looks = np.maximum(share * moments.looks * independent, 1)
        above = power > threshold(looks, moments.noise.error) * noise
        floor = np.where(noise > 0, noise, np.nan)
        self._beside = noise_levels(np.where(above, power / floor - 1, np.nan), floor + 0 * power)
        if self.request.subtract_noise and moments.noise.known:
            power = (power - noise) * above
        return np.asarray(power.reshape(self.form.shape))


def _nearest(grid_deg: NDArray[np.float64], angle_deg: float) -> int | None:
    """The index of the grid's nearest angle, or None if the angle is off the grid's ends."""
    if len(grid_deg) == 1:
        return 0
    offsets = np.abs((grid_deg - angle_deg + 180) % 360 - 180)
    index = int(offsets.argmin())
    return index if offsets[index] <= abs(grid_deg[1] - grid_deg[0]) / 2 + 1e-9 else None


class RowLossProduct(MultilookProduct):
    summary = "The two-way loss per row of a crop, from the peaks of the mean profile."
    options: tuple[str, ...] = (
        *SPAN,
        "looks",
        "fit",
        "row_spacing_m",
        "spreading",
        "subtract_noise",
    )

    def _prepare_average(self) -> Form:
        # Profiles that keep their range law are taken to have the usual one.
        exponent = (0 if self._exponent else 4) - _RCS_EXPONENT[self.request.spreading]
        ahead = self._range_m > 0
        self._gain = np.where(ahead, self._range_m, 1) ** exponent * ahead
        loss = {"loss_db": "dB", "error_db": "dB"}
        return Form(
            quantities(**loss, spacing_m="m", first_row_m="m", rows="1") | POLARIZATIONS, ""
        )

    def _noise_forms(self, form: Form) -> dict[str, Form]:
        return noise_forms(self._bins.axes)

    def _work(self, form: Form) -> int:
        return _ROW_LOSS_WORK

    def _finish(self, moments: Moments) -> NDArray[Any]:
        data, levels = np.full((5, 4), np.nan), self._levels(moments)
        removed = levels.noise.T * levels.subtracted
        for element in np.flatnonzero(self._measured):
            noise = removed[element] * self._gain
            power = levels.planes[element] * self._gain + noise
            with contextlib.suppress(ValueError):  # no rows were seen, which NaN says
                fit = polarimetry.row_loss(self._range_m, power, self.request.row_spacing_m, noise)
                data[:, element] = *fit[:3], fit.range_m[0], len(fit.range_m)
        return data.reshape(5, 2, 2)
