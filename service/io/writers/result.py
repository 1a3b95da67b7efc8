"""What every writer is given: a description of the whole result, then its rows in blocks."""

from __future__ import annotations

import itertools
import json
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ...core.text import printable
from ...processing import FLAG_NAMES, Axis
from ...processing.products.base import Form

FORMAT = "sinclair-result"
VERSION = 1

_EXPLAINED = {
    "UNCALIBRATED": "the values hold the radar's own gain, imbalance and cross-talk",
    "PARTLY UNCALIBRATED": "no calibration was active for some rows; each row's scale says which",
    "RELATIVE SCALE": "the channels are balanced, but the level is not absolute",
    "SIMULATED": "the samples or the calibration came from a simulator",
}
_SPELT = str.maketrans({"°": " deg", "±": "+/-", "σ": "sigma", "−": "-", "×": "x", "…": "..."})


@dataclass(frozen=True, eq=False)
class Result:
    product: str
    first_dim: str
    """``frame``, or ``row`` for an image."""
    rows: int
    form: Form
    provenance: Mapping[str, Any]
    """Plain JSON, with at least ``inputs``, ``simulated``, ``scales`` and ``calibrations``."""
    found: dict[str, None] = field(default_factory=dict)
    """The warnings of the rows that have passed so far. A writer asks for them last."""

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.first_dim, *self.form.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, *self.form.shape)

    def document(self) -> str:
        """The provenance, under the format's name and version."""
        head: dict[str, Any] = {"format": FORMAT, "version": VERSION, "product": self.product}
        head |= {"dims": self.dims, "units": self.form.units}
        if self.form.extras:
            head["extras"] = {
                name: {"dims": (self.first_dim, *form.axes), "units": form.units}
                for name, form in self.form.extras.items()
            }
        doubt = {"warnings": self.sentences(), "uncertainty": self.uncertainty()}
        return json.dumps({**head, "flag_names": FLAG_NAMES, **self.provenance, **doubt}, indent=1)

    def warnings(self) -> list[str]:
        """What nobody may take the numbers without knowing, in a word or two each."""
        scales = self.provenance["scales"]
        said = []
        if "raw" in scales:
            said.append("UNCALIBRATED" if len(scales) == 1 else "PARTLY UNCALIBRATED")
        if "relative" in scales:
            said.append("RELATIVE SCALE")
        return said + ["SIMULATED"] * self.provenance["simulated"]

    def explained(self) -> tuple[str, ...]:
        """The same, each with what it means."""
        return tuple(f"{word}: {_EXPLAINED[word]}" for word in self.warnings())

    def sentences(self) -> tuple[str, ...]:
        """What is in doubt, each on one line. The scale and simulation have fields of their own."""
        # Sorted, so that the list does not depend on how the rows were cut into parts.
        said = [*self.provenance.get("warnings", ()), *sorted(self.found)]
        return tuple(dict.fromkeys(printable(" ".join(text.split())) for text in said))

    def uncertainty(self) -> dict[str, Any] | None:
        """The calibration's budget; of several, the widest. None if any is not known."""
        budgets = [c.get("uncertainty") for c in self.provenance["calibrations"]]
        if not budgets or not all(budgets):
            return None
        widest: dict[str, Any] = max(budgets, key=lambda b: np.nansum(_interval_db(b)))
        return widest

    def uncertainty_db(self) -> NDArray[np.float64]:
        """``[receive, transmit]``: that budget's 95 % half-width on each power, or NaN."""
        return _interval_db(self.uncertainty() or {})

    def uncertainty_text(self) -> str:
        """The same in a line, for formats that hold only comments. Empty with no calibration."""
        if not self.provenance["calibrations"]:
            return ""
        widths = zip(ELEMENTS, self.uncertainty_db().ravel(), strict=True)
        known = [f"{name} {width:.2f} dB" for name, width in widths if np.isfinite(width)]
        return f"Calibration uncertainty (95 %): {', '.join(known) or 'not known'}"

    def forms(self) -> dict[str, Form]:
        """Of the product's own array, and then of those beside it."""
        return {self.product: self.form, **self.form.extras}

    def axes(self) -> dict[str, Axis]:
        """Of all the arrays."""
        return {name: axis for form in self.forms().values() for name, axis in form.axes.items()}

    def small_arrays(self) -> dict[str, Any]:
        """What formats of named arrays hold besides the rows."""
        arrays: dict[str, Any] = {}
        for name, axis in self.axes().items():
            arrays[name] = axis.values
            if isinstance(axis.units, tuple):
                arrays[f"{name}_units"] = axis.units
        return arrays | {
            "dims": self.dims,
            "units": self.form.units,
            "simulated": self.provenance["simulated"],
            "warnings": np.array(self.sentences(), str),
            "uncertainty": json.dumps(self.uncertainty()),
            "uncertainty_db": self.uncertainty_db(),
            "provenance": self.document(),
            "format_version": VERSION,
        }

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
        labelled = [False, *map(_labelled, self.form.axes.values())]
        moved = data.transpose(sorted(range(data.ndim), key=labelled.__getitem__))
        return moved.reshape([*moved.shape[: labelled.count(False)], -1])

    def flat_extras(self, block: Rows) -> dict[str, NDArray[Any]]:
        """The extras by series, such as ``snr_db_hv``, each as ``[row, *numeric axes]``."""
        sizes = {name: len(axis.values) for name, axis in self.numeric_axes().items()}
        flat: dict[str, NDArray[Any]] = {}
        for extra, names in self._extras_by_series:
            shape = [size if dim in extra.form.axes else 1 for dim, size in sizes.items()]
            data = extra.by_series(block.extras[extra.product]).reshape([-1, *shape, len(names)])
            spread = np.empty([len(data), *sizes.values(), len(names)], data.dtype)
            spread[...] = data
            flat |= {name: spread[..., place] for place, name in enumerate(names)}
        return flat

    @cached_property
    def _extras_by_series(self) -> list[tuple[Result, list[str]]]:
        found, numeric = [], self.numeric_axes()
        for name, form in self.form.extras.items():
            # An axis that the product lacks has no place of its own, so its points become labels.
            axes = {
                dim: axis if dim in numeric else Axis(tuple(map(str, axis.values)))
                for dim, axis in form.axes.items()
            }
            extra = Result(name, self.first_dim, self.rows, Form(axes, form.units), {})
            labels = [label for label, _ in extra.series()]
            found.append((extra, [name if one == name else f"{name}_{one}" for one in labels]))
        return found


