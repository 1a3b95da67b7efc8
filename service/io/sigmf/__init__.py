"""Reads and writes SigMF, the format of Sinclair's raw recordings and of many SDR programs.

A recording that Sinclair made is called native here. It is ordinary SigMF, with the extension
``sinclair`` in its metadata and up to two more files::

    NAME.sigmf-meta        the metadata, as JSON (``metadata``)
    NAME.sigmf-data        the samples (``frames``)
    NAME.sinclair-frames   the index, with each frame's number, time and checksum (``frames``)
    NAME.sinclair-journal  changes of the metadata, until the recording is closed (``journal``)

``writer`` makes these files, ``archive`` packs them into one, and ``salvage`` checks them. To read,
``files`` finds the files, ``stored`` opens them, and ``reader`` gives their frames. Any other
program's SigMF is read as plain channels of samples, by ``stream``.
"""

from .archive import SigmfArchive
from .files import is_sigmf
from .reader import open_sigmf, stored_description, stored_radar_id
from .stream import sigmf_waveform
from .writer import SigmfWriter

__all__ = [
    "SigmfArchive",
    "SigmfWriter",
    "is_sigmf",
    "open_sigmf",
    "sigmf_waveform",
    "stored_description",
    "stored_radar_id",
]
