"""SigMF: Sinclair's own recordings, and other people's files, archives and collections."""

from .archive import SigmfArchive
from .files import is_sigmf
from .reader import open_sigmf, stored_description
from .stream import sigmf_waveform
from .writer import SigmfWriter

__all__ = [
    "SigmfArchive",
    "SigmfWriter",
    "is_sigmf",
    "open_sigmf",
    "sigmf_waveform",
    "stored_description",
]
