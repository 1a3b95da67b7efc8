"""Range profiles from spectra, and range gating as a VNA's time-domain gate does it.

A gate multiplies a profile by a Tukey window, which is a convolution of the spectrum. A plain gate
droops at the band's edges, so this one is renormalised::

    gated(f) = [(W·Z) ∗ G](f) / [W ∗ G](f)

``Z`` is the spectrum, shifted so that the gate's centre lies at zero range. ``W`` is a Kaiser
window, and ``G`` is the gate's transform. The divisor is the response to a point at the centre.

Products and campaigns gate a processor's spectra here. Where only the power behind a gate is
wanted, :mod:`.estimators.gated_power` is the fast twin.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from .checks import MAX_PADDING, as_numbers, finite, is_one_of, whole
from .errors import RadarInputError
from .kernels.fft import fast_length
from .ranges import range_axis, range_gain, unambiguous_range_m
from .results import FieldProfiles, Fields, Profiles, Spectra
from .windows import make_window

_Spectral = TypeVar("_Spectral", Spectra, Fields)

# The Kaiser window's beta was tuned on a neighbouring echo 20 cells away. At 6, that echo can cost
# over 1 dB at the band's edges.
_BETA = 7.5
# A gate that cuts into the window's main lobe rings, and the divisor can then cross zero. So beta
# is at most this much for each cell of the gate's width after the first, which is a chosen slope.
_BETA_PER_CELL = 1.2
_WIDEST_WITHOUT_RINGING_CELLS = 2  # such a gate is too narrow to ring, and keeps the full beta
# The gate's two tapers together take this share of its width. A longer taper rings less, but
# weakens echoes near the gate's ends. So that a wide gate keeps those, each taper has a limit too.
_TAPERED_SHARE = 0.2
_LONGEST_TAPER_CELLS = 3
# A gate may start this share of the unambiguous range before the first cell, so that it can be
# centred on a very near echo. The share is a chosen one, since it wraps round to the farthest
# cells.
_LEAD_IN = 0.1
_BLOCK_VALUES = 1 << 15  # gated at once: a chosen size that keeps the temporary arrays small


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
    """Transform spectra or fields to range, as a processor's ``profiles`` does.

    Parameters
    ----------
    spectra : Spectra or Fields
        The values against frequency. The frequencies must rise in even steps.
    window : str, default "hann"
        The window across the band: "rectangular", "hann", "hamming", "blackman" or
        "blackmanharris", or a name with a number, such as "kaiser 6", "tukey 0.5", "taylor 35" or
        "chebyshev 60".
    padding : int, default 1
        The number of cells to a resolution cell, from 1 to 64.
    range_law : {"off", "inverse", "inverse_square"}, default "off"
        The loss with range to take out. Amplitudes are multiplied by 1, r or r².

    Returns
    -------
    Profiles or FieldProfiles
        ``Profiles`` for ``Spectra``, and ``FieldProfiles`` for ``Fields``, with ``padding`` cells
        for each frequency. A point target peaks at its own amplitude, whatever the window.

    Raises
    ------
    RadarInputError
        If an option is invalid, the shapes disagree, or the frequencies are not evenly spaced.

    Examples
    --------
    A trihedral of amplitude 0.5 stands at 12 m, and is measured over 1 GHz.

    >>> import numpy as np
    >>> from sinclair.dsp import Spectra, range_profiles
    >>> frequency_hz = np.linspace(9e9, 10e9, 401)
    >>> echo = 0.5 * np.exp(-4j * np.pi * frequency_hz * 12.0 / 299_792_458)
    >>> spectra = Spectra(frequency_hz, echo[None, :, None, None] * np.eye(2))
    >>> profiles = range_profiles(spectra, padding=8)
    >>> hh = np.abs(profiles.matrices[0, :, 0, 0])
    >>> print(f"{hh.max():.2f} at {profiles.range_m[hh.argmax()]:.1f} m")
    0.50 at 12.0 m
    """
    values = _checked_values(spectra)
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
    """Keep or remove the echoes in a span of range, and return the result against frequency.

    The band's edges are renormalised, so a point at the gate's centre is kept, or removed, exactly.
    Centre the gate on the target, and make it ten cells wide or more. The band's edges are the
    least accurate part of the result.

    Parameters
    ----------
    spectra : Spectra or Fields
        The values against frequency. The frequencies must rise in even steps.
    start_m, stop_m : float
        The ends of the gate in metres, on the range axis of the profiles.
    mode : {"pass", "stop"}, default "pass"
        "pass" keeps the echoes inside the gate, and "stop" removes them. The results of the two
        modes add up to the input.

    Returns
    -------
    Spectra or Fields
        A gated copy, with the type, the shape and the flags of ``spectra``.

    Raises
    ------
    RadarInputError
        If the gate is empty or lies outside the unambiguous range, ``mode`` is unknown, the shapes
        disagree, or the frequencies are not evenly spaced.

    Examples
    --------
    An echo of 0.5 at 12 m beats with an echo of 0.3 at 20 m. A gate leaves only the first.

    >>> import numpy as np
    >>> from sinclair.dsp import Spectra, gate
    >>> frequency_hz = np.linspace(9e9, 10e9, 401)
    >>> echoes = np.exp(-4j * np.pi * np.outer(frequency_hz, [12, 20]) / 299_792_458) @ [0.5, 0.3]
    >>> spectra = Spectra(frequency_hz, echoes[None, :, None, None] * np.eye(2))
    >>> for each in (spectra, gate(spectra, 11.0, 13.0)):
    ...     hh = np.abs(each.matrices[0, 40:-40, 0, 0])  # the central 80 % of the band
    ...     print(f"{hh.min():.2f} to {hh.max():.2f}")
    0.20 to 0.80
    0.50 to 0.50
    """
    if not is_one_of(mode, ("pass", "stop")):
        raise RadarInputError(f'mode must be "pass" or "stop", not {mode!r}')
    values = _checked_values(spectra)
    before, response, after = gate_operator(values.shape[-1], *gate_span(spectra, start_m, stop_m))
    gated = np.empty(values.shape, np.result_type(values, np.complex64))
    frames_at_once = max(1, _BLOCK_VALUES // max(values[:1].size, 1))
    for first in range(0, len(values), frames_at_once):
        # The factors are in double precision, since renormalising magnifies errors at the edges.
        block = values[first : first + frames_at_once]
        kept = convolve(block * before, response) * after
        gated[first : first + frames_at_once] = kept if mode == "pass" else block - kept
    name = "matrices" if isinstance(spectra, Spectra) else "fields"
    changes: dict[str, Any] = {name: np.moveaxis(gated, -1, 1)}
    return dataclasses.replace(spectra, **changes)


def _checked_values(spectra: Spectra | Fields) -> NDArray[Any]:
    """Check the shapes, and return the matrices or the fields as ``[frame, ..., frequency]``."""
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
    """Return the gate's centre and width, as shares of the unambiguous range."""
    if finite("start_m", start_m) >= finite("stop_m", stop_m):
        raise RadarInputError(f"start_m ({start_m:g}) must be less than stop_m ({stop_m:g})")
    unambiguous_m, offset_m = unambiguous_range_m(spectra.frequency_hz), spectra.range_offset_m
    start = max((start_m + offset_m) / unambiguous_m, -_LEAD_IN)
    stop = min((stop_m + offset_m) / unambiguous_m, 1.0)
    if start >= stop:
        raise RadarInputError(
            f"the gate from {start_m:g} to {stop_m:g} m lies outside the unambiguous range, "
            f"{0 - offset_m:g} to {unambiguous_m - offset_m:g} m"
        )
    return (start + stop) / 2, stop - start


