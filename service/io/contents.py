"""The four things that a reader can find in a file, before any frame is cut."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from ..core.description import Description
from ..core.errors import InputError
from .frame_plan import FramePlan
from .recording import Recording
from .waveform import Channel, Waveform

MAX_CHANNELS = 64


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array that stays on disk until a piece of it is asked for."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    take: Callable[[int, range], NDArray[Any]]
    """A span along one axis, with the whole of the others."""
    format: str
    sample_rate_hz: float | None = None
    warnings: tuple[Diagnostic, ...] = ()
    axes: tuple[str, ...] | None = None
    """Their names, where the reader knows more than ``[input] axes`` says."""

    @property
    def slowest_axis(self) -> int:
        """The one along which a span is one piece of the file."""
        return len(self.shape) - 1 if self.format.startswith("MATLAB") else 0


@dataclass(frozen=True, eq=False)
class Trace:
    """One complex quantity against frequency."""

    name: str
    values: NDArray[np.complex128]
    """``[repeat, frequency]``"""
    ports: tuple[int, int] | None = None
    """(receiving, driven), from 0, if it is an S-parameter."""
    columns: tuple[str | int, ...] = ()
    """The headings and places of the columns that it came from."""


@dataclass(frozen=True, eq=False)
class VnaSweep:
    """What a network analyser saved."""

    path: Path
    format: str
    frequency_hz: NDArray[np.float64]
    traces: Sequence[Trace]
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """Frames that lie on disk as the radar made them, so that nothing is left to cut."""

    format: str
    frames: Callable[[FramePlan], Recording | StoredArray]
    """As an array where a board's receivers and chirps have yet to be sorted."""
    record: Callable[[FramePlan, bool], Waveform]
    """The same samples as channels; told whether other files hold more of them."""
    description: Description | None = None
    """The radar, if the file says."""


Contents = Waveform | StoredArray | VnaSweep | StoredFrames


def array_waveform(array: StoredArray, axes: tuple[str, ...] | None = None) -> Waveform:
    """A vector as one channel, or a matrix as several: the long axis is time."""
    if len(array.shape) > 2:
        raise InputError(f"{array.path} has shape {array.shape}: a channel's file holds a vector")
    time = axes.index("sample") if axes and "sample" in axes else int(np.argmax(array.shape))
    samples = array.shape[time]

    def channel(index: int) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            piece = np.moveaxis(array.take(time, range(start, stop)), time, -1)
            return piece.reshape(count, -1)[index, :]

        return Channel(str(index + 1) if count > 1 else array.name, samples, read)

    count = math.prod(array.shape) // max(1, samples)
    if not 0 < count <= MAX_CHANNELS:
        raise InputError(f"{array.path} has shape {array.shape}: it is not a record of channels")
    channels = [channel(index) for index in range(count)]
    return Waveform(
        (array.path,), array.sample_rate_hz, channels, array.format, warnings=array.warnings
    )
