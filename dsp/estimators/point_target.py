"""How well a point target is imaged: its range, cross-section, resolution and sidelobes.

This is the usual impulse-response analysis. The profile is interpolated by zero-padding its
spectrum, and a parabola places the peak. The main lobe runs to the first minimum under half power
on each side. The peak sidelobe ratio (PSLR) is the highest sidelobe over the peak, and the
integrated sidelobe ratio (ISLR) is the sidelobes' energy over the main lobe's.

This is the plain version. :mod:`.point_target_kernels` is its fast twin, for the product ``point``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import ELEMENTS, as_numbers, is_one_of, whole
from ..errors import RadarInputError
from ..results import Profiles
from .peaks import parabolic_summit

OVERSAMPLING = 16
"""The points to a cell at which a profile is interpolated: enough to trace each sidelobe."""
SIDELOBE_REACH = 10
"""Sidelobes count out to this many times the distance from the peak to the first null.

The limit is chosen to take in nearly all of their energy, and little noise or clutter.
"""
_FEWEST_CELLS = 8  # a chosen limit, which leaves room for a main lobe and some sidelobes
_HALF_POWER = 0.5  # the level at which the resolution is measured
# A profile counts as padded if the upper half of its spectrum has under this chosen share of the
# power.
_EMPTY_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class PointQuality:
    """What :func:`point_quality` measures of a point target. Whatever cannot be measured is NaN."""

    range_m: float
    """The range of the peak in metres, interpolated between the cells."""
    matrix: NDArray[np.complex128]
    """``[receive, transmit]``: the scattering matrix at the peak."""
    resolution_m: float
    """The main lobe's width at half power, in metres."""
    peak_sidelobe_db: float
    """The highest sidelobe over the peak (PSLR), in dB."""
    integrated_sidelobe_db: float
    """The sidelobes' energy over the main lobe's (ISLR) in dB, out to ten times the first nulls."""
    element: str
    """The element, such as "hh", in which the peak and the lobes were measured."""

    @property
    def rcs_m2(self) -> NDArray[np.float64]:
        """The radar cross-section ``4π|S|²`` of each element, in m² if the data are calibrated."""
        return 4 * np.pi * np.abs(self.matrix) ** 2


def point_quality(
    profiles: Profiles,
    start_m: float | None = None,
    stop_m: float | None = None,
    *,
    frame: int = 0,
    element: str | None = None,
) -> PointQuality:
    """Measure the range, the matrix, the resolution and the sidelobes of the strongest echo.

    Parameters
    ----------
    profiles : Profiles
        Whole profiles of eight cells or more, with any padding. A profile that has been cut to
        some of its cells cannot be interpolated exactly.
    start_m, stop_m : float, optional
        The span in which to look for the peak, in metres. By default, the whole profile.
    frame : int, default 0
        The row of ``profiles`` to measure. A negative index counts from the end.
    element : {"hh", "hv", "vh", "vv"}, optional
        The element in which to measure. By default, the strongest in the span.

    Returns
    -------
    PointQuality
        All NaN if the span holds no echo, or the element is not finite. Only the resolution and the
        sidelobes are NaN if the span's highest point has no lobe of its own.

    Raises
    ------
    RadarInputError
        If the profile is too short, no cell lies in the span, or an argument is invalid.

    Examples
    --------
    With no window, a point has the resolution ``0.886·c/2B`` and the sidelobes of a sinc. A Hann
    window widens the peak, and lowers the sidelobes.

    >>> import numpy as np
    >>> from sinclair.dsp import Spectra, point_quality, range_profiles
    >>> frequency_hz = np.linspace(9e9, 10e9, 401)
    >>> echo = np.exp(-4j * np.pi * frequency_hz * 12.34 / 299_792_458)
    >>> spectra = Spectra(frequency_hz, echo[None, :, None, None] * np.eye(2))
    >>> for window in ("rectangular", "hann"):
    ...     point = point_quality(range_profiles(spectra, window), 10, 15)
    ...     print(f"{point.range_m:.2f} m, {point.resolution_m:.2f} m wide, "
    ...           f"sidelobes at {point.peak_sidelobe_db:.1f} dB")
    12.34 m, 0.13 m wide, sidelobes at -13.3 dB
    12.34 m, 0.22 m wide, sidelobes at -31.5 dB
    """
    range_m, matrices = _checked(profiles)
    frames = len(matrices)
    if len(range_m) < _FEWEST_CELLS:
        raise RadarInputError(
            f"a point's lobes need {_FEWEST_CELLS} cells or more, not {len(range_m)}"
        )
    if element is not None and not is_one_of(element, ELEMENTS):
        raise RadarInputError(f"element must be one of {', '.join(ELEMENTS)}, not {element!r}")
    values = matrices[whole("frame", frame, -frames, frames - 1)]
    values = values.reshape(-1, 4).astype(np.complex128)
    low, high = _limit_m("start_m", start_m, -math.inf), _limit_m("stop_m", stop_m, math.inf)
    cells = np.flatnonzero((range_m >= low) & (range_m <= high))
    if not len(cells):
        raise RadarInputError(
            f"no cell lies from {low:g} to {high:g} m: "
            f"the profiles cover {range_m[0]:g} to {range_m[-1]:g} m"
        )
    strength = np.nan_to_num(np.abs(values[cells]).max(axis=0))
    index = int(strength.argmax()) if element is None else ELEMENTS.index(element)
    if not (strength[index] > 0 and np.isfinite(values[:, index]).all()):
        nothing = np.full((2, 2), complex(np.nan, np.nan))
        return PointQuality(math.nan, nothing, math.nan, math.nan, math.nan, ELEMENTS[index])
    return _measure_peak(values, index, cells, range_m)


