"""How a product is asked for."""

from __future__ import annotations

from collections.abc import Collection
from typing import Literal

from pydantic import Field

from .errors import InputError
from .schema import Schema


class ProductRequest(Schema):
    """The same names serve as query parameters and as options of ``sinclair process``."""

    product: str = Field("matrices", max_length=40, description="The name of what to make.")
    start_m: float | None = Field(None, description="The nearest range wanted.")
    stop_m: float | None = Field(None, description="The farthest range wanted.")
    calibrated: bool = Field(True, description="False leaves the calibration out.")
    looks: int | None = Field(
        None, ge=1, le=1 << 30, description="Frames (image rows) in each incoherent average."
    )
    range_looks: int | None = Field(
        None, ge=1, le=1 << 30, description="Neighbouring cells (image columns) in each."
    )
    gate_mode: Literal["pass", "stop"] = Field("pass", description="Keep the span, or remove it.")
    fit: Literal["rows", "nine", "coherent"] | None = Field(
        None, description="How a coherent-on-receive radar finds its moments. Unset: by rows."
    )
    confidence: float = Field(0.95, ge=0.5, le=0.9999, description="Of sigma-nought's interval.")
    subtract_noise: bool = Field(True, description="False leaves the noise in, and hides nothing.")
    snr: bool = Field(False, description="Give each cell's noise beside its matrix.")
    turn_deg: float = Field(0, ge=-180, le=180, description="Of the basis, from h towards v.")
    false_alarm_rate: float = Field(
        1e-6, ge=1e-15, le=0.1, description="Of targets, for each resolution cell."
    )
    max_targets: int = Field(16, ge=1, le=1024, description="The rows of targets.")
    row_spacing_m: float | None = Field(None, ge=1e-3, description="Unset: found from the peaks.")
    spreading: Literal["area", "line", "point"] = Field(
        "area", description="Whether a crop row fills the beam both ways, one way or not at all."
    )
    transmit_orientation_deg: float = Field(0, ge=-180, le=180, description="From h.")
    transmit_ellipticity_deg: float = Field(0, ge=-45, le=45, description="0 is linear.")
    receive_orientation_deg: float | None = Field(
        None, ge=-180, le=180, description="Unset: as transmitted."
    )
    receive_ellipticity_deg: float | None = Field(
        None, ge=-45, le=45, description="Unset: as transmitted."
    )

    def request(self) -> ProductRequest:
        """Without the keys that a subclass adds, such as how it is delivered."""
        return ProductRequest(**self.model_dump(include=set(ProductRequest.model_fields)))

    def allow_only(self, options: Collection[str]) -> None:
        """Refuse any other option, which would silently do nothing."""
        for name, field in ProductRequest.model_fields.items():
            if name in ("product", "calibrated", *options) or getattr(self, name) == field.default:
                continue
            takes = f"it takes {', '.join(options)}" if options else "it takes no options"
            raise InputError(f"{name} does not apply to {self.product} here: {takes}")
