"""Averaging the frames of one step, in the way that suits its target.

A point target is tracked and averaged coherently, less its background. A background or a scene is
averaged coherently as it stands. A surface gives the second moments of each range cell.
:func:`acquire` reads the frames once, and stage 2 takes the :class:`Acquisition` that it returns.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.coherent_average import GroupMeans, interleaved_average
from ....dsp.estimators.moments import MomentSums
from ....dsp.estimators.noise_floor import NoiseFloor
from ....dsp.estimators.zones import RangeZones
from ....dsp.radars.self_calibration import SelfCalibrating
from ....dsp.windows import make_window
from ...core.description import Description
from ...core.diagnostics import distinct
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...processing.noise import noise_estimator
from ..model.measured import (
    BackgroundSpectra,
    Complex,
    KeptFrames,
    MeasuredStep,
    PointSpectra,
    ScattererSpectra,
    Spectra,
    StepOrigin,
)
from ..model.step_report import Finding, MeasurementReport, ungraded_report
from ..model.steps import Area, Background, Reference, Scatterers, Step
from ..ranging.axes import physical_range_law
from ..ranging.cable_delays import CableDelays, estimate_surface_delays
from ..ranging.peak_search import PeakSearch
from .clean_frames import CleanFrames
from .tracking import steadied_average

_FEWEST_GROUPS = 4  # for their scatter to tell the noise
_MOST_KEPT_BYTES = 16 << 20  # bounds the size of a stored measurement
# An I/Q imbalance is fitted from this many frames. The chosen number keeps measurements small.
_IQ_FRAMES = 32


@dataclass(frozen=True, eq=False)
class SurfaceMoments:
    """The moments of row-major vec Z in each range cell, with the range law taken out."""

    mean: Complex
    """``[cell, 4]``"""
    covariance: Complex
    """``[cell, 4, 4]``, about zero."""
    noise: NoiseFloor
    measured: NDArray[np.bool_]
    """``[4]``: the elements that the radar measures."""
    delays: CableDelays
    """The delays that were taken out first."""
    window: str


@dataclass(frozen=True, eq=False)
class Acquisition:
    """What stage 1 gives for one step."""

    search: PeakSearch
    """The step, and where on the radar's axes to look for its target."""
    origin: StepOrigin
    report: MeasurementReport
    """The counts of frames and the reader's warnings. Stage 2 adds the verdict."""
    average: PointSpectra | ScattererSpectra | BackgroundSpectra | SurfaceMoments | None
    """None if no frame was clean."""
    kept_frames: KeptFrames | None


class _Average(NamedTuple):
    """What the frames of one step average to, and what was found on the way."""

    content: PointSpectra | ScattererSpectra | BackgroundSpectra | SurfaceMoments | None = None
    motion_db: float | None = None
    findings: tuple[Finding, ...] = ()
    subtracted: tuple[MeasuredStep, ...] = ()
    """The background that went into the content, if one did."""


def acquire(
    description: Description,
    blocks: Iterable[RawBlock],
    step: Step,
    background: MeasuredStep | None,
    window: str,
) -> Acquisition:
    """Average up to ``step.frames`` frames, in bounded memory.

    Only a point target has ``background`` subtracted, and only a surface uses ``window``.
    """
    if isinstance(step.target, Reference):
        background = None  # the reflector is followed as it stands, and is in the background too
    kept: list[NDArray[Any]] = []
    if not isinstance(step.target, Area):
        blocks = _keep_first_frames(description, blocks, step.frames, kept)
    frames = CleanFrames(description, blocks, step)
    search, states = PeakSearch(frames.axes, step), description.radar.transmit_states
    if isinstance(step.target, Area | Scatterers) and states is not None:
        raise InputError(f"step {step.name}: a coherent-on-receive radar needs point targets")
    average = _average(search, frames, background, window)
    origin = StepOrigin(
        physical_range_law(description),
        states,
        frames.reference,
        frames.per_reference,
        findings=(*frames.findings(), *average.findings),
        simulated=frames.simulated or any(m.origin.simulated for m in average.subtracted),
    )
    warnings = distinct(*(m.warnings for m in average.subtracted), frames.warnings)
    report = ungraded_report(
        frames.count,
        warnings,
        rejected=frames.rejected,
        motion_db=average.motion_db,
        measured=frames.measured,
    )
    return Acquisition(search, origin, report, average.content, _kept_frames(kept, background))


