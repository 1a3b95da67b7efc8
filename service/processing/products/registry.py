"""The products by name, and which of them a radar has."""

from __future__ import annotations

import difflib

from pydantic import Field

from ...core.errors import InputError
from ...core.request import ProductRequest
from ...core.result import Level
from ...core.schema import Schema
from ...core.user_errors import as_input_error
from ..chain import Chain
from .base import Product
from .by_pointing import RcsByAngle, SigmaNoughtByIncidence
from .covariance import COVARIANCE_FUNCTIONS, CovarianceProduct
from .doppler import (
    DopplerMomentsProduct,
    DopplerSpectrumProduct,
    RangeDopplerProduct,
    ResidualProduct,
    VelocityProduct,
)
from .matrices import Matrices, Response, SceneSpectra
from .point import Point
from .rcs import Rcs
from .row_loss import RowLossProduct
from .scan import ScanImage
from .sigma0 import SigmaNoughtProduct
from .targets import TargetsProduct
from .weather import Weather

PRODUCTS: dict[str, type[Product]] = {
    "matrices": Matrices,
    "spectra": SceneSpectra,
    "response": Response,
    "rcs": Rcs,
    "point": Point,
    "velocity": VelocityProduct,
    "residual": ResidualProduct,
    "doppler_spectrum": DopplerSpectrumProduct,
    "range_doppler": RangeDopplerProduct,
    "doppler_moments": DopplerMomentsProduct,
    "targets": TargetsProduct,
    "weather": Weather,
    **dict.fromkeys(COVARIANCE_FUNCTIONS, CovarianceProduct),
    "sigma0": SigmaNoughtProduct,
    "sigma0_incidence": SigmaNoughtByIncidence,
    "rcs_angle": RcsByAngle,
    "scan": ScanImage,
    "row_loss": RowLossProduct,
}
NEEDS_DOPPLER = ("velocity", "residual", "doppler_spectrum", "range_doppler", "doppler_moments")
_SAMPLE_CELLS = 16


class ProductInfo(Schema):
    """One product that a radar can give as it is now set up."""

    name: str
    summary: str
    dims: tuple[str, ...]
    units: str = Field(description="Empty if each quantity has its own.")
    complex: bool
    level: Level = Field(description="In dB, an amplitude is 20 log10 and a power is 10 log10.")
    framewise: bool = Field(description="One row for each frame, not for each average of looks.")
    options: tuple[str, ...] = Field(description="The query parameters that it takes.")
    required: tuple[str, ...]


def make_product(request: ProductRequest, chain: Chain, offline: bool = False) -> Product:
    """Raises :class:`InputError` if this radar and setup cannot give what is asked.

    A stream's products are bounded in memory and work. ``offline`` ones are allowed more, and
    average over everything unless ``looks`` is given.
    """
    if request.product not in PRODUCTS:
        near = difflib.get_close_matches(request.product, PRODUCTS, n=1)
        raise InputError(
            f"no product is named {request.product!r}"
            + (f" (did you mean {near[0]}?)" if near else "")
            + f"; choose from {', '.join(PRODUCTS)}"
        )
    with as_input_error():
        product = PRODUCTS[request.product](request, chain, offline)
    request.allow_only(product.options)
    return product


def catalogue(chain: Chain) -> list[ProductInfo]:
    """Each product that can be made, over the whole range or else over a short span of it."""
    range_m = chain.processor.range_m
    middle = chain.medium.from_air(range_m)[len(range_m) // 2 :][:_SAMPLE_CELLS]
    spans: tuple[dict[str, float], ...] = ({}, {"start_m": middle[0], "stop_m": middle[-1]})
    found = []
    for name in PRODUCTS:
        for span in spans:
            try:
                product = make_product(ProductRequest(product=name, **span), chain)
            except InputError:
                continue
            found.append(_describe(product))
            break
    return found


def _describe(product: Product) -> ProductInfo:
    return ProductInfo(
        name=product.request.product,
        summary=product.summary,
        dims=("frame", *product.form.axes),
        units=product.form.units,
        complex=product.form.complex,
        level=product.form.level,
        framewise=product.framewise,
        options=product.options,
        required=product.required,
    )
