"""The axes, the units and the conversions that several products share.

A product describes one of its rows with a :class:`~..core.result.Form`, and builds that from the
parts here. The last two functions convert ranges from air, in which the processors work, to the ice
or snow in which the user wants them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.result import Axis, Form
from .medium import Medium

POLARIZATIONS = {"receive": Axis(("h", "v")), "transmit": Axis(("h", "v"))}
"""The two axes of a scattering matrix."""

RFI_FRAMES = Form({}, "frames", integer=True)
"""The form of the extra ``bursts``: how many frames of a row were left out as RFI."""

# Each labelled quantity that is a range, with the quantity that is a length at that range.
_RANGES_AND_LENGTHS = (("range_m", "resolution_m"), ("first_row_m", "spacing_m"))


def quantities(**units: str) -> dict[str, Axis]:
    """Return an axis of unlike numbers, each with its own label and units."""
    return {"quantity": Axis(tuple(units), tuple(units.values()))}


def squared(units: str) -> str:
    """Return the units of a power, given those of an amplitude: "m/m" gives "m^2/m^2"."""
    return "/".join(f"{part}^2" for part in units.split("/"))


def decibels(power: NDArray[Any]) -> NDArray[np.float64]:
    """Return 10 log10 of a power. Zero gives NaN, as JSON and plots have no minus infinity."""
    return 10 * np.log10(np.where(power > 0, power, np.nan), dtype=np.float64)


def noise_forms(places: Mapping[str, Axis]) -> dict[str, Form]:
    """Return the forms of the extras ``snr_db`` and ``noise_db``: a matrix at each place."""
    return dict.fromkeys(("snr_db", "noise_db"), Form({**places, **POLARIZATIONS}, "dB"))


def noise_extras(snr: NDArray[Any], noise: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Return the extras ``snr_db`` and ``noise_db``, as ``[..., receive, transmit]``.

    ``snr`` and ``noise`` are ``[..., element]`` of linear values, each of them positive or NaN.
    """
    shape, powers = (*noise.shape[:-1], 2, 2), {"snr_db": snr, "noise_db": noise}
    return {name: 10 * np.log10(power).reshape(shape) for name, power in powers.items()}


def form_in_medium(form: Form, medium: Medium) -> Form:
    """Return the form with its range axis, and those of its extras, converted from air."""
    axes = dict(form.axes)
    if "range_m" in axes:
        axes["range_m"] = Axis(medium.from_air(axes["range_m"].values), "m")
    extras = {name: form_in_medium(extra, medium) for name, extra in form.extras.items()}
    return dataclasses.replace(form, axes=axes, extras=extras)


def quantities_in_medium(data: NDArray[Any], form: Form, medium: Medium) -> NDArray[Any]:
    """Return a copy of ``data[row, ...]`` with its ranges and lengths converted from air."""
    data = data.copy()
    columns = np.moveaxis(data, 1 + list(form.axes).index("quantity"), 0)
    named = dict(zip(form.axes["quantity"].values, columns, strict=True))
    for place, length in _RANGES_AND_LENGTHS:
        if place in named:
            if length in named:
                named[length] *= medium.stretch(named[place])
            named[place][...] = medium.from_air(named[place])
    return data
