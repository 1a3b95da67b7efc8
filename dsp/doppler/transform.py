"""The range-Doppler transform: from a dwell's echoes to matrices against range and velocity.

A frame's echoes are measured at different times, so a moving target has a different phase in each.
The calibration's correction mixes the echoes, and would turn that phase into false polarization.
So the Doppler transform comes first, while the echoes are still against frequency::

    X[e, k, f] = Σ over frames m of w[e, m]·echo[m, e, f]·exp(jω[k]·t[e, m])
    S[k, cell] = IFFT over f of (window[f]·Σ over e of mixing[f, e]·X[e, k, f])

``t[e, m]`` is the true time of echo ``e`` in frames from the dwell's middle, ``w`` is the
:mod:`.taper`, and ``ω[k]`` is the phase advance for each frame in bin ``k``. The sum over frames is
an FFT and a phase factor. A *signed bin* counts from zero velocity, and the *fixed part* is the
windowed mean of the frames. :mod:`.processor` and :mod:`.detection` call this module, and its inner
loops are in :mod:`.kernels`.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import ELEMENTS
from ..errors import RadarInputError
from ..kernels.fft import Transform, aligned, pitch, workspace
from ..ranges import Ranging
from . import kernels
from .taper import LEAST_KEPT, Taper

# A cube of more complex values than this chosen limit (32 MiB) is freed after each dwell.
_MOST_KEPT_VALUES = 1 << 22


@dataclass(frozen=True, eq=False)
class EchoSource:
    """How a radar's raw frames become up to four echoes against frequency."""

    read: Callable[[NDArray[Any], NDArray[np.uint8]], NDArray[Any]]
    """Turns raw frames into ``[frame, echo, frequency]``, and adds to the flags that it is given.

    The result is complex64. A real beat signal may be int16 or float32 instead, and then holds half
    of each echo plus its mirror image.
    """
    mixing: NDArray[Any]
    """``[1 or frequency, 4, echo]``: turns the echoes into corrected ``vec S``."""
    known: NDArray[np.bool_]
    """``[4]``: the elements that are measured."""
    times_s: NDArray[np.float64]
    """``[echo]``: when the middle of each echo's band is measured."""
    step_s: NDArray[np.float64]
    """``[echo]``: the time from one frequency to the next higher. Negative if the sweep falls."""
    frequency_hz: NDArray[np.float64]


class _TransformBuffers(NamedTuple):
    """One thread's memory and plans. See :class:`.kernels.Compression` for the last four."""

    cube: NDArray[np.float32]
    """``[echo, row, 2 * column]``: a row for each bin, and a last one for the fixed part."""
    doppler_transforms: list[Transform]
    """``[echo]``: the FFT down the rows of the cube, in place."""
    planes: NDArray[np.float32]
    band: NDArray[np.float32]
    profile: NDArray[np.float32]
    range_transform: Transform


