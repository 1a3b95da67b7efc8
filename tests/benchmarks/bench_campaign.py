"""Each calibration method, from raw simulated samples at its paper's conditions."""

import functools

import numpy as np

from tests.benchmarks.timing import row
from tests.service.campaign import papers

SEEDS = {papers.rotating_dihedral: 200, papers.distributed_target: 3}


def report(name, trial, seeds, goals=(None, None, None)):
    scores = np.array([trial(seed) for seed in range(seeds)])
    note = f"worst of {seeds}, median {{:.2g}}"
    parts = (("amplitude", "dB"), ("phase", "degrees"), ("isolation", "dB"))
    for (part, unit), values, goal in zip(parts, scores.T[:3], goals, strict=True):
        if values.max() > -200:  # a radar without cross-talk has no isolation to report
            row(
                f"{name}: {part}",
                values.max(),
                unit,
                at_most=goal,
                note=note.format(np.median(values)),
            )


def main():
    for trial, goals in papers.GOALS.items():
        report(trial.__name__, trial, SEEDS.get(trial, 5), goals)
    pairs = functools.partial(papers.rotating_dihedral, angles_deg=(0, 30, 90, 120))
    report("rotating_dihedral, in pairs 90 degrees apart", pairs, 20)
    leaky = functools.partial(papers.isolated_antenna, leak_db=-30)
    report("isolated_antenna, with -30 dB of cross-talk", leaky, 5)


if __name__ == "__main__":
    main()
