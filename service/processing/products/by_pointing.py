"""The products of a positioner's programme: a row for each pass, with a value at each pointing.

``sigma0_incidence`` and ``rcs_angle`` feed each pointing's frames to the plain ``sigma0`` or
``rcs`` product, and collect what that gives.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.power_scatter import PowerScatter
from ....dsp.results import FAULTS
from ...core.angles import nearest_turn_deg
from ...core.errors import InputError
from ...core.frames import RawBlock, join
from ...core.programme import Programme
from ...core.result import Axis, Form, Result, Stamps, concatenate
from ...core.user_errors import USER_ERRORS
from ..batch import Batch
from ..chain import Chain
from ..drift.rows import RowDrift
from ..forms import POLARIZATIONS, decibels
from ..intervals import MeasuredPower
from ..pipeline import Pipeline
from ..planner import following
from ..programme_passes import PassEnd, PassTracker, Visit
from .base import ENDLESS_ROW, SPAN, Product, require_scale
from .rcs import Rcs
from .sigma0 import SigmaNoughtProduct

# The most raw samples that are held for one pointing: 256 MB if they are complex.
_MOST_HELD_SAMPLES = 1 << 25
# A pointing's frames are processed this many at a time, to bound the memory of their profiles.
_BATCH_FRAMES = 64
# An element is given as zero if it lies under the noise in more than this share of the frames. Such
# frames count as zero, so a tenth of them pulls the mean down by up to 0.5 dB.
_MOST_UNDER_NOISE = 0.1
# Incidence is measured from straight down, and elevation from the horizon.
_HORIZON_INCIDENCE_DEG = 90
_MISSED = Diagnostic(
    "pointings_missed", "The run did not reach every pointing, and those that it missed are NaN"
)


class PassRow:
    """The row of one pass, as its visits fill it in."""

    def __init__(self, form: Form, first: RawBlock) -> None:
        self.sequence = self.end = first.sequence
        self.time_ns = first.time_ns[:1]
        self.pointing_rad = None if first.pointing_rad is None else first.pointing_rad[:1]
        self.data = np.full(form.shape, np.nan)
        self.extras = {name: np.full(f.shape, f.missing) for name, f in form.extras.items()}
        self.warnings: dict[Diagnostic, None] = {}
        self.flags = self.visits = 0
        self.simulated = False
        self._next_frame = 0

    def note_visit(self, visit: Visit) -> None:
        self.visits += 1
        self.end = visit.blocks[-1].end
        self.simulated |= any(block.simulated for block in visit.blocks)
        if not visit.complete:
            self.flags |= Quality.INCOMPLETE.value

    def note_result(self, result: Result) -> None:
        """Take over the flags, the warnings and the count of RFI from one pointing's result."""
        self.flags |= int(np.bitwise_or.reduce(result.stamps.flags))
        self.warnings |= dict.fromkeys(result.warnings)
        if "bursts" in result.extras:
            self.extras["bursts"] += result.extras["bursts"].sum()

    def batches(self, chain: Chain, blocks: list[RawBlock]) -> Iterator[Batch]:
        """Yield a visit's frames numbered without gaps, as the programme makes up for lost ones."""
        pipeline = Pipeline(chain.description, chain)
        breaks = [
            at
            for at, block in enumerate(blocks)
            if not at or block.after_pause or blocks[at - 1].end != block.sequence
        ]
        for start, stop in itertools.pairwise([*breaks, len(blocks)]):
            whole = join(blocks[start:stop])
            # The housekeeping belongs to the whole pass, and not to one pointing's result.
            whole = dataclasses.replace(
                whole, sequence=self._next_frame, after_pause=True, housekeeping={}
            )
            self._next_frame = whole.end
            for at in range(0, len(whole), _BATCH_FRAMES):
                yield from pipeline.push(whole.cut(at, at + _BATCH_FRAMES))
        yield from pipeline.flush()


