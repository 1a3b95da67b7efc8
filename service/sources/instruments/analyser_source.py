"""The ``source`` table for a vector network analyser (VNA), which is read over SCPI.

Opening it joins the driver in ``analyser.py`` to an :class:`InstrumentSource`. If the table has
``simulate``, it first starts a simulated VNA on loopback for the driver to talk to.
"""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ..base import Source, SourceContext
from .analyser import Analyser
from .dialects import AnalyserDialect
from .simulated.bench import analyser_bench
from .source import InstrumentConfig, InstrumentSource


class AnalyserConfig(InstrumentConfig):
    """A VNA. The radar's description gives its sweep, and the radar's ``[input]`` its ports."""

    kind: Literal["analyser"] = Field("analyser", description="The frames come from a VNA.")
    power_dbm: float | None = Field(
        None,
        ge=-150,
        le=40,
        description="The source power to set. If it is left out, Sinclair never raises the power.",
    )
    if_bandwidth_hz: float | None = Field(
        None, gt=0, description="The IF bandwidth to set. By default, it is kept as it is found."
    )
    binary: bool = Field(
        True, description="Ask for the traces in binary. If false, they come as text."
    )

    def open(self, context: SourceContext) -> Source:
        description = context.description
        driver = Analyser(
            description,
            None if self.dialect is None else AnalyserDialect.load(self.dialect, context.folder),
            self.setup,
            self.make_warn(context),
            power_dbm=self.power_dbm,
            if_bandwidth_hz=self.if_bandwidth_hz,
            binary=self.binary,
        )
        bench = None
        if self.simulate is not None:
            bench = analyser_bench(self.simulate, description, self.scene, self.seed, self.address)
        # Without a frame rate, each sweep starts as soon as the last one has been read.
        period_s = description.frame_period_s if description.frame_rate_hz else 0.0
        return InstrumentSource(self, driver, bench, period_s=period_s)
