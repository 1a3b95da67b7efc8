"""The moments of rain, from any radar that keeps its phase."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....calib import polarimetry
from ....dsp.capabilities import capabilities_of
from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ....dsp.doppler.lag_sums import LagSums
from ....dsp.doppler.polarizer_moments import PolarizerPulsePair
from ....dsp.doppler.pulse_pair import SwitchedPulsePair, WeatherMoments
from ....dsp.estimators.power_statistics import threshold
from ....dsp.radars.fmcw.sweep_profiles import SweepProcessor, SweepProfiles
from ....dsp.ranges import SPEED_OF_LIGHT_M_S
from ...core.errors import InputError
from ...core.result import Form
from ..forms import decibels, noise_extras, quantities
from ..multilook.looks import Looks
from ..range_response import RangeResponse
from .multilook import MultilookProduct, RowExtras, RowMoments

Real = NDArray[np.float64]

_FIXED_SAMPLES = 128  # what stands still for so many pulses or sweeps is a fixed target
_LEAST_KEPT = 0.75  # of rain, against noise. Where more goes, what is left cannot say how much

_NO_PHASE = (
    "weather needs a radar that keeps its phase from pulse to pulse: for this one's mean powers, "
    "use power or covariance"
)
_LDR_UNDER_NOISE = Diagnostic(
    "ldr_under_noise",
    "Ldr is NaN since cross-pol lies under the noise: average more looks or cells",
)
_LDR_UNDER_LEAKAGE = Diagnostic(
    "ldr_under_leakage",
    "Ldr is NaN where it is no higher than the cross-talk that the calibration may have left: "
    "calibrate with tighter tolerances",
)
_LDR_UPPER_LIMIT = Diagnostic(
    "ldr_upper_limit",
    "Ldr includes the antennas' own cross-talk, so it is only an upper limit: removing that takes "
    "all four elements",
)
_RATE_ASSUMED = Diagnostic(
    "frame_rate_assumed",
    "Velocities assume that each frame follows the last without a pause: state frame_rate_hz if "
    "it does not",
)
_MOTION_UNKNOWN = Diagnostic(
    "motion_unknown",
    "The velocity or the width is NaN where the echo is too weak, or changes too much from one "
    "pulse to the next, to show it: average more looks, or take the frames faster",
)
_UNFOLDED = Diagnostic(
    "velocity_unfolded",
    "Some velocities are past the unambiguous one, and were unfolded by the phase between hv and "
    "vh: take the frames faster to be sure of them",
)
_FEW_ANGLES = Diagnostic(
    "few_polarizer_angles",
    "The polarizer visits fewer than five angles, so Zh and Zdr hold only for near-spheres such "
    "as rain: use 12 sweeps_per_period or more",
)
_RAIN_SUPPRESSED = Diagnostic(
    "rain_suppressed",
    "Cells are NaN where the echo changes so little over the looks that suppress_fixed takes "
    "much of it: turn that off to measure them",
)


class _Decorrelation(NamedTuple):
    """Why a radar's echo changes between the elements, and what its operator can do about that."""

    cause: str
    remedy: str

    @property
    def ldr_lost(self) -> Diagnostic:
        return Diagnostic(
            "ldr_decorrelated",
            f"Ldr is NaN where {self.cause}, so that more may leak into cross-pol than is measured "
            f"there: average more looks or cells, or {self.remedy}",
        )

    @property
    def copol_lost(self) -> Diagnostic:
        return Diagnostic(
            "copol_decorrelated",
            f"The co-pol correlation or phase is NaN where {self.cause}: average more looks or "
            f"cells, or {self.remedy}",
        )


_TURNING = _Decorrelation(
    "the echo fades, or sinks into the noise, while the polarizer turns",
    "use a radar that switches its polarization",
)
_SWITCHED = _Decorrelation("the echo changes too much between H and V", "take the frames faster")
_UNTIMED = _Decorrelation(
    "the echo moves, and the radar's description does not say when V follows H",
    "state pulse_interval_s (an analyser's sweep_s)",
)


class _RowLags:
    """The lagged products of a row's frames."""

    def __init__(self, lags: LagSums) -> None:
        self.lags, self.next = lags, -1

    def __add__(self, other: _RowLags) -> _RowLags:
        return _RowLags(self.lags + other.lags)


