"""The summary of a finished output: what was written, and what its reader must know.

``process`` returns a :class:`Summary`, and the command prints it. A :class:`FlagCounter` gathers
the counts for it while the rows pass to the file writer.
"""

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
    """What one finished output holds. Its ``str`` is the text that ``sinclair process`` prints."""

    output: Path
    """The file or folder that was written."""
    product: str
    """The name of the product."""
    dims: tuple[str, ...]
    """The names of the axes of the product's array. The first axis counts rows."""
    shape: tuple[int, ...]
    """The length of each of the axes in ``dims``."""
    units: str
    """The units of the values. They are "mixed" if the scale changes, and empty if they vary."""
    frames: int
    """The number of raw frames, or of an image's rows, that were read."""
    calibration_ids: tuple[str, ...]
    """The id of each calibration that was applied. It is empty for an uncalibrated result."""
    simulated: bool
    """Whether the frames, or a calibration, come from a simulator."""
    flagged: dict[str, int]
    """The number of rows that have each quality flag. Flags that no row has are left out."""
    warnings: tuple[str, ...]
    """The sentences that cast doubt on the result."""
    reused: int = 0
    """The number of frames whose results were taken over from an interrupted run."""
    uncertainty: dict[str, Any] | None = None
    """The calibration's uncertainty budget, or the widest of several. None if it is not known."""
    bursts: int = 0
    """The number of frames that were left out as interference (RFI)."""
    channels: tuple[tuple[str, str], ...] = ()
    """Each of the radar's channels with the input that became it, where there was a choice."""
    warning_codes: tuple[str, ...] = ()
    """The stable code of each of the ``warnings``, in the same order."""

    def __str__(self) -> str:
        sizes = ", ".join(f"{dim} {size}" for dim, size in zip(self.dims, self.shape, strict=True))
        units = f", units: {self.units}" if self.units else ""
        plural = "" if self.frames == 1 else "s"
        read = f"{self.frames} {self.dims[0]}{plural}"
        lines = [f"Wrote {self.output}: {self.product} [{sizes}] from {read}{units}"]
        if self.channels:
            pairs = (f"{channel} <- {source}" for channel, source in self.channels)
            lines.append(f"Channels: {', '.join(pairs)}")
        lines += self._calibration_lines()
        if self.reused:
            lines.append(f"Resumed: an earlier run had done {self.reused} of the {read}")
        if self.flagged:
            counts = ", ".join(f"{count} {name}" for name, count in self.flagged.items())
            lines.append(f"Flagged, of {self.shape[0]} rows: {counts.replace('_', ' ')}")
        if self.bursts:
            lines.append(f"Left out as interference: {self.bursts} of the {read}")
        return "\n  ".join(map(printable, [*lines, *self.warnings]))

    def _calibration_lines(self) -> list[str]:
        if not self.calibration_ids:
            return []
        widths = (self.uncertainty or {}).get("interval_db", {}).items()
        known = [f"{name} {width:.2f} dB" for name, width in widths if width is not None]
        return [
            f"Calibration: {', '.join(self.calibration_ids)}",
            f"Its uncertainty (95 %): {', '.join(known) or 'not known'}",
        ]


class FlagCounter:
    """Counts the flagged rows, and the frames lost to RFI, on their way to a file writer."""

    def __init__(self) -> None:
        self._flagged: Counter[str] = Counter()
        self._bursts = 0

    def watch(self, blocks: Iterable[Result]) -> Iterator[Result]:
        """Yield the results unchanged, while counting them."""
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
        """Return the summary of the output, once all its rows have passed."""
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
            flagged={name: count for name, count in self._flagged.items() if count},
            warnings=tuple(map(str, warnings)),
            warning_codes=tuple(codes_of(warnings)),
            reused=reused,
            uncertainty=head.uncertainty(),
            bursts=self._bursts,
            channels=head.provenance.get("channels", ()),
        )
