"""The compiled loop of the chirp, stepped and coherent-on-receive processors.

:mod:`.engine` calls :func:`process`, which takes each frame through these stages:

1. Check the samples for clipping, NaN and a dead reference.
2. Take each signal's FFT, unless it is a spectrum already, and keep the bins inside the band.
3. Compress the pulse, and subtract the background ``B``. With an echo ``E``, its pulse's reference
   ``R`` and the window ``w``, each bin becomes::

       Z = E·R* / max(|R|², NULL_FLOOR·mean|R|²) − B      by division
       Z = (E·R* − B·|R|²) / Σ w·|R|²                     by the matched filter

   Division removes the chirp, its ripple and any drift from pulse to pulse (Nashashibi et al.,
   2002, in docs/methods.md). A radar without a reference channel only subtracts ``B``.
4. Average ``Z`` coherently over a group of frames, using those of the best :mod:`.frame_rank`.
5. Apply the correction ``C``, and for a profile the window, the inverse FFT and the range law::

       profile[output, cell] = gain[cell] · IFFT(w · Σ C[output, echo]·Z[echo])

One frame at a time goes through all the stages, so the work stays in cache and no number depends on
how the frames were cut into blocks. Spectra are kept as *planes*: rows ``2i`` and ``2i + 1`` of a
float32 array are the real and imaginary parts of signal ``i``, which lets the loops vectorise.
Each short loop is a subroutine of its own for the same reason.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..results import Quality
from .frame_layout import Buffers, Complexes, Floats, LoopSettings, SampleFormat
from .frame_rank import CLEAN, EMPTY, NOISY_REFERENCE, average_flags, frame_rank
from .jit import call, inline, kernel, subroutine, summing_subroutine
from .zone_power import sum_zones

Float = np.float32
"""A single-precision number. Passing a Python float instead would make a loop use doubles."""

NULL_FLOOR = 1e-4
"""The least power that a bin is divided by, as a share of the reference's mean: a chosen -40 dB.

A null in the reference would otherwise blow up the noise. A higher floor would distort weak bins.
"""
# A reference's roughness is Σ(P[k+1] − P[k])² / ΣP[k]² over the powers P of its bins. A chirp gives
# nearly 0 and noise gives 1, so the limit is chosen between. Too few bins cannot tell the two
# apart.
_NOISE_ROUGHNESS = 0.6
_FEWEST_BINS_FOR_ROUGHNESS = 32
# Scaled samples reach 0.5 or more, so a reference with less power than this in a bin, for each
# float of the FFT's input, holds only rounding error.
_ROUNDING_POWER = 1e-12
# A signal's scale and its reciprocal must both fit single precision, whose normal numbers start at
# 2⁻¹²⁶, or 1.2e-38. A signal that is smaller than this counts as silent.
_LARGEST_EXPONENT, _SMALLEST_SIGNAL = 126, 1e-37
_RANK, _COUNT, _FLAGS = range(3)
"""The places in :attr:`Buffers.open_average`."""

_CLIPPED = int(Quality.CLIPPED)
_DEAD_REFERENCE = int(Quality.DEAD_REFERENCE)
_NOT_FINITE = int(Quality.NOT_FINITE)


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
def _sortable_bits(bits: Any) -> Any:
    """Map the bits of a float to an integer that sorts as the float does, or map them back."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@subroutine
def _float_extremes(bits: NDArray[np.int32]) -> tuple[float, float]:
    """Return the extremes of floats. Comparing their bits vectorises, and cannot miss a NaN."""
    low = high = _sortable_bits(bits[0])
    for i in range(len(bits)):
        key = _sortable_bits(bits[i])
        low, high = min(low, key), max(high, key)
    return (
        float(np.int32(_sortable_bits(low)).view(np.float32)),
        float(np.int32(_sortable_bits(high)).view(np.float32)),
    )


@subroutine
def _inspect(
    frame: NDArray[np.uint8],
    samples: SampleFormat,
    rows: NDArray[np.int64],
    pulses: int,
    scale: NDArray[np.float64],
) -> int:
    """Return the flags that the samples show. Set ``scale`` to the power of two above each peak."""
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
        exponent = min(math.frexp(size)[1], _LARGEST_EXPONENT)
        scale[signal] = math.ldexp(1.0, exponent) if size > _SMALLEST_SIGNAL else 0.0
        is_reference = signal >= len(rows) - pulses
        if is_reference and (low == high or scale[signal] == 0):
            flags |= _DEAD_REFERENCE
    return flags


