"""Files, sources, the pipeline and the service. See also ``campaign`` and ``simulator``."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .batch import Summary, process, process_many
    from .dataset import open_dataset
    from .description import Description, Processing, load_description
    from .errors import InputError
    from .formats.calibration_file import load_calibration, save_calibration
    from .formats.opening import open_recording
    from .frames import RawBlock
    from .setup import Setup
else:
    # Loaded on first use, as `sinclair --help` passes through here.
    _EXPORTS = {
        "batch": ("Summary", "process", "process_many"),
        "dataset": ("open_dataset",),
        "description": ("Description", "Processing", "load_description"),
        "errors": ("InputError",),
        "formats.calibration_file": ("load_calibration", "save_calibration"),
        "formats.opening": ("open_recording",),
        "frames": ("RawBlock",),
        "setup": ("Setup",),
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
