"""A calibration's JSON file."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from ...calib import Calibration, CalibrationInputError
from ..core.errors import InputError
from ..core.support.atomic import atomic_output
from ..core.support.text import decode, parse_json, read_text


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration, however an editor has saved it since."""
    return _parse(read_text(Path(path)), str(path))


def parse_calibration(data: bytes, name: str) -> Calibration:
    """As :func:`load_calibration`, for the bytes of an upload."""
    return _parse(decode(data, name), name)


def save_calibration(
    calibration: Calibration, path: str | Path, inputs: Iterable[str | Path] = ()
) -> None:
    """Write a calibration whole or not at all, and never in place of one of ``inputs``."""
    with atomic_output(path, inputs) as temporary:
        temporary.write_text(calibration.to_json(), encoding="utf-8")


def _parse(text: str, name: str) -> Calibration:
    document = parse_json(text, name)
    if not isinstance(document, dict):
        raise InputError(f"{name} is not a calibration: it should hold one JSON object")
    # Only the top level: the keys below it are content, from which the id is computed.
    folded = {key.strip().lower(): value for key, value in document.items()}
    if len(folded) < len(document):
        raise InputError(f"{name}: a key is given twice, in different letter case")
    for key in ("format", "units", "range_law"):
        if isinstance(folded.get(key), str):
            folded[key] = folded[key].strip().lower()
    try:
        return Calibration.from_dict(folded)
    except CalibrationInputError as error:
        raise InputError(f"{name}: {error}") from None
