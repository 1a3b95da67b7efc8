"""Scattering matrices against range."""

from __future__ import annotations

from ..pipeline import Axis, Batch, Chain, Output
from .base import Product, ProductRequest

POLARIZATIONS = {"receive": Axis(("h", "v")), "transmit": Axis(("h", "v"))}


class Matrices(Product):
    def __init__(self, request: ProductRequest, chain: Chain) -> None:
        super().__init__(request, chain)
        self._cells = chain.cells(request.start_m, request.stop_m)
        self._axes = {"range_m": Axis(chain.processor().range_m[self._cells], "m"), **POLARIZATIONS}

    def feed(self, batch: Batch) -> list[Output]:
        calibrated = self.request.calibrated
        profiles = batch.profiles(self._cells, calibrated)
        return [
            Output(
                product="matrices",
                data=profiles.matrices,
                dims=("frame", *self._axes),
                units=self.chain.units(calibrated),
                axes=self._axes,
                stamp=batch.stamp(profiles.flags, calibrated),
            )
        ]
