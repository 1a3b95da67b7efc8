"""What every writer is given: a description of the whole result, then its rows in blocks."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...pipeline import FLAG_NAMES, Axis
from ...products.base import Form

FORMAT = "sinclair-result"
VERSION = 1


@dataclass(frozen=True, eq=False)
class Result:
    product: str
    first_dim: str
    """``frame``, or ``row`` for an image."""
    rows: int
    form: Form
    provenance: Mapping[str, Any]
    """Plain JSON, with at least ``inputs``, ``simulated``, ``scales`` and ``calibrations``."""

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.first_dim, *self.form.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, *self.form.shape)

    def document(self) -> str:
        """The provenance, under the format's name and version."""
        head = {"format": FORMAT, "version": VERSION, "product": self.product}
        head |= {"dims": self.dims, "units": self.form.units}
        return json.dumps({**head, "flag_names": FLAG_NAMES, **self.provenance}, indent=1)

    def warnings(self) -> list[str]:
        """What nobody may take the numbers without knowing."""
        scales = self.provenance["scales"]
        said = []
        if "raw" in scales:
            said.append("UNCALIBRATED" if len(scales) == 1 else "PARTLY UNCALIBRATED")
        if "relative" in scales:
            said.append("RELATIVE SCALE")
        return said + ["SIMULATED"] * self.provenance["simulated"]

    def numeric_axes(self) -> dict[str, Axis]:
        return {name: axis for name, axis in self.form.axes.items() if not _labelled(axis)}

    def series(self) -> list[tuple[str, str]]:
        """The name and the units of each combination of labels, such as ``hv`` or ``low_db_hv``."""
        axes = {name: axis for name, axis in self.form.axes.items() if _labelled(axis)}
        found = []
        for indices in itertools.product(*(range(len(axis.values)) for axis in axes.values())):
            name, units = "", self.form.units
            for (dim, axis), index in zip(axes.items(), indices, strict=True):
                name += ("" if dim == "transmit" or not name else "_") + str(axis.values[index])
                units = axis.units[index] if isinstance(axis.units, tuple) else units
            found.append((name or self.product, units))
        return found

    def by_series(self, data: NDArray[Any]) -> NDArray[Any]:
        """A block as ``[row, *numeric axes, series]``."""
        axes = enumerate(self.form.axes.values(), start=1)
        labelled = [place for place, axis in axes if _labelled(axis)]
        moved = np.moveaxis(data, labelled, range(-len(labelled), 0))
        return moved.reshape(*moved.shape[: data.ndim - len(labelled)], -1)


@dataclass(frozen=True, eq=False)
class Rows:
    data: NDArray[Any]
    columns: Mapping[str, NDArray[Any]]
    """One value for each row, by name: always ``flags``, and ``time_ns`` for frames."""


def gathered(blocks: Iterable[Rows], least_bytes: int, most_blocks: int = 1024) -> Iterator[Rows]:
    """The same rows, with small blocks joined."""
    held: list[Rows] = []
    size = 0
    for block in blocks:
        held.append(block)
        size += block.data.nbytes
        if size >= least_bytes or len(held) >= most_blocks:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)


def _joined(blocks: list[Rows]) -> Rows:
    if len(blocks) == 1:
        return blocks[0]
    columns = {
        name: np.concatenate([b.columns[name] for b in blocks]) for name in blocks[0].columns
    }
    return Rows(np.concatenate([block.data for block in blocks]), columns)


def _labelled(axis: Axis) -> bool:
    return isinstance(axis.values, tuple)
