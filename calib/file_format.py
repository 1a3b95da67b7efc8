"""The layout of the calibration file, and the reading of its keys.

The file is one JSON object, in which a complex number is ``[real, imaginary]`` or a plain real
number. These keys are required::

    format             "sinclair-calibration"
    version            1; or 2 if there is an "instrument"; or 3 if there is a "reflector"
    receive, transmit  R and T, as [2][2], or as [frequency][2][2] if there is a "frequency_hz"

Every other key is a field of ``Calibration``. The case of a key does not matter, and null counts as
absent. ``Calibration.from_dict`` calls :func:`read_file`, and checks the fields that it returns.
docs/methods.md describes each key.
"""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from .algebra import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE, as_complex
from .distortion import Distortion
from .errors import CalibrationInputError
from .json_values import (
    MOST_QUOTED_CHARACTERS,
    as_number,
    as_text,
    from_pairs,
    number_list,
    plain_copy,
    quoted,
)

FORMAT = "sinclair-calibration"
VERSION = 3
"""The newest version. A file is written in the oldest version that has all its keys."""

_DISTORTION_KEYS = ("frequency_hz", "receive", "transmit")
# A year must lie strictly between these. An earlier one is a mistake, and the last year that
# datetime holds could overflow in the conversion to UTC.
_YEAR_TOO_EARLY, _YEAR_TOO_LATE = 1900, 9999


def read_file(content: object, field_names: Sequence[str]) -> tuple[Distortion, dict[str, Any]]:
    """Return the distortion in a file's parsed JSON, and the other fields of its calibration.

    ``field_names`` are the keys that the file may have besides the format's and the distortion's.
    """
    fields = _with_lower_case_keys(content)
    _check_format(fields.pop("format", ""), fields.pop("version", None))
    _refuse_unknown_keys(fields, [*field_names, *_DISTORTION_KEYS])
    fields = {name: value for name, value in fields.items() if value is not None}

    frequency_hz = fields.pop("frequency_hz", None)
    if frequency_hz is not None:
        frequency_hz = number_list(frequency_hz, "frequency_hz")
    axis_shape = () if frequency_hz is None else (len(frequency_hz),)
    receive = from_pairs(fields.pop("receive", None), (*axis_shape, 2, 2), "receive")
    transmit = from_pairs(fields.pop("transmit", None), (*axis_shape, 2, 2), "transmit")
    if "band_hz" in fields:
        fields["band_hz"] = number_list(fields["band_hz"], "band_hz")
    for name, shape in (("reference", ()), ("wave_plates", (2, *axis_shape))):
        if name in fields:
            fields[name] = from_pairs(fields[name], shape, name)
    fields["created"] = _read_timestamp(fields.get("created"))
    return Distortion(receive, transmit, frequency_hz), fields


def version_for(content: Mapping[str, Any]) -> int:
    """Return the oldest version of the file that has all these keys."""
    if "reflector" in content:
        return 3
    return 2 if "instrument" in content else 1


def measured_time(inputs: Sequence[Any]) -> datetime | None:
    """Return the mean of the times at which a calibration's ``inputs`` say they were measured."""
    given = [each.get("measured") for each in inputs if isinstance(each, Mapping)]
    # The inputs are free JSON, so another program's may use this key for something else.
    times = []
    for text in given:
        with contextlib.suppress(CalibrationInputError):
            times.append(as_utc(_read_timestamp(text)))
    known = [time for time in times if time is not None]
    if not known:
        return None
    return known[0] + sum((time - known[0] for time in known), timedelta()) / len(known)


def _with_lower_case_keys(content: object) -> dict[str, Any]:
    if not isinstance(content, Mapping):
        raise CalibrationInputError(f"a calibration must be a JSON object, not {quoted(content)}")
    fields: dict[str, Any] = {}
    for key, value in content.items():
        name = as_text(key, "a key").strip().lower()
        if name in fields:
            raise CalibrationInputError(f"the key {quoted(name)} appears twice")
        fields[name] = value
    return fields


def _check_format(format_name: object, stored_version: object) -> None:
    if as_text(format_name, "format").strip().lower() != FORMAT:
        raise CalibrationInputError(f'this is not a calibration: its "format" must be "{FORMAT}"')
    version = as_number(stored_version, "version")
    if version > VERSION:
        raise CalibrationInputError(
            f"the calibration has version {version:g}, newer than the {VERSION} that this "
            "release reads: upgrade Sinclair"
        )
    if version not in range(1, VERSION + 1):
        raise CalibrationInputError(
            f"the calibration's version must be 1 to {VERSION}, not {version:g}"
        )


def _refuse_unknown_keys(fields: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in fields:
        if name not in known:
            close = difflib.get_close_matches(name[:MOST_QUOTED_CHARACTERS], known, 1)
            hint = f": did you mean {close[0]!r}?" if close else ": is it from a newer release?"
            raise CalibrationInputError(f"the calibration has an unknown key {quoted(name)}{hint}")


def _read_timestamp(value: object) -> datetime | None:
    if value is None:
        return None
    text = as_text(value, "created").strip()
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise CalibrationInputError(
            f"created must be a time such as 2025-06-30T14:05:00Z, not {quoted(value)}"
        ) from None


def require_one_of(value: object, choices: tuple[str, ...], name: str) -> None:
    """Refuse a field whose value is not among the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise CalibrationInputError(
            f"{name} must be one of {', '.join(choices)}, not {quoted(value)}"
        )


def as_table(value: object, name: str) -> dict[str, Any]:
    """Return a plain copy of a field that must be a JSON object."""
    if not isinstance(value, Mapping):
        raise CalibrationInputError(f"{name} must be an object, not {quoted(value)}")
    return dict(plain_copy(value, name))


def as_reference(value: complex | None) -> complex | None:
    """Return the checked field ``reference``."""
    if value is None:
        return None
    array = as_complex(value, "reference")
    if array.shape or not SMALLEST_MAGNITUDE < abs(array) < LARGEST_MAGNITUDE:
        raise CalibrationInputError("reference must be one finite number that is not zero")
    return complex(array)


def as_utc(time: object) -> datetime | None:
    """Return the checked field ``created``, in UTC."""
    if time is None:
        return None
    if not isinstance(time, datetime) or not _YEAR_TOO_EARLY < time.year < _YEAR_TOO_LATE:
        raise CalibrationInputError("created must be a date and time after the year 1900")
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