class PointingProduct(Product):
    """The base of the products that give a row for each pass of the programme."""

    framewise = False

    def _prepare(self) -> Form:
        name, description = self.request.product, self.chain.description
        if (programme := description.programme) is None:
            raise InputError(f"{name} needs the pointings of a positioner: add a programme")
        require_scale(name, self.scale, "target")
        most = max(1, _MOST_HELD_SAMPLES // math.prod(description.radar.frame_shape))
        if programme.frames > most:
            raise InputError(f"{name} takes at most {most} of this radar's frames at a pointing")
        self._programme, self._tracker = programme, PassTracker(description, programme)
        self._row: PassRow | None = None
        return self._prepare_pointings()

    @abstractmethod
    def _prepare_pointings(self) -> Form:
        """As :meth:`Product._prepare`, once the programme has been checked."""

    @abstractmethod
    def _measure(self, visit: Visit, row: PassRow) -> None:
        """Put what one pointing gives into the row."""

    def _finish(self, row: PassRow) -> None:
        """Complete the row, since no more visits will come."""

    def row_end(self, first: int) -> int:
        return first + ENDLESS_ROW

    def count_rows(self, blocks: Iterable[RawBlock]) -> int:
        """Return how many rows these frames make, without processing them."""
        tracker = PassTracker(self.chain.description, self._programme)
        ends = sum(isinstance(event, PassEnd) for block in blocks for event in tracker.feed(block))
        return ends + sum(isinstance(event, PassEnd) for event in tracker.flush())

    def _note_drift(self, drift: RowDrift, batch: Batch) -> None:
        """Leave the drift for :meth:`_handle`, which knows the frames that make the row."""

    def _feed(self, batch: Batch) -> list[Result]:
        return self._handle(self._tracker.feed(batch.raw))

    def flush(self) -> list[Result]:
        return self._handle(self._tracker.flush())

    def _handle(self, events: Iterable[Visit | PassEnd]) -> list[Result]:
        """Measure each visit, and return a result for each pass that ends."""
        results = []
        for event in events:
            if isinstance(event, Visit):
                self._row = self._row or PassRow(self.form, event.blocks[0])
                self._row.note_visit(event)
                if self._drift is not None:
                    for block in event.blocks:
                        self._drift.note(block)
                self._measure(event, self._row)
            elif self._row is not None:
                row, self._row = self._row, None
                results.append(self._result_of(row))
        return results

    def _result_of(self, row: PassRow) -> Result:
        self._finish(row)
        if row.visits < len(self._programme.pointings_deg):
            row.flags |= Quality.INCOMPLETE.value
            row.warnings[_MISSED] = None
        sequence, flags = np.array([row.sequence]), np.array([row.flags], np.uint16)
        stamps = Stamps(sequence, row.end - sequence, row.time_ns, flags, row.pointing_rad)
        extras = {name: values[None] for name, values in row.extras.items()}
        return self._result(stamps, row.data[None], extras, row.warnings, row.simulated)


class SigmaNoughtByIncidence(PointingProduct):
    """The product ``sigma0_incidence``. All the azimuths at one incidence are averaged together."""

    summary = "Sigma-nought at each incidence of the positioner's programme, over its azimuths."
    options = tuple(name for name in SigmaNoughtProduct.options if name not in (*SPAN, "looks"))

    def _prepare_pointings(self) -> Form:
        antenna = self.chain.description.antenna
        if antenna is None or not antenna.has_height:
            raise InputError("sigma0_incidence needs beamwidth_deg and height_m in [antenna]")
        incidence_deg = self._programme.elevations_deg + _HORIZON_INCIDENCE_DEG
        if (shallowest_deg := np.abs(incidence_deg).max()) >= _HORIZON_INCIDENCE_DEG:
            raise InputError("sigma0_incidence needs pointings below the horizon")
        self._antenna = antenna
        self._open: tuple[int, Product] | None = None
        """The place of the incidence that is being averaged, and its ``sigma0`` product."""
        form = self._sigma0_at(shallowest_deg).form
        axis = {"incidence_deg": Axis(incidence_deg, "deg")}
        extras = _extras_along(axis, form) | {"measured_incidence_deg": Form(axis, "deg")}
        return dataclasses.replace(form, axes=axis | {**form.axes}, extras=extras)

    def _sigma0_at(self, incidence_deg: float) -> Product:
        """Return a plain ``sigma0`` product for an antenna that is fixed at this incidence."""
        # An arm's height depends on the incidence's sign, which nothing else does.
        mount = dict.fromkeys(("pivot_height_m", "arm_m", "arm_offset_m"))
        mount |= {"height_m": self._antenna.height_at(incidence_deg)}
        antenna = self._antenna.model_copy(
            update=mount | {"incidence_deg": abs(float(incidence_deg))}
        )
        request = self.request.model_copy(update={"start_m": None, "stop_m": None, "looks": None})
        chain = self.chain.with_tables(programme=None, antenna=antenna)
        return SigmaNoughtProduct(request, chain, offline=True)

    def _measure(self, visit: Visit, row: PassRow) -> None:
        place = visit.place // len(self._programme.azimuths_deg)
        if self._open is None or self._open[0] != place:
            self._finish(row)
            incidence_deg = _HORIZON_INCIDENCE_DEG + _mean_pointing_deg(visit, self._programme)[1]
            row.extras["measured_incidence_deg"][place] = incidence_deg
            try:
                self._open = place, self._sigma0_at(incidence_deg)
            except USER_ERRORS as error:
                row.flags |= Quality.INCOMPLETE.value
                warning = Diagnostic("incidence_unusable", f"An incidence is NaN, since {error}")
                row.warnings[warning] = None
                return
        _, sigma0 = self._open
        for batch in row.batches(sigma0.chain, visit.blocks):
            sigma0.feed(batch)

    def _finish(self, row: PassRow) -> None:
        if self._open is None:
            return
        (place, sigma0), self._open = self._open, None
        for result in sigma0.flush():
            row.note_result(result)
            row.data[place] = result.data[0]
            for name in result.extras.keys() - {"bursts"}:
                row.extras[name][place] = result.extras[name][0]


class RcsByAngle(PointingProduct):
    """The product ``rcs_angle``: the mean over each pointing's frames of ``rcs`` at mid-band."""

    summary = "The RCS at mid-band of the target in the span, at each pointing of the programme."
    options = Rcs.options

    def _prepare_pointings(self) -> Form:
        self._rcs = Rcs(self.request, self.chain.with_tables(programme=None), offline=True)
        self.required, form = self._rcs.required, self._rcs.form
        axes = {
            "elevation_deg": Axis(self._programme.elevations_deg, "deg"),
            "azimuth_deg": Axis(self._programme.azimuths_deg, "deg"),
        }
        extras = {f"measured_{name}": Form(axes, "deg") for name in axes}
        extras |= _extras_along(axes, form)
        return Form(axes | POLARIZATIONS, form.units, form.level, extras=extras)

    def _measure(self, visit: Visit, row: PassRow) -> None:
        place = divmod(visit.place, self.form.shape[1])
        azimuth_deg, elevation_deg = _mean_pointing_deg(visit, self._programme)
        row.extras["measured_azimuth_deg"][place] = azimuth_deg
        row.extras["measured_elevation_deg"][place] = elevation_deg
        batches = row.batches(self._rcs.chain, visit.blocks)
        parts = [self._rcs.measure(following(batch, self._rcs.plan)) for batch in batches]
        rcs = concatenate([result for result, _ in parts])
        row.note_result(rcs)

        clean = rcs.stamps.flags & FAULTS == 0
        used = clean if clean.any() else ~clean
        snr, noise = (10 ** (rcs.extras[name][used] / 10) for name in ("snr_db", "noise_db"))
        under = (np.isnan(snr) & np.isfinite(noise)).mean(axis=0) > _MOST_UNDER_NOISE
        mid_band = rcs.data[used, self._rcs.mid_band].mean(axis=0)
        row.data[place] = mid_band * ~(under & self.request.subtract_noise)
        row.extras["snr_db"][place] = decibels(np.nan_to_num(snr).mean(axis=0) * ~under)
        row.extras["noise_db"][place] = decibels(noise.mean(axis=0))
        mean = _mean_power([measured for _, measured in parts], used, detected=~under.ravel())
        interval = self._rcs.budget.interval(mean, noise_shown=not self.request.subtract_noise)
        row.extras["low_db"][place], row.extras["high_db"][place] = interval


def _mean_power(
    parts: list[MeasuredPower], used: NDArray[np.bool_], detected: NDArray[np.bool_]
) -> MeasuredPower:
    """Return the mean over the ``used`` rows of some batches, with the fading between the rows."""
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    signal, noise, samples, error, looks, *_ = (np.concatenate(c)[used] for c in columns)
    mean_noise, mean_samples = noise.mean(axis=0), samples.mean(axis=0)
    between = PowerScatter.of(signal + noise).independent_looks(mean_noise, mean_samples)
    # Few rows show their scatter poorly, so the fading within each row sets a limit too.
    with np.errstate(divide="ignore"):
        within = len(looks) / np.mean(1 / looks, axis=0)
    return MeasuredPower(
        signal.mean(axis=0),
        mean_noise,
        samples.sum(axis=0),
        error.mean(axis=0),
        np.minimum(between, within),
        detected=detected,
    )


def _mean_pointing_deg(visit: Visit, programme: Programme) -> NDArray[Any]:
    """Return the frames' mean ``(azimuth, elevation)``, on the turn that the programme names."""
    pointings = [block.pointing_rad for block in visit.blocks if block.pointing_rad is not None]
    row, column = divmod(visit.place, len(programme.azimuths_deg))
    planned_deg = programme.azimuths_deg[column], programme.elevations_deg[row]
    measured_deg = nearest_turn_deg(np.degrees(np.concatenate(pointings)), planned_deg)
    return np.asarray(measured_deg.mean(axis=0))


def _extras_along(axes: Mapping[str, Axis], form: Form) -> dict[str, Form]:
    """Return one pointing's extras with ``axes`` in front. RFI is counted over the whole pass."""
    kept = {name: extra for name, extra in form.extras.items() if name != "bursts"}
    return {name: dataclasses.replace(f, axes={**axes, **f.axes}) for name, f in kept.items()}
