"""The chirped-pulse processor."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import RadarInputError
from ..kernels.engine import Engine, Signals
from ..kernels.frame_loop import NULL_FLOOR
from ..windows import make_window
from .descriptions import ChirpRadar
from .spectral import SpectralProcessor, switched_echoes


@dataclass(eq=False, repr=False)
class ChirpProcessor(SpectralProcessor):
    """Turns ``raw[frame, transmit, channel, sample]`` into scattering matrices.

    Each pulse's echoes are divided by that pulse's own reference, which removes the chirp, its
    ripple, drift and trigger jitter. ``compression="matched"`` multiplies by the conjugate
    instead. Then ``background`` is subtracted, each ``average`` frames become one, and
    ``correction``, ``(4, 4)`` or ``(frequency, 4, 4)``, multiplies row-major ``vec Z``.

    With no reference channel the radar's ``pulse`` serves, and drift and jitter stay in.
    """

    radar: ChirpRadar
    compression: Literal["division", "matched"] = field(default="division", kw_only=True)

    def _layout(self) -> tuple[Signals, NDArray[Any]]:
        radar = self.radar
        pulses, channels, length = radar.frame_shape
        rows, elements = switched_echoes(radar.transmit, radar.channels)
        references: tuple[int, ...] = ()
        if (stored := radar.pulse_spectrum) is None:
            references = tuple(range(radar.channels.index("ref"), pulses * channels, channels))
        else:
            elements = elements * self._inverse(stored)[:, None, None]
        signals = Signals(rows, references, length, radar.bins, radar.full_scale, in_time=True)
        return signals, elements

    def _inverse(self, pulse: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """``[frequency]``: what the kernel makes of a reference channel, for a stored pulse."""
        power = np.abs(pulse) ** 2
        if self._matched():
            return np.asarray(pulse.conj() / (power @ make_window(self.window, len(pulse))))
        return np.asarray(pulse.conj() / np.maximum(power, NULL_FLOOR * power.mean()))

    def _matched(self) -> bool:
        if (compression := self.compression) not in ("division", "matched"):
            raise RadarInputError(
                f'compression must be "division" or "matched", not {compression!r}'
            )
        return compression == "matched"

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        """``[frame]``: the reference's RMS inside the band over the record, in sample units.

        It is real, since jitter leaves the phase no meaning, and NaN for an unusable frame.
        """
        if self.radar.reference_kind is None:
            return super().reference(raw)
        array = self._check(raw)
        power = self._levels.run(array, self._threads).reference_power
        power *= len(self.frequency_hz) * (1.0 if array.dtype.kind == "c" else 0.5)
        return (np.sqrt(power) / self.radar.samples_per_pulse).astype(np.complex128)

    @functools.cached_property
    def _levels(self) -> Engine:
        no_outputs = np.zeros((1, 0, len(self._signals.echo_rows)))
        return Engine(self._signals, no_outputs, self._window)

    def _needs_complex(self) -> str | None:
        low = self.radar.band_hz[0]
        return f"band_hz starts below zero, at {low:g} Hz" if low < 0 else None
