"""The tables of ``service.toml`` that say what is kept, and for how long."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.schema import Schema
from ...processing.products import ProductRequest
from ...processing.products.registry import PRODUCTS

SERIES_NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
_YEAR_S = 366 * 86400


class Series(ProductRequest):
    """A product with its options, and how often a row of it is kept."""

    product: str = Field(max_length=40)
    every_s: float = Field(ge=0.01, le=_YEAR_S, description="Intervals start at its multiples.")
    name: str | None = Field(None, pattern=SERIES_NAME_PATTERN, description="Unset: the product's.")

    @field_validator("product")
    @classmethod
    def _known(cls, product: str) -> str:
        if product not in PRODUCTS:
            raise InputError(f"no product is named {product!r}; choose from {', '.join(PRODUCTS)}")
        return product

    @property
    def label(self) -> str:
        return self.name or self.product


def _distinct(series: tuple[Series, ...]) -> tuple[Series, ...]:
    # Each has a folder, and some file systems ignore case.
    labels = [one.label.lower() for one in series]
    if twice := {label for label in labels if labels.count(label) > 1}:
        raise InputError(f"two series are called {min(twice)}: give each a name of its own")
    return series


SeriesList = Annotated[tuple[Series, ...], Field(max_length=32), AfterValidator(_distinct)]


class RecordConfig(Schema):
    """Raw recording without an operator: always, or ``for_s`` out of ``every_s``."""

    name: str = Field("from the configuration", max_length=200)
    every_s: float | None = Field(None, ge=1, le=_YEAR_S, description="Unset: always.")
    for_s: float | None = Field(None, ge=0.5, le=_YEAR_S)
    offset_s: float = Field(0, ge=0, le=_YEAR_S, description="After each multiple of every_s.")
    rotate_s: float = Field(3600, ge=1, le=_YEAR_S, description="A new file at each multiple.")
    rotate_gb: float = Field(4, ge=1e-6, le=1e6, description="And whenever one is this large.")

    @model_validator(mode="after")
    def _whole_schedule(self) -> Self:
        if self.every_s is None or self.for_s is None:
            if self.every_s or self.for_s or self.offset_s:
                raise InputError("a schedule needs both every_s and for_s; with neither, always")
        elif self.for_s > self.every_s:
            raise InputError("for_s is longer than every_s; to record always, leave both out")
        return self

    def window_and_file(self, now_s: float) -> tuple[int, int] | None:
        """Which window and which of its files this time falls in; None between two windows."""
        if self.every_s is None or self.for_s is None:
            return 0, int(now_s // self.rotate_s)
        window, into_s = divmod(now_s - self.offset_s, self.every_s)
        return (int(window), int(into_s // self.rotate_s)) if into_s < self.for_s else None


class Retention(Schema):
    """Which raw recordings are removed. With neither key, none is."""

    days: float | None = Field(None, gt=0, description="Since a recording was last written.")
    total_gb: float | None = Field(None, gt=0, description="Of all recordings, pinned ones too.")
