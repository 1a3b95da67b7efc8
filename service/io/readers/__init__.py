"""The table of readers. Each format is one file here, which defines ``READER``, and one line."""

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
