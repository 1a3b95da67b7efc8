"""Stores the warnings that came with a recording's frames, and reads them back.

A watched folder's reader, for example, may warn about the samples of one file. The SigMF writer
journals each change of such warnings as an annotation, so that a replay gives every frame its own
warnings again. An annotation holds for all the frames from its sample up to the next one.
"""

from __future__ import annotations

import json
from typing import Any

from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of, with_codes
from .metadata import SigmfMetadata, point_annotation

LABEL = "warnings"
MOST_EXACT_BYTES = 256 << 10
"""A chosen limit on these annotations, since every reader parses the whole metadata.

It has room for about 500 changes of two warnings each.
"""
_LONGEST_SENTENCE = 1000  # Past that limit, sentences are cut to this chosen number of characters.
_INEXACT = " (this may hold for only some of the frames)"


class WarningAnnotator:
    """Makes an annotation whenever the frames' warnings change, within a bounded size.

    Past :data:`MOST_EXACT_BYTES`, it keeps one warning for each code, and never withdraws one. So
    no frame loses a code, and only a new code can add another annotation.
    """

    def __init__(self) -> None:
        self._previous: tuple[Diagnostic, ...] = ()
        self._spent_bytes = 0
        self._lasting: dict[str, str] | None = None
        """Past the limit, the sentence for each code that holds until the recording ends."""

    def entry(self, sample: int, warnings: tuple[Diagnostic, ...]) -> dict[str, Any] | None:
        """Return the journal entry for frames that start at ``sample``, if they need one."""
        if warnings == self._previous:
            return None
        self._previous = warnings
        codes = codes_of(warnings)
        if self._lasting is None:
            entry = _entry(sample, list(warnings), codes)
            self._spent_bytes += len(json.dumps(entry))
            if self._spent_bytes <= MOST_EXACT_BYTES:
                return entry
            self._lasting = {}
        elif self._lasting.keys() >= set(codes):
            return None
        for code, sentence in zip(codes, warnings, strict=True):
            self._lasting.setdefault(code, sentence[:_LONGEST_SENTENCE] + _INEXACT)
        return _entry(sample, list(self._lasting.values()), list(self._lasting))


def _entry(sample: int, sentences: list[str], codes: list[str]) -> dict[str, Any]:
    content = {"sinclair:warnings": sentences, "sinclair:warning_codes": codes}
    return {"annotations": [point_annotation(sample, LABEL) | content]}


def read_warnings(
    metadata: SigmfMetadata, frame_samples: int
) -> list[tuple[int, tuple[Diagnostic, ...]]]:
    """Return ``(frame index, the warnings from that frame on)`` in order, from frame 0."""
    changes: dict[int, tuple[Diagnostic, ...]] = {0: ()}
    for annotation in metadata.annotations:
        if annotation.warnings is not None:
            frame = annotation.start // frame_samples
            changes[frame] = with_codes(annotation.warnings, annotation.warning_codes)
    return sorted(changes.items())
