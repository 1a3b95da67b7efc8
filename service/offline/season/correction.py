"""What a change of calibration does to rows that are already made, and whether that is accurate.

Rows that were corrected by ``C_old`` need the further factor ``M(f) = C_new(f) · C_old(f)⁻¹`` at
each frequency. A row no longer has its frequencies, so it can take only the mean of ``M`` over the
band, weighted as the range window weights power. That is accurate if ``M`` is nearly constant.
``from_archive`` applies the mean, and passes on the reason if this module refuses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....calib import Calibration
from ....calib.algebra import DB_PER_NEPER, Complex, Real
from ....calib.calibration import reflector_of
from ....calib.interpolation import phase_slope
from ....calib.json_values import matches
from ....calib.timeline import follow_one_reflector, reflector_change
from ....dsp.windows import make_window
from ...core.errors import InputError
from ...core.request import ProductRequest
from ...processing import Chain
from ...processing.beam import beam_of_two_antennas

# The most that M may vary across the band, as an rms share of its mean. Sigma0 sums the cells, so
# it is wrong only by the square: 0.04 dB. A covariance keeps its cells, and a delay of this size
# moves an echo by 0.05 of a cell, which is up to 0.3 dB on the flank of a point.
_MOST_VARIATION = {"sigma0": 0.1, "covariance": 0.05}
# The two calibrations may differ by this much in what they absorbed of two antennas' overlap. It is
# a chosen limit, well inside a calibration's own uncertainty.
_MOST_OVERLAP_DB = 0.05
_SAME_PLATES = 1e-3  # Wave plates whose factors differ by less send the same fields, to -60 dB.
_HV, _VH = 1, 2


class RowCorrection(NamedTuple):
    """How rows that were made under one calibration change under another."""

    matrix: Complex
    """``[4, 4]``: the factor on ``vec S``."""
    reflector_log: Complex
    """``[element]``: the logarithm of the reference reflector's new echo over its old one."""
    reflector_delay_ns: Real
    """``[element]``: the change in that echo's delay."""


def row_correction(old: Chain, new: Chain, request: ProductRequest) -> RowCorrection:
    """Return the correction for rows of the chain ``old``, or raise why it would be inaccurate."""
    before, after = old.setup.calibration, new.setup.calibration
    assert before is not None and after is not None
    assert old.correction is not None and new.correction is not None
    if reason := _why_raw_frames_are_needed(old, new, before, after):
        raise InputError(f"{reason}, so only the raw recordings can take the new calibration")
    frequency_hz = old.processor.frequency_hz
    log, delay_ns = _reflector_change(before, after)
    drift = np.exp(log - 2e-9j * np.pi * np.outer(frequency_hz - frequency_hz.mean(), delay_ns))
    if not old.setup.processing.correct_drift:
        drift = np.ones_like(drift)
    if "delay_line_reference" in old.radar.options and before.reference and after.reference:
        drift *= after.reference / before.reference
    undone = np.linalg.inv(old.correction)
    factor = new.correction @ (drift[:, :, None] * undone)
    if before.reflector is not None and old.setup.processing.correct_drift:
        # The tracker shares drift between hv and vh so that they stay equal, under any calibration.
        split = np.sqrt((factor[:, _VH, _VH] * factor[:, _HV, _HV].conj()).sum())
        split /= np.linalg.norm(factor[:, _HV, _HV])
        factor = new.correction @ ((drift * [1, split, 1 / split, 1])[:, :, None] * undone)
        log = log + np.log([1, split, 1 / split, 1])
    if request.band_hz is not None:
        inside = (request.band_hz[0] <= frequency_hz) & (frequency_hz <= request.band_hz[1])
        factor, frequency_hz = factor[inside], frequency_hz[inside]
    weights = make_window(old.setup.processing.window, len(frequency_hz)) ** 2
    return RowCorrection(_band_mean(factor, frequency_hz, weights, request.product), log, delay_ns)


def _why_raw_frames_are_needed(
    old: Chain, new: Chain, before: Calibration, after: Calibration
) -> str:
    """Return the difference between two calibrations that no factor can make up, or else ""."""
    if (old.scale, old.range_law) != (new.scale, new.range_law):
        return "the two calibrations have different units or range laws"
    if old.scale == "area":
        return "a calibration per area sets the span and the geometry that its rows are made with"
    if not (
        _have_same_wave_plates(old, before, after) and matches(before.instrument, after.instrument)
    ):
        return "the two calibrations have fitted the radar's own fields or wave plates differently"
    if (before.reflector or after.reflector) and not follow_one_reflector(before, after):
        return "the two calibrations do not follow the same reference reflector"
    if abs(_overlap_db(old) - _overlap_db(new)) > _MOST_OVERLAP_DB:
        return "the two calibrations allow differently for the overlap of the two antennas"
    return ""


def _have_same_wave_plates(chain: Chain, before: Calibration, after: Calibration) -> bool:
    """Return whether both calibrations give a radar's wave plates, if any, the same fields."""
    if (states := chain.radar.transmit_states) is None:
        return True
    old, new = (each.transmitted(states, chain.processor.frequency_hz) for each in (before, after))
    if old is None or new is None:
        return old is new
    return bool(np.allclose(old, new, atol=_SAME_PLATES))


def _overlap_db(chain: Chain) -> float:
    """Return the overlap of two antennas' beams that a chain assumes at its farthest cell."""
    beam = beam_of_two_antennas(chain)
    return (
        0.0 if beam is None else 10 * math.log10(beam.filled_overlap(chain.processor.range_m[-1]))
    )


def _reflector_change(before: Calibration, after: Calibration) -> tuple[Complex, Real]:
    """Return the change in the reflector's logarithm and delay, with hv and vh at the mean."""
    old, new = reflector_of(before), reflector_of(after)
    if old is None or new is None:
        return np.zeros(4, complex), np.zeros(4)
    delays_ns = [new.echoes[name].delay_ns - echo.delay_ns for name, echo in old.echoes.items()]
    to_elements = np.array([[1, 0.5, 0.5, 0], [0, 0.5, 0.5, 1]])
    ends = [0, -1]  # hh and vv, or twice the one element that is followed
    return reflector_change(old, new)[ends] @ to_elements, np.array(delays_ns)[ends] @ to_elements


def _band_mean(factor: Complex, frequency_hz: Real, weights: Real, product: str) -> Complex:
    """Return the weighted mean of ``factor[frequency, 4, 4]``, unless it varies too much."""
    if product == "sigma0":  # A delay moves an element's echo, but leaves its summed power alone.
        gains = np.diagonal(factor, axis1=1, axis2=2)
        slope = phase_slope(frequency_hz, gains[1:] * gains[:-1].conj())
        factor = (
            factor * np.exp(-1j * np.outer(frequency_hz - frequency_hz.mean(), slope))[..., None]
        )
    mean: Complex = np.average(factor, axis=0, weights=weights)
    spread = np.average(np.abs(factor - mean) ** 2, axis=0, weights=weights)
    variation = float(np.sqrt(spread.diagonal() / np.abs(mean.diagonal()) ** 2).max())
    if not variation <= _MOST_VARIATION[product]:
        raise InputError(
            f"the difference between the two calibrations varies by "
            f"{DB_PER_NEPER * math.log1p(variation):.1f} dB rms across the band, as with another "
            "delay or ripple, so only the raw recordings can take the new calibration"
        )
    # The varying part of a leak adds its power to that of the mean, for a product of powers.
    return np.sqrt(np.abs(mean) ** 2 + spread) + 0j if product == "sigma0" else mean
