"""Two things that a command cannot leave to the user's shell and terminal.

``main`` applies both to every command. Wildcards are expanded here because Windows' shells do not
expand them. Output is filtered because it quotes names from files and services, whose control
characters could otherwise move the cursor or hide text.
"""

from __future__ import annotations

import argparse
import glob
import re
from pathlib import Path
from typing import Any, TextIO

from ..core.errors import InputError
from ..core.support.text import printable

# The arguments, of any command, that hold a list of files.
_FILE_LISTS = ("inputs", "background", "replay", "files")
# Numbers in names are padded to so many digits for sorting, which is enough for any 64-bit number.
_SORT_DIGITS = 20


def expand_wildcards(arguments: argparse.Namespace) -> None:
    """Replace each pattern in the lists of files, such as ``*.trc``, with its matches."""
    for name in _FILE_LISTS:
        patterns = getattr(arguments, name, None)
        if isinstance(patterns, list):
            # Each match keeps its pattern's type, which is str or Path.
            paths = [type(pattern)(path) for pattern in patterns for path in _matches(pattern)]
            setattr(arguments, name, paths)


def _matches(given: str | Path) -> list[str]:
    """Return the files that a pattern matches, in counting order: 2 comes before 10."""
    pattern = str(given)
    if not re.search(r"[*?]", pattern) or Path(pattern).exists():
        return [pattern]
    # Brackets are plain characters in Windows' wildcards, and are common in its names.
    if not (found := glob.glob(pattern.replace("[", "[[]"))):  # noqa: PTH207
        raise InputError(f"no file matches {pattern}")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(_SORT_DIGITS), path))


class SafeTerminal:
    """Wraps a text stream so that control characters in what is written cannot drive a terminal."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        # A progress bar starts with a carriage return to redraw its line, so that one is kept.
        kept = "\r" if text.startswith("\r") else ""
        self._stream.write(kept + printable(text.removeprefix(kept)))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
