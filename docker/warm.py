"""Compile the kernels for the usual sample types, so that the first start is quick."""

import dataclasses
import sys

from sinclair.dsp import FmcwRadar
from sinclair.service.campaign import calibrate_simulator
from sinclair.service.description import Processing
from sinclair.service.pipeline import Batch, Chain
from sinclair.service.setup import Setup
from sinclair.service.simulator import PRESETS, make_simulator

for name in sys.argv[1:] or PRESETS:
    simulator = make_simulator(name)
    calibration = calibrate_simulator(simulator)
    block = simulator.read(2)
    real = block.samples.dtype.kind != "c"
    for doppler in {False, isinstance(simulator.description.radar, FmcwRadar)}:
        chain = Chain(simulator.description, Setup(Processing(doppler=doppler), calibration))
        for dtype in ("i1", "u1", "i2", "f4", "c8") if real else ("c8",):
            samples = block.samples.astype(dtype)
            batch = Batch(dataclasses.replace(block, samples=samples), chain)
            batch.profiles()
            batch.spectra()
