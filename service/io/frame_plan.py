"""What the readers and the framing need to know about a radar.

A :class:`FramePlan` is taken from the radar's description once, when a recording is opened. The
code that cuts frames sees only the plan, so it never has to ask which kind of radar it serves.
"""

from __future__ import annotations

import dataclasses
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
    """The frames that a radar needs, and where radar.toml says that they lie in a file."""

    shape: tuple[int, ...]
    """The shape of one frame. It is ``[sweep, sample]`` for an FM-CW radar, and
    ``[transmitted state, channel, sample or frequency]`` for the other kinds."""
    labels: Mapping[str, tuple[str, ...]]
    """The name of each axis of a frame, with the labels along that axis."""
    channels: tuple[str, ...]
    """The names of the radar's channels, or of its switched sweeps. Empty if they have none."""
    receivers: int
    """How many channels are sampled at the same time."""
    sample_rate_hz: float | None
    """None for a radar whose frames hold frequency steps, and not samples in time."""
    frequency_hz: NDArray[np.float64] | None
    """The frequency steps, for a radar whose frames hold spectra."""
    frame_period_s: float
    """The time from one frame to the next, by the description."""
    period_is_stated: bool
    """Whether radar.toml gives ``frame_rate_hz``, which then overrides a count of samples."""
    layout: InputLayout
    """The ``[input]`` table of radar.toml."""
    binary: BinaryLayout | None
    """The ``[binary]`` table, if there is one."""
    framer: Callable[[], Framer | None] | None
    """With ``[continuous]``, makes the object that finds the pulses in the reference channel."""
    settings: Mapping[str, Any]
    """The radar's settings by key, to compare with those that a file says it was recorded with."""
    has_reference_pulse: bool = False
    """Whether a channel samples the transmitted pulse, and so shows when each pulse left."""

    @classmethod
    def of(cls, description: Description) -> FramePlan:
        """Return the plan for a radar's description."""
        radar = description.radar
        continuous = description.continuous
        capabilities = capabilities_of(radar)
        shape = radar.frame_shape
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
            has_reference_pulse=radar.reference_kind == "pulse",
        )

    def with_layout(self, **keys: object) -> FramePlan:
        """Return a copy of the plan in which these keys of ``[input]`` are replaced."""
        return dataclasses.replace(self, layout=self.layout.model_copy(update=keys))

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes of a block of frames."""
        return "frame", *self.labels

    @property
    def has_receiver_axis(self) -> bool:
        """Whether a frame has three axes, of which the middle one counts the receivers."""
        return len(self.shape) == 3

    @property
    def searches_for_pulses(self) -> bool:
        """Whether the pulses must be found in the samples, by a sync or a reference channel."""
        return self.framer is not None or self.layout.sync_channel is not None

    @property
    def chirps(self) -> int:
        """How many pulses or sweeps follow each other in one frame."""
        return math.prod(self.shape[:-1]) // self.receivers

    def roles(self, inputs: int) -> tuple[str, ...]:
        """Return what each of so many simultaneous inputs holds, such as ``("h", "v", "ref")``.

        An input that carries several switched sweeps in turn has a role such as "hh/vv".
        """
        if not self.channels:
            return ("beat",) if inputs == 1 else ("h", "v")
        return tuple("/".join(self.channels[index::inputs]) for index in range(inputs))

    def times_ns(self, sequence: int, frames: int) -> NDArray[np.int64]:
        """Return the times of ``frames`` frames from number ``sequence`` on, with frame 0 at 0.

        These times serve a file that has no clock of its own.
        """
        numbers = np.arange(sequence, sequence + frames)
        return np.asarray(np.rint(numbers * (self.frame_period_s * 1e9)), np.int64)
