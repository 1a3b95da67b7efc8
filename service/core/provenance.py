"""What made a result: the one place where that is worked out, for streams, files and the archive.

A product builds its :class:`Provenance` once, and every :class:`~.result.Result` carries it.
:func:`describe` turns it into the JSON that stored results hold.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib.metadata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ...calib import Calibration, Distortion
from ...dsp.diagnostics import Diagnostic
from .description import Description
from .diagnostics import with_codes
from .request import ProductRequest
from .setup import Setup

Scale = Literal["target", "area", "relative", "raw"]
"""What amplitudes mean: absolute per target, absolute per area, balanced only, or nothing."""

MATRIX_UNITS: dict[Scale, str] = {
    "target": "m",
    "area": "m/m",
    "relative": "relative",
    "raw": "raw",
}
"""The units of a scattering matrix on each scale."""

# The keys of a calibration's own JSON that a stored result repeats.
_CALIBRATION_KEYS = (
    "name", "method", "created", "units", "range_law", "band_hz", "simulated", "inputs"
)  # fmt: skip

_ONE_GAIN = Diagnostic(
    "band_not_resolved",
    "The calibration was solved at a single frequency, so any slope or ripple of the radar's gain "
    "stays in the level of a part of the band: calibrate with frequencies = 65 in each step",
)


@dataclass(frozen=True, eq=False)
class Provenance:
    """The request, the radar and the setup behind some rows."""

    request: ProductRequest
    """The request exactly as the user gave it."""
    setup: Setup
    """The setup that was applied. It has no calibration if the request left that out."""
    scale: Scale
    description: Description | None = None
    """The radar. An image of matrices has none."""
    simulated_frames: bool = False
    """Whether the frames come from a simulator."""

    @property
    def simulated(self) -> bool:
        """Whether the frames, or the calibration that was applied, come from a simulator."""
        calibration = self.setup.calibration
        return self.simulated_frames or (calibration is not None and calibration.simulated)

    @functools.cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The warnings that hold whatever the frames: the calibration's, then the radar's."""
        calibration, description = self.setup.calibration, self.description
        found: tuple[Diagnostic, ...] = ()
        if calibration is not None:
            found += with_codes(calibration.warnings, calibration.warning_codes)
            if self.request.band_hz is not None and _has_one_frequency(calibration):
                found += (_ONE_GAIN,)
        if description is not None:
            doppler = self.setup.processing.doppler
            found += description.radar.warnings(description.frame_period_s, doppler)
        return found

    @functools.cached_property
    def uncertainty(self) -> Mapping[str, Any] | None:
        """The calibration's uncertainty budget as JSON, or None if there is none."""
        return None if self.setup.calibration is None else self.setup.calibration.uncertainty

    @functools.cached_property
    def request_fields(self) -> dict[str, Any]:
        """The request as JSON, without the options that have their defaults."""
        return self.request.model_dump(mode="json", exclude_defaults=True)

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for rows of one request that were made alike."""
        return self.setup.calibration_id, self.setup.settings_id, self.scale, self.simulated

    def of_frames(self, simulated: bool) -> Provenance:
        """Return the provenance of rows whose frames are, or are not, simulated."""
        return self if simulated == self.simulated_frames else self._other_frames

    @functools.cached_property
    def _other_frames(self) -> Provenance:
        return dataclasses.replace(self, simulated_frames=not self.simulated_frames)


def _has_one_frequency(calibration: Calibration) -> bool:
    """Return whether a campaign solved for one distortion to stand for the whole band."""
    report = calibration.report or {}
    return "frequency_hz" in report and len(report["frequency_hz"] or ()) <= 1


def describe(provenances: Sequence[Provenance]) -> dict[str, Any]:
    """Return the JSON that a stored result holds of what made it.

    A recording whose setup changes gives one file from several ``provenances`` of one request.
    """
    calibrations = {
        calibration.id: calibration
        for provenance in provenances
        if (calibration := provenance.setup.calibration) is not None
    }
    return {
        "software": _software(),
        "simulated": any(provenance.simulated for provenance in provenances),
        "request": provenances[0].request_fields,
        "scales": sorted({provenance.scale for provenance in provenances}),
        "calibrations": [_describe_calibration(one) for one in calibrations.values()],
    }


def _describe_calibration(calibration: Calibration) -> dict[str, Any]:
    # The distortion is left out, because it is slow to turn into text and is not stored here.
    identity = Distortion(np.eye(2), np.eye(2))
    document = dataclasses.replace(calibration, distortion=identity, wave_plates=None).to_dict()
    return {
        "id": calibration.id,
        **{key: document.get(key) for key in _CALIBRATION_KEYS},
        "warnings": list(calibration.warnings),
        "warning_codes": list(calibration.warning_codes),
        "uncertainty": calibration.uncertainty,
    }


@functools.cache
def _software() -> str:
    return f"sinclair {importlib.metadata.version('sinclair')}"
