"""Named results that a stream client or ``sinclair process`` can ask for."""

from ..errors import InputError
from ..pipeline import Chain
from .base import Product, ProductRequest
from .matrices import Matrices

__all__ = ["Product", "ProductRequest", "make_product"]

_PRODUCTS = {"matrices": Matrices}


def make_product(request: ProductRequest, chain: Chain) -> Product:
    """Raises :class:`InputError` if this radar and setup cannot give what is asked."""
    if request.product not in _PRODUCTS:
        raise InputError(f"no product is named {request.product!r}; choose from {[*_PRODUCTS]}")
    return _PRODUCTS[request.product](request, chain)
