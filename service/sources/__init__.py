"""Where a radar's live frames come from. Each source recovers by itself, in bounded memory."""

from __future__ import annotations

from pathlib import Path

from ..description import Description
from .base import Source
from .config import FolderConfig, IngestConfig, ReplayConfig, SourceConfig, ZeromqConfig

__all__ = [
    "FolderConfig",
    "IngestConfig",
    "ReplayConfig",
    "SourceConfig",
    "ZeromqConfig",
    "make_source",
]


def make_source(
    config: SourceConfig,
    description: Description,
    base_folder: Path,
    state_file: Path | None = None,
) -> Source:
    """Paths start from ``base_folder``. What must outlive the process goes in ``state_file``."""
    # Imported late, so that a service loads only the libraries that its sources need.
    if isinstance(config, ReplayConfig):
        from ..formats.opening import open_recording
        from .replay import ReplaySource

        paths = [base_folder / path.expanduser() for path in config.paths]
        recording = open_recording(paths, description)
        return ReplaySource(recording, description, config)
    source: Source
    if isinstance(config, IngestConfig):
        from .ingest import IngestSource

        source = IngestSource(description)
    elif isinstance(config, ZeromqConfig):
        from .zeromq import ZeromqSource

        source = ZeromqSource(config, description)
    else:
        from .folder import FolderSource

        folder = base_folder / config.path.expanduser()
        source = FolderSource(folder, config, description, state_file)
    source.simulated = config.simulated
    return source
