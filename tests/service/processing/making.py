"""Raw frames through the pipeline and one product."""

import dataclasses

import numpy as np

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import SteppedRadar
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Pipeline
from sinclair.service.processing.products import ProductRequest, make_product
from sinclair.service.simulator import Scene, make_simulator
from tests.models.physics import round_trip, stepped_cell_m

RADAR = SteppedRadar((9e9, 10e9), 64, full_scale=100.0)
ANALYSER = Description(radar=RADAR)
CELL_M = stepped_cell_m(64, 1e9)
PERFECT = Calibration(Distortion(np.eye(2), np.eye(2)), created=None)


def sweeps(matrices, range_m=20 * CELL_M, sequence=0):
    """What an ideal analyser sees of one point with ``matrices[frame, 2, 2]``."""
    delay = round_trip(RADAR.frequency_hz, range_m)
    samples = (np.asarray(matrices).swapaxes(1, 2)[..., None] * delay).astype(np.complex64)
    return RawBlock(samples, sequence, (sequence + np.arange(len(samples))) * 1000)


def speckle(frames, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((frames, 2, 2)) + 1j * rng.standard_normal((frames, 2, 2))


def outputs(blocks, description=ANALYSER, calibration=PERFECT, offline=True, **options):
    processing = {key: options.pop(key) for key in Processing.model_fields if key in options}
    pipeline = Pipeline(description, Setup(Processing(**processing), calibration))
    product = make_product(ProductRequest(**options), pipeline.chain, offline)
    made = [
        out for block in blocks for batch in pipeline.push(block) for out in product.feed(batch)
    ]
    return (
        made + [out for batch in pipeline.flush() for out in product.feed(batch)] + product.flush()
    )


@dataclasses.dataclass
class Watched:
    """Frames of a simulated radar, for any number of products."""

    simulator: object
    blocks: list

    def make(self, **options):
        options.setdefault("calibration", self.simulator.truth())
        options.setdefault("description", self.simulator.description)
        return outputs(self.blocks, **options)

    def one(self, **options):
        return self.make(**options)[0]


def watch(name, frames, *targets, random_phase=False, **hardware):
    scene = Scene(targets=targets, random_phase=random_phase)
    simulator = make_simulator(name, scene=scene, **hardware)
    return Watched(simulator, list(simulator.blocks(frames)))


def named(output, row=0):
    """One row's values by the label of their quantity."""
    axis = list(output.form.axes).index("quantity")
    values = np.moveaxis(output.data[row], axis, 0)
    return dict(zip(output.form.axes["quantity"].values, values, strict=True))


def db(power):
    return 10 * np.log10(power)


def with_budget(calibration=PERFECT, gain_db=0.0, leakage_db=-120.0):
    """Return the calibration with a stated uncertainty, which by default is next to none."""
    budget = {
        "interval_db": dict.fromkeys(("hh", "hv", "vh", "vv"), gain_db),
        "leakage_db": leakage_db,
        "terms": [],
    }
    return dataclasses.replace(calibration, report={"uncertainty": budget})