def _measure_peak(
    values: NDArray[np.complex128], index: int, cells: NDArray[np.intp], range_m: NDArray[Any]
) -> PointQuality:
    """Interpolate element ``index`` of ``values[cell, 4]``, and measure its peak in ``cells``."""
    spectrum = np.fft.fft(values, axis=0, norm="forward")
    bins = _signed_bins(spectrum[:, index])
    padded = np.zeros(len(bins) * OVERSAMPLING, np.complex128)
    padded[bins] = spectrum[:, index]
    power = np.abs(np.fft.ifft(padded, norm="forward")) ** 2
    half = OVERSAMPLING // 2
    searched = np.arange(cells[0] * OVERSAMPLING - half, cells[-1] * OVERSAMPLING + half)
    peak = int(searched[power[searched].argmax()])
    power = np.roll(power, -peak)
    shift, top = parabolic_summit(*power[[-1, 0, 1]])
    cell = float(peak + shift) / OVERSAMPLING
    cell_m = float(range_m[1] - range_m[0])
    matrix = np.exp(2j * np.pi * bins * cell / len(bins)) @ spectrum
    width, highest, energy = _lobes(power / top)
    return PointQuality(
        range_m=float(range_m[0]) + cell * cell_m,
        matrix=matrix.reshape(2, 2),
        resolution_m=width * cell_m / OVERSAMPLING,
        peak_sidelobe_db=10 * math.log10(highest),
        integrated_sidelobe_db=10 * math.log10(energy),
        element=ELEMENTS[index],
    )


def _checked(profiles: Profiles) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the range axis and the matrices, once their shapes are known to agree."""
    if not isinstance(profiles, Profiles):
        raise RadarInputError(f"point_quality needs Profiles, not {type(profiles).__name__}")
    range_m = as_numbers("range_m", profiles.range_m)
    matrices = as_numbers("the profiles", profiles.matrices)
    if range_m.ndim != 1 or matrices.shape[1:] != (len(range_m), 2, 2):
        raise RadarInputError(
            f"the profiles have shape {matrices.shape} and range_m has {range_m.shape}, "
            "but they must be (frames, cells, 2, 2) and (cells,)"
        )
    return range_m, matrices


def _limit_m(name: str, value: float | None, unset: float) -> float:
    """Return one end of the span to search. It may be infinite."""
    if value is None:
        return unset
    limit = as_numbers(name, value)
    if limit.size != 1 or limit.dtype.kind == "c":
        raise RadarInputError(f"{name} must be a range in metres, not {value!r}")
    return float(limit.item())


def _signed_bins(spectrum: NDArray[np.complex128]) -> NDArray[np.int64]:
    """Return the frequency of each bin of a profile's spectrum, in cycles over the profile.

    The band starts at bin 0. If the profile was padded, the last quarter of the bins counts as
    negative, so that whatever spreads below the band's start stays next to it.
    """
    count, power = len(spectrum), np.abs(spectrum) ** 2
    bins = np.arange(count)
    if power[count // 2 :].sum() < _EMPTY_SHARE * power.sum():
        bins[3 * count // 4 :] -= count
    return bins


def _lobes(power: NDArray[np.float64]) -> tuple[float, float, float]:
    """Return the half-power width in points, the PSLR and the ISLR of a unit peak at index 0."""
    half = len(power) // 2
    width = highest = side_energy = 0.0
    main_energy = -power[0]  # both flanks count the peak itself
    for flank in (power[:half], np.roll(power[::-1], 1)[:half]):
        nulls = np.flatnonzero((flank[:-1] < _HALF_POWER) & (np.diff(flank) > 0))
        if not len(nulls) or flank[1] > flank[0]:  # all main lobe, or the slope of another echo
            return math.nan, math.nan, math.nan
        null, below = int(nulls[0]), int(np.argmax(flank < _HALF_POWER))
        width += below - (_HALF_POWER - flank[below]) / (flank[below - 1] - flank[below])
        lobes = flank[null : SIDELOBE_REACH * null]
        top = int(np.clip(lobes.argmax(), 1, max(len(lobes) - 2, 1)))
        interpolated = parabolic_summit(*lobes.take([top - 1, top, top + 1], mode="clip"))[1]
        highest = max(highest, lobes.max(), interpolated)
        main_energy += flank[:null].sum()
        side_energy += lobes.sum()
    return float(width), float(highest), float(side_energy / main_energy)
