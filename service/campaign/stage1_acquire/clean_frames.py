"""From blocks of raw frames to the uncalibrated spectra of the frames that are fit to average.

This is where a step's frames enter the campaign, so the facts that travel on the blocks
("simulated", and the reader's warnings) are collected here.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import numpy as np

from ....clients.labelled import FIRST_DATE_NS
from ....dsp import Quality
from ....dsp.capabilities import FieldProcessor
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.moments import planar
from ....dsp.estimators.rfi import CalibrationScreen
from ....dsp.results import NOT_CLEAN
from ...core.description import Description
from ...core.diagnostics import distinct
from ...core.frames import CALIBRATION_UNDER_WAY, RawBlock
from ...core.processing_options import Processing
from ...core.setup import Setup
from ...processing import Chain
from ..model.measured import Complex, Floats, Spectra
from ..model.step_report import Finding, Verdict
from ..model.steps import Area, Step
from ..ranging.axes import Axes

_BLOCK_FRAMES = 32  # a live source gives one frame at a time, and RFI shows only beside others
_HARMLESS_RFI_SHARE = 0.25  # of the frames

_INTERFERED = "hit by interference"
# A bright patch of a surface looks like RFI in a part of the range. Leaving such patches out would
# lower the surface's level, so this cause is never counted as harmless.
_INTERFERED_OR_BRIGHT = (
    "hit by interference, or far brighter than the rest of the surface: if the surface is that "
    "uneven, set drop_bursts = false in the radar's [processing]"
)
_CAUSES = {
    Quality.INTERFERENCE: _INTERFERED,
    Quality.CLIPPED: "clipped: lower the gain, or use a smaller or farther target",
    Quality.DEAD_REFERENCE: "without a reference",
    Quality.NOT_FINITE: "not finite",
}


def _left_out(cause: str, sentence: str) -> Diagnostic:
    """Give a sentence its code. Only two causes cast doubt on the frames that were kept."""
    if cause == _CAUSES[Quality.CLIPPED]:
        return Diagnostic("step_clipped", sentence)
    if cause == _INTERFERED_OR_BRIGHT:
        return Diagnostic("surface_uneven", sentence)
    return Diagnostic("frames_left_out", sentence)


class CleanFrames:
    """Iterates once over the spectra of the clean frames among those that a step asks for.

    The attributes describe the frames that have been read so far.
    """

    def __init__(self, description: Description, blocks: Iterable[RawBlock], step: Step) -> None:
        self.chain = Chain(description, Setup(Processing()))
        """The radar with no calibration."""
        self._processor = self.chain.processor
        self._blocks, self._most = blocks, step.frames
        self.axes = Axes.of(description, self._processor)
        self.count = 0
        self.simulated = False
        self.measured: datetime | None = None
        """The time of the first frame that has a date which can be trusted."""
        self.warnings: tuple[Diagnostic, ...] = ()
        self.per_reference = description.radar.reference_kind == "delay_line"
        self._rejected_by_cause: Counter[str] = Counter()
        self._reference_sum, self._reference_count = 0j, 0
        self._screen = CalibrationScreen(
            len(self.axes.range_m), len(self.axes.frequency_hz), description.processing.drop_bursts
        )
        self._partial_cause = (
            _INTERFERED_OR_BRIGHT if isinstance(step.target, Area) else _INTERFERED
        )
        self._missed_rfi = 0
        self._first_pointing: Floats | None = None
        self._turned = False

    @property
    def rejected(self) -> int:
        """How many frames were left out."""
        return self._rejected_by_cause.total()

    @property
    def reference(self) -> complex | None:
        """The mean of the reference channel or the delay line."""
        mean = self._reference_sum / max(1, self._reference_count)
        return mean if np.isfinite(mean) and mean else None

    def __iter__(self) -> Iterator[Spectra]:
        parts: list[tuple[Spectra, Complex]] = []
        for block in self._wanted_blocks():
            self._follow_pointing(block)
            self.measured = self.measured or _first_date(block)
            parts.append(self._unflagged(block))
            if sum(len(spectra) for spectra, _ in parts) >= _BLOCK_FRAMES:
                yield self._without_rfi(parts)
                parts = []
        if any(len(spectra) for spectra, _ in parts):
            yield self._without_rfi(parts)

    def reject(self, count: int, cause: str) -> None:
        """Count some frames that were thought clean as left out."""
        if count:
            self.count -= count
            self._rejected_by_cause[cause] += count

    def findings(self) -> list[Finding]:
        """Return a finding for each cause for which frames were left out."""
        total = self.count + self.rejected
        if not total:
            return [Finding("bad", "There were no frames.")]
        verdict: Verdict = "bad" if self.rejected > self.count else "weak"
        # RFI in a few frames does the others no harm, whereas those near a clipped one may clip.
        few = self.rejected <= _HARMLESS_RFI_SHARE * total
        findings = [
            Finding(
                "good" if few and cause == _INTERFERED else verdict,
                _left_out(cause, f"{count} of {total} frames were left out as {cause}."),
            )
            for cause, count in self._rejected_by_cause.items()
        ]
        if self._missed_rfi:
            sentence = (
                f"The first {self._missed_rfi} frames seem to hold interference, which showed only "
                "when it stopped, so they were not left out: measure this step again."
            )
            findings.append(Finding("weak", Diagnostic("step_holds_rfi", sentence)))
        return findings

    def _wanted_blocks(self) -> Iterator[RawBlock]:
        left = self._most
        for block in self._blocks:
            self.simulated |= block.simulated
            # That targets were being placed casts no doubt on the measurement of a target.
            doubts = (one for one in block.warnings if one != CALIBRATION_UNDER_WAY)
            self.warnings = distinct(self.warnings, doubts)
            wanted = min(len(block), left)
            for start in range(0, wanted, _BLOCK_FRAMES):
                yield block.cut(start, min(start + _BLOCK_FRAMES, wanted))
            if not (left := left - wanted):
                return

    def _follow_pointing(self, block: RawBlock) -> None:
        if self._first_pointing is None and block.pointing_rad is not None:
            self._first_pointing = block.pointing_rad[0]
        self._turned |= block.turned_from(self._first_pointing)

    def _unflagged(self, block: RawBlock) -> tuple[Spectra, Complex]:
        """Return the spectra and the reference of the frames that have no bad quality flag."""
        processor = self._processor
        if isinstance(processor, FieldProcessor):
            fields = processor.fields(block.samples, flags=block.flags)
            spectra, flags = fields.fields, fields.flags
        else:
            result = processor.spectra(block.samples, flags=block.flags)
            spectra, flags = result.matrices, result.flags
        flags = flags & np.uint8(NOT_CLEAN)
        self.count += len(block)
        for bits, count in Counter(flags[flags > 0].tolist()).items():
            cause = next((text for bit, text in _CAUSES.items() if bits & bit), "damaged")
            self.reject(count, cause)
        return spectra[flags == 0], processor.reference(block.samples)[flags == 0]

    def _without_rfi(self, parts: list[tuple[Spectra, Complex]]) -> Spectra:
        spectra, reference = (np.concatenate(each) for each in zip(*parts, strict=True))
        profiles = self.axes.profiles(spectra, self._screen.window)
        hit, surely, missed = self._screen.judge(planar(profiles), self._turned)
        self.reject(int(surely.sum()), _INTERFERED)
        self.reject(int((hit & ~surely).sum()), self._partial_cause)
        self._missed_rfi += missed
        spectra, reference = spectra[~hit], reference[~hit]
        self._reference_sum += complex(reference.sum())
        self._reference_count += len(reference)
        self.per_reference &= bool(np.isfinite(reference).all())
        if self.per_reference:
            spectra = spectra / reference[:, None, None, None]
        return np.asarray(spectra, np.complex64)


def _first_date(block: RawBlock) -> datetime | None:
    dated = block.time_ns >= FIRST_DATE_NS
    if block.flags is not None:
        dated &= block.flags & Quality.BAD_TIME.value == 0
    return datetime.fromtimestamp(block.time_ns[dated][0] // 10**9, UTC) if dated.any() else None
