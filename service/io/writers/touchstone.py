"""A frequency response as a two-port Touchstone file, with h on port 1 and v on port 2."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ....dsp import Quality
from ...core.errors import InputError
from ...processing import FLAG_NAMES
from ...processing.output import FAULTS
from .result import FORMAT, VERSION, Result, Rows


def check_touchstone(result: Result) -> None:
    if result.product not in ("response", "spectra"):
        raise InputError(f"Touchstone holds a response or spectra, not {result.product}")
    made_with = {(s["settings_id"], s["calibration_id"]) for s in result.provenance["setups"]}
    if len(made_with) > 1:
        raise InputError(
            "Touchstone holds one sweep, but the settings or the calibration change during this "
            "recording: choose a stretch of it with --frames"
        )


def write_touchstone(path: Path, result: Result, blocks: Iterable[Rows]) -> None:
    """The coherent mean of the rows that have no flag, or failing those, no fault."""
    total = np.zeros((2, *result.form.shape), complex)
    frames, counts, doubts = [0, 0], [0, 0], 0
    for block in blocks:
        rows = zip(block.data, block.columns["frames"], block.columns["flags"], strict=True)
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
        result.found[f"No row is without a flag: the mean is of rows flagged {names}"] = None
    unmeasured = np.isnan(mean).any(axis=0).ravel()
    missing = [name for (name, _), gone in zip(result.series(), unmeasured, strict=True) if gone]
    ids = [calibration["id"] for calibration in result.provenance["calibrations"]]
    comments = [
        f"{FORMAT} version {VERSION}: {result.product}, with units: {result.form.units}",
        *result.warnings(),
        f"Calibration: {', '.join(ids) or 'none'}",
        *filter(None, [result.uncertainty_text()]),
        f"warnings: {json.dumps(result.sentences())}",
        f"uncertainty: {json.dumps(result.uncertainty())}",
        f"The coherent mean of {count} of {result.rows} rows"
        + "; flagged ones are left out" * (not group),
        "S11 = hh, S21 = vh, S12 = hv, S22 = vv (received, transmitted); 50 ohms means nothing",
        *[f"NOT MEASURED, and written as zero: {', '.join(missing)}"] * bool(missing),
    ]
    # A two-port file alone runs down the columns: S11, S21, S12, S22.
    columns = np.nan_to_num(mean).swapaxes(1, 2).reshape(-1, 4).view(float)
    table = np.column_stack([result.form.axes["frequency_hz"].values, columns])
    header = "".join(f"! {comment}\n" for comment in comments) + "# Hz S RI R 50"
    np.savetxt(path, table, ["%.15g"] + ["%.9g"] * 8, header=header, comments="")
