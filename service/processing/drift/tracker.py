"""Measures a radar's drift on its calibration's reference reflector, and corrects the frames.

The reflector is either in every frame, or at the programme's ``reference_deg``. In the second case
each visit's drift holds until the next. A :class:`DriftTracker` belongs to a chain and never
changes. What it has to remember is a ``DriftState``, which the pipeline hands from one batch to the
next. Each frame's drift depends only on the frames up to it, so the batches' size changes nothing.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....calib import Calibration
from ....calib.algebra import DB_PER_NEPER, SIGMAS_AT_95
from ....calib.budget import ELEMENTS
from ....calib.drift import Reflector, even_cross_pol_gain
from ....calib.methods.refresh import known_leakage
from ....dsp import Quality
from ....dsp.capabilities import Processor
from ....dsp.estimators.moments import planar
from ....dsp.radars.drift_removal import (
    ChannelDrift,
    background_without_drift,
    drift_paths,
    without_drift,
)
from ....dsp.results import FAULTS
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import DRIFT_RECORD, FrameDrift, RawBlock
from ...core.processing_options import Processing
from ...core.programme import AT_REFERENCE
from ...core.setup import DriftState, SplitState
from ..elements import measured_by
from .judging import DRIFT_DB_PER_HOUR, Doubt, Judge, ReflectorSighting, hours_between
from .peaks import PeakFinder
from .split import SplitMeter, next_split, relative_split, split_variance

GAIN_ERROR_DB = SIGMAS_AT_95 * DB_PER_NEPER / math.sqrt(2)
"""The 95 % error of a level in dB, for each unit of rms error in its complex amplitude."""

# A visit vouches for the frames within this time of it, in which a radar drifts by up to 1 dB.
_STALE_HOURS = 1.0
# The antennas' coupling and a delay line are not reciprocal. This many cells around each are left
# out of the split, which is twice the half width of a Hann window's main lobe.
_CLEAR_CELLS = 4
_HH, _HV, _VH, _VV = _ALL = [0, 1, 2, 3]


class DriftTracker:
    """Follows the ``reflector`` of one calibration.

    ``processor`` takes each frame alone, with no correction and no background. ``description`` has
    the radar's fields as the calibration fitted them.
    """

    def __init__(
        self,
        description: Description,
        processing: Processing,
        calibration: Calibration,
        reflector: Reflector,
        processor: Processor,
    ) -> None:
        self._radar = radar = description.radar
        self._processing, self._calibration, self._processor = processing, calibration, processor
        self._reflector = reflector
        self.measured = measured_by(radar)
        """``[element]``: which elements the radar measures."""
        self._followed = [ELEMENTS.index(name) for name in reflector.echoes]
        if not self.measured[self._followed].all():
            raise InputError("the calibration's reflector is in an element that this radar lacks")
        self._amplitude = np.array([echo.amplitude for echo in reflector.echoes.values()])
        self._delay_s = np.array([echo.delay_ns for echo in reflector.echoes.values()]) * 1e-9
        self._finder = PeakFinder(processor.frequency_hz, self._delay_s)
        # The processor scales its spectra to the delay line's value at the calibration. That scale
        # is taken out again, so that a sighting holds under any calibration.
        has_line = "delay_line_reference" in radar.options
        self._line = (calibration.reference if has_line else None) or 1.0

        programme = description.programme
        self._programme = programme if programme and programme.reference_deg else None
        visit_frames = 1 if self._programme is None else self._programme.frames
        calibrated = tuple(self._amplitude.tolist())
        self._judge = Judge(calibrated, processing.drift_limit_db, visit_frames)
        paths = drift_paths(radar)
        by_path = {paths[element]: place for place, element in enumerate(self._followed)}
        self._sources = np.array([by_path.get(path, -1) for path in paths])
        """``[element]``: the place among the followed elements that gives its drift, or else -1."""
        self._shares_copol = self._sources.tolist() == [0, -1, -1, 1]
        can_split = self._shares_copol and self.measured.all()
        self._meter = self._split_meter() if can_split else None

    def follow(self, raw: RawBlock, state: DriftState | None) -> tuple[RawBlock, DriftState]:
        """Return the frames with their drift, corrected unless that is off, and the next state."""
        spectra = self._processor.spectra(raw.samples, flags=raw.flags)
        values, usable = planar(spectra.matrices), spectra.flags & FAULTS == 0
        state = self._adopted(state, int(raw.time_ns[0]))
        states = self._sight(raw, values, usable, state)
        drift, records = self._drift_of(states), np.zeros(len(raw), DRIFT_RECORD)
        self._note_doubts(records, raw, states, drift)
        split = self._split(records, raw, values, usable, drift, state.split)
        records["gain"], records["delay_s"] = drift.gain, drift.delay_s
        samples, flags = raw.samples, raw.flags
        if self._processing.correct_drift:
            with np.errstate(invalid="ignore", over="ignore"):  # only flagged frames raise these
                samples = without_drift(self._radar, samples, drift)
            # Corrected samples no longer show where the digitiser clipped.
            if (clipped := spectra.flags & np.uint8(Quality.CLIPPED)).any():
                flags = clipped if flags is None else flags | clipped
        else:
            records["doubt_db"] += np.abs(_decibels(drift.gain))
        tracked = FrameDrift(records, raw.samples)
        corrected = dataclasses.replace(raw, samples=samples, flags=flags, drift=tracked)
        return corrected, dataclasses.replace(states[-1], split=split)

    def corrected_background(
        self, background: NDArray[np.complex64], state: DriftState
    ) -> NDArray[np.complex64]:
        """Return a background without the drift that ``state`` shows it to have been taken with."""
        if not self._processing.correct_drift or not self._is_of_this_reflector(state):
            return background
        drift = self._drift_of([state])
        if state.split is not None and self._meter is not None:
            _apply_split(
                drift, np.array([relative_split(state.split.value, self._meter.calibrated)])
            )
        return background_without_drift(self._radar, background, drift)

    def _split_meter(self) -> SplitMeter:
        frequency_hz, range_m = self._processor.frequency_hz, self._processor.range_m
        clear_m = _CLEAR_CELLS * (range_m[1] - range_m[0])
        usable = (range_m > clear_m) & (range_m < range_m[-1] - clear_m)
        if (line_m := self._radar.blind_range_m) is not None:
            usable &= np.abs(range_m - line_m) > clear_m
        leakage = known_leakage(self._calibration) / SIGMAS_AT_95
        correction = self._calibration.distortion.correction(frequency_hz)
        limit_db = self._processing.drift_limit_db
        return SplitMeter(correction, len(frequency_hz), usable, leakage, limit_db)

    def _is_of_this_reflector(self, state: DriftState) -> bool:
        """Return whether a state, perhaps from another calibration, saw the same reflector."""
        return state.elements == tuple(self._reflector.echoes) and self._finder.reaches(
            state.delay_s
        )

    def _adopted(self, state: DriftState | None, time_ns: int) -> DriftState:
        """Return the state to go on from, if the calibration is new to it.

        A calibration is itself a sighting of its reflector. It replaces the last one, unless that
        lies nearer to the frames in time.
        """
        calibration = self._calibration
        if state is not None and state.calibration_id == calibration.id:
            return state
        when = calibration.measured
        measured_ns = None if when is None else round(when.timestamp() * 1e9)
        if (
            state is not None
            and self._is_of_this_reflector(state)
            and hours_between(state.time_ns, time_ns) < hours_between(measured_ns, time_ns)
        ):
            return dataclasses.replace(
                state, calibration_id=calibration.id, settled_db=None, doubts=0, doubt_db=0.0
            )
        amplitude, delay_s = tuple(self._amplitude.tolist()), tuple(self._delay_s.tolist())
        elements = tuple(self._reflector.echoes)
        return DriftState(calibration.id, elements, measured_ns, amplitude, delay_s)

    def _sight(
        self, raw: RawBlock, values: NDArray[Any], usable: NDArray[np.bool_], state: DriftState
    ) -> list[DriftState]:
        """Look for the reflector in each frame that points at it, and return each frame's state."""
        in_view = np.ones(len(raw), bool)
        if self._programme is not None:
            in_view = np.zeros(len(raw), bool)
            if raw.pointing_rad is not None:
                in_view = self._programme.step_of(raw.pointing_rad) == AT_REFERENCE
        frames = np.flatnonzero(in_view & usable)
        peaks = self._finder.find(values[frames][:, self._followed]) if len(frames) else None
        sightings: dict[int, ReflectorSighting] = {}
        if peaks is not None:
            amplitudes, delays_s = (peaks.amplitude / self._line).tolist(), peaks.delay_s.tolist()
            columns = raw.time_ns[frames].tolist(), map(tuple, amplitudes), map(tuple, delays_s)
            found = map(ReflectorSighting, *columns, peaks.disturbance.max(axis=1).tolist())
            sightings = dict(zip(frames.tolist(), found, strict=True))
        states = []
        for frame, at_reflector in enumerate(in_view.tolist()):
            if frame in sightings:
                state = self._judge.after(state, sightings[frame])
            elif state.visit_frames and not at_reflector:
                state = dataclasses.replace(state, visit_frames=0)
            states.append(state)
        return states

    def _drift_of(self, states: list[DriftState]) -> ChannelDrift:
        """Return the drift of all four elements, with hv and vh still sharing theirs evenly."""
        gain = np.array([state.amplitude for state in states]) / self._amplitude
        delay_s = np.array([state.delay_s for state in states]) - self._delay_s
        # The last column, which the source -1 takes, is the mean of the followed elements.
        gain = np.column_stack([gain, even_cross_pol_gain(gain[:, 0], gain[:, -1])])
        delay_s = np.column_stack([delay_s, (delay_s[:, 0] + delay_s[:, -1]) / 2])
        centre_hz = float(self._processor.frequency_hz.mean())
        return ChannelDrift(gain[:, self._sources], delay_s[:, self._sources], centre_hz)

    def _note_doubts(
        self, records: NDArray[Any], raw: RawBlock, states: list[DriftState], drift: ChannelDrift
    ) -> None:
        """Fill in how far each frame's drift may be wrong, apart from the split of cross-pol."""
        times_ns = raw.time_ns.tolist()
        hours = np.array(
            [hours_between(s.time_ns, t) for s, t in zip(states, times_ns, strict=True)]
        )
        doubts = np.array([state.doubts for state in states])
        # A reflector that was looked for has a warning of its own if it could not be believed.
        records["doubts"] = np.where((hours > _STALE_HOURS) & (doubts == 0), Doubt.STALE, doubts)
        since_db = np.minimum(DRIFT_DB_PER_HOUR * hours, self._processing.drift_limit_db)
        squares = self._reflector.error_db**2 + since_db**2
        squares += np.array([state.doubt_db for state in states]) ** 2
        noise_db = GAIN_ERROR_DB * np.sqrt([state.variance for state in states])
        # The noise of a frame's own sighting averages out in a row. That of a held one does not.
        is_own = (hours == 0) & (self._programme is None)
        records["noise_db"] = noise_db * is_own
        records["doubt_db"] = np.sqrt(squares + (noise_db * ~is_own) ** 2)[:, None]
        if not self._shares_copol:
            # An element that nothing shows may have drifted as much again as the others, or not.
            unseen_db = np.abs(_decibels(drift.gain)) * (self._sources < 0)
            records["doubt_db"] = np.hypot(records["doubt_db"], unseen_db)

    def _split(
        self,
        records: NDArray[Any],
        raw: RawBlock,
        values: NDArray[np.complex64],
        usable: NDArray[np.bool_],
        drift: ChannelDrift,
        state: SplitState | None,
    ) -> SplitState | None:
        """Share the drift between hv and vh, in ``drift`` and ``records``. Return the new state."""
        if not self._shares_copol:
            return state
        # Without a measured split, either element may have all the difference of hh and vv.
        doubt_db = np.abs(_decibels(drift.gain[:, _VV] / drift.gain[:, _HH])) / 2
        if (meter := self._meter) is not None:
            found = meter.measure(values * drift.inverse(self._processor.frequency_hz, _ALL))
            if (
                self._processing.doppler
            ):  # motion between H and V turns hv against vh, as drift does
                found.value.imag = 0
            imbalance = np.log(drift.gain[:, _VV] / drift.gain[:, _HH])
            imbalance += np.log(self._amplitude[1] / self._amplitude[0])
            splits, variances = np.zeros(len(raw), complex), np.full(len(raw), np.inf)
            columns = found.value, np.where(usable, found.variance, np.inf), imbalance, raw.time_ns
            rows = zip(*(column.tolist() for column in columns), strict=True)
            for frame, (value, variance, *now) in enumerate(rows):
                if variance < math.inf:
                    state = next_split(state, value + meter.calibrated, variance, *now)
                if state is not None:
                    splits[frame] = relative_split(state.value, meter.calibrated)
                    variances[frame] = split_variance(state, *now)
            _apply_split(drift, splits)
            unknown_db = doubt_db + DB_PER_NEPER * np.abs(splits.real)
            doubt_db = np.minimum(GAIN_ERROR_DB * np.sqrt(variances), unknown_db)
        crosspol = records["doubt_db"][:, _HV : _VH + 1]
        crosspol[...] = np.hypot(crosspol, doubt_db[:, None])
        return state


def _apply_split(drift: ChannelDrift, splits: NDArray[np.complex128]) -> None:
    drift.gain[:, _HV] *= np.exp(splits)
    drift.gain[:, _VH] /= np.exp(splits)


def _decibels(gain: NDArray[np.complex128]) -> NDArray[np.float64]:
    return np.asarray(DB_PER_NEPER * np.log(np.abs(gain)))
