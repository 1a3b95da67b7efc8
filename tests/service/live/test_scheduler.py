"""The fair sharing of a radar's spare time, on a clock that the test sets."""

import asyncio
from collections import Counter
from dataclasses import dataclass

import pytest

from sinclair.service.live.streaming.ring import Ring
from sinclair.service.live.streaming.scheduler import FeedScheduler
from sinclair.service.store import Principal

STEP_S = 0.001


@dataclass(eq=False)
class BusyFeed:
    """A feed that always has work."""

    owner: Principal
    privileged: bool = False
    turn_s: float = 0.0
    waiting: bool = True
    ready: bool = True


def spend(feeds, queue=(), seconds=20):
    """The share of the time that each token's feeds get."""
    now_s, steps = [100.0], Counter()

    def step(feed):
        now_s[0] += STEP_S
        steps[feed.owner.name] += 1

    scheduler = FeedScheduler(step, lambda: now_s[0])
    while now_s[0] < 100 + seconds:
        wait_s = scheduler.work(feeds, queue)
        now_s[0] += wait_s + 1e-9
    return {name: count * STEP_S / seconds for name, count in steps.items()}


def test_viewers_share_half_the_time_by_token_not_by_stream():
    greedy, modest = Principal("greedy", "viewer"), Principal("modest", "viewer")
    shares = spend([*(BusyFeed(greedy) for _ in range(5)), BusyFeed(modest)])
    assert shares == pytest.approx({"greedy": 0.25, "modest": 0.25}, abs=0.02)


def test_an_operator_gets_four_viewers_shares():
    shares = spend([BusyFeed(Principal("op", "operator")), BusyFeed(Principal("a", "viewer"))])
    assert shares["op"] / shares["a"] == pytest.approx(4, rel=0.02)


def test_feeds_get_a_tenth_while_frames_wait_to_be_taken_in():
    feed = BusyFeed(Principal("op", "operator"), privileged=True)
    assert spend([feed], queue=["a frame"]) == pytest.approx({"op": 0.1}, abs=0.01)


def test_only_an_operators_lossless_client_holds_a_ring():
    async def held():
        ring, seen = Ring(0, 1 << 20), []
        for lossless, role in ((True, "viewer"), (False, "operator"), (True, "operator")):
            subscriber = ring.join(lossless, None, Principal(role, role))
            seen.append(ring.retaining_for_operator)
        subscriber.close()
        return [*seen, ring.retaining_for_operator]  # it may come back

    assert asyncio.run(held()) == [False, False, True, True]
