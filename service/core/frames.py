"""Raw frames on their way from a source or a file to the pipeline.

A :class:`RawBlock` carries every fact about its frames: their numbers, times and pointing, breaks
in the sequence, whether they are simulated, their housekeeping values, and the warnings of the
reader that found them. Later stages take these facts from the block, and never ask the source.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from .angles import difference_deg
from .diagnostics import distinct
from .setup import Setup

# An antenna that moves less than this (0.06°, far under any beamwidth) counts as standing still.
_STILL_RAD = 1e-3

CALIBRATION_UNDER_WAY = Diagnostic(
    "calibration_under_way",
    "An operator was placing calibration targets, so the rows that are flagged calibrating may "
    "show a target, a person or another pointing in place of the scene: leave them out",
)
"""The warning on the frames that a live radar takes during its guided calibration."""


class LiveCues(NamedTuple):
    """What a live source tells the radar's intake about one block. Files never set these."""

    restarts: bool = False
    """The first frame does not follow the previous block, whatever its number says."""
    ends_average: bool = False
    """Dead time follows the last frame, so the open average must end there."""
    recorded_time: bool = False
    """The times do not come from a running clock, so the intake does not check them."""
    recorded_setup: Setup | None = None
    """In a replay, the setup that took effect at the first frame when it was recorded."""


_NO_CUES = LiveCues()

DRIFT_RECORD = np.dtype(
    [
        ("gain", np.complex128, 4),  # of hh, hv, vh and vv at mid band, since the calibration
        ("delay_s", np.float64, 4),
        ("doubt_db", np.float64, 4),  # the 95 % error that neighbouring frames share
        ("noise_db", np.float64),  # the 95 % error that is the frame's own
        ("doubts", np.uint8),  # the bits of processing.drift.judging.Doubt
    ]
)


class FrameDrift(NamedTuple):
    """The drift that the pipeline has measured in some frames, on a reference reflector."""

    records: NDArray[np.void]
    """``[frame]`` of :data:`DRIFT_RECORD`."""
    uncorrected: NDArray[Any]
    """The samples as they came, for results that leave the calibration out."""


@dataclass(frozen=True, eq=False)
class RawBlock:
    """Consecutive raw frames, with what is known about them.

    The arrays are shared between threads, so they must not be changed once the block is made.
    """

    samples: NDArray[Any]
    """``[frame, *radar.frame_shape]``, as the digitiser gave them."""
    sequence: int
    """The number of the first frame. A jump between blocks means that frames were lost."""
    time_ns: NDArray[np.int64]
    """``[frame]``, since the Unix epoch; since the first frame where a file has no date."""
    pointing_rad: NDArray[np.float64] | None = None
    """``[frame, (azimuth, elevation)]`` of a scanning antenna."""
    flags: NDArray[np.uint8] | None = None
    """``[frame]`` of quality bits that only the reader could see, such as a scope's clipping."""
    after_pause: bool = False
    """Whether the radar paused before the first frame, so that no dwell may reach back."""
    simulated: bool = False
    """Whether the samples come from a simulator. Every result made from them says so."""
    warnings: tuple[Diagnostic, ...] = ()
    """The reader's warnings about these samples. Every result made from them repeats these."""
    cues: LiveCues = _NO_CUES
    """For the service's own use: leave it at its default."""
    housekeeping: Mapping[str, NDArray[np.float32]] = field(default_factory=dict)
    """``[frame]`` of each housekeeping value by its name, with NaN where it is not fresh."""
    drift: FrameDrift | None = field(default=None, kw_only=True)
    """For the service's own use: leave it at its default."""

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def end(self) -> int:
        """The number that the next frame has if none is lost."""
        return self.sequence + len(self.samples)

    @property
    def calibrating(self) -> bool:
        """Whether an operator was placing calibration targets during these frames."""
        return CALIBRATION_UNDER_WAY in self.warnings

    @property
    def turning(self) -> bool:
        """Whether the antenna turns during these frames."""
        return self.pointing_rad is not None and self.turned_from(self.pointing_rad[0])

    def turned_from(self, pointing_rad: NDArray[np.float64] | None) -> bool:
        """Find whether the antenna points elsewhere in any of these frames.

        Parameters
        ----------
        pointing_rad : ndarray or None
            The ``(azimuth, elevation)`` to compare with.

        Returns
        -------
        bool
            True if either angle differs by more than 0.001 rad in some frame. False if either
            pointing is not known.
        """
        if self.pointing_rad is None or pointing_rad is None:
            return False
        turned_deg = difference_deg(np.degrees(self.pointing_rad), np.degrees(pointing_rad))
        return bool(np.any(np.abs(np.radians(turned_deg)) > _STILL_RAD))

    def cut(self, start: int, stop: int | None = None) -> RawBlock:
        """Take some consecutive frames out of this block, without copying them.

        Parameters
        ----------
        start : int
            The index of the first frame within this block, counted from 0.
        stop : int, optional
            The index after the last frame. The default is the block's end.

        Returns
        -------
        RawBlock
            Frames ``start:stop``, whose arrays are views of this block's.
        """
        cues = self.cues
        if cues is not _NO_CUES:
            if start:
                cues = cues._replace(restarts=False, recorded_setup=None)
            if stop is not None and stop < len(self):
                cues = cues._replace(ends_average=False)
        return RawBlock(
            self.samples[start:stop],
            self.sequence + start,
            self.time_ns[start:stop],
            None if self.pointing_rad is None else self.pointing_rad[start:stop],
            None if self.flags is None else self.flags[start:stop],
            self.after_pause and start == 0,
            self.simulated,
            self.warnings,
            cues,
            {name: values[start:stop] for name, values in self.housekeeping.items()},
            drift=self.drift and FrameDrift(*(part[start:stop] for part in self.drift)),
        )


