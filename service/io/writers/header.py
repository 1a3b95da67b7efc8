"""What a file says about all its rows together: their form, their provenance and their warnings.

An offline job, or the archive, makes a :class:`FileHeader` before the first row, so that a writer
can lay the file out. The rows then come as results. The header also gives writers the views of the
rows that several formats share, so that the formats agree on names and order.

Two words are used throughout the writers. A column has one value for each row, such as its time. A
component is one combination of the labels on an array's labelled axes, such as ``hv`` or
``low_db_hv``. Formats that have no labelled axes store each component on its own.
"""

from __future__ import annotations

import functools
import itertools
import json
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of, distinct
from ...core.provenance import Provenance, describe
from ...core.result import FLAG_NAMES, Axis, Form, Result, concatenate
from ...core.support.text import printable

FORMAT = "sinclair-result"
VERSION = 1
"""The version of the files' layout. ``read_back`` refuses a file with a higher one."""

_UNCALIBRATED = Diagnostic(
    "uncalibrated", "UNCALIBRATED: the values hold the radar's own gain, imbalance and cross-talk"
)
_PARTLY_UNCALIBRATED = Diagnostic(
    "partly_uncalibrated",
    "PARTLY UNCALIBRATED: no calibration was active for some rows; each row's scale says which",
)
_RELATIVE_SCALE = Diagnostic(
    "relative_scale", "RELATIVE SCALE: the channels are balanced, but the level is not absolute"
)
_SIMULATED = Diagnostic(
    "simulated", "SIMULATED: the samples or the calibration came from a simulator"
)
# ASCII spellings of the symbols that occur in warnings.
_ASCII_SPELLINGS = str.maketrans(
    {"°": " deg", "±": "+/-", "σ": "sigma", "−": "-", "×": "x", "…": "..."}
)
# No more blocks than this are joined, however small they are. It is a chosen bound on the objects
# that wait in memory.
_MOST_JOINED_BLOCKS = 1024


class NamedComponent(NamedTuple):
    """One combination of an array's labels, with the units of its values."""

    name: str
    units: str


class _ExtraComponents(NamedTuple):
    """How one extra is split into components."""

    extra: str
    form: Form
    """The extra's form, with labels on every axis that is not a numeric axis of the product."""
    names: list[str]


