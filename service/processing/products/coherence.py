"""The product ``coherence``: how alike a span's echo is to an earlier row's, and how far it moved.

Each row is the coherent mean of a few frames. Its profile is compared with the previous row's at
the same pointing, or with a pinned row's. The range changes by ``-λ arg γ / 4π``, where λ is the
wavelength at the centre of the band. ``monitoring/interferometry.py`` has the statistics, and
``monitoring/coherence_history.py`` keeps the earlier rows.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.ranges import SPEED_OF_LIGHT_M_S
from ....dsp.results import FAULTS, UNUSABLE_OR_DAMAGED
from ...core.angles import ROUNDING_DEG, difference_deg
from ...core.description import cut_by_pointing
from ...core.errors import InputError
from ...core.frames import CALIBRATION_UNDER_WAY, RawBlock
from ...core.programme import AT_SKY, ELSEWHERE
from ...core.result import Form, Result, Stamps, concatenate
from ..batch import Batch, Stage
from ..chain import Chain
from ..forms import POLARIZATIONS, quantities
from ..monitoring.coherence_history import CoherenceHistory, Remembered
from ..monitoring.interferometry import PhaseTrack, Profile, TrackedRow, advance, compare
from ..stages import FrameProfiles, RowProfiles, frame_profiles, frame_warnings, rfi_mask
from .base import SPAN, Product

_QUANTITIES = {
    **{"coherence": "1", "phase_deg": "deg", "displacement_m": "m"},
    **{"coherence_low": "1", "coherence_high": "1"},
    **{"phase_error_deg": "deg", "displacement_error_m": "m"},
}
# Any two profiles of one resolution cell are fully coherent, so a span needs a few.
_FEWEST_RESOLUTION_CELLS = 3
# Without a programme, rows have like pointings within this chosen angle, which is more than an
# encoder's jitter and far under a beamwidth. A scan's pointings are computed, and so are exact.
_SAME_POINTING_DEG = 0.25
# A step is taken to be near half a turn only if its phase is known to this chosen angle.
_WELL_KNOWN_PHASE_RAD = math.radians(45)
# These settings change the profiles' cells or phases, so rows with others cannot be compared.
_PROFILE_SETTINGS = {"window", "padding", "compression", "gate", "permittivity", "surface_m"}

_LOST = Diagnostic(
    "coherence_lost",
    "In some rows the span's echo is no more alike to the reference than noise would be, so their "
    "phase and the displacement across them are unknown: compare rows that are nearer in time, or "
    "raise stack",
)
_WRAPPED = Diagnostic(
    "phase_may_wrap",
    "The scene moved by about a quarter of a wavelength between two rows, so the displacement may "
    "be off by half a wavelength from there on: take rows more often",
)
_RESTARTED = Diagnostic(
    "coherence_restarted",
    "The calibration or the processing changed, so a row could not be compared with the earlier "
    "ones and became the reference. The displacement leaves out any movement across that change",
)
_NOT_COMPARED = Diagnostic(
    "pointing_not_compared",
    "Some rows are NaN, since the antenna turned during them, their pointing is not known, or "
    "there are too many pointings to remember: lower stack, or narrow the span",
)


@dataclass(eq=False)
class _Stack:
    """The frames of one row so far."""

    first: RawBlock
    """The row's first frame."""
    place: int
    end: int
    """The number of the frame that follows those that have come."""
    totals: dict[bool, NDArray[np.complex128]] = field(default_factory=dict)
    """The sum of the clean frames' profiles under True, and of the clipped ones' under False."""
    flags: int = 0
    rfi_frames: int = 0
    warnings: dict[Diagnostic, None] = field(default_factory=dict)
    simulated: bool = False
    turned: bool = False


class _StackCutter:
    """Cuts frames into rows of ``frames``. A gap, a pause or a new pointing ends a row early."""

    def __init__(self, chain: Chain, frames: int) -> None:
        self._chain, self._frames = chain, frames
        self._open: _Stack | None = None

    def cut(self, raw: RawBlock) -> Iterator[tuple[_Stack, slice | None]]:
        """Yield each row with its next frames in the block, and with None once it has ended."""
        # A coherent average may run across a pause, and then hides it from its products.
        if raw.after_pause and self._chain.rows_are_frames:
            yield from self.flush()
        for start, stop, place in cut_by_pointing(self._chain.description, raw):
            while start < stop:
                sequence = raw.sequence + start
                if self._open and (self._open.end, self._open.place) != (sequence, place):
                    yield from self.flush()
                row = self._open = self._open or _Stack(raw.cut(start, start + 1), place, sequence)
                count = min(stop - start, row.first.sequence + self._frames - sequence)
                row.end += count
                yield row, slice(start, start + count)
                start += count
                if row.end - row.first.sequence == self._frames:
                    yield from self.flush()

    def flush(self) -> list[tuple[_Stack, None]]:
        """End the open row, if there is one."""
        row, self._open = self._open, None
        return [] if row is None else [(row, None)]


