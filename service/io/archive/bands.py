"""How one archived series holds several bands.

Each band has range cells of its own, so it has its own files, in a folder beside the other series.
The folder's name is the series' name with the band after it, as in ``sigma0_2000-3000MHz``. A
query names the series and the band, and :func:`name_for_query` finds the folder.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from ...core.errors import InputError
from ...core.request import Band

_UNITS = {"MHz": 10**6, "kHz": 10**3, "Hz": 1}
_NAME = re.compile(r"(.+)_(\d+)-(\d+)(MHz|kHz|Hz)", re.ASCII)


def name_with_band(series: str, band_hz: Band | None) -> str:
    """Return the name of the folder for a band, in the largest unit that gives whole numbers."""
    if band_hz is None:
        return series
    low, high = map(round, band_hz)
    unit, size = next(each for each in _UNITS.items() if low % each[1] == high % each[1] == 0)
    return f"{series}_{low // size}-{high // size}{unit}"


def split_name(name: str) -> tuple[str, Band | None]:
    """Return the series and the band that a folder's name stands for."""
    if (match := _NAME.fullmatch(name)) is None:
        return name, None
    series, low, high, unit = match.groups()
    return series, (float(low) * _UNITS[unit], float(high) * _UNITS[unit])


def name_for_query(name: str, band_hz: Band | None, stored: Iterable[str]) -> str:
    """Return which of the ``stored`` names holds this band of the series ``name``.

    Without a band, that is the series itself, or else its only band. A name that is not stored at
    all comes back unchanged. Raises :class:`InputError` if the series lacks the band.
    """
    bands = {each: split_name(each)[1] for each in stored if name in (each, split_name(each)[0])}
    wanted = name if band_hz is None else name_with_band(split_name(name)[0], band_hz)
    if wanted in bands:
        return wanted
    if not bands or (band_hz is None and len(bands) == 1):
        return next(iter(bands), name)
    listed = [f"{low:.10g},{high:.10g}" for low, high in sorted(filter(None, bands.values()))]
    if not listed:
        raise InputError(f"the series {name} holds only the whole band: leave band_hz out")
    raise InputError(f"the series {name} is kept by band: give band_hz as {' or '.join(listed)}")
