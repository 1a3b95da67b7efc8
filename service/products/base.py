"""What a product is, and how one is asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod

from pydantic import Field

from ..pipeline import Batch, Chain, Output
from ..schema import Schema


class ProductRequest(Schema):
    """The same names serve as query parameters and as options of ``sinclair process``."""

    product: str = Field("matrices", max_length=40)
    start_m: float | None = Field(None, description="The nearest range wanted.")
    stop_m: float | None = Field(None, description="The farthest range wanted.")
    calibrated: bool = Field(True, description="False leaves the active calibration out.")


class Product(ABC):
    """Made for one chain. A change of setup makes a new one, which restarts its averages."""

    framewise: bool = True
    """True if each row depends on its own frames alone, so that frames may be skipped."""

    def __init__(self, request: ProductRequest, chain: Chain) -> None:
        self.request = request
        self.chain = chain

    @abstractmethod
    def feed(self, batch: Batch) -> list[Output]:
        """The results that this batch completes. Batches come in order, perhaps with gaps."""

    def flush(self) -> list[Output]:
        """What is left at the end of the input or before a change, flagged as incomplete."""
        return []
