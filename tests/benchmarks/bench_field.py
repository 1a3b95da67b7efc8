"""The field trial: random campaigns by every method, with faults, then an unseen target."""

import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from tests.benchmarks.timing import row
from tests.trial.campaigns import run

FAULTY, CLEAN = 315, 140


def share(outcomes, test):
    return 100 * np.mean([bool(test(outcome)) for outcome in outcomes])


def silently_wrong(outcome):
    return outcome.outside and not outcome.warnings


def main(first=9000):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    seeds = range(first, first + FAULTY)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        faulty = list(pool.map(run, seeds, [1 + seed % 3 for seed in seeds]))
        clean = list(pool.map(run, seeds[:CLEAN], [0] * CLEAN))
    print(f"{FAULTY} campaigns with one to three faults, and {CLEAN} with none")
    row(
        "Faulty: outside the interval, with no warning", share(faulty, silently_wrong), "%", None, 5
    )
    row(
        "Faulty: inside it, with no warning",
        share(faulty, lambda o: not o.outside and not o.warnings),
        "%",
    )
    row("Faulty: warned", share(faulty, lambda o: o.warnings and o.error_db is not None), "%")
    row("Faulty: refused", share(faulty, lambda o: o.error_db is None), "%")
    row("Clean: warned or refused", share(clean, lambda o: o.warnings), "%", None, 5)
    row("Clean: outside the interval, in any element", share(clean, lambda o: o.outside), "%")
    given = [outcome for outcome in clean if outcome.error_db is not None]
    row("Clean: median interval", np.median([o.interval_db for o in given]), "dB", None, 0.5)
    row("Clean: median error", np.median([abs(o.error_db) for o in given]), "dB")
    missed = Counter(name for o in filter(silently_wrong, faulty) for name in o.faults)
    print("Faults in the silent misses:", dict(missed.most_common()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
