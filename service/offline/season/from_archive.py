"""Gives archived ``sigma0`` and ``covariance`` a later calibration, without the raw frames.

Each stored row is read back as a result, multiplied by the factor from ``correction``, and passed
on with the new calibration's provenance, warnings and uncertainty. A covariance takes the whole
factor, as ``M C Mᴴ``. Sigma0 has kept only each element's power, so it takes the gains alone. An
element that the change of cross-talk would also move is given as NaN, with a warning.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....calib import Calibration
from ....calib.algebra import DB_PER_NEPER, SIGMAS_AT_95, Real
from ....calib.budget import ELEMENTS, leakage_amplitude, neighbours
from ....calib.timeline import Timeline
from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.diagnostics import distinct
from ...core.errors import InputError
from ...core.provenance import Provenance
from ...core.request import ProductRequest
from ...core.result import Form, Result, Stamps
from ...core.setup import Setup
from ...io.archive import layout
from ...io.archive.reader import ArchiveFile, MappedRows, read_archive_file, series_paths
from ...io.archive.row_builder import ArchiveRow, series_header
from ...processing import Chain
from .correction import RowCorrection, row_correction
from .finding import READ_ERRORS
from .output import Omission

_CORRECTABLE = ("sigma0", "covariance")
"""The products whose archived rows can take another calibration."""

# An element of sigma0 is given only if the change of cross-talk would move it by less than this. It
# is a chosen limit, a third of the 0.3 dB within which a season's sigma0 is meant to hold.
_MOST_LEAK_DB = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class _ArchivedSetup(Setup):
    """A setup that keeps the id of its archived rows, although their background is not stored."""

    archived_id: str = ""

    @property
    def settings_id(self) -> str:
        return self.archived_id


def recalibrated_rows(
    folder: Path,
    previous: Mapping[str, Calibration],
    timeline: Timeline,
    omit: Callable[[Omission], object],
) -> Iterator[ArchiveRow]:
    """Yield a series' rows under the timeline's calibrations, and ``omit`` each file that fails.

    ``previous`` has the calibrations that made the rows, by their ids.
    """
    for path in series_paths(folder):
        time_s = None
        try:
            file = read_archive_file(path)
            time_s = file.first_s
            yield from _rows_of(file, previous, timeline)
        except READ_ERRORS as error:
            omit(Omission(path, str(error), time_s))


def _rows_of(
    file: ArchiveFile, previous: Mapping[str, Calibration], timeline: Timeline
) -> Iterator[ArchiveRow]:
    stored = file.provenance
    request = ProductRequest(**stored["request"])
    if file.product not in _CORRECTABLE:
        raise InputError(
            f"it holds {file.product}, and only {' and '.join(_CORRECTABLE)} keep enough to take "
            "another calibration: reprocess the raw recordings"
        )
    if request.turn_deg:
        raise InputError("its basis was turned by turn_deg: reprocess the raw recordings")
    description = Description.from_table(stored["radar"], file.path.name)

    def chain_under(calibration: Calibration) -> Chain:
        setup = _ArchivedSetup(
            description.processing, calibration, archived_id=stored["settings_id"]
        )
        return Chain(description, setup)

    before = _calibration_of(file, previous)
    old, form, rows = chain_under(before), _form_of(file, file.product), MappedRows(file)
    # A file that was simulated only by its calibration cannot be told from one of simulated frames.
    simulated = bool(stored["simulated"])
    calibrations = enumerate(map(timeline.at, rows["time"].tolist()))
    for after, alike in itertools.groupby(calibrations, key=lambda pair: pair[1]):
        new = chain_under(after)
        correction, head = row_correction(old, new, request), None
        provenance = new.provenance(request).of_frames(simulated)
        for index, _ in alike:
            result = _corrected_row(file, rows, index, form, provenance, correction, before)
            head = head or series_header(stored["radar_id"], stored["every_s"], result)
            yield ArchiveRow(head, result, 0.0)


def _corrected_row(
    file: ArchiveFile,
    rows: MappedRows,
    index: int,
    form: Form,
    provenance: Provenance,
    correction: RowCorrection,
    before: Calibration,
) -> Result:
    """Return a stored row, changed from the calibration ``before`` to the one in ``provenance``."""
    arrays = {name: _value(rows[name], index, file, name) for name in file.array_names}
    stored_warnings = file.warning_sets.get(int(rows["warning_set"][index]), ())
    warnings = [one for one in stored_warnings if one not in before.warnings]
    if file.product == "sigma0":
        after, confidence = provenance.setup.calibration, provenance.request.confidence
        assert after is not None
        warnings += _correct_sigma0(arrays, correction, before, after, confidence)
    else:
        _correct_covariance(arrays, correction)
    _correct_extras(arrays, correction)
    data, warned = arrays.pop(file.product), distinct(provenance.warnings, warnings)
    return Result(form, provenance, _stamps(rows, index), data, arrays, warned)


def _calibration_of(file: ArchiveFile, previous: Mapping[str, Calibration]) -> Calibration:
    if (made_with := file.setup["calibration_id"]) is None:
        raise InputError("its rows are uncalibrated: reprocess the raw recordings")
    if made_with not in previous:
        raise InputError(
            f"its rows were made with calibration {made_with}: give that one's file with --previous"
        )
    return previous[made_with]


def _form_of(file: ArchiveFile, name: str) -> Form:
    """Return the form of the product, with its extras, or of one extra."""
    variable = file.variables[name]
    axes = {dim: file.axes[dim] for dim in variable.dims if dim != layout.COMPLEX_DIM}
    is_complex, is_integer = layout.COMPLEX_DIM in variable.dims, variable.dtype.kind == "i"
    form = Form(axes, variable.units, complex=is_complex, integer=is_integer)
    if name != file.product:
        return form
    extras = {extra: _form_of(file, extra) for extra in file.array_names[1:]}
    return dataclasses.replace(form, level=file.provenance["level"], extras=extras)


def _value(column: NDArray[Any], index: int, file: ArchiveFile, name: str) -> NDArray[Any]:
    """Return a copy of one row of a variable, as ``[1, ...]`` in this machine's byte order."""
    value = column[index : index + 1].astype(column.dtype.newbyteorder("="))
    if layout.COMPLEX_DIM in file.variables[name].dims:
        return value.view(np.complex64)[..., 0]
    return value


