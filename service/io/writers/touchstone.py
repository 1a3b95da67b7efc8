"""A frequency response as a two-port Touchstone file, with h on port 1 and v on port 2."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.results import FAULTS
from ...core.diagnostics import codes_of
from ...core.errors import InputError
from ...core.result import FLAG_NAMES, Result
from .header import FORMAT, VERSION, FileHeader


def check_touchstone(head: FileHeader) -> None:
    if head.product not in ("response", "spectra"):
        raise InputError(f"Touchstone holds a response or spectra, not {head.product}")
    if len({provenance.key for provenance in head.provenances}) > 1:
        raise InputError(
            "Touchstone holds one sweep, but the settings or the calibration change during this "
            "recording: choose a stretch of it with --frames"
        )


def write_touchstone(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """The coherent mean of the rows that have no flag, or failing those, no fault."""
    total = np.zeros((2, *head.form.shape), complex)
    frames, counts, doubts = [0, 0], [0, 0], 0
    for block in blocks:
        rows = zip(block.data, block.stamps.frames, block.stamps.flags, strict=True)
        for matrices, weight, flags in rows:
            if not flags & (FAULTS | Quality.INCOMPLETE.value):
                group = int(flags != 0)
                total[group] += matrices * weight
                frames[group] += weight
                counts[group] += 1
                doubts |= int(flags)
    if not any(counts):
        raise InputError("every row is flagged, and Touchstone has no way to say so: write .npz")
    group = 0 if counts[0] else 1
    mean, count = total[group] / frames[group], counts[group]
    if group:
        names = ", ".join(name for name, bit in FLAG_NAMES.items() if doubts & bit)
        sentence = f"No row is without a flag: the mean is of rows flagged {names}"
        head.found[Diagnostic("all_rows_flagged", sentence)] = None
    unmeasured = np.isnan(mean).any(axis=0).ravel()
    missing = [name for (name, _), gone in zip(head.series(), unmeasured, strict=True) if gone]
    ids = [calibration["id"] for calibration in head.provenance["calibrations"]]
    comments = [
        f"{FORMAT} version {VERSION}: {head.product}, with units: {head.form.units}",
        *head.marks(),
        f"Calibration: {', '.join(ids) or 'none'}",
        *filter(None, [head.uncertainty_text()]),
        f"warnings: {json.dumps(head.warnings())}",
        f"warning_codes: {json.dumps(codes_of(head.warnings()))}",
        f"uncertainty: {json.dumps(head.uncertainty())}",
        f"The coherent mean of {count} of {head.rows} rows"
        + "; flagged ones are left out" * (not group),
        "S11 = hh, S21 = vh, S12 = hv, S22 = vv (received, transmitted); 50 ohms means nothing",
        *[f"NOT MEASURED, and written as zero: {', '.join(missing)}"] * bool(missing),
    ]
    # A two-port file alone runs down the columns: S11, S21, S12, S22.
    columns = np.nan_to_num(mean).swapaxes(1, 2).reshape(-1, 4).view(float)
    table = np.column_stack([head.form.axes["frequency_hz"].values, columns])
    header = "".join(f"! {comment}\n" for comment in comments) + "# Hz S RI R 50"
    np.savetxt(path, table, ["%.15g"] + ["%.9g"] * 8, header=header, comments="")
