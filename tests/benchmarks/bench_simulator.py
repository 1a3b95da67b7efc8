"""What the simulated radars cost, against the time that their frames span."""

import functools

from sinclair.service.campaign import calibrate_simulator
from sinclair.service.simulator import PRESETS, make_simulator
from tests.benchmarks.timing import race, row

FRAMES = 40


def main():
    simulators = {name: make_simulator(name) for name in PRESETS}
    best = race({name: functools.partial(s.read, FRAMES) for name, s in simulators.items()})
    share = sum(best[n] / FRAMES / s.description.frame_period_s for n, s in simulators.items())
    row("Simulator, all four radars in real time", 100 * share, "% core", at_most=33)
    rivals = {name: functools.partial(calibrate_simulator, s) for name, s in simulators.items()}
    row("Simulator, the slowest calibration", max(race(rivals, rounds=2).values()), "s")


if __name__ == "__main__":
    main()
