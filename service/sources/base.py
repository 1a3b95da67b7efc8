"""What a radar's live input looks like to the service."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from ..backlog import Backlog
from ..description import Description
from ..errors import InputError
from ..frames import RawBlock
from ..schema import Schema
from ..setup import Setup
from ..simulator import Simulator

SourceState = Literal["waiting", "streaming", "reconnecting", "ended"]
Level = Literal["info", "warning", "alarm"]
Emit = Callable[[Level, str, str], object]
"""Tells the operator: a level, the event's kind, and a sentence. One kind in 10 s gets through."""


@dataclass(frozen=True)
class Place:
    """What the service gives to a source that it opens."""

    description: Description
    folder: Path
    """Where the configuration's relative paths start."""
    state_file: Path | None
    """For what must outlive the process."""
    emit: Emit


class Source(ABC):
    """One thread calls :meth:`read` in a loop; any thread may read the attributes."""

    can_wait: bool = True
    """False if frames come whether or not they are read: the service then drops, and counts."""
    simulated: bool = False
    state: SourceState = "waiting"
    detail: str = ""
    """Why it is in that state, for the operator."""
    warnings: tuple[str, ...] = ()
    """What casts doubt on all its frames."""
    description: Description | None = None
    """The radar's, if opening the source has made it more exact."""
    instrument: Mapping[str, Any] | None = None
    """Its identity and settings as plain JSON, for recordings. Replace it whole at a change."""
    backlog: Backlog[RawBlock] | None = None
    """Its own queue, if another thread fills one. It then needs no intake thread."""
    waits_for_client: bool = False
    """It is not read until somebody looks, who then sees it from its first frame."""
    paced: bool = True
    """False if it has no clock to follow, and so goes at the pace of its fastest client."""
    resting: bool = False
    """It sends nothing on purpose, so its silence is no alarm."""
    interval_s: float = 0.0
    """The longest that it expects to take between two blocks, if it knows."""
    bursts: bool = False
    """Dead time follows each block, and no average may span that."""
    own_clock: bool = True
    """The block just read was stamped by a running clock, so its times can be checked."""
    setups: Sequence[tuple[int, Setup]] = ()
    """How its frames were processed when they were live, by first frame."""
    new_setup: Setup | None = None
    """The one of those that starts with the block just read, if one does."""
    starts_over: bool = False
    """The block just read does not follow the one before, whatever its number says."""
    simulator: Simulator | None = None
    """Whose scene an operator may set."""
    calibrates_itself: bool = False
    """At the first start, on its simulator's targets."""

    @abstractmethod
    def read(self, timeout_s: float) -> RawBlock | None:
        """The next frames, or None after about ``timeout_s``.

        Sequence numbers jump forward over lost frames, and go back if the sender restarts. After
        an exception the service reports the fault and calls again, so the source must carry on.
        """

    def afresh(self) -> None:  # noqa: B027 (optional)
        """Drop the acquisition in flight, uncounted. Any thread may call this."""

    def confirm(self, sequence: int) -> None:  # noqa: B027 (optional)
        """The frames before this one are processed and, if they are recorded, on the disk.

        Called from the reading thread; and, before the first read, for the last run's frames if
        that was killed while it recorded.
        """

    def close(self) -> None:  # noqa: B027 (optional)
        """Release sockets and files. Called from the reading thread, once its frames are safe."""


class SourceTable(Schema):
    """A radar's ``source`` table. Each kind of source has a subclass, which opens it."""

    kind: str

    def describe(self, given: Description | None, folder: Path) -> Description:
        """The radar's description; ``given`` is the configuration's."""
        if given is None:
            raise InputError('its description is missing: add radar = "radar.toml"')
        return given

    @abstractmethod
    def open(self, place: Place) -> Source:
        """Returns at once: whatever can be absent is reached for in :meth:`Source.read`."""


class LiveConfig(SourceTable):
    simulated: bool = Field(False, description="Marks everything from this source as such.")
