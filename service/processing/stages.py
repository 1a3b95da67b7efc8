"""The intermediate results that products are made from.

Each class here names one result of a batch: ``batch.get(RowProfiles.of(chain, cells))`` returns
range profiles. A *row* is one coherent average or dwell, and a *frame* is one raw frame. A stage
names its chain, because a product may ask for the uncalibrated one. No stage applies the
operator's gate unless its name says so, since the gate would hide the noise.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ...dsp import Profiles, Quality, Spectra, gate
from ...dsp.capabilities import WarningProcessor, profiles_with_zone_powers
from ...dsp.diagnostics import Diagnostic
from ...dsp.estimators.moments import planar
from ...dsp.results import FAULTS
from ..core.frames import RawBlock
from .batch import Batch, Stage
from .chain import Chain

# The most cells of single-frame profiles that a batch keeps (32 MB). A longer average makes its
# frames' profiles piece by piece, as they are needed.
_MOST_KEPT_CELLS = 1 << 20
# A longer average is screened for RFI in parts of this many frames, to bound the memory.
_MOST_COMPARED_FRAMES = 64
# Under this share of a batch's frames, it is quicker to transform those frames again.
_FEW_FRAMES = 1 / 8


class FrameValues(NamedTuple):
    """The profiles of single frames, in the order in which the kernels read them."""

    values: NDArray[np.complex64]
    """``[frame, element, cell]``, over all the cells."""
    flags: NDArray[np.uint8]

    @classmethod
    def of(cls, profiles: Profiles) -> FrameValues:
        return cls(planar(profiles.matrices), profiles.flags)

    def take(self, frames: slice | NDArray[np.int64]) -> FrameValues:
        return FrameValues(self.values[frames], self.flags[frames])


class _PassOutput(NamedTuple):
    start: int
    """The first cell of the profiles."""
    profiles: Profiles
    zone_powers: NDArray[np.float32] | None


@dataclass(frozen=True)
class _PlannedPass(Stage[_PassOutput]):
    """The pass that the batch's plan has for one chain."""

    chain: Chain

    def compute(self, batch: Batch) -> _PassOutput:
        chain, raw = self.chain, batch.raw
        start, stop, with_zones = batch.plan[chain]
        processor, cells = chain.processor, slice(start, stop)
        if not with_zones:
            profiles = processor.profiles(raw.samples, cells, flags=screened_flags(batch))
            return _PassOutput(start, profiles, None)
        if fused := profiles_with_zone_powers(
            processor, raw.samples, cells, raw.flags, chain.zones.summing
        ):
            return _PassOutput(start, *fused)
        # This processor has no fused kernel, so the zones are summed from whole profiles.
        profiles = processor.profiles(raw.samples, flags=raw.flags)
        return _PassOutput(0, profiles, chain.zones.powers(planar(profiles.matrices)))


@dataclass(frozen=True)
class RowProfiles(Stage[Profiles]):
    """The profile of each row, in cells ``start:stop``."""

    chain: Chain
    start: int
    stop: int

    @classmethod
    def of(cls, chain: Chain, cells: slice | None = None) -> RowProfiles:
        """Return the stage for these cells, or for all of them."""
        cells = cells or chain.all_cells
        return cls(chain, cells.start, cells.stop)

    def compute(self, batch: Batch) -> Profiles:
        if not self.is_planned(batch):
            cells, flags = slice(self.start, self.stop), screened_flags(batch)
            return self.chain.processor.profiles(batch.raw.samples, cells, flags=flags)
        first, whole, _ = batch.get(_PlannedPass(self.chain))
        if self.stop - self.start == len(whole.range_m):
            return whole
        cells = slice(self.start - first, self.stop - first)
        return Profiles(whole.range_m[cells], whole.matrices[:, cells], whole.flags)

    def is_planned(self, batch: Batch) -> bool:
        planned = batch.plan.get(self.chain)
        return planned is not None and planned.start <= self.start and self.stop <= planned.stop


@dataclass(frozen=True)
class FrameProfiles(Stage[FrameValues]):
    """The whole profile of each raw frame, with no average and no Doppler mode."""

    chain: Chain

    def compute(self, batch: Batch) -> FrameValues:
        if self.chain.rows_are_frames:
            return FrameValues.of(batch.get(RowProfiles.of(self.chain)))
        return _transform_frames(self.chain, batch.raw)


@dataclass(frozen=True)
class LeadProfiles(Stage[FrameValues]):
    """The whole profile of each of the few frames before the batch."""

    chain: Chain

    def compute(self, batch: Batch) -> FrameValues:
        return _transform_frames(self.chain, batch.lead)


@dataclass(frozen=True)
class ZonePowers(Stage[NDArray[np.float32]]):
    """``[frame, element, zone]``: each raw frame's power in each zone, as it was received."""

    chain: Chain

    def compute(self, batch: Batch) -> NDArray[np.float32]:
        if self.chain in batch.plan:
            powers = batch.get(_PlannedPass(self.chain)).zone_powers
            if powers is not None:
                return powers
        return self.chain.zones.powers(frame_profiles(batch, self.chain, slice(0, None)).values)


