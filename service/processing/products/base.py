"""What a product is."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.ranges import LAW_EXPONENTS
from ...core.errors import InputError
from ...core.request import ProductRequest
from .. import Axis, Batch, Chain, Extra, Output, Stamp
from ..motion_flag import MotionFlagger, moving_warning, telling_turn_rad
from ..rfi_flag import HOLDS_BURST, RfiFlagger

Level = Literal["amplitude", "power", "linear"]

POLARIZATIONS = {"receive": Axis(("h", "v")), "transmit": Axis(("h", "v"))}
SPAN = ("start_m", "stop_m")

_BURSTS = (
    "Bursts of interference were left out, and are counted in bursts. A real target that is long "
    "and passes quickly looks the same: to keep them, turn drop_bursts off"
)
_DAMAGED = (
    "Some frames failed their recording's checksum. An average leaves them out, and a row of "
    "nothing else is flagged damaged: run `sinclair verify` on the recording"
)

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

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes.values())

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        if self.integer:
            return np.dtype(np.int32)
        return np.dtype(np.complex64 if self.complex else np.float32)


BURSTS = Form({}, "frames", integer=True)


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
    one_pointing: bool = False
    """True if a row of many looks ends at each step of a positioner's programme."""

    def __init__(self, request: ProductRequest, chain: Chain, offline: bool) -> None:
        span = {name: getattr(request, name) for name in SPAN}
        in_air = {name: chain.medium.to_air(m) for name, m in span.items() if m is not None}
        self.request = request = request.model_copy(update=in_air)
        """Its span is in air, as the product works. Only the output is in the medium."""
        self.chain = chain
        self.look_frames = chain.setup.processing.average
        """The raw frames behind each look at the scene."""
        self._offline = offline
        self._calibrated = request.calibrated
        self.scale = chain.scale(request.calibrated)
        self._units = chain.units(request.calibrated)
        self._cells = chain.cells(request.start_m, request.stop_m, request.calibrated)
        self._watch: MotionFlagger | None = None
        self._burst_watch: RfiFlagger | None = None
        self.form = self._completed(self._prepare())
        self._doubts = chain.warnings(self._calibrated), chain.uncertainty(self._calibrated)
        self._bound(math.prod(self.form.shape))

    @abstractmethod
    def feed(self, batch: Batch) -> Iterable[Output]:
        """The results that this batch completes. Batches come in order, perhaps with gaps."""

    def feed_file(self, batch: Batch) -> Iterable[Output]:
        """The same for a file, whose rows may share an output, and with it their warnings."""
        return self.feed(batch)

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
        return LAW_EXPONENTS[self.chain.law(self._calibrated)]

    def _completed(self, form: Form) -> Form:
        """With its ranges in the medium, and the count of bursts if it looks for them."""
        if self.chain.medium.permittivity != 1:
            form = _in_medium(form, self.chain)
        if self.framewise and not self.chain.screens_averages:
            return form
        return dataclasses.replace(form, extras={**form.extras, "bursts": BURSTS})

    def _watch_motion(self, coherent: bool = True, dwells: bool = True) -> None:
        """Have :meth:`_stamp` flag the rows in which a target in the span moves.

        ``coherent`` says that its averages keep only what stands still; ``dwells``, that Doppler
        mode takes the motion out of it.
        """
        processing = self.chain.setup.processing
        if dwells and processing.doppler:
            return
        frames = processing.average if coherent else 1
        if (turn_rad := telling_turn_rad(self.chain, frames)) is not None:
            self._watch = MotionFlagger(
                self.chain, self._calibrated, self._cells, turn_rad, self._offline
            )

    def _watch_bursts(self) -> None:
        """Have :meth:`_stamp` flag the bursts that too short an average cannot leave out."""
        chain, processing = self.chain, self.chain.setup.processing
        plain = processing.drop_bursts and not processing.doppler
        if plain and not chain.screens_averages and chain.bands(self._calibrated).screens:
            self._burst_watch = RfiFlagger(chain, self._calibrated, self._offline)

    def _stamp(
        self, batch: Batch, flags: NDArray[np.uint8], span: Any = None, make: Any = None
    ) -> Stamp:
        """For a row to each average. ``span`` and ``make`` are for :meth:`MotionFlagger.moving`."""
        if self._watch and (moving := self._watch.moving(batch, span, make)) is not None:
            flags = flags | moving * np.uint8(Quality.MOVING)
        if self._burst_watch and (struck := self._burst_watch.struck(batch)) is not None:
            flags = flags | struck * np.uint8(Quality.INTERFERENCE)
        return batch.stamp(flags, self._calibrated)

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
        form, chain = self.form, self.chain
        bursts = np.zeros(len(data), np.int32) if stamp.bursts is None else stamp.bursts
        given = {"bursts": bursts, **(extras or {})}
        beside = {name: _extra(own, given[name]) for name, own in form.extras.items()}
        said = [*self._doubts[0], *stamp.warnings, *warnings]
        flags = int(stamp.flags[0] if len(data) == 1 else np.bitwise_or.reduce(stamp.flags))
        if flags & Quality.INTERFERENCE.value:
            said.append(_BURSTS if self._burst_watch is None else HOLDS_BURST)
        if flags & Quality.DAMAGED.value:
            said.append(_DAMAGED)
        if flags & Quality.MOVING.value:
            said.append(moving_warning(chain, self._watch is not None))
        if chain.medium.permittivity != 1 and "quantity" in form.axes:
            data = _quantities_in_medium(data, form, chain)
        return Output(
            self.request.product,
            data.astype(form.dtype, copy=False),
            ("frame", *form.axes),
            form.units,
            form.axes,
            stamp,
            attributes,
            beside,
            tuple(dict.fromkeys(said)),
            self._doubts[1],
        )


def _in_medium(form: Form, chain: Chain) -> Form:
    axes = dict(form.axes)
    if "range_m" in axes:
        axes["range_m"] = Axis(chain.medium.from_air(axes["range_m"].values), "m")
    extras = {name: _in_medium(extra, chain) for name, extra in form.extras.items()}
    return dataclasses.replace(form, axes=axes, extras=extras)


def _quantities_in_medium(data: NDArray[Any], form: Form, chain: Chain) -> NDArray[Any]:
    data = data.copy()
    columns = np.moveaxis(data, 1 + list(form.axes).index("quantity"), 0)
    named = dict(zip(form.axes["quantity"].values, columns, strict=True))
    for place, length in (("range_m", "resolution_m"), ("first_row_m", "spacing_m")):
        if place in named:
            if length in named:
                named[length] *= chain.medium.stretch(named[place])
            named[place][...] = chain.medium.from_air(named[place])
    return data


def _extra(form: Form, data: NDArray[Any]) -> Extra:
    return Extra(data.astype(form.dtype, copy=False), ("frame", *form.axes), form.units, form.axes)
