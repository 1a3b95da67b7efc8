"""Raw frames, reduced as they arrive to a few sums of fixed size."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...dsp import Fields, range_profiles
from ...dsp.abilities import FieldProcessor
from ..description import Description, Processing
from ..frames import RawBlock
from ..pipeline import Chain
from ..setup import Setup
from .measurement import Complex, Floats

_GROUPS = 16
_BLOCK_FRAMES = 32


class Responses:
    """The uncalibrated ``[frame, frequency, 2 or state, 2]`` of the clean frames in a stream."""

    def __init__(self, description: Description, blocks: Iterable[RawBlock], most: int) -> None:
        self._processor = Chain(description, Setup(Processing())).processor()
        self._blocks, self._most = blocks, most
        self.frequency_hz: Floats = self._processor.frequency_hz
        self.range_m: Floats = self._processor.range_m
        self.range_offset_m = description.radar.range_offset_m
        self.frames = 0
        self.rejected = 0
        self.faults = 0
        """The quality bits of the rejected frames."""
        self.per_reference = description.radar.reference_kind == "delay_line"
        self._reference = 0j

    @property
    def reference(self) -> complex | None:
        """The mean so far of the reference channel or the delay line."""
        mean = self._reference / max(1, self.frames)
        return mean if np.isfinite(mean) and mean else None

    def __iter__(self) -> Iterator[NDArray[np.complex64]]:
        for whole in self._blocks:
            wanted = min(len(whole), self._most - self.frames - self.rejected)
            for start in range(0, wanted, _BLOCK_FRAMES):
                if len(clean := self._clean(whole.cut(start, min(start + _BLOCK_FRAMES, wanted)))):
                    yield clean
            if self.frames + self.rejected >= self._most:
                return

    def fields(self, values: NDArray[np.complexfloating]) -> Fields:
        """``values[row, frequency, ...]`` as the gate and the range transform take them."""
        single, flags = values.astype(np.complex64), np.zeros(len(values), np.uint8)
        return Fields(self.frequency_hz, single, flags, self.range_offset_m)

    def _clean(self, block: RawBlock) -> NDArray[np.complex64]:
        processor = self._processor
        if isinstance(processor, FieldProcessor):
            fields = processor.fields(block.samples, flags=block.flags)
            values, flags = fields.fields, fields.flags
        else:
            spectra = processor.spectra(block.samples, flags=block.flags)
            values, flags = spectra.matrices, spectra.flags
        values, reference = values[flags == 0], processor.reference(block.samples)[flags == 0]
        self.frames += len(values)
        self.rejected += len(block) - len(values)
        self.faults |= int(np.bitwise_or.reduce(flags))
        self._reference += complex(reference.sum())
        self.per_reference &= bool(np.isfinite(reference).all())
        if self.per_reference:
            values = values / reference[:, None, None, None]
        return np.asarray(values, np.complex64)


@dataclass(frozen=True, eq=False)
class Groups:
    """Frames dealt in turn into groups. The scatter of the groups gives the error of the mean."""

    means: Complex
    """``[group, frequency, 2 or state, 2]``"""
    shares: Floats
    """``[group]``: of all the frames."""

    @classmethod
    def of(cls, responses: Responses) -> Groups:
        sums: list[Complex] = []
        for number, frame in enumerate(frame for block in responses for frame in block):
            if number < _GROUPS:
                sums.append(frame.astype(np.complex128))
            else:
                sums[number % _GROUPS] += frame
        counts = _counts(responses.frames)
        return cls(np.array(sums) / counts[:, None, None, None], counts / counts.sum())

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


def cell_moments(responses: Responses, window: str, range_law: str) -> tuple[Complex, Complex]:
    """Each range cell's mean ``vec Z [cell, 4]`` and mean ``vec Z vec Zᴴ [cell, 4, 4]``."""
    cells = len(responses.range_m)
    first, second = np.zeros((cells, 4), np.complex128), np.zeros((cells, 4, 4), np.complex128)
    for block in responses:
        profiles = range_profiles(responses.fields(block), window, 1, range_law)
        vectors = profiles.fields[:, :cells].reshape(-1, cells, 4).swapaxes(0, 1).astype(complex)
        first += vectors.sum(axis=1)
        second += vectors.mT @ vectors.conj()
    frames = max(1, responses.frames)
    return np.asarray(first / frames), np.asarray(second / frames)
