"""One row of the table of readers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core.description import Description
from ...core.file_layout import InputLayout
from ..contents import Contents


@dataclass(frozen=True)
class FormatReader:
    name: str
    """What ``format`` under ``[input]`` calls it."""
    title: str
    """How ``sinclair inspect`` lists it. Its report follows from the kind of contents."""
    read: Callable[[Path, InputLayout], Contents]
    signature: bytes | None = None
    """A pattern for the file's first bytes, which count before its name."""
    suffix: str | None = None
    """A pattern for the end of its name, in lower case."""
    radar: Callable[[Sequence[Path]], Description | None] | None = None
    """The radar that made these files, for a format that can say."""
