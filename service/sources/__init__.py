"""The sources of a live radar's frames: instruments, sockets, folders, replays and the simulator.

Each kind of source has a model for its ``source`` table in ``service.toml``, which :data:`SOURCES`
lists, and a :class:`Source` that the model opens. The radar's intake then reads blocks of frames
from it. Every source recovers from its faults by itself, and uses bounded memory.
"""

from __future__ import annotations

from pathlib import Path

from ..core.description import Description
from .base import Emit, LiveConfig, Source, SourceContext, SourceTable
from .folder.source import FolderConfig
from .gnuradio.source import ZeromqConfig
from .ingest import IngestConfig
from .instruments.analyser_source import AnalyserConfig
from .instruments.oscilloscope_source import OscilloscopeConfig
from .replay import ReplayConfig
from .simulated import SimulatorConfig
from .sound import SoundConfig

SOURCES: tuple[type[SourceTable], ...] = (
    ReplayConfig,
    IngestConfig,
    ZeromqConfig,
    FolderConfig,
    SimulatorConfig,
    AnalyserConfig,
    OscilloscopeConfig,
    SoundConfig,
)


def make_source(
    config: SourceTable,
    description: Description,
    base_folder: Path,
    state_file: Path | None = None,
    emit: Emit = lambda level, kind, message: None,
) -> Source:
    """Open the source that ``config`` describes. :class:`SourceContext` explains the arguments."""
    source = config.open(SourceContext(description, base_folder, state_file, emit))
    if isinstance(config, LiveConfig) and config.simulated:
        source.simulated = True
    return source
