"""The one type that a product's rows travel in, from the pipeline to every destination.

A :class:`Result` holds some consecutive rows with all that a reader needs: axes, units, flags,
extras such as error bars, warnings and provenance. The websocket, the file writers and the archive
only serialise it. They add no facts of their own about the numbers, so they cannot disagree.
"""

from __future__ import annotations

import builtins
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...dsp import Quality
from ...dsp.diagnostics import Diagnostic
from ...dsp.results import FAULTS
from .diagnostics import distinct
from .provenance import Provenance

CALIBRATING = 256
"""The flag of a row that was taken while an operator was placing calibration targets.

A frame's eight bits are all taken, so only rows have this one. Frames carry a warning instead.
"""
ROW_FAULTS = FAULTS | CALIBRATING
"""The flags of a row that does not show the scene, and is left out if there are others."""
FLAG_NAMES = {str(flag.name).lower(): flag.value for flag in Quality} | {"calibrating": CALIBRATING}
"""Each quality bit by the name that messages and files give it."""

Level = Literal["amplitude", "power", "linear"]
"""How to show values in dB: 20 log10 of an amplitude, 10 log10 of a power, or not at all."""


@dataclass(frozen=True, eq=False)
class Axis:
    """The numbers, or the labels, along one dimension."""

    values: NDArray[Any] | tuple[str, ...]
    units: str | tuple[str, ...] = ""
    """The units of the numbers. For labelled quantities, the units of the data under each label."""

    @property
    def labelled(self) -> bool:
        """Whether the axis has labels, such as h and v, instead of numbers."""
        return isinstance(self.values, tuple)


@dataclass(frozen=True, eq=False)
class Form:
    """The axes, the units and the type of one row of an array."""

    axes: Mapping[str, Axis]
    """Each dimension by name, in order. The first dimension, which counts rows, is left out."""
    units: str
    level: Level = "linear"
    complex: bool = False
    extras: Mapping[str, Form] = field(default_factory=dict)
    """The forms of the arrays that travel beside this one. Axes with the same name are shared."""
    integer: bool = False
    """Whether the values are counts."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes.values())

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        if self.integer:
            return np.dtype(np.int32)
        return np.dtype(np.complex64 if self.complex else np.float32)

    @property
    def missing(self) -> builtins.complex:
        """The value that stands where nothing was measured: NaN, or zero for a count."""
        if self.integer:
            return 0
        return complex(np.nan, np.nan) if self.complex else np.nan


@dataclass(frozen=True, eq=False)
class Stamps:
    """Which raw frames made each row. Every array has one entry for each row.

    For an image, the lines of the image take the place of frames, and the times are zero.
    """

    sequence: NDArray[np.int64]
    """The number of the row's first frame."""
    frames: NDArray[np.int64]
    """How many frame numbers the row covers, lost frames included."""
    time_ns: NDArray[np.int64]
    """The time of the row's first frame."""
    flags: NDArray[np.unsignedinteger[Any]]
    """The row's :class:`~sinclair.dsp.Quality` bits and :data:`CALIBRATING`, kept as uint16."""
    pointing_rad: NDArray[np.float64] | None = None
    """``[row, (azimuth, elevation)]`` of the row's first frame, if the antenna reports it."""
    looks: NDArray[np.int64] | None = None
    """How many looks were averaged, for a multilook product."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "flags", np.asarray(self.flags, np.uint16))

    @property
    def end(self) -> int:
        """The number of the frame that follows the last row."""
        return int(self.sequence[-1] + self.frames[-1])


@dataclass(frozen=True, eq=False)
class Result:
    """Some consecutive rows of one product, all made under one setup."""

    form: Form
    provenance: Provenance
    stamps: Stamps
    data: NDArray[Any]
    """``[row, *form.shape]``."""
    extras: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """``[row, ...]`` for each of ``form.extras``."""
    warnings: tuple[Diagnostic, ...] = ()
    """Every warning on these rows, from the calibration, the reader and the product.

    A product's sentences hold no counts, so that a long result gathers only a few different ones.
    """
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Small JSON values that a live display needs, such as the unambiguous velocity."""

    def __len__(self) -> int:
        return len(self.data)

    @property
    def product(self) -> str:
        return self.provenance.request.product

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + sum(extra.nbytes for extra in self.extras.values())


def concatenate(results: Sequence[Result]) -> Result:
    """Return the rows of several results as one. They must have been made under the same setup."""
    first = results[0]
    if len(results) == 1:
        return first
    stamps: dict[str, Any] = {
        name: np.concatenate([vars(result.stamps)[name] for result in results])
        for name in vars(first.stamps)
        if all(vars(result.stamps)[name] is not None for result in results)
    }
    return dataclasses.replace(
        first,
        stamps=Stamps(**stamps),
        data=np.concatenate([result.data for result in results]),
        extras={name: np.concatenate([r.extras[name] for r in results]) for name in first.extras},
        warnings=distinct(*(result.warnings for result in results)),
    )
