"""Are the error bars honest, and the errors as small as can be? Seeded, and free of timing."""

import warnings

from sinclair.calib import CalibrationWarning
from tests.calib.cases import CASES, Dihedral, Distributed
from tests.calib.monte_carlo import score

from .timing import row

CONDITIONS = {Dihedral: ("30 dB", 10 ** (-30 / 20)), Distributed: ("10,000 looks", 0.01)}
POINT_TARGETS = ("65 dB", 10 ** (-65 / 20))


def main():
    warnings.simplefilter("ignore", CalibrationWarning)
    for case in CASES:
        condition, noise = CONDITIONS.get(type(case), POINT_TARGETS)
        name = f"{case}, {condition}"
        told = score(case, noise, 2000, told=True)
        row(f"{name}: least coverage", 100 * told.coverage.min(), "%", at_least=90)
        row(f"{name}: most coverage", 100 * told.coverage.max(), "%", at_most=98)
        row(f"{name}: worst error / bound", told.efficiency.max(), at_most=1.2)
        alone = score(case, noise, 200, told=False)
        coverage = 100 * alone.coverage.mean()
        row(f"{name}: coverage, noise not given", coverage, "%", at_least=90, at_most=98)


if __name__ == "__main__":
    main()
