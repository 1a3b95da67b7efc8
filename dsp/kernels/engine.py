"""Runs the compiled loop: its settings, each thread's buffers, and the split between threads."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import check_flags, kernel_samples, sample_limits
from ..errors import RadarInputError
from . import frame_loop
from .fft import Transform, aligned, pitch, uncleared, workspace
from .pool import run_split

_CONVERTED_SAMPLES = 1 << 18  # in one call, if they must be copied first: they stay in cache
_DIRECT_SAMPLES = 1 << 25  # otherwise: few enough for Ctrl-C to be heard
_SAMPLES_WORTH_A_THREAD = 1 << 17
_NO_TRANSFORM = (0, 0)
_NO_ZONES = frame_loop.ZoneSums(
    np.zeros((0, 0), "f4"), np.zeros(0, "i8"), np.zeros((0, 0, 0), "f4")
)


@dataclass(frozen=True)
class Signals:
    """Where a radar's signals are in a frame whose leading axes are flattened into rows."""

    echo_rows: tuple[int, ...]
    """Pulse by pulse."""
    reference_rows: tuple[int, ...]
    """One for each pulse, or none."""
    length: int
    bins: range
    full_scale: float | None
    in_time: bool = False
    """If not, the rows are spectra already."""


class EngineOutput(NamedTuple):
    values: NDArray[np.complex64]
    """``[group, output, cell or frequency]``."""
    flags: NDArray[np.uint8]
    reference_power: NDArray[np.float64]
    """``[frame]``: the mean of ``|FFT|²`` inside the band; four times that for real samples."""


class Engine:
    """Echoes, less ``background[echo, bin]``, averaged, times ``mixing[1 or bin, output, echo]``.

    Given ``gain[cell]``, the result is windowed and transformed to that many cells. Outputs
    that are not ``known`` are NaN.
    """

    def __init__(
        self,
        signals: Signals,
        mixing: NDArray[Any],
        window: NDArray[np.float64],
        *,
        known: NDArray[np.bool_] | None = None,
        gain: NDArray[np.float64] | None = None,
        background: NDArray[np.complex64] | None = None,
        matched: bool = False,
        average: int = 1,
    ) -> None:
        bins, (_, outputs, echoes) = len(signals.bins), mixing.shape
        self._signals = signals
        self.cells = bins if gain is None else len(gain)
        weights = mixing.transpose(1, 2, 0) * (1.0 if gain is None else window)
        if np.abs(mixing).max(initial=0) > np.finfo(np.float32).max:
            raise RadarInputError("the correction is too large for single precision")
        planes = aligned((outputs, _padded_planes(echoes), pitch(bins)), np.float32)
        planes[:, 0 : 2 * echoes : 2, :bins] = weights.real
        planes[:, 1 : 2 * echoes : 2, :bins] = weights.imag
        taken = np.zeros((0, bins)) if background is None else background.reshape(echoes, bins)
        self._settings = frame_loop.LoopSettings(
            rows=np.array(signals.echo_rows + signals.reference_rows, np.int64),
            pulses=len(signals.reference_rows),
            in_time=signals.in_time,
            first_bin=signals.bins.start,
            bins=bins,
            matched=matched,
            window=window.astype(np.float32),
            background=np.stack([taken.real, taken.imag], 1, dtype=np.float32).reshape(-1, bins),
            mixing=planes,
            gain=np.repeat(np.ones(bins) if gain is None else gain, 2).astype(np.float32),
            known=np.where(np.ones(outputs) if known is None else known, 1, np.nan).astype("f4"),
            invert=gain is not None,
            average=average,
        )
        self._key = (Engine, signals, self.cells, gain is not None)
        with workspace(self._key, self._build):  # plan now, not while streaming
            pass

    def run(
        self,
        raw: NDArray[Any],
        threads: int,
        flags: ArrayLike | None = None,
        cells: tuple[int, int] | None = None,
        zones: frame_loop.ZoneSums = _NO_ZONES,
    ) -> EngineOutput:
        """Process ``raw[frame, ..., sample]``, whose shape has been checked."""
        settings, frames = self._settings, len(raw)
        start, stop = cells or (0, self.cells)
        given = check_flags(flags, frames)
        groups = -(-frames // settings.average)
        values = uncleared((groups, len(settings.known), stop - start), np.complex64)
        output = EngineOutput(values, np.empty(groups, np.uint8), np.empty(frames))
        if not frames:
            return output
        arguments = start, given, values.view(np.float32), output.flags, output.reference_power
        samples, as_it_is = _describe(raw.dtype, self._signals.full_scale)
        size, direct = raw.size // frames, as_it_is and raw.flags.c_contiguous and raw.flags.aligned
        step = max(1, (_DIRECT_SAMPLES if direct else _CONVERTED_SAMPLES) // size)

        def work(first_group: int, last_group: int) -> None:
            end = min(last_group * settings.average, frames)
            with workspace(self._key, self._build) as (buffers, _):
                for frame in range(first_group * settings.average, end, step):
                    block = kernel_samples(raw[frame : min(frame + step, end)])
                    rows = block.reshape(len(block), -1, block.shape[-1]).view(np.uint8)
                    frame_loop.process(rows, frame, samples, settings, buffers, *arguments, zones)

        least = -(-_SAMPLES_WORTH_A_THREAD // (size * settings.average))
        run_split(work, groups, threads, least)
        return output

    def _build(self) -> tuple[frame_loop.Buffers, object]:
        """The buffers, and the transforms that their handles point to."""
        signals, settings = self._signals, self._settings
        echoes, width = len(signals.echo_rows), pitch(settings.bins)
        length = signals.length
        # Room for the mixing's padding, and for the partner of a signal that has none.
        planes = max(_padded_planes(echoes), 2 * len(settings.rows) + 2)
        time, frequency = aligned(length + 1, np.complex64)[:-1], aligned(length + 1, np.complex64)
        band, profile = aligned(self.cells, np.complex64), aligned(self.cells, np.complex64)
        forward = Transform(time, frequency[:-1], "forward") if settings.in_time else None
        inverse = Transform(band, profile, "backward") if settings.invert else None
        buffers = frame_loop.Buffers(
            time=time.view(np.float32),
            frequency=frequency,
            forward=forward.handle if forward else _NO_TRANSFORM,
            band=band.view(np.float32),
            profile=profile.view(np.float32),
            inverse=inverse.handle if inverse else _NO_TRANSFORM,
            planes=aligned((planes, width), np.float32),
            power=aligned(width, np.float32),
            # Whole cache lines, which no other thread's buffers can share.
            scale=aligned(pitch(len(settings.rows)), np.float64),
            total=aligned((2 * echoes, settings.bins), np.float64),
            group=aligned(8, np.int64),
            whole=aligned((4, 2 * self.cells), np.float32),
        )
        return buffers, (forward, inverse)


@functools.lru_cache(maxsize=64)
def _describe(
    dtype: np.dtype[Any], full_scale: float | None
) -> tuple[frame_loop.SampleFormat, bool]:
    """How the kernel sees samples of ``dtype``, and whether it takes them as they are."""
    seen = kernel_samples(np.zeros(1, dtype)).dtype
    # The limits are rounded as the samples are, so that one right at a limit still is.
    low, high, zero = (float(np.float32(limit)) for limit in sample_limits(dtype, full_scale))
    return frame_loop.SampleFormat(
        min(seen.itemsize, 4), seen.kind == "c", low, high, zero
    ), seen == dtype


def _padded_planes(echoes: int) -> int:
    return 8 * -(-echoes // 4)
