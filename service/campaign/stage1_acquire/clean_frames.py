"""Raw frames, reduced as they arrive to a few sums of fixed size."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.capabilities import FieldProcessor
from ....dsp.results import NOT_CLEAN
from ...core.description import Description
from ...core.frames import RawBlock
from ...core.processing_options import Processing
from ...core.setup import Setup
from ...processing import Chain
from ..model.measurement import Complex, Finding, Floats, Verdict
from ..ranging.axes import Axes

Frames = NDArray[np.complex64]
"""``[frame, frequency, 2 or state, 2]``"""

_GROUPS = 16
_BLOCK_FRAMES = 32
_REMEMBERED_FRAMES = 256
_BURST = 4.0  # a floor this many times the usual one
_FEWEST_CELLS = 16  # for a floor to be told from the echoes
_INTERFERED = "hit by interference"
_FAULTS = {
    Quality.CLIPPED: "clipped: lower the gain, or use a smaller or farther target",
    Quality.DEAD_REFERENCE: "without a reference",
    Quality.NOT_FINITE: "not finite",
}


class Responses:
    """The uncalibrated spectra of the clean frames in a stream, in blocks of even size."""

    def __init__(self, description: Description, blocks: Iterable[RawBlock], most: int) -> None:
        self._processor = Chain(description, Setup(Processing())).processor
        self._blocks, self._most = blocks, most
        self.axes = Axes.of(description, self._processor)
        self.frames = 0
        self.rejected = 0
        self._causes: Counter[str] = Counter()
        self.per_reference = description.radar.reference_kind == "delay_line"
        self._reference, self._referred = 0j, 0
        self._floors: Floats | None = None

    @property
    def reference(self) -> complex | None:
        """The mean so far of the reference channel or the delay line."""
        mean = self._reference / max(1, self._referred)
        return mean if np.isfinite(mean) and mean else None

    def __iter__(self) -> Iterator[Frames]:
        # A live source gives a frame at a time, and a burst shows only beside other frames.
        parts: list[tuple[Frames, Complex]] = []
        for block in self._wanted():
            parts.append(self._unflagged(block))
            if sum(len(values) for values, _ in parts) >= _BLOCK_FRAMES:
                yield self._quiet(parts)
                parts = []
        if any(len(values) for values, _ in parts):
            yield self._quiet(parts)

    def reject(self, count: int, cause: str) -> None:
        """Count frames that were thought clean as left out."""
        if count:
            self.frames -= count
            self.rejected += count
            self._causes[cause] += count

    def findings(self) -> list[Finding]:
        total = self.frames + self.rejected
        if not total:
            return [("bad", "There were no frames.")]
        verdict: Verdict = "bad" if self.rejected > self.frames else "weak"
        # A few bursts do the other frames no harm, whereas those near a clipped one may be too.
        few = self.rejected <= total / 4
        return [
            (
                "good" if few and cause == _INTERFERED else verdict,
                f"{count} of {total} frames were left out as {cause}.",
            )
            for cause, count in self._causes.items()
        ]

    def _wanted(self) -> Iterator[RawBlock]:
        left = self._most
        for whole in self._blocks:
            wanted = min(len(whole), left)
            for start in range(0, wanted, _BLOCK_FRAMES):
                yield whole.cut(start, min(start + _BLOCK_FRAMES, wanted))
            if not (left := left - wanted):
                return

    def _unflagged(self, block: RawBlock) -> tuple[Frames, Complex]:
        processor = self._processor
        if isinstance(processor, FieldProcessor):
            fields = processor.fields(block.samples, flags=block.flags)
            values, flags = fields.fields, fields.flags
        else:
            spectra = processor.spectra(block.samples, flags=block.flags)
            values, flags = spectra.matrices, spectra.flags
        flags = flags & np.uint8(NOT_CLEAN)
        self.frames += len(block)
        for bits, count in Counter(flags[flags > 0].tolist()).items():
            self.reject(count, _cause(bits))
        return values[flags == 0], processor.reference(block.samples)[flags == 0]

    def _quiet(self, parts: list[tuple[Frames, Complex]]) -> Frames:
        values, reference = (np.concatenate(each) for each in zip(*parts, strict=True))
        quiet = ~self._bursts(values)
        self.reject(int((~quiet).sum()), _INTERFERED)
        values, reference = values[quiet], reference[quiet]
        self._reference += complex(reference.sum())
        self._referred += len(reference)
        self.per_reference &= bool(np.isfinite(reference).all())
        if self.per_reference:
            values = values / reference[:, None, None, None]
        return np.asarray(values, np.complex64)

    def _bursts(self, values: Frames) -> NDArray[np.bool_]:
        """Interference lifts every range cell of a frame, which no echo does."""
        if (cells := len(self.axes.range_m)) < _FEWEST_CELLS:
            return np.zeros(len(values), bool)
        power = np.square(np.abs(self.axes.profiles(values, "blackmanharris")), dtype=np.float64)
        # Without noise, the floor is only the sidelobes and rounding of the strongest echo.
        floors = np.median(power, axis=1) + 1e-9 * np.median(power.max(axis=(1, 2, 3)))
        earlier = floors[:0] if self._floors is None else self._floors[-_REMEMBERED_FRAMES:]
        self._floors = np.concatenate([earlier, floors])
        usual = np.quantile(self._floors, 0.3, axis=0)
        return np.asarray((floors > _BURST * (1 + 64 / cells) * usual).any(axis=(1, 2)))


def _cause(bits: int) -> str:
    if bits & Quality.INTERFERENCE:
        return _INTERFERED
    return next((text for bit, text in _FAULTS.items() if bits & bit), "damaged")


def lead_in(responses: Responses) -> tuple[Frames | None, Iterator[Frames]]:
    """The first block, to get one's bearings from, and then all the blocks."""
    blocks = (block for block in responses if len(block))
    first = next(blocks, None)
    return first, blocks if first is None else itertools.chain([first], blocks)


class Dealer:
    """Deals frames in turn into groups."""

    def __init__(self, blocks: Iterable[Frames] = ()) -> None:
        self._sums: list[Complex] = []
        self._frames = 0
        for block in blocks:
            self.add(block)

    def add(self, block: NDArray[np.complexfloating]) -> None:
        for frame in block:
            if self._frames < _GROUPS:
                self._sums.append(frame.astype(np.complex128))
            else:
                self._sums[self._frames % _GROUPS] += frame
            self._frames += 1

    def groups(self) -> Groups:
        counts = _counts(self._frames)
        return Groups(np.array(self._sums) / counts[:, None, None, None], counts / counts.sum())


@dataclass(frozen=True, eq=False)
class Groups:
    """Frames dealt in turn into groups. The scatter of the groups gives the error of the mean."""

    means: Complex
    """``[group, frequency, 2 or state, 2]``"""
    shares: Floats
    """``[group]``: of all the frames."""

    @classmethod
    def restored(cls, means: Complex, frames: int) -> Groups:
        return cls(means, _counts(frames) / frames)

    def mean(self) -> Complex:
        return np.tensordot(self.shares, self.means, 1)

    def deviations(self) -> Complex:
        """``[group, ...]``, scaled so that their powers sum to the variance of the mean."""
        scale = np.sqrt(self.shares / max(1, len(self.shares) - 1))
        return np.asarray((self.means - self.mean()) * scale[:, None, None, None])


def _counts(frames: int) -> NDArray[np.int64]:
    return (frames - np.arange(min(frames, _GROUPS)) - 1) // _GROUPS + 1
