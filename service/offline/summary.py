"""What was written, and what its reader must know."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...dsp.diagnostics import Diagnostic
from ..core.diagnostics import codes_of
from ..core.result import FLAG_NAMES, Result
from ..core.schema import Schema
from ..core.support.text import printable
from .job import JobPlan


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
    uncertainty: dict[str, Any] | None = None
    """The calibration's budget; of several, the widest. None if there is none, or it is unknown."""
    bursts: int = 0
    """The frames that were left out as interference."""
    channels: tuple[tuple[str, str], ...] = ()
    """Each of the radar's channels with the input that became it, where there was a choice."""
    warning_codes: tuple[str, ...] = ()
    """The stable code of each of the ``warnings``, in the same order."""

    def __str__(self) -> str:
        sizes = ", ".join(f"{dim} {size}" for dim, size in zip(self.dims, self.shape, strict=True))
        units = f", units: {self.units}" if self.units else ""
        read = f"{self.frames} {self.dims[0]}{'s' * (self.frames != 1)}"
        lines = [f"Wrote {self.output}: {self.product} [{sizes}] from {read}{units}"]
        if self.channels:
            lines.append(
                f"Channels: {', '.join(f'{own} <- {name}' for own, name in self.channels)}"
            )
        if self.calibration_ids:
            lines.append(f"Calibration: {', '.join(self.calibration_ids)}")
            widths = (self.uncertainty or {}).get("interval_db", {}).items()
            known = [f"{name} {width:.2f} dB" for name, width in widths if width is not None]
            lines.append(f"Its uncertainty (95 %): {', '.join(known) or 'not known'}")
        if self.reused:
            lines.append(f"Resumed: an earlier run had done {self.reused} of the {read}")
        if self.flagged:
            counts = ", ".join(f"{count} {name}" for name, count in self.flagged.items())
            lines.append(f"Flagged, of {self.shape[0]} rows: {counts.replace('_', ' ')}")
        if self.bursts:
            lines.append(f"Left out as interference: {self.bursts} of the {read}")
        return "\n  ".join(map(printable, [*lines, *self.warnings]))


class FlagCounter:
    """Counts what passes on its way to a writer."""

    def __init__(self) -> None:
        self._flagged: Counter[str] = Counter()
        self._bursts = 0

    def watch(self, blocks: Iterable[Result]) -> Iterator[Result]:
        for block in blocks:
            if (flags := block.stamps.flags).any():
                for name, bit in FLAG_NAMES.items():
                    self._flagged[name] += int(np.count_nonzero(flags & bit))
            if "bursts" in block.extras:
                self._bursts += int(block.extras["bursts"].sum())
            yield block

    def summary(
        self, output: Path, plan: JobPlan, warnings: tuple[Diagnostic, ...], reused: int
    ) -> Summary:
        head, (start, stop) = plan.head, plan.span
        return Summary(
            output=output,
            product=head.product,
            dims=head.dims,
            shape=head.shape,
            units=head.form.units,
            frames=stop - start,
            calibration_ids=tuple(c["id"] for c in head.provenance["calibrations"]),
            simulated=head.simulated,
            flagged=dict(+self._flagged),
            warnings=tuple(map(str, warnings)),
            warning_codes=tuple(codes_of(warnings)),
            reused=reused,
            uncertainty=head.uncertainty(),
            bursts=self._bursts,
            channels=head.provenance.get("channels", ()),
        )
