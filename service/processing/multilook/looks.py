"""Single looks at the scene, and the sums of their second moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....calib import polarimetry
from ....dsp import ideal_transmitted, range_profiles
from ....dsp.capabilities import FieldProcessor, capabilities_of
from ....dsp.doppler.processor import LOOK_SHARE
from ....dsp.estimators.moments import CHANGE, COVARIANCE, LAG, PLANES, sum_looks, to_planes
from ...core.errors import InputError
from ...core.frames import RawBlock, join
from ...core.request import ProductRequest
from .. import Batch, Chain
from ..bands import planar
from ..elements import measured_by
from ..range_response import RangeResponse

Values = NDArray[np.complex64]
Taken = tuple[Values, NDArray[np.uint8]]


class Piece(NamedTuple):
    """Frames ``start:stop`` of a batch."""

    batch: Batch
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Looks:
    """A few consecutive frames, with one look for each."""

    pieces: Sequence[Piece]
    values: Values
    """``[look, element, cell]``, over all the cells and without the gate."""
    used: NDArray[np.bool_]
    """``[look]``: those to add up."""

    @cached_property
    def raw(self) -> RawBlock:
        return join([batch.raw.cut(start, stop) for batch, start, stop in self.pieces])


def gather(taken: Sequence[Taken]) -> Taken:
    if len(taken) == 1:
        return taken[0]
    return np.concatenate([v for v, _ in taken]), np.concatenate([flags for _, flags in taken])


class FrameLooks:
    """Each raw frame's matrices. A coherent average would lose the power of whatever fades."""

    coherent = True
    """Whether phase holds from one look to the next."""
    frames = 1
    """How many looks must stay together."""
    in_time = True
    """Whether each look is one frame, so that neighbours can be compared."""
    worth = 1.0
    """The independent samples of noise in one look's power."""
    _plain = True
    """Whether they are the batch's own single frames."""

    def __init__(self, chain: Chain, calibrated: bool) -> None:
        self._chain = chain
        self._calibrated = calibrated
        self._measured = measured_by(chain.description.radar)
        self.key: tuple[object, ...] = (type(self), calibrated)

    def take(self, piece: Piece) -> Taken:
        """``[look, element, cell]``, and each look's flags."""
        return piece.batch.singles(piece.start, piece.stop, self._calibrated)

    def band_powers(self, piece: Piece) -> NDArray[np.float32]:
        """``[look, element, band]`` of those. Ask for it first, and one pass may give both."""
        batch, start, stop = piece
        if self._plain:
            cells = self._chain.cells(None, None, self._calibrated)
            return batch.band_powers(self._calibrated, cells)[start:stop]
        bands, whole = self._chain.bands(self._calibrated), Piece(batch, 0, len(batch.raw))
        power = batch.kept((self.key, "bands"), lambda: bands.powers(self.take(whole)[0]))
        return power[start:stop]

    def sums(self, values: Values, used: NDArray[np.bool_]) -> NDArray[np.float64]:
        """``[22, cell]``: the planes of :mod:`sinclair.dsp.estimators.moments`."""
        return sum_looks(values.view(np.float32), used, self._measured)

    def power(self, values: Values) -> NDArray[np.float64]:
        """``[look, 4, cell]``: the power of each element."""
        return np.square(values.real, dtype=float) + np.square(values.imag, dtype=float)


class DwellLooks(FrameLooks):
    """Doppler mode's: each dwell's bins, with the time between H and V taken out."""

    _plain = False

    def __init__(self, chain: Chain, calibrated: bool) -> None:
        super().__init__(chain, calibrated)
        self._processor: Any = chain.processor(calibrated)
        if not capabilities_of(
            chain.description.radar
        ).separate_channels:  # one period is a dwell already
            self._processor = chain.variant(calibrated, average=1)
        else:
            self.frames, self.in_time = chain.setup.processing.average, False
            self.worth = LOOK_SHARE

    def take(self, piece: Piece) -> Taken:
        batch, start, stop = piece

        def make() -> Taken:
            if self.in_time:
                profiles = self._processor.profiles(batch.raw.samples, flags=batch.raw.flags)
            else:
                profiles = self._processor.looks(batch.raw.samples, flags=batch.flags)
            return planar(profiles.matrices), profiles.flags

        values, flags = batch.kept(self.key, make)
        return values[start:stop], flags[start:stop]


