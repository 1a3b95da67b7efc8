"""Each method from raw simulated samples, at its paper's conditions, judged on a noiseless twin."""

from typing import NamedTuple

import numpy as np

from sinclair.calib import Distortion
from sinclair.service.campaign import Step, measure, rehearsal, solve
from sinclair.service.core.setup import Setup
from sinclair.service.processing.stages import RowProfiles
from sinclair.service.simulator import Scene, Sphere, Surface, Volume, make_simulator
from tests.service.simulator.looking import batch, errors, isolation_db, peak, unseen


class Score(NamedTuple):
    error_db: float
    error_deg: float
    isolation_db: float
    condition: float
    """What the paper's condition came to: signal to noise or to clutter in dB, or looks."""


def take(simulator, target, background=None, extra=(), **keys):
    step = Step(name=keys.pop("name", target["kind"]), target=target, **{"frames": 16} | keys)
    simulator.scene = Scene(targets=[*rehearsal(simulator.description, step).targets, *extra])
    return measure(simulator.description, Setup(), simulator.blocks(step.frames), step, background)


def judge(simulator, calibration, condition, absolute=True):
    clean = make_simulator(simulator.name, noise=0, quantise=False, distortion=simulator.distortion)
    clean.sequence = simulator.sequence
    target, matrix = unseen(simulator.name)
    found = peak(clean, target, calibration, 1).matrix
    error_db, error_deg = errors(found if absolute else found * matrix[0, 0] / found[0, 0], matrix)
    sphere = Sphere(diameter_m=0.0445, range_m=target.range_m)
    leak = peak(clean, sphere, calibration, 1).matrix + 1e-30
    return Score(error_db, error_deg, isolation_db(leak), condition)


def _points(simulator, method, *targets):
    """Each (target, range, frames) is averaged for long enough to reach about 65 dB."""
    taken, empty = [], {}
    for target, range_m, frames in targets:
        if range_m not in empty:
            empty[range_m] = take(simulator, {"kind": "background"}, range_m=range_m, frames=frames)
        where = {} if target["kind"] == "scene" else {"range_m": range_m}
        taken.append(take(simulator, target, empty[range_m], frames=frames, **where))
    calibration = solve(simulator.description, method, taken)
    return judge(simulator, calibration, max(m.report.snr_db for m in taken))


def isolated_antenna(seed, leak_db=None):
    """A 2-inch sphere and a dihedral at 20°, at 95 GHz. ``leak_db``: a sphere's cross-pol."""
    simulator = make_simulator("chirp95", seed)
    if leak_db is not None:
        truth, half = simulator.distortion, 10 ** (leak_db / 20) / 2
        leak = np.array([[1, half], [half, 1]])
        leaky = Distortion(truth.receive @ leak, leak @ truth.transmit, truth.frequency_hz)
        simulator = make_simulator("chirp95", seed, distortion=leaky)
    sphere = {"kind": "sphere", "diameter_m": 0.0508}
    tilted = {"kind": "depolarizer", "angle_deg": 20}
    return _points(simulator, "isolated_antenna", (sphere, 4, 36), (tilted, 10, 36))


def coherent_on_receive(seed):
    """An 8.1 cm sphere and a wire grid, at 34.5 GHz."""
    sphere = {"kind": "sphere", "diameter_m": 0.081}
    grid = {"kind": "depolarizer", "like": "wire", "angle_deg": 25}
    return _points(
        make_simulator("cor", seed), "coherent_on_receive", (sphere, 6, 12), (grid, 12, 12)
    )


def sylvester(seed):
    corner = {"kind": "trihedral", "edge_m": 0.05}
    targets = [(t, 12, 14) for t in (corner, {"kind": "scene"}, {"kind": "symmetric"})]
    return _points(make_simulator("chirp35", seed), "sylvester", *targets)


def general(seed):
    plates = {"kind": "dihedral", "width_m": 0.02, "height_m": 0.025}
    targets = [{"kind": "sphere", "diameter_m": 0.3}, plates, plates | {"angle_deg": 22.5}]
    return _points(make_simulator("chirp35", seed), "general", *[(t, 10, 32) for t in targets])


def rotating_dihedral(seed, angles_deg=(0, 15, 45, 60)):
    """The 38.9 dBm² dihedral at 1139 m, in fixed clutter that is not subtracted."""
    simulator = make_simulator("fmcw", seed)
    cell_m3 = np.pi * (1139 * np.radians(2.07)) ** 2 / (8 * np.log(2)) * 15.17 * 1.5
    eta_db = 38.9 - 30 - 10 * np.log10(cell_m3)
    clutter = Volume(
        start_m=900, stop_m=1400, eta_db=eta_db, hv_db=-8, correlation=0.3, steady=True
    )
    plates = {"kind": "dihedral", "width_m": 1.5, "height_m": 1.06}
    taken = [
        take(simulator, plates | {"angle_deg": a}, extra=[clutter], frames=4, range_m=1139)
        for a in angles_deg
    ]
    calibration = solve(simulator.description, "rotating_dihedral", taken)
    return judge(simulator, calibration, np.mean([m.report.scr_db for m in taken]))


def distributed_target(seed):
    """The error in dB is the worse of a point target's balance and another surface's level."""
    simulator = make_simulator("chirp35", seed)
    known = {"sigma0_db": -6, "vv_db": 3, "hv_db": -13, "correlation": 0.8, "phase_deg": 10}
    field = take(simulator, {"kind": "surface", **known}, frames=1740, start_m=21.5, stop_m=25)
    calibration = solve(simulator.description, "distributed_target", [field])
    score = judge(simulator, calibration, field.report.looks, absolute=False)
    simulator.scene = Scene(targets=[Surface(sigma0_db=-2, vv_db=-2, hv_db=-7, correlation=0.4)])
    power = 0
    for _ in range(10):
        looked = batch(simulator, 100, calibration)
        matrices = looked.get(RowProfiles.of(looked.chain, looked.chain.cells(21.5, 25))).matrices
        power += (np.abs(matrices) ** 2).mean(axis=(0, 1)) / 10
    off_db = 10 * np.log10(4 * np.pi * power) - np.array([[-2, -9], [-9, -4]])
    return score._replace(error_db=max(score.error_db, np.abs(off_db).max()))


# What each has to reach: dB, degrees, and isolation where one is asked for.
GOALS = {
    isolated_antenna: (0.1, 1, -50),
    coherent_on_receive: (0.1, 1, -50),
    sylvester: (0.1, 1, -50),
    general: (0.1, 1, -50),
    rotating_dihedral: (0.5, 5, None),
    distributed_target: (0.3, 3, None),
}
