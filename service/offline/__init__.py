"""Turns recordings and images into output files: the work of ``sinclair process``.

``runner`` has the entry points. It checks the options (``settings``), and opens each input as a
``job``, which plans its result and yields the rows. A ``task`` writes those rows to one output,
either directly or from parts that a Dask ``cluster`` has made.
"""

from .runner import process, process_many
from .summary import Summary

__all__ = ["Summary", "process", "process_many"]
