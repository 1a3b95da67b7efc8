"""Writes a frequency response as a two-port Touchstone file, with h on port 1 and v on port 2.

``formats`` calls this writer for ``.s2p``. The format holds one sweep, so the rows are averaged
coherently. The file starts with comments (``!``) that carry the calibration and the warnings, and
which ``read_back`` parses. After the option line (``#``), each line has a frequency in hertz and
the real and imaginary parts of S11, S21, S12 and S22.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of
from ...core.errors import InputError
from ...core.result import FLAG_NAMES, ROW_FAULTS, Result
from .header import FORMAT, VERSION, FileHeader


class _MeanSweep(NamedTuple):
    """The coherent mean of some rows."""

    matrices: NDArray[np.complex128]
    """``[frequency, receive, transmit]``."""
    rows: int
    """How many rows were averaged."""
    flags: int
    """Every flag that those rows have."""


def check_touchstone(head: FileHeader) -> None:
    """Raise ``InputError`` unless the rows are frequency responses that one setup made."""
    if head.product not in ("response", "spectra"):
        raise InputError(f"Touchstone holds a response or spectra, not {head.product}")
    if len({provenance.key for provenance in head.provenances}) > 1:
        raise InputError(
            "Touchstone holds one sweep, but the settings or the calibration change during this "
            "recording: choose a stretch of it with --frames"
        )


def write_touchstone(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Write the coherent mean of the rows, with a warning if only flagged rows could be used."""
    mean = _mean_sweep(head, blocks)
    if mean.flags:
        names = ", ".join(name for name, bit in FLAG_NAMES.items() if mean.flags & bit)
        sentence = f"No row is without a flag: the mean is of rows flagged {names}"
        head.row_warnings[Diagnostic("all_rows_flagged", sentence)] = None
    # Unlike other Touchstone files, a two-port file runs down the columns: S11, S21, S12, S22.
    columns = np.nan_to_num(mean.matrices).swapaxes(1, 2).reshape(-1, 4).view(float)
    table = np.column_stack([head.form.axes["frequency_hz"].values, columns])
    header = "".join(f"! {comment}\n" for comment in _comments(head, mean)) + "# Hz S RI R 50"
    np.savetxt(path, table, ["%.15g"] + ["%.9g"] * 8, header=header, comments="")


def _mean_sweep(head: FileHeader, blocks: Iterable[Result]) -> _MeanSweep:
    """Return the mean of the rows that have no flag, each weighted by its number of frames.

    If every row has a flag, the mean is of the rows that are complete and have no fault.
    """
    # Index 0 is for the rows without a flag, and index 1 for the usable rows that have one.
    totals = np.zeros((2, *head.form.shape), complex)
    frames = [0, 0]
    counts = [0, 0]
    all_flags = 0
    for block in blocks:
        rows = zip(block.data, block.stamps.frames, block.stamps.flags, strict=True)
        for matrices, weight, flags in rows:
            if not flags & (ROW_FAULTS | Quality.INCOMPLETE.value):
                group = int(flags != 0)
                totals[group] += matrices * weight
                frames[group] += weight
                counts[group] += 1
                all_flags |= int(flags)
    if counts[0]:
        return _MeanSweep(totals[0] / frames[0], counts[0], 0)
    if counts[1]:
        return _MeanSweep(totals[1] / frames[1], counts[1], all_flags)
    raise InputError("every row is flagged, and Touchstone has no way to say so: write .npz")


def _comments(head: FileHeader, mean: _MeanSweep) -> list[str]:
    """Return the lines that say what the numbers are, and how far to trust them."""
    averaged = f"The coherent mean of {mean.rows} of {head.rows} rows"
    if not mean.flags:
        averaged += "; flagged ones are left out"
    ids = [calibration["id"] for calibration in head.provenance["calibrations"]]
    comments = [
        f"{FORMAT} version {VERSION}: {head.product}, with units: {head.form.units}",
        *head.marks(),
        f"Calibration: {', '.join(ids) or 'none'}",
        *filter(None, [head.uncertainty_text()]),
        f"warnings: {json.dumps(head.warnings())}",
        f"warning_codes: {json.dumps(codes_of(head.warnings()))}",
        f"uncertainty: {json.dumps(head.uncertainty())}",
        averaged,
        "S11 = hh, S21 = vh, S12 = hv, S22 = vv (received, transmitted); 50 ohms means nothing",
    ]
    is_missing = np.isnan(mean.matrices).any(axis=0).ravel()
    missing = [
        component.name for component, nan in zip(head.components(), is_missing, strict=True) if nan
    ]
    if missing:
        comments.append(f"NOT MEASURED, and written as zero: {', '.join(missing)}")
    return comments
