"""What a radar's live input looks like to the service."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.schema import Schema
from ..core.setup import Setup
from ..core.support.backlog import Backlog
from ..simulator import Simulator

SourceState = Literal["waiting", "streaming", "reconnecting", "ended"]
Level = Literal["info", "warning", "alarm"]
Emit = Callable[[Level, str, str], object]
"""Tells the operator: a level, the event's kind, and a sentence. One kind in 10 s gets through."""


@dataclass(frozen=True)
class SourceContext:
    """What the service gives to a source that it opens."""

    description: Description
    folder: Path
    """Where the configuration's relative paths start."""
    state_file: Path | None
    """For what must outlive the process."""
    emit: Emit


class Source(ABC):
    """A radar's live input. One thread calls :meth:`read` in a loop.

    The attributes describe the source itself, and any thread may read them. Facts about particular
    frames travel on the :class:`RawBlock` that :meth:`read` returns.
    """

    # How the service must drive the source. These are fixed once the source is open.
    can_wait: bool = True
    """False if frames come whether or not they are read. The service then drops and counts them."""
    paced: bool = True
    """False if the source has no clock to follow, and so goes at the pace of its fastest client."""
    waits_for_client: bool = False
    """True if it is not read until a client subscribes, who then sees it from its first frame."""
    backlog: Backlog[RawBlock] | None = None
    """The source's own queue, if another thread fills one. It then needs no intake thread."""

    # What opening the source has found out.
    description: Description | None = None
    """The radar's description, if the source knows it more exactly than the configuration does."""
    setups: Sequence[tuple[int, Setup]] = ()
    """For a replay, ``(first frame, setup)`` of each setup that was in use when it was recorded."""
    preview: RawBlock | None = None
    """The first frame, if it is known in advance. The status describes it until frames flow."""
    simulator: Simulator | None = None
    """The simulator behind the source, whose scene an operator may set."""
    calibrates_itself: bool = False
    """True if the service calibrates the radar on simulated targets at its first start."""

    # Its present state.
    state: SourceState = "waiting"
    detail: str = ""
    """Why the source is in that state, in words for the operator."""
    instrument: Mapping[str, Any] | None = None
    """The instrument's identity and settings as plain JSON. Replace it whole at a change."""
    interval_s: float = 0.0
    """The longest time that the source expects between two blocks, or 0 if it does not know."""

    # What the service has told it.
    simulated: bool = False
    """True if the configuration or a sender declares all further frames to be simulated.

    The intake then marks each block. A source that finds out from the data marks its own blocks.
    """
    resting: bool = False
    """True while the antenna moves or waits. The source may stop, and its silence is no alarm."""

    @abstractmethod
    def read(self, timeout_s: float) -> RawBlock | None:
        """The next frames, or None after about ``timeout_s``.

        Sequence numbers jump forward over lost frames, and go back if the sender restarts. After
        an exception the service reports the fault and calls again, so the source must carry on.
        """

    def discard_acquisition(self) -> None:  # noqa: B027 (optional)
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
    def open(self, place: SourceContext) -> Source:
        """Returns at once: whatever can be absent is reached for in :meth:`Source.read`."""


class LiveConfig(SourceTable):
    simulated: bool = Field(False, description="Marks everything from this source as such.")