class RangeDopplerTransform:
    """The transform for one radar, whose frames are ``period_s`` apart.

    Its *outputs* are the elements that the radar measures.
    """

    def __init__(self, echoes: EchoSource, ranging: Ranging, period_s: float) -> None:
        self._ranging = ranging
        times, steps = (np.asarray(t, float) / period_s for t in (echoes.times_s, echoes.step_s))
        self.delays: tuple[float, ...] = tuple(times - (times.min() + times.max()) / 2)
        """``[echo]``: each echo's time in frames, from midway between the first and the last."""
        self.elements = np.flatnonzero(echoes.known)
        """``[output]``: which entry of ``vec S`` each output is."""
        self._frequencies = count = len(echoes.frequency_hz)
        self._relative_frequency = echoes.frequency_hz / echoes.frequency_hz.mean()
        self._times_in_sweep = np.outer(steps, np.arange(count) - (count - 1) / 2)
        """``[echo, frequency]``, in frames from the middle of the echo's sweep."""
        self._slopes = np.sign(steps).astype(np.float32)
        self.sweep_share = float(np.abs(steps).max() * count)
        """The share of a frame that a sweep takes."""
        self.triangular = bool(steps.min() < 0 < steps.max())
        """Whether sweeps both rise and fall. Motion shifts the two kinds opposite ways in range."""
        self._mixing = echoes.mixing[:, self.elements].transpose(1, 2, 0) * ranging.window
        if np.abs(echoes.mixing).max() > np.finfo(np.float32).max:
            raise RadarInputError("the correction is too large for single precision")
        self._mixing_planes = aligned((len(self.elements), 8, pitch(count)), np.float32)
        self._mixing_planes[:, 0 : 2 * len(times) : 2, :count] = self._mixing.real
        self._mixing_planes[:, 1 : 2 * len(times) : 2, :count] = self._mixing.imag
        self._rows = functools.lru_cache(maxsize=4)(self._make_rows)

    def spectra(
        self,
        echoes: NDArray[Any],
        taper: Taper,
        remove_fixed: bool,
        first_cell: int,
        gain: NDArray[np.float64],
        out: NDArray[np.complex64],
        middle: int = 0,
    ) -> None:
        """Fill the measured elements of ``out[bin, 4, cell]`` from ``first_cell``, times ``gain``.

        The bins are centred on the signed bin ``middle``. Moving that past the axis gives the right
        phase between the elements to a target that has folded.
        """
        rows = self._rows(taper, 0, False, middle)
        self._run(echoes, taper.weights, taper.bins, remove_fixed, rows, first_cell, gain, out)

    def moving_and_fixed(
        self, echoes: NDArray[Any], taper: Taper, guard: int
    ) -> NDArray[np.complex64]:
        """Return ``[row, output, cell]``: the bins without the fixed part, and then that part.

        The bins run on for ``guard`` more past each end of the axis.
        """
        rows = self._rows(taper, guard, True, 0)
        return self._all_cells(echoes, taper.weights, taper.bins, True, rows)

    def frame_profiles(self, echoes: NDArray[Any], bins: int) -> NDArray[np.complex64]:
        """Return ``[frame, output, cell]``: each frame's profile, with no motion taken out.

        ``bins`` only selects the buffers, so that those of the dwell's own transform are reused.
        """
        frames, count = echoes.shape[:2]
        index = np.repeat(np.arange(frames), 3).reshape(-1, 3)
        no_ramps = np.zeros((0, 2, self._frequencies), np.float32)
        rows = kernels.DopplerRows(
            index, np.ones((frames, count), np.complex64), no_ramps, self._slopes
        )
        return self._all_cells(echoes, None, bins, False, rows)

    def focus(
        self,
        echoes: NDArray[np.complex64],
        taper: Taper,
        doppler_rad: float,
        without_fixed: bool,
        in_sweep: bool,
    ) -> NDArray[np.complex128]:
        """Return ``[output, cell]``: the mid-dwell profile of one unfolded Doppler shift.

        The shift is scaled by each radio frequency, as in a keystone transform, so the sum follows
        the target's range walk. If ``in_sweep``, the motion within each sweep is taken out too,
        which undoes range-Doppler coupling. If the ``echoes`` come ``without_fixed``, the amplitude
        that the target lost with the fixed part is restored.
        """
        shifts_rad = doppler_rad * self._relative_frequency
        sums = np.zeros((echoes.shape[1], 2, self._frequencies))
        phasors = np.stack([np.cos(shifts_rad), np.sin(shifts_rad)])
        kernels.accumulate(echoes, taper.weights, phasors, sums)
        spectra = (sums[:, 0] + 1j * sums[:, 1]) * np.exp(1j * taper.times[:, :1] * shifts_rad)
        if without_fixed:
            # At each frequency, the shift folds to a tone that has kept 1 − H² of its amplitude.
            tones = ((shifts_rad / (2 * np.pi) + 0.5) % 1 - 0.5) * taper.bins
            spectra /= np.maximum(1 - taper.response_at(tones) ** 2, LEAST_KEPT)
        if in_sweep:
            spectra *= np.exp(1j * self._times_in_sweep * shifts_rad)
        band = (self._mixing * spectra).sum(axis=1)
        profiles = np.fft.ifft(band, self._ranging.length, norm="forward")
        return np.asarray(profiles[:, : len(self._ranging.range_m)], np.complex128)

    def _all_cells(
        self,
        echoes: NDArray[Any],
        weights: NDArray[np.float64] | None,
        bins: int,
        remove_fixed: bool,
        rows: kernels.DopplerRows,
    ) -> NDArray[np.complex64]:
        """Return ``[row, output, cell]`` of :meth:`_run`, in all the cells, with no range law."""
        cells = len(self._ranging.range_m)
        out = np.empty((len(rows.places), len(self.elements), cells), np.complex64)
        self._run(echoes, weights, bins, remove_fixed, rows, 0, np.ones(cells), out)
        return out

    def _run(
        self,
        echoes: NDArray[Any],
        weights: NDArray[np.float64] | None,
        bins: int,
        remove_fixed: bool,
        rows: kernels.DopplerRows,
        first_cell: int,
        gain: NDArray[np.float64],
        out: NDArray[np.complex64],
    ) -> None:
        """Transform in Doppler with ``weights[echo, frame]``, and then take ``rows`` to range.

        Without weights there is no Doppler transform, and the rows are the frames themselves.
        """
        packed = echoes.dtype.kind != "c"  # two neighbouring real samples share a complex column
        samples = np.ascontiguousarray(echoes).view(echoes.dtype if packed else np.float32)
        samples.flags.writeable = False  # so that one compiled version serves
        frames, echo_count = echoes.shape[:2]
        factors = np.ones((echo_count, frames)) if weights is None else weights
        outputs = self.elements if out.shape[1] == len(ELEMENTS) else np.arange(len(self.elements))
        with self._borrow(bins, packed) as buffers:
            cube, doppler_transforms, planes, band, profile, range_transform = buffers
            for echo, transform in enumerate(doppler_transforms):
                kernels.weigh(
                    samples, echo, factors[echo].astype(np.float32), remove_fixed, cube[echo]
                )
                if weights is not None:
                    transform.execute()
            work = kernels.Compression(
                self._mixing_planes, planes, band, profile, range_transform.handle
            )
            float_gain = np.repeat(gain, 2).astype(np.float32)
            destination = (outputs, first_cell, float_gain, out.view(np.float32))
            kernels.compress(cube, packed, self._frequencies, rows, work, *destination)

    @contextlib.contextmanager
    def _borrow(self, bins: int, packed: bool) -> Iterator[_TransformBuffers]:
        """Borrow the buffers for a transform of so many bins."""
        echoes, length = len(self.delays), self._ranging.length
        columns = (self._frequencies + 1) // 2 if packed else self._frequencies

        def build() -> _TransformBuffers:
            cube = aligned((echoes, bins + 1, pitch(2 * columns)), np.float32)
            views = [echo.view(np.complex64)[:bins, :columns].T for echo in cube]
            band, profile = aligned((2, 2, pitch(2 * length) // 2), np.complex64)
            return _TransformBuffers(
                cube,
                [Transform(view, view, "backward") for view in views],
                aligned((16, pitch(self._frequencies + 1)), np.float32),
                band.view(np.float32),
                profile.view(np.float32),
                Transform(band[:, :length], profile[:, :length], "backward"),
            )

        if echoes * bins * columns > _MOST_KEPT_VALUES:
            yield build()
        else:
            key = (RangeDopplerTransform, echoes, bins, self._frequencies, packed, length)
            with workspace(key, build) as buffers:
                yield buffers

    def _make_rows(
        self, taper: Taper, guard: int, with_fixed: bool, middle: int
    ) -> kernels.DopplerRows:
        """Return the cube's rows to take to range, with the phases due to the echoes' times."""
        bins = taper.bins
        signed = np.arange(-guard, bins + guard) - bins // 2 + middle
        index = np.stack([signed % bins, -signed % bins], axis=1)
        if with_fixed:
            signed, index = np.append(signed, 0), np.vstack([index, [bins, bins]])
        # Each row goes beside its mirror image, so that the two are fetched from memory only once.
        order = np.lexsort((index.min(axis=1), index[:, 0] == index[:, 1]))
        index = np.column_stack([index[order], order])
        shifts_rad = 2 * np.pi / bins * signed[order]
        phases = np.exp(1j * np.outer(shifts_rad, taper.times[:, 0])).astype(np.complex64)
        # Only triangular sweeps get ramps. Other sweeps shift all the elements alike in range.
        sweep_rad = np.outer(
            shifts_rad if self.triangular else [], self._times_in_sweep[0] * self._slopes[0]
        )
        ramps = np.stack([np.cos(sweep_rad), np.sin(sweep_rad)], axis=1).astype(np.float32)
        return kernels.DopplerRows(index, phases, ramps, self._slopes)