@dataclass(frozen=True, eq=False)
class FileHeader:
    """The description of one output file, or of one file of the archive."""

    form: Form
    """The axes, the units and the extras of one row."""
    rows: int
    """How many rows the file will hold. The archive, whose files grow, gives zero."""
    provenances: Sequence[Provenance]
    """One for each setup that made some of the rows. All have the same request."""
    context: Mapping[str, Any] = field(default_factory=dict)
    """JSON to store with the provenance, such as the names of the ``inputs``."""
    input_warnings: tuple[Diagnostic, ...] = ()
    """The warnings about the input that are known before any row is made."""
    first_dim: Literal["frame", "row", "time"] = "frame"
    """The axis that counts rows. An image calls it ``row``, and the archive ``time``."""
    has_pointing: bool = False
    """Whether the file has columns for the antenna's azimuth and elevation."""
    row_warnings: dict[Diagnostic, None] = field(default_factory=dict)
    """The set of warnings that the rows, or the writer, have raised so far.

    It grows while the file is written, so a writer stores the warnings last.
    """

    @property
    def product(self) -> str:
        return self.provenances[0].request.product

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.first_dim, *self.form.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, *self.form.shape)

    @property
    def simulated(self) -> bool:
        return bool(self.provenance["simulated"])

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """The provenance as JSON, with the context."""
        return describe(self.provenances) | {**self.context}

    def document(self) -> str:
        """Return all that the file says about itself, as JSON text."""
        layout: dict[str, Any] = {"format": FORMAT, "version": VERSION, "product": self.product}
        layout |= {"dims": self.dims, "units": self.form.units}
        if self.form.extras:
            layout["extras"] = {
                name: {"dims": (self.first_dim, *form.axes), "units": form.units}
                for name, form in self.form.extras.items()
            }
        document = {
            **layout,
            "flag_names": FLAG_NAMES,
            **self.provenance,
            **self.warnings_and_uncertainty(),
        }
        return json.dumps(document, indent=1)

    def warnings_and_uncertainty(self) -> dict[str, Any]:
        """Return the warnings, their codes and the uncertainty, as JSON."""
        warnings = self.warnings()
        return {
            "warnings": warnings,
            "warning_codes": codes_of(warnings),
            "uncertainty": self.uncertainty(),
        }

    def explained_marks(self) -> list[Diagnostic]:
        """Return the marks, which say if the numbers are simulated or not fully calibrated."""
        scales, marks = self.provenance["scales"], []
        if "raw" in scales:
            marks.append(_UNCALIBRATED if len(scales) == 1 else _PARTLY_UNCALIBRATED)
        if "relative" in scales:
            marks.append(_RELATIVE_SCALE)
        if self.simulated:
            marks.append(_SIMULATED)
        return marks

    def marks(self) -> list[str]:
        """Return only the capitalised word or two of each mark, for a title."""
        return [mark.partition(":")[0] for mark in self.explained_marks()]

    def warnings(self) -> tuple[Diagnostic, ...]:
        """Return the warnings so far. The scale and simulation have fields of their own."""
        standing = (provenance.warnings for provenance in self.provenances)
        # Sorted, so that the list does not depend on how the rows were cut into parts.
        return one_line_each(distinct(*standing, self.input_warnings, sorted(self.row_warnings)))

    def columns(self, block: Result) -> dict[str, NDArray[Any]]:
        """Return what the file holds for each of these rows besides the product, by name."""
        stamps, setup, count = block.stamps, block.provenance.setup, len(block)
        if self.first_dim == "row":
            # A row of an image is placed at the middle of the lines that were averaged into it.
            return {"row": stamps.sequence + (stamps.frames - 1) / 2, "flags": stamps.flags}
        columns: dict[str, NDArray[Any]] = {
            "sequence": stamps.sequence.astype(np.int64, copy=False),
            "frames": stamps.frames.astype(np.int64, copy=False),
            "time_ns": stamps.time_ns.astype(np.int64, copy=False),
            "flags": stamps.flags,
            # The widths are fixed, so that every block of a file has the same types.
            "calibration_id": _repeated(setup.calibration_id or "", "U16", count),
            "settings_id": _repeated(setup.settings_id, "U12", count),
            "scale": _repeated(block.provenance.scale, "U8", count),
        }
        if stamps.looks is not None:
            columns["looks"] = stamps.looks.astype(np.int64, copy=False)
        if self.has_pointing:
            unknown = np.full((count, 2), np.nan)
            pointing = unknown if stamps.pointing_rad is None else stamps.pointing_rad
            columns["azimuth_rad"], columns["elevation_rad"] = pointing.astype(np.float64).T
        return columns

    def uncertainty(self) -> dict[str, Any] | None:
        """Return the calibration's uncertainty budget, or the widest of several.

        Return None if there is no calibration, or if any calibration has no budget.
        """
        budgets = [c.get("uncertainty") for c in self.provenance["calibrations"]]
        if not budgets or not all(budgets):
            return None
        widest: dict[str, Any] = max(budgets, key=lambda b: np.nansum(_interval_db(b)))
        return widest

    def uncertainty_db(self) -> NDArray[np.float64]:
        """Return the budget's 95 % half-width on each power, or NaN, as ``[receive, transmit]``."""
        return _interval_db(self.uncertainty() or {})

    def uncertainty_text(self) -> str:
        """Return the half-widths as a line for a comment. It is empty with no calibration."""
        if not self.provenance["calibrations"]:
            return ""
        widths = zip(ELEMENTS, self.uncertainty_db().ravel(), strict=True)
        known = [f"{name} {width:.2f} dB" for name, width in widths if np.isfinite(width)]
        return f"Calibration uncertainty (95 %): {', '.join(known) or 'not known'}"

    def forms(self) -> dict[str, Form]:
        """Return the form of each array by name: first the product's, then those of its extras."""
        return {self.product: self.form, **self.form.extras}

    def axes(self) -> dict[str, Axis]:
        """Return the axes of the product and of its extras, by name."""
        return {name: axis for form in self.forms().values() for name, axis in form.axes.items()}

    def small_arrays(self) -> dict[str, Any]:
        """Return what a format of named arrays holds besides the rows."""
        arrays: dict[str, Any] = {}
        for name, axis in self.axes().items():
            arrays[name] = axis.values
            if isinstance(axis.units, tuple):
                arrays[f"{name}_units"] = axis.units
        warnings = self.warnings()
        return arrays | {
            "dims": self.dims,
            "units": self.form.units,
            "simulated": self.simulated,
            "warnings": np.array(list(map(str, warnings)), str),
            "warning_codes": np.array(codes_of(warnings), str),
            "uncertainty": json.dumps(self.uncertainty()),
            "uncertainty_db": self.uncertainty_db(),
            "provenance": self.document(),
            "format_version": VERSION,
        }

    def numeric_axes(self) -> dict[str, Axis]:
        """Return the product's axes that have numbers instead of labels, by name."""
        return {name: axis for name, axis in self.form.axes.items() if not axis.labelled}

    def components(self) -> list[NamedComponent]:
        """Return the name and the units of each combination of labels, such as ``low_db_hv``."""
        return _components(self.product, self.form)

    def by_component(self, data: NDArray[Any]) -> NDArray[Any]:
        """Return the product's ``data`` as ``[row, *numeric axes, component]``."""
        return _by_component(data, self.form)

    def flat_extras(self, block: Result) -> dict[str, NDArray[Any]]:
        """Return each extra component, such as ``snr_db_hv``, each as ``[row, *numeric axes]``."""
        sizes = {name: len(axis.values) for name, axis in self.numeric_axes().items()}
        flat: dict[str, NDArray[Any]] = {}
        for extra, form, names in self._extras_by_component:
            shape = [size if dim in form.axes else 1 for dim, size in sizes.items()]
            data = _by_component(block.extras[extra], form).reshape([-1, *shape, len(names)])
            spread = np.empty([len(data), *sizes.values(), len(names)], data.dtype)
            spread[...] = data
            flat |= {name: spread[..., place] for place, name in enumerate(names)}
        return flat

    @cached_property
    def _extras_by_component(self) -> list[_ExtraComponents]:
        extras = []
        numeric = self.numeric_axes()
        for name, original in self.form.extras.items():
            # An axis that the product lacks has no place of its own, so its points become labels.
            axes = {
                dim: axis if dim in numeric else Axis(tuple(map(str, axis.values)))
                for dim, axis in original.axes.items()
            }
            form = Form(axes, original.units)
            labels = [label for label, _ in _components(name, form)]
            names = [name if label == name else f"{name}_{label}" for label in labels]
            extras.append(_ExtraComponents(name, form, names))
        return extras


