"""Calibrating the radar's own terms, such as a sweep's bend, from the captures of the targets.

Those terms change how raw frames are read. So each step keeps its first frames, and is measured
again from them once the terms are known.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.radars.self_calibration import SelfCalibrating, TargetFrames
from ...core.description import Description
from ...core.frames import RawBlock
from ...core.setup import Setup
from ...simulator.shapes import PointShape
from ..model.measurement import Measurement
from ..model.steps import Area, Background, Scatterers, Step
from ..stage1_acquire import acquire as measuring

_KEPT_BYTES = 16 << 20


class Refit(NamedTuple):
    terms: dict[str, Any]
    """For :attr:`Calibration.instrument`."""
    measurements: list[Measurement]
    """As the radar gives them with those terms."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def measure(
    description: Description,
    setup: Setup,
    blocks: Iterable[RawBlock],
    step: Step,
    background: Measurement | None = None,
) -> Measurement:
    """Average up to ``step.frames`` frames, in bounded memory.

    Of ``setup``, only the window counts, and only for a surface. ``background`` is what a
    background step gave; it is taken from point targets.
    """
    radar = description.radar
    if not isinstance(radar, SelfCalibrating) or isinstance(step.target, Area):
        return measuring.measure(description, setup, blocks, step, background)
    kept: list[NDArray[Any]] = []
    found = measuring.measure(description, setup, _keeping(blocks, step, kept), step, background)
    if not sum(map(len, kept)):
        return found
    empty = None if background is None else background.raw
    found = dataclasses.replace(found, raw=np.concatenate(kept), raw_background=empty)
    if found.report.verdict == "good" or not isinstance(step.target, PointShape):
        return found
    # A bent sweep smears the echo, and the operator must not be told to blame the clutter.
    alone = dataclasses.replace(_capture(description, found), test=False)
    return remeasured(description, radar.fit_instrument([alone]).terms, found)


def refit(description: Description | None, measurements: Sequence[Measurement]) -> Refit:
    """The terms that these measurements show to be off, and the measurements under them."""
    if description is None or not isinstance(description.radar, SelfCalibrating):
        return Refit({}, list(measurements))
    fit = description.radar.fit_instrument(
        [_capture(description, m) for m in measurements if m.raw is not None]
    )
    # Matrices that were made elsewhere cannot be made again, and the terms must suit them too.
    if fit.terms and any(m.raw is None and not m.step.test for m in measurements):
        warning = (
            f"The radar's {' and '.join(fit.terms)} is not as described, and that could not be "
            "put right, since some steps have no raw frames. Enter these values in the radar's "
            f"description, and measure again: {fit.terms}."
        )
        return Refit({}, [remeasured(description, {}, m) for m in measurements], (warning,))
    again = [remeasured(description, fit.terms, m) for m in measurements]
    return Refit(fit.terms, again, fit.warnings, fit.notes)


def remeasured(
    description: Description | None, instrument: Mapping[str, Any], measurement: Measurement
) -> Measurement:
    """As the radar gives it with those of ``instrument``'s terms that it fits for itself."""
    if description is None or not isinstance(description.radar, SelfCalibrating):
        return measurement
    terms = {k: v for k, v in instrument.items() if k in description.radar.fitted_fields}
    if measurement.raw is None or terms == measurement.instrument:
        return measurement
    refined = description.refined(terms)

    def again(raw: NDArray[Any], step: Step, background: Measurement | None) -> Measurement:
        time_ns = np.rint(np.arange(len(raw)) * description.frame_period_s * 1e9).astype(np.int64)
        blocks, setup = [RawBlock(raw, 0, time_ns)], Setup(description.processing)
        return measuring.measure(refined, setup, blocks, step, background)

    raw, empty, background = measurement.raw, measurement.raw_background, None
    if empty is not None:
        background = again(empty, Step(name="background", target=Background()), None)
    found = again(raw, measurement.step, background)
    return dataclasses.replace(
        found, instrument=terms, raw=raw, raw_background=empty, source=measurement.source
    )


def _keeping(
    blocks: Iterable[RawBlock], step: Step, kept: list[NDArray[Any]]
) -> Iterator[RawBlock]:
    """Pass the blocks on, and copy their first frames, but for those that a reader has flagged."""
    seen = 0
    for block in blocks:
        if len(block):
            most = min(step.frames, _KEPT_BYTES // block.samples[0].nbytes)
            if len(first := block.cut(0, max(most - seen, 0))):
                clean = slice(None) if first.flags is None else first.flags == 0
                kept.append(np.array(first.samples[clean]))
            seen += len(block)
        yield block


def _capture(description: Description, m: Measurement) -> TargetFrames:
    assert m.raw is not None
    step, target = m.step, m.step.target
    if isinstance(target, Background | Scatterers):
        return TargetFrames(m.raw)
    response = None
    if isinstance(target, PointShape):
        response = np.asarray(target.amplitude(description.radar.frequency_hz), np.complex128)
    range_m = step.range_m if m.report.range_m is None else m.report.range_m
    return TargetFrames(m.raw, m.raw_background, range_m, response, step.test)
