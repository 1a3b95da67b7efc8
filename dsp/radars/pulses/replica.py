"""What a chirp radar with no reference channel knows of the pulse that it sends."""

from __future__ import annotations

import base64
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import as_array, finite, positive
from ...errors import RadarInputError

_FAINT = 1e-2  # of the band's mean power
_MOST_FAINT_SHARE = 1 / 3


@dataclass(frozen=True)
class Pulse:
    """A linear chirp of unit amplitude and ``length_s``, or a copy from :meth:`from_samples`."""

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    length_s: float | None = None
    band_hz: tuple[float, float] | None = None
    """Where the chirp starts and ends, at the digitiser. Unset: it rises over the radar's band."""
    samples: str | None = field(default=None, repr=False)
    """The copy, as little-endian complex64 in base64, so that it goes wherever the radar's
    description does."""

    def __post_init__(self) -> None:
        if (self.length_s is None) == (self.samples is None):
            raise RadarInputError(
                "a pulse needs either length_s or a stored copy (file), but not both"
            )
        if self.length_s is not None:
            object.__setattr__(self, "length_s", positive("length_s", self.length_s))
        else:
            self._copy()
        if self.band_hz is not None:
            if self.samples is not None:
                raise RadarInputError(
                    "a stored copy of the pulse has its own band: leave out band_hz"
                )
            if as_array("band_hz", self.band_hz).shape != (2,):
                raise RadarInputError(
                    f"a pulse's band_hz must be two frequencies, not {self.band_hz!r}"
                )
            object.__setattr__(self, "band_hz", tuple(finite("band_hz", f) for f in self.band_hz))

    @classmethod
    def from_samples(cls, samples: ArrayLike) -> Pulse:
        """A copy, real or complex, at the radar's sample rate. Its first sample is zero range."""
        array = np.squeeze(as_array("samples", samples))
        if array.ndim != 1 or array.dtype.kind not in "iufc":
            raise RadarInputError(
                "a copy of the pulse must be one row of numbers, "
                f"not {array.dtype} of shape {array.shape}"
            )
        if array.dtype.kind == "u":
            array = array - array.mean()
        with np.errstate(over="ignore"):  # refused below
            # Half of a real signal lies at negative frequencies.
            values = (array if array.dtype.kind == "c" else 2.0 * array).astype("<c8")
        return cls(samples=base64.b64encode(values.tobytes()).decode("ascii"))

    def spectrum(
        self, sample_rate_hz: float, length: int, bins: range, band_hz: tuple[float, float]
    ) -> NDArray[np.complex128]:
        """``[bin]`` of its transform over a record of ``length``. It must fill the band."""
        if self.length_s is None:
            values = self._copy()
        else:
            start_hz, stop_hz = self.band_hz or band_hz
            if max(abs(start_hz), abs(stop_hz)) > sample_rate_hz / 2 * (1 + 1e-12):
                raise RadarInputError(
                    f"the pulse's band_hz goes past the Nyquist frequency, "
                    f"{sample_rate_hz / 2:g} Hz: give it without the carrier"
                )
            count = round(min(self.length_s * sample_rate_hz, length + 1))
            time_s = np.arange(count) / sample_rate_hz
            mean_hz = start_hz + (stop_hz - start_hz) * time_s / (2 * self.length_s)
            values = np.exp(2j * np.pi * mean_hz * time_s)
        if not 0 < len(values) <= length:
            raise RadarInputError(
                f"the pulse lasts {self.length_s or len(values) / sample_rate_hz:g} s, but must "
                f"fit in a record, which is {length} samples of {1 / sample_rate_hz:g} s"
            )
        spectrum = np.fft.fft(values.astype(np.complex128), length)[bins]
        power = np.abs(spectrum) ** 2
        faint = np.mean(power <= _FAINT * length * np.sum(np.abs(values) ** 2.0) / len(bins))
        if faint > _MOST_FAINT_SHARE:
            raise RadarInputError(
                f"the pulse has next to nothing in {faint:.0%} of band_hz: "
                "narrow band_hz to what the pulse covers"
            )
        return spectrum

    def _copy(self) -> NDArray[Any]:
        try:
            values = np.frombuffer(base64.b64decode(self.samples or "", validate=True), "<c8")
        except (TypeError, ValueError):
            raise RadarInputError(
                "a pulse's samples must be complex64 in base64: give file in radar.toml, "
                "or use Pulse.from_samples"
            ) from None
        if not (np.isfinite(values).all() and values.any()):
            raise RadarInputError(
                "the copy of the pulse is silent, or holds NaN or infinite values"
            )
        return values.astype(np.complex128)
