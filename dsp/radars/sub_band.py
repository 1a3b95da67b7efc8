"""A processor for one part of a radar's band, built on the processor for the whole band.

The whole-band processor reads the frames, subtracts the background and applies the calibration's
correction, all as usual. Its spectra then lose the antennas' coupling, are cut to the part, and are
windowed and transformed to range. An FM-CW radar's spectrum is its sweep, so its part is a slice of
the sweep. The results are those of a radar that has only the part: its range cells, its noise, and
in Doppler mode its wavelength.

The coupling goes first because it can be 60 dB stronger than the scene. The whole band resolves it
from the scene, whereas the part's wider range response would spread it over the scene.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..capabilities import FieldProcessor, Processor, WarningProcessor
from ..checks import per_frequency
from ..diagnostics import Diagnostic
from ..doppler.base import BaseProcessor
from ..doppler.processor import DwellProcessor
from ..doppler.transform import EchoSource
from ..errors import RadarInputError
from ..gating import range_profiles
from ..ranges import Ranging, cell_span, range_gain, unambiguous_range_m
from ..results import DopplerSpectrum, Fields, Profiles, Spectra
from ..windows import make_window

# A gate that is n resolution cells wide needs n Slepian sequences, and some more to reach its ends.
# With this many, the coupling's sidelobes on the scene fall by about 60 dB even in a part at the
# band's edge. More would remove more, but would also reach further past the gate.
_SPARE_SEQUENCES = 11
# The gate is at most this many cells wide. It is a chosen limit on the work for each frame.
_WIDEST_GATE_CELLS = 256
# The gate may change the amplitude of the nearest wanted echo by this chosen share (0.09 dB). If it
# changes more, it is narrowed by the factor below, and tried again.
_HARMLESS_CHANGE = 0.01
_NARROWING = 0.7


class BandCut:
    """Takes the antennas' coupling out of whole spectra, and cuts them to ``part``.

    The coupling is whatever lies between zero range and ``coupling_m``. The gate is narrowed until
    it leaves alone an echo at ``nearest_m``, and is left out if no gate can do that.

    :func:`..gating.gate` does not serve here. It is renormalised at the band's edges, where it
    removes only about 10 dB of an echo away from its centre, and the first and the last part lie at
    those edges. So the spectrum is projected off the Slepian sequences that span the gate, which
    holds at the edges too, and never amplifies noise.
    """

    def __init__(
        self, whole: Processor, part: slice, window: str, coupling_m: float, nearest_m: float
    ) -> None:
        self.part = part
        self.gated_to_m = -math.inf
        """The range up to which echoes and noise are removed."""
        self._sequences: NDArray[np.complex64] | None = None
        self._count = count = len(whole.frequency_hz)
        self._first_m = float(whole.range_m[0])
        self._unambiguous_m = unambiguous_range_m(whole.frequency_hz)
        cell_m = self._unambiguous_m / count
        start_m = max(self._first_m, -coupling_m) - cell_m / 2
        # A gate over more than half of the range would leave too little to find the noise in.
        stop_m = min(coupling_m, start_m + cell_m * min(_WIDEST_GATE_CELLS, count // 2))
        while stop_m > cell_m / 2 > start_m:
            self._sequences = self._slepians(start_m, stop_m)
            if self._change_of_echo(nearest_m, window) <= _HARMLESS_CHANGE:
                self.gated_to_m = stop_m
                return
            stop_m *= _NARROWING
        self._sequences = None

    def __call__(self, values: NDArray[Any]) -> NDArray[np.complex64]:
        """Return the part of ``values[frame, signal, frequency]``, without the coupling."""
        values = np.ascontiguousarray(values, np.complex64)
        if (sequences := self._sequences) is None:
            return np.ascontiguousarray(values[..., self.part])
        # A frame that is not finite has been flagged, and an element that is not measured is NaN.
        with np.errstate(invalid="ignore", over="ignore"):
            amounts = (values.conj() @ sequences.T).conj()
            return np.asarray(values[..., self.part] - amounts @ sequences[:, self.part])

    def _slepians(self, start_m: float, stop_m: float) -> NDArray[np.complex64]:
        """Return orthonormal ``[sequence, frequency]`` that span the echoes between two ranges.

        They are the eigenvectors of Slepian's tridiagonal matrix with the largest eigenvalues.
        """
        from scipy.linalg import eigh_tridiagonal  # slow to import

        count, share = self._count, (stop_m - start_m) / self._unambiguous_m
        wanted = min(math.ceil(share * count) + _SPARE_SEQUENCES, count)
        index = np.arange(count)
        diagonal = ((count - 1) / 2 - index) ** 2 * np.cos(np.pi * share)
        beside = index[1:] * (count - index[1:]) / 2
        largest = (count - wanted, count - 1)
        _, vectors = eigh_tridiagonal(diagonal, beside, select="i", select_range=largest)
        return np.ascontiguousarray(vectors.T * self._echo((start_m + stop_m) / 2), np.complex64)

    def _echo(self, range_m: float) -> NDArray[np.complex128]:
        """Return ``[frequency]``: the whole spectrum of a unit echo."""
        turns = (range_m - self._first_m) / self._unambiguous_m * np.arange(self._count)
        return np.asarray(np.exp(-2j * np.pi * turns))

    def _change_of_echo(self, range_m: float, window: str) -> float:
        """Return how much the gate changes the peak of a unit echo, in the part's profile."""
        echo = self._echo(range_m)
        kept = self(echo[None, None])[0, 0] / echo[self.part]
        return float(abs(kept @ make_window(window, len(kept)) - 1))


