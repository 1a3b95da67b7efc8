"""Compares two calibrations by how calibrated matrices would change from the one to the other.

The HTTP route ``.../calibrations/{id}/compare/{other_id}`` returns the result. Suppose that the
first calibration's distortion, ``Z = R S T``, is the true one, and that the other calibration's 4×4
correction ``C`` is applied. The elements (hh, hv, vh, vv) of ``S`` are then multiplied by::

    M = C (R ⊗ Tᵀ)

``M`` is the identity if the two agree. Its diagonal gives each element's change in gain and phase.
Its other entries, each over the diagonal of its row, give the leakage between elements.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...calib import Calibration, CalibrationInputError
from ...calib.algebra import vec_operator
from ..core.errors import ConflictError
from ..core.schema import Schema

# The band is thinned to at most this many frequencies, a chosen number that is enough for a plot.
_MOST_POINTS = 256
# The least amplitude ratio that is reported (-200 dB), since JSON cannot hold the log of zero.
_FLOOR = 1e-10


class ElementChange(Schema):
    """How one element of the scattering matrix changes, at each frequency."""

    gain_db: list[float] = Field(description="The change in the element's level, in dB.")
    phase_deg: list[float] = Field(
        description=(
            "The change in the element's phase relative to hh, in degrees. A phase that all "
            "elements share is only a shift in range."
        )
    )


class Comparison(Schema):
    """What the other calibration gives, relative to what the first gives, at each frequency."""

    calibration_id: str = Field(description="The id of the first calibration.")
    other_id: str = Field(description="The id of the other calibration.")
    frequency_hz: list[float] = Field(
        description="The frequencies of the lists below, across the radar's band."
    )
    elements: dict[str, ElementChange] = Field(
        description="The change in each element: hh, hv, vh and vv."
    )
    leakage_db: list[float] = Field(
        description="The most that any element leaks into another, in dB, at each frequency."
    )
    worst_gain_db: float = Field(
        description="The largest change of level either way, in any element."
    )
    worst_phase_deg: float = Field(
        description="The largest change of phase either way, in any element."
    )
    worst_leakage_db: float = Field(description="The largest leakage at any frequency.")
    notes: list[str] = Field(description="Sentences on differences that these figures do not show.")


def compare(
    first: Calibration, other: Calibration, frequency_hz: NDArray[np.float64]
) -> Comparison:
    """Compare two calibrations at the radar's frequencies, ``frequency_hz[frequency]``."""
    stride = math.ceil(len(frequency_hz) / _MOST_POINTS)
    frequency_hz = frequency_hz[::stride]
    try:
        assumed = first.distortion.at(frequency_hz)
        change = other.distortion.correction(frequency_hz) @ vec_operator(
            assumed.receive, assumed.transmit
        )
    except CalibrationInputError as error:
        raise ConflictError(f"these cannot be compared on this radar's band: {error}") from error
    change = np.broadcast_to(change, (len(frequency_hz), 4, 4))
    gain = np.diagonal(change, axis1=1, axis2=2)
    amplitude = np.maximum(np.abs(gain), _FLOOR * np.abs(change).max())
    gain_db = 20 * np.log10(amplitude)
    phase_deg = np.angle(gain * gain[:, :1].conj(), deg=True)
    leakage = (np.abs(change) * (1 - np.eye(4)) / amplitude[:, :, None]).max(axis=(1, 2))
    leakage_db = 20 * np.log10(np.maximum(leakage, _FLOOR))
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
        notes=_notes(first, other),
    )


def _notes(first: Calibration, other: Calibration) -> list[str]:
    """Return a sentence for each difference that the distortion matrices do not show."""
    notes = [
        f"their {name} differ ({of_first} and {of_other}), so their absolute gains do not compare"
        for name, of_first, of_other in (
            ("units", first.units, other.units),
            ("range laws", first.range_law, other.range_law),
        )
        if of_first != of_other
    ]
    notes += [
        f"they fitted the radar's {name} differently, which these figures leave out"
        for name in first.instrument | other.instrument
        if first.instrument.get(name) != other.instrument.get(name)
    ]
    return notes
