"""Whole averages of raw frames, processed only as far as somebody asks."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ...dsp import Profiles, Spectra, gate
from ..frames import RawBlock
from .chain import Chain
from .output import Stamp


class Batch:
    """Results are kept, so products share the work. Use a batch from one thread at a time."""

    def __init__(self, raw: RawBlock, chain: Chain) -> None:
        self.raw = raw
        self.chain = chain
        self._average = chain.setup.processing.average
        self._profiles: dict[tuple[bool, int, int], Profiles] = {}
        self._spectra: dict[bool, Spectra] = {}
        self._last: Batch | None = None

    def __len__(self) -> int:
        """The number of rows in each result."""
        return -(-len(self.raw) // self._average)

    def last(self) -> Batch:
        """The newest row alone, for viewers that want no more."""
        if len(self) == 1:
            return self
        if self._last is None:
            self._last = Batch(self.raw.cut((len(self) - 1) * self._average), self.chain)
        return self._last

    def profiles(self, cells: slice | None = None, calibrated: bool = True) -> Profiles:
        """Range profiles. Cells that the operator's gate shuts out are zero."""
        processor = self.chain.processor(calibrated)
        start, stop, _ = (cells or slice(None)).indices(len(processor.range_m))
        key = (calibrated, start, stop)
        if key not in self._profiles:
            profiles = processor.profiles(
                self.raw.samples, slice(start, stop), flags=self.raw.flags
            )
            self._profiles[key] = self._gated(profiles)
        return self._profiles[key]

    def spectra(self, calibrated: bool = True) -> Spectra:
        """Spectra, through the operator's gate."""
        if calibrated not in self._spectra:
            spectra = self.chain.processor(calibrated).spectra(
                self.raw.samples, flags=self.raw.flags
            )
            if (span := self.chain.setup.processing.gate) is not None:
                spectra = gate(spectra, span.start_m, span.stop_m, mode=span.mode)
            self._spectra[calibrated] = spectra
        return self._spectra[calibrated]

    def known_flags(self) -> NDArray[np.uint8] | None:
        """Each raw frame's flags, if work that was done anyway has found them."""
        done = next(iter(self._profiles.values()), None)
        return done.flags if done is not None and self._average == 1 else None

    def stamp(self, flags: NDArray[np.uint8], calibrated: bool = True) -> Stamp:
        """The stamp of a result that has one row for each average."""
        raw, rows = self.raw, slice(None, None, self._average)
        return Stamp(
            sequence=np.arange(raw.sequence, raw.end, self._average),
            end=raw.end,
            time_ns=raw.time_ns[rows],
            flags=flags,
            calibration_id=self.chain.calibration_id(calibrated),
            settings_id=self.chain.setup.settings_id,
            scale=self.chain.scale(calibrated),
            pointing_rad=None if raw.pointing_rad is None else raw.pointing_rad[rows],
        )

    def _gated(self, profiles: Profiles) -> Profiles:
        if self.chain.setup.processing.gate is None:
            return profiles
        keep = self.chain.passed(profiles.range_m)
        # A product, so that an element that was never measured stays NaN.
        return dataclasses.replace(profiles, matrices=profiles.matrices * keep[:, None, None])
