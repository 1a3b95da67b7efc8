"""Named results that a stream client or ``sinclair process`` can ask for."""

from .base import Product
from .registry import ProductInfo, catalogue, make_product
from .request import ProductRequest
from .warming import warm_up

__all__ = ["Product", "ProductInfo", "ProductRequest", "catalogue", "make_product", "warm_up"]
