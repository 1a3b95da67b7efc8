"""The product ``scan``: an image of the mean power at each pointing of a scanning antenna.

The radar's ``[scan]`` table gives the grid of azimuths and elevations. Each look's power goes to
the grid's nearest point, and one row of the product is one whole raster. The noise floor is
estimated once, from all the looks of the raster, and is subtracted at every point.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.power_scatter import PowerScatter
from ....dsp.estimators.power_statistics import threshold
from ...core.angles import difference_deg, nearest_index
from ...core.errors import InputError
from ...core.result import Axis, Form
from ..forms import POLARIZATIONS, noise_extras, noise_forms, squared
from ..intervals import ErrorBudget, MeasuredPower, interval_forms
from ..multilook.accumulator import SummedRow
from ..multilook.looks import Looks
from ..multilook.scatter import BinPowers, with_powers
from .base import SPAN
from .multilook import MultilookProduct, RowExtras, RowMoments

# This slack keeps an angle that lies halfway between two grid points from being lost to rounding.
_ROUNDING_SLACK_DEG = 1e-9


@dataclass(eq=False)
class ImageSums:
    """The sums over the frames at each point of the grid."""

    power: NDArray[np.float64]
    """``[elevation, azimuth, bin, element]``."""
    frames: NDArray[np.int64]
    """``[elevation, azimuth]``."""
    scatter: dict[tuple[int, int], PowerScatter]
    """How the power scatters at each point. It is empty if the product has no interval."""

    def __add__(self, other: ImageSums) -> ImageSums:
        both = {
            at: one + other.scatter[at] for at, one in self.scatter.items() if at in other.scatter
        }
        scatter = self.scatter | other.scatter | both
        return ImageSums(self.power + other.power, self.frames + other.frames, scatter)


class ScanImage(MultilookProduct[ImageSums]):
    """Gives a row for each raster. The product is its own ``Statistic``: see :meth:`add`."""

    summary = "The mean power of each element at each pointing of a scan."
    options: tuple[str, ...] = (*SPAN, "stack", "range_looks", "fit", "subtract_noise")
    one_pointing = False

    def _prepare_rows(self) -> Form:
        if (scan := self.chain.description.scan) is None:
            raise InputError("scan needs the grid of its image: give the radar a [scan] table")
        for name, frames in (
            ("an average", self.chain.setup.processing.average),
            ("a stack", self._source.stack),
        ):
            if scan.frames_per_step % frames:
                raise InputError(
                    f"{name} of {frames} frames would mix pointings, as the scan has "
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
        self._budget = ErrorBudget(self.chain)
        passed = self.chain.passed(self._range_m)
        self._powers = BinPowers(self._source, self._cells, passed, self._bins)
        extras = {"snr_db": noise_forms(places)["snr_db"], **interval_forms(places)}
        return Form(places | POLARIZATIONS, squared(self._units), "power", extras=extras)

    def row_end(self, first: int) -> int:
        return (first // self._frames + 1) * self._frames

    def _new_statistic(self) -> ScanImage:
        return self

    def add(self, totals: ImageSums | None, looks: Looks) -> ImageSums:
        """Return ``totals`` with each used look's power added at that look's pointing."""
        grid = self.form.shape[:2]
        totals = totals or ImageSums(np.zeros((*self.form.shape[:3], 4)), np.zeros(grid, int), {})
        if (pointing_rad := looks.raw.pointing_rad) is None:
            return totals
        power, frames = self._powers.of_frames(looks), np.flatnonzero(looks.used)
        points = [self._point(*angles_deg) for angles_deg in np.degrees(pointing_rad[frames])]
        for point, group in itertools.groupby(range(len(points)), points.__getitem__):
            if point is None:
                continue
            here = list(group)
            totals.power[point] += power[here].sum(axis=0, dtype=float).T
            totals.frames[point] += len(here)
            if self._budget.known:
                each = self._powers.of_looks(power[here], frames[here])
                totals.scatter[point] = with_powers(totals.scatter.get(point), each)
        return totals

    def _point(self, azimuth_deg: float, elevation_deg: float) -> tuple[int, int] | None:
        """Return the grid's nearest point, or None if the pointing is off the grid."""
        row = _nearest(self._elevation_deg, elevation_deg)
        column = _nearest(self._azimuth_deg, azimuth_deg)
        return None if row is None or column is None else (row, column)

    def _is_incomplete(self, row: SummedRow[ImageSums], cut_short: bool) -> bool:
        """Return whether any point of the grid got no look."""
        totals = row.sums.totals
        return totals is None or not totals.frames.all()

    def _compute(self, moments: RowMoments[ImageSums], out: NDArray[Any]) -> RowExtras:
        totals, error = moments.totals, moments.noise.error
        counts = np.where(totals.frames > 0, totals.frames, np.nan)[..., None, None]
        power, noise = totals.power / counts, self._signal_levels(moments).noise
        in_range = self._noise.zones.independent(self._bins.counts)[:, None]
        per_frame = self._samples_in_time(moments) / moments.looks
        samples = np.maximum(counts * in_range * per_frame, 1)
        above = power > threshold(samples, error) * noise
        floor = np.where(noise > 0, noise, np.nan)
        snr = np.where(above, power / floor - 1, np.nan)
        subtract = self.request.subtract_noise
        shown = (power - noise) * above if subtract and moments.noise.known else power
        out[...] = shown.reshape(self.form.shape)

        looks = np.full(power.shape, np.inf)
        for point, scatter in totals.scatter.items():
            looks[point] = scatter.independent_looks(noise.T, samples[point].T / scatter.looks).T
        measured = MeasuredPower(power - noise, noise, samples, error, looks, detected=above)
        extras = self._budget.interval(measured, noise_shown=not subtract).extras()
        snr_db = noise_extras(snr, np.broadcast_to(floor, snr.shape))["snr_db"]
        return RowExtras({"snr_db": snr_db, **extras})


def _nearest(grid_deg: NDArray[np.float64], angle_deg: float) -> int | None:
    """Return the index of the grid's nearest angle, or None if the angle is off the grid's ends."""
    if len(grid_deg) == 1:
        return 0
    index = int(nearest_index(grid_deg, angle_deg))
    reach_deg = abs(grid_deg[1] - grid_deg[0]) / 2 + _ROUNDING_SLACK_DEG
    return index if abs(difference_deg(angle_deg, grid_deg[index])) <= reach_deg else None
