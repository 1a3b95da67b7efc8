"""From the captures of a calibration to the radar's own faults: the bend, then the polarizer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...checks import as_numbers, check_raw, finite
from ...errors import RadarInputError
from ...estimators.rfi import CalibrationScreen
from ...windows import make_window
from ..self_calibration import InstrumentFit, TargetFrames
from .delay_line import intrusion_warning
from .description import FmcwDescription
from .fit_nonlinearity import FocusedEcho, fit_bend, focus
from .fit_polarizer import Swing, fit_polarizer
from .frames import FramePreprocessor

_STRONG = 0.1  # the power of an element that is worth using, over the strongest
_LINE_CELLS = 3.5
_MOST_SAMPLES = 1 << 21


def fit_instrument(radar: FmcwDescription, captures: Sequence[TargetFrames]) -> InstrumentFit:
    """Terms that the captures cannot tell from the described ones are left out."""
    captures = [_checked(radar, capture) for capture in captures]
    points = [capture for capture in captures if capture.range_m is not None]
    unbent = dataclasses.replace(radar, sweep_bend=None)
    echoes = [echo for capture in points for echo in _echoes(unbent, capture)]
    fits = [fit_bend(radar, echoes)]
    radar = dataclasses.replace(radar, **fits[0].terms)
    if radar.polarizer is not None:
        # Test targets count too: only that they stand still is used, and a trihedral is needed
        # to tell a loss from a turn within the sweep.
        swings = [_swing(radar, capture) for capture in points]
        fits.append(fit_polarizer(radar, [swing for swing in swings if swing is not None]))
    if radar.reference_kind:
        frames = FramePreprocessor(radar, None, 1.0)
        if any(frames.intruded(capture.raw) for capture in captures):
            fits.append(InstrumentFit(warnings=(intrusion_warning(radar),)))
    return InstrumentFit(
        {name: value for fit in fits for name, value in fit.terms.items()},
        tuple(sentence for fit in fits for sentence in fit.warnings),
        tuple(sentence for fit in fits for sentence in fit.notes),
    )


def _checked(radar: FmcwDescription, capture: TargetFrames) -> TargetFrames:
    """Return ``capture`` with arrays of the radar's shapes, which the kernels do not check."""
    shape, axes = radar.frame_shape, ", ".join(radar.frame_axes)
    raw, background, response = check_raw(capture.raw, shape, axes), None, None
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


def _clean(radar: FmcwDescription, capture: TargetFrames, fitted: bool) -> NDArray[np.complex64]:
    """``[frame, unknown or sweep, n]`` of the clean frames, less drift and background."""
    most = max(_MOST_SAMPLES // math.prod(radar.frame_shape), 1)
    raw = _without_rfi(capture.raw[:most])
    frames = FramePreprocessor(radar, None, None)
    line = frames.reference(raw)
    reference = next((complex(value) for value in line if np.isfinite(value) and value), None)
    try:
        background = None
        if capture.background is not None:
            empty = _without_rfi(capture.background[:most])
            background = frames.mean(empty, np.zeros(len(empty), np.uint8))
        frames = FramePreprocessor(radar, background, reference)
    except RadarInputError:  # a background that is no use, which its own step reports
        frames = FramePreprocessor(radar, None, reference)
    flags = np.zeros(len(raw), np.uint8)
    if fitted:
        out = np.empty((len(raw), len(frames.sweeps.fit), raw.shape[2]), np.complex64)
        frames.sequences(raw, flags, out)
    else:
        out = frames.rising(raw, flags)
    return np.asarray(out[flags == 0])


def _without_rfi(frames: NDArray[Any]) -> NDArray[Any]:
    """Return the finite ``frames[frame, sweep, n]`` that have no RFI in any sweep's profile."""
    frames = frames[np.isfinite(frames).all(axis=(1, 2))]
    count = frames.shape[2]
    cells = count if frames.dtype.kind == "c" else (count + 1) // 2  # the rest are their images
    screen = CalibrationScreen(cells, count)
    beats = frames - frames.mean(axis=2, keepdims=True, dtype=complex)  # without the mixer's offset
    profiles = np.fft.fft(beats * make_window(screen.window, count))[..., :cells]
    return np.asarray(frames[~screen.judge(np.ascontiguousarray(profiles, np.complex64)).hit])


def _cell(radar: FmcwDescription, range_m: float | None) -> float:
    return ((range_m or 0.0) + radar.range_offset_m) / radar.resolution_m


def _near(radar: FmcwDescription, cells: NDArray[Any], range_m: float | None) -> NDArray[np.bool_]:
    """Where a target that was found at ``range_m`` may come to a focus."""
    cell = _cell(radar, range_m)
    near = np.abs(cells - cell) <= 4 + 0.25 * abs(cell)
    if radar.blind_range_m is not None:
        near &= np.abs(cells - _cell(radar, radar.blind_range_m)) > _LINE_CELLS
    last = radar.samples_per_sweep / (1 if radar.full_beat_band else 2)
    return np.asarray(near & (cells > _LINE_CELLS) & (cells < last - _LINE_CELLS))


def _steadied(values: NDArray[Any], marks: NDArray[Any]) -> NDArray[np.complex128]:
    """``values[frame, ...]`` without the phase that ``marks[frame, k]`` have in common."""
    pattern = np.linalg.svd(marks, full_matrices=False)[2][0]
    turn = np.exp(-1j * np.angle(marks @ pattern.conj()))
    return np.asarray(values * turn.reshape(-1, *[1] * (values.ndim - 1)), np.complex128)


def _echoes(radar: FmcwDescription, capture: TargetFrames) -> list[FocusedEcho]:
    """The strong elements of a target whose own response is known, each brought to a focus."""
    if capture.response is None or not len(sequences := _clean(radar, capture, fitted=True)):
        return []
    cells = np.arange(radar.samples_per_sweep)
    if not (near := _near(radar, cells, capture.range_m)).any():
        return []
    profiles = np.fft.ifft(sequences * make_window("hann", len(cells)).astype(np.float32))
    own = near & (np.abs(cells - _cell(radar, capture.range_m)) <= 2)
    marks = profiles[..., own if own.any() else near].reshape(len(profiles), -1)
    power = np.square(np.abs(profiles[..., near])).sum(axis=(0, 2))
    strong = _steadied(sequences, marks).mean(axis=0)[power >= _STRONG * power.max()]
    found = (
        focus(line, capture.response, _cell(radar, capture.range_m), near, capture.test)
        for line in strong
    )
    return [echo for echo in found if echo is not None]


def _swing(radar: FmcwDescription, capture: TargetFrames) -> Swing | None:
    """The target's voltage in each sweep, at its peak."""
    sweeps = _clean(radar, capture, fitted=False)
    count, padding = radar.samples_per_sweep, 16
    cells = np.arange(count * padding) / padding
    near = _near(radar, cells, capture.range_m)
    if not len(sweeps) or not near.any():
        return None
    window = make_window("hann", count)
    power = np.square(np.abs(np.fft.ifft(sweeps[0] * window, len(cells)))).sum(axis=0)
    # A stronger echo further off is another target.
    close = near & (np.abs(cells - _cell(radar, capture.range_m)) <= 4)
    if not close.any() or not power[close].max() > 0:
        return None
    cell = cells[close][power[close].argmax()]
    voltages = sweeps @ (window * np.exp(2j * np.pi * cell * np.arange(count) / count))
    voltages = _steadied(voltages, voltages)
    scatter = voltages.var(axis=0, ddof=1).mean() / len(voltages) if len(voltages) > 1 else np.nan
    return Swing(voltages.mean(axis=0), float(scatter))
