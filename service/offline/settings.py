"""What to do with each recording."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...calib import Calibration
from ..core.description import Description, load_description
from ..core.errors import InputError
from ..core.processing_options import Processing
from ..core.schema import validate
from ..io.calibration_file import load_calibration
from ..processing.products import ProductRequest
from ..processing.products.registry import NEEDS_DOPPLER

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]


def as_paths(paths: Paths) -> tuple[Path, ...]:
    return tuple(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))


@dataclass(frozen=True, eq=False)
class Settings:
    """Checked, with its small files read and its paths absolute, so that it can go to a worker."""

    request: ProductRequest
    description: Description | None
    calibration: Calibration | None
    processing: Mapping[str, Any]
    """Only what was set, since the rest stays as recorded."""
    background: tuple[Path, ...]
    frames: tuple[int, int | None]
    recorded: bool
    read: tuple[Path, ...]
    """The files that these came from."""
    band: str | None = None
    """Of an image that has several."""

    @classmethod
    def make(
        cls,
        *,
        radar: PathLike | Description | None = None,
        calibration: PathLike | Calibration | None = None,
        background: Paths = (),
        frames: tuple[int, int | None] = (0, None),
        recorded: bool = True,
        band: str | None = None,
        **options: Any,
    ) -> Settings:
        read = tuple(Path(p) for p in (radar, calibration) if isinstance(p, str | os.PathLike))
        if isinstance(radar, str | os.PathLike):
            radar = load_description(Path(radar))
        if isinstance(calibration, str | os.PathLike):
            calibration = load_calibration(Path(calibration))
        theirs = {key: options.pop(key) for key in Processing.model_fields if key in options}
        known = (*Processing.model_fields, "radar", "calibration", "background", "frames")
        request = validate(ProductRequest, options, "options", also=known)
        processing = {} if radar is None else radar.processing.model_dump(exclude_unset=True)
        if request.product in NEEDS_DOPPLER:
            processing.pop("doppler", None)  # only an option can keep it off
        processing |= validate(Processing, theirs, "options").model_dump(exclude_unset=True)
        if calibration is not None and not request.calibrated:
            raise InputError("a calibration is given, and also left out: choose one")
        start, stop = frames
        if start < 0 or (stop is not None and stop <= start):
            raise InputError(f"frames must run forward from 0 or later, not from {start} to {stop}")
        empty = tuple(path.absolute() for path in as_paths(background))
        return cls(request, radar, calibration, processing, empty, frames, recorded, read, band)

    def span(self, count: int, name: str, what: str) -> tuple[int, int]:
        """The frames, or rows, that are wanted of an input that has ``count``."""
        start, stop = self.frames
        if start >= count:
            raise InputError(
                f"{name} has {count} {what}" + f", so none from {start} on" * bool(start)
            )
        return start, count if stop is None else min(stop, count)