@subroutine
def _pack_pair(
    a: NDArray[Any], b: NDArray[Any], zero: Float, gain_a: Float, gain_b: Float, time: Floats
) -> None:
    """Write two real signals as one complex signal ``a + jb``, so that one FFT serves both."""
    for i in range(len(a)):
        time[2 * i] = (np.float32(a[i]) - zero) * gain_a
        time[2 * i + 1] = (np.float32(b[i]) - zero) * gain_b


@subroutine
def _unpack_pair(up: Complexes, down: Complexes, planes: Floats, bins: int) -> None:
    """Write twice the spectra of ``a`` and ``b``, from the FFT ``X`` of ``a + jb``.

    They are ``X[k] + X*[−k]`` and ``(X[k] − X*[−k]) / j``. ``up`` starts at the band's first bin
    ``k``, and ``down`` at its last bin's mirror image ``−k``.
    """
    last = np.uint64(bins - 1)  # an unsigned index needs no check for a negative one
    for k in range(bins):
        plus, minus = up[k], down[last - np.uint64(k)]
        planes[0, k], planes[1, k] = plus.real + minus.real, plus.imag - minus.imag
        planes[2, k], planes[3, k] = plus.imag + minus.imag, minus.real - plus.real


@subroutine
def _to_planes(values: Complexes, planes: Floats, first: Any, count: int) -> None:
    """Write ``count`` complex values to a pair of planes, from bin ``first`` on."""
    real, imaginary = planes[0][first:], planes[1][first:]
    for k in range(count):
        real[k], imaginary[k] = values[k].real, values[k].imag


@subroutine
def _multiply(source: Floats, factor: Float, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i] * factor


@subroutine
def _reciprocal(scale: float) -> Float:
    return np.float32(1 / scale if scale else 0.0)


@summing_subroutine
def _reference_power(planes: Floats, window: Floats, power: Floats) -> tuple[float, float, float]:
    """Set ``power`` to ``|R|²``. Return its mean, its windowed mean and its roughness."""
    bins = len(window)
    total = weighted = squares = changes = np.float32(0)
    for k in range(bins):
        power[k] = planes[0, k] * planes[0, k] + planes[1, k] * planes[1, k]
        total += power[k]
        weighted += power[k] * window[k]
    for k in range(bins - 1):
        change = power[k + 1] - power[k]
        squares += power[k] * power[k]
        changes += change * change
    return float(total) / bins, float(weighted), float(changes / squares)


@subroutine
def _divide(
    echo: Floats,
    reference: Floats,
    power: Floats,
    bins: int,
    low: Float,
    high: Float,
    factor: Float,
) -> None:
    """Replace ``echo`` with ``echo·conj(reference)·factor / clip(power, low, high)``."""
    for k in range(bins):
        limited = power[k] if power[k] > low else low
        weight = factor / (limited if limited < high else high)
        re, im = echo[0, k], echo[1, k]
        ref_re, ref_im = reference[0, k] * weight, reference[1, k] * weight
        echo[0, k], echo[1, k] = re * ref_re + im * ref_im, im * ref_re - re * ref_im


@subroutine
def _subtract_background(
    plane: Floats, background: Floats, power: Floats, slope: Float, level: Float
) -> None:
    """Subtract ``B·(slope·|R|² + level)``. The matched filter leaves ``|R|²`` on every echo."""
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
    """Add ``Σ c[i]·z[i]`` over four echoes to each bin of ``target``, which is pairs of floats."""
    for k in range(bins):
        re, im = target[2 * k], target[2 * k + 1]
        for i in range(4):
            re = re + c[2 * i, k] * z[2 * i, k] - c[2 * i + 1, k] * z[2 * i + 1, k]
            im = im + c[2 * i, k] * z[2 * i + 1, k] + c[2 * i + 1, k] * z[2 * i, k]
        target[2 * k], target[2 * k + 1] = re, im


@subroutine
def _fill(target: Floats, value: Float) -> None:
    for i in range(len(target)):
        target[i] = value


@subroutine
def _apply_gain(source: Floats, gain: Floats, known: Float, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i] * gain[i] * known


