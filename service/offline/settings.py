"""The options of ``process``, checked once and then applied to every input.

:meth:`Settings.make` sorts the user's keywords into a product request, processing settings and the
rest, and reads the radar's description and the calibration from their files. The docstring of
``process`` says what each option means.
"""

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
    """Return one path, or a sequence of paths, as a tuple."""
    return tuple(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))


@dataclass(frozen=True, eq=False)
class Settings:
    """Checked options, complete enough to be sent to a worker in another process."""

    request: ProductRequest
    description: Description | None
    """The radar. None if each recording is to give its own."""
    calibration: Calibration | None
    """The calibration that replaces any recorded one."""
    processing: Mapping[str, Any]
    """Only the keys of ``[processing]`` that were set, since the others stay as recorded."""
    background: tuple[Path, ...]
    """The absolute paths of a recording of the empty scene, if one was given."""
    frames: tuple[int, int | None]
    """The first frame wanted, and the frame after the last. None stands for the end."""
    recorded: bool
    """Whether to use the setups that are stored in a recording."""
    source_files: tuple[Path, ...]
    """The files that the radar and the calibration came from, which no output may replace."""
    band: str | None = None
    """The band to read from an image that has several."""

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
        """Check the options of ``process``, and read the files that they name."""
        files = tuple(Path(p) for p in (radar, calibration) if isinstance(p, str | os.PathLike))
        if isinstance(radar, str | os.PathLike):
            radar = load_description(Path(radar))
        if isinstance(calibration, str | os.PathLike):
            calibration = load_calibration(Path(calibration))
        given = {key: options.pop(key) for key in Processing.model_fields if key in options}
        known = (*Processing.model_fields, "radar", "calibration", "background", "frames")
        request = validate(ProductRequest, options, "options", also=known)
        processing = _processing_keys(radar, given, request.product)
        if calibration is not None and not request.calibrated:
            raise InputError("a calibration is given, and also left out: choose one")
        start, stop = frames
        if start < 0 or (stop is not None and stop <= start):
            raise InputError(f"frames must run forward from 0 or later, not from {start} to {stop}")
        empty = tuple(path.absolute() for path in as_paths(background))
        return cls(request, radar, calibration, processing, empty, frames, recorded, files, band)

    def span(self, count: int, name: str, what: str) -> tuple[int, int]:
        """Return the ``(start, stop)`` that is wanted of an input with ``count`` frames.

        An error calls the input ``name``, and calls its frames ``what``, such as "rows".
        """
        start, stop = self.frames
        if start >= count:
            none_left = f", so none from {start} on" if start else ""
            raise InputError(f"{name} has {count} {what}{none_left}")
        return start, count if stop is None else min(stop, count)


def _processing_keys(
    radar: Description | None, given: dict[str, Any], product: str
) -> dict[str, Any]:
    """Return the keys of ``[processing]`` that the radar sets, with those ``given`` over them."""
    keys = {} if radar is None else radar.processing.model_dump(exclude_unset=True)
    if product in NEEDS_DOPPLER:
        keys.pop("doppler", None)  # this product turns Doppler mode on, unless an option forbids it
    return keys | validate(Processing, given, "options").model_dump(exclude_unset=True)
