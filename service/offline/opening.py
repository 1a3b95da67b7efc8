"""Opens an input of ``sinclair process`` as the right kind of job.

An input is a recording of raw frames if a radar's description is given or is stored with it.
Otherwise it must be an image of scattering matrices. ``runner`` and the workers of a cluster both
open their inputs here.
"""

from __future__ import annotations

from pathlib import Path

from ..core.errors import InputError
from ..core.file_layout import InputLayout
from ..io.images import open_image
from ..io.opening import detect_format, stored_description
from .images import ImageJob
from .job import Job
from .recordings import RecordingJob
from .settings import Settings


def open_job(inputs: tuple[Path, ...], settings: Settings, threads: int = 1) -> Job:
    """Return the job for one recording's files, or for one image. The caller must close it."""
    if not inputs:
        raise InputError("no recording was named")
    description, first = settings.description, inputs[0]
    kind = detect_format(first, InputLayout() if description is None else description.input)
    if description is None and kind != "image":
        description = stored_description(inputs)
    if description is not None and kind == "image":
        raise InputError(f"{first} is a folder or an image of matrices, which takes no --radar")
    if description is not None and settings.band is not None:
        raise InputError(f"band chooses among an image's bands, and {first} is a recording")
    if description is not None:
        return RecordingJob(inputs, settings, description, threads)
    if (image := open_image(first, settings.band)) is None:
        raise InputError(
            f"{first} does not say which radar made it: give --radar radar.toml "
            "(`sinclair inspect` suggests one)"
        )
    if len(inputs) > 1:
        raise InputError("several images make several results: give a folder as the output")
    return ImageJob(inputs, settings, image)
