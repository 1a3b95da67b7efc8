"""The four kinds of contents that a reader can find in a file, before any frame is cut.

Every reader in ``readers`` returns one of these, and ``framing`` turns each into frames:

- :class:`~.waveform.Waveform`: a record of channels, as from an oscilloscope or a sound card;
- :class:`StoredArray`: an array of any shape, as from NumPy or MATLAB;
- :class:`VnaSweep`: complex traces against frequency, from a vector network analyser (VNA);
- :class:`StoredFrames`: whole frames, as in plain binary files and Sinclair's own recordings.
"""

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

# A matrix is read as a record of channels only up to this many. It is a chosen limit: more than a
# radar's digitiser has, so that a large matrix of some other layout is refused.
MAX_CHANNELS = 64


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array that stays on disk until a piece of it is asked for."""

    path: Path
    name: str
    """The variable's name, or the file's name without its suffix."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    take: Callable[[int, range], NDArray[Any]]
    """``take(axis, indices)`` reads those indices along one axis, and all of the other axes."""
    format: str
    """The name of the file's format, for people to read."""
    sample_rate_hz: float | None = None
    """None if the file does not give a rate."""
    warnings: tuple[Diagnostic, ...] = ()
    axes: tuple[str, ...] | None = None
    """The names of the axes, if the reader knows more of them than ``[input] axes`` says."""
    housekeeping: Callable[[range], dict[str, NDArray[np.float32]]] = lambda _: {}
    """Reads the housekeeping values, by name, that go with these indices of the first axis."""

    @property
    def size(self) -> int:
        """The number of values in the array."""
        return math.prod(self.shape)

    @property
    def slowest_axis(self) -> int:
        """The axis along which a slice is one piece of the file. MATLAB stores columns first."""
        return len(self.shape) - 1 if self.format.startswith("MATLAB") else 0


@dataclass(frozen=True, eq=False)
class Trace:
    """One complex quantity against frequency, such as S21."""

    name: str
    values: NDArray[np.complex128]
    """``[sweep, frequency]``. A CSV may hold several sweeps, one after another."""
    ports: tuple[int, int] | None = None
    """The (receiving, driven) ports, counted from 0, if the trace is an S-parameter."""
    columns: tuple[str | int, ...] = ()
    """The CSV headings and numbers by which ``[input] channels`` may choose the trace."""


@dataclass(frozen=True, eq=False)
class VnaSweep:
    """The traces that a VNA saved in one file, all at the same frequencies."""

    path: Path
    format: str
    """The name of the file's format, for people to read."""
    frequency_hz: NDArray[np.float64]
    """``[frequency]``, in the file's order."""
    traces: Sequence[Trace]
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """Frames that lie on disk as the radar made them. Reading them needs the frame plan."""

    format: str
    """The name of the file's format, for people to read."""
    frames: Callable[[FramePlan], Recording | StoredArray]
    """Opens the frames. It gives an array if a board's receivers and chirps are yet to be sorted.
    """
    record: Callable[[FramePlan, bool], Waveform]
    """Opens the samples as a record instead. The flag is True if other files hold more channels."""
    description: Description | None = None
    """The radar that made the frames, if the file describes it."""


Contents = Waveform | StoredArray | VnaSweep | StoredFrames


def array_waveform(array: StoredArray, axes: tuple[str, ...] | None = None) -> Waveform:
    """Return a vector as a record of one channel, or a matrix as a record of several.

    Time runs along the axis that ``axes`` calls "sample", or else along the longer axis.
    """
    if len(array.shape) > 2:
        raise InputError(f"{array.path} has shape {array.shape}: a channel's file holds a vector")
    time_axis = axes.index("sample") if axes and "sample" in axes else int(np.argmax(array.shape))
    samples = array.shape[time_axis]
    channel_count = array.size // max(1, samples)
    if not 0 < channel_count <= MAX_CHANNELS:
        raise InputError(f"{array.path} has shape {array.shape}: it is not a record of channels")

    def channel(index: int) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            piece = np.moveaxis(array.take(time_axis, range(start, stop)), time_axis, -1)
            return piece.reshape(channel_count, -1)[index, :]

        return Channel(str(index + 1) if channel_count > 1 else array.name, samples, read)

    channels = [channel(index) for index in range(channel_count)]
    return Waveform(
        (array.path,), array.sample_rate_hz, channels, array.format, warnings=array.warnings
    )
