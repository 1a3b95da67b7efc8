"""The tables of ``service.toml`` that say what an unattended service keeps, and for how long.

``[[radars.archive]]`` is a series of a product, ``[radars.record]`` a schedule of raw recordings,
and ``[retention]`` the rule that removes old recordings. The code in ``live/recording/`` acts on
them.
"""

from __future__ import annotations

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.schema import Schema
from ...processing.products import ProductRequest
from ...processing.products.registry import PRODUCTS
from .bands import name_with_band

# A series' name becomes that of a folder, so it has only characters that are safe everywhere.
SERIES_NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
_YEAR_S = 366 * 86400  # A leap year is the chosen limit on every interval here.
_MOST_SERIES = 32  # A chosen limit for each radar, as every series and band costs processing.


class Series(ProductRequest):
    """A product with its options, and how often a row of it is kept."""

    product: str = Field(max_length=40, description="The name of the product to keep.")
    every_s: float = Field(
        ge=0.01,
        le=_YEAR_S,
        description="The length of a row's interval. Intervals start at its multiples, by UTC.",
    )
    name: str | None = Field(
        None,
        pattern=SERIES_NAME_PATTERN,
        description="The name of the series and of its folder. By default, the product's name.",
    )

    @field_validator("product")
    @classmethod
    def _check_product_exists(cls, product: str) -> str:
        if product not in PRODUCTS:
            raise InputError(f"no product is named {product!r}; choose from {', '.join(PRODUCTS)}")
        return product

    @property
    def label(self) -> str:
        """The name of the series' folder: its own name or its product's, and then any band."""
        return name_with_band(self.name or self.product, self.band_hz)

    @model_validator(mode="after")
    def _check_label_fits(self) -> Self:
        if not re.match(SERIES_NAME_PATTERN, self.label):
            raise InputError(f"with its band, the name {self.label} is too long: shorten name")
        return self


def _one_for_each_band(tables: Any) -> Any:
    """Repeat each table whose ``band_hz`` lists several bands, once for each of them."""
    if not isinstance(tables, list | tuple):
        return tables
    repeated = []
    for table in tables:
        bands = table.get("band_hz") if isinstance(table, dict) else None
        if isinstance(bands, list | tuple) and bands and isinstance(bands[0], list | tuple):
            repeated += [table | {"band_hz": band} for band in bands]
        else:
            repeated.append(table)
    return repeated


def _check_names_differ(series: tuple[Series, ...]) -> tuple[Series, ...]:
    # Each series has a folder, and some file systems ignore case.
    labels = [one.label.lower() for one in series]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise InputError(f"two series are called {min(repeated)}: give each a name of its own")
    return series


SeriesList = Annotated[
    tuple[Series, ...],
    Field(max_length=_MOST_SERIES),
    BeforeValidator(_one_for_each_band),
    AfterValidator(_check_names_differ),
]


class RecordConfig(Schema):
    """Raw recording without an operator: always, or in a window of ``for_s`` every ``every_s``."""

    name: str = Field(
        "from the configuration", max_length=200, description="The label of the recordings."
    )
    every_s: float | None = Field(
        None,
        ge=1,
        le=_YEAR_S,
        description="A window starts at each multiple of this time, by UTC. By default, the radar "
        "records all the time.",
    )
    for_s: float | None = Field(None, ge=0.5, le=_YEAR_S, description="The length of each window.")
    offset_s: float = Field(
        0, ge=0, le=_YEAR_S, description="Start each window this long after a multiple of every_s."
    )
    rotate_s: float = Field(3600, ge=1, le=_YEAR_S, description="Go on in a new file this often.")
    rotate_gb: float = Field(
        4, ge=1e-6, le=1e6, description="Go on in a new file when one has about this size."
    )

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        if self.every_s is None or self.for_s is None:
            if self.every_s or self.for_s or self.offset_s:
                raise InputError("a schedule needs both every_s and for_s; with neither, always")
        elif self.for_s > self.every_s:
            raise InputError("for_s is longer than every_s; to record always, leave both out")
        return self

    def window_and_file(self, now_s: float) -> tuple[int, int] | None:
        """Return the numbers of the window and the file for a Unix time, or None between windows.

        A new file is due whenever the pair changes.
        """
        if self.every_s is None or self.for_s is None:
            return 0, int(now_s // self.rotate_s)
        window, into_window_s = divmod(now_s - self.offset_s, self.every_s)
        if into_window_s >= self.for_s:
            return None
        return int(window), int(into_window_s // self.rotate_s)


class Retention(Schema):
    """Which raw recordings are removed, oldest first. With neither key, all are kept."""

    days: float | None = Field(
        None, gt=0, description="Remove a recording this many days after it was last written."
    )
    total_gb: float | None = Field(
        None, gt=0, description="Keep all recordings together under this size. Pinned ones count."
    )
