"""FM-CW range compression outside Doppler mode: from raw frames to profiles or spectra.

The preprocessor gives a complex *beat signal* for each unknown element of a frame. This module
takes the coherent mean of each ``average`` frames, which is one *row* of the result, and runs the
kernels that apply the correction and the range FFT. Threads share out whole rows, and each works
through its rows in blocks that fit the CPU's cache. The FM-CW processor checks the input first.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...estimators.coherent_average import average_frames
from ...kernels.fft import Direction, Transform, aligned, workspace
from ...kernels.pool import run_split
from ...ranges import Ranging
from . import kernels
from .description import FmcwDescription
from .frames import FramePreprocessor
from .mixing import ElementMixing

# A thread is given at least so many blocks. It is a chosen value, under which handing the work over
# would cost too much of what the thread saves.
_MIN_BLOCKS_PER_THREAD = 2


def cell_count(radar: FmcwDescription, length: int) -> int:
    """Return how many bins of an FFT of ``length`` are range cells, and not negative ranges."""
    return length if radar.full_beat_band else (length + 1) // 2


class RangeCompressor:
    """Fills arrays of profiles or spectra from ``samples[frame, sweep, n]``.

    Its methods add the faults that they find to the ``flags[frame]`` that they are given.
    """

    def __init__(
        self,
        radar: FmcwDescription,
        preprocessor: FramePreprocessor,
        mixing: ElementMixing,
        ranging: Ranging,
        average: int,
        threads: int,
    ) -> None:
        self._radar = radar
        self._preprocessor = preprocessor
        self._average = average
        self._threads = threads
        self._min_rows_per_thread = max(
            _MIN_BLOCKS_PER_THREAD * preprocessor.block_frames // average, 1
        )
        self._beats_shape = (len(preprocessor.reader.fit), radar.samples_per_sweep)
        self._profile_shape = (mixing.transform_count, ranging.length)
        self._to_spectra = mixing.for_spectra()
        self._before, self._after = mixing.for_profiles(ranging.window, ranging.gain)

    def plan(self) -> None:
        """Plan the FFT for profiles, so that the first frame does not wait for that."""
        with self._transform(self._profile_shape, "backward"):
            pass

    def fill_profiles(
        self,
        samples: NDArray[Any],
        flags: NDArray[np.uint8],
        start: int,
        out: NDArray[np.complex64],
    ) -> None:
        """Fill ``out[row, element, cell]`` with the profiles from the cell ``start`` on."""

        def work(first: int, last: int) -> None:
            with self._transform(self._profile_shape, "backward") as transform:
                plan = (transform.handle, transform.source, transform.target)
                for rows, beats in self._averaged_beats(samples, flags, first, last):
                    kernels.compress(beats, self._before, plan, self._after, start, out[rows])

        run_split(work, len(out), self._threads, self._min_rows_per_thread)

    def fill_spectra(
        self, samples: NDArray[Any], flags: NDArray[np.uint8], out: NDArray[np.complex64]
    ) -> None:
        """Fill ``out[row, element, frequency]`` with the spectra.

        A beat signal is a spectrum already, except for its negative ranges, where real samples have
        the mirror image of every echo. An FFT to range and back removes those.
        """
        count = self._radar.samples_per_sweep
        shape = (self._preprocessor.block_frames, *self._beats_shape)

        def work(first: int, last: int) -> None:
            with (
                self._transform(shape, "backward") as to_range,
                self._transform(shape, "forward") as to_frequency,
            ):
                for rows, beats in self._averaged_beats(samples, flags, first, last):
                    if not self._radar.full_beat_band:
                        to_range.source[: len(beats)] = beats
                        to_range.execute()
                        np.multiply(to_range.target, np.float32(1 / count), out=to_frequency.source)
                        to_frequency.source[..., cell_count(self._radar, count) :] = 0
                        to_frequency.execute()
                        beats = to_frequency.target
                    kernels.mix(beats, self._to_spectra, out[rows])

        run_split(work, len(out), self._threads, self._min_rows_per_thread)

    def _averaged_beats(
        self, samples: NDArray[Any], flags: NDArray[np.uint8], first: int, last: int
    ) -> Iterator[tuple[slice, NDArray[np.complex64]]]:
        """Yield the rows ``first:last`` in blocks: their slice, and ``beats[row, unknown, n]``.

        Each block overwrites the array of the one before.
        """
        block = self._preprocessor.block_frames
        average = self._average
        # The frames of so many rows are preprocessed at once. They make up about one block.
        rows_at_once = max(block // average, 1)
        most_frames = min(rows_at_once * average, len(samples))
        beats = np.empty((most_frames, *self._beats_shape), np.complex64)
        means = np.empty((block, *self._beats_shape), np.complex64) if average > 1 else beats
        for block_start in range(first, last, block):
            block_stop = min(block_start + block, last)
            for start in range(block_start, block_stop, rows_at_once):
                stop = min(start + rows_at_once, block_stop)
                frames = slice(start * average, stop * average)
                raw, frame_flags = samples[frames], flags[frames]
                self._preprocessor.fill_beats(raw, frame_flags, beats[: len(raw)])
                if average > 1:
                    mean, _ = average_frames(beats[: len(raw)], frame_flags, average)
                    means[start - block_start : stop - block_start] = mean
            yield slice(block_start, block_stop), means[: block_stop - block_start]

    def _transform(
        self, shape: tuple[int, ...], direction: Direction
    ) -> AbstractContextManager[Transform]:
        """Borrow an FFT plan and its arrays, which no other thread uses meanwhile."""

        def build() -> Transform:
            return Transform(aligned(shape, np.complex64), aligned(shape, np.complex64), direction)

        # The sweep's length is in the key because the padding beyond it has to stay zero.
        return workspace(("fmcw", shape, self._radar.samples_per_sweep, direction), build)
