"""The layout of the calibration file, and the reading of its keys.

The file is one JSON object, in which a complex number is ``[real, imaginary]`` or a plain real
number. These keys are required::

    format             "sinclair-calibration"
    version            1, or 2 if there is an "instrument"
    receive, transmit  R and T, as [2][2], or as [frequency][2][2] if there is a "frequency_hz"

Every other key is a field of ``Calibration``. The case of a key does not matter, and null counts as
absent. ``Calibration.from_dict`` calls :func:`read_file`, and checks the fields that it returns.
docs/methods.md describes each key.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from .distortion import Distortion
from .errors import CalibrationInputError
from .json_values import MOST_QUOTED_CHARACTERS, as_number, as_text, from_pairs, number_list, quoted

FORMAT = "sinclair-calibration"
VERSION = 2
"""Version 2 adds ``instrument``. Without one, a calibration is still written as version 1."""

_DISTORTION_KEYS = ("frequency_hz", "receive", "transmit")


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
