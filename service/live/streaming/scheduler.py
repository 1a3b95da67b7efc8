"""Shares the spare time of a radar's processing thread among its feeds.

This is weighted fair queueing. Each feed has a virtual time, which advances by the time that its
steps take, and the feed with the lowest goes next. Each token gets an equal share, however many
streams it opens. Frames that wait to be taken in come before nearly all of this work.

The radar's processing thread calls :meth:`FeedScheduler.work` between batches. The constants below
are chosen values, which trade the viewers' frame rate against the radar's own work.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sized

from .fair_share import CpuBudget
from .feed import Feed

# All feeds but operators' lossless ones may take this share of the thread, and may save up their
# share of half a second. The rest leaves the interpreter free for the sockets.
_SPARE_SHARE, _SPARE_BURST_S = 0.5, 0.5
# While frames wait to be taken in, all feeds together get this share, in turns of a millisecond.
_BACKLOG_SHARE, _BACKLOG_TURN_S = 0.1, 0.001
# A step that takes longer than this was compiling a kernel, and is not held against the feed.
_LONGEST_STEP_S = 0.25
# How soon to look again at a feed whose kernels are still compiling.
_COMPILING_POLL_S = 0.005
# An operator's token gets this many viewers' shares.
_OPERATOR_WEIGHT = 4


class FeedScheduler:
    """Calls ``step`` on one feed after another. Only the processing thread may use it."""

    def __init__(
        self, step: Callable[[Feed], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._step, self._clock = step, clock
        self._spare_budget = CpuBudget(_SPARE_SHARE, _SPARE_BURST_S, clock)
        self._backlog_budget = CpuBudget(_BACKLOG_SHARE, 0, clock)
        self._virtual_s = 0.0
        """The latest virtual time at which a step began. An idle feed starts again from here, so it
        cannot save up turns."""

    def work(self, feeds: Iterable[Feed], queue: Sized) -> float | None:
        """Make waiting products while ``queue`` is empty, and for a small share when it is not.

        ``queue`` holds the frames that wait to be taken in. Returns the seconds until there is more
        to do, or None if no feed has work.
        """
        if not (waiting := [feed for feed in feeds if feed.waiting]):
            return None
        if len(queue) and (wait_s := self._backlog_budget.wait_s):
            return wait_s
        ready = [feed for feed in waiting if feed.ready]
        began_s = self._clock()
        unfinished = self._take_turns(ready, queue, began_s)
        if len(queue):
            self._backlog_budget.charge(min(self._clock() - began_s, _LONGEST_STEP_S))
        if not unfinished:
            return _COMPILING_POLL_S if len(ready) < len(waiting) else None
        return 0.0 if any(feed.privileged for feed in unfinished) else self._spare_budget.wait_s

    def _take_turns(self, feeds: list[Feed], queue: Sized, began_s: float) -> list[Feed]:
        """Step the feeds until this call's time is up, and return those that still have work."""
        owners = {feed: feed.owner for feed in feeds}
        feeds_of = Counter(owners.values())
        feeds, now_s = list(feeds), began_s
        while now_s < began_s + (_BACKLOG_TURN_S if len(queue) else _LONGEST_STEP_S):
            allowed = (
                [feed for feed in feeds if feed.privileged] if self._spare_budget.wait_s else feeds
            )
            if not allowed:
                break
            feed = min(allowed, key=lambda feed: feed.turn_s)
            self._step(feed)
            spent_s = min(self._clock() - now_s, _LONGEST_STEP_S)
            if not feed.privileged:
                self._spare_budget.charge(spent_s)
            weight = _OPERATOR_WEIGHT if owners[feed].role == "operator" else 1
            self._virtual_s = max(self._virtual_s, feed.turn_s)
            # A token with n feeds pays n times for each step, so more feeds gain it nothing.
            feed.turn_s = self._virtual_s + spent_s * feeds_of[owners[feed]] / weight
            if not feed.waiting:
                feeds.remove(feed)
            now_s = self._clock()
        return feeds
