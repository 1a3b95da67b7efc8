"""Checks the reciprocity of a radar's calibrated results, for products and for the health check.

This module chooses the cells and finds their noise, and words the warnings. The test itself is in
:mod:`sinclair.calib.polarimetry.reciprocity`. A multilook product has each row's covariance, so all
its rows are checked. Any other product has one of its rows checked now and then.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ....calib import Calibration
from ....calib.budget import leakage_amplitude
from ....calib.polarimetry.reciprocity import Reciprocity, ReciprocityAllowance, ReciprocityFault
from ....dsp import Quality
from ....dsp.capabilities import capabilities_of
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.moments import COVARIANCE, PAIRS, to_covariance
from ....dsp.estimators.noise_floor import NoiseFloor, floor_from_quantile
from ....dsp.kernels.history import HISTORY_FRAMES
from ..batch import NO_PLAN, Batch
from ..chain import Chain
from ..elements import measured_by
from ..range_response import RangeResponse
from ..stages import RowProfiles

# Reciprocity is judged in the cells within 20 dB of the strongest. These chosen limits keep out
# weaker cells, which would add more noise than evidence.
_STRONG_SHARE = 0.01
# A cell's total power must also stand over the noise by a chosen factor. For a multilook row that
# is 2 + 10/√looks times the total noise, and for a single profile 30 dB over one element's.
_OVER_NOISE, _OVER_NOISE_SCATTER = 2, 10
_LEAST_SNR_OF_PROFILE = 1000
# The coupling between two antennas is strong, and is not reciprocal. It lies near zero range, so
# all before this chosen distance, or before so many resolution cells, is left out. Its sidelobes
# wrap to the far end, where a range law lifts them, so a chosen share is left out there too.
_COUPLING_M, _COUPLING_CELLS, _WRAPPED_SHARE = 1.0, 4, 0.1
# vh/hv may always be off by this chosen amount, which is 0.5 dB or 3.4°. It covers a phase of 3°,
# up to which motion between the H and the V pulse is not flagged.
_LEAST_IMBALANCE = 0.06
# These chosen figures stand in for what a calibration does not state, and bound its leakage.
_USUAL_INTERVAL_DB, _USUAL_LEAKAGE_DB, _LEAST_LEAKAGE_DB = 0.5, -30, -40
# A coherent-on-receive radar fits each covariance to pulses that may see different speckle. That
# leaks a share of the co-pol's power into cross-pol, of about this factor over √samples.
_FIT_SCATTER = 1.0
# A multilook row is tested if hv - vh over its whole span passes its noise by so many standard
# deviations. The chosen number is low, since the test itself then guards against chance.
_QUICK_SIGMAS = 2
_HV_VH_PLANE = 4 + 2 * PAIRS.index((1, 2))  # the real part of the product of hv and vh
# A file has one row in this chosen number checked, and a live radar one row in this chosen time.
_ROWS_BETWEEN_CHECKS = 512
_NS_BETWEEN_CHECKS = 10**9

_WARNINGS = {
    ReciprocityFault.CHANNEL_DRIFT: Diagnostic(
        "channel_drift",
        "The scene's hv and vh differ in gain or phase, though any passive scene makes them equal. "
        "One channel has probably drifted since the calibration, which puts hh or vv off too: "
        "calibrate again, or follow a reference reflector",
    ),
    ReciprocityFault.SWAPPED_CABLES: Diagnostic(
        "cables_swapped",
        "The scene's hv and vh are its strongest elements, and are unequal, as hh and vv would be. "
        "The h and v cables of the receiver or of the transmitter are probably swapped: check "
        "them, and the order of the channels. For a dihedral at 45°, a channel has drifted instead",
    ),
    ReciprocityFault.ROTATION: Diagnostic(
        "not_reciprocal",
        "The scene's hv and vh differ by a share of its co-pol echo, beyond the calibration's "
        "leakage. An antenna has been turned, or the cross-talk has changed: calibrate again. In "
        "an image from orbit the cause is Faraday rotation, which the product faraday measures",
    ),
}


def allowance_of(calibration: Calibration) -> ReciprocityAllowance:
    """Return how far from reciprocal this calibration's budget lets a good result be."""
    stated = calibration.uncertainty
    interval_db = _USUAL_INTERVAL_DB
    if stated is not None:  # An interval that the calibration leaves open is NaN.
        intervals_db = calibration.interval_db()[[0, 1], [1, 0]]
        interval_db = np.nan_to_num(intervals_db, nan=math.inf).max()
    leakage_db = (stated or {}).get("leakage_db")
    leakage_db = _USUAL_LEAKAGE_DB if leakage_db is None else max(leakage_db, _LEAST_LEAKAGE_DB)
    imbalance = math.hypot(_LEAST_IMBALANCE, interval_db * math.log(10) / 20)
    return ReciprocityAllowance(imbalance, leakage_amplitude(leakage_db))


