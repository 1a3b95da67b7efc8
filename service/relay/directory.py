"""A relay's directory of the nodes, their radars and their tokens.

A node is a service that runs radars, and it announces them through NATS once a second. The relay
uses the directory to list the radars, to find the node that has a radar, and to check its clients'
tokens.
"""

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

# A node counts as out of reach after this long, which is four announcements. The value is chosen,
# so that one or two late announcements do not count.
_SILENT_S = 4.0
# A silent node's radars and tokens are kept for this chosen time. Until then its radars show as
# reconnecting, and its tokens stay valid.
_FORGOTTEN_S = 3600.0
# How often a request looks again for its token, while it waits for the first announcements.
_TOKEN_POLL_S = 0.05
_log = logging.getLogger("sinclair.relay")


@dataclass
class _KnownNode:
    """A node's latest announcement, and when that came on the monotonic clock."""

    name: str
    parts: MessageAssembler = field(default_factory=MessageAssembler)
    announcement: Announcement = field(default_factory=lambda: Announcement(radars=[], tokens={}))
    heard_s: float = field(default_factory=time.monotonic)

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self.heard_s


class NodeDirectory:
    """What the nodes have announced. Only the event loop changes it.

    The tables of radars and tokens are replaced whole, so any thread may read them without a lock.
    """

    def __init__(self) -> None:
        self.listening_since_s = time.monotonic()
        """When the relay last connected to the broker, on the monotonic clock."""
        self._nodes: dict[str, _KnownNode] = {}
        self._radars: dict[str, tuple[_KnownNode, RadarStatus]] = {}
        self._tokens: dict[str, Principal] = {}
        self._clashes: set[str] = set()
        """The radar ids that two nodes have announced. Each is logged once."""

    async def on_announcement(self, message: Msg) -> None:
        """Take one part of an announcement, whose subject is ``PREFIX.NODE.announce``."""
        name = message.subject.split(".")[-2]
        node = self._nodes.setdefault(name, _KnownNode(name))
        if (whole := node.parts.add(message)) is not None:
            # A newer node may say more of its radars than this relay knows of.
            node.announcement = Announcement.model_validate_json(whole, extra="ignore")
            node.heard_s = time.monotonic()
            self.refresh()

    def refresh(self) -> None:
        """Forget the nodes that have long been silent, and rebuild the tables from the others.

        If two nodes have the same radar id, a node within reach wins, and then the first by name.
        """
        self._nodes = {k: node for k, node in self._nodes.items() if node.silent_s < _FORGOTTEN_S}
        radars: dict[str, tuple[_KnownNode, RadarStatus]] = {}
        tokens: dict[str, Principal] = {}
        for node in sorted(self._nodes.values(), key=lambda n: (n.silent_s > _SILENT_S, n.name)):
            tokens |= node.announcement.tokens
            for radar in node.announcement.radars:
                if radar.id not in radars:
                    radars[radar.id] = (node, radar)
                elif node.silent_s < _SILENT_S and radar.id not in self._clashes:
                    self._clashes.add(radar.id)
                    _log.warning("two nodes have a radar %s; only one is served", radar.id)
        self._radars, self._tokens = radars, tokens

    async def holder(self, digest: str) -> Principal | None:
        """Return the holder of the token with this digest, or None if no node has announced it.

        Just after the relay connects, this waits until the nodes have had time to announce.
        """
        while digest not in self._tokens:
            if time.monotonic() >= self.listening_since_s + _SILENT_S:
                break
            await asyncio.sleep(_TOKEN_POLL_S)
        if digest not in self._tokens and not self.nodes():
            raise UnavailableError("this relay hears no radar, so cannot check tokens; try again")
        return self._tokens.get(digest)

    def nodes(self) -> list[str]:
        """Return the names of the nodes that are within reach."""
        return [name for name, node in self._nodes.items() if node.silent_s < _SILENT_S]

    def radars(self) -> list[RadarStatus]:
        return [_relayed_status(*entry) for entry in self._radars.values()]

    def find(self, radar_id: str) -> tuple[str, RadarStatus]:
        """Return the name of a radar's node, and the radar's status."""
        if (entry := self._radars.get(radar_id)) is None:
            raise NotFoundError(f"no node has announced a radar {radar_id!r:.70}")
        return entry[0].name, _relayed_status(*entry)


def _relayed_status(node: _KnownNode, radar: RadarStatus) -> RadarStatus:
    """Return a radar's status as a relay's clients should see it.

    A client can neither set a scene nor remove a replay through a relay. A silent node's radar
    shows as reconnecting, so that an old status does not pass for a running radar.
    """
    changes: dict[str, object] = {"has_scene": False, "removable": False}
    if node.silent_s > _SILENT_S:
        detail = f"the relay last heard from this radar {node.silent_s:.0f} s ago"
        source = radar.source.model_copy(update={"state": "reconnecting", "detail": detail})
        changes |= {"source": source, "frame_rate_hz": 0.0}
    return radar.model_copy(update=changes)
