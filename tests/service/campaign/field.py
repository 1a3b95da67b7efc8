"""Campaigns on the forward model of a calibration range. Sinclair's simulator plays no part."""

from dataclasses import dataclass, replace

import numpy as np

from sinclair.dsp import ChirpRadar, CoherentOnReceiveRadar, FmcwRadar, SteppedRadar, point_quality
from sinclair.service.campaign import Step, measure, solve
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain
from tests.models.calibration_range import CalibrationRange
from tests.models.targets import dihedral_target, fixed, sphere_target, wire_target

BAND_HZ = (34.5e9, 35.5e9)
RADARS = {
    "stepped": SteppedRadar(BAND_HZ, 301),
    "chirp": ChirpRadar(1e9, 512, (-2.5e8, 2.5e8), 35e9),
    "fmcw": FmcwRadar(1e6, 512, 1e9, 35e9, channels=("hh", "vv", "hv", "vh")),
    "plates": CoherentOnReceiveRadar(BAND_HZ, 301),
}


def step(name, kind, range_m=12, **keys):
    own = {key: keys.pop(key) for key in list(keys) if key in Step.model_fields}
    return Step(name=name, target={"kind": kind, **keys}, range_m=range_m, **own)


def corner(roll_deg, side_m=0.03, **keys):
    sides = {"width_m": side_m, "height_m": side_m, "roll_deg": roll_deg}
    return step(f"at {roll_deg:g}", "dihedral", **sides, **keys), dihedral_target(roll_deg, side_m)


BALL = step("ball", "sphere", diameter_m=0.3), sphere_target()
WIRE_TEST = step("wire", "wire", 18, rcs_dbsm=-8, roll_deg=45, test=True), wire_target(45)
GENERAL = [BALL, corner(0, known_size=False), corner(22.5, known_size=False)]
PROBE = np.array([[0.2, 0.1j], [0.1j, -0.15 + 0.05j]])


@dataclass
class Site(CalibrationRange):
    """A modelled range, with the calls that calibrate its radar and check the result."""

    radar: object = RADARS["stepped"]
    frame_rate_hz: float | None = None

    @property
    def description(self):
        return Description(radar=self.radar, frame_rate_hz=self.frame_rate_hz)

    def measure(self, step, raw, background=None):
        blocks = [RawBlock(raw, 0, np.zeros(len(raw), np.int64))]
        return measure(self.description, Setup(), blocks, step, background)

    def take(self, targets, site_only=None):
        """Measure each ``(step, target)``, at its stated range or at a third entry's true one."""
        empty = (site_only or self).record()
        taken = [self.measure(Step(name="empty", target={"kind": "background"}), empty)]
        for step, target, *true_m in targets:
            raw = self.record((target, (*true_m, step.range_m)[0]))
            taken.append(self.measure(step, raw, taken[0]))
        return taken

    def calibrate(self, targets=(*GENERAL, WIRE_TEST), method="general", **keys):
        return solve(self.description, method, self.take(targets), **keys)

    def look(self, calibration, matrix=PROBE, range_m=25.0):
        """Measure a still target elsewhere, through the pipeline and free of noise."""
        raw = replace(self, moved_m=None, clutter=(), noise=0, frames=1)
        chain = Chain(self.description, Setup(Processing(padding=2), calibration))
        profiles = chain.processor.profiles(raw.record((fixed(matrix), range_m)))
        return point_quality(profiles, range_m - 4, range_m + 4)

    def error_db(self, calibration, matrix=PROBE, range_m=25.0):
        return 20 * np.log10(np.abs(self.look(calibration, matrix, range_m).matrix / matrix))

    def worst_db(self, calibration, range_m=25.0):
        return np.nanmax(np.abs(self.error_db(calibration, range_m=range_m)))
