"""One random campaign through the commands, and then a target that it has not seen.

The score is the interval that the output file states, as ``low_db`` and ``high_db``.
"""

import contextlib
import io
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tomli_w

from sinclair.service import Description
from sinclair.service.campaign import plan
from sinclair.service.cli import main
from tests.models import trial_radars as radars
from tests.models.physics import phasor, rolled
from tests.models.trial_site import (
    AT_CLOSE_QUARTERS,
    EVERYWHERE,
    FAULTS,
    HEIGHT_M,
    IMPERFECTIONS,
    INCIDENCE_DEG,
    TrialSite,
)

MATRIX_RADARS = (radars.Chirp, radars.Stepped, radars.Switched)
METHODS = {
    "general": (*MATRIX_RADARS, radars.Polarizer),
    "isolated_antenna": MATRIX_RADARS,
    "rotating_dihedral": (radars.Polarizer,),
    "sylvester": MATRIX_RADARS,
    "distributed_target": MATRIX_RADARS,
    "coherent_on_receive": (radars.CoherentOnReceive,),
    "coherent_on_receive_refresh": (radars.CoherentOnReceive,),
}
SPAN_M = (19.0, 25.0)
CO_AND_CROSS = [0, 1, 3]
UNSEEN_SURFACE = {"sigma0_db": -9, "vv_db": -2, "hv_db": -7, "correlation": 0.5, "phase_deg": -30}


@dataclass
class Outcome:
    seed: int
    method: str
    radar: str
    faults: dict
    warnings: list = field(default_factory=list)
    """Or the refusal."""
    codes: list = field(default_factory=list)
    error_db: np.ndarray | None = None
    """In hh, hv and vv."""
    inside: np.ndarray | None = None
    """Whether the truth lies within the stated interval of each."""
    interval_db: np.ndarray | None = None
    """Half of that interval's width."""
    wrong_sign: bool = False

    @property
    def outside(self):
        """In any one element. One that is withheld is not wrong; one with no interval is."""
        if self.error_db is None:
            return False
        return self.wrong_sign or not self.inside[np.isfinite(self.error_db)].all()

    @property
    def silently_wrong(self):
        return self.outside and not self.warnings

    @property
    def warned_inside(self):
        return self.error_db is not None and bool(self.warnings) and not self.outside

    @property
    def false_alarm(self):
        """A warning on a result that is inside its interval, and right to 0.5 dB."""
        return self.warned_inside and bool((abs(self.error_db) < 0.5).all())

    def score(self, true_db, *level_low_high):
        """Score one row's level and the ends of its interval, which each have four elements."""
        level, low, high = (np.ravel(each)[CO_AND_CROSS] for each in level_low_high)
        self.error_db, self.interval_db = level - true_db, (high - low) / 2
        self.inside = (low <= true_db) & (true_db <= high)


def command(*words):
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = main([str(word) for word in words])
    if status == 2:
        raise RefusedError(said.getvalue())


class RefusedError(Exception):
    pass


