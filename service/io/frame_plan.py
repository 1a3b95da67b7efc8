"""What a file's way in needs to know of the radar. It is taken from the description once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.capabilities import Framer, capabilities_of
from ..core.description import Description
from ..core.file_layout import BinaryLayout, InputLayout


@dataclass(frozen=True, eq=False)
class FramePlan:
    """The frames that are wanted, and where radar.toml says that they lie."""

    shape: tuple[int, ...]
    """Of one frame."""
    labels: Mapping[str, tuple[str, ...]]
    """Each axis of a frame by name, with the names along it."""
    channels: tuple[str, ...]
    """What the radar calls its channels, or its switched sweeps."""
    receivers: int
    """How many channels are sampled at once."""
    sample_rate_hz: float | None
    frequency_hz: NDArray[np.float64] | None
    """The steps, if a frame holds spectra."""
    frame_period_s: float
    period_is_stated: bool
    """Whether the period stands before a count of the file's samples."""
    layout: InputLayout
    binary: BinaryLayout | None
    framer: Callable[[], Framer | None] | None
    """Makes what finds the pulses, if the record is ``[continuous]``."""
    settings: Mapping[str, Any]
    """To hold against those that a file says it was recorded with."""

    @classmethod
    def of(cls, description: Description) -> FramePlan:
        radar, continuous = description.radar, description.continuous
        shape, capabilities = radar.frame_shape, capabilities_of(radar)
        return cls(
            shape=shape,
            receivers=shape[1] if len(shape) == 3 else capabilities.receivers_per_sweep,
            labels=radar.frame_labels,
            channels=capabilities.channels,
            sample_rate_hz=capabilities.sample_rate_hz,
            frequency_hz=radar.frequency_hz if "step" in radar.frame_labels else None,
            frame_period_s=description.frame_period_s,
            period_is_stated=description.frame_rate_hz is not None,
            layout=description.input,
            binary=description.binary,
            framer=functools.partial(radar.pulse_framer, continuous.first) if continuous else None,
            settings=description.settings(),
        )

    @property
    def axes(self) -> tuple[str, ...]:
        """Of a block of frames."""
        return "frame", *self.labels

    @property
    def searches_for_pulses(self) -> bool:
        """Whether the samples themselves show where the pulses start."""
        return self.framer is not None or self.layout.sync_channel is not None

    @property
    def chirps(self) -> int:
        """The pulses or sweeps that follow each other in a frame."""
        return math.prod(self.shape[:-1]) // self.receivers

    def roles(self, lanes: int) -> tuple[str, ...]:
        """What each of so many simultaneous inputs holds; a switched one holds several in turn."""
        if not self.channels:
            return ("beat",) if lanes == 1 else ("h", "v")
        return tuple("/".join(self.channels[lane::lanes]) for lane in range(lanes))

    def times_ns(self, sequence: int, frames: int) -> NDArray[np.int64]:
        """Times since the first frame, for a file that has none of its own."""
        numbers = np.arange(sequence, sequence + frames)
        return np.asarray(np.rint(numbers * (self.frame_period_s * 1e9)), np.int64)
