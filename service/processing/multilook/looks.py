"""Where the single looks of a multilook product come from, and how their moments are summed.

Normally each raw frame is one look (:class:`FrameLooks`). Doppler mode takes looks from each dwell
(:class:`DwellLooks`). A coherent-on-receive radar keeps no phase between pulses, so its looks are
Stokes vectors (:class:`StokesLooks`). All three give the same planes of moments.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ....calib import polarimetry
from ....calib.polarimetry.moments import in_basis
from ....dsp import ideal_transmitted, range_profiles
from ....dsp.capabilities import DopplerProcessor, FieldProcessor, Processor, capabilities_of
from ....dsp.doppler.processor import LOOK_SHARE
from ....dsp.estimators.moments import (
    CHANGE,
    COVARIANCE,
    LAG,
    PLANES,
    planar,
    sum_looks,
    to_covariance,
    to_planes,
)
from ...core.errors import InputError
from ...core.frames import RawBlock, join
from ...core.request import ProductRequest
from ...core.user_errors import USER_ERRORS
from ..batch import Batch, Stage
from ..chain import Chain
from ..elements import measured_by
from ..range_response import RangeResponse
from ..stages import FrameProfiles, FrameValues, ZonePowers, frame_profiles, screened_flags

Values = NDArray[np.complex64]


class Piece(NamedTuple):
    """Frames ``start:stop`` of a batch."""

    batch: Batch
    start: int
    stop: int

    @property
    def frames(self) -> slice:
        return slice(self.start, self.stop)


@dataclass(frozen=True, eq=False)
class Looks:
    """The looks of a few consecutive frames, with a mark on those to add up."""

    pieces: Sequence[Piece]
    values: Values
    """``[look, element, cell]``, over all the cells and without the gate."""
    used: NDArray[np.bool_]

    @cached_property
    def raw(self) -> RawBlock:
        return join([batch.raw.cut(start, stop) for batch, start, stop in self.pieces])

    def using(self, used: NDArray[np.bool_]) -> Looks:
        """Return the same looks with other ones marked."""
        return Looks(self.pieces, self.values, used)


def gather(parts: Sequence[FrameValues]) -> FrameValues:
    """Return the values of consecutive pieces as one."""
    if len(parts) == 1:
        return parts[0]
    return FrameValues(*map(np.concatenate, zip(*parts, strict=True)))


class FrameLooks:
    """Each raw frame's matrices are a look. A coherent average would lose whatever fades."""

    coherent = True
    """Whether the phase holds from one look to the next."""
    frames_together = 1
    """How many frames must go into the same row, since their looks are made together."""
    in_time = True
    """Whether each look is one frame, so that neighbouring looks can be compared."""
    effective_samples = 1.0
    """The number of independent samples of noise in one look's power."""

    def __init__(self, chain: Chain, stack: int = 1) -> None:
        self._chain = chain
        self.stack = stack
        """How many frames are added coherently before their powers are taken."""
        self._measured = measured_by(chain.description.radar)
        self.key: tuple[object, ...] = (type(self), chain)
        """Equal for sources whose looks have the same moments, so that products can share them."""

    @property
    def frames_per_look(self) -> int:
        """The frames of one dwell or stack, and otherwise one."""
        return self.frames_together * self.stack

    def stages(self, screened: bool) -> list[Stage[Any]]:
        """Declare what the looks need, given whether they are screened for RFI."""
        stages: list[Stage[Any]] = [FrameProfiles(self._chain)]
        if screened:
            stages.append(ZonePowers(self._chain))
        return stages

    def take(self, piece: Piece) -> FrameValues:
        """Return the looks of these frames."""
        return frame_profiles(piece.batch, self._chain, piece.frames)

    def zone_powers(self, pieces: Sequence[Piece], values: Values) -> NDArray[np.float32]:
        """Return ``[look, element, zone]`` for the ``values`` of these pieces."""
        if not (self.coherent and self._chain.rows_are_frames):
            return self._chain.zones.powers(values)
        parts = [piece.batch.get(ZonePowers(self._chain))[piece.frames] for piece in pieces]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def sums(self, values: Values, used: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Return ``[plane, cell]``: the sums of :mod:`sinclair.dsp.estimators.moments`."""
        return sum_looks(values.view(np.float32), used, self._measured)

    def power(self, values: Values, basis: NDArray[Any] | None = None) -> NDArray[np.float64]:
        """Return ``[look, element, cell]`` of powers, after any ``[4, 4]`` change of ``basis``."""
        if basis is not None:
            values = basis[:, self._measured].astype(np.float32) @ values[:, self._measured]
        return np.square(values.real, dtype=float) + np.square(values.imag, dtype=float)


@dataclass(frozen=True)
class _DopplerBins(Stage[FrameValues]):
    """Each dwell's Doppler bins, with the time between H and V taken out."""

    chain: Chain

    def compute(self, batch: Batch) -> FrameValues:
        processor = cast(DopplerProcessor, self.chain.processor)
        return FrameValues.of(processor.looks(batch.raw.samples, flags=screened_flags(batch)))


@dataclass(frozen=True)
class _OneFrameDwells(Stage[FrameValues]):
    """Each frame's motion-compensated profile, for a radar whose frame is already a dwell."""

    chain: Chain
    processor: Processor = field(compare=False)
    """The chain's processor with an average of one."""

    def compute(self, batch: Batch) -> FrameValues:
        return FrameValues.of(self.processor.profiles(batch.raw.samples, flags=batch.raw.flags))


class DwellLooks(FrameLooks):
    """The looks of Doppler mode, from which the motion has been taken out."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        self._stage: Stage[FrameValues]
        if capabilities_of(chain.description.radar).separate_channels:
            self._stage = _DopplerBins(chain)
            self.frames_together, self.in_time = chain.setup.processing.average, False
            self.effective_samples = LOOK_SHARE
        else:
            self._stage = _OneFrameDwells(chain, chain.variant(average=1))

    def stages(self, screened: bool) -> list[Stage[Any]]:
        return [self._stage]

    def take(self, piece: Piece) -> FrameValues:
        return piece.batch.get(self._stage).take(piece.frames)


@dataclass(frozen=True)
class _ReceivedFields(Stage[FrameValues]):
    """The received field's profiles. The elements are (h, v) for each transmit state in turn."""

    chain: Chain
    receive: NDArray[np.complex128] | None = field(compare=False)
    """The inverse of the receiver's distortion, which follows from the chain."""

    def compute(self, batch: Batch) -> FrameValues:
        chain, processing = self.chain, self.chain.setup.processing
        processor = cast(FieldProcessor, chain.processor)
        fields = processor.fields(batch.raw.samples, self.receive, flags=batch.raw.flags)
        profiles = range_profiles(fields, processing.window, processing.padding, chain.range_law)
        return FrameValues(planar(profiles.fields), profiles.flags)


class StokesLooks(FrameLooks):
    """Each raw frame's received Stokes vectors, which do not depend on a pulse's phase.

    The Mueller matrix is fitted to them as in Nashashibi, Sarabandi and Ulaby (1995).
    """

    coherent = False

    def __init__(self, chain: Chain, fit: Literal["rows", "nine"]) -> None:
        super().__init__(chain)
        self.key += (fit,)
        receive, sent = _receiver_and_fields_sent(chain)
        self._stage = _ReceivedFields(chain, receive)
        weights = RangeResponse.of(chain).window ** 2
        by_frequency = np.broadcast_to(polarimetry.stokes(sent), (len(weights), sent.shape[-2], 4))
        transmitted = np.average(by_frequency, axis=0, weights=weights)
        # The fit is linear, so its answer to each received component alone defines it.
        components = np.eye(transmitted.size).reshape(-1, *transmitted.shape)
        mueller = polarimetry.fit_mueller(transmitted, components, fit)
        self._to_planes = to_planes(polarimetry.covariance_from_mueller(mueller))
        to_power = self._to_planes[:4].reshape(4, -1, 4)
        # Noise adds to the v and h components only. U and W have twice their variance.
        self._from_noise = to_power[:, :, [1, 0]].sum(axis=1)
        variance = (to_power**2 * [1, 1, 2, 2]).sum(axis=(1, 2))
        self.effective_samples = float((self._from_noise.sum(axis=1) ** 2 / variance).min())

    def stages(self, screened: bool) -> list[Stage[Any]]:
        return [self._stage]

    def take(self, piece: Piece) -> FrameValues:
        return piece.batch.get(self._stage).take(piece.frames)

    def sums(self, values: Values, used: NDArray[np.bool_]) -> NDArray[np.float64]:
        cells = values.shape[-1]
        sums = np.zeros((PLANES, cells))
        sums[:COVARIANCE] = self._to_planes @ self._stokes(values[used]).sum(axis=0)
        # The noise shows as half the squared change of each field from one look to the next.
        both = used[1:] & used[:-1]
        change = np.abs(values[1:][both] - values[:-1][both]).astype(float) ** 2 / 2
        by_receiver = change.sum(axis=0).reshape(-1, 2, cells).mean(axis=0)
        sums[CHANGE:LAG] = np.maximum(self._from_noise @ by_receiver, 0)
        return sums

    def power(self, values: Values, basis: NDArray[Any] | None = None) -> NDArray[np.float64]:
        weights = self._to_planes
        if basis is not None:
            weights = to_planes(in_basis(basis, to_covariance(weights)))
        return np.asarray(weights[:4] @ self._stokes(values))

    def _stokes(self, values: Values) -> NDArray[np.float64]:
        """Return ``[look, 4 * state, cell]``: the Stokes vector received for each state."""
        looks, _, cells = values.shape
        fields = values.reshape(looks, -1, 2, cells).swapaxes(2, 3)
        return polarimetry.stokes(fields).swapaxes(2, 3).reshape(looks, -1, cells)


def _receiver_and_fields_sent(
    chain: Chain,
) -> tuple[NDArray[np.complex128] | None, NDArray[np.complex128]]:
    """Return the receiver's inverse, and the fields sent, as ``[(frequency,) state, (h, v)]``."""
    states, calibration = chain.description.radar.transmit_states or (), chain.setup.calibration
    if calibration is None:
        return None, ideal_transmitted(states)
    frequency_hz = chain.processor.frequency_hz
    plates = calibration.transmitted(states, frequency_hz)
    plates = ideal_transmitted(states) if plates is None else plates
    distortion = calibration.distortion.at(frequency_hz)
    # Only the product of the scales of R and T is known. A gain or a delay that was left in T would
    # stay in the profiles, so all of it is moved to R.
    entries = distortion.transmit.reshape(-1, 4)
    scale = entries[:, np.abs(entries).mean(axis=0).argmax(), None, None]
    scale = scale.reshape(*distortion.transmit.shape[:-2], 1, 1)
    receive = np.linalg.inv(distortion.receive * scale).astype(np.complex128)
    return receive, plates @ (distortion.transmit / scale).swapaxes(-1, -2)


def _check_stacking(chain: Chain) -> None:
    """Refuse ``stack`` for a radar, or in a mode, whose frames cannot be added coherently."""
    if not chain.description.radar.keeps_phase:
        raise InputError(
            "stack needs a radar that keeps its phase from frame to frame, and this one does not: "
            "raise looks instead"
        )
    if chain.setup.processing.doppler:
        raise InputError(
            "stack adds frames as if the scene stood still, and Doppler mode follows its motion: "
            "turn one of the two off"
        )


def make_looks(request: ProductRequest, chain: Chain, uses_dwells: bool) -> FrameLooks:
    """Return the source of looks that suits the radar, its mode and the request."""
    if request.stack > 1:
        _check_stacking(chain)
        return FrameLooks(chain, request.stack)
    if isinstance(chain.processor, FieldProcessor) and request.fit != "coherent":
        try:
            return StokesLooks(chain, request.fit or "rows")
        except USER_ERRORS as error:
            raise InputError(f"{error}; for a steady target, ask for fit=coherent") from error
    if uses_dwells and chain.setup.processing.doppler:
        return DwellLooks(chain)
    return FrameLooks(chain)
