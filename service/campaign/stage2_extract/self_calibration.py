"""Fitting the radar's own terms, such as a sweep's bend, and extracting the targets under them.

Those terms change how raw frames are read. So stage 1 keeps each step's first frames, and the step
goes through stages 1 and 2 again, from those frames, once the terms are known.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....calib import Calibration
from ....dsp.diagnostics import Diagnostic
from ....dsp.radars.fit_iq_imbalance import fit_iq_imbalance
from ....dsp.radars.self_calibration import InstrumentFit, SelfCalibrating, TargetFrames
from ...core.description import Description
from ...core.frames import RawBlock
from ...simulator.shapes import PointShape
from ..model.measured import KeptFrames, MeasuredStep
from ..model.steps import Background, Reference, Scatterers, Step
from ..ranging.axes import Axes
from ..stage1_acquire.acquire import acquire
from .target_extraction import extract_target, require_same_radar

IQ_IMBALANCE = "iq_imbalance"
"""The one term that every kind of radar may have."""


@dataclass(frozen=True, eq=False)
class SelfCalibration:
    """A campaign's steps, as the radar gives them with its fitted terms."""

    steps: Sequence[MeasuredStep]
    instrument: dict[str, Any] = field(default_factory=dict)
    """The fields of the radar that are not as described, for ``Calibration.instrument``."""
    warnings: tuple[Diagnostic, ...] = ()
    notes: tuple[str, ...] = ()


def self_calibrate(
    description: Description | None, steps: Sequence[MeasuredStep], renewed: Calibration | None
) -> SelfCalibration:
    """Fit the radar's own terms to all the steps, if it has any, and measure each step again.

    A sphere alone cannot show all those terms, so a refresh keeps those of ``renewed``.
    """
    if description is None:
        return SelfCalibration(steps)
    axes = Axes.of(description)
    for measured in steps:
        require_same_radar(axes, measured)
    if renewed is not None:
        kept = [remeasure(description, renewed.instrument, measured) for measured in steps]
        return SelfCalibration(kept, renewed.instrument)
    # A reference reflector stands among clutter that no background removes.
    used = [measured for measured in steps if not isinstance(measured.step.target, Reference)]
    balance, fit = _fit_terms(
        description,
        [_target_frames(description, m, m.kept_frames) for m in used if m.kept_frames is not None],
    )
    terms, warnings, notes = fit.terms, fit.warnings, fit.notes
    if terms and not _can_remeasure(steps):
        warning = Diagnostic(
            "radar_terms_not_corrected",
            f"The radar's {' and '.join(terms)} is not as described, and that could not be "
            "put right, since some steps have no raw frames. Enter these values in the radar's "
            f"description, and measure again: {terms}.",
        )
        terms, warnings, notes = {}, (warning,), ()
    # Taking the image out changes no echo's gain, so no step has to be measured again for it.
    terms, notes = balance.terms | terms, balance.notes + notes
    again = [remeasure(description, terms, measured) for measured in steps]
    return SelfCalibration(again, terms, warnings, notes)


def self_calibrate_alone(description: Description, measured: MeasuredStep) -> MeasuredStep:
    """Measure a known target that is not good again, under the terms that it alone shows.

    A bent sweep smears the echo, and the operator must not be told to blame the clutter.
    """
    radar, kept = description.radar, measured.kept_frames
    doubtful = measured.report.verdict != "good" and isinstance(measured.step.target, PointShape)
    if not doubtful or kept is None or not isinstance(radar, SelfCalibrating):
        return measured
    frames = replace(_target_frames(description, measured, kept), test=False)
    balance, fit = _fit_terms(description, [frames])
    return remeasure(description, balance.terms | fit.terms, measured)


def remeasure(
    description: Description | None, instrument: Mapping[str, Any], measured: MeasuredStep
) -> MeasuredStep:
    """Return a step as the radar gives it with those terms of ``instrument`` that it can fit."""
    if description is None or not isinstance(description.radar, SelfCalibrating):
        return measured
    fitted = (IQ_IMBALANCE, *description.radar.fitted_fields)
    terms = {name: value for name, value in instrument.items() if name in fitted}
    if (kept := measured.kept_frames) is None or terms == kept.instrument:
        return measured
    refined, period_s = description.refined(terms), description.frame_period_s

    def measure(samples: NDArray[Any], step: Step, background: MeasuredStep | None) -> MeasuredStep:
        time_ns = np.rint(np.arange(len(samples)) * period_s * 1e9).astype(np.int64)
        simulated, warnings = measured.origin.simulated, measured.warnings
        block = RawBlock(samples, 0, time_ns, simulated=simulated, warnings=warnings)
        return extract_target(
            acquire(refined, [block], step, background, refined.processing.window)
        )

    background = None
    if kept.background is not None:
        background = measure(kept.background, Step(name="background", target=Background()), None)
    again = measure(kept.samples, measured.step, background)
    origin = replace(again.origin, source=measured.origin.source)
    report = again.report.model_copy(update={"measured": measured.report.measured})
    return replace(again, origin=origin, report=report, kept_frames=replace(kept, instrument=terms))


def _fit_terms(
    description: Description, captures: Sequence[TargetFrames]
) -> tuple[InstrumentFit, InstrumentFit]:
    """Fit the I/Q imbalance, and then, free of its image, the terms of this kind of radar."""
    balance = fit_iq_imbalance(description.radar, captures)
    radar = description.refined(balance.terms).radar
    return balance, radar.fit_instrument(captures) if isinstance(
        radar, SelfCalibrating
    ) else InstrumentFit()


def _can_remeasure(steps: Sequence[MeasuredStep]) -> bool:
    """Return whether every step but the tests kept raw frames.

    Matrices that were made elsewhere cannot be made again, and the terms must suit every step.
    """
    return all(measured.kept_frames is not None or measured.step.test for measured in steps)


def _target_frames(
    description: Description, measured: MeasuredStep, kept: KeptFrames
) -> TargetFrames:
    step, target = measured.step, measured.step.target
    if isinstance(target, Background | Scatterers):
        return TargetFrames(kept.samples)
    response = None
    if isinstance(target, PointShape):
        response = np.asarray(target.amplitude(description.radar.frequency_hz), np.complex128)
    range_m = step.range_m if measured.report.range_m is None else measured.report.range_m
    return TargetFrames(kept.samples, kept.background, range_m, response, step.test)
