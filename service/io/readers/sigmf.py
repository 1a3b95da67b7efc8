"""The entry of SigMF, the Signal Metadata Format of SDR recordings, in the table of readers.

The reading itself is in ``io/sigmf``, beside the writer of Sinclair's own recordings.
"""

from __future__ import annotations

from ..sigmf.reader import read_sigmf, stored_description
from ._reader import FormatReader

READER = FormatReader(
    "sigmf",
    "SigMF",
    read_sigmf,
    suffix=r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?",
    radar=lambda paths: stored_description(paths[0]),
)
