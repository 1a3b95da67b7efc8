"""The products: the named results that a stream's client or ``sinclair process`` can ask for.

``registry`` lists them by name. ``base`` says what every product is, and ``multilook`` adds what
those that average many looks share. Each of the other modules holds one product, or a family.
"""

from ...core.request import ProductRequest
from .base import Product
from .registry import ProductInfo, catalogue, make_product

__all__ = ["Product", "ProductInfo", "ProductRequest", "catalogue", "make_product"]
