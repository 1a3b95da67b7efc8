"""Timing for the benchmarks: rivals take turns, so that a busy moment hurts them alike."""

import time
from statistics import median


def race(rivals, seconds=1.0, rounds=5):
    """The best time in seconds of each callable in the dict ``rivals``, after one warm-up.

    They take turns for about ``seconds`` in all, and for at least ``rounds`` rounds.
    """
    best = dict.fromkeys(rivals, float("inf"))
    for rival in rivals.values():
        rival()
    deadline = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        rounds -= 1
        for name, rival in rivals.items():
            start = time.perf_counter()
            rival()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def paired(runs, baseline, rounds, before=lambda: None):
    """``(seconds, ratio)`` for each of the dict ``runs``: medians, over the ``baseline`` beside it.

    For runs that are long enough for a shared host to change speed between them.
    """

    def timed(run):
        before()
        start = time.perf_counter()
        run()
        return time.perf_counter() - start

    def best_baseline():
        # Memory that a virtual machine has given back to its host can double a first run's time.
        return min(timed(baseline), timed(baseline))

    for run in runs.values():
        timed(run)
    found, last = {name: [] for name in runs}, best_baseline()
    for _ in range(rounds):
        for name, run in runs.items():
            seconds, earlier, last = timed(run), last, best_baseline()
            found[name].append((seconds, 2 * seconds / (earlier + last)))
    return {name: tuple(map(median, zip(*own, strict=True))) for name, own in found.items()}


def row(name, value, unit="x", at_least=None, at_most=None, note=""):
    """Print one result, with its target and whether it is met. Returns whether it is."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    limits = [f"{sign} {x:g}" for sign, x in ((">=", at_least), ("<=", at_most)) if x is not None]
    verdict = f"{', '.join(limits)}: {'met' if met else 'MISSED'}" if limits else ""
    figure = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    print(f"{name:<62}{figure:>9} {unit:<9}{verdict:<17}{note}".rstrip(), flush=True)
    return met
