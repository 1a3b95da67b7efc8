"""What a file's way in needs to know of the radar. It is taken from the description once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.pulse_framer import PulseFramer
from ..description import Description
from ..layout import BinaryLayout, InputLayout


@dataclass(frozen=True, eq=False)
class Plan:
    """The frames that are wanted, and where radar.toml says that they lie."""

    shape: tuple[int, ...]
    """Of one frame."""
    labels: Mapping[str, tuple[str, ...]]
    """Each axis of a frame by name, with the names along it."""
    channels: tuple[str, ...]
    """What the radar calls its channels, or its switched sweeps."""
    sample_rate_hz: float | None
    frequency_hz: NDArray[np.float64] | None
    """The steps, if a frame holds spectra."""
    frame_period_s: float
    period_is_stated: bool
    """Whether the period stands before a count of the file's samples."""
    layout: InputLayout
    binary: BinaryLayout | None
    framer: Callable[[], PulseFramer | None] | None
    """Makes what finds the pulses, if the record is ``[continuous]``."""
    settings: Mapping[str, Any]
    """To hold against those that a file says it was recorded with."""

    @classmethod
    def of(cls, description: Description) -> Plan:
        radar, continuous = description.radar, description.continuous
        return cls(
            shape=radar.frame_shape,
            labels=radar.frame_labels,
            channels=tuple(getattr(radar, "channels", None) or ()),
            sample_rate_hz=getattr(radar, "sample_rate_hz", None),
            frequency_hz=radar.frequency_hz if radar.sweeps_are_spectra else None,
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
    def searched(self) -> bool:
        """Whether the samples themselves show where the pulses start."""
        return self.framer is not None or self.layout.sync_channel is not None

    def times_ns(self, sequence: int, frames: int) -> NDArray[np.int64]:
        """Times since the first frame, for a file that has none of its own."""
        numbers = np.arange(sequence, sequence + frames)
        return np.asarray(np.rint(numbers * (self.frame_period_s * 1e9)), np.int64)
