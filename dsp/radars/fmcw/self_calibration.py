"""Fits an FM-CW radar's own imperfections to the raw frames of a calibration's targets.

A campaign calls this through ``FmcwRadar.fit_instrument``, before it solves for the distortion. The
module cleans each target's frames, finds its echo, and hands that to two estimators in turn:
``fit_nonlinearity.py`` for the bend of the sweep, and then ``fit_polarizer.py``, which needs the
echoes to be in focus. Last, it checks that no outside echo shares the delay line's cell.

A *beat signal* is a sweep as complex samples, whose index ``n`` runs up in frequency.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...checks import as_numbers, check_raw, finite
from ...diagnostics import Diagnostic
from ...errors import RadarInputError
from ...estimators.rfi import CalibrationScreen
from ...windows import make_window
from ..self_calibration import InstrumentFit, TargetFrames
from .delay_line import intrusion_warning
from .description import FmcwDescription
from .fit_nonlinearity import FocusedEcho, fit_bend, focus
from .fit_polarizer import PeriodVoltages, fit_polarizer
from .frames import FramePreprocessor

# These are all chosen values.

# An element is used if it has this share (-10 dB) of the strongest element's power. Weaker ones
# hold too much cross-talk and clutter.
_MIN_ELEMENT_POWER = 0.1
# A target must lie so many cells from the delay line and from each end of the range, so that the
# Hann main lobes, two cells each way, hardly overlap.
_GUARD_CELLS = 3.5
# So many samples of each capture are used, which bounds the time and the memory of the fit.
_MAX_SAMPLES = 1 << 21
# A target's peak is sought within so many cells of its stated range. A stronger echo further off is
# another target. An echo that a bend smears may be this share of its range further off still.
_SEARCH_CELLS = 4
_SEARCH_SHARE = 0.25
# The Hann main lobe reaches so many cells each way.
_MAIN_LOBE_CELLS = 2
# A peak is placed by an FFT that is zero-padded so many times, and so to within 1/32 of a cell.
_PEAK_PADDING = 16


def fit_instrument(radar: FmcwDescription, captures: Sequence[TargetFrames]) -> InstrumentFit:
    """Return the fields of ``radar`` that the captures show to differ from their description."""
    captures = [_checked(radar, capture) for capture in captures]
    points = [capture for capture in captures if capture.range_m is not None]
    bend = _fit_sweep(radar, points)
    radar = dataclasses.replace(radar, **bend.terms)
    polarizer = _fit_polarizer_terms(radar, points)
    return InstrumentFit(
        bend.terms | polarizer.terms,
        bend.warnings + polarizer.warnings + _delay_line_warnings(radar, captures),
        bend.notes + polarizer.notes,
    )


def _fit_sweep(radar: FmcwDescription, points: Sequence[TargetFrames]) -> InstrumentFit:
    # The echoes are focused as they were sampled, without the correction for any described bend.
    uncorrected = dataclasses.replace(radar, sweep_bend=None)
    echoes = [echo for capture in points for echo in _focused_echoes(uncorrected, capture)]
    return fit_bend(radar, echoes)


def _fit_polarizer_terms(radar: FmcwDescription, points: Sequence[TargetFrames]) -> InstrumentFit:
    if radar.polarizer is None:
        return InstrumentFit()
    # Test targets count too. The fit assumes only that a target stands still, and it needs a
    # trihedral to tell a loss from turning within the sweep.
    targets = [_period_voltages(radar, capture) for capture in points]
    return fit_polarizer(radar, [target for target in targets if target is not None])


def _delay_line_warnings(
    radar: FmcwDescription, captures: Sequence[TargetFrames]
) -> tuple[Diagnostic, ...]:
    """Warn if an outside echo shares the delay line's cell in any capture."""
    if not radar.reference_kind:
        return ()
    # Any reference value turns the check on, and the check does not depend on that value.
    preprocessor = FramePreprocessor(radar, background=None, reference=1.0)
    if any(preprocessor.has_intrusion(capture.raw) for capture in captures):
        return (intrusion_warning(radar),)
    return ()


def _checked(radar: FmcwDescription, capture: TargetFrames) -> TargetFrames:
    """Return ``capture`` with arrays of the radar's shapes, which the kernels do not check."""
    shape = radar.frame_shape
    axes = ", ".join(radar.frame_axes)
    raw = check_raw(capture.raw, shape, axes)
    background = response = None
    if capture.background is not None:
        background = check_raw(capture.background, shape, axes)
    if capture.response is not None:
        response = as_numbers("response", capture.response)
        if response.shape != (radar.samples_per_sweep,):
            raise RadarInputError(
                f"response has shape {response.shape}, but needs one value for each of the "
                f"radar's {radar.samples_per_sweep} frequencies"
            )
    range_m = None if capture.range_m is None else finite("range_m", capture.range_m)
    return TargetFrames(raw, background, range_m, response, capture.test)