@dataclass(frozen=True, eq=False)
class _GatedRanging(Ranging):
    """A transform to range whose cells are empty up to the end of the coupling's gate."""

    gated_to_m: float

    @cached_property
    def gain(self) -> NDArray[np.float64]:
        return range_gain(self.range_law, self.range_m) * (self.range_m > self.gated_to_m)


class SubBandProcessor(BaseProcessor):
    """Gives what the processor ``whole`` gives, from the frequencies that ``cut`` keeps.

    ``options`` are those that ``whole`` was made with. Each method is that of :class:`Processor`.
    """

    def __init__(self, whole: Processor, cut: BandCut, options: dict[str, Any]) -> None:
        base = cast(BaseProcessor, whole)
        self._whole, self._base, self._cut, self._window = whole, base, cut, options["window"]
        self.radar, self.average = base.radar, base.average
        self.suppress_fixed = base.suppress_fixed
        self.frequency_hz = whole.frequency_hz[cut.part]
        length = len(self.frequency_hz) * base.ranging.padding
        # An FM-CW radar keeps only half of the cells, since the rest are negative ranges.
        cells = np.arange(length if base.ranging.circular else (length + 1) // 2)
        self.range_m = whole.range_m[0] + cells * (unambiguous_range_m(self.frequency_hz) / length)
        self.range_m.flags.writeable = False
        taper = make_window(self._window, len(self.frequency_hz))
        law = base.ranging.range_law
        self.ranging = _GatedRanging(taper, length, self.range_m, law, cut.gated_to_m)
        self.dwells = None
        if base.dwells is not None:
            self.dwells = DwellProcessor(
                _part_of_echoes(base.dwells.echoes, cut),
                self.ranging,
                frames=self.average,
                period_s=options["frame_period_s"],
                suppress_fixed=self.suppress_fixed,
                threads=options["threads"],
            )
        elif options.get("doppler"):
            _refuse_polarizer("Doppler mode")

    @property
    def velocity_m_s(self) -> NDArray[np.float64]:
        return np.zeros(0) if self.dwells is None else self.dwells.velocity_m_s

    def spectra(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Spectra:
        whole = self._whole.spectra(raw, flags=flags)
        return dataclasses.replace(
            whole, frequency_hz=self.frequency_hz, matrices=self._part_of(whole.matrices)
        )

    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles:
        if self.dwells is not None:
            return self.dwells.profiles(*self._checked(raw, flags), cells)
        span = slice(*cell_span(cells, len(self.range_m)))
        whole = range_profiles(self.spectra(raw, flags=flags), self._window, self.ranging.padding)
        gain = self.ranging.gain[span].astype(np.float32)
        # The compiled estimators read each element's cells as one run of memory.
        values = np.ascontiguousarray(np.moveaxis(whole.matrices, 1, -1)[..., span] * gain)
        return Profiles(self.range_m[span], np.moveaxis(values, -1, 1), whole.flags)

    def doppler_spectrum(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> DopplerSpectrum:
        return self.need_dwells().spectrum(*self._checked(raw, flags), cells, None, "hann")

    def measure_background(
        self, raw: ArrayLike, *, flags: ArrayLike | None = None
    ) -> NDArray[np.complex64]:
        return self._whole.measure_background(raw, flags=flags)

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        return self._whole.reference(raw)

    def warnings(self, raw: ArrayLike) -> list[Diagnostic]:
        return self._whole.warnings(raw) if isinstance(self._whole, WarningProcessor) else []

    def sweep_profiles(self) -> NoReturn:
        """Refuse the profile of each sweep of a polarizer, which ``weather`` asks for."""
        _refuse_polarizer("weather")

    def _part_of(self, values: NDArray[Any]) -> NDArray[np.complex64]:
        """Return the part of ``values[frame, frequency, a, b]``, without the coupling."""
        frames, count, *shape = values.shape
        part = self._cut(np.moveaxis(values, 1, -1).reshape(frames, math.prod(shape), count))
        return np.moveaxis(part.reshape(frames, *shape, len(self.frequency_hz)), -1, 1)

    def _checked(
        self, raw: ArrayLike, flags: ArrayLike | None
    ) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        return self._base._checked(raw, flags)


class SubBandFieldProcessor(SubBandProcessor):
    """A :class:`SubBandProcessor` that also fits :class:`FieldProcessor`."""

    def fields(
        self, raw: ArrayLike, receive: ArrayLike | None = None, *, flags: ArrayLike | None = None
    ) -> Fields:
        whole = cast(FieldProcessor, self._whole).fields(raw, flags=flags)
        fields = self._part_of(whole.fields)
        if receive is not None:
            matrix = per_frequency("receive", receive, (2, 2), len(self.frequency_hz))
            fields = fields @ matrix.mT.astype(np.complex64)
        return dataclasses.replace(whole, frequency_hz=self.frequency_hz, fields=fields)


def sub_band_processor(whole: Processor, cut: BandCut, options: dict[str, Any]) -> Processor:
    """Return the processor for a part of the band that offers whatever ``whole`` offers."""
    kind = SubBandFieldProcessor if isinstance(whole, FieldProcessor) else SubBandProcessor
    return kind(whole, cut, options)


def _part_of_echoes(echoes: EchoSource, cut: BandCut) -> EchoSource:
    """Return Doppler mode's echoes, with their times and their correction, for the part alone."""

    def read(raw: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[np.complex64]:
        values = echoes.read(raw, flags)
        # Half of a real echo is in its mirror image.
        return cut(values) if np.iscomplexobj(values) else cut(values) * np.float32(2)

    part = cut.part
    steps_from_middle = (part.start + part.stop - len(echoes.frequency_hz)) / 2
    return dataclasses.replace(
        echoes,
        read=read,
        mixing=echoes.mixing if len(echoes.mixing) == 1 else echoes.mixing[part],
        times_s=echoes.times_s + echoes.step_s * steps_from_middle,
        frequency_hz=echoes.frequency_hz[part],
    )


def _refuse_polarizer(what: str) -> NoReturn:
    raise RadarInputError(
        f"band_hz does not work with {what} on a radar with a polarizer, whose motion is fitted "
        "to whole sweeps: leave band_hz out"
    )
