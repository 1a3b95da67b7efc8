"""The table of products by name, and the catalogue of those that a radar can give.

Streams, the archive and ``sinclair process`` all get their products from :func:`make_product`. A
new product only has to be named in :data:`PRODUCTS` for all three to offer it.
"""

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
from .coherence import Coherence
from .covariance import COVARIANCE_FUNCTIONS, CovarianceProduct, Power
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
    "power": Power,
    "sigma0": SigmaNoughtProduct,
    "sigma0_incidence": SigmaNoughtByIncidence,
    "rcs_angle": RcsByAngle,
    "scan": ScanImage,
    "row_loss": RowLossProduct,
    "coherence": Coherence,
}
NEEDS_DOPPLER = ("velocity", "residual", "doppler_spectrum", "range_doppler", "doppler_moments")
"""The products that exist only in Doppler mode, which ``sinclair process`` turns on for them."""

# The catalogue tries a span of this many cells for a product that needs a gate, or is too large
# over the whole range. It is a chosen width: wide enough for a gate, yet small.
_SAMPLE_CELLS = 16


class ProductInfo(Schema):
    """One product that a radar can give as it is now set up."""

    name: str = Field(description="The name by which to ask for the product.")
    summary: str = Field(description="What the product gives, in one sentence.")
    dims: tuple[str, ...] = Field(
        description="The names of the axes of the product's array, in order."
    )
    units: str = Field(
        description="The units of the values. It is empty if each quantity has units of its own."
    )
    complex: bool = Field(description="Whether the values are complex.")
    level: Level = Field(
        description='How to show the values in dB: 20 log10 of an "amplitude", or 10 log10 of a '
        '"power". A "linear" value is shown as it is.'
    )
    framewise: bool = Field(
        description="True if each frame, or each coherent average, gives a row. False if a row "
        "averages many looks."
    )
    options: tuple[str, ...] = Field(description="The query parameters that the product takes.")
    required: tuple[str, ...] = Field(
        description="The options that a request for the product must give."
    )


def make_product(request: ProductRequest, chain: Chain, offline: bool = False) -> Product:
    """Return the product that a request names, ready for the batches of this chain.

    Raises :class:`InputError` if this radar and setup cannot give what is asked. A stream's
    products are bounded in memory and in work. ``offline`` products, for files, are allowed more,
    and average over all their frames unless ``looks`` is given.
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
    request.allow_only((*product.options, "band_hz"))
    return product


def catalogue(chain: Chain) -> list[ProductInfo]:
    """Return the products that this chain can give, found by trying to make each of them."""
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
