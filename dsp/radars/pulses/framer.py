"""Cuts a digitiser's continuous record into frames."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import as_array, is_one_of, whole
from ...errors import RadarInputError
from .clock import PulseClock
from .finder import DetectedPulse, PulseFinder

Framed = tuple[NDArray[Any], NDArray[np.int64]]

_PULSES_TO_LEARN = 16
_STRAYS_TO_LOSE_THE_BEAT = 4
_PIECE = 1 << 16


@runtime_checkable
class PulsedRadar(Protocol):
    """What the framer needs to know of a :class:`~sinclair.dsp.ChirpRadar`."""

    @property
    def samples_per_pulse(self) -> int: ...

    @property
    def transmit(self) -> tuple[str, ...]: ...

    @property
    def channels(self) -> tuple[str, ...]: ...

    @property
    def frame_shape(self) -> tuple[int, ...]: ...


class PulseFramer:
    """Finds the pulses from the reference channel, and pairs them by their timing.

    ``radar`` is a :class:`ChirpRadar`. ``first`` is the polarization of the first whole pulse,
    which opens frame 0. A frame that lacks a pulse is left out, and its number is skipped. Once
    the timing no longer tells H from V, the frames found so far are returned and every later call
    raises :class:`RadarInputError`.
    """

    def __init__(self, radar: PulsedRadar, first: str = "h") -> None:
        if not isinstance(radar, PulsedRadar):
            raise RadarInputError("pulses can be found only in a chirp radar's record")
        if "ref" not in radar.channels:
            raise RadarInputError(
                'finding pulses in a continuous record needs a "ref" channel. Without one, start '
                "the record at a pulse, make samples_per_pulse the time from one to the next, "
                "and leave out [continuous]"
            )
        if not is_one_of(first, radar.transmit):
            raise RadarInputError(f"first must be {' or '.join(radar.transmit)}, not {first!r}")
        self.radar = radar
        self.starts = np.zeros((0, len(radar.transmit)), np.int64)
        """``[frame, transmit]``: where in the record each pulse of the last result begins."""
        self._order = [0, 1] if first == radar.transmit[0] else [1, 0]
        self._finder = PulseFinder(radar.samples_per_pulse, radar.channels.index("ref"))
        self._dtype: np.dtype[Any] | None = None
        self._waiting: list[DetectedPulse] = []
        self._clock: PulseClock | None = None
        self._pulse_length = 0.0
        self._strays = 0
        self._last: tuple[int, DetectedPulse] | None = None
        self._found: list[tuple[int, list[DetectedPulse]]] = []
        self._failure: str | None = None

    def push(self, samples: ArrayLike) -> Framed:
        """``(frames[frame, transmit, channel, sample], numbers[frame])`` completed so far.

        ``samples[channel, n]`` may end anywhere. The first frames come after 16 pulses, from
        which the rhythm is learnt.
        """
        array, channels = as_array("samples", samples), len(self.radar.channels)
        if array.ndim != 2 or len(array) != channels or array.dtype.kind not in "iufc":
            raise RadarInputError(
                f"a continuous record must be numbers of shape ({channels}, n): (channel, sample), "
                f"not {array.dtype} of shape {array.shape}"
            )
        dtype = array.dtype.newbyteorder("=")
        if self._dtype is not None and dtype != self._dtype:
            raise RadarInputError(f"the record's samples were {self._dtype}, and now are {dtype}")
        self._dtype = dtype
        for start in range(0, array.shape[1], _PIECE):
            if self._failure is None:
                self._take(self._finder.push(array[:, start : start + _PIECE]))
        return self._result()

    def skip(self, samples: int) -> None:
        """Note that so many samples were lost. The pairing carries on across the gap."""
        if whole("samples", samples, 0, 1 << 62):
            self._take(self._finder.interrupt(samples))

    def flush(self) -> Framed:
        """The frames still held at the end of the record."""
        self._take(self._finder.interrupt(0), ended=True)
        return self._result()

    def _take(self, pulses: list[DetectedPulse], ended: bool = False) -> None:
        if self._failure is not None:
            return
        try:
            for pulse in pulses:
                self._waiting.append(pulse)
                self._drain(_PULSES_TO_LEARN)
            if ended:
                self._drain(1)
        except RadarInputError as error:
            self._failure = str(error)

    def _drain(self, least: int) -> None:
        if self._clock is None and len(self._waiting) >= least:
            self._clock = self._learn()
        if self._clock is not None:
            pulses, self._waiting = self._waiting, []
            for pulse in pulses:
                self._place(self._clock, pulse)

    def _learn(self) -> PulseClock | None:
        length, per_frame = self.radar.samples_per_pulse, len(self.radar.transmit)
        lengths = sorted(p.length for p in self._waiting)
        self._pulse_length = lengths[len(lengths) // 2]
        if self._pulse_length > length:
            raise RadarInputError(
                f"the pulses last {self._pulse_length} samples, "
                f"which is more than samples_per_pulse, {length}"
            )
        pulses = [pulse for pulse in self._waiting if self._is_like_the_rest(pulse)]
        others = [pulse.length for pulse in pulses[1:] if pulse.record is not None]
        if others and pulses[0].maybe_cut and pulses[0].length < min(others) - 2:
            del pulses[0]
        if len(pulses) < per_frame:
            return None
        earlier = [p for p in self._waiting if p.rise < pulses[0].rise and not p.maybe_cut]
        self._waiting = pulses
        times = [pulse.rise for pulse in pulses]
        if len(times) == 1:
            return PulseClock(times[0], length, [0.0], self._finder.cell, 1)
        clock = PulseClock.learn(times, per_frame, self._finder.cell)
        if length > clock.spacing + self._finder.cell:
            raise RadarInputError(
                f"the pulses are {clock.spacing:.0f} samples apart, so with samples_per_pulse = "
                f"{length} each record would take in the next pulse"
            )
        for burst in earlier:
            on_the_beat = clock.nearest(burst.rise)[2] < max(burst.length, self._pulse_length)
            if per_frame == 2 and on_the_beat and burst.length > self._pulse_length / 4:
                raise RadarInputError(
                    f"either the first pulse is damaged or the burst at sample {burst.rise} is not "
                    "a pulse, so H cannot be told from V: start the record after it"
                )
        return clock

    def _is_like_the_rest(self, pulse: DetectedPulse) -> bool:
        return abs(pulse.length - self._pulse_length) <= self._pulse_length / 4

    def _place(self, clock: PulseClock, pulse: DetectedPulse) -> None:
        resumed_inside = pulse.maybe_cut and self._last is not None
        if resumed_inside or not self._is_like_the_rest(pulse):
            return
        if (slot := clock.slot(pulse.rise)) is None:
            self._strays += 1
            if self._strays >= _STRAYS_TO_LOSE_THE_BEAT:
                raise RadarInputError(
                    f"the pulses' timing jumps before sample {pulse.rise}, so H can no longer be "
                    "told from V: samples were lost, or the radar restarted"
                )
            return
        last, self._last = self._last, (slot, pulse)
        if len(self.radar.transmit) == 1:
            self._keep(slot, [pulse])
        elif slot % 2 and last is not None and last[0] == slot - 1:
            self._keep(slot // 2, [(last[1], pulse)[i] for i in self._order])

    def _keep(self, number: int, pulses: list[DetectedPulse]) -> None:
        self._strays = 0
        if all(pulse.record is not None for pulse in pulses):
            self._found.append((number, pulses))

    def _result(self) -> Framed:
        found, self._found = self._found, []
        if self._failure is not None and not found:
            raise RadarInputError(self._failure)
        shape = (len(found), *self.radar.frame_shape)
        records = [pulse.record for _, pulses in found for pulse in pulses]
        starts = [pulse.start for _, pulses in found for pulse in pulses]
        self.starts = np.array(starts, np.int64).reshape(shape[:2])
        numbers = np.array([number for number, _ in found], np.int64)
        return np.array(records, self._dtype).reshape(shape), numbers
