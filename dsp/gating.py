"""From spectra to range and back: profiles and gates.

Where only the power behind a gate is wanted, :mod:`.estimators.gated_power` is the fast twin.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from .checks import MAX_PADDING, as_numbers, finite, is_one_of, whole
from .errors import RadarInputError
from .kernels.fft import fast_length
from .ranges import range_axis, range_gain, unambiguous_range_m
from .results import FieldProfiles, Fields, Profiles, Spectra
from .windows import make_window

_Spectral = TypeVar("_Spectral", Spectra, Fields)

_BETA = 7.5  # at 6, a neighbour 20 cells away can cost over 1 dB at the band's edges
_TAPERED_SHARE = 0.2
_LONGEST_TAPER_CELLS = 3  # so that a wide gate keeps what lies near its ends
_LEAD_IN = 0.1  # the share of the unambiguous range that may count as lying before its start
_BLOCK_VALUES = 1 << 15


@overload
def range_profiles(
    spectra: Spectra, window: str = ..., padding: int = ..., range_law: str = ...
) -> Profiles: ...
@overload
def range_profiles(
    spectra: Fields, window: str = ..., padding: int = ..., range_law: str = ...
) -> FieldProfiles: ...
def range_profiles(
    spectra: Spectra | Fields, window: str = "hann", padding: int = 1, range_law: str = "off"
) -> Profiles | FieldProfiles:
    """Compress spectra or fields in range, as a processor's ``profiles`` does."""
    values = _values(spectra)
    padding = whole("padding", padding, high=MAX_PADDING)
    range_m = range_axis(spectra.frequency_hz, padding) - spectra.range_offset_m
    gain = range_gain(range_law, range_m).astype(np.float32)
    windowed = values * make_window(window, values.shape[-1]).astype(np.float32)
    cells: NDArray[Any] = np.fft.ifft(windowed, len(range_m), norm="forward") * gain
    kind = Profiles if isinstance(spectra, Spectra) else FieldProfiles
    return kind(range_m, np.moveaxis(cells, -1, 1), spectra.flags)


def gate(
    spectra: _Spectral, start_m: float, stop_m: float, mode: Literal["pass", "stop"] = "pass"
) -> _Spectral:
    """Keep (``pass``) or remove (``stop``) the echoes from ``start_m`` to ``stop_m``.

    The band's edges are renormalised, so a point at the gate's centre is kept, or removed,
    exactly. The two modes add up to the input. Ranges are those of the profiles.
    """
    if not is_one_of(mode, ("pass", "stop")):
        raise RadarInputError(f'mode must be "pass" or "stop", not {mode!r}')
    values = _values(spectra)
    before, response, after = gate_operator(values.shape[-1], *gate_span(spectra, start_m, stop_m))
    gated = np.empty(values.shape, np.result_type(values, np.complex64))
    step = max(1, _BLOCK_VALUES // max(values[:1].size, 1))
    for first in range(0, len(values), step):
        # In double precision, since the renormalisation magnifies errors at the edges.
        block = values[first : first + step]
        kept = convolve(block * before, response) * after
        gated[first : first + step] = kept if mode == "pass" else block - kept
    name = "matrices" if isinstance(spectra, Spectra) else "fields"
    changes: dict[str, Any] = {name: np.moveaxis(gated, -1, 1)}
    return dataclasses.replace(spectra, **changes)


def _values(spectra: Spectra | Fields) -> NDArray[Any]:
    """``[frame, ..., frequency]``."""
    if not isinstance(spectra, Spectra | Fields):
        raise RadarInputError(f"this needs Spectra or Fields, not {type(spectra).__name__}")
    finite("range_offset_m", spectra.range_offset_m)
    frequencies = as_numbers("frequency_hz", spectra.frequency_hz).size
    given = spectra.matrices if isinstance(spectra, Spectra) else spectra.fields
    values = as_numbers("the spectra", given)
    if values.ndim != 4 or values.shape[1] != frequencies:
        raise RadarInputError(
            f"the spectra have shape {values.shape}, but need four axes: "
            f"frames, {frequencies} frequencies, and two of polarization"
        )
    return np.moveaxis(values, 1, -1)


def gate_span(spectra: Spectra | Fields, start_m: float, stop_m: float) -> tuple[float, float]:
    """The gate's centre and width, as shares of the unambiguous range."""
    if finite("start_m", start_m) >= finite("stop_m", stop_m):
        raise RadarInputError(f"start_m ({start_m:g}) must be less than stop_m ({stop_m:g})")
    whole_m, offset_m = unambiguous_range_m(spectra.frequency_hz), spectra.range_offset_m
    start = max((start_m + offset_m) / whole_m, -_LEAD_IN)
    stop = min((stop_m + offset_m) / whole_m, 1.0)
    if start >= stop:
        raise RadarInputError(
            f"the gate from {start_m:g} to {stop_m:g} m lies outside the unambiguous range, "
            f"{0 - offset_m:g} to {whole_m - offset_m:g} m"
        )
    return (start + stop) / 2, stop - start


@functools.lru_cache(maxsize=8)
def gate_operator(bins: int, centre: float, width: float) -> tuple[NDArray[Any], ...]:
    """The factors before and after the convolution, and its response.

    The Tukey gate's transform is written out, so its edges need not fall on cells, and the
    convolution is padded, so one end of the band does not leak into the other.
    """
    lag = np.arange(1 - bins, bins)
    taper = min(_TAPERED_SHARE * width / 2, _LONGEST_TAPER_CELLS / bins)
    taps = np.sinc((width - taper) * lag) * (
        np.sinc(taper * lag + 0.5) + np.sinc(taper * lag - 0.5)
    )
    circular = np.zeros(fast_length(len(lag)))
    circular[lag] = taps if width < 1 else lag == 0
    response = np.fft.fft(circular).real
    window = make_window(f"kaiser {_beta(width * bins):.3f}", bins)
    to_zero = np.exp(2j * np.pi * centre * np.arange(bins))
    return window * to_zero, response, to_zero.conj() / convolve(window, response).real


def _beta(cells: float) -> float:
    """A gate that cuts into the window's main lobe rings, and the divisor can then cross zero.

    One of two cells or less is too narrow to ring.
    """
    return _BETA if cells <= 2 else min(_BETA, 1.2 * (cells - 1))


def convolve(values: NDArray[Any], response: NDArray[np.float64]) -> NDArray[np.complex128]:
    product = np.fft.fft(values, len(response)) * response
    return np.asarray(np.fft.ifft(product, out=product)[..., : values.shape[-1]])
