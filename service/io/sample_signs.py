"""Unsigned samples that are not what their type says: signed ones, or a narrower converter's."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from .contents import StoredArray
from .waveform import Channel, Waveform

_MOST = 1 << 14


def _notes(contents: Waveform | StoredArray) -> tuple[Diagnostic, ...]:
    """From the start of each channel, or of the array."""
    if isinstance(contents, StoredArray):
        shape, along = contents.shape, contents.slowest_axis
        along = int(np.argmax(shape)) if math.prod(shape) // shape[along] > 1 << 22 else along
        count = min(shape[along], max(1, _MOST * shape[along] // math.prod(shape)))
        return misread_sign(str(contents.path), contents.take(along, range(count)))
    return tuple(
        note
        for c in contents.channels
        if c.gain == 1
        for note in misread_sign(f"{contents.name}: {c.name}", c.read(0, min(c.samples, _MOST)))
    )


def with_signs(contents: Waveform | StoredArray, bits: int | None) -> Waveform | StoredArray:
    """Read as two's complement of so many ``bits``; or else with a note, if it looks like that."""
    if bits is None:
        return dataclasses.replace(contents, warnings=contents.warnings + _notes(contents))
    if isinstance(contents, StoredArray):
        take = contents.take
        return dataclasses.replace(contents, take=lambda *span: signed(take(*span), bits))

    def turned(channel: Channel) -> Channel:
        return dataclasses.replace(channel, read=lambda *span: signed(channel.read(*span), bits))

    return dataclasses.replace(contents, channels=[turned(c) for c in contents.channels])


def misread_sign(name: str, samples: NDArray[Any]) -> tuple[Diagnostic, ...]:
    """A note, if the values crowd at both ends of an unsigned range and shun its middle.

    Small negative numbers become the largest codes. An overdriven converter also fills both ends,
    but with the last codes themselves. Floats count if they are all whole, as after a conversion.
    """
    values = samples.ravel()[:_MOST]
    values = np.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values
    if len(values) < 32 or not (values.min() >= 0 and 128 < values.max() < 1 << 32):
        return ()
    if values.dtype.kind == "f" and (values != np.rint(values)).any():
        return ()
    bits = int(values.max()).bit_length()
    distance = np.minimum(values, (1 << bits) - values.astype(np.float64))
    upper, typical = values >= 1 << bits - 1, np.median(distance)
    shuns_middle = np.mean(distance > 0.45 * (1 << bits)) < 0.002 and 0.1 < upper.mean() < 0.9
    passes_zero = np.mean(distance <= 1) < 0.5 and distance.min() <= 0.05 * typical + 1
    # A square wave between the rails stays long at each, where it only trembles.
    square = (
        np.mean(np.diff(upper)) < 0.1 and np.abs(np.diff(distance)).mean() > distance.mean() / 3
    )
    if bits % 2 or square or not (shuns_middle and passes_zero):
        return ()
    return (
        Diagnostic(
            "signed_read_as_unsigned",
            f"{name} looks like signed {bits}-bit samples stored as unsigned: its values crowd "
            f"near 0 and {1 << bits}. If so, set signed_bits = {bits} under [input]",
        ),
    )


def signed(samples: NDArray[Any], bits: int) -> NDArray[Any]:
    """Codes in two's complement, as the numbers that they stand for."""
    if samples.dtype.kind == "c":
        return np.asarray(
            signed(samples.real, bits) + 1j * signed(samples.imag, bits), np.complex64
        )
    wide = samples.astype(np.float64)
    values = np.where(wide >= 1 << bits - 1, wide - (1 << bits), wide)
    whole = samples.dtype.kind in "iu"
    return values.astype(f"i{next(n for n in (1, 2, 4) if 8 * n >= bits)}" if whole else np.float32)


def top_code(samples: NDArray[Any]) -> int | None:
    """Of a converter whose unsigned codes fill only the foot of their type, if these are such."""
    if (
        samples.dtype.kind != "u"
        or not 64 < (top := int(samples.max())) < np.iinfo(samples.dtype).max / 4
    ):
        return None
    return (1 << top.bit_length() + top.bit_length() % 2) - 1