@subroutine
def _transform_complex(frame: NDArray[np.uint8], settings: LoopSettings, work: Buffers) -> None:
    """Write the band of each complex signal's spectrum to ``work.planes``."""
    first, bins, frequency = settings.first_bin, settings.bins, work.frequency
    negative_bins = min(max(-first, 0), bins)
    for signal in range(len(settings.rows)):
        row, planes = frame[settings.rows[signal]], work.planes[2 * signal :]
        if settings.in_time:
            _multiply(row.view(np.float32), _reciprocal(work.scale[signal]), work.time)
            call(work.forward[0], work.forward[1])
            _to_planes(frequency[len(frequency) - 1 + first :], planes, np.intp(0), negative_bins)
            _to_planes(frequency[max(first, 0) :], planes, negative_bins, bins - negative_bins)
        else:
            # Only the division by a reference undoes the scaling of a spectrum.
            gain = _reciprocal(work.scale[signal]) if settings.pulses else np.float32(1)
            _multiply(row.view(np.float32), gain, frequency.view(np.float32))
            _to_planes(frequency, planes, np.intp(0), bins)


@subroutine
def _transform_real(
    frame: NDArray[np.uint8], samples: SampleFormat, settings: LoopSettings, work: Buffers
) -> None:
    """Write twice the band of each real signal's spectrum to ``work.planes``.

    Two signals share one complex FFT. Both are first scaled to the same size, so that a strong
    signal's rounding error cannot bury a weak one.
    """
    rows, first, bins, time = settings.rows, settings.first_bin, settings.bins, work.time
    zero, frequency, length = np.float32(samples.zero), work.frequency, len(time) // 2
    for a in range(0, len(rows), 2):
        b = min(a + 1, len(rows) - 1)
        row_a, row_b = frame[rows[a]], frame[rows[b]]
        gain_a, gain_b = _reciprocal(work.scale[a]), _reciprocal(work.scale[b])
        if samples.itemsize == 1:
            _pack_pair(row_a.view(np.int8), row_b.view(np.int8), zero, gain_a, gain_b, time)
        elif samples.itemsize == 2:
            _pack_pair(row_a.view(np.int16), row_b.view(np.int16), zero, gain_a, gain_b, time)
        else:
            _pack_pair(row_a.view(np.float32), row_b.view(np.float32), zero, gain_a, gain_b, time)
        call(work.forward[0], work.forward[1])
        frequency[length] = frequency[0]
        mirrored = frequency[length - first - bins + 1 :]
        _unpack_pair(frequency[first:], mirrored, work.planes[2 * a :], bins)


