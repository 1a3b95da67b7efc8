"""The antenna's beam as one chain sees it: averaged over the chain's band, under its window.

A range profile weights each frequency's amplitude by the window ``w``. So the peak of a point's
echo is a mean of amplitudes under ``w``. The power of a surface or a volume is, by Parseval's
theorem, a mean of powers under ``w²``, in which each frequency counts by its beam's solid angle.

The profiles never have the overlap of two antennas taken out, since the noise estimators need them
as they were received. :class:`OverlapRemover` takes it out of a product's finished rows.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, PositiveFloat, ValidationError

from ...calib.algebra import TINY, Real
from ...dsp.diagnostics import Diagnostic
from ...dsp.windows import make_window
from ..core.antenna import TRUSTED_OVERLAP, Antenna
from ..core.result import Form
from .chain import Chain

# The band is averaged in at most this many pieces. A beamwidth varies smoothly, so the chosen
# number costs no accuracy that matters, and keeps the work for each row small.
_MOST_PIECES = 32
# A sphere sets a calibration's scale if there is one. Otherwise the first of these targets does.
_SIZED_TARGETS = ("trihedral", "dihedral", "wire", "cylinder", "matrix")
_LEVELS_IN_DB = ("_dbsm", "peak_db", "power_db", "power_hh_db", "power_hv_db", "zh_dbz")
_AMPLITUDES = ("_real", "_imag")
_EXTRAS_IN_DB = ("noise_db", "low_db", "high_db")

_BEAMS_APART = Diagnostic(
    "beams_barely_overlap",
    "The echo is so near that the beams of the two antennas barely overlap. They lose over 6 dB "
    "there, and the correction depends on the edges of their patterns: measure from farther away, "
    "or turn the antennas towards each other and state toe_in_deg",
)


class _ScaleTarget(BaseModel):
    """What a campaign noted of a point target, among a calibration's ``inputs``."""

    target: dict[str, Any]
    range_m: PositiveFloat
    antennas: Antenna | None = None
    """The two antennas whose overlap was taken out of the target's echo, if any were."""


class Beam:
    """The beamwidth and the overlap of an antenna, over the frequencies of a chain."""

    def __init__(self, chain: Chain, antenna: Antenna) -> None:
        self._scale_target = target = _scale_target(chain)
        calibrated = None if target is None else target.antennas
        # A description that does not speak of a baseline leaves that to the calibration.
        self._antennas = calibrated if calibrated and antenna.baseline_m is None else antenna
        frequency_hz = chain.processor.frequency_hz
        window = make_window(chain.setup.processing.window, len(frequency_hz))
        widths_rad = antenna.beamwidth_at(frequency_hz)
        varies = bool(np.ptp(widths_rad))
        self.beamwidth_rad = float(
            np.sqrt(np.average(widths_rad**2, weights=window**2)) if varies else widths_rad[0]
        )
        """The constant beamwidth that would gather the same power from a surface or a volume."""
        self.has_two_antennas = bool(self._antennas.baseline_m or calibrated)
        """False if every overlap is 1."""
        pieces = min(_MOST_PIECES, len(window))
        starts = np.arange(pieces) * len(window) // pieces
        counts = np.diff(starts, append=len(window))
        self._piece_hz = np.add.reduceat(frequency_hz, starts) / counts
        self._point_weights = np.add.reduceat(window, starts)
        filling = (window * widths_rad) ** 2
        self._filling_weights = np.add.reduceat(filling, starts) / filling.sum()

    def filled_overlap(self, range_m: ArrayLike) -> Real:
        """Return the factor on the calibrated power of a surface or a volume at each range."""
        return np.asarray(self.overlap_at(range_m, self._piece_hz) @ self._filling_weights)

    def point_overlap(self, range_m: ArrayLike) -> Real:
        """Return the factor on the calibrated peak power of a point at each range."""
        amplitude = np.sqrt(self.overlap_at(range_m, self._piece_hz)) @ self._point_weights
        return np.asarray(amplitude**2)

    def overlap_at(self, range_m: ArrayLike, frequency_hz: Real) -> Real:
        """Return ``[..., frequency]``: the factor on the calibrated power from ``range_m[...]``.

        A calibration that did not allow for the overlap has absorbed the loss at its own target's
        range. Only the ratio to that loss remains, and so the factor can be over 1.
        """
        overlap = self._antennas.overlap(np.asarray(range_m)[..., None], frequency_hz)
        if (target := self._scale_target) is None:
            return overlap
        assumed = target.antennas.overlap(target.range_m, frequency_hz) if target.antennas else 1
        return np.asarray(overlap * assumed / self._antennas.overlap(target.range_m, frequency_hz))

    def warnings(self, range_m: ArrayLike) -> list[Diagnostic]:
        """Return a warning if the correction is doubtful for an echo at any of these ranges."""
        if not self.has_two_antennas:
            return []
        overlap = self._antennas.overlap(np.asarray(range_m)[..., None], self._piece_hz)
        return [_BEAMS_APART] if np.any(overlap @ self._point_weights < TRUSTED_OVERLAP) else []


