"""Compiling a product's kernels beforehand, so that a radar's frames never wait for it."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from ...calib import Calibration, Distortion
from ...dsp import SteppedRadar
from ..core.description import Antenna, Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.processing_options import Processing
from ..core.request import ProductRequest
from ..core.setup import Setup
from .batch import Batch
from .chain import Chain
from .products.registry import make_product

_STEPS, _FRAMES = 64, 8


def warm_up(request: ProductRequest, processing: Processing) -> None:
    """Slow once after installing, and free thereafter. Call it off the radar's threads."""
    _run(request.product, request.snr, processing.average > 1, processing.doppler)


@functools.lru_cache(maxsize=256)
def _run(product: str, snr: bool, averaged: bool, doppler: bool) -> None:
    """The kernels are the same for every radar, so the smallest will do."""
    antenna = Antenna(beamwidth_deg=20, height_m=2, incidence_deg=45)
    description = Description(radar=SteppedRadar((9e9, 10e9), _STEPS), antenna=antenna)
    processing = Processing(average=_FRAMES if averaged or doppler else 1, doppler=doppler)
    chain = Chain(description, Setup(processing, Calibration(Distortion(np.eye(2), np.eye(2)))))
    noise = np.random.default_rng(0).standard_normal((_FRAMES, 2, 2, 2 * _STEPS), np.float32)
    raw = RawBlock(noise.view(np.complex64), 0, np.arange(_FRAMES))
    span = {"start_m": 2.0, "stop_m": 4.0} if product in ("response", "rcs") else {}
    with contextlib.suppress(InputError):
        request = ProductRequest.model_validate({"product": product, "snr": snr, **span})
        made = make_product(request, chain)
        list(made.feed(Batch(raw, chain)))
        made.flush()