def _average(
    search: PeakSearch, frames: CleanFrames, background: MeasuredStep | None, window: str
) -> _Average:
    rest = (block for block in frames if len(block))
    if (first := next(rest, None)) is None:
        return _Average()
    blocks, target = itertools.chain([first], rest), search.step.target
    if isinstance(target, Area):
        return _Average(_surface_moments(search, frames, first, blocks, window))
    if isinstance(target, Background):
        return _Average(BackgroundSpectra(interleaved_average(blocks).means))
    if isinstance(target, Scatterers):
        return _Average(ScattererSpectra(interleaved_average(blocks).means.astype(np.complex64)))
    return _point_average(search, frames, first, blocks, background)


def _point_average(
    search: PeakSearch,
    frames: CleanFrames,
    first: Spectra,
    blocks: Iterable[Spectra],
    background: MeasuredStep | None,
) -> _Average:
    site = None if background is None else _background_groups(background, search.step, first)
    empty = np.zeros_like(first[0]) if site is None else site.mean().astype(np.complex64)
    targets_alone = (block - empty for block in blocks)
    steadied = steadied_average(search, frames, first - empty, targets_alone, site is not None)
    rows = [steadied.groups.mean()[None]]
    if len(steadied.groups.means) >= _FEWEST_GROUPS:
        rows += [groups.deviations() for groups in (steadied.groups, site) if groups is not None]
    spectra = PointSpectra(
        np.concatenate(rows, dtype=np.complex64), None if site is None else empty
    )
    subtracted = () if background is None else (background,)
    return _Average(spectra, steadied.motion_db, steadied.findings, subtracted)


def _background_groups(background: MeasuredStep, step: Step, like: Spectra) -> GroupMeans:
    echo = background.echo
    if not isinstance(echo, BackgroundSpectra) or echo.group_means.shape[1:] != like.shape[1:]:
        raise InputError(f"step {step.name}: the background is unusable, or another radar's")
    return GroupMeans(echo.group_means, background.report.frames)


def _surface_moments(
    search: PeakSearch, frames: CleanFrames, first: Spectra, blocks: Iterable[Spectra], window: str
) -> SurfaceMoments:
    axes, cells = search.axes, len(search.axes.range_m)
    delays, range_law = estimate_surface_delays(search, first), physical_range_law(axes.description)
    undelay = axes.advance(delays.shifts_m(axes)).astype(np.complex64)
    total, sums = np.zeros((cells, 4), np.complex128), MomentSums()
    for block in blocks:
        profiles = axes.profiles(block * undelay, window, 1, range_law)
        total += profiles.sum(axis=0, dtype=np.complex128).reshape(cells, 4)
        sums.add_matrices(profiles)
    zones = RangeZones(axes.range_m, range_law, make_window(window, len(axes.frequency_hz)))
    noise = noise_estimator(frames.chain, zones).of_sums(sums)
    measured = np.isfinite(first[0, 0]).ravel()
    return SurfaceMoments(total / sums.looks, sums.covariance(), noise, measured, delays, window)


def _keep_first_frames(
    description: Description, blocks: Iterable[RawBlock], most: int, kept: list[NDArray[Any]]
) -> Iterator[RawBlock]:
    """Pass the blocks on, and copy their first frames to ``kept``, except for flagged frames.

    A radar that has no terms of its own to fit needs only a few, and only of I/Q samples.
    """
    seen, has_terms = 0, isinstance(description.radar, SelfCalibrating)
    most = most if has_terms else min(most, _IQ_FRAMES)
    for block in blocks:
        if len(block) and (has_terms or block.samples.dtype.kind == "c"):
            wanted = min(most, _MOST_KEPT_BYTES // block.samples[0].nbytes)
            if len(first := block.cut(0, max(wanted - seen, 0))):
                clean = slice(None) if first.flags is None else first.flags == 0
                kept.append(np.array(first.samples[clean]))
            seen += len(block)
        yield block


def _kept_frames(kept: list[NDArray[Any]], background: MeasuredStep | None) -> KeptFrames | None:
    if not sum(map(len, kept)):
        return None
    site = None if background is None else background.kept_frames
    return KeptFrames(np.concatenate(kept), None if site is None else site.samples)
