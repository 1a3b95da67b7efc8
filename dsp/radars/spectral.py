"""What the chirp, stepped and coherent-on-receive processors have in common."""

from __future__ import annotations

import functools
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field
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
    """Holds nothing from call to call, and may be called from several threads at once."""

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
    """Take each ``average`` frames as a dwell, and the motion out of each cell's matrix."""
    suppress_fixed: bool = False
    frame_period_s: float | None = None
    """From the start of one frame to the next. Unset: they follow without a pause."""

    frequency_hz: NDArray[np.float64] = field(init=False)
    """The radio frequencies of the spectra, and of a correction that depends on frequency."""
    range_m: NDArray[np.float64] = field(init=False)

    def __post_init__(self) -> None:
        radar, background = self.radar, self.background
        if not isinstance(radar, self._radar_type):
            raise RadarInputError(
                f"a {type(self).__name__} needs a {self._radar_type.__name__}, "
                f"not {type(radar).__name__}"
            )
        signals, elements = self._layout()
        self._threads, padding, average = check_options(self.threads, self.padding, self.average)
        self._signals = signals
        self._range_offset_m = radar.range_offset_m
        self.frequency_hz = radar.frequency_hz
        self.range_m = range_axis(self.frequency_hz, padding) - radar.range_offset_m
        self.frequency_hz.flags.writeable = self.range_m.flags.writeable = (
            False  # results share them
        )
        bins, pulses = len(self.frequency_hz), radar.frame_shape[0]
        self._echo_shape = (pulses, len(signals.echo_rows) // pulses, bins)
        self._window = make_window(self.window, bins)
        self._background = (
            None if background is None else check_background(background, self._echo_shape)
        )
        measured = [bool(elements[:, element].any()) for element in range(4)]
        matrix, known = check_correction(self.correction, bins, measured)
        self._make_engine = functools.partial(
            Engine,
            signals,
            matrix @ elements,
            self._window,
            known=known,
            background=self._background,
            matched=self._matched(),
            average=average,
        )
        self.ranging = Ranging(self._window, len(self.range_m), self.range_m, self.range_law)
        self._profiles = self._make_engine(gain=self.ranging.gain)
        if self.suppress_fixed and not self.doppler:
            raise RadarInputError("suppress_fixed is part of Doppler mode: turn doppler on too")
        self.dwells = self._make_dwells(matrix @ elements, known, average) if self.doppler else None

    @property
    def velocity_m_s(self) -> NDArray[np.float64]:
        """``[bin]``: the axis of :meth:`doppler_spectrum`. Empty outside Doppler mode."""
        return np.zeros(0) if self.dwells is None else self.dwells.velocity_m_s

    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles:
        """Matrices against range, for all cells or for ``cells`` only.

        An echo ``S exp(-j4πfr/c)`` peaks at ``|S|``, with its phase at ``frequency_hz[0]``.
        ``flags[frame]`` are :class:`Quality` bits that only the samples' reader could see.
        """
        if self.dwells is not None:
            return self.dwells.profiles(*self._checked(raw, flags), cells)
        start, stop = cell_span(cells, len(self.range_m))
        values, found, _ = self._profiles.run(self._check(raw), self._threads, flags, (start, stop))
        return Profiles(self.range_m[start:stop], matrices_of(values), found)

    def spectra(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Spectra:
        """Matrices against radio frequency, without the window or the range law."""
        values, found, _ = self._spectra.run(self._check(raw), self._threads, flags)
        return Spectra(self.frequency_hz, matrices_of(values), found, self._range_offset_m)

    def doppler_spectrum(
        self,
        raw: ArrayLike,
        cells: slice | None = None,
        bins: int | None = None,
        *,
        window: str = "hann",
        flags: ArrayLike | None = None,
    ) -> DopplerSpectrum:
        """The span against velocity in each cell, with ``window`` across each dwell."""
        return self.need_dwells().spectrum(*self._checked(raw, flags), cells, bins, window)

    def measure_background(
        self, raw: ArrayLike, *, flags: ArrayLike | None = None
    ) -> NDArray[np.complex64]:
        """The mean ``[transmit, receiver, frequency]`` of an empty scene, for ``background=``.

        It holds for any window, padding, compression and correction.
        """
        array = self._check(raw)
        if not len(array):
            raise RadarInputError("a background needs at least one frame")
        unit = np.eye(len(self._signals.echo_rows))[None]
        engine = Engine(self._signals, unit, self._window, average=len(array))
        output = engine.run(array, 1, flags)
        background = output.values.reshape(self._echo_shape)
        dead = bool(self._signals.reference_rows) and np.isnan(output.reference_power).all()
        if dead or not np.isfinite(background).all():
            cause = Quality(int(output.flags[0]) & UNUSABLE).name
            raise RadarInputError(f"no frame can serve as a background: they are flagged {cause}")
        return background

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        """``[frame]`` of NaN: this radar has no reference channel to watch for drift."""
        return np.full(len(self._check(raw)), complex(np.nan, np.nan))

    def _profiles_with_zone_powers(
        self,
        raw: NDArray[Any],
        cells: slice,
        flags: ArrayLike | None,
        weights: NDArray[np.float32],
        edges: NDArray[np.int64],
    ) -> tuple[Profiles, NDArray[np.float32]] | None:
        if self.doppler or self.average > 1:
            return None
        start, stop = cell_span(cells, len(self.range_m))
        samples = self._check(raw)
        zones = ZoneSums(weights, edges, np.empty((len(samples), 4, len(weights)), np.float32))
        values, found, _ = self._profiles.run(samples, self._threads, flags, (start, stop), zones)
        return Profiles(self.range_m[start:stop], matrices_of(values), found), zones.power

    @abstractmethod
    def _layout(self) -> tuple[Signals, NDArray[Any]]:
        """A frame's signals, and ``[1 or frequency, 4, echo]``: its echoes as ``vec Z``."""

    def _matched(self) -> bool:
        return False

    @functools.cached_property
    def _spectra(self) -> Engine:
        return self._make_engine()

    def _make_dwells(
        self, mixing: NDArray[Any], known: NDArray[np.bool_], frames: int
    ) -> DwellProcessor:
        radar, (pulses, receivers, bins) = self.radar, self._echo_shape
        if not radar.keeps_phase:
            raise RadarInputError(NO_PHASE)
        unit = np.eye(pulses * receivers)[None]
        plain = Engine(
            self._signals, unit, self._window, background=self._background, matched=self._matched()
        )

        def read(raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[np.complex64]:
            values, flags[:], _ = plain.run(raw, 1, flags)
            return values

        turn_s = radar.frame_duration_s / pulses
        times_s = np.repeat(np.arange(pulses) * turn_s, receivers)
        step_s = np.full(len(times_s), turn_s / bins if radar.sweeps_are_spectra else 0.0)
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
        array = self._check(raw)
        return array, check_flags(flags, len(array))

    def _check(self, raw: ArrayLike) -> NDArray[Any]:
        array = check_raw(raw, self.radar.frame_shape, ", ".join(self.radar.frame_axes))
        if array.dtype.kind != "c" and (cause := self._needs_complex()):
            raise RadarInputError(f"{cause}, so the samples must be complex, but are {array.dtype}")
        return array

    def _needs_complex(self) -> str | None:
        return "a stepped sweep holds amplitude and phase"
