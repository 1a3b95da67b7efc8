"""A frequency response as a two-port Touchstone file, with h on port 1 and v on port 2."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...errors import InputError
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
    """The coherent mean of the rows that have no flag."""
    total, frames, count = np.zeros(result.form.shape, complex), 0, 0
    for block in blocks:
        clean = block.columns["flags"] == 0
        weights = block.columns["frames"][clean]
        for matrices, weight in zip(block.data[clean], weights, strict=True):
            total += matrices * weight
        frames, count = frames + weights.sum(), count + len(weights)
    if not count:
        raise InputError("every row is flagged, and Touchstone has no way to say so: write .npz")
    mean = total / frames
    unmeasured = np.isnan(mean).any(axis=0).ravel()
    missing = [name for (name, _), gone in zip(result.series(), unmeasured, strict=True) if gone]
    ids = [calibration["id"] for calibration in result.provenance["calibrations"]]
    comments = [
        f"{FORMAT} version {VERSION}: {result.product}, with units: {result.form.units}",
        *result.warnings(),
        f"Calibration: {', '.join(ids) or 'none'}",
        f"The coherent mean of {count} of {result.rows} rows; flagged ones are left out",
        "S11 = hh, S21 = vh, S12 = hv, S22 = vv (received, transmitted); 50 ohms means nothing",
        *[f"NOT MEASURED, and written as zero: {', '.join(missing)}"] * bool(missing),
    ]
    # A two-port file alone runs down the columns: S11, S21, S12, S22.
    columns = np.nan_to_num(mean).swapaxes(1, 2).reshape(-1, 4).view(float)
    table = np.column_stack([result.form.axes["frequency_hz"].values, columns])
    header = "".join(f"! {comment}\n" for comment in comments) + "# Hz S RI R 50"
    np.savetxt(path, table, ["%.15g"] + ["%.9g"] * 8, header=header, comments="")
