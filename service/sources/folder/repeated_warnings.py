"""Reader warnings for a watched folder, whose files usually all have the same fault.

A reader's warning names its file. Over a season that would make thousands of different sentences,
and the archive keeps each different sentence. So only the first file with a fault is named.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from ....dsp.diagnostics import Diagnostic

# Sentences that hold counts can all differ, so this chosen limit bounds the memory of them.
_MOST_REMEMBERED = 256


class RepeatedWarnings:
    """Gives one fixed sentence for a warning that an earlier file has already had."""

    def __init__(self, folder: Path) -> None:
        self._prefix = f"{folder}{os.sep}"
        self._repeats: dict[str, Diagnostic] = {}
        """The sentence for later files, by the warning's text without its file names."""

    def of_files(
        self, names: Sequence[str], warnings: Sequence[Diagnostic]
    ) -> tuple[Diagnostic, ...]:
        """Return the warnings to put on the frames of these files, without the folder's path."""
        return tuple(self._reword(names, one) for one in warnings)

    def _reword(self, names: Sequence[str], warning: Diagnostic) -> Diagnostic:
        key = sentence = warning.replace(self._prefix, "")
        for name in names:
            key = key.replace(name, "")
        if key in self._repeats:
            return self._repeats[key]
        if len(self._repeats) >= _MOST_REMEMBERED:
            self._repeats.clear()
        self._repeats[key] = warning.reworded(f"{sentence} (the same holds for later files)")
        return warning.reworded(sentence)
