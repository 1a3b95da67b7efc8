"""Where a radar's live frames come from. Each source recovers by itself, in bounded memory."""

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
    source = config.open(SourceContext(description, base_folder, state_file, emit))
    source.simulated |= isinstance(config, LiveConfig) and config.simulated
    return source