def beam_of_two_antennas(chain: Chain) -> Beam | None:
    """Return the beam of a chain whose levels need the overlap taken out, and otherwise None."""
    if chain.scale != "target" or chain.range_law == "off":
        return None
    antenna = chain.description.antenna
    if antenna is None and (target := _scale_target(chain)) is not None:
        antenna = target.antennas
    beam = None if antenna is None else Beam(chain, antenna)
    return beam if beam is not None and beam.has_two_antennas else None


class OverlapRemover:
    """Takes the overlap of two antennas out of every level in a product's finished rows.

    It serves a product with an axis of range, whose cells lie at ``range_m``, and one that gives
    each echo's range as a quantity. Ratios, angles and velocities are left as they are.
    """

    def __init__(
        self, beam: Beam, form: Form, range_m: Real, fills_beam: bool, start_m: float | None
    ) -> None:
        self._beam, self._form = beam, form
        # A whole profile always starts where the beams do not meet. Only a span that the user has
        # chosen says that those cells matter.
        self._span_warnings = [] if start_m is None else beam.warnings(range_m)
        self._by_cell = (beam.filled_overlap if fills_beam else beam.point_overlap)(range_m)
        self._labels = _last_quantities(form)
        self._in_db = np.array([label.endswith(_LEVELS_IN_DB) for label in self._labels])
        self._is_amplitude = np.array([label.endswith(_AMPLITUDES) for label in self._labels])

    @staticmethod
    def serves(form: Form) -> bool:
        """Return whether the rows of this form say at what range their levels lie."""
        return "range_m" in (*form.axes, *_last_quantities(form))

    def in_bins(self, power: Real, mean: Callable[[Real], Real]) -> Real:
        """Return ``[bin]``: the overlap where cells with this ``power`` are merged by ``mean``."""
        power = np.fmax(power, TINY)
        return mean(power) / mean(power / self._by_cell)

    def apply(
        self, data: NDArray[Any], extras: Mapping[str, NDArray[Any]], by_bin: Real | None
    ) -> tuple[NDArray[Any], dict[str, NDArray[Any]], list[Diagnostic]]:
        """Return the corrected rows and extras, and any warning that they lie too near.

        ``by_bin[row, bin]`` comes from :meth:`in_bins`, if the product merges cells.
        """
        form, warnings = self._form, self._span_warnings
        if "range_m" in form.axes:
            overlap = self._by_cell[None] if by_bin is None else by_bin
        else:
            range_m = data[..., self._labels.index("range_m")]
            overlap = np.nan_to_num(self._beam.point_overlap(range_m), nan=1)
            warnings = self._beam.warnings(range_m)
        gain = self._shaped(1 / overlap, form)
        if self._labels:
            data = data * np.where(self._is_amplitude, np.sqrt(gain), 1)
            data = data + self._in_db * 10 * np.log10(gain)
        elif form.units in ("m", "m^2"):
            data = data * (np.sqrt(gain) if form.units == "m" else gain)
        raised = {
            name: extras[name] - 10 * np.log10(self._shaped(overlap, form.extras[name]))
            for name in _EXTRAS_IN_DB
            if name in form.extras
        }
        return data, {**extras, **raised}, warnings

    @staticmethod
    def _shaped(values: Real, form: Form) -> Real:
        """Return ``values[row, ...]`` with axes added, so that they broadcast over these rows."""
        before = list(form.axes).index("range_m") if "range_m" in form.axes else 0
        values = np.expand_dims(values, tuple(range(1, 1 + before)))
        return values.reshape(*values.shape, *[1] * (1 + len(form.axes) - values.ndim))


def _last_quantities(form: Form) -> list[str]:
    """Return the labels of a form's last axis if it is one of quantities, and otherwise none."""
    is_last = list(form.axes)[-1:] == ["quantity"]
    return [str(label) for label in form.axes["quantity"].values] if is_last else []


def _scale_target(chain: Chain) -> _ScaleTarget | None:
    """Return the point target that set the scale of the chain's calibration, if that is known."""
    calibration, by_kind = chain.setup.calibration, dict[str, _ScaleTarget]()
    for record in calibration.inputs if calibration and chain.scale == "target" else ():
        with contextlib.suppress(ValidationError):
            found = _ScaleTarget.model_validate(record)
            by_kind.setdefault(str(found.target.get("kind")), found)
    sized = (found for kind, found in by_kind.items() if kind in _SIZED_TARGETS)
    return by_kind.get("sphere") or next(sized, None)
