"""Applying a calibration to a test target, and the errors that the calibration itself admits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....calib import Calibration
from ....calib.algebra import DB_PER_NEPER
from ....calib.budget import USUAL_CROSSTALK
from ....calib.report import Report
from ....dsp import ideal_transmitted
from ...core.description import Description
from ..model.measured import Complex, Floats, MeasuredStep, PointEcho, PointSpectra
from ..ranging.axes import Axes
from ..ranging.cable_delays import CableDelays
from ..ranging.gated_sweeps import clutter_variance, worst_element_share
from ..stage2_extract.target_extraction import as_matrices, gate_echo, require_same_radar


def corrected_step(
    description: Description | None, calibration: Calibration, measured: MeasuredStep
) -> MeasuredStep:
    """Return a point target's step, corrected first and gated afterwards, as later targets are.

    If the step has no spectra, or they then show no echo, its gated echo is corrected instead.
    """
    states, origin = measured.origin.states, replace(measured.origin, states=None)

    def correct(values: NDArray[Any], frequency_hz: Floats) -> Complex:
        if states is not None:
            sent = calibration.transmitted(states, frequency_hz)
            values = as_matrices(values, ideal_transmitted(states) if sent is None else sent)
        return calibration.distortion.at(frequency_hz).correct(values)

    if description is not None and measured.spectra is not None:
        axes = Axes.of(description.refined(calibration.instrument))
        require_same_radar(axes, measured)
        rows = correct(measured.spectra.rows, axes.frequency_hz)
        spectra = PointSpectra(rows.astype(np.complex64))
        step = measured.step.model_copy(update={"frequencies": None})
        ungated = replace(measured, step=step, origin=origin, spectra=spectra)
        if (gated := gate_echo(axes, ungated, CableDelays())).echo is not None:
            return _with_clutter(gated, axes)
    echo = PointEcho(correct(measured.gated_echo.matrices, measured.frequency_hz))
    return replace(measured, origin=origin, echo=echo)


def _with_clutter(measured: MeasuredStep, axes: Axes) -> MeasuredStep:
    """Return a step whose noise includes the clutter in its gate, which no calibration removes."""
    echo = measured.gated_echo
    power = np.nansum(np.square(np.abs(echo.matrices)), axis=(1, 2))
    clutter = clutter_variance(measured, axes) * worst_element_share(echo.matrices) * power
    noise = np.hypot(0.0 if echo.noise is None else echo.noise, np.sqrt(clutter))
    return replace(measured, echo=PointEcho(echo.matrices, noise))


def uncorrected_echo(measured: MeasuredStep) -> PointEcho:
    """Return a point target's matrices as the radar gives them without a calibration."""
    matrices, states = measured.gated_echo.matrices, measured.origin.states
    return PointEcho(
        matrices if states is None else as_matrices(matrices, ideal_transmitted(states))
    )


def reported_leakage(report: Report) -> float:
    """Return the cross-talk that the calibration says it leaves in, as an amplitude."""
    known_db = report.known_isolation_db
    return 10 ** (float(np.median(known_db)) / 20) if known_db else 0.0


def possible_leakage(report: Report, all_elements: bool) -> float:
    """Return the most cross-talk that the calibration may have left in, or 0 if it undoes all."""
    reported = reported_leakage(report)
    if not all_elements:
        return max(reported, USUAL_CROSSTALK)
    fitted = {parameter.kind for parameter in report.parameters}
    if not fitted or "crosstalk" in fitted:
        return 0.0
    # On a sphere, the two antennas' leaks may partly cancel.
    return max(reported, min(2 * reported, USUAL_CROSSTALK)) or USUAL_CROSSTALK


def gain_error(report: Report, frequency_hz: Floats) -> Floats:
    """Return ``[frequency]``: the calibration's standard error in an element, as a share of it."""
    errors_db = [each.db_error for each in report.parameters if each.kind != "crosstalk"]
    if not errors_db or not report.frequency_hz:
        return np.zeros(len(frequency_hz))
    worst_db = np.nan_to_num(np.array(errors_db, float)).max(axis=0)
    return np.asarray(np.interp(frequency_hz, report.frequency_hz, worst_db) / DB_PER_NEPER)
