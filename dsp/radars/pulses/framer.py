"""Cuts a chirp radar's continuous record into frames.

An oscilloscope or an SDR may deliver one long record, with no mark where a pulse begins. The file
readers and the live sources pass such a record through a :class:`PulseFramer`, whose frames go on
to the chirp processor. The framer works in three stages:

1. ``finder.py`` detects the pulses in the reference channel.
2. ``clock.py`` learns their rhythm, and gives each pulse a *slot*: its number among all the pulses
that should have come. A detection that fits no slot is a *stray*, and is ignored.
3. With two transmit polarizations, the pulses in slots ``2n`` and ``2n + 1`` make frame ``n``.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import as_array, is_one_of, whole
from ...errors import RadarInputError
from .clock import PulseClock
from .finder import DetectedPulse, PulseFinder

NumberedFrames = tuple[NDArray[Any], NDArray[np.int64]]
"""The samples ``[frame, transmit, channel, sample]``, and the number of each frame."""

# These are all chosen values.

# The rhythm is learnt from so many pulses. More would tolerate more strays among them, but would
# delay the first frame.
_PULSES_TO_LEARN = 16
# After so many strays with no frame between them, the timing has jumped. A few may be RFI.
_STRAYS_TO_GIVE_UP = 4
# A pulse's length may differ from the median by this share. Anything else is RFI or is damaged.
_LENGTH_TOLERANCE = 0.25
# A detection before the first good pulse may be a damaged pulse if it has this share of the length.
_MIN_DAMAGED_SHARE = 0.25
# A pulse at the very start of the record is truncated if it is over this many samples shorter than
# all the others. The margin allows one sample of error at each edge.
_TRUNCATION_SAMPLES = 2
# The finder takes so many samples at a time, which bounds the size of its temporary arrays.
_PIECE_SAMPLES = 1 << 16
# Positions are 64-bit integers, and this limit on a skip leaves them room.
_MAX_SKIPPED_SAMPLES = 1 << 62


class _SlottedPulse(NamedTuple):
    """A pulse that the clock has accepted."""

    slot: int
    pulse: DetectedPulse


class _PulseFrame(NamedTuple):
    """The pulses of one frame, in the order of the radar's ``transmit``."""

    number: int
    pulses: list[DetectedPulse]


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
    """Finds a chirp radar's frames in one continuous record.

    The pulses are detected in the reference channel, and H is told from V by their timing. A frame
    that lacks a pulse is left out, and its number is skipped. If the timing stops telling H from V,
    the frames found so far are returned, and every later call of :meth:`push` or :meth:`flush`
    raises :class:`RadarInputError`.

    Parameters
    ----------
    radar : ChirpRadar
        The radar, which must have a "ref" channel.
    first : {"h", "v"}
        The polarization of the first whole pulse, which opens frame 0.

    Attributes
    ----------
    starts : ndarray
        ``[frame, transmit]``: the position in the record of each pulse's first sample, for the
        frames that were returned last.

    Raises
    ------
    RadarInputError
        If the radar has no "ref" channel, or does not transmit ``first``.

    Examples
    --------
    Of ten pulses, the sixth is missing, so frame 2 is left out:

    >>> import numpy as np
    >>> from sinclair.dsp import ChirpRadar, PulseFramer
    >>> radar = ChirpRadar(2e9, 1024, band_hz=(8e6, 508e6), carrier_hz=34.8e9)
    >>> record = np.zeros((3, 10, 1500))  # channel, pulse, sample
    >>> record[:, :, 200:700] = np.cos(np.arange(500))
    >>> record[:, 5] = 0
    >>> framer = PulseFramer(radar, first="h")
    >>> frames, numbers = framer.push(record.reshape(3, -1))  # too few pulses so far
    >>> frames, numbers = framer.flush()
    >>> print(frames.shape, numbers)
    (4, 2, 3, 1024) [0 1 3 4]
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
        """``[frame, transmit]``: where each pulse of the last result begins in the record."""
        self._swaps_pairs = first != radar.transmit[0]
        self._finder = PulseFinder(radar.samples_per_pulse, radar.channels.index("ref"))
        self._dtype: np.dtype[Any] | None = None
        self._waiting: list[DetectedPulse] = []  # detected, but not yet given a slot
        self._clock: PulseClock | None = None
        self._pulse_length = 0.0
        self._strays = 0
        self._previous: _SlottedPulse | None = None
        self._frames: list[_PulseFrame] = []  # complete, but not yet returned
        self._failure: str | None = None  # why the rest of the record is refused

    def push(self, samples: ArrayLike) -> NumberedFrames:
        """Take the next part of the record, and return the frames that it completes.

        The first frames come after 16 pulses, from which the rhythm is learnt.

        Parameters
        ----------
        samples : array_like
            ``[channel, sample]``. The part may have any length, and may end within a pulse.

        Returns
        -------
        frames : ndarray
            ``[frame, transmit, channel, sample]``, in the type of the samples.
        numbers : ndarray
            ``[frame]``: the number of each frame, counted from the start of the record.

        Raises
        ------
        RadarInputError
            If the samples have the wrong shape or change their type, or if H cannot be told from V.
        """
        array = as_array("samples", samples)
        channels = len(self.radar.channels)
        if array.ndim != 2 or len(array) != channels or array.dtype.kind not in "iufc":
            raise RadarInputError(
                f"a continuous record must be numbers of shape ({channels}, n): (channel, sample), "
                f"not {array.dtype} of shape {array.shape}"
            )
        dtype = array.dtype.newbyteorder("=")
        if self._dtype is not None and dtype != self._dtype:
            raise RadarInputError(f"the record's samples were {self._dtype}, and now are {dtype}")
        self._dtype = dtype
        for start in range(0, array.shape[1], _PIECE_SAMPLES):
            if self._failure is None:
                self._add_pulses(self._finder.push(array[:, start : start + _PIECE_SAMPLES]))
        return self._pop_frames()

    def skip(self, samples: int) -> None:
        """Note that samples were lost here, so that H and V can still be told apart after them.

        Parameters
        ----------
        samples : int
            The number of samples lost from each channel.

        Raises
        ------
        RadarInputError
            If the number is negative or not whole.
        """
        if whole("samples", samples, 0, _MAX_SKIPPED_SAMPLES):
            self._add_pulses(self._finder.interrupt(samples))

    def flush(self) -> NumberedFrames:
        """End the record, and return the frames that are still held back.

        Returns
        -------
        frames, numbers : ndarray
            As for :meth:`push`.

        Raises
        ------
        RadarInputError
            If H cannot be told from V.
        """
        self._add_pulses(self._finder.interrupt(0), ended=True)
        return self._pop_frames()

    def _add_pulses(self, pulses: list[DetectedPulse], ended: bool = False) -> None:
        """Make frames of new pulses. A failure is kept until the earlier frames are returned."""
        if self._failure is not None:
            return
        try:
            for pulse in pulses:
                self._waiting.append(pulse)
                self._place_waiting(_PULSES_TO_LEARN)
            if ended:
                self._place_waiting(1)
        except RadarInputError as error:
            self._failure = str(error)

    def _place_waiting(self, pulses_to_learn: int) -> None:
        """Give the waiting pulses their slots, once there are enough to learn the rhythm from."""
        if self._clock is None and len(self._waiting) >= pulses_to_learn:
            self._clock = self._learn_clock()
        if self._clock is not None:
            pulses, self._waiting = self._waiting, []
            for pulse in pulses:
                self._place(self._clock, pulse)

    def _learn_clock(self) -> PulseClock | None:
        """Return the rhythm of the waiting pulses, or None if too few of them are good."""
        length = self.radar.samples_per_pulse
        per_frame = len(self.radar.transmit)
        self._learn_pulse_length()
        pulses = self._good_waiting_pulses()
        if len(pulses) < per_frame:
            return None
        earlier = [pulse for pulse in self._waiting if pulse.rise < pulses[0].rise]
        self._waiting = pulses
        times = [pulse.rise for pulse in pulses]
        if len(times) == 1:
            return PulseClock(times[0], length, [0.0], self._finder.chunk, 1)
        clock = PulseClock.learn(times, per_frame, self._finder.chunk)
        if length > clock.spacing + self._finder.chunk:
            raise RadarInputError(
                f"the pulses are {clock.spacing:.0f} samples apart, so with samples_per_pulse = "
                f"{length} each record would take in the next pulse"
            )
        if per_frame == 2:
            self._refuse_damaged_first_pulse(clock, earlier)
        return clock

    def _learn_pulse_length(self) -> None:
        """Take the median length of the waiting pulses as the length of the radar's pulse."""
        lengths = sorted(pulse.length for pulse in self._waiting)
        self._pulse_length = lengths[len(lengths) // 2]
        if self._pulse_length > self.radar.samples_per_pulse:
            raise RadarInputError(
                f"the pulses last {self._pulse_length} samples, "
                f"which is more than samples_per_pulse, {self.radar.samples_per_pulse}"
            )

    def _good_waiting_pulses(self) -> list[DetectedPulse]:
        """Return the waiting pulses of the usual length, without a first one that is truncated."""
        pulses = [pulse for pulse in self._waiting if self._has_usual_length(pulse)]
        later_lengths = [pulse.length for pulse in pulses[1:] if pulse.samples is not None]
        if later_lengths and pulses[0].maybe_truncated:
            shortfall = min(later_lengths) - pulses[0].length
            if shortfall > _TRUNCATION_SAMPLES:
                return pulses[1:]
        return pulses

    def _refuse_damaged_first_pulse(self, clock: PulseClock, earlier: list[DetectedPulse]) -> None:
        """Refuse the record if a detection before the first good pulse may be a damaged pulse.

        It would then be unknown which of the two the argument ``first`` describes.
        """
        for detection in earlier:
            error = clock.nearest(detection.rise).error
            fits_a_slot = error < max(detection.length, self._pulse_length)
            is_long = detection.length > _MIN_DAMAGED_SHARE * self._pulse_length
            if fits_a_slot and is_long and not detection.maybe_truncated:
                raise RadarInputError(
                    f"either the first pulse is damaged or the burst at sample {detection.rise} is "
                    "not a pulse, so H cannot be told from V: start the record after it"
                )

    def _has_usual_length(self, pulse: DetectedPulse) -> bool:
        return abs(pulse.length - self._pulse_length) <= _LENGTH_TOLERANCE * self._pulse_length

    def _place(self, clock: PulseClock, pulse: DetectedPulse) -> None:
        """Give a pulse its slot, and keep the frame that the pulse completes, if any."""
        cut_by_lost_samples = pulse.maybe_truncated and self._previous is not None
        if cut_by_lost_samples or not self._has_usual_length(pulse):
            return
        if (slot := clock.slot(pulse.rise)) is None:
            self._strays += 1
            if self._strays >= _STRAYS_TO_GIVE_UP:
                raise RadarInputError(
                    f"the pulses' timing jumps before sample {pulse.rise}, so H can no longer be "
                    "told from V: samples were lost, or the radar restarted"
                )
            return
        previous = self._previous
        self._previous = _SlottedPulse(slot, pulse)
        if len(self.radar.transmit) == 1:
            self._keep_frame(slot, [pulse])
        elif slot % 2 == 1 and previous is not None and previous.slot == slot - 1:
            pair = [previous.pulse, pulse]
            self._keep_frame(slot // 2, pair[::-1] if self._swaps_pairs else pair)

    def _keep_frame(self, number: int, pulses: list[DetectedPulse]) -> None:
        """Keep a frame for the caller, unless the record lacks some of its samples."""
        self._strays = 0
        if all(pulse.samples is not None for pulse in pulses):
            self._frames.append(_PulseFrame(number, pulses))

    def _pop_frames(self) -> NumberedFrames:
        """Return the complete frames. If there are none, raise any failure that was kept."""
        frames, self._frames = self._frames, []
        if self._failure is not None and not frames:
            raise RadarInputError(self._failure)
        shape = (len(frames), *self.radar.frame_shape)
        pulses = [pulse for frame in frames for pulse in frame.pulses]
        self.starts = np.array([pulse.start for pulse in pulses], np.int64).reshape(shape[:2])
        samples = np.array([pulse.samples for pulse in pulses], self._dtype).reshape(shape)
        return samples, np.array([frame.number for frame in frames], np.int64)
