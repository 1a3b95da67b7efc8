"""The compiled loop of the chirp, stepped and coherent-on-receive processors.

One frame at a time goes from samples to its result, so the work stays in cache and no number
depends on the frames around it. Spectra are *planes*: rows ``2i`` and ``2i + 1`` of a float32
array are the real and imaginary parts of signal ``i``, which lets the loops vectorise.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..results import Quality
from .frame_rank import CLEAN, EMPTY, NOISY_REFERENCE, average_flags, frame_rank
from .jit import call, kernel, subroutine, summing_subroutine
from .zone_power import sum_zones

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]

NULL_FLOOR = 1e-4
"""Reference bins below this share of the band's mean power are not divided by in full."""
_NOISE_ROUGHNESS = 0.6  # see _reference_power: a chirp gives nearly 0, and noise 1
_FEWEST_BINS_FOR_ROUGHNESS = 32

_CLIPPED = int(Quality.CLIPPED)
_DEAD_REFERENCE = int(Quality.DEAD_REFERENCE)
_NOT_FINITE = int(Quality.NOT_FINITE)


class SampleFormat(NamedTuple):
    """How to read the raw bytes."""

    itemsize: int
    """1 for int8, 2 for int16, 4 for float32 and complex64."""
    is_complex: bool
    low: float
    high: float
    zero: float


class LoopSettings(NamedTuple):
    """What is done to every frame."""

    rows: NDArray[np.int64]
    """``[signal]``: its row in a frame. The echoes come first, then each pulse's reference."""
    pulses: int
    """The number of references."""
    in_time: bool
    """If not, the rows are spectra already."""
    first_bin: int
    bins: int
    matched: bool
    window: Floats
    background: Floats
    """Planes of the echoes, or no rows."""
    mixing: Floats
    """``[output, plane, bin]``, for the echoes padded to a multiple of four."""
    gain: Floats
    """``[2 * cell]``: the range law's factor for each float of a profile."""
    known: Floats
    """``[output]``: one, or NaN if it is not measured."""
    invert: bool
    average: int


class Buffers(NamedTuple):
    """One thread's memory. ``time``, ``band`` and ``profile`` are complex, as pairs of floats."""

    time: Floats
    frequency: Complexes
    """The transform of ``time``, and room to repeat its first bin."""
    forward: tuple[int, int]
    band: Floats
    """What ``inverse`` turns into ``profile``: zero past the last bin."""
    profile: Floats
    inverse: tuple[int, int]
    planes: Floats
    power: Floats
    scale: NDArray[np.float64]
    """``[signal]``: what the planes must be multiplied by to be in the samples' units."""
    total: NDArray[np.float64]
    group: NDArray[np.int64]
    """The open average's rank, count and flags."""
    whole: Floats
    """``[4, 2 * cell]``: a row of the result over all its cells."""


class ZoneSums(NamedTuple):
    """Asks the loop to sum each profile's power over zones, while the profile is in cache."""

    weights: Floats
    """From :func:`.zone_power.zone_weights`."""
    edges: NDArray[np.int64]
    power: Floats
    """``[group, output, zone]``, which the loop fills. With no rows, nothing is summed."""


@subroutine
def _integer_extremes(row: NDArray[Any]) -> tuple[float, float]:
    low = high = row[0]
    for i in range(len(row)):
        low, high = min(low, row[i]), max(high, row[i])
    return float(low), float(high)


