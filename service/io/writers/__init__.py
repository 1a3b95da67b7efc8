"""Writes results to files, a block of rows at a time. Each file appears whole or not at all.

``sinclair process`` calls :func:`write_result`, which chooses one of the format modules here. Every
writer takes a :class:`FileHeader`, which describes the whole file, and then the results that hold
its rows. Writers only serialise: the provenance and the warnings come with the results.
``read_back`` opens the files again as xarray datasets.
"""

from .formats import FORMATS, check_format, format_of, suffix_of, write_result
from .header import FileHeader

__all__ = ["FORMATS", "FileHeader", "check_format", "format_of", "suffix_of", "write_result"]
