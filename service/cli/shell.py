"""What a command cannot leave to the user's shell and terminal."""

from __future__ import annotations

import argparse
import glob
import re
from pathlib import Path
from typing import Any, TextIO

from ..core.errors import InputError
from ..core.support.text import printable

_FILE_LISTS = ("inputs", "background", "replay", "files")


def expand_wildcards(arguments: argparse.Namespace) -> None:
    """Windows' shells pass ``*.trc`` on as it is. Matches come in counting order: 2 before 10."""
    for name in _FILE_LISTS:
        if isinstance(given := getattr(arguments, name, None), list):
            setattr(arguments, name, [type(one)(path) for one in given for path in _matches(one)])


def _matches(given: str | Path) -> list[str]:
    pattern = str(given)
    if not re.search(r"[*?]", pattern) or Path(pattern).exists():
        return [pattern]
    # Brackets are plain characters in Windows' wildcards, and are common in its names.
    if not (found := glob.glob(pattern.replace("[", "[[]"))):  # noqa: PTH207
        raise InputError(f"no file matches {pattern}")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path))


class Terminal:
    """A stream on which names from files and services cannot move the cursor or set colours."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        redraws = text.startswith("\r")  # as a progress bar does
        self._stream.write(text[:redraws] + printable(text[redraws:]))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
