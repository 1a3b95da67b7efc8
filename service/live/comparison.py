"""The difference between two calibrations, as it shows in calibrated matrices."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...calib import Calibration, CalibrationInputError
from ...calib.algebra import vec_operator
from ..core.errors import ConflictError
from ..core.schema import Schema

_MOST_POINTS = 256
_FLOOR = 1e-10


class ElementChange(Schema):
    gain_db: list[float]
    phase_deg: list[float] = Field(description="Against hh, as a common phase is only range.")


class Comparison(Schema):
    """The other calibration's result over the first's, at each frequency."""

    calibration_id: str
    other_id: str
    frequency_hz: list[float]
    elements: dict[str, ElementChange] = Field(description="hh, hv, vh and vv.")
    leakage_db: list[float] = Field(description="The most that one element spills into another.")
    worst_gain_db: float
    worst_phase_deg: float
    worst_leakage_db: float
    notes: list[str]


def compare(
    first: Calibration, other: Calibration, frequency_hz: NDArray[np.float64]
) -> Comparison:
    frequency_hz = frequency_hz[:: -(-len(frequency_hz) // _MOST_POINTS)]
    try:
        assumed = first.distortion.at(frequency_hz)
        change = other.distortion.correction(frequency_hz) @ vec_operator(
            assumed.receive, assumed.transmit
        )
    except CalibrationInputError as error:
        raise ConflictError(f"these cannot be compared on this radar's band: {error}") from error
    change = np.broadcast_to(change, (len(frequency_hz), 4, 4))
    gain = np.diagonal(change, axis1=1, axis2=2)
    size = np.maximum(np.abs(gain), _FLOOR * np.abs(change).max())
    gain_db = 20 * np.log10(size)
    phase_deg = np.angle(gain * gain[:, :1].conj(), deg=True)
    spill = (np.abs(change) * (1 - np.eye(4)) / size[:, :, None]).max(axis=(1, 2))
    leakage_db = 20 * np.log10(np.maximum(spill, _FLOOR))
    return Comparison(
        calibration_id=first.id,
        other_id=other.id,
        frequency_hz=frequency_hz.tolist(),
        elements={
            name: ElementChange(gain_db=gain_db[:, k].tolist(), phase_deg=phase_deg[:, k].tolist())
            for k, name in enumerate(("hh", "hv", "vh", "vv"))
        },
        leakage_db=leakage_db.tolist(),
        worst_gain_db=np.abs(gain_db).max(),
        worst_phase_deg=np.abs(phase_deg).max(),
        worst_leakage_db=leakage_db.max(),
        notes=[
            f"their {name} differ ({mine} and {theirs}), so their absolute gains do not compare"
            for name, mine, theirs in (
                ("units", first.units, other.units),
                ("range laws", first.range_law, other.range_law),
            )
            if mine != theirs
        ]
        + [
            f"they fitted the radar's {name} differently, which these figures leave out"
            for name in first.instrument | other.instrument
            if first.instrument.get(name) != other.instrument.get(name)
        ],
    )
