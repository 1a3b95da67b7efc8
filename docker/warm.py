"""Fill numba's cache while the image is built, so that a new container compiles little.

``docker/install`` runs this script. It makes every product in each mode of processing, first on
the service's own warm-up data, and then on each simulator preset. numba compiles a kernel anew for
each type of sample, so the presets' frames are also processed in the usual types.
"""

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

# The 4 stands for any average. Only a radar that keeps its phase has a Doppler mode.
PLAIN_MODES = (Processing(), Processing(average=4))
MODES = (*PLAIN_MODES, Processing(average=4, doppler=True))
FRAMES = 8  # two whole averages
SAMPLE_TYPES = ("i1", "u1", "i2", "f4", "c8")
REQUESTS = [
    *(ProductRequest(product=name) for name in PRODUCTS),
    ProductRequest(snr=True),
]


def warm_radar(name: str) -> None:
    """Compile the kernels that one simulator preset needs, with a calibration in force."""
    simulator = make_simulator(name)
    calibration = calibrate_simulator(simulator)
    block = simulator.read(FRAMES)
    real = block.samples.dtype.kind != "c"
    for processing in MODES if simulator.description.radar.keeps_phase else PLAIN_MODES:
        chain = Chain(simulator.description, Setup(processing, calibration))
        for dtype in SAMPLE_TYPES if real else ("c8",):
            batch = Batch(dataclasses.replace(block, samples=block.samples.astype(dtype)), chain)
            batch.get(RowProfiles.of(chain))
            batch.get(RowSpectra(chain))
        for request in REQUESTS:
            with contextlib.suppress(InputError):  # not every radar gives every product
                product = make_product(request, chain)
                list(product.feed(Batch(block, chain)))
                product.flush()


def warm_products() -> None:
    """Run the warm-up that the service itself does before a product's first frame."""
    for processing in MODES:
        for request in REQUESTS:
            warm_up(request, processing)


warm_products()
for name in PRESETS:
    warm_radar(name)