def _stamps(rows: MappedRows, index: int) -> Stamps:
    def one(name: str, dtype: type[Any] = np.int64) -> NDArray[Any]:
        return rows[name][index : index + 1].astype(dtype)

    time_ns = np.array([round(float(rows["time"][index]) * 1e9)])
    pointing_rad = np.stack([one("azimuth_rad", float), one("elevation_rad", float)], -1)
    flags = one("flags", np.uint16)
    return Stamps(one("sequence"), one("frames"), time_ns, flags, pointing_rad, one("looks"))


def _correct_covariance(arrays: dict[str, NDArray[Any]], correction: RowCorrection) -> None:
    covariance, matrix = arrays["covariance"], correction.matrix
    corrected = matrix @ np.nan_to_num(covariance) @ matrix.conj().T
    # An element that was not measured stays NaN, and one that was under the noise stays zero.
    covariance[...] = np.where(np.isnan(covariance) | (covariance == 0), covariance, corrected)


def _correct_sigma0(
    arrays: dict[str, NDArray[Any]],
    correction: RowCorrection,
    before: Calibration,
    after: Calibration,
    confidence: float,
) -> list[Diagnostic]:
    """Correct one row's levels and interval in place, and return a warning for any that is lost."""
    level_db, low_db, high_db, _ = arrays["sigma0"][0]
    # An element that lies under the noise is at most its upper limit.
    size = np.nan_to_num(10 ** (np.where(np.isnan(level_db), high_db, level_db) / 20)).astype(float)
    mixing = np.abs(correction.matrix)
    own = mixing.diagonal().reshape(2, 2) * size
    leaked = (mixing @ size.ravel()).reshape(2, 2) - own
    with np.errstate(all="ignore"):
        # Co-pol and cross-pol of a natural surface are uncorrelated, so a leak adds in power.
        leak_db = 10 * np.log10(1 + (leaked / own) ** 2)
        more_leakage = max(_leakage(after) ** 2 - _leakage(before) ** 2, 0)
        more_db = 10 * np.log10(1 + more_leakage * (neighbours(own) / own) ** 2)
    coverage = NormalDist().inv_cdf((1 + confidence) / 2) / SIGMAS_AT_95
    old_db, new_db = (np.nan_to_num(each.interval_db()) * coverage for each in (before, after))
    added = new_db**2 + leak_db**2 + (coverage * more_db) ** 2

    def width_db(stored_db: Real) -> Real:
        """Return one side of the interval, with the new calibration's part in place of the old."""
        return np.asarray(np.sqrt(np.maximum(stored_db**2 - old_db**2, 0) + added))

    is_limit = np.isnan(level_db)
    low_db[...] = level_db - width_db(level_db - low_db)
    limit_db = high_db + np.sqrt(np.maximum(added - old_db**2, 0))
    high_db[...] = np.where(is_limit, limit_db, level_db + width_db(high_db - level_db))
    lost = (leak_db > _MOST_LEAK_DB) & (size > 0)
    change_db = np.where(lost, np.nan, _gains_db(correction))
    arrays["sigma0"][0, :3] += change_db
    if "gamma0_db" in arrays:
        arrays["gamma0_db"] += change_db
    return [_crosstalk_warning(lost)] if lost.any() else []


def _leakage(calibration: Calibration) -> float:
    leakage = leakage_amplitude((calibration.uncertainty or {}).get("leakage_db"))
    return 0.0 if math.isnan(leakage) else leakage


def _gains_db(correction: RowCorrection) -> Real:
    return np.asarray(DB_PER_NEPER * np.log(np.abs(correction.matrix.diagonal())).reshape(2, 2))


def _crosstalk_warning(lost: NDArray[np.bool_]) -> Diagnostic:
    names = ", ".join(np.array(ELEMENTS)[lost.ravel()])
    return Diagnostic(
        "crosstalk_needs_raw",
        f"Sigma0 is NaN in {names}, because the new calibration changes the cross-talk, and sigma0 "
        "keeps no phases to correct that with: reprocess the raw recordings, or a covariance",
    )


def _correct_extras(arrays: dict[str, NDArray[Any]], correction: RowCorrection) -> None:
    """Move the noise floor with the gains, and count the drift from the new calibration."""
    log = correction.reflector_log.reshape(2, 2)
    changes = {
        "noise_db": _gains_db(correction),
        "drift_db": -DB_PER_NEPER * log.real,
        "drift_deg": -np.degrees(log.imag),
        "drift_delay_ns": -correction.reflector_delay_ns.reshape(2, 2),
    }
    for name in changes.keys() & arrays.keys():
        arrays[name] += changes[name]
