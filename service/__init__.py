"""The Python entry points of Sinclair's service, for working on files without a server.

:func:`process` turns a recording into a product, and :func:`open_dataset` opens the result in
xarray. The other names here describe a radar, its setup and its raw frames. Calibration campaigns
are in ``sinclair.service.campaign``, and simulated radars in ``sinclair.service.simulator``.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .core.description import Description, load_description
    from .core.errors import InputError
    from .core.frames import RawBlock
    from .core.processing_options import Processing
    from .core.setup import Setup
    from .io.calibration_file import load_calibration, save_calibration
    from .io.opening import open_recording
    from .offline import Summary, process, process_many
    from .offline.dataset import open_dataset
else:
    # Each name is imported when it is first used. `sinclair --help` imports this package, and must
    # not wait for NumPy, numba and pydantic.
    _EXPORTS = {
        "offline": ("Summary", "process", "process_many"),
        "offline.dataset": ("open_dataset",),
        "core.description": ("Description", "load_description"),
        "core.processing_options": ("Processing",),
        "core.errors": ("InputError",),
        "io.calibration_file": ("load_calibration", "save_calibration"),
        "io.opening": ("open_recording",),
        "core.frames": ("RawBlock",),
        "core.setup": ("Setup",),
    }

    def __getattr__(name: str) -> object:
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(importlib.import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "Description",
    "InputError",
    "Processing",
    "RawBlock",
    "Setup",
    "Summary",
    "load_calibration",
    "load_description",
    "open_dataset",
    "open_recording",
    "process",
    "process_many",
    "save_calibration",
]
