"""A calibration, judged on a known target that had no part in it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ....calib import Calibration, rolled
from ....calib.algebra import DB_PER_NEPER
from ....calib.budget import USUAL_CROSSTALK, neighbours
from ....dsp import ideal_transmitted
from ....dsp.windows import make_window
from ...core.description import Description
from ...core.errors import InputError
from ...core.schema import Schema
from ...simulator.shapes import PointShape
from ..model.measurement import Complex, Floats, Measurement, decibels
from ..ranging.axes import Axes
from ..ranging.cable_delays import Delays
from ..stage2_extract.self_calibration import remeasured
from ..stage2_extract.target_extraction import as_matrices, gated

Aspect = Literal["level", "balance", "cross_pol", "sign", "zero", "isolation", "band"]
Cause = Literal["sign", "zero", "level", "band", "crosstalk", "other"]

_STRONG, _NULL = 0.1, 1e-3  # an element's size in theory, over the largest
_PARTS = 8  # of the band
_NOISE_ALLOWED = 3.0  # standard errors
_SURFACE_LENIENCE = 4  # its one answer cannot follow the band, and does not claim to
_ROLLS_RAD = np.radians(np.linspace(-20, 20, 801))
_ROLL_DEG_PER_DB = 2
_FLIP = np.array([[1, -1], [-1, 1]])

_CAUSES: dict[Cause, str] = {
    "sign": "Its cross-pol has the wrong sign: a target was turned the other way, or "
    "transmit_phase_deg is wrong. roll_deg runs from h towards v, and a dihedral's angle_deg "
    "against that. Correct it, and solve again.",
    "zero": "So the zero of the angle is off, for it or for the calibration's targets: level them, "
    "and measure again. Ground bounce can mimic that, by favouring h or v.",
    "level": "Unless another warning explains it, the cause is ground bounce at a stand (raise the "
    "targets, or lay absorber), a target not of its stated size or not in the middle of the beam, "
    "or drift.",
    "band": "It is right at mid band but not across it: clear other echoes and ground bounce from "
    "the gate, and solve at more frequencies.",
    "crosstalk": "The antennas' cross-talk, which this calibration leaves in, can explain that, "
    "and will do the same to any target with both co-pol and cross-pol. The general method takes "
    "it out, given all four elements, a sphere and dihedrals at 0° and 22.5°. To check the gains "
    "alone, test on a trihedral for co-pol, or on a dihedral at 45° for cross-pol.",
    "other": "Unless another warning explains it, the cause is a misaligned target, ground bounce, "
    "drift of one channel, or a method that does not suit the radar.",
}


class Tolerance(Schema):
    """What a test target has to meet."""

    error_db: float = Field(0.5, gt=0)
    error_deg: float = Field(5.0, gt=0)
    isolation_db: float = Field(-30.0, lt=0)
    roll_deg: float | None = Field(
        None,
        gt=0,
        description="Allowed for. Unset: 2° per dB of error_db, or 3° after a surface.",
    )


class Verification(Schema):
    """Errors are the worst among the elements within 20 dB of the strongest, over the band."""

    passed: bool
    error_db: float = Field(description="Absolute if the calibration is per target.")
    error_deg: float = Field(description="In phase, from the strongest element.")
    isolation_before_db: float | None = Field(
        description="The worst element that should be zero, over the strongest: for a rolled "
        "target, in its own axes, where no limit applies. Null if none is."
    )
    isolation_after_db: float | None
    detail: str
    range_m: float | None = None
    roll_deg: float | None = Field(
        None, description="How far it seems rolled, if it can show that."
    )
    mean_error_db: float | None = Field(None, description="Of the band's mean, with that undone.")
    checked: tuple[Aspect, ...] = Field((), description="What this target can show to be wrong.")
    cause: Cause | None = Field(None, description="What a failure looks like.")


def verify(
    description: Description | None,
    calibration: Calibration,
    measurement: Measurement,
    tolerance: Tolerance | None = None,
) -> Verification:
    """Correct an uncalibrated measurement, and compare it with its target's theory."""
    step, limit = measurement.step, tolerance or Tolerance()
    if not isinstance(target := step.target, PointShape):
        raise InputError(f"a test target must be a known point target, not a {target.kind}")
    measurement = remeasured(description, calibration.instrument, measurement)
    if measurement.report.verdict == "bad":
        raise InputError(f"step {step.name} is no use: {measurement.report.detail}")
    settings = None if description is None else description.settings()
    calibration.check(settings, measurement.frequency_hz)
    measurement = measurement.at_reference(calibration.reference)
    corrected = _corrected(description, calibration, measurement)
    absolute = calibration.units == "target" and step.known_size
    found = _Comparison(target, corrected, absolute, _remaining_leakage(calibration, corrected))
    if not found.strong.any():
        raise InputError("the radar measures none of the test target's strong elements")

    lenience = _SURFACE_LENIENCE if calibration.method == "distributed_target" else 0
    usual_deg = _ROLL_DEG_PER_DB * limit.error_db * (1.5 if lenience else 1)  # speckle blurs it
    roll_rad, most_deg = found.roll_rad(), limit.roll_deg or usual_deg
    roll_deg = None if roll_rad is None else round(float(np.degrees(roll_rad)), 2)
    askew = abs(roll_deg or 0) > most_deg
    unrolled_db = found.errors(found.mean, rolled(found.theory, roll_rad or 0))[0]
    if roll_rad is not None and not askew:
        found.allow(roll_rad)
    mean_db, mean_deg = found.errors(found.mean, found.theory)
    band_db, band_deg = found.band_errors(_gain_error(calibration, corrected.frequency_hz))
    error_db = max(mean_db, band_db * (band_db > lenience * limit.error_db))
    error_deg = max(mean_deg, band_deg * (band_deg > lenience * limit.error_deg))
    if measurement.states is not None:
        ideal = ideal_transmitted(measurement.states)
        measurement = replace(measurement, values=as_matrices(measurement.values, ideal))
    was_db, now_db = _Comparison(target, measurement, False).isolation_db(), found.isolation_db()
    least_db = max(limit.isolation_db, decibels(4 * found.leakage**2))
    leaks = bool(found.nulls.any()) and now_db is not None and now_db > least_db
    passed = error_db <= limit.error_db and error_deg <= limit.error_deg and not (leaks or askew)

    parts = [
        f"{'amplitude' if absolute else 'relative amplitude'} off by {error_db:.2f} dB"
        + f" (limit {limit.error_db:g})" * (error_db > limit.error_db),
        f"phase by {error_deg:.2f}°"
        + f" (limit {limit.error_deg:g})" * (error_deg > limit.error_deg),
    ]
    if now_db is not None and was_db is not None:
        isolated = f"isolation {now_db:.1f} dB, from {was_db:.1f} dB uncalibrated"
        parts.append(isolated + f" (limit {limit.isolation_db:g})" * leaks)
    cause = None if passed else found.cause(limit, roll_rad if askew else None, leaks)
    if cause not in (None, "sign") and (left := _possible_leakage(calibration, corrected)):
        leaky = _Comparison(target, corrected, absolute, left)
        rests = (
            leaky.errors(leaky.mean, leaky.theory),
            leaky.band_errors(_gain_error(calibration, corrected.frequency_hz)),
        )
        if (
            all(db <= limit.error_db and deg <= limit.error_deg for db, deg in rests)
            and abs(roll_deg or 0) <= most_deg + np.degrees(left)
            and not (leaks and (now_db or 0) > decibels(4 * left**2))
        ):
            cause = "crosstalk"
    if roll_deg is not None and cause != "sign":
        parts.append(f"it seems rolled by {roll_deg:+z.1f}°" + f" (limit {most_deg:g})" * askew)
    advice = "" if cause is None else f" {_CAUSES[cause]}"
    return Verification(
        passed=passed,
        error_db=error_db,
        error_deg=error_deg,
        isolation_before_db=was_db,
        isolation_after_db=now_db,
        detail=f"On the {target.kind}: {'; '.join(parts)}.{advice}",
        range_m=corrected.report.range_m,
        roll_deg=roll_deg,
        mean_error_db=unrolled_db,
        checked=found.aspects(whole_band=not lenience),
        cause=cause,
    )