@subroutine
def _compress(settings: LoopSettings, work: Buffers) -> tuple[int, float]:
    """Compress each echo with its reference, and subtract the background, in ``work.planes``.

    Return the rank that the references give the frame, and their mean power.
    """
    planes, power, scale, background = work.planes, work.power, work.scale, settings.background
    pulses, echo_count = max(settings.pulses, 1), len(settings.rows) - settings.pulses
    receivers = echo_count // pulses
    rank, reference_power = CLEAN, 0.0
    for pulse in range(pulses):
        echoes = range(pulse * receivers, (pulse + 1) * receivers)
        slope, level = np.float32(0), np.float32(1)
        if settings.pulses:
            reference, reference_scale = (
                planes[2 * (echo_count + pulse) :],
                scale[echo_count + pulse],
            )
            mean, weighted, roughness = _reference_power(reference, settings.window, power)
            reference_power += mean * reference_scale * reference_scale / pulses
            if not min(mean, weighted) > _ROUNDING_POWER * len(work.time):
                rank = EMPTY
            elif roughness > _NOISE_ROUGHNESS and settings.bins >= _FEWEST_BINS_FOR_ROUGHNESS:
                rank = max(rank, NOISY_REFERENCE)
            low, high = np.float32(NULL_FLOOR * mean), np.float32(np.inf)
            if settings.matched:  # clipping to one value divides every bin by Σ w·|R|²
                low = high = np.float32(weighted)
                slope, level = np.float32(1 / weighted), np.float32(0)
            for i in echoes:
                factor = np.float32(scale[i] / reference_scale)
                _divide(planes[2 * i :], reference, power, settings.bins, low, high, factor)
        elif settings.in_time:  # the mixing divides by a stored pulse, so only undo the scaling
            for plane in range(2 * echo_count):
                _multiply(planes[plane], np.float32(scale[plane // 2]), planes[plane])
        for plane in range(2 * echoes.start, min(2 * echoes.stop, len(background))):
            _subtract_background(planes[plane], background[plane], power, slope, level)
    return rank, reference_power


@subroutine
def _correct_and_invert(
    settings: LoopSettings, work: Buffers, first_cell: int, result: Floats
) -> None:
    """Apply stage 5 to ``work.planes``, and write ``result[output, 2 * cell]``."""
    planes, mixing, band = work.planes, settings.mixing, work.band
    source = (work.profile if settings.invert else band)[2 * first_cell :]
    for output in range(len(result)):
        _fill(band[: 2 * settings.bins], np.float32(0))
        for plane in range(0, mixing.shape[1], 8):
            _mix(planes[plane:], mixing[output][plane:], band, settings.bins)
        if settings.invert:
            call(work.inverse[0], work.inverse[1])
        _apply_gain(source, settings.gain[2 * first_cell :], settings.known[output], result[output])


@subroutine
def _copy_cells(all_cells: Floats, first_cell: int, result: Floats) -> None:
    for output in range(len(result)):
        _multiply(
            all_cells[output, 2 * first_cell :][: result.shape[1]], np.float32(1), result[output]
        )


@inline
def _process_frame(
    frame: NDArray[np.uint8],
    given: int,
    samples: SampleFormat,
    settings: LoopSettings,
    work: Buffers,
) -> tuple[int, int, float]:
    """Apply stages 1 to 3. Return the frame's flags, its rank and its references' power."""
    flags = given | _inspect(frame, samples, settings.rows, settings.pulses, work.scale)
    rank = frame_rank(flags)
    if rank == EMPTY:
        return flags, rank, np.nan
    if samples.is_complex:
        _transform_complex(frame, settings, work)
    else:
        _transform_real(frame, samples, settings, work)
    reference_rank, reference_power = _compress(settings, work)
    if reference_rank != CLEAN:
        return flags | _DEAD_REFERENCE, reference_rank, np.nan
    return flags, rank, reference_power


@inline
def _add_to_average(work: Buffers, flags: int, rank: int, average: int) -> None:
    """Add a frame to the open average. A frame of a better rank replaces all the earlier ones."""
    state = work.open_average
    state[_FLAGS] |= flags
    if rank < state[_RANK]:
        state[_RANK], state[_COUNT] = rank, 0
    if rank == state[_RANK] and rank != EMPTY:
        if average > 1:
            _accumulate(work.planes, work.total, state[_COUNT] == 0)
        state[_COUNT] += 1


@inline
def _write_row(
    settings: LoopSettings,
    work: Buffers,
    first_cell: int,
    result: Floats,
    zones: ZoneSums,
    row: int,
) -> None:
    """Close the open average, and write ``result[row]`` and any ``zones.power[row]``."""
    count, summing = work.open_average[_COUNT], len(zones.power) > 0
    # The zones cover all the cells. If fewer are wanted, the whole profile is made in a buffer.
    buffered = summing and result.shape[2] < work.all_cells.shape[1]
    target = work.all_cells if buffered else result[row]
    if count == 0:
        for output in range(len(target)):
            _fill(target[output], np.float32(np.nan))
    else:
        if settings.average > 1:
            _take_mean(work.total, count, work.planes)
        _correct_and_invert(settings, work, 0 if buffered else first_cell, target)
    if summing:
        sum_zones(target, zones.weights, zones.edges, zones.power[row])
    if buffered:
        _copy_cells(target, first_cell, result[row])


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
    reference_power: NDArray[np.float64],
    zones: ZoneSums,
) -> None:
    """Process ``raw[frame, row, byte]``, the part of a block that starts at ``first_frame``.

    The other arrays cover the whole block. ``given[frame]`` are the flags that came with the
    samples. The loop fills ``result[group, output, 2 * cell]``, ``flags[group]`` and
    ``reference_power[frame]``. An average that is still open stays in ``work`` for the next call.
    """
    average, state = settings.average, work.open_average
    for index in range(first_frame, first_frame + len(raw)):
        frame_flags, rank, reference_power[index] = _process_frame(
            raw[index - first_frame], given[index], samples, settings, work
        )
        if index % average == 0:
            state[_RANK], state[_COUNT], state[_FLAGS] = EMPTY, 0, 0
        _add_to_average(work, frame_flags, rank, average)
        if (index + 1) % average == 0 or index + 1 == len(reference_power):
            row = index // average
            flags[row] = average_flags(state[_FLAGS], state[_COUNT], average)
            _write_row(settings, work, first_cell, result, zones, row)
