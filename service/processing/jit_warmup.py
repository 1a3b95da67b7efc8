"""Compiles a product's numba kernels beforehand, so that a radar's frames never wait for them.

The live service calls :func:`warm_up` before it opens a stream or changes a radar's processing.
That makes the product once, from a few frames of noise of a tiny made-up radar. A kernel is
compiled for its types and not for its sizes, so the real radar then finds it ready.
"""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from ...calib import Calibration, Distortion
from ...dsp import SteppedRadar
from ...dsp.checks import ELEMENTS
from ..core.antenna import Antenna
from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.processing_options import Processing
from ..core.request import ProductRequest
from ..core.setup import Setup
from .batch import Batch
from .chain import Chain
from .products.registry import make_product

# The made-up radar has enough cells, and enough frames in an average, for the test for RFI to run
# too, which takes 48 cells and 4 frames.
_STEPS, _FRAMES = 64, 8
# There are under 32 products, and each has 8 combinations of the three switches.
_WARM_UPS_REMEMBERED = 32 * 8
# The made-up calibration states an uncertainty, since the kernels of the intervals need one to run.
_BUDGET = {"interval_db": dict.fromkeys(ELEMENTS, 1.0), "leakage_db": -40.0, "terms": []}
_CALIBRATION = Calibration(Distortion(np.eye(2), np.eye(2)), report={"uncertainty": _BUDGET})


def warm_up(request: ProductRequest, processing: Processing) -> None:
    """Compile the kernels that this request needs under these processing settings.

    The first call after installing is slow, and later ones cost almost nothing. Do not call this on
    a radar's own threads.
    """
    _make_once(
        request.product, request.snr or request.interval, processing.average > 1, processing.doppler
    )


@functools.lru_cache(maxsize=_WARM_UPS_REMEMBERED)
def _make_once(product: str, snr: bool, averaged: bool, doppler: bool) -> None:
    """Make the product from noise. The arguments are the choices that decide which kernels run."""
    antenna = Antenna(beamwidth_deg=20, height_m=2, incidence_deg=45)
    description = Description(radar=SteppedRadar((9e9, 10e9), _STEPS), antenna=antenna)
    processing = Processing(average=_FRAMES if averaged or doppler else 1, doppler=doppler)
    chain = Chain(description, Setup(processing, _CALIBRATION))
    noise = np.random.default_rng(0).standard_normal((_FRAMES, 2, 2, 2 * _STEPS), np.float32)
    raw = RawBlock(noise.view(np.complex64), 0, np.arange(_FRAMES))
    # These two products need a gate. The made-up radar reaches 9.4 m.
    span = {"start_m": 2.0, "stop_m": 4.0} if product in ("response", "rcs") else {}
    with contextlib.suppress(InputError):  # the made-up radar cannot give every product
        request = ProductRequest.model_validate({"product": product, "interval": snr, **span})
        made = make_product(request, chain)
        list(made.feed(Batch(raw, chain)))
        made.flush()
