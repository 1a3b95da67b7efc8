"""From a surface's moments in each range cell to its covariance, with a verdict.

``target_extraction.py`` calls this module for a surface step. The covariance is the mean over the
cells of the footprint, and goes to the distributed-target solver. The verdict rests on the number
of independent looks, the signal to noise, and whether hv and vh agree.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ....calib.polarimetry import independent_looks
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.noise_floor import LOWER_QUARTILE, floor_from_quantile
from ....dsp.windows import make_window
from ..model.measured import Complex, Floats, MeasuredStep, SurfaceCovariance
from ..model.step_report import TINY_POWER, Finding, decibels, relative_levels
from ..ranging.peak_search import PeakSearch
from ..stage1_acquire.acquire import SurfaceMoments

_USABLE_LOOKS, _GOOD_LOOKS = 30, 1000  # a power's standard error is then 0.8 dB, and 0.14 dB
_USABLE_SNR_DB = 10  # under this, over a tenth of the power is noise
_FOOTPRINT_EDGE = 4  # the default span ends where the power is this far under its peak: 6 dB
_ECHO_EDGE = 3e-3  # the whole echo ends at this share of its peak: a chosen 25 dB
_CORRELATED_CELLS = 16  # beyond which the usual windows leave no correlation
_REPEATING = 3  # times the power in the mean that independent frames leave
# Chosen limits on the share of the cross-pol's power by which hv and vh may disagree.
_WEAK_DISAGREEMENT, _BAD_DISAGREEMENT = 0.04, 0.4


def extract_surface(
    search: PeakSearch, measured: MeasuredStep, moments: SurfaceMoments
) -> MeasuredStep:
    """Return the step with the covariance over the surface's span, at one frequency."""
    axes, range_m = search.axes, search.axes.range_m
    power = np.einsum("cii->c", moments.covariance).real + TINY_POWER
    gain = np.maximum(range_m, axes.cell_m) ** (2 * axes.exponent)
    received = power / gain
    cells = _footprint(search, received)
    taper = make_window(moments.window, len(axes.frequency_hz)) ** 2
    looks = independent_looks(power[cells], np.fft.fft(taper)[:_CORRELATED_CELLS] / taper.sum())
    # Frames that repeat each other share a mean, and count for less.
    steady = float(np.square(np.abs(moments.mean[cells])).sum() / power[cells].sum())
    frames = measured.report.frames
    looks *= frames if steady * frames < _REPEATING else 1 / steady
    if moments.noise.known:
        noise = moments.noise.planes[:4].sum() * moments.noise.level[cells] + TINY_POWER
    else:  # the quietest cells, with whatever echoes they hold, are an upper limit
        noise_looks = frames * int(moments.measured.sum())
        noise = (
            floor_from_quantile(received[range_m > 0], LOWER_QUARTILE, noise_looks) * gain[cells]
        )
    snr_db = decibels(received[cells].mean() / np.mean(noise / gain[cells]))
    both_measured = np.outer(moments.measured, moments.measured)
    covariance = np.where(both_measured, moments.covariance[cells].mean(axis=0), np.nan)
    first_m, last_m = float(range_m[cells[0]]), float(range_m[cells[-1]])
    middle_hz = axes.frequency_hz.mean(keepdims=True)
    measured = replace(measured, echo=SurfaceCovariance(covariance[None]), frequency_hz=middle_hz)
    return measured.graded(
        _judge_looks(snr_db, looks) or _judge_reciprocity(covariance, noise.mean() / 4),
        f"{looks:.0f} independent looks from {first_m:.2f} to {last_m:.2f} m.",
        snr_db=snr_db,
        span_m=(first_m, last_m),
        window=moments.window,
        **_geometry(search, moments, power, cells),
        looks=looks,
        delays_ns=moments.delays.ns,
        level_db=relative_levels(covariance.diagonal().real.reshape(2, 2)),
    )


def _footprint(search: PeakSearch, received: Floats) -> NDArray[np.intp]:
    """Return the cells of the stated span, or else those around the strongest echo."""
    cells = np.flatnonzero(search.allowed(search.axes.range_m))
    if search.step.start_m is not None and search.step.stop_m is not None:
        return cells
    peak = cells[received[cells].argmax()]
    faint = np.flatnonzero(received < received[peak] / _FOOTPRINT_EDGE)
    before = faint[faint < peak].max(initial=-1)
    after = faint[faint > peak].min(initial=len(received))
    return np.asarray(cells[(cells > before) & (cells < after)])


def _geometry(
    search: PeakSearch, moments: SurfaceMoments, power: Floats, cells: NDArray[np.intp]
) -> dict[str, float]:
    """Return the figures of the step's report with which ``sigma0`` converts the calibration.

    They are taken from the whole echo around the span's ``cells``, whatever the span cuts off.
    """
    axes, antenna = search.axes, search.axes.description.antenna
    if antenna is None or antenna.incidence_deg is None:
        return {}
    range_m = np.maximum(axes.range_m, axes.cell_m)
    echo = (power - moments.noise.planes[:4].sum() * moments.noise.level) / range_m**2
    # The echo ends where it is faint, or at the foot of a stronger one.
    peak = echo[cells].max()
    ends = np.flatnonzero((echo < peak * _ECHO_EDGE) | (echo > peak * _FOOTPRINT_EDGE))
    first, stop = (
        ends[ends < cells[0]].max(initial=-1) + 1,
        ends[ends > cells[-1]].min(initial=len(echo)),
    )
    echo, range_m = echo[first:stop], range_m[first:stop]
    if not echo.sum() > 0:
        return {}
    window = make_window(moments.window, len(axes.frequency_hz))
    depth_cells = (
        len(window) * np.sum(window**2) * axes.cell_m / (axes.range_m[1] - axes.range_m[0])
    )
    return {
        "incidence_deg": antenna.incidence_deg,
        "range_m": float(echo @ range_m / echo.sum()),
        "echo_area_m2": float(power[cells].mean() * depth_cells / echo.sum()),
    }


def _judge_looks(snr_db: float, looks: float) -> list[Finding]:
    if snr_db < _USABLE_SNR_DB:
        return [Finding("bad", f"The surface is only {snr_db:.0f} dB above the noise.")]
    if looks >= _GOOD_LOOKS:
        return []
    sentence = f"Only {looks:.0f} independent looks: take more frames, and keep the antenna moving."
    return [
        Finding("bad" if looks < _USABLE_LOOKS else "weak", Diagnostic("too_few_looks", sentence))
    ]


def _judge_reciprocity(covariance: Complex, noise: float) -> list[Finding]:
    """Judge whether hv and vh agree, given the ``noise`` power in one element.

    A reciprocal surface has only three independent elements, whatever the distortion. So the
    covariance's smallest eigenvalue is all noise, unless the scene changed between the pulses.
    """
    if not np.isfinite(covariance).all():
        return []
    least, cross = np.linalg.eigvalsh(covariance)[:2]
    if (share := 2 * (least - 2 * noise) / (least + cross + TINY_POWER)) < _WEAK_DISAGREEMENT:
        return []
    sentence = (
        "H and V have lost coherence, since hv and vh do not agree: the surface or the radar "
        "moves between the pulses of a frame. Move more slowly, or stop for each frame."
    )
    fault = Diagnostic("pulses_incoherent", sentence)
    return [Finding("bad" if share > _BAD_DISAGREEMENT else "weak", fault)]
