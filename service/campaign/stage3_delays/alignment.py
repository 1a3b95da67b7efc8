"""Bringing all the steps of a campaign onto the same cable delays and the same range axis.

Stage 2 gated each step by what that step alone showed, and a sphere shows little of hv's delay.
:func:`align_steps` pools the steps, and gates again those whose estimate has changed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ....calib import Calibration
from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ..model.measured import MeasuredStep, solver_steps
from ..model.steps import Area
from ..ranging.axes import Axes
from ..ranging.cable_delays import CableDelays, estimate_cable_delays, unexplained_delays
from ..stage2_extract.point_checks import is_cluttered
from ..stage2_extract.self_calibration import IQ_IMBALANCE, SelfCalibration
from ..stage2_extract.target_extraction import gate_echo, observe_delays
from .range_offset import estimate_range_offset
from .renewal import delays_of

_OFFSET = "range_offset_m"
_OFFSET_DECIMALS = 4  # a tenth of a millimetre, far under any tolerance of a range


@dataclass(frozen=True, eq=False)
class Alignment:
    """A campaign's steps in their final form, with all that they have shown of the radar so far."""

    steps: Sequence[MeasuredStep]
    instrument: dict[str, Any]
    """The radar's fitted terms and its range offset, for ``Calibration.instrument``."""
    warnings: tuple[Diagnostic, ...]
    notes: tuple[str, ...]
    axes: Axes | None = None
    """The axes under those terms. None if the campaign has no description of its radar."""
    delays: CableDelays = CableDelays()  # noqa: RUF009 (it is immutable)
    delay_warnings: tuple[Diagnostic, ...] = ()
    """Clutter can draw these too, so they are given only if the solution has trouble."""


def align_steps(
    description: Description | None, fitted: SelfCalibration, renewed: Calibration | None
) -> Alignment:
    """Estimate the cable delays and the range offset, and gate each echo by them.

    A campaign that renews a calibration starts from the range offset of ``renewed``.
    """
    steps, instrument, notes = fitted.steps, dict(fitted.instrument), fitted.notes
    if description is None:
        return Alignment(steps, instrument, fitted.warnings, notes)
    if renewed is not None and _OFFSET in renewed.instrument:
        instrument[_OFFSET] = renewed.instrument[_OFFSET]
    if renewed is not None and IQ_IMBALANCE in renewed.instrument:  # its target may be too weak
        instrument.setdefault(IQ_IMBALANCE, renewed.instrument[IQ_IMBALANCE])
    axes = Axes.of(description.refined(instrument))
    delays, delay_warnings = _pooled_delays(axes, solver_steps(steps))
    if renewed is not None and renewed.wave_plates is None:
        delays, delay_warnings = delays_of(renewed), ()
    steps = _gate_again(axes, steps, delays, only_changed=_OFFSET not in instrument)

    offset = estimate_range_offset(steps, axes.cell_m)
    if offset.change_m:
        instrument[_OFFSET] = round(axes.offset_m + offset.change_m, _OFFSET_DECIMALS)
        axes = Axes.of(description.refined(instrument))
        steps = _gate_again(axes, steps, delays)

    if _needs_one_gain(description, solver_steps(steps)):
        notes += ("There is clutter in the gate, so one gain serves the whole band.",)
        flat = [replace(m, step=m.step.model_copy(update={"frequencies": 1})) for m in steps]
        steps = _gate_again(axes, flat, delays)
    warnings = fitted.warnings + offset.warnings
    return Alignment(steps, instrument, warnings, notes, axes, delays, delay_warnings)


def _pooled_delays(
    axes: Axes, steps: Sequence[MeasuredStep]
) -> tuple[CableDelays, tuple[Diagnostic, ...]]:
    if steps and isinstance(steps[0].step.target, Area):
        return CableDelays.from_ns(steps[0].report.delays_ns), ()
    if any(measured.spectra is None for measured in steps):
        return CableDelays(), ()
    by_step = [observe_delays(axes, measured) for measured in steps]
    delays = estimate_cable_delays([each for several in by_step for each in several], axes)
    return delays, unexplained_delays(by_step, delays, axes)


def _gate_again(
    axes: Axes, steps: Sequence[MeasuredStep], delays: CableDelays, only_changed: bool = False
) -> list[MeasuredStep]:
    def is_up_to_date(measured: MeasuredStep) -> bool:
        return only_changed and delays.is_near(CableDelays.from_ns(measured.report.delays_ns), axes)

    return [
        m if m.spectra is None or is_up_to_date(m) else gate_echo(axes, m, delays) for m in steps
    ]


def _needs_one_gain(description: Description, steps: Sequence[MeasuredStep]) -> bool:
    """Return whether to solve for a single gain across the band.

    With one element, nothing tells the radar's ripple from that of clutter in the gate.
    """
    return (
        len(description.radar.element_times_s) == 1
        and all(m.spectra is not None and m.step.frequencies is None for m in steps)
        and any(is_cluttered(m.report.snr_db, m.report.scr_db) for m in steps)
    )
