"""The option ``stack``: frames are added coherently before their powers are taken.

Stacking ``k`` frames leaves a still echo as it is, and divides the noise by ``k``. The frames are
still screened and summed one by one, so that RFI, motion and the noise floor are judged as they are
without stacking. The stacks' moments are summed beside those.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.moments import MomentSums
from ....dsp.estimators.noise_floor import NoiseFloor
from ....dsp.estimators.power_statistics import threshold
from .looks import Looks, Values

STACK_LOSES_POWER = Diagnostic(
    "stack_loses_power",
    "An echo in the span fades or moves within a stack, which therefore gives it too little power: "
    "lower stack, or leave that echo out with start_m and stop_m",
)

# A stack may lose this share of an echo's power (0.2 dB). It is a chosen limit, which is well above
# what a radar's own phase noise costs.
_HARMLESS_LOSS = 0.05


def stack_means(looks: Looks, stack: int) -> tuple[Values, NDArray[np.int64]]:
    """Return ``[stack, element, cell]`` of the used frames' means, and ``[stack]`` of counts."""
    starts = np.arange(0, len(looks.used), stack)
    counts = np.add.reduceat(looks.used, starts, dtype=np.int64)
    means = np.zeros((len(starts), *looks.values.shape[1:]), np.complex64)
    for index in np.flatnonzero(counts):
        frames = slice(starts[index], starts[index] + stack)
        means[index] = looks.values[frames][looks.used[frames]].mean(axis=0, dtype=np.complex128)
    return means, counts


def loses_power(
    frames: MomentSums,
    stacked: MomentSums,
    noise: NoiseFloor,
    cells: slice,
    passed: NDArray[np.bool_],
) -> bool:
    """Return whether stacking has cost an echo in ``cells`` more power than is harmless.

    ``noise`` is that of single frames.
    """
    if (freedom := frames.looks - stacked.looks) < 1:
        return False
    total = frames.planes[:4, cells].sum(axis=0)
    floor = noise.planes[:4].sum() * noise.level[cells]
    within = (total - stacked.planes[:4, cells].sum(axis=0)) / freedom
    # The floor may be off in any one cell, so an echo must also be as strong as the noise.
    changes = within > (threshold(freedom, noise.error) + 1) * floor
    matters = within - floor > _HARMLESS_LOSS * (total / frames.looks - floor)
    return bool(np.any(changes & matters & passed))