class Coherence(Product):
    """A row is the coherent sum of ``stack`` frames, rounded up to whole averages."""

    summary = "The span's coherence, phase and displacement against the previous or a pinned row."
    options: tuple[str, ...] = (*SPAN, "stack", "against", "pin_time", "confidence")
    framewise = False
    sequential = True

    def _prepare(self) -> Form:
        chain, request = self.chain, self.request
        processing = chain.setup.processing
        if not chain.radar.keeps_phase:
            raise InputError(
                "coherence needs a radar that keeps its phase from frame to frame, and this one "
                f"is {chain.radar.kind}"
            )
        if request.pin_time is not None and request.against != "pinned":
            raise InputError('pin_time chooses the pinned row, so it needs against="pinned"')
        self._passed = chain.passed(self._range_m)
        if self._passed.sum() < _FEWEST_RESOLUTION_CELLS * processing.padding:
            raise InputError(
                f"coherence needs {_FEWEST_RESOLUTION_CELLS} resolution cells or more that the "
                "gate passes: widen the span with start_m and stop_m"
            )
        self.look_frames = math.ceil(request.stack / processing.average) * processing.average
        self._cutter = _StackCutter(chain, self.look_frames)
        wavelength_m = SPEED_OF_LIGHT_M_S / chain.processor.frequency_hz.mean()
        middle_m = self._range_m[self._passed].mean()
        self._metres_per_rad = float(wavelength_m / (4 * math.pi) * chain.medium.stretch(middle_m))
        is_scan = chain.description.scan is not None
        self._tolerance_deg = ROUNDING_DEG if is_scan else _SAME_POINTING_DEG
        self._basis = _digest(
            chain.setup.calibration_id,
            chain.range_law,
            processing.model_dump(include=_PROFILE_SETTINGS),
            chain.description.settings(),
            self._range_m[[0, -1]].tolist(),
        )
        self.use_history(CoherenceHistory())
        return Form(quantities(**_QUANTITIES) | POLARIZATIONS, "")

    def use_history(self, history: CoherenceHistory) -> None:
        options = self.request.model_dump(exclude={"stack", "confidence"}, exclude_defaults=True)
        programme = self.chain.description.programme
        history.dedicate(
            _digest(options, programme and np.round(programme.pointings_deg, 6).tolist())
        )
        self._history = history

    def _stages(self) -> list[Stage[Any]]:
        chain = self.chain
        return [
            RowProfiles.of(chain, self._cells) if chain.rows_are_frames else FrameProfiles(chain)
        ]

    def row_end(self, first: int) -> int:
        return first + self.look_frames

    def count_rows(self, blocks: Iterable[RawBlock]) -> int:
        """Return how many rows these frames make, without processing them."""
        cutter = _StackCutter(self.chain, self.look_frames)
        ended = sum(frames is None for block in blocks for _, frames in cutter.cut(block))
        return ended + len(cutter.flush())

    def _feed(self, batch: Batch) -> list[Result]:
        results = []
        for row, frames in self._cutter.cut(batch.raw):
            if frames is None:
                results.append(self._result_of(row))
            else:
                self._add(row, batch, frames)
        # Rows that are alike go out together, which costs a stream or a file less for each.
        groups = itertools.groupby(results, _likeness)
        return [concatenate(list(group)) for _, group in groups]

    def flush(self) -> list[Result]:
        return [self._result_of(row) for row, _ in self._cutter.flush()]

    def discard(self) -> None:
        self._cutter.flush()

    def _add(self, row: _Stack, batch: Batch, frames: slice) -> None:
        """Add some of a batch's frames to a row, leaving out those that are faulty or hold RFI."""
        chain = self.chain
        if chain.rows_are_frames:
            profiles = batch.get(RowProfiles.of(chain, self._cells))
            flags = profiles.flags[frames]
            values = profiles.matrices[frames].reshape(len(flags), -1, 4)
        else:
            planar, flags = frame_profiles(batch, chain, frames)
            values = planar[:, :, self._cells].swapaxes(1, 2)
        is_clean = flags & FAULTS == 0
        is_clipped = ~is_clean & (flags & UNUSABLE_OR_DAMAGED == 0)
        if (mask := rfi_mask(batch)) is not None:
            is_clean &= ~mask[frames]
            row.rfi_frames += int(np.count_nonzero(mask[frames]))
        for kind, used in ((True, is_clean), (False, is_clipped)):
            if used.any():
                row.totals[kind] = row.totals.get(kind, 0) + values[used].sum(axis=0, dtype=complex)
        row.flags |= int(np.bitwise_or.reduce(flags))
        row.warnings |= dict.fromkeys(frame_warnings(batch, chain))
        row.simulated |= batch.raw.simulated
        pointing_rad, first_rad = batch.raw.pointing_rad, row.first.pointing_rad
        if pointing_rad is not None and first_rad is not None and not self._is_planned(row):
            turn_deg = difference_deg(np.degrees(pointing_rad[frames]), np.degrees(first_rad))
            row.turned |= bool(np.abs(turn_deg).max() > self._tolerance_deg)

    def _is_planned(self, row: _Stack) -> bool:
        """Return whether the row is at one of a programme's stops."""
        return self.chain.description.programme is not None and row.place != ELSEWHERE

    def _result_of(self, row: _Stack) -> Result:
        data = np.full((1, len(_QUANTITIES), 4), np.nan)
        total = row.totals.get(True, row.totals.get(False))
        pin_time = self.request.pin_time
        is_due = pin_time is None or row.first.time_ns[0] >= pin_time.timestamp() * 1e9
        has_programme = self.chain.description.programme is not None
        if row.turned or (has_programme and row.first.pointing_rad is None):
            row.warnings[_NOT_COMPARED] = None
        elif total is not None and is_due and row.place != AT_SKY:
            self._measure(row, (total * self._passed[:, None]).astype(np.complex64), data[0])
        frames = row.end - row.first.sequence
        flags = row.flags | (Quality.INTERFERENCE.value if row.rfi_frames else 0)
        if frames < self.look_frames or (frames > 1 and (row.rfi_frames or flags & FAULTS)):
            flags |= Quality.INCOMPLETE.value
        first = row.first
        stamps = Stamps(
            np.array([first.sequence]),
            np.array([frames]),
            first.time_ns,
            np.array([flags], np.uint16),
            first.pointing_rad,
        )
        extras = {"bursts": np.array([row.rfi_frames])}
        data = data.reshape(1, *self.form.shape)
        return self._result(stamps, data, extras, row.warnings, row.simulated)

    def _measure(self, row: _Stack, profile: Profile, out: NDArray[np.float64]) -> None:
        """Write ``out[quantity, element]``, and remember the row if later ones may rest on it."""
        history, basis = self._history, f"{self._basis} {row.simulated}"
        aim = np.array([row.place, 0.0, 0.0])
        if row.first.pointing_rad is not None and not self._is_planned(row):
            aim[1:] = np.degrees(row.first.pointing_rad[0])
        index = history.find(aim, self._tolerance_deg)
        is_sound = True in row.totals and CALIBRATION_UNDER_WAY not in row.warnings
        if index is not None and history[index].basis == basis:
            track, request = history[index].track, self.request
            found = compare(
                track.reference, profile, self.chain.zones.independent, request.confidence
            )
            tracked = advance(track, profile, found, request.against == "pinned")
            self._write(tracked, out)
            if is_sound:
                history[index] = Remembered(tracked.track, basis)
                row.warnings |= dict.fromkeys(_doubts(tracked, track))
        elif is_sound:
            self._start_track(row, aim, index, profile, out)

    def _start_track(
        self,
        row: _Stack,
        aim: NDArray[np.float64],
        index: int | None,
        profile: Profile,
        out: NDArray[np.float64],
    ) -> None:
        """Make the row the reference of a new pointing, or of the known one at ``index``."""
        earlier = None if index is None else self._history[index].track
        track = PhaseTrack.start(profile, earlier)
        remembered = Remembered(track, f"{self._basis} {row.simulated}")
        if index is not None:
            self._history[index] = remembered
            row.warnings[_RESTARTED] = None
        elif not self._history.add(aim, remembered):
            row.warnings[_NOT_COMPARED] = None
            return
        named = dict(zip(_QUANTITIES, out, strict=True))
        coverage = special.ndtri((1 + self.request.confidence) / 2)
        named["displacement_m"][:] = 0 - self._metres_per_rad * track.total_rad
        named["displacement_error_m"][:] = self._metres_per_rad * coverage * np.sqrt(track.variance)

    def _write(self, tracked: TrackedRow, out: NDArray[np.float64]) -> None:
        found = tracked.comparison
        out[:] = (
            found.coherence,
            np.degrees(found.phase_rad),
            -self._metres_per_rad * tracked.total_rad,
            found.low,
            found.high,
            np.degrees(found.phase_error_rad),
            self._metres_per_rad * tracked.total_error_rad,
        )


def _doubts(tracked: TrackedRow, earlier: PhaseTrack) -> Iterator[Diagnostic]:
    """Yield a row's warnings. One element in the noise, as cross-pol often is, draws none."""
    found = tracked.comparison
    if not found.has_phase.any():
        yield _LOST
    reach_rad = np.abs(tracked.total_rad - earlier.total_rad) + found.phase_error_rad
    best = int(np.nan_to_num(found.phase_error_rad, nan=math.pi).argmin())
    if found.phase_error_rad[best] < _WELL_KNOWN_PHASE_RAD and reach_rad[best] > math.pi:
        yield _WRAPPED


def _likeness(result: Result) -> tuple[object, ...]:
    """Return a value that is equal for rows that one result may hold."""
    return result.form, result.provenance, result.warnings, int(result.stamps.frames[0])


def _digest(*parts: object) -> str:
    text = json.dumps(parts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
