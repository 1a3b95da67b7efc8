"""Where a radar's live frames come from. Each source recovers by itself, in bounded memory."""

from __future__ import annotations

from pathlib import Path

from ..description import Description
from .analyser import AnalyserConfig
from .base import Emit, LiveConfig, Place, Source, SourceTable
from .folder import FolderConfig as FolderConfig
from .gnuradio import ZeromqConfig as ZeromqConfig
from .ingest import IngestConfig
from .oscilloscope import OscilloscopeConfig
from .replay import ReplayConfig as ReplayConfig
from .simulated import SimulatorConfig as SimulatorConfig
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
    source = config.open(Place(description, base_folder, state_file, emit))
    source.simulated |= isinstance(config, LiveConfig) and config.simulated
    return source