@subroutine
def _ordered(bits: Any) -> Any:
    """Map the bits of floats to integers in the same order, and back."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@subroutine
def _float_extremes(bits: NDArray[np.int32]) -> tuple[float, float]:
    # As integers, because that vectorises and cannot pass over a NaN.
    low = high = _ordered(bits[0])
    for i in range(len(bits)):
        key = _ordered(bits[i])
        low, high = min(low, key), max(high, key)
    return (
        float(np.int32(_ordered(low)).view(np.float32)),
        float(np.int32(_ordered(high)).view(np.float32)),
    )


@subroutine
def _inspect(
    frame: NDArray[np.uint8], samples: SampleFormat, rows: Any, pulses: int, scale: Any
) -> int:
    """Return the flags that the samples show, and write each signal's size as a power of two."""
    flags = 0
    for signal in range(len(rows)):
        row = frame[rows[signal]]
        if samples.itemsize == 1:
            low, high = _integer_extremes(row.view(np.int8))
        elif samples.itemsize == 2:
            low, high = _integer_extremes(row.view(np.int16))
        else:
            low, high = _float_extremes(row.view(np.int32))
        if not (math.isfinite(low) and math.isfinite(high)):
            flags |= _NOT_FINITE
            continue
        if low <= samples.low or high >= samples.high:
            flags |= _CLIPPED
        size = max(high - samples.zero, samples.zero - low)
        scale[signal] = math.ldexp(1.0, min(math.frexp(size)[1], 126)) if size > 1e-37 else 0.0
        if signal >= len(rows) - pulses and (low == high or scale[signal] == 0):
            flags |= _DEAD_REFERENCE
    return flags


@subroutine
def _pack(a: Any, b: Any, zero: Any, gain_a: Any, gain_b: Any, time: Floats) -> None:
    for i in range(len(a)):
        time[2 * i] = (np.float32(a[i]) - zero) * gain_a
        time[2 * i + 1] = (np.float32(b[i]) - zero) * gain_b


@subroutine
def _unpack(up: Complexes, down: Complexes, planes: Floats, bins: int) -> None:
    """Twice the spectra of two real signals, from bins ``k`` and ``-k`` of ``a + jb``."""
    last = np.uint64(bins - 1)  # an unsigned index needs no check for a negative one
    for k in range(bins):
        plus, minus = up[k], down[last - np.uint64(k)]
        planes[0, k], planes[1, k] = plus.real + minus.real, plus.imag - minus.imag
        planes[2, k], planes[3, k] = plus.imag + minus.imag, minus.real - plus.real


@subroutine
def _split(values: Complexes, planes: Floats, first: Any, count: int) -> None:
    real, imaginary = planes[0][first:], planes[1][first:]
    for k in range(count):
        real[k], imaginary[k] = values[k].real, values[k].imag


@subroutine
def _multiply(source: Floats, factor: Any, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i] * factor


@subroutine
def _reciprocal(scale: float) -> Any:
    return np.float32(1 / scale if scale else 0.0)


@summing_subroutine
def _reference_power(planes: Floats, window: Floats, power: Floats) -> tuple[float, float, float]:
    """The mean power, the windowed mean, and how much neighbouring bins differ."""
    bins = len(window)
    total = weighted = squares = steps = np.float32(0)
    for k in range(bins):
        power[k] = planes[0, k] * planes[0, k] + planes[1, k] * planes[1, k]
        total += power[k]
        weighted += power[k] * window[k]
    for k in range(bins - 1):
        change = power[k + 1] - power[k]
        squares += power[k] * power[k]
        steps += change * change
    return float(total) / bins, float(weighted), float(steps / squares)


@subroutine
def _divide(
    echo: Floats, reference: Floats, power: Floats, bins: int, low: Any, high: Any, factor: Any
) -> None:
    """``echo * conj(reference) * factor / clip(power, low, high)``, in place."""
    for k in range(bins):
        limited = power[k] if power[k] > low else low
        weight = factor / (limited if limited < high else high)
        re, im = echo[0, k], echo[1, k]
        ref_re, ref_im = reference[0, k] * weight, reference[1, k] * weight
        echo[0, k], echo[1, k] = re * ref_re + im * ref_im, im * ref_re - re * ref_im


@subroutine
def _subtract(plane: Floats, background: Floats, power: Floats, slope: Any, level: Any) -> None:
    for k in range(len(background)):
        plane[k] -= background[k] * (slope * power[k] + level)


@subroutine
def _accumulate(source: Floats, total: NDArray[np.float64], first: bool) -> None:
    for plane in range(len(total)):
        for k in range(total.shape[1]):
            total[plane, k] = source[plane, k] + (0.0 if first else total[plane, k])


@subroutine
def _take_mean(total: NDArray[np.float64], count: int, target: Floats) -> None:
    share = 1 / count
    for plane in range(len(total)):
        for k in range(total.shape[1]):
            target[plane, k] = total[plane, k] * share


