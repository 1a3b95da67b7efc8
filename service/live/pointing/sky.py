"""Turns the programme's visits to the sky into fresh backgrounds.

With nothing in the beam, a radar sees only itself: the coupling between its antennas, and the
reflections in its cables. Those change with the weather, so each pass of a programme that has a
``sky_deg`` measures them again. The intake offers every block to :class:`SkyVisits`, and puts the
background that it gets in force from the very next frame.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ...core.description import Description
from ...core.frames import RawBlock, join
from ...core.programme import AT_SKY
from ...core.user_errors import USER_ERRORS
from ...processing import Chain
from ...sources.base import Emit

MOST_BACKGROUND_SAMPLES = 1 << 26
"""A background's frames are all held in memory. This chosen limit is 512 MiB of complex samples."""


class SkyVisits:
    """Collects the frames of each visit to the sky. Only the intake uses it, under its lock."""

    def __init__(self, description: Description, emit: Emit) -> None:
        self._description, self._emit = description, emit
        self._frames = 0
        """How many frames make a background, or 0 if the programme does not visit the sky."""
        if (programme := description.programme) is not None and programme.sky_deg is not None:
            most = MOST_BACKGROUND_SAMPLES // math.prod(description.radar.frame_shape)
            self._frames = max(1, min(programme.frames, most))
        self._held: list[RawBlock] = []
        self._missing = self._frames
        """How many frames the present visit still needs."""

    def cut(self, block: RawBlock) -> list[RawBlock]:
        """Return a block in parts, each of which is either all at the sky or not at all."""
        if not self._frames or len(stretches := self._description.pointings(block)) == 1:
            return [block]
        return [block.cut(start, stop) for start, stop, _ in stretches]

    def take(self, block: RawBlock, chain: Chain) -> NDArray[np.complex64] | None:
        """Add one part from :meth:`cut`, and return the background if it completes a visit."""
        if not self._frames:
            return None
        [(_, _, place)] = self._description.pointings(block)
        if place != AT_SKY or block.calibrating:  # a target may stand in the beam
            self._held, self._missing = [], self._frames
            return None
        if not self._missing:  # the antenna stays at the sky, which has given its background
            return None
        self._held.append(block.cut(0, self._missing))
        self._missing -= len(self._held[-1])
        if self._missing:
            return None
        raw, self._held = join(self._held), []
        try:
            return chain.uncalibrated.processor.measure_background(raw.samples, flags=raw.flags)
        except USER_ERRORS as error:
            self._emit("warning", "sky", f"the sky gave no background, so the last stays: {error}")
            return None