def _corrected(
    description: Description | None, calibration: Calibration, m: Measurement
) -> Measurement:
    """Corrected first and gated afterwards, as any later target will be."""

    def correct(values: NDArray[Any], frequency_hz: Floats) -> Complex:
        if m.states is not None:
            sent = calibration.transmitted(m.states, frequency_hz)
            values = as_matrices(values, ideal_transmitted(m.states) if sent is None else sent)
        return calibration.distortion.at(frequency_hz).correct(values)

    if description is not None and m.spectra is not None:
        axes = Axes.of(description.refined(calibration.instrument))
        spectra = correct(m.spectra, axes.frequency_hz).astype(np.complex64)
        step = m.step.model_copy(update={"frequencies": None})
        again = replace(m, step=step, spectra=spectra, states=None, empty=None)
        if (again := gated(axes, again, Delays())).values.size:
            return again
    return replace(m, values=correct(m.values, m.frequency_hz), noise=None, states=None)


def _remaining_leakage(calibration: Calibration, m: Measurement) -> float:
    """What a radar with too few elements is known to keep. It is no fault of the calibration."""
    return _seen_leakage(calibration) if np.isnan(m.values).any() else 0.0


def _possible_leakage(calibration: Calibration, m: Measurement) -> float:
    """The most cross-talk that the calibration may have left in: none, if it undoes it all."""
    seen = _seen_leakage(calibration)
    if np.isnan(m.values).any():
        return max(seen, USUAL_CROSSTALK)
    fitted = {p["kind"] for p in (calibration.report or {}).get("parameters", ())}
    if not fitted or "crosstalk" in fitted:
        return 0.0
    # On a sphere, the two antennas' leaks may partly cancel.
    return max(seen, min(2 * seen, USUAL_CROSSTALK)) or USUAL_CROSSTALK


