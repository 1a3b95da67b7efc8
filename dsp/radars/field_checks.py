"""Checks, defaults and metadata for the fields that several kinds of radar have.

A radar is a frozen dataclass whose fields are the keys of ``radar.toml``. Its ``__post_init__``
checks each field with these functions, and stores it as a plain value. A calibration is tied to the
values of the fields, except for those that are marked ``FREE`` or ``ADDED``.
"""

from __future__ import annotations

from typing import Any

from ..capabilities import BaseRadar, iq_receivers
from ..checks import as_array, distance, finite, is_one_of, names, positive, whole
from ..errors import RadarInputError

FREE = {"free": True}
"""The metadata of a field that can change without making a calibration invalid."""
ADDED = {"added": True}
"""The metadata of a field that ties a calibration only if it is set.

Calibrations that were stored before the field existed then stay valid.
"""
DEFAULT_SWEEP_S = 0.01
"""The time of a stepped sweep if the user states none. It is a placeholder, not a measurement."""
TIME_TOLERANCE = 1e-6
"""The relative error that a stated time may have, because it was typed to about seven digits."""
PAUSE_RATIO = 1.01
"""Frames have a pause between them if their period is over this multiple of their duration.

The margin of 1 % is a chosen allowance for a frame rate that was rounded.
"""

# A chosen limit, which refuses a mistyped number before memory is allocated for it.
_MAX_STEPS = 1 << 20
# A band may end at exactly half the sample rate, so the comparison allows for rounding.
_NYQUIST_TOLERANCE = 1e-12
# Chosen limits on an I/Q imbalance, far beyond any working receiver's. At 90°, Q would repeat I.
_MAX_IQ_GAIN_DB, _MAX_IQ_PHASE_DEG = 10, 45


def store_fields(radar: Any, **values: Any) -> None:
    """Put the checked ``values`` into a frozen radar, and check the fields that all kinds have."""
    values["range_offset_m"] = distance("range_offset_m", radar.range_offset_m)
    if radar.full_scale is not None:
        values["full_scale"] = positive("full_scale", radar.full_scale)
    if not is_one_of(radar.kind, [type(radar).kind]):
        raise RadarInputError(f"kind must be {type(radar).kind!r}, not {radar.kind!r}")
    for name, value in values.items():
        object.__setattr__(radar, name, value)
    store_iq_imbalance(radar)


def store_iq_imbalance(radar: BaseRadar) -> None:
    """Check a frozen radar's ``iq_imbalance`` against its receivers, and store it as tuples."""
    if (given := radar.iq_imbalance) is None:
        return
    receivers = iq_receivers(radar)
    if as_array("iq_imbalance", given).shape != (receivers, 2):
        raise RadarInputError(
            f"iq_imbalance must be one pair [gain_db, phase_deg] for each of the {receivers} "
            f"receivers, not {given!r}"
        )
    pairs = tuple((finite("iq_imbalance", db), finite("iq_imbalance", deg)) for db, deg in given)
    if any(abs(db) > _MAX_IQ_GAIN_DB or abs(deg) > _MAX_IQ_PHASE_DEG for db, deg in pairs):
        raise RadarInputError(
            f"iq_imbalance must be within ±{_MAX_IQ_GAIN_DB} dB and ±{_MAX_IQ_PHASE_DEG}°, "
            f"not {given!r}"
        )
    object.__setattr__(radar, "iq_imbalance", pairs)


def check_band(band_hz: Any) -> tuple[float, float]:
    """Return ``band_hz`` as two finite frequencies, the lower one first."""
    try:
        low, high = band_hz
    except (TypeError, ValueError):
        raise RadarInputError(f"band_hz must be two frequencies, not {band_hz!r}") from None
    if finite("band_hz", low) >= finite("band_hz", high):
        raise RadarInputError(f"band_hz must go from low to high, not from {low:g} to {high:g}")
    return float(low), float(high)


def is_past_nyquist(band_hz: tuple[float, float], sample_rate_hz: float) -> bool:
    """Return whether either edge of a band lies further from 0 Hz than half the sample rate."""
    return max(abs(edge) for edge in band_hz) > sample_rate_hz / 2 * (1 + _NYQUIST_TOLERANCE)


def check_receivers(channels: Any, *others: str) -> tuple[str, ...]:
    """Return the checked ``channels``, which must include h or v and may include ``others``."""
    found = names("channels", channels, ("h", "v", *others, "unused"))
    if "h" not in found and "v" not in found:
        raise RadarInputError('channels must have a receiver: "h", "v" or both')
    return found


def check_steps(band_hz: Any, steps: Any, sweep_s: Any) -> dict[str, Any]:
    """Return the checked fields of a stepped-frequency sweep, by name."""
    band = check_band(band_hz)
    if band[0] < 0:
        raise RadarInputError(f"band_hz is in radio frequency and cannot start at {band[0]:g}")
    return {
        "band_hz": band,
        "steps": whole("steps", steps, 2, _MAX_STEPS),
        "sweep_s": positive("sweep_s", sweep_s),
    }
