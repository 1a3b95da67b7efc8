"""Strict JSON values, as the calibration file holds them. Every fault is bad input."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .algebra import MAX_FREQUENCIES, Complex
from .errors import CalibrationInputError

MAX_BYTES = 64 * 2**20
_MAX_DEPTH = 16
_MAX_VALUES = 1_000_000
_MAX_TEXT = 10_000


def parse(text: str | bytes) -> Any:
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
            raise CalibrationInputError(f"the key {shown(key)} appears twice")
        table[key] = value
    return table


def shown(value: object) -> str:
    """A value for a message, however large it is."""
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:40] + "…")
    if value is None or isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e20):
        return repr(value)
    return f"a value of type {type(value).__name__}"


def number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise CalibrationInputError(f"{name} must be a number, not {shown(value)}")
    if not abs(value) <= 1e300:
        raise CalibrationInputError(f"{name} is not finite")
    return float(value)


def text(value: object, name: str, limit: int = _MAX_TEXT) -> str:
    if not isinstance(value, str):
        raise CalibrationInputError(f"{name} must be text, not {shown(value)}")
    if len(value) > limit:
        raise CalibrationInputError(f"{name} is longer than the limit of {limit} characters")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise CalibrationInputError(f"{name} is not valid Unicode") from None
    return value


def plain(value: object, name: str) -> Any:
    """A deep copy made only of what JSON holds, within limits of size and depth."""
    left = _MAX_VALUES

    def copy(item: object, depth: int) -> Any:
        nonlocal left
        left -= 1
        if left < 0 or depth > _MAX_DEPTH:
            raise CalibrationInputError(
                f"{name} is past the limit of {_MAX_VALUES} values or {_MAX_DEPTH} levels"
            )
        if isinstance(item, np.ndarray | np.generic):
            item = item.tolist()
        if item is None or isinstance(item, bool):
            return item
        if isinstance(item, int | float):
            number(item, f"a number in {name}")
            return item
        if isinstance(item, str):
            return text(item, f"a text in {name}")
        if isinstance(item, list | tuple):
            return [copy(each, depth + 1) for each in item]
        if isinstance(item, Mapping):
            return {text(k, f"a key in {name}"): copy(v, depth + 1) for k, v in item.items()}
        raise CalibrationInputError(f"{name} holds {shown(item)}, which JSON cannot")

    return copy(value, 0)


def canonical(value: Any) -> Any:
    """The same for 1 and 1.0, or 0 and −0, which other programs' JSON does not keep apart."""
    if isinstance(value, list):
        return [canonical(each) for each in value]
    if isinstance(value, dict):
        return {key: canonical(each) for key, each in value.items()}
    return value + 0.0 if type(value) in (int, float) else value


def same(ours: Any, theirs: Any) -> bool:
    """Equality of plain values, allowing for numbers that were rounded in a file."""
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(same, ours, theirs))
    if isinstance(ours, dict) and isinstance(theirs, dict):
        # A setting that a later release adds is not one that the calibration was tied to.
        return all(same(value, theirs.get(key)) for key, value in ours.items())
    if isinstance(ours, int | float) and isinstance(theirs, int | float):
        return math.isclose(ours, theirs, rel_tol=1e-9)
    return bool(ours == theirs)


def to_pairs(values: Complex | complex) -> Any:
    """Complex numbers as ``[real, imaginary]``."""
    array = np.asarray(values)
    return np.stack([array.real, array.imag], -1).tolist()


def from_pairs(value: object, shape: tuple[int, ...], name: str) -> Complex:
    """An array of this shape, whose elements are ``[real, imaginary]`` or plain real numbers."""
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
        return complex(number(item, name))
    if len(item) != 2:
        raise CalibrationInputError(f"{name} must be a [real, imaginary] pair")
    return complex(number(item[0], name), number(item[1], name))


def numbers(value: object, name: str) -> list[float]:
    if not isinstance(value, list) or not 0 < len(value) <= MAX_FREQUENCIES:
        raise CalibrationInputError(f"{name} must be a list of 1 to {MAX_FREQUENCIES} numbers")
    return [number(each, f"each of {name}") for each in value]