def _seen_leakage(calibration: Calibration) -> float:
    known = [db for db in (calibration.report or {}).get("isolation_db", ()) if db is not None]
    return 10 ** (float(np.median(known)) / 20) if known else 0.0


def _gain_error(calibration: Calibration, frequency_hz: Floats) -> Floats:
    """``[frequency]``: the calibration's own standard error in an element, as a share of it."""
    report = calibration.report or {}
    errors_db = [p["db_error"] for p in report.get("parameters", ()) if p["kind"] != "crosstalk"]
    if not errors_db or not report.get("frequency_hz"):
        return np.zeros(len(frequency_hz))
    worst_db = np.nan_to_num(np.array(errors_db, float)).max(axis=0)
    return np.asarray(np.interp(frequency_hz, report["frequency_hz"], worst_db) / DB_PER_NEPER)


class _Comparison:
    """A target's matrices beside its theory, both over its amplitude."""

    def __init__(self, target: PointShape, m: Measurement, absolute: bool, leakage: float = 0):
        self._target, self._absolute, self.leakage = target, absolute, leakage
        amplitude = target.amplitude(m.frequency_hz)[:, None, None]
        self._theories = target.matrices(m.frequency_hz) / amplitude
        values = m.values / amplitude
        overlap = np.nansum(values * self._theories.conj(), axis=(1, 2), keepdims=True)
        # A target with the wrong sign of cross-pol may have no overlap, and so no phase.
        overlap += 1e-3 * np.nan_to_num(values[:, :1, :1])
        self._values = values * np.exp(-1j * np.angle(overlap))
        self._noise = (
            np.zeros(len(values)) if m.noise is None else m.noise / abs(amplitude[:, 0, 0])
        )
        weights = make_window("hann", len(values))
        self.mean, self.theory = (
            np.tensordot(weights, a, 1) for a in (self._values, self._theories)
        )
        self._planned = self.theory
        self._size = np.abs(self.theory) / np.abs(self.theory).max()
        self._measured = np.isfinite(self.mean)
        self.strong = (self._size >= _STRONG) & self._measured & (self.mean != 0)
        self.nulls = (self._size < _NULL) & self._measured

    def allow(self, roll_rad: float) -> None:
        """Compare with the target as it seems to be rolled."""
        self.theory, self._theories = (rolled(a, roll_rad) for a in (self.theory, self._theories))

    def errors(self, found: Complex, theory: Complex, noise: Any = 0.0) -> tuple[float, float]:
        """In dB and degrees, less what ``noise``, a share of each strong element, accounts for."""
        with np.errstate(all="ignore"):
            ratio = found[self.strong] / theory[self.strong]
            relative = ratio / ratio[self._size[self.strong].argmax()]
            level = np.abs(np.log(np.abs(ratio if self._absolute else relative)))
        size = self._size
        spill = self.leakage * neighbours(size)[self.strong] / size[self.strong]
        level, phase = (
            np.nan_to_num(error - spill - noise, nan=0, posinf=30).clip(0).max()
            for error in (level, np.abs(np.angle(relative)))
        )
        return float(DB_PER_NEPER * level), float(np.degrees(phase))

    def band_errors(self, gain_error: Floats) -> tuple[float, float]:
        """The worst of the parts of the band. Its edges are noisy, and that is allowed for."""
        worst = []
        for part in np.array_split(np.arange(len(self._values)), min(_PARTS, len(self._values))):
            noise = self._noise[part].mean() / np.abs(self.theory[self.strong])
            allowed = _NOISE_ALLOWED * np.hypot(noise, gain_error[part].mean())
            found, theory = (a[part].mean(axis=0) for a in (self._values, self._theories))
            worst.append(self.errors(found, theory, allowed))
        worst_db, worst_deg = np.max(worst, axis=0)
        return float(worst_db), float(worst_deg)

    def isolation_db(self) -> float | None:
        mean, nulls = self.mean, self.nulls
        if not nulls.any() and self._measured.all():
            mean, theory = (
                rolled(a, -np.radians(self._target.roll)) for a in (mean, self._planned)
            )
            nulls = np.abs(theory) < _NULL * np.abs(theory).max()
        if not nulls.any():
            return None
        return decibels((np.abs(mean[nulls]).max() / np.nanmax(np.abs(mean[~nulls]))) ** 2)

    def roll_rad(self) -> float | None:
        """The further roll that fits best. None if the measured elements would not show one."""
        theories = rolled(self._planned, _ROLLS_RAD)[:, self._measured]
        theories /= np.linalg.norm(theories, axis=1, keepdims=True) + 1e-300
        if abs(np.vdot(theories[0], theories[-1])) > 0.98 or not self._measured.all():
            return None
        return float(_ROLLS_RAD[np.abs(theories.conj() @ self.mean[self._measured]).argmax()])

    def aspects(self, whole_band: bool) -> tuple[Aspect, ...]:
        (hh, hv), (vh, vv) = self.strong
        shown: dict[Aspect, Any] = {
            "level": self._absolute,
            "balance": hh and vv,
            "cross_pol": hv or vh,
            "sign": (hv or vh) and (hh or vv),
            "zero": self.roll_rad() is not None,
            "isolation": self.nulls.any(),
            "band": whole_band and len(self._values) > 1,
        }
        return tuple(aspect for aspect, yes in shown.items() if yes)

    def cause(self, limit: Tolerance, roll_rad: float | None, leaks: bool) -> Cause:
        def badness(theory: Complex) -> float:
            error_db, error_deg = self.errors(self.mean, theory)
            return max(error_db / limit.error_db, error_deg / limit.error_deg)

        plain = badness(self.theory)
        flipped_deg = self.errors(self.mean, self.theory * _FLIP)[1]
        if flipped_deg < 45 and self.errors(self.mean, self.theory)[1] > 135:
            return "sign"
        if roll_rad is not None:
            turned = rolled(self.theory, roll_rad)
            left = self._misfit(turned) / self._misfit(self.theory)
            if (left < 0.5 or plain <= 1) and badness(turned) <= max(1, plain / 3):
                return "zero"
        if plain <= 1:
            return "other" if leaks else "band"
        return "level" if self.errors(self.mean, self.theory)[0] > limit.error_db else "other"

    def _misfit(self, theory: Complex) -> float:
        """What is left of the mean once the best multiple of ``theory`` is taken from it."""
        unit = theory / np.linalg.norm(theory)
        return float(np.linalg.norm(self.mean - np.vdot(unit, self.mean) * unit)) + 1e-12
