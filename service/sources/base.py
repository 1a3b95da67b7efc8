"""The interface that every source of live frames implements.

A :class:`SourceTable` is a radar's ``source`` table in ``service.toml``, and opens a
:class:`Source`. The radar's intake (``live/intake.py``) then calls :meth:`Source.read` in a loop,
and passes the blocks on to the recorder and the pipeline.
"""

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
"""Reports an event to the operator, from its level, its kind and a sentence.

The service passes on at most one event of each kind in 10 s.
"""


@dataclass(frozen=True)
class SourceContext:
    """What the service gives to a source that it opens."""

    description: Description
    folder: Path
    """The folder from which the configuration's relative paths start."""
    state_file: Path | None
    """A file in which the source may keep state that must outlive the process."""
    emit: Emit


class Source(ABC):
    """A radar's live input. One thread calls :meth:`read` in a loop.

    The attributes describe the source itself, and any thread may read them. Facts about particular
    frames travel on the :class:`RawBlock` that :meth:`read` returns.
    """

    # How the service must drive the source. These are fixed once the source is open.
    can_wait: bool = True
    """False if frames come whether or not they are read.

    When processing falls behind such a source, the service drops frames and counts them.
    """
    paced: bool = True
    """False if the source has no clock to follow, and so goes at the pace of its fastest client."""
    waits_for_client: bool = False
    """True if the source is not read until a client subscribes, who then gets its first frame."""
    backlog: Backlog[RawBlock] | None = None
    """The source's own queue, if another thread fills one. Such a source needs no intake thread."""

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

    # The source's present state.
    state: SourceState = "waiting"
    detail: str = ""
    """Why the source is in that state, in words for the operator."""
    instrument: Mapping[str, Any] | None = None
    """The instrument's identity and settings as plain JSON. Replace it whole at a change."""
    interval_s: float = 0.0
    """The longest time that the source expects between two blocks, or 0 if it does not know."""

    # What the service sets.
    simulated: bool = False
    """True if the configuration or a sender declares all further frames to be simulated.

    The intake then marks each block. A source that finds out from the data marks its own blocks.
    """
    resting: bool = False
    """True while a positioner moves or waits. The source may pause, and its silence is no alarm."""

    @abstractmethod
    def read(self, timeout_s: float) -> RawBlock | None:
        """Return the next frames, or None if none came in about ``timeout_s``.

        Sequence numbers jump forward over lost frames, and go back if the sender restarts. After
        an exception the service reports the fault and calls again, so the source must carry on.
        """

    def discard_acquisition(self) -> None:  # noqa: B027 (optional)
        """Drop the acquisition in progress, without counting it as lost. Any thread may call."""

    def confirm(self, sequence: int) -> None:  # noqa: B027 (optional)
        """Note that the frames before ``sequence`` are processed and, if recorded, on the disk.

        The reading thread calls this. If the last run was killed while it recorded, the service
        also calls it once before the first read, for the frames of that run.
        """

    def close(self) -> None:  # noqa: B027 (optional)
        """Release sockets and files. The reading thread calls this once its frames are safe."""


class SourceTable(Schema):
    """A radar's ``source`` table. Each kind of source has a subclass, which opens it."""

    kind: str = Field(description="Which kind of source gives the radar's frames.")

    def describe(self, given: Description | None, folder: Path) -> Description:
        """Return the radar's description. ``given`` is the one in the configuration, if any."""
        if given is None:
            raise InputError('its description is missing: add radar = "radar.toml"')
        return given

    @abstractmethod
    def open(self, context: SourceContext) -> Source:
        """Return the source at once. It connects to its device or sender only when it is read."""


class LiveConfig(SourceTable):
    """The table of a source that cannot tell by itself whether its frames are simulated."""

    simulated: bool = Field(
        False, description="Set this if a simulator feeds the source. Every result then says so."
    )
