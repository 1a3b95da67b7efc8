"""Steps that were measured elsewhere, and come as matrices in a table, an array or an image."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from ....dsp.ranges import LAW_EXPONENTS
from ...core.description import Description
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.schema import validate
from ...io.images import MatrixImage, open_image
from ...io.readers.npy import read_npy
from ..model.measurement import Complex, Floats, Measurement, MeasurementReport, decibels
from ..model.steps import Area, Background, Scatterers, Step
from ..ranging.axes import physical_range_law
from ..stage3_delays.range_offset import site_findings
from . import pixels
from .schema import Campaign, FileStep
from .tables import read_matrices

_MOST_VALUES = 1 << 22
_GOOD_DB = 25
_PAPERS_STATES = ("v", "45", "lhc", "rhc")


class MatrixSteps:
    """Reads the steps of one campaign."""

    def __init__(self, campaign: Campaign, description: Description | None) -> None:
        self._frequency_hz = campaign.frequency_hz
        self._states = None
        if campaign.method.startswith("coherent"):
            self._states = campaign.states or _PAPERS_STATES
        law = "inverse_square" if any(step.range_m for step in campaign.step) else "off"
        if description is not None:
            radar, law = description.radar, physical_range_law(description)
            self._frequency_hz = self._frequency_hz or float(radar.frequency_hz.mean())
            if radar.transmit_states is not None:
                self._states = campaign.states or radar.transmit_states
        self._law = campaign.range_law or law
        self.paths: list[Path] = []
        """Every file read so far."""

    def read(
        self, path: Path, step: FileStep, background: Measurement | None
    ) -> Iterator[Measurement]:
        """One measurement, or one for each angle of a table."""
        if not path.exists():
            raise InputError(f"{path}: no such file")
        is_array = path.suffix.lower() == ".npy"
        swept = isinstance(self._frequency_hz, tuple) or self._states is not None
        image = None if is_array and swept else open_image(path)
        self.paths += [path] if image is None else image.paths
        if image is not None:
            yield self._from_image(image, step)
            return
        if (step.rows, step.columns, step.exclude) != (None, None, None):
            raise InputError(f"rows, columns and exclude are for images, and {path} is none")
        parts = [(None, None, self._array(path, step))] if is_array else None
        for angle, own_hz, values in parts or read_matrices(path, self._states, step.decimal):
            bare = step.bare() if angle is None else _turned(step.bare(), *angle)
            frequency_hz = self._axis(values.shape[1]) if own_hz is None else own_hz
            yield self._reduce(bare, values, frequency_hz, background, step.looks)

    def _axis(self, count: int, own_hz: float | None = None) -> Floats:
        given = own_hz or self._frequency_hz
        if given is None:
            raise InputError("the file does not say its frequency: give frequency_hz, or radar")
        return (
            np.linspace(*given, count)
            if isinstance(given, tuple) and count > 1
            else np.full(1, np.mean(given))
        )

    def _array(self, path: Path, step: FileStep) -> Complex:
        """``[repeat, frequency, ...]``"""
        array = read_npy(path, InputLayout())
        if np.prod(array.shape, dtype=float) > _MOST_VALUES:
            raise InputError(f"{path} holds over {_MOST_VALUES} numbers, the limit for matrices")
        last = (2 if self._states is None else len(self._states), 2)
        if isinstance(step.target, Area) and array.shape[-2:] == (4, 4):
            last = (4, 4)
        swept = isinstance(self._frequency_hz, tuple)
        if array.shape[-2:] != last or len(array.shape) - swept not in (2, 3):
            raise InputError(
                f"{path} has shape {array.shape}, not "
                f"([repeat,] {'frequency, ' * swept}{last[0]}, {last[1]}); "
                "raw samples go under the key recording"
            )
        values = array.take(0, range(array.shape[0])).astype(complex)
        return values.reshape(-1, array.shape[-3] if swept else 1, *last)

    def _from_image(self, image: MatrixImage, step: FileStep) -> Measurement:
        if self._states is not None or isinstance(step.target, Background):
            raise InputError("an image can hold neither a background nor transmit states")
        bare, frequency_hz = step.bare(), self._axis(1, image.frequency_hz)
        if isinstance(step.target, Area):
            covariance, count = pixels.covariance(image, step)
            looks = step.looks or count
            return self._reduce(bare, covariance[None, None], frequency_hz, None, looks)
        if isinstance(step.target, Scatterers):
            return self._reduce(bare, pixels.samples(image, step)[:, None], frequency_hz)
        matrix, scr_db, detail = pixels.peak(image, step)
        figures: dict[str, Any] = {"scr_db": scr_db, "detail": detail}
        if scr_db is not None and scr_db < _GOOD_DB:
            weak = f"{detail} It is only {scr_db:.0f} dB above the clutter."
            figures |= {"verdict": "weak", "detail": weak}
        return self._reduce(bare, matrix[None, None], frequency_hz, **figures)

    def _reduce(
        self,
        step: Step,
        values: Complex,
        frequency_hz: Floats,
        background: Measurement | None = None,
        looks: float | None = None,
        **figures: Any,
    ) -> Measurement:
        count, noise = len(values), None
        if np.isinf(values).any() or not np.nan_to_num(values).any():
            raise InputError("the matrices are infinite, or hold nothing")
        gain = np.ones(len(frequency_hz), complex)
        if step.range_m is not None and not isinstance(step.target, Background):
            cycles = 2 * (frequency_hz - frequency_hz.mean()) * step.range_m / speed_of_light
            exponent = LAW_EXPONENTS[self._law]
            gain = np.exp(2j * np.pi * cycles) * step.range_m**exponent
        if isinstance(step.target, Area):
            if values.shape[-1] == 2:
                vectors = values.reshape(count, -1, 4)
                values, looks = vectors[..., :, None] * vectors[..., None, :].conj(), looks or count
            values = values.mean(axis=0) * np.abs(gain[:, None, None]) ** 2
            figures["looks"] = looks
        elif isinstance(step.target, Background):
            values = values.mean(axis=0)
        elif not isinstance(step.target, Scatterers):
            if background is not None:
                if background.values.shape != values.shape[1:]:
                    raise InputError(f"step {background.step.name} is at other frequencies")
                values = values - background.values
            values, noise = _average(values * gain[:, None, None])
            if noise is not None and noise.all():
                figures["snr_db"] = decibels(np.nanmean(np.abs(values) ** 2) / np.mean(noise**2))
        detail = f"{count} {'matrix was' if count == 1 else 'matrices were'} read."
        figures = {"verdict": "good", "detail": detail, "range_m": step.range_m} | figures
        report = MeasurementReport(frames=count, **figures)
        found = Measurement(
            step, report, values, frequency_hz, noise, self._states, range_law=self._law
        )
        if step.range_m and (near := site_findings(step, step.range_m, frequency_hz.mean())):
            return found.graded(near)
        return found


def _average(repeats: Complex) -> tuple[Complex, Floats | None]:
    """The mean and its error. Each repeat may have a phase of its own."""
    overlap = np.nansum(repeats * repeats[0].conj(), axis=(2, 3), keepdims=True)
    aligned = repeats * np.exp(-1j * np.angle(overlap))
    mean, count = aligned.mean(axis=0), len(repeats)
    if count < 4:
        return mean, None
    return mean, np.sqrt(np.nanmean(np.abs(aligned - mean) ** 2, axis=(0, 2, 3)) / (count - 1))


def _turned(step: Step, key: str, angle_deg: float) -> Step:
    if key not in type(step.target).model_fields:
        raise InputError(f"the table has a column {key}, which a {step.target.kind} has not")
    target = step.target.model_dump(exclude={"roll_deg", "angle_deg"}) | {key: angle_deg}
    changes = {"name": f"{step.name[:80]} at {angle_deg:g}°", "target": target}
    return validate(Step, step.model_dump() | changes, "the column of angles")
