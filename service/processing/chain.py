"""A radar and one setup, turned into the ``dsp`` processors that give its matrices.

A :class:`Chain` never changes, so threads share it freely. A change of setup makes a new one.
Every range that a chain takes or gives is in air; only a product's output is in the medium.
A request with ``band_hz`` gets a :class:`SubBandChain` of its own.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib import Calibration
from ...calib.algebra import Real, hertz
from ...calib.calibration import reflector_of
from ...dsp.capabilities import Processor, WarningProcessor
from ...dsp.doppler.tracks import EARLIER_DWELLS
from ...dsp.estimators.rfi import FEWEST_COMPARED, RfiDetector
from ...dsp.estimators.zones import RangeZones
from ...dsp.kernels.history import HISTORY_FRAMES
from ...dsp.radars.sub_band import BandCut, sub_band_processor
from ...dsp.windows import make_window
from ..core.description import Description, Radar
from ..core.errors import InputError
from ..core.processing_options import Gate, Processing
from ..core.provenance import Provenance, Scale
from ..core.request import Band, ProductRequest
from ..core.setup import Setup
from ..core.user_errors import as_input_error
from .drift.tracker import DriftTracker
from .medium import Medium

_NO_DOPPLER = (
    "Doppler mode needs a radar that keeps its phase from pulse to pulse, and this one is {}: "
    "for moving targets, use its covariance, mueller or weather"
)
# The processing options that only some radars take, with the refusal for the others.
_OPTIONAL = {
    "compression": "compression is for chirp radars, and this one is {}",
    "doppler": _NO_DOPPLER,
    "suppress_fixed": _NO_DOPPLER,
}
# A part of the band needs this many frequencies. With fewer, an FM-CW profile, which keeps half of
# its cells, would not hold a main lobe and a stretch of noise beside it.
_FEWEST_FREQUENCIES = 16
# A part may reach this share of the whole band beyond either end, or one step if that is more. The
# chosen share allows for round numbers, since a chirp's usable band ends inside its nominal one.
_OVERHANG = 0.01
_ON_THE_EDGE_STEPS = 1e-3  # a frequency this near an end of the part counts as inside it
# Unless the operator's gate says where the coupling ends, it is taken to end halfway to the nearest
# range that is wanted, and at this range at most. The chosen limit is past the ringing of a horn,
# and short of a crop that has grown towards an antenna on a mast.
_FARTHEST_COUPLING_M = 1.5


class Chain:
    """The processors for one radar under one setup.

    Building a chain checks that the setup suits the radar, and raises :class:`InputError` if it
    does not. So a bad setup never meets a frame.
    """

    gated_to_m = -np.inf
    """The range up to which a chain for a part of the band has gated out the coupling."""

    def __init__(self, description: Description, setup: Setup, threads: int = 1) -> None:
        self.description, self.setup, self.threads = description, setup, threads
        processing, calibration = setup.processing, setup.calibration
        self.medium = Medium(processing.permittivity, processing.surface_m)
        self.gate = _in_air(processing.gate, self.medium)
        """The operator's gate, if there is one."""
        calibrated_law = "off" if calibration is None else calibration.range_law
        self.range_law: str = processing.range_law or calibrated_law
        """The spreading loss that the processor takes out of its profiles."""
        self.radar: Radar = description.radar
        """The radar, with any of its fields that the calibration has fitted."""
        self.uncalibrated = self
        """The chain for the same setup without its calibration."""
        self.drift: DriftTracker | None = None
        """What follows the calibration's reference reflector, if it has one."""
        self._options = self._processing_options()
        with as_input_error():
            if calibration is not None:
                bare = dataclasses.replace(setup, calibration=None)
                self.uncalibrated = Chain(description, bare, threads)
                self._apply(calibration)
                self._follow_reflector(calibration)
            self.processor = self.variant()
            """The processor that gives one row for each average or dwell."""
        if self.gate is not None:
            self.cells(self.gate.start_m, self.gate.stop_m)  # refuses a gate that holds no cell

    @property
    def scale(self) -> Scale:
        """What the amplitudes of this chain's matrices mean."""
        calibration = self.setup.calibration
        if calibration is None:
            return "raw"
        # The absolute scale holds only under the range law that it was found with.
        return calibration.units if self.range_law == calibration.range_law else "relative"

    @property
    def correction(self) -> NDArray[np.complex128] | None:
        """``[(frequency,) 4, 4]``: the matrix that undoes the distortion, if there is one."""
        return self._options.get("correction")

    @property
    def rows_are_frames(self) -> bool:
        """Whether each row is one raw frame, with no coherent average and no Doppler mode."""
        return self.setup.processing.average == 1 and not self.setup.processing.doppler

    @property
    def lead_frames(self) -> int:
        """How many frames a batch needs before it: in Doppler mode, the dwells of a track."""
        processing = self.setup.processing
        return max(HISTORY_FRAMES, EARLIER_DWELLS * processing.average * processing.doppler)

    @cached_property
    def frame_processor(self) -> Processor:
        """The processor that takes each frame alone, whatever the setup's average and mode."""
        if self.rows_are_frames:
            return self.processor
        return self.variant(average=1, doppler=False, suppress_fixed=False)

    @cached_property
    def processor_warns(self) -> bool:
        """Whether the processor can find faults in the frames that no flag describes."""
        return isinstance(self.processor, WarningProcessor)

    @cached_property
    def all_cells(self) -> slice:
        return slice(0, len(self.processor.range_m))

    @cached_property
    def zones(self) -> RangeZones:
        """The zones of range in which the noise is estimated and RFI is looked for."""
        return self.zones_under(self.range_law)

    def zones_under(self, range_law: str) -> RangeZones:
        """Return the zones for profiles that have had another range law taken out."""
        processor, processing = self.processor, self.setup.processing
        window = make_window(processing.window, len(processor.frequency_hz))
        return RangeZones(processor.range_m, range_law, window, processing.padding, self.gated_to_m)

    @cached_property
    def rfi(self) -> RfiDetector:
        """The test for RFI in this chain's profiles."""
        return RfiDetector(self.zones)

    @property
    def drops_rfi(self) -> bool:
        """Whether RFI is looked for: the setup asks for that, and the profiles are long enough."""
        return self.setup.processing.drop_bursts and self.rfi.reliable

    @cached_property
    def screens_averages(self) -> bool:
        """Whether frames that are hit by RFI are left out of each coherent average."""
        return self.setup.processing.average >= FEWEST_COMPARED and self.drops_rfi

    def provenance(self, request: ProductRequest, scale: Scale | None = None) -> Provenance:
        """Return the provenance of what this chain makes. A product may lower the ``scale``."""
        return Provenance(request, self.setup, scale or self.scale, self.description)

    def variant(self, **options: Any) -> Processor:
        """Return a new processor with some options changed, ignoring any that this radar lacks."""
        current = self._options
        changed = {k: v for k, v in options.items() if k in current or k not in _OPTIONAL}
        return self.radar.processor(**current | changed)

    def with_tables(self, **tables: Any) -> Chain:
        """Return a chain that shares these processors, with other tables in its description.

        Only tables that the processors do not read may change, such as ``antenna``. The new
        chain is for frames that have been through this one's pipeline, so it follows no drift.
        """
        chain = copy.copy(self)
        chain.drift = None
        chain.description = self.description.model_copy(update=tables)
        is_uncalibrated = self.uncalibrated is self
        chain.uncalibrated = chain if is_uncalibrated else self.uncalibrated.with_tables(**tables)
        return chain

    def cells(self, start_m: float | None, stop_m: float | None) -> slice:
        """Return the range cells from ``start_m`` to ``stop_m``, both included."""
        range_m = self.processor.range_m
        first = 0 if start_m is None else int(range_m.searchsorted(start_m))
        last = len(range_m) if stop_m is None else int(range_m.searchsorted(stop_m, "right"))
        if first >= last:
            ends = (start_m, stop_m, range_m[0], range_m[-1])
            start, stop, near, far = (m and f"{self.medium.from_air(m):.6g}" for m in ends)
            raise InputError(
                f"no range cell lies between start_m={start} and stop_m={stop}: "
                f"the radar covers {near} to {far} m"
            )
        return slice(first, last)

    def passed(self, range_m: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return which of these ranges the operator's gate lets through."""
        if (gate := self.gate) is None:
            return np.ones(len(range_m), bool)
        inside = (range_m >= gate.start_m) & (range_m <= gate.stop_m)
        return inside if gate.mode == "pass" else ~inside

    def _apply(self, calibration: Calibration) -> None:
        """Check the calibration against the radar, and add it to the processor's options."""
        frequency_hz = self.uncalibrated.processor.frequency_hz
        calibration.check(self.description.settings(), frequency_hz)
        self.radar = radar = self.description.refined(calibration.instrument).radar
        self._options["correction"] = calibration.distortion.correction(frequency_hz)
        if "delay_line_reference" in radar.options:
            self._options["delay_line_reference"] = calibration.reference
        if (states := radar.transmit_states) is not None:
            self._options["transmitted"] = calibration.transmitted(states, frequency_hz)

    def _follow_reflector(self, calibration: Calibration) -> None:
        """Make the tracker of any reference reflector, and suit the processors to its frames."""
        if (reflector := reflector_of(calibration)) is None:
            return
        options: dict[str, Any] = {"threads": self.threads}
        if "delay_line_reference" in self.radar.options:
            options["delay_line_reference"] = calibration.reference
        refined, setup = self.description.refined(calibration.instrument), self.setup
        plain = self.radar.processor(**options)
        self.drift = DriftTracker(refined, setup.processing, calibration, reflector, plain)
        if not setup.processing.correct_drift:
            return
        # The tracker flags clipped frames. Once corrected, a sound one may pass the full scale.
        self.radar = refined.refined({"full_scale": None}).radar
        if (background := self._options["background"]) is not None and setup.background_drift:
            corrected = self.drift.corrected_background(background, setup.background_drift)
            self._options["background"] = corrected

    def _processing_options(self) -> dict[str, Any]:
        """Return the processor's arguments, and refuse a setting that this radar does not take."""
        radar, processing = self.description.radar, self.setup.processing
        options = {
            "window": processing.window,
            "threads": self.threads,
            "padding": processing.padding,
            "average": processing.average,
            "background": self.setup.background if processing.subtract_background else None,
            "range_law": self.range_law,
        }
        for name, refusal in _OPTIONAL.items():
            value = getattr(processing, name)
            if name in radar.options:
                options[name] = value
            elif value != Processing.model_fields[name].default:
                raise InputError(refusal.format(radar.kind))
        if "frame_period_s" in radar.options:
            options["frame_period_s"] = self.description.frame_period_s
        return options


class SubBandChain(Chain):
    """A chain whose processors give one part of the band of the chain ``whole``.

    A product works on this chain as on any other, and so gets the range cells, the range response,
    the noise, the wavelength and the beam of the part.
    """

    def __init__(self, whole: Chain, request: ProductRequest, gates_coupling: bool) -> None:
        assert request.band_hz is not None
        _refuse_whole_band_setups(whole)
        # It starts as a copy of the whole chain, without what that has cached of its own band.
        vars(self).update(item for item in vars(whole).items() if not hasattr(Chain, item[0]))
        self._whole = whole
        part = _frequencies_in(request.band_hz, whole.processor.frequency_hz)
        gate_m = _coupling_and_nearest_m(whole, request) if gates_coupling else (0.0, 0.0)
        self._cut = BandCut(whole.processor, part, whole.setup.processing.window, *gate_m)
        self.gated_to_m = self._cut.gated_to_m
        self.processor = sub_band_processor(whole.processor, self._cut, self._options)
        is_uncalibrated = whole.uncalibrated is whole
        self.uncalibrated = (
            self if is_uncalibrated else SubBandChain(whole.uncalibrated, request, gates_coupling)
        )

    @property
    def correction(self) -> NDArray[np.complex128] | None:
        correction = super().correction
        if correction is None or correction.shape == (4, 4):
            return correction
        return correction[self._cut.part]

    def variant(self, **options: Any) -> Processor:
        whole = self._whole.variant(**options)
        return sub_band_processor(whole, self._cut, self._options | options)


def chain_for(request: ProductRequest, chain: Chain, gates_coupling: bool) -> Chain:
    """Return the chain on which to make a product: calibrated or not, and in its band.

    ``gates_coupling`` is False for a product that is meant to show the whole scene.
    """
    chain = chain if request.calibrated else chain.uncalibrated
    if request.band_hz is None or isinstance(chain, SubBandChain):
        return chain
    return SubBandChain(chain, request, gates_coupling and request.gate_mode == "pass")


def _refuse_whole_band_setups(chain: Chain) -> None:
    """Refuse a setup whose levels hold only for the whole band."""
    if chain.setup.processing.compression == "matched":
        raise InputError(
            "band_hz needs compression by division, since a matched filter leaves the pulse's own "
            "spectrum in the level of each part of the band"
        )
    if chain.scale == "area":
        raise InputError(
            "band_hz needs a calibration per target, or none. This one is per unit area, and holds "
            "only for the range cell and the beam of the whole band"
        )


def _coupling_and_nearest_m(chain: Chain, request: ProductRequest) -> tuple[float, float]:
    """Return the range in air at which the coupling ends, and the nearest range that is wanted."""
    gate, antenna = chain.gate, chain.description.antenna
    nearest_m = 0.0
    if request.start_m is not None:
        nearest_m = chain.medium.to_air(request.start_m)
    elif antenna is not None:
        arm_m = math.hypot(antenna.arm_m or 0, antenna.arm_offset_m or 0)
        nearest_m = (antenna.height_m or antenna.pivot_height_m or 0) - arm_m
    if gate is not None and (gate.mode == "pass" or gate.start_m <= 0):
        opens_m = gate.start_m if gate.mode == "pass" else gate.stop_m
        return opens_m, max(nearest_m, opens_m)
    return min(nearest_m / 2, _FARTHEST_COUPLING_M), nearest_m


def _frequencies_in(band_hz: Band, frequency_hz: Real) -> slice:
    """Return the radar's frequencies that lie in a band, or refuse a band that cannot be used."""
    low_hz, high_hz = band_hz
    first_hz, last_hz = float(frequency_hz[0]), float(frequency_hz[-1])
    step_hz = (last_hz - first_hz) / (len(frequency_hz) - 1)
    overhang_hz = max(_OVERHANG * (last_hz - first_hz), step_hz * (1 + _ON_THE_EDGE_STEPS))
    asked = f"band_hz runs from {hertz(low_hz)} to {hertz(high_hz)}"
    if low_hz < first_hz - overhang_hz or high_hz > last_hz + overhang_hz:
        raise InputError(
            f"{asked}, but the radar measures from {hertz(first_hz)} to {hertz(last_hz)}: "
            "give a part of that, as radio frequencies in Hz"
        )
    slack_hz = _ON_THE_EDGE_STEPS * step_hz
    start, stop = np.searchsorted(frequency_hz, (low_hz - slack_hz, high_hz + slack_hz)).tolist()
    if stop - start < _FEWEST_FREQUENCIES:
        raise InputError(
            f"{asked}, which holds {stop - start} of the radar's frequencies. A profile needs "
            f"{_FEWEST_FREQUENCIES}: make it at least {hertz(_FEWEST_FREQUENCIES * step_hz)} wide"
        )
    return slice(start, stop)


def _in_air(gate: Gate | None, medium: Medium) -> Gate | None:
    """Return the gate with its ends converted from ranges in the medium to ranges in air."""
    if gate is None:
        return None
    ends = {"start_m": medium.to_air(gate.start_m), "stop_m": medium.to_air(gate.stop_m)}
    return gate.model_copy(update=ends)
