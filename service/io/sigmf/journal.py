"""Gaps, setups and warnings. They are appended to a journal, and join the metadata at the end.

A line of the journal is a piece of metadata: ``{"captures": […]}``, or ``{"annotations": […]}``
with the calibration and the background that it is the first to name, or the mark that the frames
have turned out to be simulated.
"""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ....calib import Calibration
from ....clients.labelled import FIRST_DATE_NS
from ...core.errors import InputError
from ...core.processing_options import Processing
from ...core.schema import validate
from ...core.setup import Setup
from ...core.user_errors import USER_ERRORS
from . import frame_warnings
from .metadata import SigmfMetadata, format_date

T = TypeVar("T")

_TABLES = ("sinclair:calibrations", "sinclair:backgrounds")
SIMULATED = {"sinclair:simulated": True}
# By label, the annotations that are synced before their frames. A crash tears no line before one.
_SYNCED = {"setup": "a change of setup", frame_warnings.LABEL: "a warning"}
MOST_CAPTURES = 10_000
"""Later gaps are in the frame records only, so that the metadata stays small."""


def capture_entry(sample: int, global_index: int, sequence: int, time_ns: int) -> dict[str, Any]:
    """An unbroken run of frames starts at ``sample``."""
    capture: dict[str, Any] = {"core:sample_start": sample}
    if 0 <= global_index < 1 << 63:
        capture["core:global_index"] = global_index
    if time_ns > FIRST_DATE_NS:
        capture["core:datetime"] = format_date(time_ns)
    return capture | {"sinclair:sequence": sequence, "sinclair:time_ns": time_ns}


def setup_entry(sample: int, setup: Setup, known: set[str]) -> dict[str, Any]:
    """``setup`` holds from ``sample`` on. ``known`` names what earlier entries hold, and grows."""
    annotation: dict[str, Any] = {
        "core:sample_start": sample,
        "core:sample_count": 0,
        "core:label": "setup",
        "sinclair:processing": setup.processing.model_dump(mode="json"),
    }
    entry: dict[str, Any] = {"annotations": [annotation]}
    if (calibration := setup.calibration) is not None:
        annotation["sinclair:calibration"] = calibration.id
        if calibration.id not in known:
            known.add(calibration.id)
            entry["sinclair:calibrations"] = {calibration.id: calibration.to_dict()}
    if setup.background is not None:
        data = np.ascontiguousarray(setup.background, "<c8").tobytes()
        annotation["sinclair:background"] = key = hashlib.sha256(data).hexdigest()[:16]
        if key not in known:
            known.add(key)
            stored = {"shape": setup.background.shape, "base64": base64.b64encode(data).decode()}
            entry["sinclair:backgrounds"] = {key: stored}
    return entry


def instrument_entry(sample: int, instrument: Mapping[str, Any]) -> dict[str, Any]:
    """The instrument has this identity and these settings from ``sample`` on."""
    place = {"core:sample_start": sample, "core:sample_count": 0, "core:label": "instrument"}
    return {"annotations": [place | {"sinclair:instrument": dict(instrument)}]}


def fold(document: dict[str, Any], journal: bytes, samples: int, label: str) -> dict[str, Any]:
    """The metadata with what the journal says about the first ``samples``."""
    top = dict(document["global"])
    parts: dict[str, dict[object, Any]] = {"captures": {}, "annotations": {}}
    torn = False
    for line in journal.splitlines():
        try:
            entry = json.loads(line)
            for part, items in parts.items():
                for item in entry.get(part, ()):
                    if item["core:sample_start"] < max(1, samples):
                        items[item["core:sample_start"], item.get("core:label")] = item
                        if torn and (lost := _SYNCED.get(item.get("core:label"))):
                            raise InputError(f"{label} is damaged: {lost} may be lost")
            for table in _TABLES:
                top[table] = top.get(table, {}) | entry.get(table, {})
            if entry == SIMULATED:
                top |= SIMULATED
        except InputError:
            raise
        except (ValueError, RecursionError, LookupError, TypeError, AttributeError):  # not our JSON
            torn = True
    return {"global": top, **{part: list(items.values()) for part, items in parts.items()}}


def read_setups(metadata: SigmfMetadata, frame_samples: int, label: str) -> list[tuple[int, Setup]]:
    """(frame index, setup), in order."""
    top = metadata.top
    try:
        calibrations = {key: Calibration.from_dict(doc) for key, doc in top.calibrations.items()}
        backgrounds = {key: _decode_background(kept) for key, kept in top.backgrounds.items()}
        setups = {
            note.start // frame_samples: Setup(
                validate(Processing, note.processing, "sinclair:processing"),
                _look_up(calibrations, note.calibration),
                _look_up(backgrounds, note.background),
            )
            for note in metadata.annotations
            if note.processing is not None
        }
    except USER_ERRORS as error:
        raise InputError(f"{label}: a recorded setup cannot be read: {error}") from None
    if altered := [key for key, found in calibrations.items() if found.id != key]:
        raise InputError(f"{label} is damaged: its calibration {altered[0]} does not match its id")
    return sorted(setups.items())


def _decode_background(kept: Mapping[str, Any]) -> NDArray[np.complex64]:
    try:
        return np.frombuffer(base64.b64decode(kept["base64"]), "<c8").reshape(kept["shape"])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"a background is damaged: {error}") from None


def _look_up(table: Mapping[str, T], key: str | None) -> T | None:
    if key is not None and key not in table:
        raise InputError(f"the recording lacks {key!r:.70}")
    return None if key is None else table[key]
