"""The coherent-on-receive radar of Nashashibi et al. (1995), and its processor.

This stepped-frequency radar sends a vertically polarized wave through two quarter-wave plates,
whose angles set the *transmit state*. It receives h and v at once. The phase between the two
receivers is always meaningful, but the phase from one state to the next holds only for a steady
target. The fields of :class:`CoherentOnReceiveRadar` are the keys of a ``radar.toml`` with
``kind = "coherent_on_receive"``.

A state that sends the field ``e`` receives ``Z·e``. The processor solves these equations for ``Z``
by least squares, and ``spectral.py`` takes the result on to range profiles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..capabilities import BaseRadar, Capabilities, Processor
from ..checks import ELEMENTS, as_array, finite, names, per_frequency
from ..errors import RadarInputError
from ..kernels.engine import Engine, Signals
from ..kernels.iq_image import Imbalance
from ..results import Fields
from .field_checks import DEFAULT_SWEEP_S, FREE, check_steps, store_fields
from .spectral import SpectralProcessor

# The angles from vertical of plates 1 and 2 for each transmit state, as in the paper.
_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}
STATES = tuple(_ANGLES_DEG)

# The settings are 45° apart, so a plate that is further off than this is at another setting.
_MAX_PLATE_OFFSET_DEG = 45
# Rounding to just under double precision makes the components that should vanish exactly zero.
_FIELD_DECIMALS = 15
# Transmit states count as one polarization if the ratio of their singular values is under this. The
# fit would magnify errors a million times, and the kernels keep only seven digits.
_MIN_SINGULAR_RATIO = 1e-6


def _two_angles(name: str, value: Any) -> tuple[float, ...]:
    if as_array(name, value).shape != (2,):
        raise RadarInputError(f"{name} must be two angles, one for each wave plate, not {value!r}")
    return tuple(finite(name, angle) for angle in value)


def ideal_transmitted(
    states: Sequence[str], offset_deg: tuple[float, float] | None = None
) -> NDArray[np.complex128]:
    """Return the fields that two ideal quarter-wave plates make of a vertical unit field.

    Parameters
    ----------
    states : sequence of str
        The transmit states, from "v", "h", "45", "135", "lhc" and "rhc".
    offset_deg : tuple of float, optional
        How far each of the two plates stands from the angle that it is set to, in degrees.

    Returns
    -------
    ndarray
        The complex fields, ``[state, (h, v)]``.

    Raises
    ------
    RadarInputError
        If a state is unknown, or ``offset_deg`` is not two angles.
    """
    set_deg = np.reshape([_ANGLES_DEG[s] for s in names("states", states, STATES)], (-1, 2))
    offsets_deg = (0.0, 0.0) if offset_deg is None else _two_angles("offset_deg", offset_deg)
    angles = np.radians(set_deg + np.array(offsets_deg))
    sent = np.tile(np.array([0, 1], np.complex128), (len(angles), 1))
    # The wave meets plate 2 first. A plate passes the component along its fast axis unchanged, and
    # multiplies the other component by -j.
    for angle in angles.T[::-1]:
        fast_axis = np.stack([np.sin(angle), np.cos(angle)], axis=1)
        sent = -1j * sent + (1 + 1j) * fast_axis * (fast_axis * sent).sum(axis=1, keepdims=True)
    return sent.round(_FIELD_DECIMALS)


@dataclass(frozen=True)
class CoherentOnReceiveRadar(BaseRadar):
    """The description of a stepped radar that sends through wave plates and receives h and v.

    A frame is ``(state, channel (h, v), step)`` of complex fields: one sweep for each transmit
    state.

    Raises
    ------
    RadarInputError
        If a field is not valid.
    """

    keeps_phase: ClassVar = False
    options: ClassVar = ("transmitted",)

    band_hz: tuple[float, float]
    """The radio frequencies of the first and the last step, in Hz."""
    steps: int
    """The number of evenly spaced frequencies in a sweep, which is at least 2."""
    states: tuple[str, ...] = field(default=("v", "45", "lhc", "rhc"), metadata=FREE)
    """The transmit states in order: two or more of "v", "h", "45", "135", "lhc" and "rhc"."""
    sweep_s: float = field(default=DEFAULT_SWEEP_S, metadata=FREE)
    """The time from the start of one state's sweep to the next, in seconds."""
    range_offset_m: float = field(default=0.0, metadata=FREE)
    """The delay in cables and antennas, in metres of range. It is subtracted from every range."""
    full_scale: float | None = field(default=None, metadata=FREE)
    """The magnitude of I or Q at which a sample is clipped. By default none counts as clipped."""
    kind: Literal["coherent_on_receive"] = "coherent_on_receive"
    """The name that selects this class in ``radar.toml``."""
    plate_offset_deg: tuple[float, float] | None = field(default=None, kw_only=True, metadata=FREE)
    """How far each of the two wave plates stands from the angle that it is set to, in degrees.

    If it is not given, a calibration fits it.
    """
    iq_imbalance: Imbalance | None = field(default=None, kw_only=True, metadata=FREE)
    """The gain in dB and the phase error in degrees of Q against I, for the receivers h and v.

    The image that they cause is taken out of the samples. A calibration fits this field.
    """

    def __post_init__(self) -> None:
        store_fields(
            self,
            **check_steps(self.band_hz, self.steps, self.sweep_s),
            states=names("states", self.states, STATES),
        )
        if len(self.states) < 2:
            raise RadarInputError("states must have two or more transmit states to give a matrix")
        if (given := self.plate_offset_deg) is not None:
            offsets_deg = _two_angles("plate_offset_deg", given)
            if any(abs(angle) > _MAX_PLATE_OFFSET_DEG for angle in offsets_deg):
                raise RadarInputError(
                    f"plate_offset_deg must be two angles within ±45, not {given!r}"
                )
            store_fields(self, plate_offset_deg=offsets_deg)

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        return np.linspace(*self.band_hz, self.steps)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return len(self.states), 2, self.steps

    @property
    def frame_duration_s(self) -> float:
        return len(self.states) * self.sweep_s

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"state": self.states, "channel": ("h", "v"), "step": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        """The time of each element in a frame: the middle state's, as all states are fitted."""
        return dict.fromkeys(ELEMENTS, (self.frame_duration_s - self.sweep_s) / 2)

    @property
    def transmit_states(self) -> tuple[str, ...]:
        return self.states

    def _capabilities(self) -> Capabilities:
        return Capabilities(plate_offset_deg=self.plate_offset_deg)

    def processor(self, **options: Any) -> Processor:
        """Return a processor for this radar's frames.

        Parameters
        ----------
        **options
            The options of :class:`CoherentOnReceiveProcessor`.

        Returns
        -------
        CoherentOnReceiveProcessor
        """
        return CoherentOnReceiveProcessor(self, **options)


