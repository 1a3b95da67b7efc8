"""Detects and converts unsigned samples that are not what their type says.

Two mistakes are common in files from radar boards. Signed codes are stored as unsigned, so that -1
reads as the top code; ``[input] signed_bits`` converts those. Or a narrow converter's unsigned
codes are stored in a wider type, so that the middle of the type is not the signal's zero; the
radar's ``full_scale`` corrects that. ``opening`` and the plain binary reader call this module.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from .contents import StoredArray
from .waveform import Channel, Waveform

# The test for a misread sign looks at this many samples from the start, and needs at least the
# second number. Both are chosen: enough for the shares below, and quick to read.
SIGN_TEST_SAMPLES = 1 << 14
_FEWEST_SAMPLES = 32
# If one slice of an array has more values than this, the test reads along the longest axis
# instead. It is a chosen bound on the memory that the test takes.
_LARGEST_SLICE = 1 << 22
# The test covers converters of 8 to 32 bits, whose negative numbers read as codes in this range.
_LARGEST_CODE_RANGE = (128, 1 << 32)

# The remaining limits of that test are chosen values. Looser ones would warn of right samples, and
# tighter ones would miss strong signals. "Magnitude" is a code's distance from the nearer end of
# the range, which is its absolute value if it is signed.
_MIDDLE_FROM = 0.45  # A magnitude over this share of the range lies in the range's middle tenth.
_MOST_IN_MIDDLE = 0.002  # Unsigned signals swing about the middle; misread ones hardly reach it.
_NEGATIVE_SHARE = (0.1, 0.9)  # About half the samples of a signal about zero are negative.
_MOST_AT_ENDS = 0.5  # An overdriven converter also fills both ends, but with the last codes.
_NEAR_ZERO = 0.05  # A signal that crosses zero has a magnitude under this share of its median.
_SQUARE_WAVE_CROSSINGS = 0.1  # A square wave changes ends in under this share of its samples.
_SQUARE_WAVE_ROUGHNESS = 1 / 3  # Its noise changes the magnitude by over this share per sample.

# A narrow converter is suspected if its largest code is under this share of its type's range, which
# leaves the top two bits unused. The code must also pass 64, a chosen floor under which the samples
# say too little about the converter's width.
_NARROW_SHARE = 1 / 4
_LEAST_TOP_CODE = 64


def apply_signed_bits(contents: Waveform | StoredArray, bits: int | None) -> Waveform | StoredArray:
    """Return the contents with their samples read as two's complement numbers of ``bits`` bits.

    If ``bits`` is None the samples stay as they are, and get a warning if they look signed.
    """
    if bits is None:
        return dataclasses.replace(contents, warnings=contents.warnings + _check_signs(contents))
    if isinstance(contents, StoredArray):
        take = contents.take
        return dataclasses.replace(
            contents, take=lambda axis, indices: to_signed(take(axis, indices), bits)
        )

    def converted(channel: Channel) -> Channel:
        return dataclasses.replace(
            channel, read=lambda start, stop: to_signed(channel.read(start, stop), bits)
        )

    return dataclasses.replace(contents, channels=[converted(c) for c in contents.channels])


def _check_signs(contents: Waveform | StoredArray) -> tuple[Diagnostic, ...]:
    """Test the start of an array, or of each unscaled channel, for a misread sign."""
    if isinstance(contents, StoredArray):
        axis = contents.slowest_axis
        if contents.size // contents.shape[axis] > _LARGEST_SLICE:
            axis = int(np.argmax(contents.shape))
        length = contents.shape[axis]
        slices = min(length, max(1, SIGN_TEST_SAMPLES * length // contents.size))
        return warn_of_misread_sign(str(contents.path), contents.take(axis, range(slices)))
    warnings: tuple[Diagnostic, ...] = ()
    for channel in contents.channels:
        if channel.gain == 1:
            samples = channel.read(0, min(channel.samples, SIGN_TEST_SAMPLES))
            warnings += warn_of_misread_sign(f"{contents.name}: {channel.name}", samples)
    return warnings


def warn_of_misread_sign(name: str, samples: NDArray[Any]) -> tuple[Diagnostic, ...]:
    """Return a warning if the samples look like signed codes that were stored as unsigned.

    Small negative numbers then become the largest codes, so the values crowd at both ends of the
    unsigned range and avoid its middle. Floats are tested too if they are all whole numbers, as
    they are after a conversion from integers.
    """
    codes = samples.ravel()[:SIGN_TEST_SAMPLES]
    if codes.dtype.kind == "c":
        codes = np.concatenate([codes.real, codes.imag])
    lowest, highest = _LARGEST_CODE_RANGE
    if len(codes) < _FEWEST_SAMPLES or not (codes.min() >= 0 and lowest < codes.max() < highest):
        return ()
    if codes.dtype.kind == "f" and (codes != np.rint(codes)).any():
        return ()
    bits = int(codes.max()).bit_length()
    if bits % 2 or not _looks_signed(codes, bits):  # Converters have an even number of bits.
        return ()
    warning = Diagnostic(
        "signed_read_as_unsigned",
        f"{name} looks like signed {bits}-bit samples stored as unsigned: its values crowd "
        f"near 0 and {1 << bits}. If so, set signed_bits = {bits} under [input]",
    )
    return (warning,)


def _looks_signed(codes: NDArray[Any], bits: int) -> bool:
    """Return whether the codes, read as two's complement, make a signal that swings about zero."""
    code_range = 1 << bits
    magnitude = np.minimum(codes, code_range - codes.astype(np.float64))
    is_negative = codes >= code_range // 2
    avoids_middle = np.mean(magnitude > _MIDDLE_FROM * code_range) < _MOST_IN_MIDDLE
    has_both_signs = _NEGATIVE_SHARE[0] < is_negative.mean() < _NEGATIVE_SHARE[1]
    is_overdriven = np.mean(magnitude <= 1) >= _MOST_AT_ENDS
    crosses_zero = magnitude.min() <= _NEAR_ZERO * np.median(magnitude) + 1
    # An unsigned square wave between the rails stays long at each rail, with only noise on it.
    is_square_wave = (
        np.mean(np.diff(is_negative)) < _SQUARE_WAVE_CROSSINGS
        and np.abs(np.diff(magnitude)).mean() > _SQUARE_WAVE_ROUGHNESS * magnitude.mean()
    )
    is_signal = avoids_middle and has_both_signs and crosses_zero
    return bool(is_signal and not is_overdriven and not is_square_wave)


def to_signed(samples: NDArray[Any], bits: int) -> NDArray[Any]:
    """Return two's complement codes of ``bits`` bits as the numbers that they stand for."""
    if samples.dtype.kind == "c":
        values = to_signed(samples.real, bits) + 1j * to_signed(samples.imag, bits)
        return np.asarray(values, np.complex64)
    codes = samples.astype(np.float64)
    values = np.where(codes >= 1 << (bits - 1), codes - (1 << bits), codes)
    if samples.dtype.kind not in "iu":
        return values.astype(np.float32)
    item_bytes = next(size for size in (1, 2, 4) if 8 * size >= bits)
    return values.astype(f"i{item_bytes}")


def guess_top_code(samples: NDArray[Any]) -> int | None:
    """Return the likely top code of a converter that is narrower than its unsigned samples' type.

    For example, 12-bit codes in ``uint16`` give 4095. Any other samples give None.
    """
    if samples.dtype.kind != "u":
        return None
    largest = int(samples.max())
    if not _LEAST_TOP_CODE < largest < _NARROW_SHARE * np.iinfo(samples.dtype).max:
        return None
    bits = largest.bit_length()
    bits += bits % 2  # Converters have an even number of bits.
    return (1 << bits) - 1