class Campaign:
    def __init__(self, seed, faults, folder):
        """``faults`` is how many to draw, or their names. The seed also chooses the method."""
        self.random = random = np.random.default_rng(seed)
        self.folder, method = Path(folder), list(METHODS)[seed % len(METHODS)]
        kind = METHODS[method][random.integers(len(METHODS[method]))]
        isolated = method == "isolated_antenna"
        possible = [*EVERYWHERE, *kind.special_faults, *["cross_talk"] * isolated]
        if kind is not radars.Polarizer and method != "distributed_target":
            possible += AT_CLOSE_QUARTERS
        names = (
            random.choice(possible, faults, replace=False) if isinstance(faults, int) else faults
        )
        drawn = {str(name): FAULTS[name](random) for name in names}
        off = {name: draw(random) for name, draw in IMPERFECTIONS.items()} | drawn
        self.radar = radar = kind(random, off.get("cross_talk", -70 if isolated else -26), off)
        radar.range_m = off.get("short_range", kind.range_m)
        self.site, self.off = TrialSite(radar, random, off), off
        # A capture has 32 frames, of which the window and the empty cross-pol cost 5.5 dB.
        gain = (32 * len(radar.frequency_hz)) ** 0.5 / 10 ** ((off["low_snr"] + 5.5) / 20)
        self.site.noise = gain * self.site.usual_m / radar.range_m**kind.law
        self.table = radar.table | {"frame_rate_hz": 1 / kind.period_s}
        self.sees_ground = "risen_surface" in off or "volume" in off
        if self.sees_ground or "two_horns" in off:
            place = {"height_m": HEIGHT_M, "incidence_deg": INCIDENCE_DEG}
            horns = {"baseline_m": off["two_horns"]} if "two_horns" in off else {}
            self.table["antenna"] = {"beamwidth_deg": radar.beam_deg, **place, **horns}
        (self.folder / "radar.toml").write_text(tomli_w.dumps(self.table))
        self.outcome = Outcome(seed, method, kind.__name__, drawn)

    def run(self):
        method = self.outcome.method
        try:
            more = {}
            if method.endswith("refresh"):
                self.calibrate("coherent_on_receive", "old.json")
                drift = phasor(self.random.uniform(-1, 1, 2), self.random.uniform(0, 40, 2))
                self.radar.receive = drift[:, None] * self.radar.receive
                more = {"previous": "old.json"}
            elif method in ("sylvester", "distributed_target"):
                more = {"transmit_phase_deg": 0}
            self.calibrate(method, "cal.json", **more)
            if method == "distributed_target":
                # A calibration per area holds for its own span, so this surface lies there too.
                self.unseen_surface(self.site.ground(UNSEEN_SURFACE, 200, SPAN_M), *SPAN_M)
            elif self.sees_ground:
                self.unseen_surface(self.site.field(UNSEEN_SURFACE, 200))
            else:
                self.unseen_point()
        except RefusedError as refusal:
            self.outcome.warnings, self.outcome.codes = [str(refusal)], ["refused"]
        return self.outcome

    def calibrate(self, method, name, **more):
        steps = plan(Description.from_table(self.table), method, range_m=self.radar.range_m)
        steps = [step.model_dump(mode="json", exclude_none=True) for step in steps]
        used = [s for s in steps if not s["test"] and s["target"]["kind"] != "background"]
        unlucky = used[self.random.integers(len(used))]
        for step in steps:
            step["recording"] = f"{step['name']}.npy"
            raw = self.site.record(self.echoes(step, step is unlucky), step["frames"])
            np.save(self.folder / step["recording"], raw)
        campaign = {"method": method, "radar": "radar.toml", **more, "step": steps}
        (self.folder / "campaign.toml").write_text(tomli_w.dumps(campaign))
        command("calibrate", self.folder / "campaign.toml", "-o", self.folder / name)

    def echoes(self, step, unlucky):
        site, off, random, target = self.site, self.off, self.random, step["target"]
        stand_m, size_db = self.radar.range_m, off.get("wrong_size", 0) * unlucky
        if target["kind"] == "surface":
            step |= dict(zip(("start_m", "stop_m"), SPAN_M, strict=True))
            true = target | {"sigma0_db": target["sigma0_db"] + random.normal(0, 0.5) + size_db}
            return site.ground(true, step["frames"], SPAN_M)
        flat = np.ones((len(site.wavelength_m), 1, 1))
        loaded = "stand_moves" in off and target["kind"] != "background"
        shifted_m = site.wavelength_m.mean() / 8 * loaded
        stand = off.get("stand_moves", 0.03) * site.usual_m * np.diag([1, 0.8]) * flat
        total = site.echo(stand, stand_m * 1.01 + shifted_m)
        if target["kind"] == "scene":
            for share in (1.3, 1.6, 1.9, 2.2):
                matrix = random.standard_normal((2, 2, 2)) @ [1, 1j] * site.usual_m
                total = total + site.echo((matrix + matrix.T) * flat, stand_m * share)
        elif target["kind"] != "background":
            range_m = step["range_m"] * (1 + random.normal(0, 0.0025))
            range_m *= 1 + off.get("wrong_range", 0) * unlucky
            if "near_field" in off and not step["test"]:
                side_m = off["near_field"] * (site.wavelength_m.mean() * range_m / 2) ** 0.5
                target |= {
                    key: side_m for key in ("edge_m", "width_m", "height_m") if key in target
                }
            matrices = site.reference(target, range_m, step["test"]) * 10 ** (size_db / 20)
            height = random.uniform(1.2, 1.6) if step["test"] else 1
            total = total + site.echo(site.bounced(matrices, range_m, height), range_m)
            total = total + site.grass(range_m)
            if unlucky and "echo_in_gate" in off:
                total = total + site.post(range_m)
        return total

    def process(self, raw, product, *span_m):
        np.save(self.folder / "unseen.npy", raw)
        files = [self.folder / name for name in ("unseen.npy", "radar.toml", "cal.json", "o.npz")]
        span = ["--start-m", span_m[0], "--stop-m", span_m[1]] if span_m else []
        options = ["--radar", files[1], "--calibration", files[2], "--product", product, *span]
        command("process", files[0], *options, "--threads", 1, "-o", files[3])
        with np.load(files[3]) as result:
            self.outcome.warnings = list(result["warnings"])
            self.outcome.codes = result["warning_codes"].tolist()
            return dict(result)

    def unseen_point(self):
        """A reciprocal point in free space, well away from the stand, in a single frame."""
        site, random = self.site, self.random
        range_m = self.radar.range_m * random.uniform(1.8, 2.1 if self.radar.law == 1 else 3.5)
        level = 30 * site.usual_m * (range_m / self.radar.range_m) ** self.radar.law
        roll_deg = random.choice([-1, 1]) * self.off.get("leakage", 40)
        truth = level * rolled(np.diag([1, -0.15 + 0.1j]), roll_deg)
        raw = site.record(site.echo(truth * np.ones((1, 1, 1)), range_m), 1)
        matrices = self.process(raw, "matrices", 0.8 * range_m, 1.25 * range_m)["matrices"]
        found = self.process(raw, "point", 0.8 * range_m, 1.25 * range_m)
        true_db = 10 * np.log10(4 * np.pi * abs(truth.ravel()[CO_AND_CROSS]) ** 2)
        columns = dict(zip(found["quantity"], found["point"][0], strict=True))
        rcs_db = [columns[f"rcs_{name}_dbsm"] for name in ("hh", "hv", "vh", "vv")]
        self.outcome.score(true_db, rcs_db, found["low_db"][0], found["high_db"][0])
        peak = matrices[0, (abs(matrices[0]) ** 2).sum(axis=(1, 2)).argmax()]
        opposite = (peak[0, 1] / peak[0, 0] * truth[0, 0] / truth[0, 1]).real < 0
        self.outcome.wrong_sign = opposite and "leakage" not in self.off  # a leak has any sign

    def unseen_surface(self, echoes, *span_m):
        found = self.process(self.site.record(echoes, len(echoes)), "sigma0", *span_m)
        self.outcome.score(np.array([-9, -16, -11]), *found["sigma0"][0, :3])


def run(seed, faults):
    with tempfile.TemporaryDirectory() as folder:
        return Campaign(seed, faults, folder).run()
