"""The product ``weather``: the moments of rain, by the pulse-pair method.

In each bin of range it gives the reflectivity factor Zh, the differential reflectivity Zdr, the
linear depolarization ratio Ldr, the mean velocity and the spectral width (Doviak and Zrnić,
*Doppler Radar and Weather Observations*, chapter 6). Any radar that keeps its phase can give them.

The moments come from lagged products of single frames, so ``average`` and ``doppler`` do not change
them. An estimator in ``dsp.doppler`` does the maths: one for a radar that switches between H and V,
and one for a radar with a turning polarizer. This module chooses the estimator, gives it the noise
floor, and turns into NaN whatever lies under the noise or is hidden by the motion.

With ``suppress_fixed``, clutter is removed by subtracting the mean of each short segment of frames.
That takes some of the rain's power too, which is predicted from its spectrum and put back.

Zh and Zdr are given as they were measured. The attenuation along the path, and the two quantities
corrected for it, come beside them from the package ``rain``, as do the levels' intervals.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....calib import polarimetry
from ....calib.budget import USUAL_CROSSTALK, leakage_amplitude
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
from ..beam import Beam
from ..forms import decibels, noise_extras, quantities
from ..intervals import MeasuredPower, interval_forms
from ..multilook.lagged_products import LaggedProducts, LagTotals
from ..multilook.looks import Looks
from ..rain import warnings as warn
from ..rain.levels import RainLevels, looks_in_time
from ..rain.path import PathLoss, RainPath, RainPhase
from ..range_response import RangeResponse
from .multilook import MultilookProduct, RowExtras, RowMoments

Real = NDArray[np.float64]

# An echo that stands still for this many pulses or sweeps is clutter, and a segment has at least a
# few frames. Both are chosen values: a longer segment takes less rain, and less swaying clutter.
_CLUTTER_PULSES = 128
_FEWEST_CLUTTER_FRAMES = 4
# A bin is NaN if the removal of clutter keeps less than this share of its rain, against the share
# of noise that is kept. It is a chosen limit: where more goes, what is left cannot say how much.
_LEAST_RAIN_KEPT = 0.75
# A segment has two frames or more, so the removal of its mean keeps at least half of the noise.
_LEAST_NOISE_KEPT = 0.5
# A polarizer's periods count as fully correlated if they show this share of the correlation that
# the spectral width predicts. The share is a chosen allowance for error in that prediction.
_FULLY_CORRELATED_SHARE = 0.5
# If the frame period is within a chosen 1 % of a frame's own length, the frame has no dead time
# to hide a delay in. The times of its elements are then known without being stated.
_BACK_TO_BACK = 1.01
# The mean power of a sweep at the polarizer's angle θ has five terms: a constant, and the cosine
# and the sine of 2θ and of 4θ. It takes five different angles to find them all.
_POWER_TERMS = 5
# Each pair of series keeps three sums in each cell: a complex product, and a power.
_SUMS_PER_PAIR = 3

_NO_PHASE = (
    "weather needs a radar that keeps its phase from pulse to pulse: for this one's mean powers, "
    "use power or covariance"
)


class Weather(MultilookProduct[LagTotals]):
    """Gives ``[bin, quantity]``, with the co-pol correlation, phase and attenuation as extras.

    The estimators count slow time in *steps*. A step is one frame of a switched radar, or one sweep
    of a polarizer, whose frame is a whole period of sweeps.
    """

    summary = "Zh, Zdr, Ldr, mean velocity and spectral width in each cell."
    _uses_dwells = False
    _fills_beam = True

    def _prepare_rows(self) -> Form:
        chain = self.chain
        if not chain.radar.keeps_phase:
            raise InputError(_NO_PHASE)
        self._response = RangeResponse.of(chain)
        self._frequency_hz = float(chain.frame_processor.frequency_hz.mean())
        uncertainty = chain.provenance(self.request).uncertainty
        self._leakage_db: float | None = (uncertainty or {}).get("leakage_db")
        self._sweeps: SweepProfiles | None = None
        """Gives the profile of each sweep of a polarizer. None for a switched radar."""
        self._estimator: SwitchedPulsePair | PolarizerPulsePair
        step_s = self._choose_estimator()
        period_s = chain.description.frame_period_s
        self._steps_per_frame = max(period_s / step_s, self._estimator.steps_per_frame)
        # A target at velocity v turns the phase by 4π v Δt / λ in a step of Δt.
        self._m_s_per_rad = SPEED_OF_LIGHT_M_S / self._frequency_hz / (4 * np.pi * step_s)
        self._lagged = self._lagged_products()
        self._refuse_over_limit(_SUMS_PER_PAIR * len(self._lagged.pairs) * len(self._range_m))
        self._z_per_power = z_per_power = self._reflectivity_by_cell()
        self._path = RainPath(chain, self._cells, self._bins, z_per_power)
        self._levels = RainLevels(chain, in_dbz=z_per_power is not None)

        ratios = {"zdr_db": "dB", "ldr_db": "dB", "power_hh_db": "dB"}
        motion = {"velocity_m_s": "m/s", "spread_m_s": "m/s", "residual": "1"}
        axes = self._bins.axes
        extras = {"copol_correlation": Form(axes, "1"), "copol_phase_deg": Form(axes, "deg")}
        extras |= interval_forms(axes, "dB" if z_per_power is None else "dBZ")
        corrections = {"attenuation_db": "dB", "corrected_zh_dbz": "dBZ", "corrected_zdr_db": "dB"}
        extras |= {name: Form(axes, units) for name, units in corrections.items()}
        form = Form(axes | quantities(zh_dbz="dBZ", **ratios, **motion), "", extras=extras)
        return self._with_noise_extras(form)

    def _choose_estimator(self) -> float:
        """Set up the estimator that suits the radar, and return the seconds in one of its steps."""
        radar, processor = self.chain.radar, self.chain.frame_processor
        if not capabilities_of(radar).separate_channels and isinstance(processor, SweepProcessor):
            self._sweeps = sweeps = processor.sweep_profiles()
            self._estimator = PolarizerPulsePair(sweeps.angle_rad, sweeps.mixing, sweeps.stride)
            self._decorrelation = warn.POLARIZER_TURNS
            return radar.frame_duration_s / len(sweeps.angle_rad)
        period_s = self.chain.description.frame_period_s
        timed = radar.element_times_known or period_s < _BACK_TO_BACK * radar.frame_duration_s
        self._estimator = self._switched_estimator(timed)
        self._decorrelation = warn.H_AND_V_ALTERNATE if timed else warn.TIMES_UNKNOWN
        return period_s

    def _switched_estimator(self, timed: bool) -> SwitchedPulsePair:
        """Return the estimator for a radar that measures its elements one after another.

        Unless their times are known (``timed``), the elements are taken to be spread evenly over
        the frame period, which is the worst case.
        """
        chain, elements = self.chain, np.flatnonzero(self._measured)
        times_s = np.array([chain.radar.element_times_s[ELEMENTS[e]] for e in elements])
        slots, places = np.unique(times_s, return_inverse=True)
        times = times_s / chain.description.frame_period_s if timed else places / len(slots)
        if (correction := chain.correction) is None:
            return SwitchedPulsePair(elements.tolist(), times, timed=timed)
        # The correction mixes elements from different times, so the estimator has to undo it. Each
        # element's own gain and delay mix nothing, and are divided out of its column first.
        weights = self._response.window**2
        mixing = np.broadcast_to(correction, (len(weights), 4, 4))[:, elements][:, :, elements]
        gains = mixing[:, np.abs(mixing).sum(axis=0).argmax(axis=0), range(len(elements))]
        mixing = mixing / gains[:, None]
        mean = np.average(mixing, axis=0, weights=weights)
        variance = np.average(np.abs(mixing - mean) ** 2, axis=0, weights=weights)
        leakage = leakage_amplitude(self._leakage_db)
        leakage = USUAL_CROSSTALK if math.isnan(leakage) else leakage
        return SwitchedPulsePair(elements.tolist(), times, mean, variance, timed, leakage)

    def _lagged_products(self) -> LaggedProducts:
        """Return the statistic that sums the estimator's pairs, and removes clutter on request."""
        estimator = self._estimator
        pairs, clutter_frames = list(estimator.pairs), 0
        if self.chain.setup.processing.suppress_fixed:
            frames = _CLUTTER_PULSES // estimator.steps_per_frame
            clutter_frames = max(frames, _FEWEST_CLUTTER_FRAMES)
            if self._sweeps is not None:  # each sweep with the same sweep of the period before
                pairs += [(sweep, sweep, 1) for sweep in range(estimator.series)]
        cells = len(self._range_m)
        return LaggedProducts(pairs, estimator.series, cells, clutter_frames, self._read_series)

    def _read_series(self, looks: Looks) -> NDArray[np.complex64]:
        """Return ``[look, series, cell]``: the measured elements, or a polarizer's sweeps."""
        if self._sweeps is None:
            return looks.values[:, self._measured, self._cells]
        return self._sweeps.read(looks.raw.samples, self._cells)

    def _new_statistic(self) -> LaggedProducts:
        return self._lagged

    @np.errstate(all="ignore")
    def _compute(self, moments: RowMoments[LagTotals], out: NDArray[Any]) -> RowExtras:
        bins, estimator, sums = self._bins, self._estimator, moments.totals.sums
        lags, subtract = sums.means(), self.request.subtract_noise
        looks = self._noise.zones.independent(bins.counts) * max(lags.frames, 1)
        # Each segment that loses its mean loses one frame's worth of noise with it.
        noise_kept = 1 - sum(sums.segments.values()) / max(lags.frames, 1)
        noise = self._noise_by_series(moments, noise_kept)
        products, powers = (bins.mean(x * self._passed, 1) for x in (lags.products, lags.powers))
        count = len(estimator.pairs)
        rain = estimator.moments(products[:count], powers[:count], noise * subtract, looks)

        power = np.stack([rain.hh, rain.cross, rain.cross, rain.vv], axis=1)
        power[:, ~self._measured] = np.nan
        floor = self._noise_by_element(rain.noise if subtract else noise)
        signal = power if subtract else power - floor
        above = self._above_noise(signal, floor, looks, moments.noise.error)
        snr = np.where(above & (signal > 0), signal / floor, np.nan)
        extras = noise_extras(snr, np.where(floor > 0, floor / noise_kept, np.nan))
        shown = above if subtract else power > 0

        between_periods = _correlation_of_periods(products[count:], powers[count:], noise_kept)
        rain_kept = self._rain_kept(rain, sums, lags.frames, between_periods)
        suppressed = rain_kept < _LEAST_RAIN_KEPT * noise_kept
        warnings = []
        if (shown.any(axis=1) & suppressed).any() or not lags.frames:
            warnings.append(warn.RAIN_SUPPRESSED)
        power = np.where(shown & ~suppressed[:, None], power / rain_kept[:, None], np.nan)
        per_power = self._reflectivity_per_power(estimator.power(lags.products))
        copol = self._write_quantities(rain, power, per_power, out)

        in_time = self._looks_in_time(rain, max(lags.frames, 1), looks)
        fading_looks = in_time * (looks / max(lags.frames, 1))
        phase = RainPhase(
            copol.arrays["copol_phase_deg"],
            copol.arrays["copol_correlation"],
            (floor[:, 0] + floor[:, 3]) / (signal[:, 0] + signal[:, 3]),
            fading_looks,
            np.hypot(rain.motion.doppler_rad, rain.motion.width_rad) * self._m_s_per_rad,
        )
        z = self._path_reflectivity(moments, rain, noise)
        loss = self._path.loss(phase, z, np.asarray(np.isfinite(power).any(axis=1)))
        unit = np.where(suppressed, np.nan, 1 / rain_kept)
        unit = (unit if self._z_per_power is None else unit * per_power)[:, None]
        samples = np.maximum(looks * estimator.samples_per_look, 1)[:, None]
        measured = MeasuredPower(
            signal * unit,
            floor * unit,
            samples,
            moments.noise.error,
            fading_looks[:, None],
            detected=above,
        )
        extras |= self._levels.interval(measured, loss, noise_shown=not subtract).extras()
        extras |= {**copol.arrays, **_corrected(out, loss)}
        return RowExtras(extras, [*warnings, *copol.warnings, *loss.warnings])

    def _looks_in_time(self, rain: WeatherMoments, frames: int, looks: Real) -> Real:
        """Return ``[bin]``: the independent looks at the fading echo that so many frames hold.

        A polarizer measures each element in only a ``share`` of its sweeps. That costs no looks at
        a slow echo, but does as the echo comes to fade within a period, at a width of 2π a period.
        """
        estimator, width_rad = self._estimator, rain.motion.width_rad
        if self._sweeps is not None:
            share = estimator.samples_per_look / estimator.steps_per_frame
            slow = 1 / (1 + (width_rad * estimator.steps_per_frame / (2 * np.pi)) ** 2)
            width_rad = width_rad * (share + (1 - share) * slow)
        most = max(frames * estimator.samples_per_look, 1)
        return looks_in_time(width_rad * self._steps_per_frame, frames, looks, most)

    def _path_reflectivity(
        self, moments: RowMoments[LagTotals], rain: WeatherMoments, expected_noise: Real
    ) -> Real | None:
        """Return Z in each cell from the radar to the span's end, or None if it is not known.

        Only the span has lagged products, so this comes from the row's plain moments. The span
        shows how far to trust those: rain may pass for noise in them, and a polarizer's fit loses
        power.
        """
        true_share = np.fmin(rain.noise.sum() / expected_noise.sum(), 1)
        noise = moments.noise.level * (moments.noise.planes[0] * true_share)
        z = self._path.reflectivity(moments.planes, moments.looks, noise)
        if z is not None and self._sweeps is not None:
            fitted = moments.planes[0, self._cells].sum() / moments.looks
            z *= np.fmax(np.nansum(rain.hh * self._bins.counts) / fitted, 1)
        return z

    def _noise_by_series(self, moments: RowMoments[LagTotals], noise_kept: float) -> Real:
        """Return ``[series, bin]`` of the noise's power. A polarizer's sweeps share one row."""
        power = moments.noise.planes[:4][self._measured]
        if self._sweeps is not None:  # from the noise in the fitted hh to that in one sweep
            power = power[:1] / self._sweeps.noise_share[0]
        level = self._bins.mean(moments.noise.level[self._cells] * self._passed)
        return np.outer(power * noise_kept, level)

    def _noise_by_element(self, noise: Real) -> Real:
        """Return ``[bin, element]`` of the noise's power, given ``noise[series, bin]``."""
        floor = np.full((noise.shape[1], 4), np.nan)
        if self._sweeps is None:
            floor[:, self._measured] = noise.T
        else:  # hv is given the calibration's gain for hh, and vh that for vv
            floor[:] = noise.T * np.abs(self._sweeps.mixing[[0, 0, 3, 3]]).max(axis=1) ** 2
        return floor

    def _above_noise(
        self, signal: Real, floor: Real, looks: Real, noise_error: float
    ) -> NDArray[np.bool_]:
        """Return ``[bin, element]``: which signals stand far enough above the noise ``floor``."""
        margin = threshold(looks * self._estimator.samples_per_look, noise_error)[:, None] - 1
        above: NDArray[np.bool_] = signal > margin * floor
        if self._sweeps is not None:  # the polarizer's estimator has judged cross-pol already
            above[:, 1:3] |= np.isfinite(signal[:, 1:3])
        return above

    def _rain_kept(
        self, rain: WeatherMoments, sums: LagSums, frames: int, between_periods: Real
    ) -> Real:
        """Return ``[bin]``: the share of the rain's power that the removal of clutter leaves.

        A segment's mean holds one frame's worth of the power if its frames are uncorrelated, and
        more if the spectrum is slow and narrow. A polarizer's spectral width is measured within a
        period, so it is trusted only as far as the correlation ``between_periods`` bears it out.
        That correlation is NaN for a switched radar, whose width is trusted in full.
        """
        kept = np.ones(len(rain.hh))
        expected = np.abs(rain.motion.correlation(self._steps_per_frame))
        borne_out = between_periods / _FULLY_CORRELATED_SHARE / expected
        trust = np.nan_to_num(borne_out, nan=1).clip(0, 1)
        for length, count in sums.segments.items():
            in_mean = rain.motion.steady_share(length, self._steps_per_frame)
            kept -= (1 + trust * (in_mean * length - 1)) * count / frames
        return kept

    def _write_quantities(
        self, rain: WeatherMoments, power: Real, per_power: Real, out: NDArray[Any]
    ) -> RowExtras:
        """Write the row into ``out``, and return the co-pol extras with the row's warnings.

        ``power`` is ``[bin, element]``, with NaN for whatever may not be shown.
        """
        hh, vv, motion = power[:, 0], power[:, 3], rain.motion
        cross = power[:, 1 if self._measured[1] else 2]
        has_echo, has_copol = np.isfinite(power).any(axis=1), np.isfinite(hh * vv)
        width_rad = np.where(motion.width_is_reliable, motion.width_rad, np.nan)
        extras = {
            "copol_correlation": np.where(has_copol, rain.correlation.clip(0, 1), np.nan),
            "copol_phase_deg": np.where(has_copol, np.degrees(rain.phase_rad), np.nan),
        }
        ldr, warnings = self._ldr(rain, hh, cross)
        if (rain.pair_is_lost & has_copol).any():
            warnings.append(self._decorrelation.copol_lost)
        if (np.isnan(width_rad) & has_echo).any():
            warnings.append(warn.MOTION_UNKNOWN)
        if (rain.unfolded & has_echo).any():
            warnings.append(warn.UNFOLDED)
        if has_echo.any():
            warnings += self._radar_warnings()

        speeds = (motion.doppler_rad * self._m_s_per_rad, width_rad * self._m_s_per_rad)
        columns = [decibels(x) for x in (hh * per_power, hh / vv, ldr, hh)]
        columns += [np.where(has_echo, x, np.nan) for x in (*speeds, rain.residual.clip(0, 1))]
        out[...] = np.stack(columns, axis=-1)
        return RowExtras(extras, warnings)

    def _ldr(self, rain: WeatherMoments, hh: Real, cross: Real) -> tuple[Real, list[Diagnostic]]:
        """Return ``[bin]`` of Ldr as a ratio, with the warnings that say why any is missing."""
        leakage_db = self._leakage_db
        under_leakage = decibels(cross / hh) < (-math.inf if leakage_db is None else leakage_db)
        ldr = np.where(under_leakage, np.nan, cross / hh)
        cross_is_weak = self._measured[1:3].any() and np.isnan(cross).all()
        conditions = (
            (under_leakage, warn.LDR_UNDER_LEAKAGE),
            (np.isfinite(ldr) & ~self._measured.all(), warn.LDR_UPPER_LIMIT),
            (np.isfinite(hh) & ~rain.cross_is_lost & cross_is_weak, warn.LDR_UNDER_NOISE),
            (np.isfinite(hh) & rain.cross_is_lost, self._decorrelation.ldr_lost),
        )
        return ldr, [warning for bins, warning in conditions if bins.any()]

    def _radar_warnings(self) -> list[Diagnostic]:
        """Return the warnings that hold for any echo that this radar sees."""
        description, estimator = self.chain.description, self._estimator
        warnings = []
        if description.frame_rate_hz is None and not description.radar.element_times_known:
            warnings.append(warn.RATE_ASSUMED)
        if isinstance(estimator, PolarizerPulsePair) and estimator.terms < _POWER_TERMS:
            warnings.append(warn.FEW_ANGLES)
        return warnings

    def _reflectivity_by_cell(self) -> Real | None:
        """Return Zh for a power of 1 in each cell, from the radar's first to the span's last.

        The result is None without a beamwidth and an absolute calibration per target.
        """
        antenna = self.chain.description.antenna
        if antenna is None or self.scale != "target":
            return None
        return polarimetry.reflectivity(
            1.0,
            self.chain.processor.range_m[: self._cells.stop],
            frequency_hz=self._frequency_hz,
            beamwidth_rad=Beam(self.chain, antenna).beamwidth_rad,
            depth_m=self._response.depth_m,
        )

    def _reflectivity_per_power(self, weights: Real) -> Real:
        """Return ``[bin]``: Zh, or NaN, for a mean power of 1 spread as ``weights[cell]``."""
        if self._z_per_power is None:
            return np.full(len(self._bins.counts), math.nan)
        weights = weights * self._passed
        by_cell = weights * self._z_per_power[self._cells]
        return np.asarray(self._bins.mean(by_cell) / self._bins.mean(weights))


def _corrected(row: NDArray[Any], loss: PathLoss) -> dict[str, Real]:
    """Return the extras on attenuation, for a ``row`` whose first quantities are Zh and Zdr."""
    return {
        "attenuation_db": loss.zh_db,
        "corrected_zh_dbz": row[:, 0] + loss.zh_db,
        "corrected_zdr_db": row[:, 1] + loss.zdr_db,
    }


def _correlation_of_periods(products: NDArray[Any], powers: Real, noise_kept: float) -> Real:
    """Return ``[bin]``: the correlation of a polarizer's sweeps with those a period before.

    Removing the mean of ``N`` unrelated frames leaves them a correlation of ``-1 / (N - 1)``, which
    is taken out here. With no such ``products[sweep, bin]``, the result is NaN.
    """
    bias = (1 - noise_kept) / max(noise_kept, _LEAST_NOISE_KEPT)
    return np.asarray(np.abs(products.sum(0) / powers.sum(0) + bias))
