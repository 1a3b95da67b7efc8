"""An oscilloscope with segmented memory, over SCPI."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ...core.frames import LiveCues
from ..base import Source, SourceContext
from .dialects import OscilloscopeDialect
from .oscilloscope import Oscilloscope
from .simulated.bench import oscilloscope_bench
from .source import InstrumentConfig, InstrumentSource


class OscilloscopeConfig(InstrumentConfig):
    """Its channels, and where a frame lies in a segment, come from the radar's ``[input]``."""

    kind: Literal["oscilloscope"] = "oscilloscope"
    segments: int = Field(32, ge=2, le=100_000, description="Triggers in a burst.")

    def open(self, place: SourceContext) -> Source:
        radar, dialect, bench = place.description, None, None
        if self.dialect is not None:
            dialect = OscilloscopeDialect.chosen(self.dialect, place.folder)
        driver = Oscilloscope(radar, dialect, self.setup, self.warner(place), self.segments)
        if self.simulate is not None:
            bench = oscilloscope_bench(self.simulate, radar, self.scene, self.seed, self.address)
        source = InstrumentSource(self, driver, bench, 0.0)
        source.cues = LiveCues(ends_average=True)  # it is blind while each block is fetched
        return source