class StokesLooks(FrameLooks):
    """Each raw frame's fields, whose Stokes vectors ignore each pulse's phase."""

    coherent = _plain = False

    def __init__(
        self,
        chain: Chain,
        calibrated: bool,
        processor: FieldProcessor,
        fit: Literal["rows", "nine"],
    ) -> None:
        super().__init__(chain, calibrated)
        self.key += (fit,)
        self._processor = processor
        self._receive, sent = self._fields_sent()
        weights = RangeResponse.of(chain).window ** 2
        by_frequency = np.broadcast_to(polarimetry.stokes(sent), (len(weights), sent.shape[-2], 4))
        transmitted = np.average(by_frequency, axis=0, weights=weights)
        # The fit is linear, so what it makes of each received component says everything.
        components = np.eye(transmitted.size).reshape(-1, *transmitted.shape)
        mueller = polarimetry.fit_mueller(transmitted, components, fit)
        self._to_planes = to_planes(polarimetry.covariance_from_mueller(mueller))
        to_power = self._to_planes[:4].reshape(4, -1, 4)
        self._from_noise = to_power[:, :, [1, 0]].sum(axis=1)
        variance = (to_power**2 * [1, 1, 2, 2]).sum(axis=(1, 2))
        self.worth = float((self._from_noise.sum(axis=1) ** 2 / variance).min())

    def _fields_sent(self) -> tuple[NDArray[np.complex128] | None, NDArray[np.complex128]]:
        """The receiver's inverse, and ``[(frequency,) state, (h, v)]`` that leave the antenna."""
        states = self._chain.description.radar.transmit_states or ()
        frequency_hz = self._processor.frequency_hz
        calibration = self._chain.setup.calibration
        if calibration is None or not self._calibrated:
            return None, ideal_transmitted(states)
        plates = calibration.transmitted(states, frequency_hz)
        plates = ideal_transmitted(states) if plates is None else plates
        distortion = calibration.distortion.at(frequency_hz)
        # Only the product of the two scales is known. A gain or delay left in T would stay in the
        # profiles, so all of it goes to R.
        entries = distortion.transmit.reshape(-1, 4)
        scale = entries[:, np.abs(entries).mean(axis=0).argmax(), None, None]
        scale = scale.reshape(*distortion.transmit.shape[:-2], 1, 1)
        receive = np.linalg.inv(distortion.receive * scale).astype(np.complex128)
        return receive, plates @ (distortion.transmit / scale).swapaxes(-1, -2)

    def take(self, piece: Piece) -> Taken:
        """The elements are (h, v) of each state in turn."""
        batch, start, stop = piece
        processing = self._chain.setup.processing

        def make() -> Taken:
            fields = self._processor.fields(batch.raw.samples, self._receive, flags=batch.raw.flags)
            law = self._chain.law(self._calibrated)
            profiles = range_profiles(fields, processing.window, processing.padding, law)
            return planar(profiles.fields), profiles.flags

        values, flags = batch.kept(self.key[:2], make)
        return values[start:stop], flags[start:stop]

    def sums(self, values: Values, used: NDArray[np.bool_]) -> NDArray[np.float64]:
        cells = values.shape[-1]
        sums = np.zeros((PLANES, cells))
        sums[:COVARIANCE] = self._to_planes @ self._stokes(values[used]).sum(axis=0)
        both = used[1:] & used[:-1]
        change = np.abs(values[1:][both] - values[:-1][both]).astype(float) ** 2 / 2
        by_receiver = change.sum(axis=0).reshape(-1, 2, cells).mean(axis=0)
        sums[CHANGE:LAG] = np.maximum(self._from_noise @ by_receiver, 0)
        return sums

    def power(self, values: Values) -> NDArray[np.float64]:
        return np.asarray(self._to_planes[:4] @ self._stokes(values))

    def _stokes(self, values: Values) -> NDArray[np.float64]:
        """``[look, 4 * state, cell]``."""
        looks, _, cells = values.shape
        fields = values.reshape(looks, -1, 2, cells).swapaxes(2, 3)
        return polarimetry.stokes(fields).swapaxes(2, 3).reshape(looks, -1, cells)


def make_looks(request: ProductRequest, chain: Chain, dwells: bool) -> FrameLooks:
    processor = chain.processor(request.calibrated)
    if isinstance(processor, FieldProcessor) and request.fit != "coherent":
        try:
            return StokesLooks(chain, request.calibrated, processor, request.fit or "rows")
        except ValueError as error:
            raise InputError(f"{error}; for a steady target, ask for fit=coherent") from error
    kind = DwellLooks if dwells and chain.setup.processing.doppler else FrameLooks
    return kind(chain, request.calibrated)