class Weather(MultilookProduct):
    summary = "Zh, Zdr, Ldr, mean velocity and spectral width in each cell."
    _uses_dwells = False

    def _prepare_rows(self) -> Form:
        chain = self.chain
        radar, processor = chain.radar, chain.frame_processor
        if not radar.keeps_phase:
            raise InputError(_NO_PHASE)
        self._response = RangeResponse.of(chain)
        self._frequency_hz = float(processor.frequency_hz.mean())
        self._sweeps: SweepProfiles | None = None
        self._model: SwitchedPulsePair | PolarizerPulsePair
        step_s = period_s = chain.description.frame_period_s
        if not capabilities_of(radar).separate_channels and isinstance(processor, SweepProcessor):
            self._sweeps = sweeps = processor.sweep_profiles()
            self._model = PolarizerPulsePair(sweeps.angle_rad, sweeps.mixing, sweeps.stride)
            step_s, self._cause = radar.frame_duration_s / len(sweeps.angle_rad), _TURNING
        else:
            timed = radar.element_times_known or period_s < 1.01 * radar.frame_duration_s
            self._model, self._cause = self._switched(timed), _SWITCHED if timed else _UNTIMED
        self._steps_per_frame = max(period_s / step_s, self._model.steps_per_frame)
        self._m_s_per_rad = SPEED_OF_LIGHT_M_S / self._frequency_hz / (4 * np.pi * step_s)
        self._segment = max(_FIXED_SAMPLES // self._model.steps_per_frame, 4)
        self._segment *= chain.setup.processing.suppress_fixed
        self._pairs = list(self._model.pairs)
        if self._segment and self._sweeps is not None:  # each sweep with itself a period before
            self._pairs += [(sweep, sweep, 1) for sweep in range(self._model.series)]
        self._refuse_over_limit(3 * len(self._pairs) * len(self._range_m))
        ratios = {"zdr_db": "dB", "ldr_db": "dB", "power_hh_db": "dB"}
        motion = {"velocity_m_s": "m/s", "spread_m_s": "m/s", "residual": "1"}
        axes = self._bins.axes
        extras = {"copol_correlation": Form(axes, "1"), "copol_phase_deg": Form(axes, "deg")}
        form = Form(axes | quantities(zh_dbz="dBZ", **ratios, **motion), "", extras=extras)
        return self._with_noise_extras(form)

    def _switched(self, timed: bool) -> SwitchedPulsePair:
        chain, elements = self.chain, np.flatnonzero(self._measured)
        times_s = chain.radar.element_times_s
        times = np.array([times_s[ELEMENTS[e]] for e in elements])
        slots, places = np.unique(times, return_inverse=True)
        times = times / chain.description.frame_period_s if timed else places / len(slots)
        if (correction := chain.correction) is None:
            return SwitchedPulsePair(elements.tolist(), times, timed=timed)
        weights = self._response.window**2
        mixing = np.broadcast_to(correction, (len(weights), 4, 4))[:, elements][:, :, elements]
        # Each element's own gain and delay do not mix times, so only the rest has to be undone.
        own = mixing[:, np.abs(mixing).sum(axis=0).argmax(axis=0), range(len(elements))]
        mixing = mixing / own[:, None]
        mean = np.average(mixing, axis=0, weights=weights)
        drift = np.average(np.abs(mixing - mean) ** 2, axis=0, weights=weights)
        return SwitchedPulsePair(elements.tolist(), times, mean, drift, timed, reciprocal=True)

    def _new_statistic(self) -> Weather:
        return self

    def add(self, total: _RowLags | None, looks: Looks) -> _RowLags:
        """Add the lagged products of these looks to a row's. The product is its own statistic."""
        model, used = self._model, looks.used
        if total is None:
            total = _RowLags(LagSums(self._pairs, model.series, len(self._range_m), self._segment))
        if self._sweeps is None:
            values = looks.values[:, self._measured, self._cells]
        else:
            values = self._sweeps.read(looks.raw.samples, self._cells)
        # Runs are cut by the chunk, by faults and by pauses, and never by how the frames arrived.
        pieces = looks.pieces
        sequence, follows = pieces[0].batch.raw.sequence + pieces[0].start, np.roll(used, 1)
        follows[0], place = total.next == sequence, 0
        for batch, start, stop in pieces:
            follows[place] &= not (start == 0 and batch.raw.after_pause)
            place += stop - start
        starts = np.union1d(np.flatnonzero(~follows | ~used), 0)
        for start, stop in zip(starts, [*starts[1:], len(used)], strict=True):
            if used[start]:
                if not follows[start]:
                    total.lags.interrupt()
                total.lags.add(values[start:stop])
        total.next = sequence + len(used) if used[-1] else -1
        return total

    @np.errstate(all="ignore")
    def _compute(self, moments: RowMoments, out: NDArray[Any]) -> RowExtras:
        bins, model, sums = self._bins, self._model, moments.row.sums.statistic.lags
        lags, subtract = sums.means(), self.request.subtract_noise
        looks = self._noise.zones.independent(bins.counts) * max(lags.frames, 1)
        left = 1 - sum(sums.segments.values()) / max(lags.frames, 1)  # of the noise
        floor = moments.noise.planes[:4][self._measured]
        if self._sweeps is not None:
            floor = floor[:1] / self._sweeps.noise_share[0]
        noise = np.outer(floor * left, bins.mean(moments.noise.level[self._cells] * self._passed))
        products, powers = (bins.mean(x * self._passed, 1) for x in (lags.products, lags.powers))
        own = len(model.pairs)
        rain = model.moments(products[:own], powers[:own], noise * subtract, looks)
        # Taking out a mean leaves even unrelated periods with some correlation.
        lasting = products[own:].sum(0) / powers[own:].sum(0) + (1 - left) / max(left, 0.5)

        # By element: what the rain gives, and the noise that it has to stand above.
        power = np.stack([rain.hh, rain.cross, rain.cross, rain.vv], axis=1)
        power[:, ~self._measured] = np.nan
        noise = rain.noise if subtract else noise
        under = np.full(power.shape, np.nan)
        if self._sweeps is None:
            under[:, self._measured] = noise.T
        else:
            under[:] = noise.T * np.abs(self._sweeps.mixing[[0, 0, 3, 3]]).max(axis=1) ** 2
        margin = threshold(looks * model.samples_per_look, moments.noise.error)[:, None] - 1
        signal = power if subtract else power - under
        above = signal > margin * under
        above[:, 1:3] |= self._sweeps is not None and np.isfinite(signal[:, 1:3])  # judged already
        level = np.where(under > 0, under / left, np.nan)
        extras = noise_extras(np.where(above & (signal > 0), signal / under, np.nan), level)
        shown = above if subtract else power > 0
        kept = self._kept(rain, sums, lags.frames, np.abs(lasting))
        notched = kept < _LEAST_KEPT * left
        suppressed = (shown.any(axis=1) & notched).any() or not lags.frames
        shown &= ~notched[:, None]
        power = np.where(shown, power / kept[:, None], np.nan)
        own_extras = self._fill(rain, power, self._per_power(model.power(lags.products)), out)
        warnings = [*([_RAIN_SUPPRESSED] if suppressed else []), *own_extras.warnings]
        return RowExtras({**extras, **own_extras.arrays}, warnings)

    def _kept(self, rain: WeatherMoments, sums: LagSums, frames: int, lasting: Real) -> Real:
        """``[bin]``: the share of the rain that does not go with the fixed targets.

        A polarizer's width comes from within a period. ``lasting`` is the correlation between
        periods, without which they count as unrelated, whatever the width.
        """
        kept = np.ones(len(rain.hh))
        expected = np.abs(rain.motion.correlation(self._steps_per_frame))
        related = np.nan_to_num(2 * lasting / expected, nan=1).clip(0, 1)
        for length, count in sums.segments.items():
            steady = rain.motion.steady_share(length, self._steps_per_frame)
            kept -= (1 + related * (steady * length - 1)) * count / frames
        return kept

    def _fill(
        self, rain: WeatherMoments, power: Real, per_power: Real, out: NDArray[Any]
    ) -> RowExtras:
        """Write the quantities into ``out``, given ``power[bin, element]`` of what may be shown."""
        hh, vv, motion = power[:, 0], power[:, 3], rain.motion
        cross = power[:, 1 if self._measured[1] else 2]
        seen, pair = np.isfinite(power).any(axis=1), np.isfinite(hh * vv)
        width_rad = np.where(motion.width_is_reliable, motion.width_rad, np.nan)
        extras = {
            "copol_correlation": np.where(pair, rain.correlation.clip(0, 1), np.nan),
            "copol_phase_deg": np.where(pair, np.degrees(rain.phase_rad), np.nan),
        }
        description = self.chain.description
        assumed = description.frame_rate_hz is None and not description.radar.element_times_known
        weak = self._measured[1:3].any() and np.isnan(cross).all()
        leakage_db = (self.provenance.uncertainty or {}).get("leakage_db")
        leaky = decibels(cross / hh) < (-math.inf if leakage_db is None else leakage_db)
        ldr = np.where(leaky, np.nan, cross / hh)
        doubts = (
            (leaky, _LDR_UNDER_LEAKAGE),
            (np.isfinite(ldr) & ~self._measured.all(), _LDR_UPPER_LIMIT),
            (np.isfinite(hh) & ~rain.cross_is_lost & weak, _LDR_UNDER_NOISE),
            (rain.cross_is_lost & np.isfinite(hh), self._cause.ldr_lost),
            (rain.pair_is_lost & pair, self._cause.copol_lost),
            (np.isnan(width_rad) & seen, _MOTION_UNKNOWN),
            (rain.unfolded & seen, _UNFOLDED),
            (seen & assumed, _RATE_ASSUMED),
            (
                seen & (isinstance(self._model, PolarizerPulsePair) and self._model.terms < 5),
                _FEW_ANGLES,
            ),
        )
        speeds = (motion.doppler_rad * self._m_s_per_rad, width_rad * self._m_s_per_rad)
        columns = [decibels(x) for x in (hh * per_power, hh / vv, ldr, hh)]
        columns += [np.where(seen, x, np.nan) for x in (*speeds, rain.residual.clip(0, 1))]
        out[...] = np.stack(columns, axis=-1)
        return RowExtras(extras, [warning for where, warning in doubts if where.any()])

    def _per_power(self, weights: Real) -> Real:
        """``[bin]``: reflectivity for a unit of power, which is spread as ``weights[cell]``."""
        antenna = self.chain.description.antenna
        if antenna is None or self.scale != "target":
            return np.full(len(self._bins.counts), math.nan)
        each = polarimetry.reflectivity(
            weights * self._passed,
            self._range_m,
            frequency_hz=self._frequency_hz,
            beamwidth_rad=antenna.beamwidth_rad,
            depth_m=self._response.depth_m,
        )
        return np.asarray(self._bins.mean(each) / self._bins.mean(weights * self._passed))
