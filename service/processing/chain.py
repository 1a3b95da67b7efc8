"""A radar and one setup, turned into processors."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...calib import Calibration, Distortion
from ...dsp.capabilities import Processor
from ...dsp.windows import make_window
from ..core.description import Description, Radar
from ..core.errors import InputError
from ..core.processing_options import Gate, Processing
from ..core.setup import Setup
from .bands import FEWEST_COMPARED, Bands
from .medium import Medium

Scale = Literal["target", "area", "relative", "raw"]

UNITS: dict[Scale, str] = {"target": "m", "area": "m/m", "relative": "relative", "raw": "raw"}
_NO_DOPPLER = (
    "Doppler mode needs a radar that keeps its phase from pulse to pulse, and this one is {}: "
    "for moving targets, use its covariance, mueller or weather"
)
_NOT_FOR_ALL = {
    "compression": "compression is for chirp radars, and this one is {}",
    "doppler": _NO_DOPPLER,
    "suppress_fixed": _NO_DOPPLER,
}


class Chain:
    """Building one checks that the setup suits the radar, so a bad one never meets a frame."""

    def __init__(self, description: Description, setup: Setup, threads: int = 1) -> None:
        self.description = description
        self.setup = setup
        self.threads = threads
        calibration, processing = setup.calibration, setup.processing
        self.medium = Medium(processing.permittivity, processing.surface_m)
        self.gate: Gate | None = None
        """The operator's. Like every range that a chain takes or gives, it is in air."""
        if (gate := processing.gate) is not None:
            ends = map(self.medium.to_air, (gate.start_m, gate.stop_m))
            self.gate = gate.model_copy(update=dict(zip(("start_m", "stop_m"), ends, strict=True)))
        self.shared_until = 0
        """Up to this frame, batches keep all their cells, as several products have used them."""
        self._singles: dict[bool, Processor] = {}
        self._bands: dict[tuple[bool, str], Bands] = {}
        try:
            self._radars = {False: description.radar, True: description.radar}
            self._options = dict.fromkeys((False, True), self._plain_options())
            self._raw = self._calibrated = self.variant(False)
            if calibration is not None:
                self._calibrate(calibration)
        except ValueError as error:
            raise InputError(str(error)) from error
        self._check_gate()

    def processor(self, calibrated: bool = True) -> Processor:
        """The processor with the calibration in it, if there is one and it is wanted."""
        return self._calibrated if calibrated else self._raw

    def variant(self, calibrated: bool = True, **options: Any) -> Processor:
        """A new processor like that one, but for ``options``. Those that it lacks are ignored."""
        own = self._options[calibrated]
        wanted = {k: v for k, v in options.items() if k in own or k not in _NOT_FOR_ALL}
        return self._radars[calibrated].processor(**own | wanted)

    def single(self, calibrated: bool = True) -> Processor:
        """The processor that takes each frame alone: no average, and no Doppler mode."""
        processing = self.setup.processing
        if processing.average == 1 and not processing.doppler:
            return self.processor(calibrated)
        if calibrated not in self._singles:
            plain = {"average": 1, "doppler": False, "suppress_fixed": False}
            self._singles[calibrated] = self.variant(calibrated, **plain)
        return self._singles[calibrated]

    def bands(self, calibrated: bool = True, range_law: str | None = None) -> Bands:
        """Of that processor's profiles, or of the same under another range law."""
        key = calibrated, range_law or self.law(calibrated)
        if key not in self._bands:
            processor, processing = self.processor(calibrated), self.setup.processing
            window = make_window(processing.window, len(processor.frequency_hz))
            self._bands[key] = Bands(processor.range_m, key[1], window, processing.padding)
        return self._bands[key]

    @cached_property
    def screens_averages(self) -> bool:
        """Whether bursts are looked for in each coherent average."""
        processing = self.setup.processing
        enough = processing.drop_bursts and processing.average >= FEWEST_COMPARED
        return enough and self.bands().screens

    def law(self, calibrated: bool = True) -> str:
        """The loss that the processor takes out of its profiles."""
        return self.range_law if calibrated else self.setup.processing.range_law or "off"

    def radar(self, calibrated: bool = True) -> Radar:
        """The radar, with any of its fields that the calibration has fitted."""
        return self._radars[calibrated]

    def correction(self, calibrated: bool = True) -> NDArray[np.complex128] | None:
        """``[(frequency,) 4, 4]``: what the processor multiplies ``vec Z`` by."""
        return self._options[calibrated].get("correction")

    def warnings(self, calibrated: bool = True) -> tuple[str, ...]:
        """What casts doubt on everything that this chain gives."""
        calibration, description = self.setup.calibration, self.description
        own = description.radar.warnings(description.frame_period_s, self.setup.processing.doppler)
        return (*calibration.warnings, *own) if calibrated and calibration is not None else own

    def uncertainty(self, calibrated: bool = True) -> Mapping[str, Any] | None:
        """The calibration's budget, as plain JSON."""
        calibration = self.setup.calibration
        return calibration.uncertainty if calibrated and calibration is not None else None

    def calibration_id(self, calibrated: bool = True) -> str | None:
        return self.setup.calibration_id if calibrated else None

    @cached_property
    def range_law(self) -> str:
        """The loss that the calibrated processor takes out of its profiles."""
        calibration = self.setup.calibration
        own = "off" if calibration is None else calibration.range_law
        return self.setup.processing.range_law or own

    def scale(self, calibrated: bool = True) -> Scale:
        """What the amplitudes mean: per target, per area, balanced only, or nothing."""
        calibration = self.setup.calibration
        if calibration is None or not calibrated:
            return "raw"
        # The absolute scale holds only under the range law that it was found with.
        return calibration.units if self.range_law == calibration.range_law else "relative"

    def units(self, calibrated: bool = True) -> str:
        """The units of a scattering matrix."""
        return UNITS[self.scale(calibrated)]

    def cells(self, start_m: float | None, stop_m: float | None, calibrated: bool = True) -> slice:
        """The range cells from ``start_m`` to ``stop_m``, both included."""
        range_m = self.processor(calibrated).range_m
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
        """Which of these ranges the operator's gate lets through."""
        if (gate := self.gate) is None:
            return np.ones(len(range_m), bool)
        inside = (range_m >= gate.start_m) & (range_m <= gate.stop_m)
        return inside if gate.mode == "pass" else ~inside

    def _check_gate(self) -> None:
        if (gate := self.gate) is not None:
            self.cells(gate.start_m, gate.stop_m)

    def _calibrate(self, calibration: Calibration) -> None:
        frequency_hz = self._raw.frequency_hz
        calibration.check(self.description.settings(), frequency_hz)
        radar = self.description.refined(calibration.instrument).radar
        options = self._options[False] | {
            "range_law": self.range_law,
            "correction": calibration.distortion.correction(frequency_hz),
        }
        if "delay_line_reference" in radar.options:
            options["delay_line_reference"] = calibration.reference
        if radar.transmit_states is not None:
            options["transmitted"] = calibration.transmitted(radar.transmit_states, frequency_hz)
        self._radars[True], self._options[True] = radar, options
        self._calibrated = self.variant(True)

    def _plain_options(self) -> dict[str, Any]:
        radar, processing = self.description.radar, self.setup.processing
        options = {
            "window": processing.window,
            "threads": self.threads,
            "padding": processing.padding,
            "average": processing.average,
            "background": self.setup.background if processing.subtract_background else None,
            "range_law": processing.range_law or "off",
        }
        for name, refusal in _NOT_FOR_ALL.items():
            value = getattr(processing, name)
            if name in radar.options:
                options[name] = value
            elif value != Processing.model_fields[name].default:
                raise InputError(refusal.format(radar.kind))
        if "frame_period_s" in radar.options:
            options["frame_period_s"] = self.description.frame_period_s
        return options


def calibration_origin(calibration: Calibration) -> dict[str, Any]:
    """What a stored result says of a calibration that made it."""
    # Without the distortion, which is slow to turn into text.
    bare: dict[str, Any] = {"distortion": Distortion(np.eye(2), np.eye(2)), "wave_plates": None}
    document = dataclasses.replace(calibration, **bare).to_dict()
    keys = ("name", "method", "created", "units", "range_law", "band_hz", "simulated", "inputs")
    doubt = {
        "warnings": list(calibration.warnings),
        "uncertainty": calibration.uncertainty,
    }
    return {"id": calibration.id} | {key: document.get(key) for key in keys} | doubt
