"""The entry that each file format has in the table of readers.

``opening`` uses the entries to recognise a file, and then to call its reader.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core.description import Description
from ...core.file_layout import InputLayout
from ..contents import Contents


@dataclass(frozen=True)
class FormatReader:
    """How to recognise the files of one format, and how to read them."""

    name: str
    """The format's name for the key ``format`` under ``[input]``."""
    title: str
    """The format's name for people, as ``sinclair inspect`` lists it."""
    read: Callable[[Path, InputLayout], Contents]
    """Returns what a file holds, given the ``[input]`` table."""
    signature: bytes | None = None
    """A pattern for a file's first bytes. Every signature is tried before any suffix."""
    suffix: str | None = None
    """A pattern for the end of a file's name, in lower case."""
    radar: Callable[[Sequence[Path]], Description | None] | None = None
    """Returns the radar that made some files, for a format whose files describe it."""
