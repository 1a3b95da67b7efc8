"""Compile the kernels for the usual sample types and every product, so that none waits later."""

import contextlib
import dataclasses

from sinclair.service import InputError, Processing, Setup
from sinclair.service.campaign import calibrate_simulator
from sinclair.service.processing import Batch, Chain
from sinclair.service.processing.jit_warmup import warm_up
from sinclair.service.processing.products import ProductRequest, make_product
from sinclair.service.processing.products.registry import PRODUCTS
from sinclair.service.processing.stages import RowProfiles, RowSpectra
from sinclair.service.simulator import PRESETS, make_simulator

MODES = (Processing(), Processing(average=4), Processing(average=4, doppler=True))
REQUESTS = [
    *(ProductRequest(product=name) for name in PRODUCTS),
    ProductRequest(snr=True),
]


def warm_radar(name):
    simulator = make_simulator(name)
    calibration = calibrate_simulator(simulator)
    block = simulator.read(8)
    real = block.samples.dtype.kind != "c"
    for processing in MODES[: 3 if simulator.description.radar.keeps_phase else 2]:
        chain = Chain(simulator.description, Setup(processing, calibration))
        for dtype in ("i1", "u1", "i2", "f4", "c8") if real else ("c8",):
            batch = Batch(dataclasses.replace(block, samples=block.samples.astype(dtype)), chain)
            batch.get(RowProfiles.of(chain))
            batch.get(RowSpectra(chain))
        for request in REQUESTS:
            with contextlib.suppress(InputError):  # not every radar gives every product
                product = make_product(request, chain)
                list(product.feed(Batch(block, chain)))
                product.flush()


def warm_products():
    for processing in MODES:
        for request in REQUESTS:
            warm_up(request, processing)


warm_products()
for name in PRESETS:
    warm_radar(name)
