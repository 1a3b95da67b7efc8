"""Interpolation across frequency that a cable's delay does not spoil.

A straight line between two phasors cuts the corner: at 90° a step it loses 3 dB. So each
channel's phase is taken out and interpolated as a phase, and only the slow remainder as a value.
The curve is SciPy's PCHIP (Fritsch and Butland, 1984), which never overshoots its points. SciPy's
interpolators are slow to import, so they are loaded only for a frequency between two known ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .algebra import Complex, Real, hertz, power
from .errors import CalibrationInputError

_LARGEST_JUMP_RAD = np.pi / 2
_SMALLEST_STEP_HZ = 1e-9  # far under any radar's; slopes overflow as a step nears zero


def is_in_band(wanted_hz: Real, low_hz: float, high_hz: float) -> bool:
    """Return whether every wanted frequency lies in the band."""
    slack_hz = 1e-9 * max(abs(low_hz), abs(high_hz))  # for axes that were rounded in a file
    return bool(((wanted_hz >= low_hz - slack_hz) & (wanted_hz <= high_hz + slack_hz)).all())


def require_in_band(wanted_hz: Real, low_hz: float, high_hz: float) -> None:
    """Raise :class:`CalibrationInputError` unless every wanted frequency lies in the band."""
    if not is_in_band(wanted_hz, low_hz, high_hz):
        raise CalibrationInputError(
            f"the calibration's band is {hertz(low_hz)} to {hertz(high_hz)}, and "
            f"{hertz(wanted_hz.min())} to {hertz(wanted_hz.max())} reaches outside it"
        )


def phase_slope(frequency_hz: Real, turns: Complex) -> Real:
    """Radians per hertz, from the products of neighbours ``turns[step, ...]``.

    Only the shortest steps count, since a gap in the band may hide whole turns.
    """
    steps_hz = np.diff(frequency_hz)
    short = steps_hz <= 1.5 * np.quantile(steps_hz, 0.25, method="lower")
    return np.asarray(np.angle(turns[short].sum(0)) / steps_hz[short].mean())


def interpolate(frequency_hz: Real, values: Complex, wanted_hz: Real) -> Complex:
    """``values[frequency, ...]`` at other frequencies. Each element may have its own delay."""
    if len(frequency_hz) == 1:
        return np.repeat(values, len(wanted_hz), 0)
    if np.array_equal(frequency_hz, wanted_hz):
        return values
    slope = phase_slope(frequency_hz, values[1:] * values[:-1].conj())

    def ramp(at_hz: Real) -> Complex:
        return np.asarray(np.exp(1j * np.multiply.outer(at_hz - frequency_hz[0], slope)))

    slow = values / ramp(frequency_hz)
    real, imaginary = (_pchip(frequency_hz, part, wanted_hz) for part in (slow.real, slow.imag))
    return np.asarray((real + 1j * imaginary) * ramp(wanted_hz))


def _pchip(frequency_hz: Real, values: Real, wanted_hz: Real) -> Real:
    from scipy.interpolate import PchipInterpolator

    if np.diff(frequency_hz).min() < _SMALLEST_STEP_HZ:
        raise CalibrationInputError(
            "the calibration's frequencies are too close together to interpolate between: "
            "check that frequency_hz is in hertz"
        )
    return np.asarray(PchipInterpolator(frequency_hz, values)(wanted_hz))


def interpolate_pair(
    frequency_hz: Real, receive: Complex, transmit: Complex, wanted_hz: Real
) -> tuple[Complex, Complex]:
    """``R`` and ``T`` at ``wanted_hz``, which lie in the band."""
    if len(frequency_hz) == 1:
        return np.repeat(receive, len(wanted_hz), 0), np.repeat(transmit, len(wanted_hz), 0)
    above = np.searchsorted(frequency_hz, wanted_hz).clip(1, len(frequency_hz) - 1)
    share = (wanted_hz - frequency_hz[above - 1]) / np.diff(frequency_hz)[above - 1]
    between = np.minimum(share, 1 - share) > 1e-6
    nearest = above - (share < 0.5)
    new_receive, new_transmit = receive[nearest], transmit[nearest]
    if between.any():
        channels = _smoothest(frequency_hz, receive, transmit)
        rough = between & (np.abs(channels.jump_rad).max(1) > _LARGEST_JUMP_RAD)[above - 1]
        if rough.any():
            raise CalibrationInputError(
                f"the distortion cannot be interpolated near {hertz(wanted_hz[rough][0])}: its "
                "phase jumps by more than 90° beyond a steady delay; calibrate on these frequencies"
            )
        rows = channels.at(wanted_hz[between])
        new_receive[between], new_transmit[between] = rows[:, :2], rows[:, 2:].mT
    return new_receive, new_transmit


@dataclass(frozen=True)
class _Channels:
    """The rows of ``R`` and the columns of ``T``: each passes through one cable."""

    frequency_hz: Real
    rows: Complex
    """``[frequency, channel, 2]``"""
    steady_rad: Real
    """``[step, channel]``: the turn that a fixed delay explains."""
    jump_rad: Real
    """``[step, channel]``: the rest."""

    @classmethod
    def of(cls, frequency_hz: Real, receive: Complex, transmit: Complex) -> _Channels:
        rows = np.concatenate([receive, transmit.mT], 1)
        turns = np.exp(1j * np.angle((rows[1:] * rows[:-1].conj()).sum(-1)))
        steady = np.outer(np.diff(frequency_hz), phase_slope(frequency_hz, turns))
        return cls(frequency_hz, rows, steady, np.angle(turns * np.exp(-1j * steady)))

    def roughness(self) -> float:
        growth = np.diff(np.log(power(self.rows, -1)), axis=0) / 2
        return float(np.hypot(self.jump_rad, growth).max())

    def at(self, wanted_hz: Real) -> Complex:
        phase = np.vstack([np.zeros(4), np.cumsum(self.steady_rad + self.jump_rad, 0)])
        slow = self.rows * np.exp(-1j * phase)[..., None]
        turn = np.exp(1j * _pchip(self.frequency_hz, phase, wanted_hz))
        return np.asarray(interpolate(self.frequency_hz, slow, wanted_hz) * turn[..., None])


def _smoothest(frequency_hz: Real, receive: Complex, transmit: Complex) -> _Channels:
    """A factor can pass between ``R`` and ``T`` unseen, so it may jump as it likes.

    Moving it all into ``R`` cures that, but adds two delays into one that may alias.
    """
    given = _Channels.of(frequency_hz, receive, transmit)
    flat = transmit.reshape(-1, 4)
    pivot = flat[:, np.abs(flat).min(0).argmax(), None, None]
    if (np.abs(pivot) < 1e-9 * np.abs(transmit).max()).any():
        return given
    moved = _Channels.of(frequency_hz, receive * pivot, transmit / pivot)
    return given if given.roughness() <= 2 * moved.roughness() + 0.01 else moved
