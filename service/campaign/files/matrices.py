"""Reading the steps of a campaign file that come as matrices: in a table, an array or an image.

``stage2_extract/given_matrices.py`` turns what is read here into measured steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.description import Description
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.schema import validate
from ...io.images import MatrixImage, open_image
from ...io.readers.npy import read_npy
from ..model.measured import Floats
from ..model.methods import METHODS
from ..model.steps import Area, Background, Scatterers, Step
from ..ranging.axes import physical_range_law
from ..stage2_extract.given_matrices import GivenMatrices
from . import pixels
from .schema import Campaign, FileStep
from .tables import read_matrices

_MOST_VALUES = 1 << 22  # an array is read whole, and this many complex numbers take 64 MiB
_USUAL_STATES: tuple[str, ...] = ("v", "45", "lhc", "rhc")  # as in Nashashibi et al. (1995)
_LONGEST_BASE_NAME = 80  # leaves room for the angle within the 100 characters of a step's name


@dataclass(frozen=True, eq=False)
class MatrixFile:
    """What one step's file holds."""

    parts: list[tuple[Step, GivenMatrices]]
    """One step with its matrices, or one for each angle of a table."""
    paths: tuple[Path, ...]
    """Every file that was read."""


@dataclass(frozen=True)
class MatrixReader:
    """Reads files of matrices. Its fields supply what such a file does not say of itself."""

    frequency_hz: float | tuple[float, float] | None
    states: tuple[str, ...] | None
    """The transmit states, if the files hold fields."""
    range_law: str

    @classmethod
    def of(cls, campaign: Campaign, description: Description | None) -> MatrixReader:
        """Take each setting from the campaign's keys, or else from its radar."""
        frequency_hz = campaign.frequency_hz
        states = _USUAL_STATES if METHODS[campaign.method].takes_fields else None
        range_law = "inverse_square" if any(step.range_m for step in campaign.step) else "off"
        if description is not None:
            frequency_hz = frequency_hz or float(description.radar.frequency_hz.mean())
            states, range_law = description.radar.transmit_states, physical_range_law(description)
        states = None if states is None else campaign.states or states
        return cls(frequency_hz, states, campaign.range_law or range_law)

    def read(self, path: Path, step: FileStep) -> MatrixFile:
        """Read a step's file, whichever of the three kinds it is."""
        if not path.exists():
            raise InputError(f"{path}: no such file")
        is_array = path.suffix.lower() == ".npy"
        # An array with an axis of frequencies or states may have an image's shape, but is none.
        may_be_image = not is_array or not (self._is_swept or self.states)
        if may_be_image and (image := open_image(path)) is not None:
            return MatrixFile([(step.as_step(), self._from_image(image, step))], image.paths)
        if (step.rows, step.columns, step.exclude) != (None, None, None):
            raise InputError(f"rows, columns and exclude are for images, and {path} is none")
        if is_array:
            return MatrixFile([(step.as_step(), self._from_array(path, step))], (path,))
        return MatrixFile(list(self._from_table(path, step)), (path,))

    @property
    def _is_swept(self) -> bool:
        return isinstance(self.frequency_hz, tuple)

    def _axis_hz(self, count: int, file_hz: float | None = None) -> Floats:
        """Return ``count`` frequencies, from those that the file or else the campaign states."""
        given_hz = file_hz or self.frequency_hz
        if given_hz is None:
            raise InputError("the file does not say its frequency: give frequency_hz, or radar")
        if isinstance(given_hz, tuple) and count > 1:
            return np.linspace(*given_hz, count)
        return np.full(1, np.mean(given_hz))

    def _from_table(self, path: Path, step: FileStep) -> Iterator[tuple[Step, GivenMatrices]]:
        for part in read_matrices(path, self.states, step.decimal):
            turned = (
                step.as_step()
                if part.angle is None
                else _step_at_angle(step.as_step(), *part.angle)
            )
            frequency_hz = self._axis_hz(1) if part.frequency_hz is None else part.frequency_hz
            yield turned, GivenMatrices(part.values, frequency_hz, part.warnings, step.looks)

    def _from_array(self, path: Path, step: FileStep) -> GivenMatrices:
        array = read_npy(path, InputLayout())
        if np.prod(array.shape, dtype=float) > _MOST_VALUES:
            raise InputError(f"{path} holds over {_MOST_VALUES} numbers, the limit for matrices")
        matrix_shape = (2 if self.states is None else len(self.states), 2)
        if isinstance(step.target, Area) and array.shape[-2:] == (4, 4):
            matrix_shape = (4, 4)
        axes = 3 if self._is_swept else 2  # and one more if there are repeats
        if array.shape[-2:] != matrix_shape or len(array.shape) not in (axes, axes + 1):
            raise InputError(
                f"{path} has shape {array.shape}, not "
                f"([repeat,] {'frequency, ' if self._is_swept else ''}"
                f"{matrix_shape[0]}, {matrix_shape[1]}); raw samples go under the key recording"
            )
        count = array.shape[-3] if self._is_swept else 1
        values = (
            array.take(0, range(array.shape[0])).astype(complex).reshape(-1, count, *matrix_shape)
        )
        return GivenMatrices(values, self._axis_hz(count), array.warnings, step.looks)

    def _from_image(self, image: MatrixImage, step: FileStep) -> GivenMatrices:
        if self.states is not None or isinstance(step.target, Background):
            raise InputError("an image can hold neither a background nor transmit states")
        frequency_hz, warnings = self._axis_hz(1, image.frequency_hz), image.warnings
        if isinstance(step.target, Area):
            covariance, count = pixels.window_covariance(image, step)
            return GivenMatrices(
                covariance[None, None], frequency_hz, warnings, step.looks or count
            )
        if isinstance(step.target, Scatterers):
            return GivenMatrices(pixels.scene_samples(image, step)[:, None], frequency_hz, warnings)
        matrix, scr_db, detail = pixels.strongest_pixel(image, step)
        return GivenMatrices(matrix[None, None], frequency_hz, warnings, None, scr_db, detail)


def _step_at_angle(step: Step, key: str, angle_deg: float) -> Step:
    """Return the step for one angle of a table."""
    if key not in type(step.target).model_fields:
        raise InputError(f"the table has a column {key}, which a {step.target.kind} has not")
    target = step.target.model_dump(exclude={"roll_deg", "angle_deg"}) | {key: angle_deg}
    changes = {"name": f"{step.name[:_LONGEST_BASE_NAME]} at {angle_deg:g}°", "target": target}
    return validate(Step, step.model_dump() | changes, "the column of angles")
