"""What a radar's live input looks like to the service."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Literal

from ..frames import RawBlock

SourceState = Literal["waiting", "streaming", "reconnecting", "ended"]


class Source(ABC):
    """One thread calls :meth:`read` in a loop; any thread may read the attributes."""

    can_wait: bool = True
    """False if frames come whether or not they are read: the service then drops, and counts."""
    simulated: bool = False
    state: SourceState = "waiting"
    detail: str = ""
    """Why it is in that state, for the operator."""

    @abstractmethod
    def read(self, timeout_s: float) -> RawBlock | None:
        """The next frames, or None after about ``timeout_s``.

        Sequence numbers jump forward over lost frames, and go back if the sender restarts. After
        an exception the service reports the fault and calls again, so the source must carry on.
        """

    def close(self) -> None:  # noqa: B027 (optional)
        """Release sockets and files. Called from the reading thread."""
