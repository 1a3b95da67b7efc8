"""What a product gives, on its way to a socket or a file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Quality

FLAG_NAMES = {str(flag.name).lower(): flag.value for flag in Quality}
FAULTS = int(Quality.CLIPPED | Quality.DEAD_REFERENCE | Quality.NOT_FINITE | Quality.DAMAGED)
"""A frame with one of these flags is left out of an average that has others."""


@dataclass(frozen=True, eq=False)
class Axis:
    """The numbers, or the labels, along one dimension."""

    values: NDArray[Any] | tuple[str, ...]
    units: str | tuple[str, ...] = ""
    """Of the numbers; for labelled quantities, the units of the data under each label."""


@dataclass(frozen=True, eq=False)
class Stamp:
    """Which raw frames made each row of a result, and with what."""

    sequence: NDArray[np.int64]
    """``[row]``: the first raw frame of each row."""
    end: int
    """One past the last raw frame of the last row."""
    time_ns: NDArray[np.int64]
    flags: NDArray[np.uint8]
    calibration_id: str | None
    settings_id: str
    scale: str
    """``target``, ``area``, ``relative`` or ``raw``."""
    pointing_rad: NDArray[np.float64] | None = None
    bursts: NDArray[np.int32] | None = None
    """``[row]``: the frames that were left out as interference, if there are any."""
    warnings: tuple[str, ...] = ()
    """Of these frames themselves."""


@dataclass(frozen=True, eq=False)
class Extra:
    """An array that travels beside a product's own, with the same rows."""

    data: NDArray[Any]
    dims: tuple[str, ...]
    units: str
    axes: Mapping[str, Axis]


@dataclass(frozen=True, eq=False)
class Output:
    """One array, whose first dimension, ``frame``, has a row for each entry of the stamp."""

    product: str
    data: NDArray[Any]
    dims: tuple[str, ...]
    units: str
    axes: Mapping[str, Axis]
    """By the name of the dimension."""
    stamp: Stamp
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Small plain JSON values, such as the number of looks."""
    extras: Mapping[str, Extra] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    """Sentences. They hold no counts, so that a long result gathers few."""
    uncertainty: Mapping[str, Any] | None = None
    """The calibration's budget, as plain JSON. None without a calibration that states one."""