@dataclass(eq=False, repr=False)
class CoherentOnReceiveProcessor(SpectralProcessor):
    """Turns a coherent-on-receive radar's sweeps into scattering matrices or received fields.

    Its methods take complex ``raw[frame, state, channel (h, v), step]``. A matrix is the
    least-squares fit to all the states, so it is valid only while the target keeps its phase from
    state to state. For a target that moves, make Stokes vectors from :meth:`fields`.

    Parameters
    ----------
    radar : CoherentOnReceiveRadar
        The radar that measured the sweeps.
    window, correction, threads, padding, average, background, range_law
        As for :class:`ChirpProcessor`.
    doppler, suppress_fixed, frame_period_s
        Leave these unset. Doppler mode is refused, because this radar does not keep its phase.
    transmitted : array_like, optional
        The fields that really leave the wave plates, ``[state, (h, v)]`` or
        ``[frequency, state, (h, v)]``. The default is :func:`ideal_transmitted`.

    Raises
    ------
    RadarInputError
        If an option is not valid, or all the states have one polarization.

    References
    ----------
    A. Nashashibi, K. Sarabandi and F. T. Ulaby, "A Calibration Technique for Polarimetric
    Coherent-on-Receive Radar Systems", IEEE Trans. Antennas Propagat. 43, 1995.

    Examples
    --------
    The matrix of a steady target comes back from the fields that four states receive:

    >>> import numpy as np
    >>> from sinclair import dsp
    >>> radar = dsp.CoherentOnReceiveRadar(band_hz=(34e9, 35e9), steps=101)
    >>> target = np.array([[0.5, 0.1], [0.1, 0.3]])
    >>> received = dsp.ideal_transmitted(radar.states) @ target.T
    >>> delay = np.exp(-4j * np.pi * radar.frequency_hz * 6.0 / 299_792_458)
    >>> raw = received[None, :, :, None] * delay
    >>> peak = dsp.point_quality(dsp.CoherentOnReceiveProcessor(radar).profiles(raw))
    >>> print(f"{peak.range_m:.2f} m", abs(peak.matrix).round(2))
    6.00 m [[0.5 0.1]
            [0.1 0.3]]
    """

    _radar_type: ClassVar = CoherentOnReceiveRadar

    radar: CoherentOnReceiveRadar
    transmitted: ArrayLike | None = field(default=None, kw_only=True)

    def _echo_layout(self) -> tuple[Signals, NDArray[Any]]:
        radar, transmitted = self.radar, self.transmitted
        states = len(radar.states)
        if transmitted is None:
            transmitted = ideal_transmitted(radar.states, radar.plate_offset_deg)
        sent = per_frequency("transmitted", transmitted, (states, 2), radar.steps)
        if (np.linalg.matrix_rank(sent, rtol=_MIN_SINGULAR_RATIO) < 2).any():
            raise RadarInputError(
                "the transmitted fields all have one polarization: a matrix needs two"
            )
        # Z[r, t] is the sum over the states s of pinv(sent)[t, s] times the echo in receiver r.
        elements = np.einsum("fts,rq->frtsq", np.linalg.pinv(sent), np.eye(2))
        echoes = tuple(range(2 * states))
        signals = Signals(echoes, (), radar.steps, range(radar.steps), radar.full_scale)
        return signals, elements.reshape(-1, 4, 2 * states)

    def fields(
        self, raw: ArrayLike, receive: ArrayLike | None = None, *, flags: ArrayLike | None = None
    ) -> Fields:
        """Return the field received in each transmit state, with the background subtracted.

        Frames are never averaged here, and the processor's ``correction`` is not applied.

        Parameters
        ----------
        raw : array_like
            The complex samples, ``[frame, state, channel (h, v), step]``.
        receive : array_like, optional
            The inverse of the receiver's distortion, ``(2, 2)`` or ``(frequency, 2, 2)``. It
            multiplies each field.
        flags : array_like, optional
            ``[frame]`` of :class:`Quality` bits for faults that the caller already knows of.

        Returns
        -------
        Fields
            ``fields[frame, frequency, state, (h, v)]``.

        Raises
        ------
        RadarInputError
            If an argument has the wrong shape or type.
        """
        states, _, steps = self.radar.frame_shape
        matrix = per_frequency("receive", np.eye(2) if receive is None else receive, (2, 2), steps)
        mixing = np.kron(np.eye(states), matrix)
        engine = Engine(self._signals, mixing, self._window, background=self._background)
        values, frame_flags, _ = engine.run(self._check(raw), self._threads, flags)
        fields = values.reshape(-1, states, 2, steps).transpose(0, 3, 1, 2)
        return Fields(self.frequency_hz, fields, frame_flags, self._range_offset_m)
