"""Whole averages of raw frames, processed only as far as somebody asks."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ...dsp import Profiles, Quality, Spectra, gate
from ...dsp.capabilities import banded_profiles
from ...dsp.doppler.pulse_pair_phase import HISTORY
from ..core.frames import RawBlock, join
from .bands import FEWEST_COMPARED, planar
from .chain import Chain
from .output import FAULTS, Stamp

T = TypeVar("T")
Lead = tuple[RawBlock, ...]

_KEPT_CELLS = 1 << 20  # of single frames' profiles: longer averages make them as they are needed
_COMPARED_FRAMES = 64
_FEWEST_SHARED = 2  # a single frame is the health check's
_SHARED_BATCHES = 16
_FEW = 1 / 8


class Batch:
    """Results are kept, so products share the work. Use a batch from one thread at a time."""

    def __init__(self, raw: RawBlock, chain: Chain, before: Lead = ()) -> None:
        self.raw = raw
        self.chain = chain
        self.before = before
        """They end with the few frames that lead up to these, by which motion is judged."""
        self._average = chain.setup.processing.average
        self._profiles: dict[tuple[bool, int, int], Profiles] = {}
        self._kept: dict[Hashable, Any] = {}
        self._span: tuple[bool, int, int] | None = None

    def __len__(self) -> int:
        """The number of rows in each result."""
        return -(-len(self.raw) // self._average)

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """What ``make`` gives, made once for all who ask by this key. Nobody may change it."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast(T, self._kept[key])

    def last(self) -> Batch:
        """The newest row alone, for viewers that want no more."""
        if len(self) == 1:
            return self
        return self.kept("last", lambda: self.cut((len(self) - 1) * self._average))

    def cut(self, start: int, stop: int | None = None) -> Batch:
        """These of its raw frames, which must start and end with an average."""
        raw = self.raw.cut(start, stop)
        if len(raw) == len(self.raw):
            return self
        before = lead_in(self.before, self.raw.cut(0, start)) if start else self.before
        return Batch(raw, self.chain, before)

    @property
    def flags(self) -> NDArray[np.uint8] | None:
        """The raw frames' own, and the bursts that each average should leave out."""
        if self._bursts is None:
            return self.raw.flags
        found = self._bursts * np.uint8(Quality.INTERFERENCE)
        return found if self.raw.flags is None else found | self.raw.flags

    def profiles(self, cells: slice | None = None, calibrated: bool = True) -> Profiles:
        """Range profiles. Cells that the operator's gate shuts out are zero."""
        profiles = self.ungated(cells, calibrated)
        if self.chain.gate is None:
            return profiles
        keep = self.chain.passed(profiles.range_m)
        # A product, so that an element that was never measured stays NaN.
        return dataclasses.replace(profiles, matrices=profiles.matrices * keep[:, None, None])

    def ungated(self, cells: slice | None = None, calibrated: bool = True) -> Profiles:
        """The same without the gate, which would hide the noise."""
        processor = self.chain.processor(calibrated)
        start, stop, _ = (cells or slice(None)).indices(len(processor.range_m))
        key = (calibrated, start, stop)
        if key != self._span and len(self.raw) >= _FEWEST_SHARED:
            self.chain.shared_until = self.raw.end + _SHARED_BATCHES * len(self.raw)
        if (whole := self._profiles.get((calibrated, 0, len(processor.range_m)))) is not None:
            if stop - start == len(whole.range_m):
                return whole
            if whole.velocity_m_s is None:
                span = slice(start, stop)
                return Profiles(whole.range_m[span], whole.matrices[:, span], whole.flags)
        if key not in self._profiles:
            self._profiles[key] = processor.profiles(
                self.raw.samples, slice(start, stop), flags=self.flags
            )
        return self._profiles[key]

    def singles(
        self, start: int, stop: int, calibrated: bool = True
    ) -> tuple[NDArray[np.complex64], NDArray[np.uint8]]:
        """``[frame, element, cell]`` and flags of these raw frames: no average, dwell or gate."""
        processor = self.chain.single(calibrated)

        def make(raw: RawBlock) -> tuple[NDArray[np.complex64], NDArray[np.uint8]]:
            if plain:
                profiles = self.ungated(None, calibrated)
            else:
                profiles = processor.profiles(raw.samples, flags=raw.flags)
            return planar(profiles.matrices), profiles.flags

        plain = processor is self.chain.processor(calibrated)
        if not plain and len(self.raw) * len(processor.range_m) > _KEPT_CELLS:
            return make(self.raw.cut(start, stop))
        values, flags = self.kept(("singles", calibrated), lambda: make(self.raw))
        return values[start:stop], flags[start:stop]

    def some_singles(
        self, frames: NDArray[np.int64], calibrated: bool = True
    ) -> tuple[NDArray[np.complex64], NDArray[np.uint8]]:
        """The same of these ``frames``. If they are few, no others are made for them."""
        raw, processor = self.raw, self.chain.single(calibrated)
        if self._span is None or len(frames) > _FEW * len(raw):
            values, flags = self.singles(0, len(raw), calibrated)
            return values[frames], flags[frames]
        given = None if raw.flags is None else raw.flags[frames]
        profiles = processor.profiles(raw.samples[frames], flags=given)
        return planar(profiles.matrices), profiles.flags

    def band_powers(
        self, calibrated: bool = True, cells: slice | None = None
    ) -> NDArray[np.float32]:
        """``[frame, element, band]``. Name the ``cells`` whose profiles are wanted next.

        One pass gives both, and keeps the other cells only if somebody has lately wanted them.
        """
        chain, raw = self.chain, self.raw

        def make() -> NDArray[np.float32]:
            bands, processor = chain.bands(calibrated), chain.processor(calibrated)
            if cells is not None and not self._profiles and processor is chain.single(calibrated):
                shared = raw.sequence < chain.shared_until
                span = slice(0, len(processor.range_m)) if shared else cells
                if made := banded_profiles(processor, raw.samples, span, raw.flags, bands.summing):
                    self._span = calibrated, cells.start, cells.stop
                    self._profiles[calibrated, span.start, span.stop], power = made
                    return power
            return bands.powers(self.singles(0, len(raw), calibrated)[0])

        return self.kept(("bands", calibrated), make)

    def row_band_powers(self, calibrated: bool = True) -> NDArray[np.float32]:
        """The same of each row's :meth:`ungated` profile, which it makes too."""
        chain = self.chain
        if chain.processor(calibrated) is chain.single(calibrated):
            return self.band_powers(calibrated, chain.cells(None, None, calibrated))
        return chain.bands(calibrated).powers(planar(self.ungated(None, calibrated).matrices))

    @cached_property
    def lead(self) -> RawBlock:
        """Those few frames :attr:`before`, if there are any."""
        whole = join([block.cut(max(len(block) - HISTORY, 0)) for block in self.before])
        return whole.cut(max(len(whole) - HISTORY, 0))

    def lead_in(self, calibrated: bool = True) -> NDArray[np.complex64]:
        """The values of the :attr:`lead`, as :meth:`singles` gives them."""
        lead, processor = self.lead, self.chain.single(calibrated)
        return self.kept(
            ("lead-in", calibrated),
            lambda: planar(processor.profiles(lead.samples, flags=lead.flags).matrices),
        )

    def spectra(self, calibrated: bool = True) -> Spectra:
        """Spectra, through the operator's gate."""
        spectra, span = self.ungated_spectra(calibrated), self.chain.gate
        if span is None:
            return spectra
        return self.kept(
            ("gated", calibrated), lambda: gate(spectra, span.start_m, span.stop_m, mode=span.mode)
        )

    def ungated_spectra(self, calibrated: bool = True) -> Spectra:
        processor = self.chain.processor(calibrated)
        return self.kept(
            ("spectra", calibrated), lambda: processor.spectra(self.raw.samples, flags=self.flags)
        )

    def known_flags(self) -> NDArray[np.uint8] | None:
        """Each raw frame's flags, if work that was done anyway has found them."""
        done = next(iter(self._profiles.values()), None)
        return done.flags if done is not None and self._average == 1 else None

    def bursts(self, start: int, stop: int) -> NDArray[np.bool_]:
        """``[frame]``: which of these raw frames their averages leave out as interference."""
        return np.zeros(stop - start, bool) if self._bursts is None else self._bursts[start:stop]

    def warnings(self, calibrated: bool = True) -> tuple[str, ...]:
        """What the processor sees amiss in these frames."""
        judge = getattr(self.chain.processor(calibrated), "warnings", None)
        if judge is None:
            return ()
        return self.kept(("warnings", calibrated), lambda: tuple(judge(self.raw.samples)))

    def stamp(self, flags: NDArray[np.uint8], calibrated: bool = True) -> Stamp:
        """The stamp of a result that has one row for each average."""
        raw, rows = self.raw, slice(None, None, self._average)
        sequence, bursts = np.arange(raw.sequence, raw.end, self._average), None
        if self._bursts is not None:
            bursts = np.add.reduceat(self._bursts, sequence - raw.sequence, dtype=np.int32)
            flags = flags | (bursts > 0) * np.uint8(Quality.INTERFERENCE)
        return Stamp(
            sequence=sequence,
            end=raw.end,
            time_ns=raw.time_ns[rows],
            flags=flags,
            calibration_id=self.chain.calibration_id(calibrated),
            settings_id=self.chain.setup.settings_id,
            scale=self.chain.scale(calibrated),
            pointing_rad=None if raw.pointing_rad is None else raw.pointing_rad[rows],
            bursts=bursts,
            warnings=self.warnings(calibrated),
        )

    @cached_property
    def _bursts(self) -> NDArray[np.bool_] | None:
        """``[frame]``, each judged within its own average. None if there are none."""
        if not self.chain.screens_averages:
            return None
        bands, found = self.chain.bands(), np.zeros(len(self.raw), bool)
        for first in range(0, len(self.raw), self._average):
            count = min(self._average, len(self.raw) - first)
            parts = -(-count // _COMPARED_FRAMES)
            for part in range(parts):
                start, stop = (first + count * k // parts for k in (part, part + 1))
                values, flags = self.singles(start, stop)
                clean = (flags & FAULTS) == 0
                if np.count_nonzero(clean) >= FEWEST_COMPARED:
                    power, turning = bands.powers(values), self.raw.cut(start, stop).turning
                    usual = bands.usual(power, clean)
                    found[start:stop] = clean & bands.bursts(values, power, usual, turning)
        return found if found.any() else None


def lead_in(before: Lead, block: RawBlock) -> Lead:
    """The blocks that lead up to whatever follows ``block``, given those that led up to it."""
    lacking = HISTORY - len(block)
    if lacking <= 0 or not before or before[-1].end != block.sequence:
        return (block,)
    return (*(b for b in before if b.end > block.sequence - lacking), block)
