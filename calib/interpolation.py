"""Interpolating a distortion across frequency, in a way that a cable's delay does not spoil.

``Distortion.at`` calls this module when a radar's frequencies differ from the calibration's.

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

# A chosen limit on a phase step that no delay explains. As a step nears 180°, the phase could have
# gone either way round.
_LARGEST_JUMP_RAD = np.pi / 2
# Allowances for frequencies that were rounded in a file: a share of the frequency at the band's
# ends, and a share of a step within which a wanted frequency counts as a known one.
_BAND_SLACK = 1e-9
_SAME_FREQUENCY_SHARE = 1e-6
# A step is short if it is at most 1.5 times the lower quartile of the steps. These chosen values
# admit uneven steps, but not the doubled step across a missing frequency.
_SHORT_STEP_FACTOR, _SHORT_STEP_QUANTILE = 1.5, 0.25
_SMALLEST_PIVOT = 1e-9  # a share of T's largest element, under which dividing by it is unsafe
# R and T are interpolated as given, unless they are rougher than the rescaled pair by this chosen
# factor and margin. The margin, in radians or nepers, keeps rounding from deciding.
_ROUGHNESS_FACTOR, _ROUGHNESS_MARGIN = 2, 0.01
_SMALLEST_STEP_HZ = 1e-9  # far under any radar's; slopes overflow as a step nears zero


def is_in_band(wanted_hz: Real, low_hz: float, high_hz: float) -> bool:
    """Return whether every wanted frequency lies in the band."""
    slack_hz = _BAND_SLACK * max(abs(low_hz), abs(high_hz))
    return bool(((wanted_hz >= low_hz - slack_hz) & (wanted_hz <= high_hz + slack_hz)).all())


def require_in_band(wanted_hz: Real, low_hz: float, high_hz: float) -> None:
    """Raise :class:`CalibrationInputError` unless every wanted frequency lies in the band."""
    if not is_in_band(wanted_hz, low_hz, high_hz):
        raise CalibrationInputError(
            f"the calibration's band is {hertz(low_hz)} to {hertz(high_hz)}, and "
            f"{hertz(wanted_hz.min())} to {hertz(wanted_hz.max())} reaches outside it"
        )


def phase_slope(frequency_hz: Real, turns: Complex) -> Real:
    """Return the mean slope of a phase against frequency, in radians per hertz.

    ``turns[step, ...]`` is each value times the conjugate of the value before it. Only the short
    steps count, since a long step across a hole in the band may hide whole turns.
    """
    steps_hz = np.diff(frequency_hz)
    usual_step_hz = np.quantile(steps_hz, _SHORT_STEP_QUANTILE, method="lower")
    short = steps_hz <= _SHORT_STEP_FACTOR * usual_step_hz
    return np.asarray(np.angle(turns[short].sum(0)) / steps_hz[short].mean())


def interpolate(frequency_hz: Real, values: Complex, wanted_hz: Real) -> Complex:
    """Return ``values[frequency, ...]`` at ``wanted_hz``. Each element may have its own delay."""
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
    """Return ``R`` and ``T`` at the frequencies ``wanted_hz``, which must lie in the band.

    A known frequency gives its matrices exactly. A frequency inside a step whose phase jumps too
    far is refused.
    """
    if len(frequency_hz) == 1:
        return np.repeat(receive, len(wanted_hz), 0), np.repeat(transmit, len(wanted_hz), 0)
    above = np.searchsorted(frequency_hz, wanted_hz).clip(1, len(frequency_hz) - 1)
    share = (wanted_hz - frequency_hz[above - 1]) / np.diff(frequency_hz)[above - 1]
    between = np.minimum(share, 1 - share) > _SAME_FREQUENCY_SHARE
    nearest = np.where(share < 0.5, above - 1, above)
    new_receive, new_transmit = receive[nearest], transmit[nearest]
    if between.any():
        channels = _smoothest_channels(frequency_hz, receive, transmit)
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
class _ChannelPhases:
    """The phases of the four channels, which are the rows of ``R`` and the columns of ``T``.

    The two elements of a channel pass through one cable, and so share its delay.
    """

    frequency_hz: Real
    rows: Complex
    """``[frequency, channel, 2]``"""
    steady_rad: Real
    """``[step, channel]``: the change of phase that a fixed delay explains."""
    jump_rad: Real
    """``[step, channel]``: the change of phase beyond that of the delay."""

    @classmethod
    def of(cls, frequency_hz: Real, receive: Complex, transmit: Complex) -> _ChannelPhases:
        rows = np.concatenate([receive, transmit.mT], 1)
        turns = np.exp(1j * np.angle((rows[1:] * rows[:-1].conj()).sum(-1)))
        steady = np.outer(np.diff(frequency_hz), phase_slope(frequency_hz, turns))
        return cls(frequency_hz, rows, steady, np.angle(turns * np.exp(-1j * steady)))

    def roughness(self) -> float:
        """Return the largest unexplained step in any channel's complex logarithm."""
        growth = np.diff(np.log(power(self.rows, -1)), axis=0) / 2
        return float(np.hypot(self.jump_rad, growth).max())

    def at(self, wanted_hz: Real) -> Complex:
        """Return the channels ``[frequency, channel, 2]`` at other frequencies."""
        phase = np.vstack([np.zeros(4), np.cumsum(self.steady_rad + self.jump_rad, 0)])
        slow = self.rows * np.exp(-1j * phase)[..., None]
        turn = np.exp(1j * _pchip(self.frequency_hz, phase, wanted_hz))
        return np.asarray(interpolate(self.frequency_hz, slow, wanted_hz) * turn[..., None])


def _smoothest_channels(frequency_hz: Real, receive: Complex, transmit: Complex) -> _ChannelPhases:
    """Return the channels of ``R`` and ``T`` as given, or rescaled if that is much smoother.

    A factor can move between ``R`` and ``T`` without changing ``R S T``, so a solver may let it
    jump from one frequency to the next. Moving the whole factor into ``R`` cures that. But it also
    adds two delays into one that may alias, so the pair as given is preferred.
    """
    given = _ChannelPhases.of(frequency_hz, receive, transmit)
    flat = transmit.reshape(-1, 4)
    # The pivot is the element of T that stays farthest from zero across the band.
    pivot = flat[:, np.abs(flat).min(0).argmax(), None, None]
    if (np.abs(pivot) < _SMALLEST_PIVOT * np.abs(transmit).max()).any():
        return given
    rescaled = _ChannelPhases.of(frequency_hz, receive * pivot, transmit / pivot)
    limit = _ROUGHNESS_FACTOR * rescaled.roughness() + _ROUGHNESS_MARGIN
    return given if given.roughness() <= limit else rescaled
