"""The table of readers, one for each file format.

Each format is a module here that defines ``READER``, and is named in the list below. A reader
returns what its file holds without knowing the radar. ``opening`` tries the readers in this order.
"""

from importlib import import_module

from ._reader import FormatReader

_MODULES = (
    "sigmf",
    "npy",
    "wav",
    "matlab",
    "lecroy_trc",
    "tektronix_wfm",
    "keysight_bin",
    "apres",
    "touchstone",
    "csv",
    "binary",
)

READERS: dict[str, FormatReader] = {
    reader.name: reader
    for reader in (import_module(f"{__name__}.{module}").READER for module in _MODULES)
}
