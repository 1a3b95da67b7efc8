"""How a user asks for a product: its name and its options.

The same keys serve as query parameters of a stream, as keys of an archived series, and as options
of ``sinclair process``. ``processing.products.make_product`` turns a request into a product, and
refuses any option that the product does not take.

The bounds on the fields are chosen to refuse values that are meaningless or would exhaust memory.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from .errors import InputError
from .schema import Schema, UtcTime


def _checked_band(value: Any, handler: ValidatorFunctionWrapHandler) -> tuple[float, float]:
    """Validate a band. A query gives it as the text "LOW,HIGH", which may come inside a list."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    try:
        low_hz, high_hz = handler(value.split(",") if isinstance(value, str) else value)
    except ValidationError:
        low_hz = high_hz = 0
    if not 0 <= low_hz < high_hz:
        raise InputError("give the lowest and then the highest frequency in Hz, such as 2e9,3e9")
    return low_hz, high_hz


Band = Annotated[tuple[float, float], WrapValidator(_checked_band)]
"""The lowest and the highest frequency of a part of the band, in Hz."""


class ProductRequest(Schema):
    """The name of a product, and its options. Each product takes only some of the options."""

    product: str = Field(
        "matrices",
        max_length=40,
        description="The name of the product to make, such as matrices, rcs, covariance or sigma0.",
    )
    start_m: float | None = Field(
        None,
        description="The nearest range wanted. For response and rcs it is the start of the gate.",
    )
    stop_m: float | None = Field(
        None,
        description="The farthest range wanted. For response and rcs it is the end of the gate.",
    )
    calibrated: bool = Field(
        True, description="Whether to apply the calibration. False gives uncalibrated values."
    )
    band_hz: Band | None = Field(
        None,
        description="The lowest and the highest frequency of the part of the radar's band to use. "
        "In a query, write it as 2e9,3e9. The default is the whole band.",
    )
    looks: int | None = Field(
        None,
        ge=1,
        le=1 << 30,
        description="How many frames, or coherent averages of frames, go into each incoherent "
        "(multilook) average. The default is all of a file, or at least 16 on a stream. For an "
        "image it counts rows, and the default is 4.",
    )
    stack: int = Field(
        1,
        ge=1,
        le=1 << 30,
        description="For averaged products: how many frames to add coherently before taking "
        "powers. It lowers the noise under a scene that stands still, such as deep ice. Each stack "
        "is then one look, or for coherence one row.",
    )
    range_looks: int | None = Field(
        None,
        ge=1,
        le=1 << 30,
        description="How many neighbouring range cells go into each incoherent average. The "
        "default is 1, or the whole span for signature. For an image it counts columns, and the "
        "default is 4.",
    )
    gate_mode: Literal["pass", "stop"] = Field(
        "pass",
        description='For response: "pass" keeps the span from start_m to stop_m, and "stop" '
        "removes it.",
    )
    fit: Literal["rows", "nine", "coherent"] | None = Field(
        None,
        description='How a coherent-on-receive radar finds its second moments. "rows", the '
        'default, fits all 16 entries of the Mueller matrix, and "nine" fits the nine of a '
        'reciprocal target. "coherent" uses the scattering matrices, which suits only a steady '
        "target.",
    )
    confidence: float = Field(
        0.95,
        ge=0.5,
        le=0.9999,
        description="For sigma0 and coherence: the probability that the confidence interval "
        "holds the true value.",
    )
    footprint: Literal["echo", "stated"] = Field(
        "echo",
        description='For sigma0: "echo" finds the span of the surface in the data, and "stated" '
        "takes it from [antenna].",
    )
    subtract_noise: bool = Field(
        True, description="Whether to subtract the noise floor, and hide whatever lies under it."
    )
    snr: bool = Field(
        False, description="For matrices: whether to give each cell's noise floor too, as noise_db."
    )
    interval: bool = Field(
        False,
        description="For matrices: whether to give the 95 % interval of each element's level too, "
        "as low_db and high_db, with snr_db and noise_db.",
    )
    turn_deg: float = Field(
        0,
        ge=-180,
        le=180,
        description="The angle by which to turn the polarization basis about the line of sight, "
        "from h towards v.",
    )
    false_alarm_rate: float = Field(
        1e-6,
        ge=1e-15,
        le=0.1,
        description="For targets: the probability that noise in one resolution cell is taken for "
        "a target.",
    )
    max_targets: int = Field(
        16, ge=1, le=1024, description="For targets: the most targets to report in each row."
    )
    against: Literal["previous", "pinned"] = Field(
        "previous",
        description='For coherence: whether each row is compared with the "previous" row at its '
        'pointing, or with one "pinned" row.',
    )
    pin_time: UtcTime | None = Field(
        None,
        description="For coherence against a pinned row: the first row at or after this time is "
        "pinned, and earlier rows are NaN. By default the very first row is pinned.",
    )
    row_spacing_m: float | None = Field(
        None,
        ge=1e-3,
        description="For row_loss: the distance between the crop's rows. By default it is found "
        "from the peaks of the profile.",
    )
    spreading: Literal["area", "line", "point"] = Field(
        "area",
        description='For row_loss: whether a row of the crop fills the beam both ways ("area"), '
        'one way ("line") or not at all ("point").',
    )
    transmit_orientation_deg: float = Field(
        0,
        ge=-180,
        le=180,
        description="For synthesis: the orientation of the transmitted polarization, measured "
        "from h.",
    )
    transmit_ellipticity_deg: float = Field(
        0,
        ge=-45,
        le=45,
        description="For synthesis: the ellipticity of the transmitted polarization. 0 is "
        "linear, and ±45 is circular.",
    )
    receive_orientation_deg: float | None = Field(
        None,
        ge=-180,
        le=180,
        description="For synthesis: the orientation of the received polarization. The default is "
        "the transmitted orientation.",
    )
    receive_ellipticity_deg: float | None = Field(
        None,
        ge=-45,
        le=45,
        description="For synthesis: the ellipticity of the received polarization. The default is "
        "the transmitted ellipticity.",
    )

    def request(self) -> ProductRequest:
        """Return the request without the keys that a subclass adds, such as how to deliver it."""
        return ProductRequest(**self.model_dump(include=set(ProductRequest.model_fields)))

    def allow_only(self, options: Collection[str]) -> None:
        """Refuse any option that is set but is not among ``options``, since it would do nothing."""
        for name, field in ProductRequest.model_fields.items():
            if name in ("product", "calibrated", *options) or getattr(self, name) == field.default:
                continue
            takes = f"it takes {', '.join(options)}" if options else "it takes no options"
            raise InputError(f"{name} does not apply to {self.product} here: {takes}")