def join_small_blocks(blocks: Iterable[Result], least_bytes: int) -> Iterator[Result]:
    """Yield the rows in blocks of about ``least_bytes``, without joining different setups."""
    held: list[Result] = []
    size = 0
    for block in blocks:
        if held and block.provenance.key != held[0].provenance.key:
            yield concatenate(held)
            held, size = [], 0
        held.append(block)
        size += block.nbytes
        if size >= least_bytes or len(held) >= _MOST_JOINED_BLOCKS:
            yield concatenate(held)
            held, size = [], 0
    if held:
        yield concatenate(held)


def one_line_each(warnings: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the warnings without line breaks or control characters, as a file stores them."""
    return distinct(one.reworded(printable(" ".join(one.split()))) for one in warnings)


def ascii_text(text: str) -> str:
    """Return the text in ASCII, for formats whose readers do not agree on an encoding."""
    plain = unicodedata.normalize("NFKC", text).translate(_ASCII_SPELLINGS)
    return plain.encode("ascii", "backslashreplace").decode()


def _components(name: str, form: Form) -> list[NamedComponent]:
    """Return an array's components. An array with no labelled axis has one, called ``name``."""
    axes = {dim: axis for dim, axis in form.axes.items() if axis.labelled}
    found = []
    for indices in itertools.product(*(range(len(axis.values)) for axis in axes.values())):
        label, units = "", form.units
        for (dim, axis), index in zip(axes.items(), indices, strict=True):
            if label and dim != "transmit":  # The two polarizations make one word, such as hv.
                label += "_"
            label += str(axis.values[index])
            if isinstance(axis.units, tuple):
                units = axis.units[index]
        found.append(NamedComponent(label or name, units))
    return found


def _by_component(data: NDArray[Any], form: Form) -> NDArray[Any]:
    """Move the labelled axes to the end, and merge them into one axis of components."""
    labelled = [False, *(axis.labelled for axis in form.axes.values())]
    moved = data.transpose(sorted(range(data.ndim), key=labelled.__getitem__))
    return moved.reshape([*moved.shape[: labelled.count(False)], -1])


@functools.lru_cache(maxsize=16)  # A chosen size: three columns, for a few lengths of block.
def _repeated(text: str, dtype: str, count: int) -> NDArray[np.str_]:
    """Return a column that repeats one text. It is read-only, because blocks share it."""
    column = np.full(count, text, dtype)
    column.flags.writeable = False
    return column


def _interval_db(budget: Mapping[str, Any]) -> NDArray[np.float64]:
    """Return a budget's half-widths as ``[receive, transmit]``, with NaN where it has none."""
    widths = budget.get("interval_db") or {}
    return np.array([widths.get(name) for name in ELEMENTS], float).reshape(2, 2)