@subroutine
def _mix(z: Floats, c: Floats, target: Floats, bins: int) -> None:
    """Add four complex products in every bin to ``target``, which is pairs of floats."""
    for k in range(bins):
        re, im = target[2 * k], target[2 * k + 1]
        for i in range(4):
            re = re + c[2 * i, k] * z[2 * i, k] - c[2 * i + 1, k] * z[2 * i + 1, k]
            im = im + c[2 * i, k] * z[2 * i + 1, k] + c[2 * i + 1, k] * z[2 * i, k]
        target[2 * k], target[2 * k + 1] = re, im


@subroutine
def _fill(target: Floats, value: Any) -> None:
    for i in range(len(target)):
        target[i] = value


@subroutine
def _write(source: Floats, gain: Floats, known: Any, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i] * gain[i] * known


@subroutine
def _transform_complex(frame: NDArray[np.uint8], settings: LoopSettings, work: Buffers) -> None:
    """Each signal's bins inside the band."""
    first, bins, frequency = settings.first_bin, settings.bins, work.frequency
    below = min(max(-first, 0), bins)
    for signal in range(len(settings.rows)):
        row, planes = frame[settings.rows[signal]], work.planes[2 * signal :]
        if settings.in_time:
            _multiply(row.view(np.float32), _reciprocal(work.scale[signal]), work.time)
            call(work.forward[0], work.forward[1])
            _split(frequency[len(frequency) - 1 + first :], planes, np.intp(0), below)
            _split(frequency[max(first, 0) :], planes, below, bins - below)
        else:
            _multiply(row.view(np.float32), np.float32(1), frequency.view(np.float32))
            _split(frequency, planes, np.intp(0), bins)


@subroutine
def _transform_real(
    frame: NDArray[np.uint8], samples: SampleFormat, settings: LoopSettings, work: Buffers
) -> None:
    """Twice each signal's bins inside the band, from one complex transform for every two.

    Each is first brought to the same size, so a strong one's rounding cannot bury a weak one.
    """
    rows, first, bins, time = settings.rows, settings.first_bin, settings.bins, work.time
    zero, frequency, length = np.float32(samples.zero), work.frequency, len(time) // 2
    for a in range(0, len(rows), 2):
        b = min(a + 1, len(rows) - 1)
        row_a, row_b = frame[rows[a]], frame[rows[b]]
        gain_a, gain_b = _reciprocal(work.scale[a]), _reciprocal(work.scale[b])
        if samples.itemsize == 1:
            _pack(row_a.view(np.int8), row_b.view(np.int8), zero, gain_a, gain_b, time)
        elif samples.itemsize == 2:
            _pack(row_a.view(np.int16), row_b.view(np.int16), zero, gain_a, gain_b, time)
        else:
            _pack(row_a.view(np.float32), row_b.view(np.float32), zero, gain_a, gain_b, time)
        call(work.forward[0], work.forward[1])
        frequency[length] = frequency[0]
        mirrored = frequency[length - first - bins + 1 :]
        _unpack(frequency[first:], mirrored, work.planes[2 * a :], bins)


