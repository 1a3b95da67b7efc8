"""Interpolating between calibrations in time, for a season that is processed again afterwards.

``sinclair reprocess`` asks a :class:`Timeline` for the calibration of each row. Between two
calibrations, three gains move along straight lines in dB and in unwrapped phase: the gain that all
elements share, and that of v against h on each side. A delay is taken apart from each phase, so it
may turn the band's ends by any angle. The cross-talk moves along a straight line too.

Nothing is known of the path that the radar really took, so the difference between the two
calibrations joins the uncertainty. Outside the calibrations' period, the nearest one holds.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np

from .algebra import DB_PER_NEPER, Complex, Real, power
from .budget import Term, budget, leakage_amplitude
from .calibration import Calibration, reflector_of, report_of
from .distortion import Distortion
from .drift import Reflector, ReflectorEcho
from .errors import CalibrationInputError
from .interpolation import interpolate_pair, phase_slope
from .json_values import matches

# Each distinct calibration starts a new file of results, so the line is walked in steps. These
# chosen sizes keep the rounding within 0.025 dB and 0.5°, up to a change of 10 dB or 200°.
_STEP_DB, _STEP_DEG, _MOST_STEPS = 0.05, 1.0, 200
# Past a quarter of a turn between two channels, a changed cable or the other sign of cross-pol is a
# likelier cause than drift, and the phase could have gone either way round. It is a chosen limit.
_MOST_TURN_DEG = 90
# Two ranges within this share of each other are taken to be one reflector's. The chosen share
# allows for a cable's drift, and for the error of a range that is found within a coarse cell.
_SAME_RANGE_SHARE = 0.02
_CACHED_STEPS = 4  # Rows come in order of time, so only the latest few steps are asked for again.
# The logarithms of the three gains add up to those of hh, hv, vh and vv in this way.
_TO_ELEMENTS = np.array([[1, 1, 1, 1], [0, 0, 1, 1], [0, 1, 0, 1]])


class Timeline:
    """The calibrations of one radar, in the order in which they were measured.

    Raises :class:`CalibrationInputError` if two neighbours cannot be interpolated between.
    """

    def __init__(self, calibrations: Iterable[Calibration]) -> None:
        distinct = list(dict.fromkeys(calibrations))
        self.calibrations = sorted(distinct, key=time_of) if len(distinct) > 1 else distinct
        self._spans = [
            _BetweenCalibrations(*pair) for pair in itertools.pairwise(self.calibrations)
        ]

    def at(self, time_s: float) -> Calibration:
        """Return the calibration for a Unix time."""
        if not self._spans:
            return self.calibrations[0]
        passed = bisect.bisect(self._spans, time_s, key=lambda span: span.stop_s)
        return self._spans[min(passed, len(self._spans) - 1)].at(time_s)


def time_of(calibration: Calibration) -> datetime:
    """Return when a calibration was measured, or if it does not say, when it was solved."""
    if (time := calibration.measured or calibration.created) is None:
        raise CalibrationInputError(
            f"calibration {calibration.id} has no date, so it cannot be put in order: "
            "state `measured` in its campaign, and solve it again"
        )
    return time


def follow_one_reflector(one: Calibration, other: Calibration) -> bool:
    """Return whether both calibrations have a reference reflector, and it is the same one."""
    first, second = reflector_of(one), reflector_of(other)
    return (
        first is not None
        and second is not None
        and first.echoes.keys() == second.echoes.keys()
        and math.isclose(first.range_m, second.range_m, rel_tol=_SAME_RANGE_SHARE)
    )


def reflector_change(old: Reflector, new: Reflector) -> Complex:
    """Return the logarithm of each followed element's new echo over its old one.

    Each phase is unwrapped against the first element's, since only that one can turn freely.
    """
    ratios = np.array([new.echoes[e].amplitude / echo.amplitude for e, echo in old.echoes.items()])
    return np.asarray(np.log(ratios[0]) + np.log(ratios / ratios[0]))


class _BetweenCalibrations:
    """The time from one calibration to the next."""

    def __init__(self, earlier: Calibration, later: Calibration) -> None:
        self._start_s, self.stop_s = time_of(earlier).timestamp(), time_of(later).timestamp()
        self._ends = earlier, later
        if reason := _why_unlike(earlier, later):
            raise _refusal(earlier, later, reason)
        # Each half of the span starts from its own end, and keeps that end's frequencies.
        self._changes = _Change(earlier, later), _Change(later, earlier)
        change = self._changes[0]
        if change.turn_deg > _MOST_TURN_DEG:
            reason = (
                f"the phase between two channels differs by {change.turn_deg:.0f}°, as after a "
                "change of cables, or with the other sign of cross-pol"
            )
            raise _refusal(earlier, later, reason)
        # A reflector takes up the phase that a step leaves out.
        turn_deg = change.widest_turn_deg if earlier.reflector is None else 0
        steps = max(change.level_db.max() / _STEP_DB, turn_deg / _STEP_DEG, 2)
        self._steps = min(math.ceil(steps), _MOST_STEPS)
        self._step = functools.lru_cache(_CACHED_STEPS)(self._make_step)

    def at(self, time_s: float) -> Calibration:
        share = (time_s - self._start_s) / (self.stop_s - self._start_s)
        return self._step(round(min(max(share, 0), 1) * self._steps))

    def _make_step(self, step: int) -> Calibration:
        earlier, later = self._ends
        if step in (0, self._steps):
            return later if step else earlier
        share = step / self._steps
        name = f"{share:.1%} of the way from {earlier.id} to {later.id}"
        if 2 * step <= self._steps:
            return self._changes[0].partly_made(share, name)
        return self._changes[1].partly_made(1 - share, name)


def _why_unlike(earlier: Calibration, later: Calibration) -> str:
    """Return why two calibrations have nothing between them, or "" if they have."""
    if time_of(earlier) == time_of(later):
        return "they have the same date"
    if (earlier.units, earlier.range_law) != (later.units, later.range_law):
        return "their units or range laws differ"
    shared = earlier.settings.keys() & later.settings.keys()
    if not all(matches(earlier.settings[key], later.settings[key]) for key in shared):
        return "they were made for different settings of the radar"
    if (earlier.reflector or later.reflector) and not follow_one_reflector(earlier, later):
        return "they do not follow the same reference reflector"
    return ""


def _refusal(earlier: Calibration, later: Calibration, reason: str) -> CalibrationInputError:
    return CalibrationInputError(
        f"calibrations {earlier.id} and {later.id} cannot be interpolated between, because "
        f"{reason}: process each one's recordings separately"
    )


class _Change:
    """What turns the calibration ``near`` into ``far``, in a form of which a share can be made."""

    def __init__(self, near: Calibration, far: Calibration) -> None:
        self._near, self._far = near, far
        known_hz = near.distortion.frequency_hz
        self._frequency_hz = far.distortion.frequency_hz if known_hz is None else known_hz
        self._rows, far_rows = (_channels(c.distortion, self._frequency_hz) for c in (near, far))
        # The gain of a channel is the multiple of its near row that best fits its far one.
        gains = (far_rows * self._rows.conj()).sum(-1) / power(self._rows, -1)
        if not np.abs(gains).all():
            raise _refusal(near, far, "their channels are swapped")
        self._crosstalk = far_rows / gains[..., None] - self._rows
        receive_h, receive_v, transmit_h, transmit_v = gains.T
        ratios = np.stack([receive_h * transmit_h, receive_v / receive_h, transmit_v / transmit_h])
        self._logs = _unwrapped_logs(ratios.T, self._frequency_hz)
        """``[frequency, 3]``: the common gain, and v over h on receive and on transmit."""
        elements = self._logs.mean(axis=0) @ _TO_ELEMENTS
        self.turn_deg = float(np.degrees(np.abs((elements - elements[0]).imag).max()))
        """The largest change in the phase of an element against hh, at mid band."""
        against_hh = self._logs[:, 1:] @ _TO_ELEMENTS[1:]
        self.widest_turn_deg = float(np.degrees(np.abs(against_hh.imag).max()))
        """The largest such change at any frequency."""
        self.level_db = self._uncorrected_db(DB_PER_NEPER * elements.real)
        """``[element]``: the change of level, apart from what a reference reflector corrects."""

    def _uncorrected_db(self, change_db: Real) -> Real:
        near, far = reflector_of(self._near), reflector_of(self._far)
        if near is None or far is None:
            return np.abs(change_db)
        # Reciprocity shares the drift out between hv and vh, so only their mean is left.
        first_db, last_db = DB_PER_NEPER * reflector_change(near, far).real[[0, -1]]
        crosspol_db = (change_db[1] + change_db[2] - first_db - last_db) / 2
        return np.abs([change_db[0] - first_db, crosspol_db, crosspol_db, change_db[3] - last_db])

    def partly_made(self, share: float, name: str) -> Calibration:
        """Return the calibration that lies this share of the way from ``near`` to ``far``.

        The radar's fitted fields and its wave plates do not drift, so they stay those of ``near``.
        """
        near, far = self._near, self._far
        common, receive_v, transmit_v = np.exp(share * self._logs).T
        gains = np.stack([common, common * receive_v, np.ones_like(common), transmit_v], -1)
        rows = (self._rows + share * self._crosstalk) * gains[..., None]
        if self._frequency_hz is None:
            rows = rows[0]
        bands = [band for band in (near.band_hz, far.band_hz) if band is not None]
        reference = near.reference
        if reference and far.reference:
            reference *= (far.reference / reference) ** share
        return dataclasses.replace(
            near,
            distortion=Distortion(rows[..., :2, :], rows[..., 2:, :].mT, self._frequency_hz),
            method="interpolated",
            name=name,
            band_hz=(max(b[0] for b in bands), min(b[1] for b in bands)) if bands else None,
            simulated=near.simulated or far.simulated,
            reference=reference,
            reflector=self._reflector(share),
            report=self._report(share),
        )

    def _reflector(self, share: float) -> dict[str, Any] | None:
        near, far = reflector_of(self._near), reflector_of(self._far)
        if near is None or far is None:
            return None
        factors = np.exp(share * reflector_change(near, far)).tolist()
        echoes = {
            element: ReflectorEcho(
                echo.amplitude * factor,
                echo.delay_ns + share * (far.echoes[element].delay_ns - echo.delay_ns),
            )
            for (element, echo), factor in zip(near.echoes.items(), factors, strict=True)
        }
        return Reflector(near.range_m, max(near.error_db, far.error_db), echoes).to_dict()

    def _report(self, share: float) -> dict[str, Any]:
        """Return the near report, with the warnings of both ends and the widened uncertainty."""
        ends = self._near, self._far
        codes = {
            sentence: code
            for end in ends
            for sentence, code in zip(end.warnings, end.warning_codes, strict=True)
        }
        both = {"warnings": list(codes), "warning_codes": list(codes.values())}
        report = (self._near.report or {}) | both | {"uncertainty": self._uncertainty(share)}
        return {key: value for key, value in report.items() if value is not None}

    def _uncertainty(self, share: float) -> dict[str, Any] | None:
        """Return the wider of the two budgets with a term for the drift, or None if one has none.

        The term is the whole difference at the middle, and falls to nothing at each end as the
        error of a random walk that is pinned at both ends does.
        """
        ends = self._near, self._far
        if any(end.uncertainty is None for end in ends):
            return None
        stated = report_of(max(ends, key=lambda end: np.nansum(end.interval_db()))).uncertainty
        assert stated is not None
        stated_db = np.array(dataclasses.astuple(stated.interval_db), float)
        so_far = Term("", "", stated_db, float(np.nan_to_num(leakage_amplitude(stated.leakage_db))))
        weight = 2 * math.sqrt(share * (1 - share))
        crosstalk = np.sqrt((power(self._crosstalk, -1) / power(self._rows, -1)).mean(axis=0).max())
        # A leakage that is not known must not turn into a small one.
        leakage = 0.0 if stated.leakage_db is None else weight * float(crosstalk)
        drift = Term("interpolation", "Drift between calibrations", weight * self.level_db, leakage)
        terms = (*stated.terms, *budget([drift]).terms)
        return dataclasses.asdict(dataclasses.replace(budget([so_far, drift]), terms=terms))


def _channels(distortion: Distortion, frequency_hz: Real | None) -> Complex:
    """Return ``[frequency, channel, 2]``: the rows of ``R``, and then the columns of ``T``."""
    receive, transmit, known_hz = distortion.receive, distortion.transmit, distortion.frequency_hz
    if known_hz is not None and frequency_hz is not None:
        wanted_hz = frequency_hz.clip(known_hz[0], known_hz[-1])
        receive, transmit = interpolate_pair(known_hz, receive, transmit, wanted_hz)
    count = 1 if frequency_hz is None else len(frequency_hz)
    return np.broadcast_to(np.concatenate([receive, transmit.mT], -2), (count, 4, 2))


def _unwrapped_logs(ratios: Complex, frequency_hz: Real | None) -> Complex:
    """Return the logarithm of ``ratios[frequency, ...]``, with a phase within ±180° at mid band."""
    if frequency_hz is None or len(frequency_hz) == 1:
        return np.log(ratios)
    slope = phase_slope(frequency_hz, ratios[1:] * ratios[:-1].conj())
    delay_rad = np.multiply.outer(frequency_hz - frequency_hz.mean(), slope)
    phase_rad = delay_rad + np.angle((ratios * np.exp(-1j * delay_rad)).sum(axis=0))
    return np.asarray(np.log(ratios * np.exp(-1j * phase_rad)) + 1j * phase_rad)