def _clean_beats(
    radar: FmcwDescription, capture: TargetFrames, per_sweep: bool
) -> NDArray[np.complex64]:
    """Return the beat signals of a capture's clean frames, without drift and background.

    They are ``[frame, sweep, n]`` if ``per_sweep``, and else ``[frame, measured element, n]``.
    """
    max_frames = max(_MAX_SAMPLES // math.prod(radar.frame_shape), 1)
    raw = _without_rfi(capture.raw[:max_frames])
    plain = FramePreprocessor(radar, background=None, reference=None)
    # Drift is taken relative to the first frame in which the delay line can be measured.
    usable = (complex(value) for value in plain.reference(raw) if np.isfinite(value) and value)
    reference = next(usable, None)
    try:
        background = None
        if capture.background is not None:
            empty = _without_rfi(capture.background[:max_frames])
            background = plain.measure_background(empty, np.zeros(len(empty), np.uint8))
        preprocessor = FramePreprocessor(radar, background, reference)
    except RadarInputError:  # the background is unusable, which the campaign reports elsewhere
        preprocessor = FramePreprocessor(radar, None, reference)
    flags = np.zeros(len(raw), np.uint8)
    if per_sweep:
        beats = preprocessor.sweep_beats(raw, flags)
    else:
        beats = np.empty((len(raw), len(preprocessor.reader.fit), raw.shape[2]), np.complex64)
        preprocessor.fill_beats(raw, flags, beats)
    return np.asarray(beats[flags == 0])


def _without_rfi(frames: NDArray[Any]) -> NDArray[Any]:
    """Return the finite ``frames[frame, sweep, n]`` that have no RFI in any sweep's profile."""
    frames = frames[np.isfinite(frames).all(axis=(1, 2))]
    count = frames.shape[2]
    cells = count if frames.dtype.kind == "c" else (count + 1) // 2  # the rest are mirrored
    screen = CalibrationScreen(cells, count)
    beats = frames - frames.mean(axis=2, keepdims=True, dtype=complex)  # without the mixer's offset
    profiles = np.fft.fft(beats * make_window(screen.window, count))[..., :cells]
    return np.asarray(frames[~screen.judge(np.ascontiguousarray(profiles, np.complex64)).hit])


def _cell(radar: FmcwDescription, range_m: float | None) -> float:
    """Return the cell of a range, which need not be a whole number."""
    return ((range_m or 0.0) + radar.range_offset_m) / radar.resolution_m


def _allowed_cells(
    radar: FmcwDescription, cells: NDArray[Any], range_m: float | None
) -> NDArray[np.bool_]:
    """Return those of ``cells`` in which a target seen at ``range_m`` may come to a focus."""
    cell = _cell(radar, range_m)
    allowed = np.abs(cells - cell) <= _SEARCH_CELLS + _SEARCH_SHARE * abs(cell)
    if radar.blind_range_m is not None:
        allowed &= np.abs(cells - _cell(radar, radar.blind_range_m)) > _GUARD_CELLS
    last = radar.samples_per_sweep / (1 if radar.full_beat_band else 2)
    return np.asarray(allowed & (cells > _GUARD_CELLS) & (cells < last - _GUARD_CELLS))


def _align_phases(values: NDArray[Any], echo: NDArray[Any]) -> NDArray[np.complex128]:
    """Return ``values[frame, ...]`` turned so that ``echo[frame, k]`` has one phase in all frames.

    The frames of a swaying target can then be averaged. Each frame's phase is measured against the
    first singular vector of ``echo``, which is the pattern that the frames share.
    """
    pattern = np.linalg.svd(echo, full_matrices=False)[2][0]
    rotation = np.exp(-1j * np.angle(echo @ pattern.conj()))
    for_each_frame = rotation.reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(values * for_each_frame, np.complex128)


def _focused_echoes(radar: FmcwDescription, capture: TargetFrames) -> list[FocusedEcho]:
    """Bring each strong element of a target to a focus, if the target's response is known."""
    if capture.response is None:
        return []
    beats = _clean_beats(radar, capture, per_sweep=False)
    cells = np.arange(radar.samples_per_sweep)
    allowed = _allowed_cells(radar, cells, capture.range_m)
    if not len(beats) or not allowed.any():
        return []
    cell = _cell(radar, capture.range_m)
    profiles = np.fft.ifft(beats * make_window("hann", len(cells)).astype(np.float32))
    main_lobe = allowed & (np.abs(cells - cell) <= _MAIN_LOBE_CELLS)
    peak = profiles[..., main_lobe if main_lobe.any() else allowed].reshape(len(profiles), -1)
    power = np.square(np.abs(profiles[..., allowed])).sum(axis=(0, 2))
    strong = _align_phases(beats, peak).mean(axis=0)[power >= _MIN_ELEMENT_POWER * power.max()]
    echoes = (focus(beat, capture.response, cell, allowed, capture.test) for beat in strong)
    return [echo for echo in echoes if echo is not None]


def _period_voltages(radar: FmcwDescription, capture: TargetFrames) -> PeriodVoltages | None:
    """Return a target's voltage in each sweep, at its peak, or None if it has no usable echo."""
    sweeps = _clean_beats(radar, capture, per_sweep=True)
    count = radar.samples_per_sweep
    cells = np.arange(count * _PEAK_PADDING) / _PEAK_PADDING
    allowed = _allowed_cells(radar, cells, capture.range_m)
    if not len(sweeps) or not allowed.any():
        return None
    window = make_window("hann", count)
    power = np.square(np.abs(np.fft.ifft(sweeps[0] * window, len(cells)))).sum(axis=0)

    close = allowed & (np.abs(cells - _cell(radar, capture.range_m)) <= _SEARCH_CELLS)
    if not close.any() or not power[close].max() > 0:
        return None
    cell = cells[close][power[close].argmax()]
    voltages = sweeps @ (window * np.exp(2j * np.pi * cell * np.arange(count) / count))
    voltages = _align_phases(voltages, voltages)
    variance = voltages.var(axis=0, ddof=1).mean() / len(voltages) if len(voltages) > 1 else np.nan
    return PeriodVoltages(voltages.mean(axis=0), float(variance))
