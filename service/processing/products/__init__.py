"""Named results that a stream client or ``sinclair process`` can ask for."""

from ...core.request import ProductRequest
from .base import Product
from .registry import ProductInfo, catalogue, make_product

__all__ = ["Product", "ProductInfo", "ProductRequest", "catalogue", "make_product"]
