"""Reads the housekeeping values of the rows that a query of the archive has chosen.

Sensors come and go during a season, and a file holds only those of its own rows. The answer has
every sensor of the period, matched by name, with NaN in the rows that lack one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....clients.labelled import Array
from ...core.housekeeping import HOUSEKEEPING, SENSOR_DIM
from .reader import ArchiveFile, MappedRows
from .selection import RowIndex


def sensors_of(files: Sequence[ArchiveFile]) -> list[str]:
    """Return the names of all the sensors in these files, in order."""
    axes = (file.axes[SENSOR_DIM] for file in files if HOUSEKEEPING in file.variables)
    return sorted({str(name) for axis in axes for name in axis.values})


def read_housekeeping(files: Sequence[ArchiveFile], chosen: RowIndex) -> dict[str, Array]:
    """Return the answer's array ``housekeeping`` under its name, or nothing if no file has one."""
    if not (names := sensors_of(files)):
        return {}
    values = np.full((len(chosen), len(names)), np.nan, np.float32)
    for number, positions in chosen.by_file():
        if HOUSEKEEPING in (file := files[number]).variables:
            columns = [names.index(name) for name in file.axes[SENSOR_DIM].values]
            stored = MappedRows(file)[HOUSEKEEPING][chosen.row[positions]]
            values[positions[:, None], columns] = stored
    return {HOUSEKEEPING: Array(values, ("time", SENSOR_DIM), "")}
