"""Named results that a stream client or ``sinclair process`` can ask for."""

from ...core.request import ProductRequest
from ..jit_warmup import warm_up
from .base import Product
from .registry import ProductInfo, catalogue, make_product

__all__ = ["Product", "ProductInfo", "ProductRequest", "catalogue", "make_product", "warm_up"]
