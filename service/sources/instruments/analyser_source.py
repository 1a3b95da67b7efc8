"""A network analyser, over SCPI."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ..base import Source, SourceContext
from .analyser import Analyser
from .dialects import AnalyserDialect
from .simulated.bench import analyser_bench
from .source import InstrumentConfig, InstrumentSource


class AnalyserConfig(InstrumentConfig):
    """The sweep comes from the radar's description, and the ports from its ``[input]``."""

    kind: Literal["analyser"] = "analyser"
    power_dbm: float | None = Field(None, ge=-150, le=40, description="Unset: it is never raised.")
    if_bandwidth_hz: float | None = Field(None, gt=0, description="Unset: as it is found.")
    binary: bool = Field(True, description="False: traces come as text.")

    def open(self, place: SourceContext) -> Source:
        description, bench = place.description, None
        driver = Analyser(
            description,
            None if self.dialect is None else AnalyserDialect.chosen(self.dialect, place.folder),
            self.setup,
            self.warner(place),
            power_dbm=self.power_dbm,
            if_bandwidth_hz=self.if_bandwidth_hz,
            binary=self.binary,
        )
        if self.simulate is not None:
            bench = analyser_bench(self.simulate, description, self.scene, self.seed, self.address)
        period_s = description.frame_period_s if description.frame_rate_hz else 0.0
        return InstrumentSource(self, driver, bench, period_s)
