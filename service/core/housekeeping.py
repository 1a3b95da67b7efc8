"""Housekeeping values, such as temperatures: what their names and numbers may be.

A value travels on the block of frames, as one number for each frame. It is NaN where the sensor
had no fresh reading. A product gives each row the mean over that row's frames, in the extra
``housekeeping``, whose axis ``sensor`` has the names. The names are only ever labels on that axis,
so they cannot collide with the name of a column or a variable in any file.
"""

from __future__ import annotations

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from .errors import InputError

HOUSEKEEPING = "housekeeping"
"""The name of the extra."""
SENSOR_DIM = "sensor"
"""The name of the extra's axis."""
MOST_SENSORS = 64
"""A chosen limit for one radar, since every sensor adds a number to every row."""
LARGEST_VALUE = 1e30
"""A chosen limit, far past any sensor's values and well within the float32 that stores them."""

# A name goes into CSV headings, NetCDF variables and alarms, so it has only characters that are
# safe in all of those.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")


def _checked_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.60} cannot name a housekeeping value: use up to 40 ASCII letters, digits "
            "and underscores, starting with a letter, as in air_temperature_c"
        )
    return name


SensorName = Annotated[str, AfterValidator(_checked_name)]
SensorValue = Annotated[float, Field(strict=True, ge=-LARGEST_VALUE, le=LARGEST_VALUE)] | None
"""One reading as JSON gives it. Null says that the sensor has no reading."""