@dataclass(frozen=True)
class RfiMask(Stage[NDArray[np.bool_] | None]):
    """``[frame]``: the frames that their coherent average leaves out as RFI. None if none are."""

    def compute(self, batch: Batch) -> NDArray[np.bool_] | None:
        chain, raw = batch.chain, batch.raw
        found = np.zeros(len(raw), bool)
        for frames in _compared_groups(len(raw), batch.average):
            values, flags = frame_profiles(batch, chain, frames)
            power, turning = chain.zones.powers(values), raw.cut(frames.start, frames.stop).turning
            found[frames] = chain.rfi.within_group(values, power, (flags & FAULTS) == 0, turning)
        return found if found.any() else None


@dataclass(frozen=True)
class RowSpectra(Stage[Spectra]):
    """The spectrum of each row."""

    chain: Chain

    def compute(self, batch: Batch) -> Spectra:
        return self.chain.processor.spectra(batch.raw.samples, flags=screened_flags(batch))


@dataclass(frozen=True)
class GatedSpectra(Stage[Spectra]):
    """The spectrum of each row, through the operator's gate."""

    chain: Chain

    def compute(self, batch: Batch) -> Spectra:
        spectra, span = batch.get(RowSpectra(self.chain)), self.chain.gate
        return spectra if span is None else gate(spectra, span.start_m, span.stop_m, mode=span.mode)


@dataclass(frozen=True)
class ProcessorWarnings(Stage[tuple[Diagnostic, ...]]):
    """The faults that the processor finds in these frames, and that no flag describes."""

    chain: Chain

    def compute(self, batch: Batch) -> tuple[Diagnostic, ...]:
        return tuple(cast(WarningProcessor, self.chain.processor).warnings(batch.raw.samples))


def frame_warnings(batch: Batch, chain: Chain) -> tuple[Diagnostic, ...]:
    """Return the warnings about a batch's frames: the reader's, then the processor's."""
    if not chain.processor_warns:
        return batch.raw.warnings
    return batch.raw.warnings + batch.get(ProcessorWarnings(chain))


def rfi_mask(batch: Batch) -> NDArray[np.bool_] | None:
    """Return the batch's :class:`RfiMask`, or None if its setup does not screen averages."""
    return batch.get(RfiMask()) if batch.chain.screens_averages else None


def screened_flags(batch: Batch) -> NDArray[np.uint8] | None:
    """Return ``[frame]`` of flags for a processor: the reader's, and those of the RFI mask."""
    if (mask := rfi_mask(batch)) is None:
        return batch.raw.flags
    found = mask * np.uint8(Quality.INTERFERENCE)
    return found if batch.raw.flags is None else found | batch.raw.flags


def gated_profiles(batch: Batch, chain: Chain, cells: slice | None = None) -> Profiles:
    """Return each row's profile, with zeros in the cells that the operator's gate shuts out."""
    profiles = batch.get(RowProfiles.of(chain, cells))
    if chain.gate is None:
        return profiles
    # Multiplied rather than set, so that an element that was never measured stays NaN.
    passed = chain.passed(profiles.range_m)[:, None, None]
    return dataclasses.replace(profiles, matrices=profiles.matrices * passed)


def frame_profiles(batch: Batch, chain: Chain, frames: slice) -> FrameValues:
    """Return some of a batch's :class:`FrameProfiles`, without keeping too many at once."""
    if chain.rows_are_frames or len(batch.raw) * chain.all_cells.stop <= _MOST_KEPT_CELLS:
        return batch.get(FrameProfiles(chain)).take(frames)
    return _transform_frames(chain, batch.raw.cut(frames.start, frames.stop))


def chosen_frame_profiles(batch: Batch, chain: Chain, frames: NDArray[np.int64]) -> FrameValues:
    """Return the whole profiles of these frames, even if the plan keeps only a span."""
    raw = batch.raw
    has_all_cells = not chain.rows_are_frames or RowProfiles.of(chain).is_planned(batch)
    if has_all_cells or len(frames) > _FEW_FRAMES * len(raw):
        return frame_profiles(batch, chain, slice(0, None)).take(frames)
    flags = None if raw.flags is None else raw.flags[frames]
    return FrameValues.of(chain.frame_processor.profiles(raw.samples[frames], flags=flags))


def row_zone_powers(batch: Batch, chain: Chain) -> NDArray[np.float32]:
    """Return ``[row, element, zone]``: the power in each zone of each row's profile."""
    if chain.rows_are_frames:
        return batch.get(ZonePowers(chain))
    return chain.zones.powers(planar(batch.get(RowProfiles.of(chain)).matrices))


def row_zone_stage(chain: Chain) -> Stage[object]:
    """Return the stage that a product must declare in order to call :func:`row_zone_powers`."""
    return ZonePowers(chain) if chain.rows_are_frames else RowProfiles.of(chain)


def computed_frame_flags(batch: Batch) -> NDArray[np.uint8] | None:
    """Return each frame's flags if a product has already had them found, and otherwise None."""
    done = batch.peek(_PlannedPass(batch.chain)) if batch.average == 1 else None
    return None if done is None else done.profiles.flags


def _transform_frames(chain: Chain, raw: RawBlock) -> FrameValues:
    return FrameValues.of(chain.frame_processor.profiles(raw.samples, flags=raw.flags))


def _compared_groups(frames: int, average: int) -> list[slice]:
    """Return the groups of frames that are compared with each other to find RFI."""
    groups: list[slice] = []
    for first in range(0, frames, average):
        count = min(average, frames - first)
        parts = (count + _MOST_COMPARED_FRAMES - 1) // _MOST_COMPARED_FRAMES
        edges = [first + count * part // parts for part in range(parts + 1)]
        groups += map(slice, edges[:-1], edges[1:])
    return groups
