"""The base of the chirp, stepped and coherent-on-receive processors.

All three radars give each echo as a spectrum: a chirp radar after pulse compression, and the other
two directly. From there the processing is the same:

1. Subtract the background, and take the coherent mean of each ``average`` frames.
2. Combine the echoes into ``vec Z``, the measured (hh, hv, vh, vv), and multiply that by the
calibration's correction. The two matrices are merged into one beforehand.
3. Apply the window, and take the inverse FFT to get a range profile.

A subclass says where its echoes are in a frame, and how they combine. This module checks the
options and builds the tables. The compiled ``Engine`` then does the work, or in Doppler mode a
``DwellProcessor``.
"""

from __future__ import annotations

import functools
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..capabilities import BaseRadar
from ..checks import check_background, check_correction, check_flags, check_options, check_raw
from ..doppler.base import NO_PHASE, BaseProcessor
from ..doppler.processor import DwellProcessor
from ..doppler.transform import EchoSource
from ..errors import RadarInputError
from ..kernels.engine import Engine, Signals
from ..kernels.frame_loop import ZoneSums
from ..ranges import Ranging, cell_span, range_axis
from ..results import UNUSABLE, DopplerSpectrum, Profiles, Quality, Spectra, matrices_of
from ..windows import make_window


@dataclass(eq=False, repr=False)
class SpectralProcessor(BaseProcessor):
    """Turns raw frames into scattering matrices, for radars whose echoes are spectra.

    A processor keeps nothing from call to call, and several threads may call it at once.
    :class:`~sinclair.dsp.ChirpProcessor` describes the options in full.
    """

    _radar_type: ClassVar[type[BaseRadar]]

    radar: BaseRadar
    window: str = "hann"
    correction: ArrayLike | None = None
    threads: int = 1
    _: KW_ONLY
    padding: int = 1
    average: int = 1
    background: ArrayLike | None = None
    range_law: str = "off"
    doppler: bool = False
    suppress_fixed: bool = False
    frame_period_s: float | None = None

    frequency_hz: NDArray[np.float64] = field(init=False)
    """``[frequency]``: the axis of :meth:`spectra`, and of a correction for each frequency."""
    range_m: NDArray[np.float64] = field(init=False)
    """``[cell]``: the axis of :meth:`profiles`."""

    def __post_init__(self) -> None:
        radar = self.radar
        if not isinstance(radar, self._radar_type):
            raise RadarInputError(
                f"a {type(self).__name__} needs a {self._radar_type.__name__}, "
                f"not {type(radar).__name__}"
            )
        signals, elements = self._echo_layout()
        signals = replace(signals, iq_imbalance=radar.iq_imbalance)
        self._threads, padding, average = check_options(self.threads, self.padding, self.average)
        self._signals = signals
        self._range_offset_m = radar.range_offset_m
        self.frequency_hz = radar.frequency_hz
        self.range_m = range_axis(self.frequency_hz, padding) - radar.range_offset_m
        # Every result shares these two arrays, so no caller may change them.
        self.frequency_hz.flags.writeable = False
        self.range_m.flags.writeable = False
        bins = len(self.frequency_hz)
        pulses = radar.frame_shape[0]
        self._echo_shape = (pulses, len(signals.echo_rows) // pulses, bins)
        self._window = make_window(self.window, bins)
        self._background = None
        if self.background is not None:
            self._background = check_background(self.background, self._echo_shape)
        measured = [bool(elements[:, element].any()) for element in range(4)]
        matrix, known = check_correction(self.correction, bins, measured)
        self._make_engine = functools.partial(
            Engine,
            signals,
            matrix @ elements,
            self._window,
            known=known,
            background=self._background,
            matched=self._uses_matched_filter(),
            average=average,
        )
        self.ranging = Ranging(self._window, len(self.range_m), self.range_m, self.range_law)
        self._profile_engine = self._make_engine(gain=self.ranging.gain)
        if self.suppress_fixed and not self.doppler:
            raise RadarInputError("suppress_fixed is part of Doppler mode: turn doppler on too")
        self.dwells = self._make_dwells(matrix @ elements, known, average) if self.doppler else None

    @property
    def velocity_m_s(self) -> NDArray[np.float64]:
        """The velocity axis of :meth:`doppler_spectrum`, ``[bin]``. Empty outside Doppler mode."""
        return np.zeros(0) if self.dwells is None else self.dwells.velocity_m_s

    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles:
        """Return the scattering matrix in each range cell.

        An echo ``S·exp(−j4πfr/c)`` peaks at ``|S|``, whatever the window and the padding. Its phase
        is that at ``frequency_hz[0]``.

        Parameters
        ----------
        raw : array_like
            The samples, ``[frame, *radar.frame_shape]``.
        cells : slice, optional
            The cells to keep, as a slice of ``range_m``. The default is all of them.
        flags : array_like, optional
            ``[frame]`` of :class:`Quality` bits for faults that the caller already knows of.

        Returns
        -------
        Profiles
            ``matrices[row, cell, receive, transmit]``, with a row for each ``average`` frames. An
            element that the radar does not measure is NaN.

        Raises
        ------
        RadarInputError
            If an argument has the wrong shape or type.
        """
        if self.dwells is not None:
            return self.dwells.profiles(*self._checked(raw, flags), cells)
        start, stop = cell_span(cells, len(self.range_m))
        values, frame_flags, _ = self._profile_engine.run(
            self._check(raw), self._threads, flags, (start, stop)
        )
        return Profiles(self.range_m[start:stop], matrices_of(values), frame_flags)

    def spectra(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Spectra:
        """Return the scattering matrix at each radio frequency, with no window or range law.

        Parameters
        ----------
        raw : array_like
            The samples, ``[frame, *radar.frame_shape]``.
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
        values, frame_flags, _ = self._spectrum_engine.run(self._check(raw), self._threads, flags)
        return Spectra(self.frequency_hz, matrices_of(values), frame_flags, self._range_offset_m)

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

        Parameters
        ----------
        raw : array_like
            The samples, ``[frame, *radar.frame_shape]``.
        cells : slice, optional
            The cells to keep, as a slice of ``range_m``. The default is all of them.
        bins : int, optional
            The number of velocities, which is at least ``average``. The default gives the axis
            :attr:`velocity_m_s`.
        window : str
            The window across the frames of each dwell.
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
        return self.need_dwells().spectrum(*self._checked(raw, flags), cells, bins, window)

    def measure_background(
        self, raw: ArrayLike, *, flags: ArrayLike | None = None
    ) -> NDArray[np.complex64]:
        """Return the mean echo of an empty scene, to pass to a processor as ``background``.

        The result is valid for any window, padding, compression, correction and I/Q imbalance.

        Parameters
        ----------
        raw : array_like
            The samples of the empty scene, ``[frame, *radar.frame_shape]``.
        flags : array_like, optional
            ``[frame]`` of :class:`Quality` bits for faults that the caller already knows of.

        Returns
        -------
        ndarray
            The complex mean, ``[transmit, receiver, frequency]``.

        Raises
        ------
        RadarInputError
            If there is no usable frame.
        """
        array = self._check(raw)
        if not len(array):
            raise RadarInputError("a background needs at least one frame")
        identity = np.eye(len(self._signals.echo_rows))[None]
        as_received = replace(self._signals, iq_imbalance=None)
        engine = Engine(as_received, identity, self._window, average=len(array))
        output = engine.run(array, 1, flags)
        background = output.values.reshape(self._echo_shape)
        reference_is_dead = (
            bool(self._signals.reference_rows) and np.isnan(output.reference_power).all()
        )
        if reference_is_dead or not np.isfinite(background).all():
            cause = Quality(int(output.flags[0]) & UNUSABLE).name
            raise RadarInputError(f"no frame can serve as a background: they are flagged {cause}")
        return background

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        """Return the level of the reference channel or the loop trace, which shows the drift.

        Parameters
        ----------
        raw : array_like
            The samples, ``[frame, *radar.frame_shape]``.

        Returns
        -------
        ndarray
            ``[frame]``: the RMS of that channel inside the band, in the units of the samples. The
            imaginary part is zero, because trigger jitter makes a pulse's phase meaningless. The
            value is NaN for an unusable frame, and for a radar with no such channel.
        """
        array, signals = self._check(raw), self._signals
        if not signals.reference_rows:
            return np.full(len(array), complex(np.nan, np.nan))
        power = self._reference_engine.run(array, self._threads).reference_power
        if not signals.in_time:
            return np.sqrt(power).astype(np.complex128)
        # Parseval's theorem gives the mean square from the mean power in a bin. The engine scales
        # the spectrum of real samples so that a tone has its amplitude A, but its mean square is
        # A²/2.
        power *= len(self.frequency_hz) * (1.0 if array.dtype.kind == "c" else 0.5)
        return (np.sqrt(power) / signals.length).astype(np.complex128)

    @functools.cached_property
    def _reference_engine(self) -> Engine:
        """An engine that measures the reference channel, and makes no matrices."""
        no_outputs = np.zeros((1, 0, len(self._signals.echo_rows)))
        return Engine(self._signals, no_outputs, self._window)

    def _profiles_with_zone_powers(
        self,
        raw: NDArray[Any],
        cells: slice,
        flags: ArrayLike | None,
        weights: NDArray[np.float32],
        edges: NDArray[np.int64],
    ) -> tuple[Profiles, NDArray[np.float32]] | None:
        """Return the profiles and the power in each zone from one pass, if a row is one frame."""
        if self.doppler or self.average > 1:
            return None
        start, stop = cell_span(cells, len(self.range_m))
        samples = self._check(raw)
        zones = ZoneSums(weights, edges, np.empty((len(samples), 4, len(weights)), np.float32))
        values, frame_flags, _ = self._profile_engine.run(
            samples, self._threads, flags, (start, stop), zones
        )
        return Profiles(self.range_m[start:stop], matrices_of(values), frame_flags), zones.power

    @abstractmethod
    def _echo_layout(self) -> tuple[Signals, NDArray[Any]]:
        """Return where a frame's signals are, and the matrix that turns its echoes into ``vec Z``.

        The matrix is ``[1 or frequency, element, echo]``.
        """

    def _uses_matched_filter(self) -> bool:
        return False

    @functools.cached_property
    def _spectrum_engine(self) -> Engine:
        return self._make_engine()

    def _make_dwells(
        self, mixing: NDArray[Any], known: NDArray[np.bool_], frames: int
    ) -> DwellProcessor:
        """Return the processor of Doppler mode, for dwells of so many ``frames``.

        ``mixing[1 or frequency, element, echo]`` turns the echoes into corrected elements, and
        ``known[element]`` says which elements are measured. Motion must be taken out of the echoes
        before they are mixed, so the dwell processor is given them unmixed.
        """
        radar = self.radar
        pulses, receivers, bins = self._echo_shape
        if not radar.keeps_phase:
            raise RadarInputError(NO_PHASE)
        identity = np.eye(pulses * receivers)[None]
        unmixed = Engine(
            self._signals,
            identity,
            self._window,
            background=self._background,
            matched=self._uses_matched_filter(),
        )

        def read(raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[np.complex64]:
            values, flags[:], _ = unmixed.run(raw, 1, flags)
            return values

        interval_s = radar.frame_duration_s / pulses
        times_s = np.repeat(np.arange(pulses) * interval_s, receivers)
        # A stepped sweep measures its frequencies one after another, and a pulse all at once.
        step_s = np.full(len(times_s), interval_s / bins if radar.sweeps_are_spectra else 0.0)
        return DwellProcessor(
            EchoSource(read, mixing, known, times_s, step_s, self.frequency_hz),
            self.ranging,
            frames=frames,
            period_s=radar.frame_duration_s if self.frame_period_s is None else self.frame_period_s,
            suppress_fixed=self.suppress_fixed,
            threads=self._threads,
        )

    def _checked(
        self, raw: ArrayLike, flags: ArrayLike | None
    ) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """Return the checked samples, and a private copy of their flags."""
        array = self._check(raw)
        return array, check_flags(flags, len(array))

    def _check(self, raw: ArrayLike) -> NDArray[Any]:
        array = check_raw(raw, self.radar.frame_shape, ", ".join(self.radar.frame_axes))
        if array.dtype.kind != "c" and (cause := self._why_complex_is_needed()):
            raise RadarInputError(f"{cause}, so the samples must be complex, but are {array.dtype}")
        return array

    def _why_complex_is_needed(self) -> str | None:
        """Return why the samples must be complex, for an error message. None allows real ones."""
        return "a stepped sweep holds amplitude and phase"
