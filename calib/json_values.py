"""Parsing, checking and comparing the JSON values that a calibration holds.

``calibration.py`` and ``file_format.py`` use these functions. A calibration file may come from
another program or from an upload, so every fault raises :class:`CalibrationInputError`, with the
``name`` of the value at fault. The JSON is strict: it has no NaN, no infinity and no repeated key.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .algebra import MAX_FREQUENCIES, Complex
from .errors import CalibrationInputError

# Chosen limits, which bound the memory and the time that a damaged or hostile file can take. The
# file's size allows for MAX_FREQUENCIES: 17 numbers at each, of 25 characters, take 53 MiB. The
# others apply to each free-form table, such as the report, and are far above what Sinclair writes.
MAX_BYTES = 64 * 2**20
_MAX_DEPTH = 16
_MAX_VALUES = 1_000_000
_MAX_TEXT = 10_000
_LARGEST_NUMBER = 1e300  # just inside a float's range, which a JSON integer can exceed

# A message quotes only so much of a bad value, so that it stays one readable line.
MOST_QUOTED_CHARACTERS = 40
_LARGEST_QUOTED_INTEGER = 1e20

_ROUNDING_TOLERANCE = 1e-9  # relative: a number that was written with ten figures still matches


def parse(text: str | bytes) -> Any:
    """Return the value that a JSON text holds. The text may start with a byte order mark."""
    if not isinstance(text, str | bytes | bytearray):
        raise CalibrationInputError(f"a calibration's JSON must be text, not {type(text).__name__}")
    if len(text) > MAX_BYTES:
        raise CalibrationInputError(
            f"the calibration is larger than the limit of {MAX_BYTES // 2**20} MiB"
        )
    try:
        return json.loads(
            text.removeprefix("\ufeff") if isinstance(text, str) else text,
            object_pairs_hook=_without_repeats,
        )
    except RecursionError:
        raise CalibrationInputError("the calibration's JSON is nested too deeply") from None
    except ValueError as error:
        raise CalibrationInputError(f"the calibration is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise CalibrationInputError(f"the key {quoted(key)} appears twice")
        table[key] = value
    return table


def quoted(value: object) -> str:
    """Return a short form of a value for an error message, however large the value is."""
    if isinstance(value, str):
        is_long = len(value) > MOST_QUOTED_CHARACTERS
        return repr(value[:MOST_QUOTED_CHARACTERS] + "…" if is_long else value)
    is_short_integer = isinstance(value, int) and abs(value) < _LARGEST_QUOTED_INTEGER
    if value is None or isinstance(value, float) or is_short_integer:
        return repr(value)
    return f"a value of type {type(value).__name__}"


def as_number(value: object, name: str) -> float:
    """Return a JSON number as a float. The number must be finite, and not a boolean."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise CalibrationInputError(f"{name} must be a number, not {quoted(value)}")
    if not abs(value) <= _LARGEST_NUMBER:
        raise CalibrationInputError(f"{name} is not finite")
    return float(value)


def as_text(value: object, name: str, limit: int = _MAX_TEXT) -> str:
    """Return a JSON string, which must be valid Unicode of at most ``limit`` characters."""
    if not isinstance(value, str):
        raise CalibrationInputError(f"{name} must be text, not {quoted(value)}")
    if len(value) > limit:
        raise CalibrationInputError(f"{name} is longer than the limit of {limit} characters")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise CalibrationInputError(f"{name} is not valid Unicode") from None
    return value


def plain_copy(value: object, name: str) -> Any:
    """Return a deep copy that is made only of JSON's types, within the limits of size and depth."""
    values_left = _MAX_VALUES

    def copy(item: object, depth: int) -> Any:
        nonlocal values_left
        values_left -= 1
        if values_left < 0 or depth > _MAX_DEPTH:
            raise CalibrationInputError(
                f"{name} is past the limit of {_MAX_VALUES} values or {_MAX_DEPTH} levels"
            )
        if isinstance(item, np.ndarray | np.generic):
            item = item.tolist()
        if item is None or isinstance(item, bool):
            return item
        if isinstance(item, int | float):
            as_number(item, f"a number in {name}")
            return item
        if isinstance(item, str):
            return as_text(item, f"a text in {name}")
        if isinstance(item, list | tuple):
            return [copy(each, depth + 1) for each in item]
        if isinstance(item, Mapping):
            return {as_text(k, f"a key in {name}"): copy(v, depth + 1) for k, v in item.items()}
        raise CalibrationInputError(f"{name} holds {quoted(item)}, which JSON cannot")

    return copy(value, 0)


def canonical(value: Any) -> Any:
    """Return a JSON value with every number as a float, from which a calibration's id is made.

    Other programs' JSON does not keep 1 and 1.0, or 0 and −0, apart, so the id must not either.
    """
    if isinstance(value, list):
        return [canonical(each) for each in value]
    if isinstance(value, dict):
        return {key: canonical(each) for key, each in value.items()}
    return value + 0.0 if type(value) in (int, float) else value


def matches(stored: Any, current: Any) -> bool:
    """Return whether a stored setting equals the current one, allowing for a file's rounding."""
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(matches, stored, current))
    if isinstance(stored, dict) and isinstance(current, dict):
        # A setting that a later release adds is not one that the calibration was tied to.
        return all(matches(value, current.get(key)) for key, value in stored.items())
    if isinstance(stored, int | float) and isinstance(current, int | float):
        return math.isclose(stored, current, rel_tol=_ROUNDING_TOLERANCE)
    return bool(stored == current)


def to_pairs(values: Complex | complex) -> Any:
    """Return complex numbers as nested lists that end in ``[real, imaginary]``."""
    array = np.asarray(values)
    return np.stack([array.real, array.imag], -1).tolist()


def from_pairs(value: object, shape: tuple[int, ...], name: str) -> Complex:
    """Return a complex array of ``shape`` from nested lists of ``[real, imaginary]`` or reals."""
    level = [value]
    for length in shape:
        if any(not isinstance(item, list) or len(item) != length for item in level):
            wanted = "".join(f"[{length}]" for length in shape)
            raise CalibrationInputError(
                f"{name} must have shape {wanted}, of [real, imaginary] pairs"
            )
        level = [each for item in level for each in item]  # type: ignore[attr-defined]
    where = f"an element of {name}" if shape else name
    return np.array([_complex(item, where) for item in level], np.complex128).reshape(shape)


def _complex(item: object, name: str) -> complex:
    if not isinstance(item, list):
        return complex(as_number(item, name))
    if len(item) != 2:
        raise CalibrationInputError(f"{name} must be a [real, imaginary] pair")
    return complex(as_number(item[0], name), as_number(item[1], name))


def number_list(value: object, name: str) -> list[float]:
    """Return a JSON list of numbers, which may be as long as a frequency axis."""
    if not isinstance(value, list) or not 0 < len(value) <= MAX_FREQUENCIES:
        raise CalibrationInputError(f"{name} must be a list of 1 to {MAX_FREQUENCIES} numbers")
    return [as_number(each, f"each of {name}") for each in value]
