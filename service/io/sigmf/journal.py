"""The journal in which an open recording notes its gaps, setups, warnings and instruments.

SigMF's metadata is one JSON document, which cannot be appended to. So the writer appends each
change to a journal, and merges the journal into the metadata when it closes the recording. If it
never does, a reader makes the same merge in memory. Each line is a fragment of metadata:

- ``{"captures": [...]}`` marks where the frames begin, or go on after a gap. A capture is SigMF's
  word for such an unbroken stretch of samples.
- ``{"annotations": [...]}`` marks a change of setup, warnings, housekeeping or instrument. The
  first setup to use a calibration or a background also holds its content.
- :data:`SIMULATED` says that the frames have turned out to be simulated.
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
from ...core.setup import DriftState, Setup
from ...core.user_errors import USER_ERRORS
from . import frame_warnings
from .metadata import INT64_LIMIT, SigmfMetadata, format_date, point_annotation

T = TypeVar("T")

SIMULATED = {"sinclair:simulated": True}
MOST_CAPTURES = 10_000
"""Later gaps are noted only in the index. This chosen limit keeps the metadata quick to parse."""

_GLOBAL_TABLES = ("sinclair:calibrations", "sinclair:backgrounds")
# By their labels, the annotations that are synced before their frames, and what to call them.
_SYNCED_ANNOTATIONS = {"setup": "a change of setup", frame_warnings.LABEL: "a warning"}
# A line that is torn, or is JSON of another shape, raises one of these when it is merged.
_UNREADABLE_LINE = (ValueError, RecursionError, LookupError, TypeError, AttributeError)


def capture_entry(sample: int, global_index: int, sequence: int, time_ns: int) -> dict[str, Any]:
    """Return the SigMF capture for frames that start at ``sample`` of the data file.

    ``global_index`` is the index that this sample would have if none had been lost.
    """
    capture: dict[str, Any] = {"core:sample_start": sample}
    if 0 <= global_index < INT64_LIMIT:
        capture["core:global_index"] = global_index
    if time_ns > FIRST_DATE_NS:
        capture["core:datetime"] = format_date(time_ns)
    return capture | {"sinclair:sequence": sequence, "sinclair:time_ns": time_ns}


def setup_entry(sample: int, setup: Setup, stored_ids: set[str]) -> dict[str, Any]:
    """Return the entry for a setup that holds from ``sample`` on.

    ``stored_ids`` names the calibrations and backgrounds that earlier entries hold. This function
    adds to it.
    """
    annotation = point_annotation(sample, "setup")
    annotation["sinclair:processing"] = setup.processing.model_dump(mode="json")
    entry: dict[str, Any] = {"annotations": [annotation]}
    if (calibration := setup.calibration) is not None:
        annotation["sinclair:calibration"] = calibration.id
        if calibration.id not in stored_ids:
            stored_ids.add(calibration.id)
            entry["sinclair:calibrations"] = {calibration.id: calibration.to_dict()}
    if setup.background is not None:
        data = np.ascontiguousarray(setup.background, "<c8").tobytes()
        background_id = hashlib.sha256(data).hexdigest()[:16]
        annotation["sinclair:background"] = background_id
        if background_id not in stored_ids:
            stored_ids.add(background_id)
            encoded = {"shape": setup.background.shape, "base64": base64.b64encode(data).decode()}
            entry["sinclair:backgrounds"] = {background_id: encoded}
    if setup.sky_background:
        annotation["sinclair:sky_background"] = True
    for key, drift in (("background", setup.background_drift), ("last", setup.last_drift)):
        if drift is not None:
            annotation[f"sinclair:{key}_drift"] = drift.to_json()
    return entry


def instrument_entry(sample: int, instrument: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry for an instrument's identity and settings from ``sample`` on."""
    annotation = point_annotation(sample, "instrument") | {"sinclair:instrument": dict(instrument)}
    return {"annotations": [annotation]}


def merge_journal(
    document: dict[str, Any], journal: bytes, samples: int, label: str
) -> dict[str, Any]:
    """Return the metadata with what the journal says about the first ``samples``.

    A line that a crash has torn is passed over. But a crash cannot tear a line that comes before a
    synced one, so that is damage and raises an error.
    """
    global_keys = dict(document["global"])
    # Of two items with the same sample and label, the later replaces the earlier.
    sections: dict[str, dict[object, Any]] = {"captures": {}, "annotations": {}}
    follows_torn_line = False
    for line in journal.splitlines():
        try:
            entry = json.loads(line)
            for section, items in sections.items():
                for item in _items_before(entry.get(section, ()), samples):
                    items[item["core:sample_start"], item.get("core:label")] = item
                    if follows_torn_line:
                        _refuse_if_synced(item, label)
            for table in _GLOBAL_TABLES:
                global_keys[table] = global_keys.get(table, {}) | entry.get(table, {})
            if entry == SIMULATED:
                global_keys |= SIMULATED
        except InputError:
            raise
        except _UNREADABLE_LINE:
            follows_torn_line = True
    return {"global": global_keys, **{name: list(one.values()) for name, one in sections.items()}}


def _items_before(items: list[dict[str, Any]], samples: int) -> list[dict[str, Any]]:
    """Return the items that start within the samples. Even an empty recording keeps its first."""
    return [item for item in items if item["core:sample_start"] < max(1, samples)]


def _refuse_if_synced(item: dict[str, Any], label: str) -> None:
    if (what := _SYNCED_ANNOTATIONS.get(item.get("core:label", ""))) is not None:
        raise InputError(f"{label} is damaged: {what} may be lost")


def read_setups(metadata: SigmfMetadata, frame_samples: int, label: str) -> list[tuple[int, Setup]]:
    """Return ``(frame index, the setup from that frame on)``, in order."""
    top = metadata.top
    try:
        calibrations = {key: Calibration.from_dict(doc) for key, doc in top.calibrations.items()}
        backgrounds = {key: _decode_background(one) for key, one in top.backgrounds.items()}
        setups = {
            annotation.start // frame_samples: Setup(
                validate(Processing, annotation.processing, "sinclair:processing"),
                _look_up(calibrations, annotation.calibration),
                _look_up(backgrounds, annotation.background),
                background_drift=DriftState.from_json(annotation.background_drift),
                sky_background=annotation.sky_background,
                last_drift=DriftState.from_json(annotation.last_drift),
            )
            for annotation in metadata.annotations
            if annotation.processing is not None
        }
    except USER_ERRORS as error:
        raise InputError(f"{label}: a recorded setup cannot be read: {error}") from None
    if altered := [key for key, calibration in calibrations.items() if calibration.id != key]:
        raise InputError(f"{label} is damaged: its calibration {altered[0]} does not match its id")
    return sorted(setups.items())


def _decode_background(encoded: Mapping[str, Any]) -> NDArray[np.complex64]:
    try:
        return np.frombuffer(base64.b64decode(encoded["base64"]), "<c8").reshape(encoded["shape"])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"a background is damaged: {error}") from None


def _look_up(table: Mapping[str, T], key: str | None) -> T | None:
    if key is not None and key not in table:
        raise InputError(f"the recording lacks {key!r:.70}")
    return None if key is None else table[key]
