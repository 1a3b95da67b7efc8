"""Follows a positioner's programme through the frames, from their pointings alone.

A *visit* is the last ``frames`` frames at one pointing. The last ones are taken because the antenna
may have stood at the first pointing long before the pass began. A *pass* ends at its last pointing,
or when the antenna goes back or elsewhere.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from ..core.description import Description
from ..core.frames import RawBlock
from ..core.programme import ELSEWHERE, Programme


class Visit(NamedTuple):
    """The frames that were taken at one pointing."""

    place: int
    """The pointing's place in the programme."""
    blocks: list[RawBlock]
    complete: bool
    """Whether it has all the frames that the programme asks for."""


class PassEnd:
    """Marks the end of a pass that had at least one visit."""


class PassTracker:
    """Turns blocks of frames into visits and ends of passes, in the order in which they happen."""

    def __init__(self, description: Description, programme: Programme) -> None:
        self._description, self._frames = description, programme.frames
        self._last_place = len(programme.pointings_deg) - 1
        self._place = ELSEWHERE
        self._held: deque[RawBlock] = deque()
        self._held_frames = 0
        self._in_pass = False

    def feed(self, raw: RawBlock) -> list[Visit | PassEnd]:
        """Return the visits and the passes that these frames complete."""
        events: list[Visit | PassEnd] = []
        for start, stop, place in self._description.pointings(raw):
            place = ELSEWHERE if raw.pointing_rad is None else max(place, ELSEWHERE)
            if place != self._place:
                events += self._leave() if place > self._place else self.flush()
                self._place = place
            while place != ELSEWHERE and start < stop:
                # The last pointing is not waited out: its first whole visit ends the pass.
                ends_pass = place == self._last_place and (self._in_pass or place == 0)
                end = min(stop, start + self._frames - self._held_frames) if ends_pass else stop
                self._hold(raw.cut(start, end))
                start = end
                if ends_pass and self._held_frames == self._frames:
                    events += self.flush()
        return events

    def flush(self) -> list[Visit | PassEnd]:
        """End the pass that is under way, if there is one."""
        # One pointing alone is no pass: it is where the antenna stood between passes.
        events = self._leave() if self._in_pass or self._last_place == 0 else []
        self._held.clear()
        self._held_frames = 0
        in_pass, self._in_pass = self._in_pass, False
        return [*events, PassEnd()] if in_pass else []

    def _hold(self, block: RawBlock) -> None:
        """Add frames to the visit, and drop its oldest frames if it then has too many."""
        self._held.append(block)
        self._held_frames += len(block)
        while (surplus := self._held_frames - self._frames) > 0:
            oldest = self._held.popleft()
            self._held_frames -= min(surplus, len(oldest))
            if surplus < len(oldest):
                self._held.appendleft(oldest.cut(surplus))

    def _leave(self) -> list[Visit | PassEnd]:
        """End the visit to the present pointing, and return it if it has any frames."""
        if not self._held:
            return []
        visit = Visit(self._place, list(self._held), self._held_frames == self._frames)
        self._held.clear()
        self._held_frames, self._in_pass = 0, True
        return [visit]
