"""A distortion with its provenance and its limits of use, and the file that holds it."""

from __future__ import annotations

import dataclasses
import difflib
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import budget, document
from .algebra import Complex, Real, as_complex, as_real, hertz, require_finite
from .distortion import Distortion
from .document import from_pairs, plain, shown, to_pairs
from .errors import CalibrationInputError
from .interpolation import interpolate, is_in_band, require_in_band
from .plates import transmitted_fields
from .report import Report

FORMAT = "sinclair-calibration"
VERSION = 2
"""Version 2 adds ``instrument``. Without one, a calibration is still written as version 1."""

Units = Literal["target", "area", "relative"]
_UNITS = {
    "target": "per target, in metres",
    "area": "per unit area",
    "relative": "relative: the channels are balanced, but the scale is not absolute",
}
_RANGE_LAWS = ("off", "inverse", "inverse_square")


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is stored, exchanged and activated.

    Anything wrong with one raises :class:`CalibrationInputError`, which is a ``ValueError``.
    """

    distortion: Distortion
    method: str = "manual"
    _: KW_ONLY
    created: datetime | None = field(default_factory=lambda: datetime.now(UTC))
    """In UTC. None only for a file that does not say."""
    band_hz: tuple[float, float] | None = None
    """Where it may be used. Default: the distortion's own frequencies, or anywhere."""
    units: Units = "target"
    range_law: str = "off"
    """The loss that was taken out of the measurements: "off", "inverse" or "inverse_square"."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The radar settings that it is valid for. Empty: any."""
    inputs: Sequence[Any] = ()
    """What was measured, as JSON values."""
    simulated: bool = False
    name: str = ""
    reference: complex | None = None
    """The reference channel's or the delay line's value when it was made."""
    wave_plates: tuple[Complex | complex, Complex | complex] | None = None
    """τ₁ and τ₂ of a coherent-on-receive radar: numbers, or one per frequency."""
    report: dict[str, Any] | None = None
    """From :meth:`Solution.report`. A campaign adds its tests, notes and uncertainty."""
    instrument: dict[str, Any] = field(default_factory=dict)
    """Fields of the radar that were fitted too. They replace those of its description."""

    def __post_init__(self) -> None:
        if not isinstance(self.distortion, Distortion):
            raise CalibrationInputError(
                f"distortion must be a Distortion, not {shown(self.distortion)}"
            )
        if self.distortion.receive.ndim == 3 and self.distortion.frequency_hz is None:
            raise CalibrationInputError(
                "a calibration that varies with frequency needs frequency_hz"
            )
        document.text(self.method, "method", 100)
        document.text(self.name, "name", 200)
        _require_one_of(self.units, tuple(_UNITS), "units")
        _require_one_of(self.range_law, _RANGE_LAWS, "range_law")
        if not isinstance(self.simulated, bool):
            raise CalibrationInputError(
                f"simulated must be true or false, not {shown(self.simulated)}"
            )
        if not isinstance(self.inputs, list | tuple):
            raise CalibrationInputError(f"inputs must be a list, not {shown(self.inputs)}")
        checked = {
            "created": _utc(self.created),
            "band_hz": self._band(),
            "settings": _table(self.settings, "settings"),
            "instrument": _table(self.instrument, "instrument"),
            "inputs": tuple(plain(self.inputs, "inputs")),
            "reference": _reference(self.reference),
            "wave_plates": self._plates(),
            "report": None if self.report is None else _table(self.report, "report"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _ = self._report  # refuses a damaged report now, and not when it is first shown

    @cached_property
    def _report(self) -> Report:
        return Report.from_dict(self.report or {})

    def _band(self) -> tuple[float, float] | None:
        own = self.distortion.frequency_hz
        if self.band_hz is None:
            return None if own is None else (float(own[0]), float(own[-1]))
        band = as_real(self.band_hz, "band_hz")
        if band.shape != (2,) or band[0] > band[1]:
            raise CalibrationInputError(
                "band_hz must be the lowest and the highest frequency, in that order"
            )
        if own is not None and not is_in_band(band, own[0], own[-1]):
            raise CalibrationInputError("band_hz reaches outside frequency_hz")
        return float(band[0]), float(band[1])

    def _plates(self) -> tuple[Complex, Complex] | None:
        if self.wave_plates is None:
            return None
        plates = as_complex(self.wave_plates, "wave_plates")
        require_finite(plates, "wave_plates")
        shape = (2, *self.distortion.receive.shape[:-2])
        if plates.shape not in ((2,), shape):
            raise CalibrationInputError(
                "wave_plates must be two numbers, or two with one per frequency"
            )
        if not ((np.abs(plates) > 1e-3) & (np.abs(plates) < 1e3)).all():
            raise CalibrationInputError(
                "wave_plates must be phase factors, with a magnitude near 1"
            )
        first, second = np.broadcast_to(plates.T, shape[::-1]).T
        return first, second

    @cached_property
    def id(self) -> str:
        """16 hex digits that change with any of the content, and with nothing else."""
        # Empty fields are left out, so that one added by a later release renames nothing.
        content = {key: value for key, value in self.to_dict().items() if value}
        del content["version"]
        text = json.dumps(document.canonical(content), sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason to doubt it: from the solver, from weak steps and from failed tests."""
        return self._report.warnings

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable code of each of :attr:`warnings`, in the same order.

        A calibration that was stored without codes gives ``"unclassified"`` for each warning.
        """
        return self._report.warning_codes

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks that are no reason for doubt, such as what its tests did not check."""
        return self._report.notes

    @property
    def tests(self) -> tuple[dict[str, Any], ...]:
        """The outcome on each test target: its ``name``, whether it ``passed``, and the errors."""
        return tuple((self.report or {}).get("tests", ()))

    @property
    def uncertainty(self) -> dict[str, Any] | None:
        """The 95 % ``interval_db`` of each element, the ``leakage_db``, and their ``terms``.

        None if it is not known: only a campaign knows its targets' tolerances.
        """
        return (self.report or {}).get("uncertainty")

    def interval_db(self, matrices: ArrayLike | None = None) -> Real:
        """``[2, 2]``: the 95 % interval that it adds to each element's power. NaN is unknown.

        Given point targets' ``matrices[..., 2, 2]``, it has their shape, and also counts what may
        leak into each element from its neighbours.
        """
        return budget.interval_db(self._report.uncertainty, matrices)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def check(
        self, settings: Mapping[str, Any] | None = None, frequency_hz: ArrayLike | None = None
    ) -> None:
        """Raise :class:`CalibrationInputError`, naming what differs, unless valid for this use."""
        theirs = self.settings if settings is None else _table(settings, "settings")
        differences = [
            f"{key} was {json.dumps(value)[:200]} and is {json.dumps(theirs.get(key))[:200]}"
            for key, value in self.settings.items()
            if not document.same(value, theirs.get(key))
        ]
        if differences:
            listed = "; ".join(differences[:12])
            raise CalibrationInputError(
                f"the calibration was made for other radar settings: {listed}"
            )
        if frequency_hz is not None and self.band_hz is not None:
            require_in_band(as_real(frequency_hz, "frequency_hz"), *self.band_hz)

    def transmitted(
        self, states: Sequence[str], frequency_hz: ArrayLike | None = None
    ) -> Complex | None:
        """The fields ``[(frequency,) state, (h, v)]`` that leave the wave plates, if it has any."""
        if self.wave_plates is None:
            return None
        self.check(frequency_hz=frequency_hz)
        plates, own = np.stack(self.wave_plates, -1), self.distortion.frequency_hz
        if own is not None and frequency_hz is not None:
            wanted = as_real(frequency_hz, "frequency_hz")
            plates = interpolate(own, plates, wanted.ravel()).reshape(*wanted.shape, 2)
        offset_deg = self.instrument.get("plate_offset_deg", (0, 0))
        return transmitted_fields(states, plates[..., 0], plates[..., 1], offset_deg)

    def summary(self) -> str:
        """A page for people."""
        band = " to ".join(map(hertz, self.band_hz)) if self.band_hz else "any"
        if (own := self.distortion.frequency_hz) is not None:
            band += f", at {len(own)} frequencies"
        created = f"{self.created:%Y-%m-%d %H:%M:%S} UTC" if self.created else "not recorded"
        lines = [
            f"Calibration {self.id} {self.name}".rstrip() + " (SIMULATED)" * self.simulated,
            f"Method: {self.method}",
            f"Created: {created}",
            f"Band: {band}",
            f"Units: {_UNITS[self.units]}",
            f"Range law: {self.range_law}",
            *(f"Fitted to the radar: {term}" for term in _terms(self.instrument)),
        ]
        return "\n".join(lines + (self._report.describe() or ["Its errors are not known."]))

    def to_dict(self) -> dict[str, Any]:
        """The file's content, as plain JSON values of the caller's own."""
        own, plates = self.distortion.frequency_hz, self.wave_plates
        return {
            "format": FORMAT,
            "version": VERSION if self.instrument else 1,
            "name": self.name,
            "method": self.method,
            "created": self.created and self.created.isoformat().replace("+00:00", "Z"),
            "simulated": self.simulated,
            "units": self.units,
            "range_law": self.range_law,
            "band_hz": None if self.band_hz is None else list(self.band_hz),
            "settings": plain(self.settings, "settings"),
            "inputs": plain(self.inputs, "inputs"),
            "reference": None if self.reference is None else to_pairs(self.reference),
            "frequency_hz": None if own is None else own.tolist(),
            "receive": to_pairs(self.distortion.receive),
            "transmit": to_pairs(self.distortion.transmit),
            "wave_plates": None if plates is None else to_pairs(np.stack(plates)),
            "report": plain(self.report, "report"),
        } | ({"instrument": plain(self.instrument, "instrument")} if self.instrument else {})

    def to_json(self) -> str:
        """Strict JSON, with one key to a line."""
        lines = [
            f' "{key}": {json.dumps(value, allow_nan=False, separators=(",", ":"))}'
            for key, value in self.to_dict().items()
        ]
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Calibration:
        return cls.from_dict(document.parse(text))

    @classmethod
    def from_dict(cls, content: object) -> Calibration:
        """Only ``format``, ``version``, ``receive`` and ``transmit`` are required."""
        fields = _fields(content)
        axis = fields.pop("frequency_hz", None)
        axis = None if axis is None else document.numbers(axis, "frequency_hz")
        band = () if axis is None else (len(axis),)
        receive, transmit = (
            from_pairs(fields.pop(side, None), (*band, 2, 2), side)
            for side in ("receive", "transmit")
        )
        if "band_hz" in fields:
            fields["band_hz"] = document.numbers(fields["band_hz"], "band_hz")
        for name, shape in (("reference", ()), ("wave_plates", (2, *band))):
            if name in fields:
                fields[name] = from_pairs(fields[name], shape, name)
        fields["created"] = _time(fields.get("created"))
        return cls(Distortion(receive, transmit, axis), **fields)


def report_of(calibration: Calibration) -> Report:
    """Return a calibration's report as typed values. ``Calibration.report`` is its JSON form."""
    return calibration._report


def _fields(content: object) -> dict[str, Any]:
    """The keys that have a value, once the format and the version are known to be ours."""
    if not isinstance(content, Mapping):
        raise CalibrationInputError(f"a calibration must be a JSON object, not {shown(content)}")
    fields: dict[str, Any] = {}
    for key, value in content.items():
        if (name := document.text(key, "a key").strip().lower()) in fields:
            raise CalibrationInputError(f"the key {shown(name)} appears twice")
        fields[name] = value
    if str(document.text(fields.pop("format", ""), "format")).strip().lower() != FORMAT:
        raise CalibrationInputError(f'this is not a calibration: its "format" must be "{FORMAT}"')
    version = document.number(fields.pop("version", None), "version")
    if version > VERSION:
        raise CalibrationInputError(
            f"the calibration has version {version:g}, newer than the {VERSION} that this "
            "release reads: upgrade Sinclair"
        )
    if version not in range(1, VERSION + 1):
        raise CalibrationInputError(
            f"the calibration's version must be 1 to {VERSION}, not {version:g}"
        )
    known = [f.name for f in dataclasses.fields(Calibration)[1:]]
    known += ["frequency_hz", "receive", "transmit"]
    for name in fields:
        if name not in known:
            close = difflib.get_close_matches(name[:40], known, 1)
            hint = f": did you mean {close[0]!r}?" if close else ": is it from a newer release?"
            raise CalibrationInputError(f"the calibration has an unknown key {shown(name)}{hint}")
    return {name: value for name, value in fields.items() if value is not None}


def _terms(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return f"{value:.5g}" if isinstance(value, float) else json.dumps(value)

    for key, value in table.items():
        if isinstance(value, dict):
            yield from _terms(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {text(value)}"


def _require_one_of(value: object, choices: tuple[str, ...], name: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise CalibrationInputError(
            f"{name} must be one of {', '.join(choices)}, not {shown(value)}"
        )


def _table(value: object, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise CalibrationInputError(f"{name} must be an object, not {shown(value)}")
    return dict(plain(value, name))


def _reference(value: complex | None) -> complex | None:
    if value is None:
        return None
    array = as_complex(value, "reference")
    if array.shape or not 1e-30 < abs(array) < 1e30:
        raise CalibrationInputError("reference must be one finite number that is not zero")
    return complex(array)


def _time(value: object) -> datetime | None:
    if value is None:
        return None
    text = document.text(value, "created").strip()
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise CalibrationInputError(
            f"created must be a time such as 2025-06-30T14:05:00Z, not {shown(value)}"
        ) from None


def _utc(time: object) -> datetime | None:
    if time is None:
        return None
    if not isinstance(time, datetime) or not 1900 < time.year < 9999:
        raise CalibrationInputError("created must be a date and time after the year 1900")
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