def with_drift_left_in(block: RawBlock) -> RawBlock:
    """Return a block with its samples as they came, before the pipeline corrected their drift."""
    if block.drift is None:
        return block
    return replace(block, samples=block.drift.uncorrected, drift=None)


def join(blocks: Sequence[RawBlock]) -> RawBlock:
    """Return the blocks as one, numbered on from the first block's sequence.

    The result is simulated if any block is, and has the warnings of all of them.
    """
    if len(blocks) == 1:
        return blocks[0]
    pointings = [block.pointing_rad for block in blocks if block.pointing_rad is not None]
    flags = [np.zeros(len(b), np.uint8) if b.flags is None else b.flags for b in blocks]
    drifts = [block.drift for block in blocks if block.drift is not None]
    drift = None
    if len(drifts) == len(blocks):
        drift = FrameDrift(*map(np.concatenate, zip(*drifts, strict=True)))
    return RawBlock(
        _concatenate([block.samples for block in blocks]),
        blocks[0].sequence,
        np.concatenate([block.time_ns for block in blocks]),
        np.concatenate(pointings) if len(pointings) == len(blocks) else None,
        np.concatenate(flags) if any(block.flags is not None for block in blocks) else None,
        blocks[0].after_pause,
        any(block.simulated for block in blocks),
        distinct(*(block.warnings for block in blocks)),
        housekeeping=_join_housekeeping(blocks),
        drift=drift,
    )


def _join_housekeeping(blocks: Sequence[RawBlock]) -> dict[str, NDArray[np.float32]]:
    """Return every block's housekeeping values, with NaN in the blocks that lack one."""

    def values(block: RawBlock, name: str) -> NDArray[np.float32]:
        found = block.housekeeping.get(name)
        return np.full(len(block), np.nan, np.float32) if found is None else found

    names = dict.fromkeys(name for block in blocks for name in block.housekeeping)
    return {name: np.concatenate([values(block, name) for block in blocks]) for name in names}


def _concatenate(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate arrays, without a copy if they already lie end to end in one array.

    The ingest source lays waiting blocks out in that way on purpose.
    """
    first, whole = parts[0], parts[0].base
    if isinstance(whole, np.ndarray) and whole.flags.c_contiguous:
        layout = whole.dtype, whole.shape[1:], True
        alike = all((p.dtype, p.shape[1:], p.flags.c_contiguous) == layout for p in parts)
        if alike and first.size and all(part.base is whole for part in parts):
            offsets = [part.ctypes.data - whole.ctypes.data for part in parts]
            start, misaligned = divmod(offsets[0], first[0].nbytes)
            if not misaligned and np.diff(offsets).tolist() == [p.nbytes for p in parts[:-1]]:
                return whole[start : start + sum(map(len, parts))]
    return np.concatenate(parts)
