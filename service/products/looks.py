"""Single looks at the scene, and their second moments."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...calib import polarimetry
from ...dsp import ideal_transmitted, range_profiles
from ...dsp.abilities import FieldProcessor
from ..errors import InputError
from ..pipeline import Batch, Chain
from .request import ProductRequest
from .resolution import RangeResponse


class Look(NamedTuple):
    sequence: int
    end: int
    time_ns: int
    flags: int
    pointing_rad: NDArray[np.float64] | None
    values: NDArray[np.complex64]
    """``[cell, 2, 2]`` of matrices, or ``[cell, state, (h, v)]`` of fields."""
    velocity_m_s: NDArray[np.float32] | None = None
    residual: NDArray[np.float32] | None = None


class MatrixLooks:
    """One look for each coherent average."""

    coherent = True
    """Whether phase holds from one look to the next."""

    def __init__(self, chain: Chain, calibrated: bool) -> None:
        self._chain = chain
        self._calibrated = calibrated

    def looks(self, batch: Batch, cells: slice) -> Iterator[Look]:
        profiles = batch.profiles(cells, self._calibrated)
        extras = [a for a in (profiles.velocity_m_s, profiles.residual) if a is not None]
        step = self._chain.setup.processing.average
        return _rows(batch, step, profiles.flags, profiles.matrices, *extras)

    def covariance(self, values: NDArray[np.complex64]) -> NDArray[np.complex128]:
        """``[cell, 4, 4]`` of one look."""
        # With cells innermost, which is how the processors store them and much the faster.
        planes = np.ascontiguousarray(values.transpose(1, 2, 0), np.complex128).reshape(4, -1)
        return (planes[:, None] * planes.conj()).transpose(2, 0, 1)

    def power(self, values: NDArray[np.complex64]) -> NDArray[np.float64]:
        """``[cell, 4]``: the diagonal of that."""
        power = np.square(values.real, dtype=float) + np.square(values.imag, dtype=float)
        return power.reshape(-1, 4)


class StokesLooks(MatrixLooks):
    """One look for each raw frame, from Stokes vectors, which ignore each pulse's phase."""

    coherent = False

    def __init__(
        self,
        chain: Chain,
        calibrated: bool,
        processor: FieldProcessor,
        fit: Literal["rows", "nine"],
    ) -> None:
        super().__init__(chain, calibrated)
        self._processor = processor
        self._receive, sent = self._fields_sent()
        weights = RangeResponse.of(chain).window ** 2
        by_frequency = np.broadcast_to(polarimetry.stokes(sent), (len(weights), sent.shape[-2], 4))
        transmitted = np.average(by_frequency, axis=0, weights=weights)
        # The fit is linear, so what it makes of each received component says everything.
        components = np.eye(transmitted.size).reshape(-1, *transmitted.shape)
        mueller = polarimetry.fit_mueller(transmitted, components, fit)
        self._to_covariance = polarimetry.covariance_from_mueller(mueller).reshape(-1, 16)
        self._to_power = np.ascontiguousarray(self._to_covariance[:, ::5].real)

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

    def looks(self, batch: Batch, cells: slice) -> Iterator[Look]:
        chain, raw = self._chain, batch.raw
        processing = chain.setup.processing
        law = chain.range_law if self._calibrated else processing.range_law or "off"
        fields = self._processor.fields(raw.samples, self._receive, flags=raw.flags)
        profiles = range_profiles(fields, processing.window, processing.padding, law)
        passed = chain.passed(profiles.range_m[cells])[:, None, None]
        return _rows(batch, 1, profiles.flags, profiles.fields[:, cells] * passed)

    def covariance(self, values: NDArray[np.complex64]) -> NDArray[np.complex128]:
        received = polarimetry.stokes(values).reshape(len(values), -1)
        return (received @ self._to_covariance).reshape(-1, 4, 4)

    def power(self, values: NDArray[np.complex64]) -> NDArray[np.float64]:
        return np.asarray(polarimetry.stokes(values).reshape(len(values), -1) @ self._to_power)


def make_looks(request: ProductRequest, chain: Chain) -> MatrixLooks:
    processor = chain.processor(request.calibrated)
    if isinstance(processor, FieldProcessor) and request.fit != "coherent":
        try:
            return StokesLooks(chain, request.calibrated, processor, request.fit or "rows")
        except ValueError as error:
            raise InputError(f"{error}; for a steady target, ask for fit=coherent") from error
    return MatrixLooks(chain, request.calibrated)


def _rows(
    batch: Batch, step: int, flags: NDArray[np.uint8], *arrays: NDArray[Any]
) -> Iterator[Look]:
    raw = batch.raw
    for row, frame in enumerate(range(0, len(raw), step)):
        yield Look(
            raw.sequence + frame,
            min(raw.sequence + frame + step, raw.end),
            int(raw.time_ns[frame]),
            int(flags[row]),
            None if raw.pointing_rad is None else raw.pointing_rad[frame],
            *(array[row] for array in arrays),
        )
