"""Turns a campaign's reference step into the reflector that its calibration keeps.

The echo is measured by the same code that later follows it in every frame, so a radar that has not
drifted gives a drift of exactly nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.constants import speed_of_light

from ....calib import Calibration
from ....calib.budget import ELEMENTS
from ....calib.drift import Reflector, ReflectorEcho
from ....dsp import ideal_transmitted
from ....dsp.capabilities import capabilities_of
from ....dsp.diagnostics import Diagnostic
from ....dsp.radars.drift_removal import drift_paths
from ...core.errors import InputError
from ...processing.drift.peaks import PeakFinder, Peaks
from ...processing.drift.tracker import GAIN_ERROR_DB
from ..model.measured import MeasuredStep, PointSpectra
from ..model.steps import Reference
from ..ranging.axes import Axes
from ..stage2_extract.target_extraction import as_matrices
from ..stage3_delays.alignment import Alignment

# How steady a dry reflector on a firm post is taken to be, at 95 %. It is a chosen figure: 40 K of
# thermal expansion changes an aluminium trihedral by 0.02 dB, and the rest is for the aim.
_STEADINESS_DB = 0.1
# An element is followed if its echo is within 20 dB of the strongest, which cross-talk is not.
_LEAST_SHARE = 0.1
# Each frame is corrected by its own echo, which is taken for lost at 15 dB over the noise. This
# chosen limit leaves 10 dB for fading, for drift and for rain.
_GOOD_FRAME_SNR_DB = 25
_COPOL, _CROSSPOL = (0, 3), (1, 2)


def reflector_from(aligned: Alignment) -> Reflector | None:
    """Return the campaign's reference reflector, or None if it has no such step."""
    if (measured := _reference_step(aligned)) is None:
        return None
    name, range_m = measured.step.name, measured.report.range_m
    if measured.report.verdict == "bad" or range_m is None:
        raise InputError(f"step {name} has to be measured again. {measured.report.detail}")
    if aligned.axes is None or not isinstance(measured.spectra, PointSpectra):
        raise InputError(f"step {name}: a reference reflector needs raw frames and their radar")
    peaks = _peaks(aligned, aligned.axes, measured.spectra, range_m)
    if not (followed := _followed_elements(aligned.axes, peaks)):
        raise InputError(f"step {name}: the reflector's echo has no clear peak; measure it again")
    echoes = {
        ELEMENTS[e]: ReflectorEcho(complex(peaks.amplitude[0, e]), float(peaks.delay_s[0, e]) * 1e9)
        for e in followed
    }
    clutter_db = GAIN_ERROR_DB * math.sqrt(peaks.disturbance[0, followed].max())
    return Reflector(round(range_m, 3), round(math.hypot(_STEADINESS_DB, clutter_db), 3), echoes)


def reflector_warnings(aligned: Alignment, renewed: Calibration | None) -> Iterator[Diagnostic]:
    """Yield a warning if the reflector is too faint to follow, or if a refresh has dropped it."""
    if (measured := _reference_step(aligned)) is None:
        if renewed is not None and renewed.reflector is not None:
            yield Diagnostic(
                "reference_dropped",
                "The earlier calibration followed a reference reflector, and this one does not, so "
                "drift is no longer corrected. Record the reflector as a step of the refresh.",
            )
    elif (snr_db := measured.report.snr_db) is not None:
        frame_db = snr_db - 10 * math.log10(measured.report.frames)
        if frame_db < _GOOD_FRAME_SNR_DB:
            yield Diagnostic(
                "reference_faint",
                f"In a single frame, the reference reflector is only {frame_db:.0f} dB above the "
                "noise, so it will add noise to results and may be lost. Use a larger reflector.",
            )


def _reference_step(aligned: Alignment) -> MeasuredStep | None:
    found = [measured for measured in aligned.steps if isinstance(measured.step.target, Reference)]
    if len(found) > 1:
        names = " and ".join(measured.step.name for measured in found)
        raise InputError(f"a calibration follows one reference reflector, not {names}")
    return next(iter(found), None)


def _peaks(aligned: Alignment, axes: Axes, spectra: PointSpectra, range_m: float) -> Peaks:
    """Return the echo's peak in all four elements, each sought at the delay of its own cables."""
    mean, shifts_m = spectra.mean[0].astype(complex), aligned.delays.shifts_m(axes)
    radar = axes.description.radar
    if (states := radar.transmit_states) is not None:
        offset_deg = aligned.instrument.get(
            "plate_offset_deg", capabilities_of(radar).plate_offset_deg
        )
        mean = as_matrices(mean, ideal_transmitted(states, offset_deg))
        shifts_m = np.repeat(shifts_m[0], 2)
    delay_s = 2 * (range_m + axes.offset_m + shifts_m.ravel()) / speed_of_light
    return PeakFinder(axes.frequency_hz, delay_s).find(mean.reshape(-1, 4).T[None])


def _followed_elements(axes: Axes, peaks: Peaks) -> list[int]:
    """Return the elements to follow: co-pol if it is strong, and one for each path of drift."""
    size = np.where(np.isfinite(peaks.disturbance[0]), np.abs(peaks.amplitude[0]), 0)
    paths = drift_paths(axes.description.radar)
    for elements in (_COPOL, _CROSSPOL):
        strong = [element for element in elements if size[element] > _LEAST_SHARE * size.max()]
        # Of two elements on one path, the stronger comes last and so stays.
        if by_path := {paths[element]: element for element in sorted(strong, key=size.__getitem__)}:
            return sorted(by_path.values())
    return []
