"""What was written, and what its reader must know."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..formats.writers import Rows
from ..pipeline import FLAG_NAMES
from ..schema import Schema
from .job import Plan

_EXPLAINED = {
    "UNCALIBRATED": "the values hold the radar's own gain, imbalance and cross-talk",
    "PARTLY UNCALIBRATED": "no calibration was active for some rows; each row's scale says which",
    "RELATIVE SCALE": "the channels are balanced, but the level is not absolute",
    "SIMULATED": "the samples or the calibration came from a simulator",
}


class Summary(Schema):
    """One finished output. ``str`` of it is what ``sinclair process`` prints."""

    output: Path
    product: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    units: str
    frames: int
    """Raw frames, or an image's rows, that were read."""
    calibration_ids: tuple[str, ...]
    simulated: bool
    flagged: dict[str, int]
    """The number of rows with each flag that any has."""
    warnings: tuple[str, ...]
    reused: int = 0
    """The frames whose results an interrupted run had left."""

    def __str__(self) -> str:
        sizes = ", ".join(f"{dim} {size}" for dim, size in zip(self.dims, self.shape, strict=True))
        units = f", units: {self.units}" if self.units else ""
        read = f"{self.frames} {self.dims[0]}{'s' * (self.frames != 1)}"
        lines = [f"Wrote {self.output}: {self.product} [{sizes}] from {read}{units}"]
        if self.calibration_ids:
            lines.append(f"Calibration: {', '.join(self.calibration_ids)}")
        if self.reused:
            lines.append(f"Resumed: an earlier run had done {self.reused} of the {read}")
        if self.flagged:
            counts = ", ".join(f"{count} {name}" for name, count in self.flagged.items())
            lines.append(f"Flagged, of {self.shape[0]} rows: {counts.replace('_', ' ')}")
        return "\n  ".join([*lines, *self.warnings])


class Tally:
    """Counts what passes on its way to a writer."""

    def __init__(self) -> None:
        self._flagged: Counter[str] = Counter()
        self._any_number = False

    def watch(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        for block in blocks:
            if (flags := block.columns["flags"]).any():
                for name, bit in FLAG_NAMES.items():
                    self._flagged[name] += int(np.count_nonzero(flags & bit))
            self._any_number = self._any_number or bool(np.isfinite(block.data).any())
            yield block

    def summary(self, output: Path, plan: Plan, reused: int) -> Summary:
        result, (start, stop) = plan.result, plan.span
        warnings = [f"{word}: {_EXPLAINED[word]}" for word in result.warnings()]
        if not self._any_number:
            warnings.append(f"Every value is NaN: nothing in the input gives {result.product}")
        return Summary(
            output=output,
            product=result.product,
            dims=result.dims,
            shape=result.shape,
            units=result.form.units,
            frames=stop - start,
            calibration_ids=tuple(c["id"] for c in result.provenance["calibrations"]),
            simulated=result.provenance["simulated"],
            flagged=dict(+self._flagged),
            warnings=(*warnings, *plan.notes),
            reused=reused,
        )
