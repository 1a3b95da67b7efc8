"""From blocks of raw frames to the uncalibrated spectra of the frames that are fit to average.

This is where a step's frames enter the campaign, so the facts that travel on the blocks
("simulated", and the reader's warnings) are collected here.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.capabilities import FieldProcessor
from ....dsp.diagnostics import Diagnostic
from ....dsp.results import NOT_CLEAN
from ...core.description import Description
from ...core.diagnostics import distinct
from ...core.frames import RawBlock
from ...core.processing_options import Processing
from ...core.setup import Setup
from ...processing import Chain
from ..model.measured import Complex, Floats, Spectra
from ..model.step_report import Finding, Verdict
from ..ranging.axes import Axes

_BLOCK_FRAMES = 32  # a live source gives one frame at a time, and RFI shows only beside others
_REMEMBERED_FRAMES = 256  # bounds the memory, and lets the usual noise floor drift
_FEWEST_CELLS = 16  # for a noise floor to be told from the echoes
# A frame has RFI if its floor is this many times the usual one. The median of few cells scatters,
# so the factor grows as the cells get fewer, and is doubled at _SCATTERING_CELLS.
_RFI_RISE = 4.0
_SCATTERING_CELLS = 64
_USUAL_QUANTILE = 0.3  # under the median, so that it holds even if half of the frames are hit
_HARMLESS_RFI_SHARE = 0.25  # of the frames

_INTERFERED = "hit by interference"
_CAUSES = {
    Quality.INTERFERENCE: _INTERFERED,
    Quality.CLIPPED: "clipped: lower the gain, or use a smaller or farther target",
    Quality.DEAD_REFERENCE: "without a reference",
    Quality.NOT_FINITE: "not finite",
}


class CleanFrames:
    """Iterates once over the spectra of the clean frames among a stream's first ``most``.

    The attributes describe the frames that have been read so far.
    """

    def __init__(self, description: Description, blocks: Iterable[RawBlock], most: int) -> None:
        self._processor = Chain(description, Setup(Processing())).processor
        self._blocks, self._most = blocks, most
        self.axes = Axes.of(description, self._processor)
        self.count = 0
        self.simulated = False
        self.warnings: tuple[Diagnostic, ...] = ()
        self.per_reference = description.radar.reference_kind == "delay_line"
        self._rejected_by_cause: Counter[str] = Counter()
        self._reference_sum, self._reference_count = 0j, 0
        self._floors: Floats | None = None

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
        return [
            Finding(
                "good" if few and cause == _INTERFERED else verdict,
                f"{count} of {total} frames were left out as {cause}.",
            )
            for cause, count in self._rejected_by_cause.items()
        ]

    def _wanted_blocks(self) -> Iterator[RawBlock]:
        left = self._most
        for block in self._blocks:
            self.simulated |= block.simulated
            self.warnings = distinct(self.warnings, block.warnings)
            wanted = min(len(block), left)
            for start in range(0, wanted, _BLOCK_FRAMES):
                yield block.cut(start, min(start + _BLOCK_FRAMES, wanted))
            if not (left := left - wanted):
                return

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
        hit = self._detect_rfi(spectra)
        self.reject(int(hit.sum()), _INTERFERED)
        spectra, reference = spectra[~hit], reference[~hit]
        self._reference_sum += complex(reference.sum())
        self._reference_count += len(reference)
        self.per_reference &= bool(np.isfinite(reference).all())
        if self.per_reference:
            spectra = spectra / reference[:, None, None, None]
        return np.asarray(spectra, np.complex64)

    def _detect_rfi(self, spectra: Spectra) -> NDArray[np.bool_]:
        """Return which frames have RFI. It lifts every range cell, which no echo does."""
        if (cells := len(self.axes.range_m)) < _FEWEST_CELLS:
            return np.zeros(len(spectra), bool)
        power = np.square(np.abs(self.axes.profiles(spectra, "blackmanharris")), dtype=np.float64)
        # Without noise, the floor is only the sidelobes and rounding of the strongest echo.
        floors = np.median(power, axis=1) + 1e-9 * np.median(power.max(axis=(1, 2, 3)))
        earlier = floors[:0] if self._floors is None else self._floors[-_REMEMBERED_FRAMES:]
        self._floors = np.concatenate([earlier, floors])
        usual = np.quantile(self._floors, _USUAL_QUANTILE, axis=0)
        limit = _RFI_RISE * (1 + _SCATTERING_CELLS / cells) * usual
        return np.asarray((floors > limit).any(axis=(1, 2)))
