"""The product ``scan``: an image of the mean power at each pointing of a scanning antenna.

The radar's ``[scan]`` table gives the grid of azimuths and elevations. Each look's power goes to
the grid's nearest point, and one row of the product is one whole raster. The noise floor is
estimated once, from all the looks of the raster, and is subtracted at every point.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.power_statistics import threshold
from ...core.errors import InputError
from ...core.result import Axis, Form
from ..forms import POLARIZATIONS, noise_extras, noise_forms, squared
from ..multilook.accumulator import SummedRow
from ..multilook.looks import Looks
from .base import SPAN
from .multilook import MultilookProduct, RowExtras, RowMoments

# The last axis of the image's sums holds the four elements' power, and then the count of looks.
_POWERS, _LOOKS = slice(0, 4), slice(4, 5)
# This slack keeps an angle that lies halfway between two grid points from being lost to rounding.
_ROUNDING_SLACK_DEG = 1e-9

ImageSums = NDArray[np.float64]
"""``[elevation, azimuth, bin, 5]``: the sums over the looks at each point of the grid."""


class ScanImage(MultilookProduct[ImageSums]):
    """Gives a row for each raster. The product is its own ``Statistic``: see :meth:`add`."""

    summary = "The mean power of each element at each pointing of a scan."
    options: tuple[str, ...] = (*SPAN, "range_looks", "fit", "subtract_noise")
    one_pointing = False

    def _prepare_rows(self) -> Form:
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
        places = {
            "elevation_deg": Axis(self._elevation_deg, "deg"),
            "azimuth_deg": Axis(self._azimuth_deg, "deg"),
            **self._bins.axes,
        }
        extras = {"snr_db": noise_forms(places)["snr_db"]}
        return Form(places | POLARIZATIONS, squared(self._units), "power", extras=extras)

    def row_end(self, first: int) -> int:
        return (first // self._frames + 1) * self._frames

    def _new_statistic(self) -> ScanImage:
        return self

    def add(self, totals: ImageSums | None, looks: Looks) -> ImageSums:
        """Return ``totals`` with each used look's power added at that look's pointing."""
        totals = np.zeros((*self.form.shape[:3], 5)) if totals is None else totals
        if (pointing_rad := looks.raw.pointing_rad) is None:
            return totals
        power = self._source.power(looks.values[looks.used, :, self._cells]) * self._passed
        for look, (azimuth_deg, elevation_deg) in zip(
            self._bins.mean(power, axis=2), np.degrees(pointing_rad[looks.used]), strict=True
        ):
            row = _nearest(self._elevation_deg, elevation_deg)
            column = _nearest(self._azimuth_deg, azimuth_deg)
            if row is not None and column is not None:
                totals[row, column, :, _POWERS] += look.T
                totals[row, column, :, _LOOKS] += 1
        return totals

    def _is_incomplete(self, row: SummedRow[ImageSums], cut_short: bool) -> bool:
        """Return whether any point of the grid got no look."""
        totals = row.sums.totals
        return totals is None or not totals[:, :, 0, _LOOKS].all()

    def _compute(self, moments: RowMoments[ImageSums], out: NDArray[Any]) -> RowExtras:
        totals = moments.totals
        counts = np.where(totals[..., _LOOKS] > 0, totals[..., _LOOKS], np.nan)
        power, noise = totals[..., _POWERS] / counts, self._signal_levels(moments).noise
        in_range = self._noise.zones.independent(self._bins.counts)[:, None]
        samples = np.maximum(counts * in_range * self._source.effective_samples, 1)
        above = power > threshold(samples, moments.noise.error) * noise
        floor = np.where(noise > 0, noise, np.nan)
        snr = np.where(above, power / floor - 1, np.nan)
        if self.request.subtract_noise and moments.noise.known:
            power = (power - noise) * above
        out[...] = power.reshape(self.form.shape)
        return RowExtras({"snr_db": noise_extras(snr, np.broadcast_to(floor, snr.shape))["snr_db"]})


def _nearest(grid_deg: NDArray[np.float64], angle_deg: float) -> int | None:
    """Return the index of the grid's nearest angle, or None if the angle is off the grid's ends."""
    if len(grid_deg) == 1:
        return 0
    offsets = np.abs((grid_deg - angle_deg + 180) % 360 - 180)
    index = int(offsets.argmin())
    return (
        index
        if offsets[index] <= abs(grid_deg[1] - grid_deg[0]) / 2 + _ROUNDING_SLACK_DEG
        else None
    )
