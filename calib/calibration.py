"""The :class:`Calibration`: a distortion with its provenance, uncertainty and limits of use.

A solver's ``Solution`` or a campaign makes a calibration. The service stores it as JSON, in the
layout of ``file_format.py``, and checks it against a radar before applying it.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import budget
from .algebra import (
    Complex,
    Real,
    as_complex,
    as_real,
    hertz,
    require_finite,
)
from .distortion import Distortion, describe_frequencies
from .drift import Reflector
from .errors import CalibrationInputError
from .file_format import (
    FORMAT,
    as_reference,
    as_table,
    as_utc,
    measured_time,
    read_file,
    require_one_of,
    version_for,
)
from .interpolation import interpolate, is_in_band, require_in_band
from .json_values import as_text, canonical, matches, parse, plain_copy, quoted, to_pairs
from .plates import transmitted_fields
from .report import Report

Units = Literal["target", "area", "relative"]
_UNITS = {
    "target": "per target, in metres",
    "area": "per unit area",
    "relative": "relative: the channels are balanced, but the scale is not absolute",
}
_RANGE_LAWS = ("off", "inverse", "inverse_square")

# Stored calibrations are known by their ids, so this length of the SHA-256 digest cannot change.
_ID_HEX_DIGITS = 16
# Chosen limits that keep a listing or a message readable. The lengths are in characters.
_LONGEST_METHOD, _LONGEST_NAME, _LONGEST_QUOTED_SETTING = 100, 200, 200
_MOST_LISTED_DIFFERENCES = 12
# A lossless plate's factor has a magnitude of 1. These loose limits refuse only what is no plate.
_LEAST_PLATE_FACTOR, _LARGEST_PLATE_FACTOR = 1e-3, 1e3


@dataclass(frozen=True, eq=False)
class Calibration:
    """A distortion with its provenance, its uncertainty and its limits of use.

    A calibration is immutable. Two calibrations are equal if they have the same :attr:`id`.

    Raises
    ------
    CalibrationInputError
        If a field has the wrong type, shape or range.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.calib import Calibration, Distortion
    >>> distortion = Distortion(np.diag([2, 1.6]), np.eye(2))
    >>> calibration = Calibration(distortion, name="Roof", band_hz=(34e9, 36e9))
    >>> calibration
    <Calibration ... 'Roof' by manual from 34 GHz to 36 GHz, 0 warnings>
    >>> Calibration.from_json(calibration.to_json()) == calibration
    True
    >>> calibration.distortion.correct([[1, 0], [0, 0.8]]).real
    array([[0.5, 0. ],
           [0. , 0.5]])
    """

    distortion: Distortion
    """The matrices ``R`` and ``T``. If they vary with frequency, they need ``frequency_hz``."""
    method: str = "manual"
    """The name of the method that found the distortion."""
    _: KW_ONLY
    created: datetime | None = field(default_factory=lambda: datetime.now(UTC))
    """When the calibration was made, in UTC. None only for a file that does not say."""
    band_hz: tuple[float, float] | None = None
    """The lowest and highest frequency of use. The default is the distortion's band, or any."""
    units: Units = "target"
    """The scale of corrected data: "target" (S in metres), "area" (per unit area) or "relative"."""
    range_law: str = "off"
    """The loss that was taken out of the measurements: "off", "inverse" or "inverse_square"."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The radar settings that the calibration is valid for. If empty, it is valid for any."""
    inputs: Sequence[Any] = ()
    """What was measured, as JSON values."""
    simulated: bool = False
    """Whether any of the measurements were simulated."""
    name: str = ""
    """A label for people, of up to 200 characters."""
    reference: complex | None = None
    """The value of the reference channel or the delay line while the targets were measured."""
    wave_plates: tuple[Complex | complex, Complex | complex] | None = None
    """The phase factors τ₁ and τ₂ of a coherent-on-receive radar: numbers, or ``[frequency]``."""
    report: dict[str, Any] | None = None
    """What :meth:`Solution.report` gave. A campaign adds its tests, notes and uncertainty."""
    instrument: dict[str, Any] = field(default_factory=dict)
    """Fields of the radar that were fitted too. They replace those of the radar's description."""
    reflector: dict[str, Any] | None = None
    """The echo of a fixed reference reflector, by which later results correct their drift."""

    def __post_init__(self) -> None:
        if not isinstance(self.distortion, Distortion):
            raise CalibrationInputError(
                f"distortion must be a Distortion, not {quoted(self.distortion)}"
            )
        if self.distortion.receive.ndim == 3 and self.distortion.frequency_hz is None:
            raise CalibrationInputError(
                "a calibration that varies with frequency needs frequency_hz"
            )
        as_text(self.method, "method", _LONGEST_METHOD)
        as_text(self.name, "name", _LONGEST_NAME)
        require_one_of(self.units, tuple(_UNITS), "units")
        require_one_of(self.range_law, _RANGE_LAWS, "range_law")
        if not isinstance(self.simulated, bool):
            raise CalibrationInputError(
                f"simulated must be true or false, not {quoted(self.simulated)}"
            )
        if not isinstance(self.inputs, list | tuple):
            raise CalibrationInputError(f"inputs must be a list, not {quoted(self.inputs)}")
        checked = {
            "created": as_utc(self.created),
            "band_hz": self._checked_band(),
            "settings": as_table(self.settings, "settings"),
            "instrument": as_table(self.instrument, "instrument"),
            "inputs": tuple(plain_copy(self.inputs, "inputs")),
            "reference": as_reference(self.reference),
            "wave_plates": self._checked_plates(),
            "report": None if self.report is None else as_table(self.report, "report"),
            "reflector": None if self.reflector is None else as_table(self.reflector, "reflector"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _ = self._report  # a damaged report is refused here, and not when it is first shown
        reflector_of(self)

    @cached_property
    def _report(self) -> Report:
        return Report.from_dict(self.report or {})

    def _checked_band(self) -> tuple[float, float] | None:
        known_hz = self.distortion.frequency_hz
        if self.band_hz is None:
            return None if known_hz is None else (float(known_hz[0]), float(known_hz[-1]))
        band = as_real(self.band_hz, "band_hz")
        if band.shape != (2,) or band[0] > band[1]:
            raise CalibrationInputError(
                "band_hz must be the lowest and the highest frequency, in that order"
            )
        if known_hz is not None and not is_in_band(band, known_hz[0], known_hz[-1]):
            raise CalibrationInputError("band_hz reaches outside frequency_hz")
        return float(band[0]), float(band[1])

    def _checked_plates(self) -> tuple[Complex, Complex] | None:
        if self.wave_plates is None:
            return None
        plates = as_complex(self.wave_plates, "wave_plates")
        require_finite(plates, "wave_plates")
        shape = (2, *self.distortion.receive.shape[:-2])
        if plates.shape not in ((2,), shape):
            raise CalibrationInputError(
                "wave_plates must be two numbers, or two with one per frequency"
            )
        size = np.abs(plates)
        if not ((size > _LEAST_PLATE_FACTOR) & (size < _LARGEST_PLATE_FACTOR)).all():
            raise CalibrationInputError(
                "wave_plates must be phase factors, with a magnitude near 1"
            )
        first, second = np.broadcast_to(plates.T, shape[::-1]).T
        return first, second

    @cached_property
    def id(self) -> str:
        """A digest of 16 hex digits, which depends on all of the content and on nothing else."""
        # Empty fields are left out, so that a field that a later release adds changes no id.
        content = {key: value for key, value in self.to_dict().items() if value}
        del content["version"]
        text = json.dumps(canonical(content), sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).hexdigest()[:_ID_HEX_DIGITS]

    @cached_property
    def measured(self) -> datetime | None:
        """When the targets were measured, in UTC: the mean over ``inputs``. None if not known."""
        return measured_time(self.inputs)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason to doubt the calibration: from the solver, weak steps and failed tests."""
        return self._report.warnings

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable code of each of :attr:`warnings`, in the same order.

        A calibration that was stored without codes gives ``"unclassified"`` for each warning.
        """
        return self._report.warning_codes

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks that are no reason for doubt, such as what the tests did not check."""
        return self._report.notes

    @property
    def tests(self) -> tuple[dict[str, Any], ...]:
        """The outcome on each test target: its ``name``, whether it ``passed``, and the errors."""
        return tuple((self.report or {}).get("tests", ()))

    @property
    def uncertainty(self) -> dict[str, Any] | None:
        """The 95 % ``interval_db`` of each element, the ``leakage_db``, and their ``terms``.

        None if the uncertainty is not known: only a campaign knows its targets' tolerances.
        """
        return (self.report or {}).get("uncertainty")

    def interval_db(self, matrices: ArrayLike | None = None) -> Real:
        """Return the 95 % interval that the calibration adds to each element's power.

        Parameters
        ----------
        matrices
            Calibrated point targets ``[..., 2, 2]``. If they are given, the interval also counts
            what may leak into each element from its neighbours.

        Returns
        -------
        ndarray
            The half width in dB, as ``[2, 2]`` or in the shape of ``matrices``. NaN is unknown.
        """
        return budget.interval_db(self._report.uncertainty, matrices)

    def __repr__(self) -> str:
        band = describe_frequencies(self.distortion)
        if self.distortion.frequency_hz is None and self.band_hz is not None:
            band = f"from {hertz(self.band_hz[0])} to {hertz(self.band_hz[1])}"
        facts = [f"by {self.method} {band}"]
        if self.simulated:
            facts.append("simulated")
        count = len(self.warnings)
        facts.append("1 warning" if count == 1 else f"{count} warnings")
        title = f"{self.id} {self.name!r}" if self.name else self.id
        return f"<Calibration {title} {', '.join(facts)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def check(
        self, settings: Mapping[str, Any] | None = None, frequency_hz: ArrayLike | None = None
    ) -> None:
        """Check that the calibration is valid for a radar.

        Parameters
        ----------
        settings
            The radar's settings, which must match each of the calibration's. None skips this check.
        frequency_hz
            The radar's frequencies, which must lie in ``band_hz``. None skips this check.

        Raises
        ------
        CalibrationInputError
            If the calibration is not valid. The message names what differs.
        """
        current = self.settings if settings is None else as_table(settings, "settings")
        differences = [
            f"{key} was {_setting_text(value)} and is {_setting_text(current.get(key))}"
            for key, value in self.settings.items()
            if not matches(value, current.get(key))
        ]
        if differences:
            listed = "; ".join(differences[:_MOST_LISTED_DIFFERENCES])
            raise CalibrationInputError(
                f"the calibration was made for other radar settings: {listed}"
            )
        if frequency_hz is not None and self.band_hz is not None:
            require_in_band(as_real(frequency_hz, "frequency_hz"), *self.band_hz)

    def transmitted(
        self, states: Sequence[str], frequency_hz: ArrayLike | None = None
    ) -> Complex | None:
        """Return the fields that leave a coherent-on-receive radar's wave plates.

        Parameters
        ----------
        states
            The transmit states, from "v", "h", "45", "135", "lhc" and "rhc".
        frequency_hz
            The frequencies to interpolate to. By default, the distortion's own.

        Returns
        -------
        ndarray or None
            ``[(frequency,) state, (h, v)]``, or None if the calibration has no wave plates.

        Raises
        ------
        CalibrationInputError
            If a state is unknown, or a frequency is outside the band.
        """
        if self.wave_plates is None:
            return None
        self.check(frequency_hz=frequency_hz)
        plates, known_hz = np.stack(self.wave_plates, -1), self.distortion.frequency_hz
        if known_hz is not None and frequency_hz is not None:
            wanted = as_real(frequency_hz, "frequency_hz")
            plates = interpolate(known_hz, plates, wanted.ravel()).reshape(*wanted.shape, 2)
        offset_deg = self.instrument.get("plate_offset_deg", (0, 0))
        return transmitted_fields(states, plates[..., 0], plates[..., 1], offset_deg)

    def summary(self) -> str:
        """Describe the calibration for people.

        Returns
        -------
        str
            Several lines: the provenance, the parameters at mid band, the tests and the warnings.
        """
        band = " to ".join(map(hertz, self.band_hz)) if self.band_hz else "any"
        if self.distortion.frequency_hz is not None:
            band += f", at {len(self.distortion.frequency_hz)} frequencies"
        title = f"Calibration {self.id} {self.name}".rstrip()
        created = f"{self.created:%Y-%m-%d %H:%M:%S} UTC" if self.created else "not recorded"
        lines = [
            f"{title} (SIMULATED)" if self.simulated else title,
            f"Method: {self.method}",
            f"Created: {created}",
            *([f"Measured: {self.measured:%Y-%m-%d %H:%M:%S} UTC"] if self.measured else []),
            f"Band: {band}",
            f"Units: {_UNITS[self.units]}",
            f"Range law: {self.range_law}",
            *(f"Fitted to the radar: {term}" for term in _instrument_lines(self.instrument)),
        ]
        if (reflector := reflector_of(self)) is not None:
            lines.append(f"Reference reflector: at {reflector.range_m:.2f} m")
        return "\n".join(lines + (self._report.describe() or ["Its errors are not known."]))

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the calibration file.

        Returns
        -------
        dict
            Plain JSON values. They are copies, which the caller may change.
        """
        known_hz, plates = self.distortion.frequency_hz, self.wave_plates
        content = {
            "format": FORMAT,
            "version": 1,
            "name": self.name,
            "method": self.method,
            "created": self.created and self.created.isoformat().replace("+00:00", "Z"),
            "simulated": self.simulated,
            "units": self.units,
            "range_law": self.range_law,
            "band_hz": None if self.band_hz is None else list(self.band_hz),
            "settings": plain_copy(self.settings, "settings"),
            "inputs": plain_copy(self.inputs, "inputs"),
            "reference": None if self.reference is None else to_pairs(self.reference),
            "frequency_hz": None if known_hz is None else known_hz.tolist(),
            "receive": to_pairs(self.distortion.receive),
            "transmit": to_pairs(self.distortion.transmit),
            "wave_plates": None if plates is None else to_pairs(np.stack(plates)),
            "report": plain_copy(self.report, "report"),
        }
        if self.instrument:
            content["instrument"] = plain_copy(self.instrument, "instrument")
        if self.reflector is not None:
            content["reflector"] = plain_copy(self.reflector, "reflector")
        return content | {"version": version_for(content)}

    def to_json(self) -> str:
        """Return the text of the calibration file.

        Returns
        -------
        str
            Strict JSON, with one key to a line.
        """
        lines = [
            f' "{key}": {json.dumps(value, allow_nan=False, separators=(",", ":"))}'
            for key, value in self.to_dict().items()
        ]
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Calibration:
        """Read a calibration from the text of its file.

        Parameters
        ----------
        text
            The JSON, of up to 64 MiB.

        Returns
        -------
        Calibration
            The calibration, with the id that it had when it was written.

        Raises
        ------
        CalibrationInputError
            If the text is not a valid calibration, or comes from a newer release.
        """
        return cls.from_dict(parse(text))

    @classmethod
    def from_dict(cls, content: object) -> Calibration:
        """Read a calibration from the parsed JSON of its file.

        Parameters
        ----------
        content
            A mapping that has at least ``format``, ``version``, ``receive`` and ``transmit``.

        Returns
        -------
        Calibration
            The calibration, with the id that it had when it was written.

        Raises
        ------
        CalibrationInputError
            If the content is not a valid calibration, or comes from a newer release.
        """
        names = [each.name for each in dataclasses.fields(Calibration) if each.name != "distortion"]
        distortion, fields = read_file(content, names)
        return cls(distortion, **fields)


def report_of(calibration: Calibration) -> Report:
    """Return a calibration's report as typed values. ``Calibration.report`` is its JSON form."""
    return calibration._report


def reflector_of(calibration: Calibration) -> Reflector | None:
    """Return a calibration's reference reflector as typed values, if it has one."""
    return None if calibration.reflector is None else Reflector.from_dict(calibration.reflector)


def _setting_text(value: object) -> str:
    return json.dumps(value)[:_LONGEST_QUOTED_SETTING]


def _instrument_lines(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield "key = value" for each fitted field of the radar. Nested keys are joined by dots."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return f"{value:.5g}" if isinstance(value, float) else json.dumps(value)

    for key, value in table.items():
        if isinstance(value, dict):
            yield from _instrument_lines(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {text(value)}"
