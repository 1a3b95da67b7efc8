"""The ``[processing]`` table: the settings that an operator may change while the radar runs.

The same keys serve in ``radar.toml``, over HTTP and as options of ``sinclair process``. A ``Setup``
holds them with a calibration, and the processing chain hands them to the processors in ``dsp``.

The upper bounds on ``padding`` and ``average`` are chosen to bound the memory that a frame or an
average takes. The bound on ``permittivity`` lies above that of water, which is about 80.
"""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from .schema import Schema


class Gate(Schema):
    """A span of range to keep (``pass``) or to remove (``stop``)."""

    start_m: float = Field(description="The range at which the gate starts.")
    stop_m: float = Field(description="The range at which the gate ends.")
    mode: Literal["pass", "stop"] = Field(
        "pass", description='"pass" keeps only the span, and "stop" removes it.'
    )


class Processing(Schema):
    """How a radar's samples are turned into range profiles: the table ``[processing]``.

    An operator may change these settings while the radar runs.
    """

    window: str = Field(
        "hann",
        max_length=40,
        description='The window that lowers the sidelobes in range, such as "hann", '
        '"rectangular", "kaiser 6" or "taylor 35".',
    )
    padding: int = Field(
        1,
        ge=1,
        le=16,
        description="The factor of zero padding, which is the number of range cells in each "
        "resolution cell.",
    )
    average: int = Field(
        1,
        ge=1,
        le=4096,
        description="The number of frames in each coherent average, or in each dwell in Doppler "
        "mode.",
    )
    compression: Literal["division", "matched"] = Field(
        "division",
        description="For a chirp radar: whether to compress each echo by division by the pulse's "
        "spectrum, or with a matched filter.",
    )
    range_law: Literal["off", "inverse", "inverse_square"] | None = Field(
        None,
        description='The spreading loss to take out: "inverse" multiplies amplitudes by the '
        'range, and "inverse_square" by its square. The default is the law of the calibration, '
        'or else "off".',
    )
    doppler: bool = Field(
        False,
        description="Whether Doppler mode is on. Each `average` frames then form a dwell, which "
        "gives velocities.",
    )
    suppress_fixed: bool = Field(
        False,
        description="Whether to remove echoes that stand still (clutter), in Doppler mode and in "
        "the product weather.",
    )
    gate: Gate | None = Field(
        None, description="A span of range to keep, or to remove, before any product is made."
    )
    subtract_background: bool = Field(
        True, description="Whether to subtract the background, if one has been measured."
    )
    drop_bursts: bool = Field(
        True, description="Whether to leave frames that hold interference (RFI) out of averages."
    )
    permittivity: float = Field(
        1.0,
        ge=1,
        le=100,
        description="The relative permittivity of the ice or snow in which ranges are measured. "
        "It is 1 for air.",
    )
    surface_m: float = Field(
        0.0, ge=0, description="The range at which the ice or snow begins, if permittivity is set."
    )
    correct_drift: bool = Field(
        True,
        description="Whether to correct the drift that the calibration's reference reflector "
        "shows. If it is off, the drift is only reported, and widens the intervals.",
    )
    drift_limit_db: float = Field(
        3.0,
        gt=0,
        le=40,
        description="The largest change in the reference reflector's level that passes without a "
        "warning.",
    )
