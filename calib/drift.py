"""What a calibration knows about drift: its reference reflector, and how cross-pol shares a drift.

A radar's electronics drift, whereas its antennas do not. So drift multiplies each measured element
by the gain of one receiver and of one transmitter, and leaves the cross-talk as it is::

    Z_rt(now) = r_r · t_t · Z_rt(at the calibration)

A sphere or a trihedral shows the gains of hh and vv. Those fix the product of the gains of hv and
vh, but not their ratio, which :func:`cross_pol_split` takes from reciprocity. The service's tracker
and the refresh of a calibration both use that function.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .algebra import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from .budget import ELEMENTS
from .errors import CalibrationInputError
from .json_values import as_number, from_pairs, quoted, to_pairs


class ReflectorEcho(NamedTuple):
    """The peak of a reflector's echo in one uncalibrated element."""

    amplitude: complex
    """The peak's value, with its phase at mid band."""
    delay_ns: float
    """The echo's delay, with that of the cables."""


@dataclass(frozen=True)
class Reflector:
    """A reference reflector, as the radar saw it during the calibration."""

    range_m: float
    error_db: float
    """The 95 % error that the reflector's own changes and the clutter around it give a gain."""
    echoes: Mapping[str, ReflectorEcho]
    """The echo in each element that is followed, by the element's name."""

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON form, which is ``Calibration.reflector``."""
        echoes = {
            name: {"amplitude": to_pairs(echo.amplitude), "delay_ns": echo.delay_ns}
            for name, echo in self.echoes.items()
        }
        return {"range_m": self.range_m, "error_db": self.error_db, "echoes": echoes}

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Reflector:
        """Read the JSON form, or raise ``CalibrationInputError`` if it is damaged."""
        echoes = table.get("echoes")
        if not isinstance(echoes, Mapping) or not echoes or not echoes.keys() <= set(ELEMENTS):
            raise CalibrationInputError(
                f"the reflector's echoes must be named from hh, hv, vh and vv, not {quoted(echoes)}"
            )
        return cls(
            as_number(table.get("range_m"), "the reflector's range_m"),
            as_number(table.get("error_db"), "the reflector's error_db"),
            {name: _read_echo(echoes[name], name) for name in ELEMENTS if name in echoes},
        )


def _read_echo(table: object, element: str) -> ReflectorEcho:
    name = f"the reflector's echo in {element}"
    if not isinstance(table, Mapping):
        raise CalibrationInputError(f"{name} must be an object, not {quoted(table)}")
    amplitude = complex(from_pairs(table.get("amplitude"), (), f"the amplitude of {name}"))
    if not SMALLEST_MAGNITUDE < abs(amplitude) < LARGEST_MAGNITUDE:
        raise CalibrationInputError(f"the amplitude of {name} must be finite, and not zero")
    return ReflectorEcho(amplitude, as_number(table.get("delay_ns"), f"the delay_ns of {name}"))


def even_cross_pol_gain(hh: NDArray[Any], vv: NDArray[Any]) -> NDArray[Any]:
    """Return ``√(hh·vv)``: the gain of both hv and vh, if they share the co-pol gains evenly.

    The root is the one that is right while hh and vv have drifted apart by under 180°.
    """
    return np.asarray(hh * np.sqrt(vv / hh))


def cross_pol_split(
    copol: NDArray[Any], hv: NDArray[Any], vh: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Find the factor ``u`` by which hv has gained, and vh has lost, from reciprocal echoes.

    A calibration makes ``S_hv − S_vh`` a weighted sum of the four measured elements. The arguments
    are that sum's terms: those of hh and vv together, that of hv, and that of vh. For a reciprocal
    echo ``copol + hv/u + vh·u = 0``, which is a quadratic in ``u``.

    Returns
    -------
    log_split, slope
        ``ln u`` of the root that is nearer to 1, and how fast the sum grows with ``ln u`` there. An
        error in the sum, divided by ``slope``, is the error in ``ln u``. Both are NaN for no echo.
    """
    with np.errstate(all="ignore"):
        root = np.sqrt(copol**2 - 4 * hv * vh)
        one, other = (np.log((sign * root - copol) / (2 * vh)) for sign in (1, -1))
        return np.where(np.abs(one) < np.abs(other), one, other), np.abs(root)
