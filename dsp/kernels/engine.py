"""The Python side of the compiled frame loop, :mod:`.frame_loop`.

The chirp, stepped and coherent-on-receive processors each build an :class:`Engine`, and give it
their raw frames. The engine lays the settings out for the loop, gives each thread its own buffers
and FFTW plans, and splits the frames between the threads.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import check_flags, kernel_samples, sample_limits
from ..errors import RadarInputError
from . import frame_loop
from .fft import Transform, aligned, pitch, uncleared, workspace
from .frame_layout import Buffers, LoopSettings, SampleFormat
from .iq_image import Imbalance, Ratios, clipping_flags, image_ratios, without_image
from .pool import run_split

# These chosen sizes affect only speed. One call of the loop takes at most so many samples. Samples
# that must be converted first go in small blocks, which stay in cache. The others go in blocks that
# are just short enough for Ctrl-C to be noticed between them.
_CONVERTED_SAMPLES = 1 << 18
_DIRECT_SAMPLES = 1 << 25
_FEWEST_SAMPLES_PER_THREAD = 1 << 17  # so that the work outweighs the cost of waking a thread
_NO_TRANSFORM = (0, 0)  # stands in for the handle of a transform that the loop never calls
_NO_ZONES = frame_loop.ZoneSums(
    np.zeros((0, 0), "f4"), np.zeros(0, "i8"), np.zeros((0, 0, 0), "f4")
)


@dataclass(frozen=True)
class Signals:
    """Where a radar's signals are in a frame whose leading axes are flattened into rows."""

    echo_rows: tuple[int, ...]
    """The row of each echo, with the receivers of the first pulse before those of the second."""
    reference_rows: tuple[int, ...]
    """The row of each pulse's reference. Empty if the radar has no reference channel."""
    length: int
    """The samples in a row."""
    bins: range
    """The bins of a row's spectrum that lie inside the band. They may start below zero."""
    full_scale: float | None
    """The size of a sample at which the digitiser clips, if that is known."""
    in_time: bool = False
    """Whether the rows are samples in time. If not, they are spectra already."""
    iq_imbalance: Imbalance | None = None
    """The imbalance whose image is taken out of the samples before anything else."""


class EngineOutput(NamedTuple):
    """The result of :meth:`Engine.run`. A group is the ``average`` frames that make one row."""

    values: NDArray[np.complex64]
    """``[group, output, cell or frequency]``."""
    flags: NDArray[np.uint8]
    """``[group]`` of quality bits."""
    reference_power: NDArray[np.float64]
    """``[frame]``: the mean of ``|FFT|²`` inside the band; four times that for real samples."""


class _Balancer:
    """Takes the image of an I/Q imbalance out of raw frames, before the compiled loop gets them.

    A background holds the image of the empty scene too, so it is subtracted here, beforehand.
    """

    def __init__(
        self, signals: Signals, ratios: Ratios, background: NDArray[np.complex64] | None
    ) -> None:
        self._signals, self._ratios = signals, ratios
        self._background: NDArray[Any] | None = None
        """``[echo, bin or sample]``: a spectrum if each pulse has a reference, and else samples."""
        if background is not None:
            spectra = np.zeros((len(signals.echo_rows), signals.length), np.complex64)
            spectra[:, signals.bins] = background.reshape(len(spectra), -1)
            is_fixed_pulse = signals.in_time and not signals.reference_rows
            self._background = np.fft.ifft(spectra) if is_fixed_pulse else spectra

    def apply(self, block: NDArray[Any], flags: NDArray[np.uint8]) -> NDArray[Any]:
        """Return the frames without their background and image. Add clipping to their ``flags``."""
        signals = self._signals
        rows = block.reshape(len(block), -1, signals.length)
        flags |= clipping_flags(
            rows, signals.echo_rows + signals.reference_rows, signals.full_scale
        )
        if (background := self._background) is not None and rows.dtype.kind == "c":
            rows = rows.copy()
            with np.errstate(invalid="ignore", over="ignore"):  # the loop flags such a frame
                if pulses := len(signals.reference_rows):
                    pulse = np.fft.fft(rows[:, signals.reference_rows, None])
                    echoes = np.fft.ifft(pulse * background.reshape(pulses, -1, signals.length))
                    background = echoes.reshape(len(rows), -1, signals.length)
                rows[:, signals.echo_rows] -= background
        return kernel_samples(without_image(rows, self._ratios))