class GateOperator(NamedTuple):
    """A gate in the form ``convolve(spectrum * before, response) * after``."""

    before: NDArray[np.complex128]
    """``[frequency]``: the Kaiser window, and the shift of the gate's centre to zero range."""
    response: NDArray[np.float64]
    """The FFT of the convolution's taps."""
    after: NDArray[np.complex128]
    """``[frequency]``: the shift back, over the response to a point at the gate's centre."""


@functools.lru_cache(maxsize=8)
def gate_operator(bins: int, centre: float, width: float) -> GateOperator:
    """Return the gate for ``bins`` frequencies, with the centre and width of :func:`gate_span`.

    The Tukey gate's transform is in closed form, so its edges need not fall on cells. The
    convolution is padded, so one end of the band does not leak into the other.
    """
    lag = np.arange(1 - bins, bins)
    taper = min(_TAPERED_SHARE * width / 2, _LONGEST_TAPER_CELLS / bins)
    taps = np.sinc((width - taper) * lag) * (
        np.sinc(taper * lag + 0.5) + np.sinc(taper * lag - 0.5)
    )
    circular = np.zeros(fast_length(len(lag)))
    circular[lag] = taps if width < 1 else lag == 0  # a gate over the whole range changes nothing
    response = np.fft.fft(circular).real
    window = make_window(f"kaiser {_kaiser_beta(width * bins):.3f}", bins)
    to_zero = np.exp(2j * np.pi * centre * np.arange(bins))
    centre_response = convolve(window, response).real
    return GateOperator(window * to_zero, response, to_zero.conj() / centre_response)


def _kaiser_beta(cells: float) -> float:
    """Return the beta of the Kaiser window for a gate that is so many cells wide."""
    if cells <= _WIDEST_WITHOUT_RINGING_CELLS:
        return _BETA
    return min(_BETA, _BETA_PER_CELL * (cells - 1))


def convolve(values: NDArray[Any], response: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Convolve the last axis of ``values`` with the taps whose FFT is ``response``."""
    product = np.fft.fft(values, len(response)) * response
    return np.asarray(np.fft.ifft(product, out=product)[..., : values.shape[-1]])
