"""A relay's picture of the nodes, their radars and their tokens, from their announcements."""

from __future__ import annotations

import asyncio
import logging
import time
from dataclasses import dataclass, field

from nats.aio.msg import Msg

from ..core.errors import NotFoundError, UnavailableError
from ..live.status import RadarStatus
from ..store import Principal
from .broker import Announcement, MessageAssembler

_SILENT_S = 4.0
_FORGOTTEN_S = 3600.0
_log = logging.getLogger("sinclair.relay")


@dataclass
class _KnownNode:
    name: str
    parts: MessageAssembler = field(default_factory=MessageAssembler)
    said: Announcement = field(default_factory=lambda: Announcement(radars=[], tokens={}))
    heard_s: float = field(default_factory=time.monotonic)

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self.heard_s


class NodeDirectory:
    """Its tables are replaced whole, so that any thread may read them."""

    def __init__(self) -> None:
        self.listening_s = time.monotonic()
        """Since when announcements can have reached us."""
        self._nodes: dict[str, _KnownNode] = {}
        self._radars: dict[str, tuple[_KnownNode, RadarStatus]] = {}
        self._tokens: dict[str, Principal] = {}
        self._clashes: set[str] = set()

    async def hear(self, message: Msg) -> None:
        name = message.subject.split(".")[-2]
        node = self._nodes.setdefault(name, _KnownNode(name))
        if (whole := node.parts.add(message)) is not None:
            # A newer node may say more of its radars than this relay knows of.
            node.said = Announcement.model_validate_json(whole, extra="ignore")
            node.heard_s = time.monotonic()
            self.refresh()

    def refresh(self) -> None:
        self._nodes = {k: node for k, node in self._nodes.items() if node.silent_s < _FORGOTTEN_S}
        radars: dict[str, tuple[_KnownNode, RadarStatus]] = {}
        tokens: dict[str, Principal] = {}
        for node in sorted(self._nodes.values(), key=lambda n: (n.silent_s > _SILENT_S, n.name)):
            tokens |= node.said.tokens
            for radar in node.said.radars:
                if radar.id not in radars:
                    radars[radar.id] = (node, radar)
                elif node.silent_s < _SILENT_S and radar.id not in self._clashes:
                    self._clashes.add(radar.id)
                    _log.warning("two nodes have a radar %s; only one is served", radar.id)
        self._radars, self._tokens = radars, tokens

    async def holder(self, digest: str) -> Principal | None:
        """A token is unknown only once the nodes have had time to announce theirs."""
        while digest not in self._tokens and time.monotonic() < self.listening_s + _SILENT_S:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        if digest not in self._tokens and not self.nodes():
            raise UnavailableError("this relay hears no radar, so cannot check tokens; try again")
        return self._tokens.get(digest)

    def nodes(self) -> list[str]:
        return [name for name, node in self._nodes.items() if node.silent_s < _SILENT_S]

    def radars(self) -> list[RadarStatus]:
        return [_as_known(*entry) for entry in self._radars.values()]

    def find(self, radar_id: str) -> tuple[str, RadarStatus]:
        """A radar's node, and its status."""
        if (entry := self._radars.get(radar_id)) is None:
            raise NotFoundError(f"no node has announced a radar {radar_id!r:.70}")
        return entry[0].name, _as_known(*entry)


def _as_known(node: _KnownNode, radar: RadarStatus) -> RadarStatus:
    """Old news must not pass for a radar that is running."""
    changes: dict[str, object] = {"has_scene": False, "removable": False}
    if node.silent_s > _SILENT_S:
        detail = f"the relay last heard from this radar {node.silent_s:.0f} s ago"
        source = radar.source.model_copy(update={"state": "reconnecting", "detail": detail})
        changes |= {"source": source, "frame_rate_hz": 0.0}
    return radar.model_copy(update=changes)