@dataclass(frozen=True, eq=False)
class Rows:
    data: NDArray[Any]
    columns: Mapping[str, NDArray[Any]]
    """One value for each row, by name: always ``flags``, and ``time_ns`` for frames."""
    extras: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """``[row, ...]`` for each of the form's."""
    warnings: tuple[str, ...] = ()


def gathered(blocks: Iterable[Rows], least_bytes: int, most_blocks: int = 1024) -> Iterator[Rows]:
    """The same rows, with small blocks joined."""
    held: list[Rows] = []
    size = 0
    for block in blocks:
        held.append(block)
        size += block.data.nbytes + sum(extra.nbytes for extra in block.extras.values())
        if size >= least_bytes or len(held) >= most_blocks:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)


def ascii_text(text: str) -> str:
    """For formats whose readers do not agree on an encoding."""
    plain = unicodedata.normalize("NFKC", text).translate(_SPELT)
    return plain.encode("ascii", "backslashreplace").decode()


def _joined(blocks: list[Rows]) -> Rows:
    if len(blocks) == 1:
        return blocks[0]
    columns = {
        name: np.concatenate([b.columns[name] for b in blocks]) for name in blocks[0].columns
    }
    extras = {name: np.concatenate([b.extras[name] for b in blocks]) for name in blocks[0].extras}
    warnings = tuple(dict.fromkeys(text for block in blocks for text in block.warnings))
    return Rows(np.concatenate([block.data for block in blocks]), columns, extras, warnings)


def _interval_db(budget: Mapping[str, Any]) -> NDArray[np.float64]:
    widths = budget.get("interval_db") or {}
    return np.array([widths.get(name) for name in ELEMENTS], float).reshape(2, 2)


def _labelled(axis: Axis) -> bool:
    return isinstance(axis.values, tuple)