def reciprocity_warnings(
    found: Reciprocity | None, allowance: ReciprocityAllowance
) -> tuple[Diagnostic, ...]:
    """Return the warning that names the likely fault, if there is a fault."""
    fault = None if found is None else found.fault(allowance)
    return () if fault is None else (_WARNINGS[fault],)


def reciprocity_of_profile(
    matrices: NDArray[np.complex64],
    gain: NDArray[np.float64] | float = 1.0,
    usable: NDArray[np.bool_] | bool = True,
    cells_per_sample: float = 1.0,
) -> Reciprocity | None:
    """Return the reciprocity of one profile's strong cells.

    Parameters
    ----------
    matrices
        ``[cell, 2, 2]`` over all the cells and with no gate, since a gate would hide the noise.
    gain
        ``[cell]``: what the range law has multiplied each cell's power by, and so its noise too.
    usable
        ``[cell]``: the cells that may be judged.
    cells_per_sample
        How many neighbouring cells make one independent sample.

    Returns
    -------
    Reciprocity or None
        None if no cell is far enough above the noise, or if the profile is not finite.
    """
    vectors = matrices.reshape(-1, 4).astype(complex, order="C")
    parts = vectors.view(float)
    total = np.einsum("ij,ij->i", parts, parts) * usable
    if not np.isfinite(total).all() or not total.any():
        return None
    # Echoes cancel in hv - vh, so most of its cells hold only noise, which a quantile finds.
    residual = np.abs(vectors[:, 1] - vectors[:, 2]) ** 2 / 2
    gain = np.full(len(residual), gain)
    has_gain = gain > 0
    noise = floor_from_quantile(residual[has_gain] / gain[has_gain]) * gain
    if not (strong := _strong_cells(total, _LEAST_SNR_OF_PROFILE * noise)).any():
        return None
    echoes = vectors[strong]
    covariance = echoes.T @ echoes.conj() / len(echoes)
    samples = max(len(echoes) / cells_per_sample, 1.0)
    return Reciprocity(covariance, [float(noise[strong].sum()) / len(echoes)] * 4, samples)


