"""The ``source`` table for an oscilloscope with segmented memory, which is read over SCPI.

Opening it joins the driver in ``oscilloscope.py`` to an :class:`InstrumentSource`. If the table has
``simulate``, it first starts a simulated oscilloscope on loopback for the driver to talk to.
"""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ..base import Source, SourceContext
from .dialects import OscilloscopeDialect
from .oscilloscope import Oscilloscope
from .simulated.bench import oscilloscope_bench
from .source import InstrumentConfig, InstrumentSource


class OscilloscopeConfig(InstrumentConfig):
    """An oscilloscope. The radar's ``[input]`` names its channels, and a frame's place in them."""

    kind: Literal["oscilloscope"] = Field(
        "oscilloscope", description="The frames come from an oscilloscope."
    )
    segments: int = Field(
        32, ge=2, le=100_000, description="How many triggers to record before they are fetched."
    )

    def open(self, context: SourceContext) -> Source:
        description = context.description
        dialect = None
        if self.dialect is not None:
            dialect = OscilloscopeDialect.load(self.dialect, context.folder)
        warn = self.make_warn(context)
        driver = Oscilloscope(description, dialect, self.setup, warn, self.segments)
        bench = None
        if self.simulate is not None:
            bench = oscilloscope_bench(
                self.simulate, description, self.scene, self.seed, self.address
            )
        # The oscilloscope records nothing while a burst is fetched, so no average may span that.
        return InstrumentSource(self, driver, bench, ends_averages=True)
