"""SigMF. Its parts are in ``formats/sigmf``, which the recorder shares."""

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
