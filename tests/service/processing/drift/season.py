"""Calibrates the drifting radars of ``tests.models.drift``, and runs products on their frames."""

import functools

import numpy as np

from sinclair.service import Description, Setup
from sinclair.service.campaign import Step, measure, solve
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.result import concatenate
from sinclair.service.processing import Pipeline
from sinclair.service.processing.products import ProductRequest, make_product
from tests.models import drift, targets, trial_radars
from tests.models.physics import INDEX

KINDS = ("Stepped", "Chirp", "Switched", "Polarizer", "CoherentOnReceive")
CALIBRATED_NS = 1_750_000_000 * 10**9
HOUR_NS = 3600 * 10**9
WIRE = targets.wire_target(30)


def new_site(kind, **options):
    faults = {} if kind == "Polarizer" else {"cables": np.array([0.0, 1.1, 0.0, -0.6])}
    return drift.Site(getattr(trial_radars, kind)(np.random.default_rng(3), -27, faults), **options)


def block(samples, first_ns=CALIBRATED_NS, period_ns=10**7, sequence=0, pointing_deg=None):
    pointing = None if pointing_deg is None else np.radians([pointing_deg] * len(samples))
    return RawBlock(samples, sequence, first_ns + period_ns * np.arange(len(samples)), pointing)


def scenes_of(site, method):
    """Return each step of a campaign with the echoes that it records."""
    range_m = site.radar.range_m

    def step(name, target, echo, **keys):
        return Step(name=name, target=target, range_m=range_m, **keys), [(echo, range_m)]

    def known(name, matrix):
        values = {name: complex(matrix[place]) for name, place in INDEX.items() if matrix[place]}
        target = {"kind": "matrix"} | {
            element: [10 * np.log10(4 * np.pi * abs(value) ** 2), np.angle(value, deg=True)]
            for element, value in values.items()
        }
        return step(name, target, targets.fixed(matrix))

    steps = [known("sphere", 0.3 * np.eye(2))]
    if method == "coherent_on_receive":
        steps += [step("grid", {"kind": "depolarizer"}, targets.fixed(0.4 * targets.wire(25)))]
    elif method == "general":
        steps += [known(f"dihedral-{deg}", 0.3 * targets.dihedral(deg)) for deg in (0, 22.5)]
    reference = Step(name="reference", target={"kind": "reference"}, range_m=site.reflector_m)
    return [*steps, (reference, [site.reflector])]


def calibrate(site, method=None, warmth=0.0, scenes=None, at_ns=CALIBRATED_NS, **options):
    description = Description.from_table(site.radar.table)
    method = method or ("coherent_on_receive" if "states" in site.radar.table else "general")

    def taken_of(step, echoes, background=None):
        frames = [block(site.record(echoes, warmth), at_ns)]
        return measure(description, Setup(), frames, step, background)

    empty = taken_of(Step(name="background", target={"kind": "background"}), [])
    taken = [taken_of(*scene, empty) for scene in scenes or scenes_of(site, method)]
    return solve(description, method, taken, **options)


@functools.cache
def _calibration(kind):
    return calibrate(new_site(kind))


def calibrated(kind):
    """Return a fresh site, and the calibration that its radar was given."""
    return new_site(kind), _calibration(kind)


def run(site, calibration, blocks, processing=None, tables=None, **request):
    """Return all the rows that a product makes of the blocks."""
    description = Description.from_table(site.radar.table | (tables or {}))
    pipeline = Pipeline(description, Setup(Processing(**processing or {}), calibration))
    product = make_product(ProductRequest(**request), pipeline.chain, offline=True)
    batches = [batch for each in blocks for batch in pipeline.push(each)] + pipeline.flush()
    return concatenate([*(r for batch in batches for r in product.feed(batch)), *product.flush()])


def wire_error_db(site, result):
    """Return ``[row, 2, 2]``: how far the matrices' level at the stand is from the wire's."""
    range_m = result.form.axes["range_m"].values
    cells = np.abs(range_m - site.radar.range_m) < 4.5 * (range_m[1] - range_m[0])
    power = (np.abs(result.data[:, cells]) ** 2).sum(axis=1) / 1.5  # a Hann window's width
    return 10 * np.log10(power / np.abs(WIRE(np.ones(1))[0]) ** 2)


def codes(result):
    return [warning.code for warning in result.warnings]