@subroutine
def _compress(settings: LoopSettings, work: Buffers) -> tuple[int, float]:
    """Take the pulse and the background out. Gives the references' rank and mean power."""
    planes, power, scale, background = work.planes, work.power, work.scale, settings.background
    pulses, echo_count = max(settings.pulses, 1), len(settings.rows) - settings.pulses
    receivers = echo_count // pulses
    rank, level = CLEAN, 0.0
    for pulse in range(pulses):
        own = range(pulse * receivers, (pulse + 1) * receivers)
        slope, constant = np.float32(0), np.float32(1)
        if settings.pulses:
            reference, unit = planes[2 * (echo_count + pulse) :], scale[echo_count + pulse]
            mean, weighted, roughness = _reference_power(reference, settings.window, power)
            level += mean * unit * unit / pulses
            # Scaled samples reach 0.5, so less than this is rounding error.
            if not min(mean, weighted) > 1e-12 * len(work.time):
                rank = EMPTY
            elif roughness > _NOISE_ROUGHNESS and settings.bins >= _FEWEST_BINS_FOR_ROUGHNESS:
                rank = max(rank, NOISY_REFERENCE)
            low, high = np.float32(NULL_FLOOR * mean), np.float32(np.inf)
            if settings.matched:
                low = high = np.float32(weighted)
                slope, constant = np.float32(1 / weighted), np.float32(0)
            for i in own:
                factor = np.float32(scale[i] / unit)
                _divide(planes[2 * i :], reference, power, settings.bins, low, high, factor)
        elif settings.in_time:  # the mixing holds the stored pulse
            for plane in range(2 * echo_count):
                _multiply(planes[plane], np.float32(scale[plane // 2]), planes[plane])
        for plane in range(2 * own.start, min(2 * own.stop, len(background))):
            _subtract(planes[plane], background[plane], power, slope, constant)
    return rank, level


@subroutine
def _finish(settings: LoopSettings, work: Buffers, first_cell: int, result: Floats) -> None:
    """Correct, window, invert and write one row of the result."""
    planes, mixing, band = work.planes, settings.mixing, work.band
    source = (work.profile if settings.invert else band)[2 * first_cell :]
    for output in range(len(result)):
        _fill(band[: 2 * settings.bins], np.float32(0))
        for plane in range(0, mixing.shape[1], 8):
            _mix(planes[plane:], mixing[output][plane:], band, settings.bins)
        if settings.invert:
            call(work.inverse[0], work.inverse[1])
        _write(source, settings.gain[2 * first_cell :], settings.known[output], result[output])


@subroutine
def _keep_span(whole: Floats, first_cell: int, result: Floats) -> None:
    for output in range(len(result)):
        _multiply(whole[output, 2 * first_cell :][: result.shape[1]], np.float32(1), result[output])


@kernel
def process(
    raw: NDArray[np.uint8],
    first_frame: int,
    samples: SampleFormat,
    settings: LoopSettings,
    work: Buffers,
    first_cell: int,
    given: NDArray[np.uint8],
    result: Floats,
    flags: NDArray[np.uint8],
    levels: NDArray[np.float64],
    zones: ZoneSums,
) -> None:
    """Process ``raw[frame, row, byte]``, which starts at ``first_frame`` of ``len(levels)``.

    ``given[frame]`` are the flags that came with the samples. It fills ``flags[group]``,
    ``result[group, output, 2 * cell]`` and ``levels[frame]``. An average that is still open at
    the end stays in ``work`` for the next call.
    """
    average, group = settings.average, work.group
    for index in range(first_frame, first_frame + len(raw)):
        frame = raw[index - first_frame]
        found = given[index] | _inspect(frame, samples, settings.rows, settings.pulses, work.scale)
        rank = frame_rank(found)
        levels[index] = np.nan
        if rank != EMPTY:
            if samples.is_complex:
                _transform_complex(frame, settings, work)
            else:
                _transform_real(frame, samples, settings, work)
            reference_rank, levels[index] = _compress(settings, work)
            if reference_rank != CLEAN:
                found, rank = found | _DEAD_REFERENCE, reference_rank
                levels[index] = np.nan

        if index % average == 0:
            group[0], group[1], group[2] = EMPTY, 0, 0
        group[2] |= found
        if rank < group[0]:
            group[0], group[1] = rank, 0
        if rank == group[0] and rank != EMPTY:
            if average > 1:
                _accumulate(work.planes, work.total, group[1] == 0)
            group[1] += 1
        if (index + 1) % average and index + 1 < len(levels):
            continue

        row, count = index // average, group[1]
        flags[row] = average_flags(group[2], count, average)
        summing = len(zones.power) > 0
        # The zones cover all the cells. If fewer are wanted, the whole profile is made aside.
        aside = summing and result.shape[2] < work.whole.shape[1]
        target = work.whole if aside else result[row]
        if count == 0:
            for output in range(len(target)):
                _fill(target[output], np.float32(np.nan))
        else:
            if average > 1:
                _take_mean(work.total, count, work.planes)
            _finish(settings, work, 0 if aside else first_cell, target)
        if summing:
            sum_zones(target, zones.weights, zones.edges, zones.power[row])
        if aside:
            _keep_span(target, first_cell, result[row])
