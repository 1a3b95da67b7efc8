"""One random campaign through the commands, and then a target that it has not seen."""

import contextlib
import io
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tomli_w

from sinclair.service import Description, load_calibration
from sinclair.service.campaign import plan
from sinclair.service.cli import main
from tests.models import trial_radars as radars
from tests.models.physics import phasor, rolled
from tests.models.trial_site import EVERYWHERE, FAULTS, TrialSite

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


@dataclass
class Outcome:
    seed: int
    method: str
    radar: str
    faults: dict
    warnings: list = field(default_factory=list)
    """Or the refusal."""
    error_db: np.ndarray | None = None
    """In hh, hv and vv."""
    interval_db: np.ndarray | None = None
    wrong_sign: bool = False

    @property
    def outside(self):
        """In any one element. One that is withheld is not wrong; one with no interval is."""
        if self.error_db is None:
            return False
        given = np.isfinite(self.error_db)
        return self.wrong_sign or not (abs(self.error_db) <= self.interval_db)[given].all()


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
        self.random = random = np.random.default_rng([seed, faults])
        self.folder, method = Path(folder), list(METHODS)[seed % len(METHODS)]
        kind = METHODS[method][random.integers(len(METHODS[method]))]
        isolated = method == "isolated_antenna"
        possible = [*EVERYWHERE, *kind.special_faults, *["cross_talk"] * isolated]
        off = {str(n): FAULTS[n](random) for n in random.choice(possible, faults, replace=False)}
        self.radar = kind(random, off.get("cross_talk", -70 if isolated else -26), off)
        self.site, self.off = TrialSite(self.radar, random, off), off
        # The suggested sphere stands 55 to 70 dB over the noise in a capture of 32 frames.
        gain = (32 * len(self.radar.frequency_hz)) ** 0.5 / 10 ** random.uniform(2.75, 3.5)
        self.site.noise = gain * self.site.usual_m / kind.range_m**kind.law
        self.table = self.radar.table | {"frame_rate_hz": 1 / kind.period_s}
        (self.folder / "radar.toml").write_text(tomli_w.dumps(self.table))
        self.outcome = Outcome(seed, method, kind.__name__, off)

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
            self.unseen_surface() if method == "distributed_target" else self.unseen_point()
        except RefusedError as refusal:
            self.outcome.warnings = [str(refusal)]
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
        return total

    def process(self, raw, product, start_m, stop_m):
        np.save(self.folder / "unseen.npy", raw)
        files = [self.folder / name for name in ("unseen.npy", "radar.toml", "cal.json", "o.npz")]
        span = ["--start-m", start_m, "--stop-m", stop_m, "--threads", 1]
        options = ["--radar", files[1], "--calibration", files[2], "--product", product, *span]
        command("process", files[0], *options, "-o", files[3])
        with np.load(files[3]) as result:
            self.outcome.warnings = list(result["warnings"])
            return dict(result)

    def unseen_point(self):
        """A reciprocal point in free space, well away from the stand, frame by frame."""
        site, random = self.site, self.random
        range_m = self.radar.range_m * random.uniform(1.8, 2.1 if self.radar.law == 1 else 3.5)
        level = 30 * site.usual_m * (range_m / self.radar.range_m) ** self.radar.law
        truth = level * rolled(np.diag([1, -0.15 + 0.1j]), random.choice([-1, 1]) * 40)
        raw = site.record(site.echo(truth * np.ones((1, 1, 1)), range_m), 8)
        matrices = self.process(raw, "matrices", 0.8 * range_m, 1.25 * range_m)["matrices"]
        found = self.process(raw, "point", 0.8 * range_m, 1.25 * range_m)
        columns = dict(zip(found["quantity"], found["point"].T, strict=True))
        rcs_db = np.median([columns[f"rcs_{name}_dbsm"] for name in ("hh", "hv", "vv")], axis=1)
        true_db = 10 * np.log10(4 * np.pi * abs(truth.ravel()[CO_AND_CROSS]) ** 2)
        stated = load_calibration(self.folder / "cal.json").interval_db(truth)
        self.outcome.error_db = rcs_db - true_db
        self.outcome.interval_db = stated.ravel()[CO_AND_CROSS]
        peak = matrices[0, (abs(matrices[0]) ** 2).sum(axis=(1, 2)).argmax()]
        self.outcome.wrong_sign = (peak[0, 1] / peak[0, 0] * truth[0, 0] / truth[0, 1]).real < 0

    def unseen_surface(self):
        """A calibration per area holds only for its own span, so this one lies there too."""
        surface = {"sigma0_db": -9, "vv_db": -2, "hv_db": -7, "correlation": 0.5, "phase_deg": -30}
        raw = self.site.record(self.site.ground(surface, 200, SPAN_M), 200)
        level, low, high = self.process(raw, "sigma0", *SPAN_M)["sigma0"][0, :3].reshape(3, 4)
        error_db = level[CO_AND_CROSS] - [-9, -16, -11]
        sides = np.array([level - low, high - level])[:, CO_AND_CROSS]
        self.outcome.error_db, self.outcome.interval_db = error_db, np.where(error_db > 0, *sides)


def run(seed, faults):
    with tempfile.TemporaryDirectory() as folder:
        return Campaign(seed, faults, folder).run()
