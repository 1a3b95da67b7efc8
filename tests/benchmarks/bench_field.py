"""The field trial: random campaigns by every method, with faults, then an unseen target."""

import sys
from collections import Counter

import numpy as np

from tests.benchmarks.timing import row
from tests.trial.campaigns import run

FAULTY, CAREFUL = 315, 140


def share(outcomes, test):
    return 100 * np.mean([bool(test(outcome)) for outcome in outcomes])


def report(name, outcomes, most_warned=None):
    """Print the silent misses and the false alarms. Each campaign falls in one of the five rows."""
    given = [outcome for outcome in outcomes if outcome.error_db is not None]
    for label, test, most in (
        ("outside the interval, with no warning", lambda o: o.silently_wrong, 2),
        ("outside it, with a warning", lambda o: o.outside and o.warnings, None),
        ("inside it, with no warning", lambda o: not o.outside and not o.warnings, None),
        ("inside it, with a warning", lambda o: o.warned_inside, most_warned),
        ("refused", lambda o: o.error_db is None, None),
    ):
        row(f"{name}: {label}", share(outcomes, test), "%", None, most)
    row(f"{name}: warned, though right to 0.5 dB", share(outcomes, lambda o: o.false_alarm), "%")
    row(f"{name}: median interval", np.nanmedian([o.interval_db for o in given]), "dB")
    row(f"{name}: median error", np.nanmedian([abs(o.error_db) for o in given]), "dB")
    codes = Counter(code for outcome in outcomes for code in set(outcome.codes))
    print(f"{name}: warnings", dict(codes.most_common()))
    misses = {o.seed: [o.method, *o.faults] for o in outcomes if o.silently_wrong}
    print(f"{name}: silent misses", misses, flush=True)


def main(first=31_000):
    print(f"{FAULTY} campaigns with one to three faults, and {CAREFUL} careful ones")
    middle = first + FAULTY
    report("Faulty", [run(seed, 1 + seed % 3) for seed in range(first, middle)])
    report("Careful", [run(seed, 0) for seed in range(middle, middle + CAREFUL)], most_warned=10)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