def _strong_cells(total: NDArray[np.float64], least: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return ``[cell]``: those whose power is above ``least``, and is near the strongest such."""
    above_noise = total * (total > least)
    return np.asarray(above_noise > _STRONG_SHARE * above_noise.max())


class ReciprocityCheck:
    """Checks the cells of one span of a calibrated chain."""

    def __init__(self, chain: Chain, calibration: Calibration, cells: slice) -> None:
        self._chain, self._cells = chain, cells
        self.allowance = allowance_of(calibration)
        range_m = chain.processor.range_m
        cell_m = RangeResponse.of(chain).cell_m
        clear = range_m > max(_COUPLING_M, _COUPLING_CELLS * cell_m)
        clear &= range_m < range_m[-1] - _WRAPPED_SHARE * np.ptp(range_m)
        self._usable = np.zeros(len(range_m), bool)
        self._usable[cells] = (clear & chain.passed(range_m))[cells]
        self._as_received = (self._usable * chain.zones.weight)[cells]
        self._span_samples = chain.zones.independent(max(np.count_nonzero(self._usable), 1))
        self._warnings: tuple[Diagnostic, ...] = ()
        """The outcome of the latest check of a single row, which stands until the next."""
        self._checked_ns: int | None = None

    @classmethod
    def if_possible(cls, chain: Chain, cells: slice) -> ReciprocityCheck | None:
        """Return a check, unless the chain is uncalibrated or does not measure hv and vh apart.

        One antenna behind a polarizer cannot be checked, since its fit assumes reciprocity.
        """
        calibration, radar = chain.setup.calibration, chain.radar
        if calibration is None or not measured_by(radar).all():
            return None
        is_apart = capabilities_of(radar).separate_channels or not radar.keeps_phase
        return cls(chain, calibration, cells) if is_apart else None

    def of_looks(
        self, planes: NDArray[np.float64], looks: int, noise: NoiseFloor, in_time: float
    ) -> tuple[Diagnostic, ...]:
        """Return the warnings of a multilook row, from the sums ``planes[plane, cell]``.

        ``in_time`` counts the independent samples of noise in one cell, which stacking lowers.
        """
        cells, floor = self._cells, looks * noise.planes[:4]
        level = noise.level[cells]
        # Nearly all rows end here, which costs little: the whole span shows nothing to test.
        sums = (planes[: _HV_VH_PLANE + 1, cells] @ self._as_received).tolist()
        cross, cross_noise = sums[1] + sums[2], (floor[1] + floor[2]) * (level @ self._as_received)
        chance = _QUICK_SIGMAS / math.sqrt(in_time * self._span_samples)
        excess = cross - 2 * sums[_HV_VH_PLANE] - cross_noise * (1 + chance)
        if excess < _LEAST_IMBALANCE**2 * (cross - cross_noise) / 4:
            return ()
        total = planes[:4, cells].sum(axis=0) * self._usable[cells]
        over_noise = _OVER_NOISE + _OVER_NOISE_SCATTER / math.sqrt(in_time)
        strong = _strong_cells(total, over_noise * floor.sum() * level)
        if not (count := int(np.count_nonzero(strong))):
            return ()
        weights = strong.astype(float)
        samples = in_time * self._chain.zones.independent(count)
        covariance = to_covariance(planes[:COVARIANCE, cells] @ weights)
        found = Reciprocity(covariance, (floor * (level @ weights)).tolist(), samples)
        allowance = self.allowance
        if not self._chain.radar.keeps_phase:
            leaked_power = allowance.leakage**2 + _FIT_SCATTER / math.sqrt(samples)
            allowance = allowance._replace(leakage=math.sqrt(leaked_power))
        return reciprocity_warnings(found, allowance)

    def of_row(self, batch: Batch, row: int = 0) -> Reciprocity | None:
        """Return the reciprocity of one of a batch's rows, or None if that row cannot show it."""
        chain = self._chain
        if not chain.radar.keeps_phase:  # The H and the V pulse then have unrelated phases.
            return None
        stage = RowProfiles.of(chain)
        if not stage.is_planned(batch):  # The product keeps only a span, so the row is made again.
            batch, row = (
                batch.cut(row * batch.average, (row + 1) * batch.average).with_plan(NO_PLAN),
                0,
            )
        matrices = batch.get(stage).matrices[row]
        cells = len(matrices)
        cells_per_sample = cells / chain.zones.independent(cells)
        return reciprocity_of_profile(matrices, chain.zones.gain, self._usable, cells_per_sample)

    def of_some_rows(
        self, batch: Batch, flags: NDArray[np.uint8], in_file: bool
    ) -> tuple[Diagnostic, ...]:
        """Check those of a batch's rows that are due, and return the warnings that stand.

        ``flags[row]`` are the product's. A row that is flagged, as for motion, is passed over.
        """
        found: tuple[Diagnostic, ...] = ()
        for row in self._due_in_file(batch) if in_file else self._due_live(batch):
            if int(flags[row]) in (0, Quality.INCOMPLETE):
                self._warnings = reciprocity_warnings(self.of_row(batch, row), self.allowance)
                found += self._warnings
        return found or self._warnings

    def _due_in_file(self, batch: Batch) -> list[int]:
        """Return the rows to check, by their numbers, so that any parts of a file agree."""
        first = batch.raw.sequence // batch.average
        # Motion is flagged only once a few frames have gone by, so the very first are avoided.
        rows = [
            *range(
                (HISTORY_FRAMES - first) % _ROWS_BETWEEN_CHECKS, len(batch), _ROWS_BETWEEN_CHECKS
            )
        ]
        return rows if rows or batch.before else [min(HISTORY_FRAMES, len(batch) - 1)]

    def _due_live(self, batch: Batch) -> list[int]:
        """Return the newest row, if it is time for another check."""
        time_ns = int(batch.raw.time_ns[-1])
        if self._checked_ns is not None and 0 <= time_ns - self._checked_ns < _NS_BETWEEN_CHECKS:
            return []
        self._checked_ns = time_ns
        return [len(batch) - 1]
