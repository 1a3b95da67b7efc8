"""What the product ``coherence`` remembers of its earlier rows: a track for each pointing.

A product lasts only as long as its chain, but displacement is summed over a whole season. So the
history belongs to whoever makes the products: a stream, a series of the archive or a file's job.
The archive also stores it, so that a series goes on after a restart.
"""

from __future__ import annotations

import io
import math
import zipfile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.angles import difference_deg
from ...core.errors import InputError
from .interferometry import PhaseTrack

# These chosen limits bound the time to find a pointing, and the profiles' memory (128 MiB).
_MOST_POINTINGS = 4096
_MOST_VALUES = 1 << 23
_VERSION = 1


class Remembered(NamedTuple):
    """One pointing's track, and a text that is equal for profiles that may be compared."""

    track: PhaseTrack
    basis: str


class CoherenceHistory:
    """The tracks of one request. Use it from one thread at a time."""

    def __init__(self) -> None:
        self._purpose = ""
        self._aims = np.empty((0, 3))
        """``[pointing, (place in the programme, azimuth_deg, elevation_deg)]`` of each track."""
        self._remembered: list[Remembered] = []
        self.changed = False
        """Whether a row has been added since :meth:`to_bytes` was last called."""

    def dedicate(self, purpose: str) -> None:
        """Forget everything, unless it was gathered for this ``purpose``, such as a request."""
        if purpose != self._purpose:
            self._purpose, self._aims, self._remembered = purpose, np.empty((0, 3)), []

    def find(self, aim: NDArray[np.float64], tolerance_deg: float) -> int | None:
        """Return the index of the nearest pointing within the tolerance, if there is one."""
        if not self._remembered:
            return None
        turn_deg = difference_deg(self._aims[:, 1:], aim[1:])
        apart_deg = np.where(self._aims[:, 0] == aim[0], np.abs(turn_deg).max(axis=1), math.inf)
        nearest = int(apart_deg.argmin())
        return nearest if apart_deg[nearest] <= tolerance_deg else None

    def __getitem__(self, index: int) -> Remembered:
        return self._remembered[index]

    def __setitem__(self, index: int, remembered: Remembered) -> None:
        self._remembered[index], self.changed = remembered, True

    def add(self, aim: NDArray[np.float64], remembered: Remembered) -> bool:
        """Start the track of a new pointing, and return whether there was room for it."""
        most = min(_MOST_POINTINGS, _MOST_VALUES // remembered.track.reference.size)
        if len(self._remembered) >= max(most, 1):
            return False
        self._aims, self.changed = np.vstack([self._aims, aim]), True
        self._remembered.append(remembered)
        return True

    def to_bytes(self) -> bytes:
        """Return the history as a NumPy ``.npz`` file. Each field has the tracks end to end."""
        tracks = [remembered.track for remembered in self._remembered]
        fields = zip(PhaseTrack._fields, zip(*tracks, strict=True), strict=False)
        buffer, self.changed = io.BytesIO(), False
        np.savez(
            buffer,
            allow_pickle=False,
            version=_VERSION,
            purpose=self._purpose,
            aims=self._aims,
            bases=np.array([remembered.basis for remembered in self._remembered], str),
            cells=np.array([len(track.reference) for track in tracks], int),
            **{name: np.vstack(arrays) for name, arrays in fields},
        )
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> CoherenceHistory:
        """Return a stored history, or raise :class:`InputError` if it cannot be used."""
        history = cls()
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                stored = dict(file)
            version, edges = int(stored["version"]), np.cumsum(stored["cells"])[:-1]
            profiles = [np.split(stored[name], edges) for name in PhaseTrack._fields[:2]]
            numbers = [stored[name] for name in PhaseTrack._fields[2:]]
            tracks = map(PhaseTrack._make, zip(*profiles, *numbers, strict=True))
            history._remembered = list(map(Remembered, tracks, stored["bases"].tolist()))
            history._purpose, history._aims = str(stored["purpose"]), stored["aims"]
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError("it is damaged") from error
        if version > _VERSION:
            raise InputError("it is from a newer Sinclair")
        return history
