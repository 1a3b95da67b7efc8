"""The replica of the transmitted pulse, for a chirp radar that has no reference channel.

A :class:`Pulse` is the ``[pulse]`` table of ``radar.toml``. It is either an ideal linear chirp or a
stored copy of the real pulse. The chirp processor compresses every echo against its spectrum.
"""

from __future__ import annotations

import base64
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import as_array, finite, positive
from ...errors import RadarInputError
from ..field_checks import is_past_nyquist

# Division by the pulse's spectrum magnifies the noise wherever the pulse is weak. A bin is faint if
# it is 20 dB under the level that the pulse's energy would give if spread evenly over the band. A
# pulse is refused if over a third of the bins are faint. Both are chosen limits, which catch a
# wrong band and still allow for a pulse with tapered edges.
_FAINT_POWER_RATIO = 1e-2
_MAX_FAINT_SHARE = 1 / 3


@dataclass(frozen=True)
class Pulse:
    """The pulse that a chirp radar transmits, for a radar with no reference channel.

    Give ``length_s`` for a linear chirp of unit amplitude, or use :meth:`from_samples` for a stored
    copy of the real pulse.

    Raises
    ------
    RadarInputError
        If a field is not valid, or if both or neither of ``length_s`` and ``samples`` are given.
    """

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    length_s: float | None = None
    """The duration of the linear chirp, in seconds."""
    band_hz: tuple[float, float] | None = None
    """The frequencies at which the chirp starts and ends, in Hz at the digitiser.

    By default the chirp rises over the radar's ``band_hz``.
    """
    samples: str | None = field(default=None, repr=False)
    """The stored copy, as little-endian complex64 in base64.

    It is text so that it can go wherever the radar's description goes.
    """

    def __post_init__(self) -> None:
        if (self.length_s is None) == (self.samples is None):
            raise RadarInputError(
                "a pulse needs either length_s or a stored copy (file), but not both"
            )
        if self.length_s is not None:
            object.__setattr__(self, "length_s", positive("length_s", self.length_s))
        else:
            self._decode_samples()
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
        """Make a pulse from a stored copy of what the radar transmits.

        Parameters
        ----------
        samples : array_like
            ``[sample]``, real or complex, at the radar's sample rate. The first sample marks zero
            range. Unsigned samples have their mean removed.

        Returns
        -------
        Pulse

        Raises
        ------
        RadarInputError
            If the samples are not one row of finite numbers, or are all zero.
        """
        array = np.squeeze(as_array("samples", samples))
        if array.ndim != 1 or array.dtype.kind not in "iufc":
            raise RadarInputError(
                "a copy of the pulse must be one row of numbers, "
                f"not {array.dtype} of shape {array.shape}"
            )
        if array.dtype.kind == "u":
            array = array - array.mean()
        with np.errstate(over="ignore"):  # the constructor refuses values that overflow
            # Half of a real signal lies at negative frequencies, so a real copy is doubled.
            values = (array if array.dtype.kind == "c" else 2.0 * array).astype("<c8")
        return cls(samples=base64.b64encode(values.tobytes()).decode("ascii"))

    def spectrum(
        self, sample_rate_hz: float, length: int, bins: range, band_hz: tuple[float, float]
    ) -> NDArray[np.complex128]:
        """Return the pulse's FFT inside a radar's band.

        Parameters
        ----------
        sample_rate_hz : float
            The radar's sample rate, in Hz.
        length : int
            The length of the FFT, which is the radar's ``samples_per_pulse``.
        bins : range
            The FFT bins inside the radar's band.
        band_hz : tuple of float
            The radar's band at the digitiser, in Hz, for a chirp that has no band of its own.

        Returns
        -------
        ndarray
            The complex spectrum, ``[bin]``.

        Raises
        ------
        RadarInputError
            If the pulse is longer than ``length``, goes past the Nyquist frequency, or leaves much
            of the band empty.
        """
        if self.length_s is None:
            values = self._decode_samples()
        else:
            start_hz, stop_hz = self.band_hz or band_hz
            if is_past_nyquist((start_hz, stop_hz), sample_rate_hz):
                raise RadarInputError(
                    f"the pulse's band_hz goes past the Nyquist frequency, "
                    f"{sample_rate_hz / 2:g} Hz: give it without the carrier"
                )
            # One sample too many is enough to have an overlong pulse refused below.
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
        # By Parseval's theorem, the power in all the bins is length times that in the samples.
        faint_power = _FAINT_POWER_RATIO * length * np.sum(np.abs(values) ** 2.0) / len(bins)
        faint_share = np.mean(power <= faint_power)
        if faint_share > _MAX_FAINT_SHARE:
            raise RadarInputError(
                f"the pulse has next to nothing in {faint_share:.0%} of band_hz: "
                "narrow band_hz to what the pulse covers"
            )
        return spectrum

    def _decode_samples(self) -> NDArray[np.complex128]:
        """Return the stored copy as an array, or refuse one that cannot be used."""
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
