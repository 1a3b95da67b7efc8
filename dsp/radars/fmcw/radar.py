"""The FM-CW radar and its processor, which join the stages in this package."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...capabilities import Processor
from ...checks import check_flags, check_options, check_raw, positive, whole
from ...diagnostics import Diagnostic
from ...doppler.base import BaseProcessor
from ...doppler.polarizer_dwell import PolarizerDoppler, PolarizerDwell
from ...doppler.processor import DwellProcessor
from ...doppler.velocity_search import PolarizerPeriod
from ...errors import RadarInputError
from ...estimators.coherent_average import average_frames, select_frames
from ...kernels.fft import Direction, Transform, aligned, workspace
from ...kernels.pool import run_split
from ...ranges import Ranging, cell_span
from ...results import DopplerSpectrum, Profiles, Spectra, matrices_of
from ...windows import make_window
from ..self_calibration import InstrumentFit, TargetFrames
from . import kernels
from .delay_line import intrusion_warning
from .description import FmcwDescription
from .frames import FramePreprocessor
from .mixing import Correction
from .self_calibration import fit_instrument
from .sweep_profiles import SweepProfiles

_BINS_PER_SWEEP = 4
_MAX_BINS = 1 << 16


@dataclass(frozen=True)
class FmcwRadar(FmcwDescription):
    """Give it a ``polarizer`` or ``channels``. A frame is ``(sweep, sample)``.

    Sample ``n`` of ``N`` in a rising sweep is taken at ``carrier_hz + excursion_hz·(n/N − ½)``.
    """

    fitted_fields: ClassVar[tuple[str, ...]] = ("sweep_bend", "polarizer")

    def processor(self, **options: Any) -> Processor:
        return FmcwProcessor(self, **options)

    def fit_instrument(self, captures: Sequence[TargetFrames]) -> InstrumentFit:
        """Fit the sweep's bend and the polarizer's terms, if ``captures`` show them to be off."""
        return fit_instrument(self, captures)


class FmcwProcessor(BaseProcessor):
    """Turns ``raw[frame, sweep, sample]`` into matrices (Unal et al., 1994).

    It keeps nothing from call to call, and several threads may call it at once.

    Args:
        correction: ``(4, 4)``, or one for each of :attr:`frequency_hz`; multiplies ``vec Z``.
        doppler: Find each cell's velocity, and take the motion out of its matrix.
        padding: Range cells for each resolution cell.
        average: Frames in each coherent average. In Doppler mode they are one long dwell, so
            they must follow each other without a gap.
        background: From :meth:`measure_background`; subtracted from every frame.
        range_law: The loss to take out of profiles: "off", "inverse" or "inverse_square".
        suppress_fixed: In Doppler mode, remove what stands still and fit what is left.
        delay_line_reference: What :meth:`reference` gave at calibration. Each frame is divided
            by its own value over this one.
        frame_period_s: From the start of one frame to the next, if there is a pause between.
    """

    def __init__(
        self,
        radar: FmcwRadar,
        window: str = "hann",
        correction: ArrayLike | None = None,
        threads: int = 1,
        doppler: bool = False,
        *,
        padding: int = 1,
        average: int = 1,
        background: ArrayLike | None = None,
        range_law: str = "off",
        suppress_fixed: bool = False,
        delay_line_reference: complex | None = None,
        frame_period_s: float | None = None,
    ) -> None:
        if not isinstance(radar, FmcwRadar):
            raise RadarInputError(
                f"an FmcwProcessor needs an FmcwRadar, not {type(radar).__name__}"
            )
        if suppress_fixed and not doppler:
            raise RadarInputError("suppress_fixed is part of Doppler mode: turn doppler on too")
        self.radar: FmcwRadar = radar
        self.suppress_fixed = suppress_fixed
        self._threads, padding, self.average = check_options(threads, padding, average)
        length = radar.samples_per_sweep * padding
        cells = np.arange(self._cells(length))
        self.frequency_hz = _frozen(radar.frequency_hz)
        """``[frequency]``: the axis of :meth:`spectra`, and of ``correction``."""
        self.range_m = _frozen(cells * radar.resolution_m / padding - radar.range_offset_m)
        """``[cell]``: the axis of :meth:`profiles`."""
        taper = make_window(window, radar.samples_per_sweep)
        self.ranging = Ranging(taper, length, self.range_m, range_law)
        gain = self.ranging.gain
        self._frames = FramePreprocessor(radar, background, delay_line_reference)
        self._unknowns = len(self._frames.sweeps.fit)
        self._corrector = corrector = Correction(radar, self._frames.sweeps, correction)
        self._to_spectra = corrector.whole()
        self._before, self._after = corrector.split(taper, gain)
        self._profile_shape = (corrector.transforms, length)
        self._doppler: PolarizerDoppler | None = None
        period_s = positive("frame_period_s", frame_period_s or radar.frame_duration_s)
        self.dwells = None
        if doppler and radar.polarizer is None:
            self.dwells = DwellProcessor(
                corrector.echoes(radar, self._frames),
                self.ranging,
                frames=self.average,
                period_s=period_s,
                suppress_fixed=suppress_fixed,
                threads=self._threads,
            )
        elif doppler and radar.polarizer is not None:
            if self.average > 1 and period_s > 1.01 * radar.frame_duration_s:
                raise RadarInputError(
                    f"the polarizer's periods take {radar.frame_duration_s:g} s but come every "
                    f"{period_s:g} s, so several cannot make one dwell: set average to 1"
                )
            period = PolarizerPeriod(
                radar.polarizer.design_matrix(radar.frame_duration_s),
                radar.frame_duration_s,
                radar.max_velocity_m_s,
                radar.resolution_m,
            )
            self._doppler = PolarizerDoppler(
                period,
                self._frames.rising,
                corrector.matrix,
                self.ranging,
                periods=self.average,
                suppress_fixed=suppress_fixed,
            )
        else:
            with self._transform(self._profile_shape, "backward"):
                pass  # plan now, and not on the first frame

    @property
    def velocity_m_s(self) -> NDArray[np.float64]:
        """``[bin]``: the axis of :meth:`doppler_spectrum`, unless it is given ``bins``."""
        if self.dwells is not None:
            return self.dwells.velocity_m_s
        return self._velocities(_BINS_PER_SWEEP * self.average * self.radar.frame_shape[0])

    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles:
        """Matrices against range, for all cells or for ``cells``.

        An echo ``S·exp(−j4πfr/c)`` peaks at ``|S|``, with its phase at the foot of the sweep.
        ``flags[frame]`` are faults that the caller already knows of.
        """
        samples, found = self._checked(raw, flags)
        if self.dwells is not None:
            return self.dwells.profiles(samples, found, cells)
        start, stop = cell_span(cells, len(self.range_m))
        out = np.empty((self._groups(samples), 4, stop - start), np.complex64)
        velocity = residual = None
        if self._doppler is None:
            self._compress(samples, found, start, stop, out)
        else:
            velocity, residual = self._compensate(samples, found, start, stop, out)
        range_m = self.range_m[start:stop]
        return Profiles(range_m, matrices_of(out), self._merged(found), velocity, residual)

    def spectra(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Spectra:
        """Matrices against radio frequency: the transform of the unwindowed profile.

        Neither the range law nor Doppler mode applies, as both work cell by cell.
        """
        samples, found = self._checked(raw, flags)
        count = self.radar.samples_per_sweep
        out = np.empty((self._groups(samples), 4, count), np.complex64)
        shape = (self._frames.block, self._unknowns, count)

        def work(first: int, last: int) -> None:
            with (
                self._transform(shape, "backward") as there,
                self._transform(shape, "forward") as back,
            ):
                for span, sequences in self._blocks(samples, found, first, last):
                    if not self.radar.full_beat_band:
                        there.source[: len(sequences)] = sequences
                        there.execute()
                        np.multiply(there.target, np.float32(1 / count), out=back.source)
                        back.source[..., self._cells(count) :] = 0  # negative ranges
                        back.execute()
                        sequences = back.target
                    kernels.mix(sequences, self._to_spectra, out[span])

        run_split(work, len(out), self._threads, self._least())
        merged = self._merged(found)
        return Spectra(self.frequency_hz, matrices_of(out), merged, self.radar.range_offset_m)

    def doppler_spectrum(
        self,
        raw: ArrayLike,
        cells: slice | None = None,
        bins: int | None = None,
        *,
        window: str = "hann",
        flags: ArrayLike | None = None,
    ) -> DopplerSpectrum:
        """Power against velocity in each cell, with ``window`` across each dwell.

        A polarizer's swing is taken out with the cell's own matrix, so a second target in the
        cell shows sharply only if its matrix is alike, as with the drops in rain.
        """
        samples, found = self._checked(raw, flags)
        if self.dwells is not None:
            return self.dwells.spectrum(samples, found, cells, bins, window)
        doppler = self._need_doppler()
        start, stop = cell_span(cells, len(self.range_m))
        sweeps = self.average * self.radar.frame_shape[0]
        axis = self.velocity_m_s
        if bins is not None:
            axis = self._velocities(whole("bins", bins, sweeps, _MAX_BINS))
        make_window(window, sweeps)  # a bad name is refused even if no frame is usable
        power = np.full((self._groups(samples), stop - start, len(axis)), np.nan, np.float32)

        def keep(group: int, dwell: PolarizerDwell) -> None:
            periods = min(self.average, len(samples) - group * self.average)
            power[group] = doppler.spectrum(dwell, periods, len(axis), window)

        self._each_dwell(samples, found, start, stop, keep)
        return DopplerSpectrum(self.range_m[start:stop], axis, power, self._merged(found))

    def measure_background(
        self, raw: ArrayLike, *, flags: ArrayLike | None = None
    ) -> NDArray[np.complex64]:
        """``[sweep, sample]``: the mean of the clean frames, to pass as ``background``."""
        return self._frames.mean(*self._checked(raw, flags))

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        """``[frame]``: the echo of the delay line or loop channel; NaN if there is neither."""
        return self._frames.reference(self._checked(raw, None)[0])

    def sweep_profiles(self) -> SweepProfiles:
        """For a radar with a polarizer: what gives each sweep's own profile, before any fit."""
        return SweepProfiles(self.radar, self._frames, self._corrector, self.ranging)

    def warnings(self, raw: ArrayLike) -> list[Diagnostic]:
        """What casts doubt on the results from these frames, and no flag can say."""
        intruded = self._frames.intruded(self._checked(raw, None)[0])
        return [intrusion_warning(self.radar)] if intruded else []

    def _compress(
        self,
        samples: NDArray[Any],
        flags: NDArray[np.uint8],
        start: int,
        stop: int,
        out: NDArray[np.complex64],
    ) -> None:
        def work(first: int, last: int) -> None:
            with self._transform(self._profile_shape, "backward") as transform:
                steps = (self._before, (transform.handle, transform.source, transform.target))
                for span, sequences in self._blocks(samples, flags, first, last):
                    kernels.compress(sequences, *steps, self._after, start, out[span])

        run_split(work, len(out), self._threads, self._least())

    def _compensate(
        self,
        samples: NDArray[Any],
        flags: NDArray[np.uint8],
        start: int,
        stop: int,
        out: NDArray[np.complex64],
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        out[...] = complex(np.nan, np.nan)
        velocity = np.full((len(out), stop - start), np.nan, np.float32)
        residual = velocity.copy()

        def keep(group: int, dwell: PolarizerDwell) -> None:
            out[group], velocity[group], residual[group], _ = dwell

        self._each_dwell(samples, flags, start, stop, keep)
        return velocity, residual

    def _each_dwell(
        self,
        samples: NDArray[Any],
        flags: NDArray[np.uint8],
        start: int,
        stop: int,
        keep: Callable[[int, PolarizerDwell], None],
    ) -> None:
        doppler = self._need_doppler()

        def work(first: int, last: int) -> None:
            for group in range(first, last):
                span = slice(group * self.average, (group + 1) * self.average)
                if (dwell := doppler.dwell(samples[span], flags[span], start, stop)) is not None:
                    keep(group, dwell)

        run_split(work, self._groups(samples), self._threads)

    def _blocks(
        self, samples: NDArray[Any], flags: NDArray[np.uint8], first: int, last: int
    ) -> Iterator[tuple[slice, NDArray[np.complex64]]]:
        """The averaged sequences of the groups ``first:last``, a block at a time."""
        block, average = self._frames.block, self.average
        shape = (self._unknowns, self.radar.samples_per_sweep)
        together = max(block // average, 1)
        single = np.empty((min(together * average, len(samples)), *shape), np.complex64)
        means = np.empty((block, *shape), np.complex64) if average > 1 else single
        for begin in range(first, last, block):
            end = min(begin + block, last)
            for group in range(begin, end, together):
                after = min(group + together, end)
                span = slice(group * average, after * average)
                raw, found = samples[span], flags[span]
                self._frames.sequences(raw, found, single[: len(raw)])
                if average > 1:
                    mean, _ = average_frames(single[: len(raw)], found, average)
                    means[group - begin : after - begin] = mean
            yield slice(begin, end), means[: end - begin]

    def _transform(
        self, shape: tuple[int, ...], direction: Direction
    ) -> AbstractContextManager[Transform]:
        def build() -> Transform:
            return Transform(aligned(shape, np.complex64), aligned(shape, np.complex64), direction)

        # The sweep's length is in the key because the padding beyond it has to stay zero.
        return workspace(("fmcw", shape, self.radar.samples_per_sweep, direction), build)

    def _checked(
        self, raw: ArrayLike, flags: ArrayLike | None
    ) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        samples = check_raw(raw, self.radar.frame_shape, ", ".join(self.radar.frame_axes))
        if self.radar.full_beat_band and samples.dtype.kind != "c":
            raise RadarInputError(f"full_beat_band needs complex samples, not {samples.dtype}")
        return samples, check_flags(flags, len(samples))

    def _need_doppler(self) -> PolarizerDoppler:
        if self._doppler is None:
            raise RadarInputError("the Doppler spectrum needs Doppler mode: turn doppler on")
        return self._doppler

    def _velocities(self, bins: int) -> NDArray[np.float64]:
        steps = np.arange(bins, dtype=np.float64) - bins // 2
        return steps * (2 * self.radar.max_velocity_m_s / bins)

    def _cells(self, length: int) -> int:
        return length if self.radar.full_beat_band else (length + 1) // 2

    def _groups(self, samples: NDArray[Any]) -> int:
        return -(-len(samples) // self.average)

    def _least(self) -> int:
        """The fewest groups that are worth a thread."""
        return max(2 * self._frames.block // self.average, 1)

    def _merged(self, flags: NDArray[np.uint8]) -> NDArray[np.uint8]:
        return select_frames(flags, self.average)[2]


def _frozen(axis: NDArray[Any]) -> NDArray[np.float64]:
    axis.flags.writeable = False
    return axis
