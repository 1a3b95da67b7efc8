"""The FM-CW radar and its processor, which join the stages in this package.

An echo from the range ``r`` beats at a frequency proportional to ``r``, so the FFT of a sweep is a
range profile. The method follows Unal et al. (1994). The stages are:

1. ``sweeps.py`` makes a complex beat signal for each element. With a polarizer, that is a
least-squares fit to all the sweeps of a period.
2. ``frames.py`` takes out the drift and the background.
3. ``range_compression.py`` averages frames, and applies the FFT and the tables of ``mixing.py``.

In Doppler mode, stage 3 is replaced by a class from ``dsp/doppler``: ``DwellProcessor`` for a
switched radar, or ``PolarizerDoppler`` for a polarizer. ``description.py`` has the radar's fields.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from ...estimators.coherent_average import select_frames
from ...ranges import Ranging, cell_span
from ...results import DopplerSpectrum, Profiles, Spectra, matrices_of
from ...windows import make_window
from ..field_checks import PAUSE_RATIO
from ..self_calibration import InstrumentFit, TargetFrames
from .delay_line import intrusion_warning
from .description import FmcwDescription
from .frames import FramePreprocessor
from .mixing import ElementMixing
from .polarizer import SinusoidalPolarizer
from .range_compression import RangeCompressor, cell_count
from .self_calibration import fit_instrument
from .sweep_profiles import SweepProfiles

# By default a polarizer's Doppler spectrum is zero-padded to so many bins for each sweep. It is a
# chosen value, which draws a peak smoothly at four times the size.
_BINS_PER_SWEEP = 4
# This allows that default for the longest dwell, which has 16,384 sweeps.
_MAX_BINS = 1 << 16


@dataclass(frozen=True)
class FmcwRadar(FmcwDescription):
    """The description of an FM-CW radar, with a polarizer or with switched polarization.

    Give either ``polarizer`` or ``channels``. A frame is ``(sweep, sample)`` of the beat signal,
    which may be real or complex (I/Q). Sample ``n`` of ``N`` in a rising sweep is taken at the
    frequency ``carrier_hz + excursion_hz·(n/N − ½)``.

    Raises
    ------
    RadarInputError
        If a field is not valid, or two fields contradict each other.
    """

    fitted_fields: ClassVar[tuple[str, ...]] = ("sweep_bend", "polarizer")

    def processor(self, **options: Any) -> Processor:
        """Return a processor for this radar's frames.

        Parameters
        ----------
        **options
            The options of :class:`FmcwProcessor`.

        Returns
        -------
        FmcwProcessor
        """
        return FmcwProcessor(self, **options)

    def fit_instrument(self, captures: Sequence[TargetFrames]) -> InstrumentFit:
        """Fit the sweep's nonlinearity and the polarizer's terms to the echoes of still targets.

        Parameters
        ----------
        captures : sequence of TargetFrames
            The raw frames of each target, with its approximate range.

        Returns
        -------
        InstrumentFit
            New values for the fields that are clearly not as described, with warnings and notes.

        Raises
        ------
        RadarInputError
            If an array in ``captures`` does not have this radar's shape.
        """
        return fit_instrument(self, captures)


class FmcwProcessor(BaseProcessor):
    """Turns an FM-CW radar's beat signal into scattering matrices.

    Its methods take ``raw[frame, sweep, sample]``. A processor keeps nothing from call to call, and
    several threads may call it at once.

    Parameters
    ----------
    radar : FmcwRadar
        The radar that took the samples.
    window : str
        The window across each sweep, such as "hann" or "kaiser 6". See :class:`ChirpProcessor`.
    correction : array_like, optional
        A calibration's correction, ``(4, 4)`` or ``(frequency, 4, 4)``. It multiplies the measured
        elements in the order (hh, hv, vh, vv).
    threads : int
        The number of threads that share the work of one call.
    doppler : bool
        Whether to find the velocity in each cell, and take the motion out of that cell's matrix.
    padding : int
        The number of range cells for each resolution cell, made by zero-padding.
    average : int
        The number of frames in each coherent average. In Doppler mode they make one dwell, so they
        must follow each other without a gap.
    background : array_like, optional
        What :meth:`measure_background` gave for the empty scene. It is subtracted from each frame.
    range_law : {"off", "inverse", "inverse_square"}
        The loss of amplitude to take out of profiles, by multiplying them by 1, ``r`` or ``r²``.
    suppress_fixed : bool
        Whether Doppler mode removes the echoes that stand still, and fits what is left.
    delay_line_reference : complex, optional
        What :meth:`reference` gave at the time of the calibration. To cancel drift, each frame is
        divided by the ratio of its own value to this one.
    frame_period_s : float, optional
        The time from the start of one frame to the next, in seconds, for Doppler mode. By default
        frames follow each other without a pause.

    Raises
    ------
    RadarInputError
        If an option is not valid.

    References
    ----------
    C. M. H. Unal, R. J. Niemeijer, J. S. van Sinttruyen and L. P. Ligthart, "Calibration of a
    Polarimetric Radar Using a Rotatable Dihedral Corner Reflector", 1994.

    Examples
    --------
    A switched radar that sweeps 500 MHz sees a target at 12 m:

    >>> import numpy as np
    >>> from sinclair.dsp import FmcwProcessor, FmcwRadar, point_quality
    >>> radar = FmcwRadar(1e6, 256, 500e6, 24e9, channels=("hh", "hv", "vh", "vv"))
    >>> beat = np.cos(4 * np.pi * radar.frequency_hz * 12.0 / 299_792_458)
    >>> raw = np.outer([0.5, 0.1, 0.1, 0.3], beat)[None]
    >>> peak = point_quality(FmcwProcessor(radar).profiles(raw))
    >>> print(f"{peak.range_m:.2f} m", abs(peak.matrix).round(2))
    12.00 m [[0.5 0.1]
             [0.1 0.3]]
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
        cells = np.arange(cell_count(radar, length))
        self.frequency_hz = _read_only(radar.frequency_hz)
        """``[frequency]``: the axis of :meth:`spectra`, and of ``correction``."""
        self.range_m = _read_only(cells * radar.resolution_m / padding - radar.range_offset_m)
        """``[cell]``: the axis of :meth:`profiles`."""
        taper = make_window(window, radar.samples_per_sweep)
        self.ranging = Ranging(taper, length, self.range_m, range_law)
        self._preprocessor = FramePreprocessor(radar, background, delay_line_reference)
        self._mixing = ElementMixing(radar, self._preprocessor.reader, correction)
        self._compressor = RangeCompressor(
            radar, self._preprocessor, self._mixing, self.ranging, self.average, self._threads
        )
        period_s = positive("frame_period_s", frame_period_s or radar.frame_duration_s)
        self.dwells = None
        self._polarizer_doppler: PolarizerDoppler | None = None
        if not doppler:
            self._compressor.plan()
        elif radar.polarizer is None:
            self.dwells = self._make_switched_doppler(period_s)
        else:
            self._polarizer_doppler = self._make_polarizer_doppler(radar.polarizer, period_s)

    def _make_switched_doppler(self, period_s: float) -> DwellProcessor:
        return DwellProcessor(
            self._mixing.echo_source(self.radar, self._preprocessor),
            self.ranging,
            frames=self.average,
            period_s=period_s,
            suppress_fixed=self.suppress_fixed,
            threads=self._threads,
        )

    def _make_polarizer_doppler(
        self, polarizer: SinusoidalPolarizer, period_s: float
    ) -> PolarizerDoppler:
        radar = self.radar
        if self.average > 1 and period_s > PAUSE_RATIO * radar.frame_duration_s:
            raise RadarInputError(
                f"the polarizer's periods take {radar.frame_duration_s:g} s but come every "
                f"{period_s:g} s, so several cannot make one dwell: set average to 1"
            )
        period = PolarizerPeriod(
            polarizer.design_matrix(radar.frame_duration_s),
            radar.frame_duration_s,
            radar.max_velocity_m_s,
            radar.resolution_m,
        )
        return PolarizerDoppler(
            period,
            self._preprocessor.sweep_beats,
            self._mixing.matrix,
            self.ranging,
            periods=self.average,
            suppress_fixed=self.suppress_fixed,
            threads=self._threads,
        )

    @property
    def velocity_m_s(self) -> NDArray[np.float64]:
        """The default velocity axis of :meth:`doppler_spectrum`, ``[bin]``."""
        if self.dwells is not None:
            return self.dwells.velocity_m_s
        return self._velocities(_BINS_PER_SWEEP * self.average * self.radar.frame_shape[0])

    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles:
        """Return the scattering matrix in each range cell.

        An echo ``S·exp(−j4πfr/c)`` peaks at ``|S|``, with its phase at the foot of the sweep.

        Parameters
        ----------
        raw : array_like
            The beat signal, ``[frame, sweep, sample]``.
        cells : slice, optional
            The cells to keep, as a slice of ``range_m``. The default is all of them.
        flags : array_like, optional
            ``[frame]`` of :class:`Quality` bits for faults that the caller already knows of.

        Returns
        -------
        Profiles
            ``matrices[row, cell, receive, transmit]``, with a row for each ``average`` frames. An
            unmeasured element is NaN. Doppler mode also gives the velocity in each cell.

        Raises
        ------
        RadarInputError
            If an argument has the wrong shape or type.
        """
        samples, frame_flags = self._checked(raw, flags)
        if self.dwells is not None:
            return self.dwells.profiles(samples, frame_flags, cells)
        start, stop = cell_span(cells, len(self.range_m))
        out = np.empty((self._row_count(samples), 4, stop - start), np.complex64)
        velocity = residual = None
        if (doppler := self._polarizer_doppler) is None:
            self._compressor.fill_profiles(samples, frame_flags, start, out)
        else:
            velocity, residual = doppler.fill_profiles(samples, frame_flags, start, out)
        range_m = self.range_m[start:stop]
        return Profiles(range_m, matrices_of(out), self._row_flags(frame_flags), velocity, residual)

    def spectra(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Spectra:
        """Return the scattering matrix at each radio frequency, with no window.

        Neither the range law nor Doppler mode applies, because both work cell by cell.

        Parameters
        ----------
        raw : array_like
            The beat signal, ``[frame, sweep, sample]``.
        flags : array_like, optional
            ``[frame]`` of :class:`Quality` bits for faults that the caller already knows of.

        Returns
        -------
        Spectra
            ``matrices[row, frequency, receive, transmit]``, with a row for each ``average`` frames.

        Raises
        ------
        RadarInputError
            If an argument has the wrong shape or type.
        """
        samples, frame_flags = self._checked(raw, flags)
        out = np.empty((self._row_count(samples), 4, len(self.frequency_hz)), np.complex64)
        self._compressor.fill_spectra(samples, frame_flags, out)
        row_flags = self._row_flags(frame_flags)
        return Spectra(self.frequency_hz, matrices_of(out), row_flags, self.radar.range_offset_m)

    def doppler_spectrum(
        self,
        raw: ArrayLike,
        cells: slice | None = None,
        bins: int | None = None,
        *,
        window: str = "hann",
        flags: ArrayLike | None = None,
    ) -> DopplerSpectrum:
        """Return the total power of the matrix against velocity, in each range cell.

        A polarizer's swing is taken out with the cell's own matrix. So a second target in the cell
        shows sharply only if its matrix is similar, as is true of the drops in rain.

        Parameters
        ----------
        raw : array_like
            The beat signal, ``[frame, sweep, sample]``.
        cells : slice, optional
            The cells to keep, as a slice of ``range_m``. The default is all of them.
        bins : int, optional
            The number of velocities. The default gives the axis :attr:`velocity_m_s`.
        window : str
            The window across each dwell.
        flags : array_like, optional
            ``[frame]`` of :class:`Quality` bits for faults that the caller already knows of.

        Returns
        -------
        DopplerSpectrum
            ``power[dwell, cell, bin]``, with its axes.

        Raises
        ------
        RadarInputError
            If the processor is not in Doppler mode, or an argument is not valid.
        """
        samples, frame_flags = self._checked(raw, flags)
        if self.dwells is not None:
            return self.dwells.spectrum(samples, frame_flags, cells, bins, window)
        doppler = self._need_polarizer_doppler()
        start, stop = cell_span(cells, len(self.range_m))
        sweeps = self.average * self.radar.frame_shape[0]
        axis = self.velocity_m_s
        if bins is not None:
            axis = self._velocities(whole("bins", bins, sweeps, _MAX_BINS))
        make_window(window, sweeps)  # a bad name is refused even if no frame is usable
        power = np.full((self._row_count(samples), stop - start, len(axis)), np.nan, np.float32)

        def keep(row: int, dwell: PolarizerDwell) -> None:
            periods = min(self.average, len(samples) - row * self.average)
            power[row] = doppler.spectrum(dwell, periods, len(axis), window)

        doppler.each_dwell(samples, frame_flags, start, stop, keep)
        return DopplerSpectrum(self.range_m[start:stop], axis, power, self._row_flags(frame_flags))

    def measure_background(
        self, raw: ArrayLike, *, flags: ArrayLike | None = None
    ) -> NDArray[np.complex64]:
        """Return the mean echo of an empty scene, to pass to a processor as ``background``.

        Parameters
        ----------
        raw : array_like
            The beat signal of the empty scene, ``[frame, sweep, sample]``.
        flags : array_like, optional
            ``[frame]`` of :class:`Quality` bits for faults that the caller already knows of.

        Returns
        -------
        ndarray
            The complex mean of the unflagged frames, ``[sweep, sample]``.

        Raises
        ------
        RadarInputError
            If every frame is flagged.
        """
        return self._preprocessor.measure_background(*self._checked(raw, flags))

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        """Return the echo of the delay line or the loop channel, which shows the drift.

        Parameters
        ----------
        raw : array_like
            The beat signal, ``[frame, sweep, sample]``.

        Returns
        -------
        ndarray
            The complex echo, ``[frame]``. It is NaN if the radar has neither.
        """
        return self._preprocessor.reference(self._checked(raw, None)[0])

    def sweep_profiles(self) -> SweepProfiles:
        """Return what makes a profile of each sweep of a polarizer's period, before any fit.

        Returns
        -------
        SweepProfiles

        Raises
        ------
        RadarInputError
            If the radar has no polarizer.
        """
        return SweepProfiles(self.radar, self._preprocessor, self._mixing, self.ranging)

    def warnings(self, raw: ArrayLike) -> list[Diagnostic]:
        """Look for faults in these frames that no quality flag describes.

        Parameters
        ----------
        raw : array_like
            The beat signal, ``[frame, sweep, sample]``.

        Returns
        -------
        list of Diagnostic
            A warning if drift is being corrected and an outside echo shares the delay line's cell.
        """
        samples, _ = self._checked(raw, None)
        return [intrusion_warning(self.radar)] if self._preprocessor.has_intrusion(samples) else []

    def _checked(
        self, raw: ArrayLike, flags: ArrayLike | None
    ) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """Return the checked samples, and a private copy of their flags."""
        samples = check_raw(raw, self.radar.frame_shape, ", ".join(self.radar.frame_axes))
        if self.radar.full_beat_band and samples.dtype.kind != "c":
            raise RadarInputError(f"full_beat_band needs complex samples, not {samples.dtype}")
        return samples, check_flags(flags, len(samples))

    def _need_polarizer_doppler(self) -> PolarizerDoppler:
        if self._polarizer_doppler is None:
            raise RadarInputError("the Doppler spectrum needs Doppler mode: turn doppler on")
        return self._polarizer_doppler

    def _velocities(self, bins: int) -> NDArray[np.float64]:
        steps = np.arange(bins, dtype=np.float64) - bins // 2
        return steps * (2 * self.radar.max_velocity_m_s / bins)

    def _row_count(self, samples: NDArray[Any]) -> int:
        return math.ceil(len(samples) / self.average)

    def _row_flags(self, flags: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Return the flags of each row, from those of its frames."""
        return select_frames(flags, self.average)[2]


def _read_only(axis: NDArray[Any]) -> NDArray[np.float64]:
    """Return ``axis``, locked against change because every result shares it."""
    axis.flags.writeable = False
    return axis
