"""What a product is."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..pipeline import Axis, Batch, Chain, Extra, Output, Stamp
from .request import ProductRequest

Level = Literal["amplitude", "power", "linear"]

POLARIZATIONS = {"receive": Axis(("h", "v")), "transmit": Axis(("h", "v"))}
SPAN = ("start_m", "stop_m")
_AMPLITUDE_EXPONENT = {"off": 0, "inverse": 1, "inverse_square": 2}

# The most numbers that a product may hold for one row.
_STREAM_VALUES = 1 << 21
_FILE_VALUES = 1 << 27


@dataclass(frozen=True, eq=False)
class Form:
    """What one row of a product looks like."""

    axes: Mapping[str, Axis]
    units: str
    level: Level = "linear"
    complex: bool = False
    extras: Mapping[str, Form] = field(default_factory=dict)
    """The arrays beside it, by name. An axis with the name of one of its own is that axis."""
    integer: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes.values())

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.integer:
            return np.dtype(np.int32)
        return np.dtype(np.complex64 if self.complex else np.float32)


def quantities(**units: str) -> dict[str, Axis]:
    """An axis of unlike numbers, each with its own units."""
    return {"quantity": Axis(tuple(units), tuple(units.values()))}


def squared(units: str) -> str:
    return "/".join(f"{part}^2" for part in units.split("/"))


def decibels(power: NDArray[Any]) -> NDArray[np.float64]:
    """NaN where there is no power, as JSON and most plots have no minus infinity."""
    return 10 * np.log10(np.where(power > 0, power, np.nan), dtype=np.float64)


def require_scale(name: str, scale: str, *allowed: str) -> None:
    if scale in allowed:
        return
    have = {
        "raw": "this is uncalibrated",
        "relative": "this one only balances the channels, or was found under another range law",
        "area": "this one is per unit area",
        "target": "this one is per target",
    }[scale]
    kinds = " or ".join(f"per-{kind}" for kind in allowed)
    raise InputError(f"{name} needs an absolute {kinds} calibration: {have}")


class Product(ABC):
    """Made for one chain. A change of setup makes a new one, which restarts its averages."""

    summary: str
    options: tuple[str, ...] = SPAN
    required: tuple[str, ...] = ()
    framewise: bool = True
    """True if each row depends on its own frames alone, so that frames may be skipped."""

    def __init__(self, request: ProductRequest, chain: Chain, offline: bool) -> None:
        self.request = request
        self.chain = chain
        self.look_frames = chain.setup.processing.average
        """The raw frames behind each look at the scene."""
        self._offline = offline
        self._calibrated = request.calibrated
        self.scale = chain.scale(request.calibrated)
        self._units = chain.units(request.calibrated)
        self._cells = chain.cells(request.start_m, request.stop_m, request.calibrated)
        self.form = self._prepare()
        self._bound(math.prod(self.form.shape))

    @abstractmethod
    def feed(self, batch: Batch) -> Iterable[Output]:
        """The results that this batch completes. Batches come in order, perhaps with gaps."""

    def flush(self) -> list[Output]:
        """What is left at the end of the input or before a change."""
        return []

    def row_end(self, first: int) -> int:
        """The number of the frame that follows a whole row whose first is ``first``."""
        return first + self.chain.setup.processing.average

    @abstractmethod
    def _prepare(self) -> Form:
        """Refuse what this radar and setup cannot give, and get ready for the rest."""

    @property
    def _range_m(self) -> NDArray[np.float64]:
        return self.chain.processor(self._calibrated).range_m[self._cells]

    @property
    def _exponent(self) -> int:
        """The power of range that the profiles' amplitudes have been multiplied by."""
        law = self.chain.range_law if self._calibrated else self.chain.setup.processing.range_law
        return _AMPLITUDE_EXPONENT[law or "off"]

    def _bound(self, values: int) -> None:
        most = _FILE_VALUES if self._offline else _STREAM_VALUES
        if values > most:
            raise InputError(
                f"{self.request.product} would hold {values:,} numbers a row, and the limit is "
                f"{most:,}: narrow the span with start_m and stop_m"
                + ", or raise range_looks"
                * ("range_looks" in self.options)
            )

    def _output(
        self,
        data: NDArray[Any],
        stamp: Stamp,
        *,
        extras: Mapping[str, NDArray[Any]] | None = None,
        warnings: Iterable[str] = (),
        **attributes: Any,
    ) -> Output:
        """``extras`` has an array for each of the form's. The chain's warnings are added."""
        form = self.form
        beside = {name: _extra(own, (extras or {})[name]) for name, own in form.extras.items()}
        return Output(
            self.request.product,
            data.astype(form.dtype, copy=False),
            ("frame", *form.axes),
            form.units,
            form.axes,
            stamp,
            attributes,
            beside,
            tuple(dict.fromkeys((*self.chain.warnings(self._calibrated), *warnings))),
            self.chain.uncertainty(self._calibrated),
        )


def _extra(form: Form, data: NDArray[Any]) -> Extra:
    return Extra(data.astype(form.dtype, copy=False), ("frame", *form.axes), form.units, form.axes)