class Engine:
    """Turns raw frames into corrected spectra or profiles.

    Each echo's spectrum is divided by its reference, or ``matched``-filtered with it, and loses
    ``background[echo, bin]``. Groups of ``average`` frames are averaged coherently, and multiplied
    by ``mixing[1 or bin, output, echo]``. If ``gain[cell]`` is given, the result is also windowed,
    transformed to that many cells, and multiplied by the gain. Outputs not ``known`` are NaN.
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
        self._balancer: _Balancer | None = None
        if (ratios := image_ratios(signals.iq_imbalance)) is not None:
            self._balancer, background = _Balancer(signals, ratios, background), None
        self.cells = bins if gain is None else len(gain)
        weights = mixing.transpose(1, 2, 0) * (1.0 if gain is None else window)
        if np.abs(mixing).max(initial=0) > np.finfo(np.float32).max:
            raise RadarInputError("the correction is too large for single precision")
        planes = aligned((outputs, _padded_planes(echoes), pitch(bins)), np.float32)
        planes[:, 0 : 2 * echoes : 2, :bins] = weights.real
        planes[:, 1 : 2 * echoes : 2, :bins] = weights.imag
        subtracted = np.zeros((0, bins)) if background is None else background.reshape(echoes, bins)
        self._settings = LoopSettings(
            rows=np.array(signals.echo_rows + signals.reference_rows, np.int64),
            pulses=len(signals.reference_rows),
            in_time=signals.in_time,
            first_bin=signals.bins.start,
            bins=bins,
            matched=matched,
            window=window.astype(np.float32),
            background=np.stack([subtracted.real, subtracted.imag], 1, dtype=np.float32).reshape(
                -1, bins
            ),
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
        """Process ``raw[frame, ..., sample]``, whose shape has been checked.

        ``flags`` came with the frames. ``cells`` gives the first wanted cell and the one after the
        last. If ``zones`` are given, the loop also fills ``zones.power``.
        """
        settings, frames = self._settings, len(raw)
        start, stop = cells or (0, self.cells)
        given = check_flags(flags, frames)
        groups = math.ceil(frames / settings.average)
        values = uncleared((groups, len(settings.known), stop - start), np.complex64)
        output = EngineOutput(values, np.empty(groups, np.uint8), np.empty(frames))
        if not frames:
            return output
        arguments = start, given, values.view(np.float32), output.flags, output.reference_power
        balancer = self._balancer  # if there is one, it judges the clipping in place of the loop
        full_scale = None if balancer else self._signals.full_scale
        samples, native_type = _sample_format(raw.dtype, full_scale)
        frame_size = raw.size // frames
        direct = native_type and raw.flags.c_contiguous and raw.flags.aligned and not balancer
        frames_per_call = max(1, (_DIRECT_SAMPLES if direct else _CONVERTED_SAMPLES) // frame_size)

        def work(first_group: int, last_group: int) -> None:
            end = min(last_group * settings.average, frames)
            with workspace(self._key, self._build) as (buffers, _):
                for frame in range(first_group * settings.average, end, frames_per_call):
                    block = kernel_samples(raw[frame : min(frame + frames_per_call, end)])
                    if balancer:
                        block = balancer.apply(block, given[frame : frame + len(block)])
                    rows = block.reshape(len(block), -1, block.shape[-1]).view(np.uint8)
                    frame_loop.process(rows, frame, samples, settings, buffers, *arguments, zones)

        fewest_groups = math.ceil(_FEWEST_SAMPLES_PER_THREAD / (frame_size * settings.average))
        run_split(work, groups, threads, fewest_groups)
        return output

    def _build(self) -> tuple[Buffers, object]:
        """Return one thread's buffers, and the transforms that must outlive their handles."""
        signals, settings = self._signals, self._settings
        echoes, width = len(signals.echo_rows), pitch(settings.bins)
        length = signals.length
        # The planes leave room for the mixing's padding. Real signals are transformed in pairs, so
        # an odd number of them also needs room for one spare signal.
        planes = max(_padded_planes(echoes), 2 * len(settings.rows) + 2)
        time, frequency = aligned(length + 1, np.complex64)[:-1], aligned(length + 1, np.complex64)
        band, profile = aligned(self.cells, np.complex64), aligned(self.cells, np.complex64)
        forward = Transform(time, frequency[:-1], "forward") if settings.in_time else None
        inverse = Transform(band, profile, "backward") if settings.invert else None
        buffers = Buffers(
            time=time.view(np.float32),
            frequency=frequency,
            forward=forward.handle if forward else _NO_TRANSFORM,
            band=band.view(np.float32),
            profile=profile.view(np.float32),
            inverse=inverse.handle if inverse else _NO_TRANSFORM,
            planes=aligned((planes, width), np.float32),
            power=aligned(width, np.float32),
            # Even the small buffers take whole cache lines, so that no other thread shares one.
            scale=aligned(pitch(len(settings.rows)), np.float64),
            total=aligned((2 * echoes, settings.bins), np.float64),
            open_average=aligned(8, np.int64),
            all_cells=aligned((4, 2 * self.cells), np.float32),
        )
        return buffers, (forward, inverse)


@functools.lru_cache(maxsize=64)
def _sample_format(dtype: np.dtype[Any], full_scale: float | None) -> tuple[SampleFormat, bool]:
    """Return how the loop reads samples of ``dtype``, and whether they need no conversion."""
    converted = kernel_samples(np.zeros(1, dtype)).dtype
    # The limits are rounded as the samples are, so that a sample at a limit still counts as
    # clipped.
    low, high, zero = (float(np.float32(limit)) for limit in sample_limits(dtype, full_scale))
    is_complex = converted.kind == "c"
    itemsize = converted.itemsize // 2 if is_complex else converted.itemsize
    return SampleFormat(itemsize, is_complex, low, high, zero), converted == dtype


def _padded_planes(echoes: int) -> int:
    """Return the planes for so many echoes: two each, as the loop mixes four echoes at a time."""
    return 8 * math.ceil(echoes / 4)
