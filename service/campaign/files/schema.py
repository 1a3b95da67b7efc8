"""The keys of ``campaign.toml``, and the reading of that file.

The top level names the method and the radar, and each ``[[step]]`` names a target and the file in
which it was recorded. ``run.py`` measures the steps of the :class:`Campaign` that
:func:`load_campaign` returns. docs/calibration.md describes the file for users.
"""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ...core.errors import InputError
from ...core.schema import Schema, validate
from ...core.support.text import read_toml
from ..model.methods import METHODS, DistortionModel, MethodName
from ..model.steps import Background, Reference, Step
from ..stage5_verify.verification import Tolerance

_VERSION = 1  # the only layout of the file so far
# These keys of a step may also stand at the top level, as defaults for every step.
_STEP_DEFAULTS = ("range_m", "gate_m", "frequencies", "range_tolerance_m", "roll_tolerance_deg")

Hertz = Annotated[float, Field(ge=1e3, le=1e15)]
"""A radio frequency. The lower limit catches one that was given in GHz."""
PixelRange = tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]]
"""The first and the last index of some rows or columns, counted from 0."""


class ImageWindow(Schema):
    """A rectangular part of an image."""

    rows: PixelRange | None = Field(
        None, description="The first and the last row, counted from 0. By default, all."
    )
    columns: PixelRange | None = Field(
        None, description="The first and the last column, counted from 0. By default, all."
    )


class FileStep(Step, ImageWindow):
    """A step, the file that holds it, and which part of that file to use."""

    recording: Annotated[tuple[str, ...], Field(min_length=1)] | None = Field(
        None, description="The file, or the files, of raw samples."
    )
    matrices: str | None = Field(
        None,
        description="A table, an array or an image of measured matrices, in place of a recording.",
    )
    skip_frames: int = Field(
        0, ge=0, description="How many frames to pass over at the start of the recording."
    )
    background: str | None = Field(
        None,
        description='The name of the background step to subtract, or "none". The default is the '
        "last one above this step, or else the first below.",
    )
    exclude: ImageWindow | None = Field(None, description="A part of the image to leave out.")
    looks: float | None = Field(
        None,
        ge=1,
        description="The number of independent looks in a surface's matrices. The default is one "
        "for each matrix.",
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The table's decimal mark, if it is ambiguous."
    )

    @model_validator(mode="after")
    def _check_keys_suit_source(self) -> Self:
        if (self.recording is None) == (self.matrices is None):
            raise InputError("give either recording (raw samples) or matrices")
        if self.recording is None and isinstance(self.target, Reference):
            raise InputError("a reference reflector needs a recording, which shows its delay")
        if self.recording is None:
            foreign: tuple[str, ...] = ("skip_frames", "frames", "start_m", "stop_m")
        else:
            foreign = ("rows", "columns", "exclude", "looks", "decimal")
        if given := [key for key in foreign if key in self.model_fields_set]:
            other = "matrices" if self.recording else "a recording"
            raise InputError(f"{given[0]} applies only to {other}")
        return self

    def as_step(self) -> Step:
        """Return the step without the keys that concern its file."""
        return Step(**{name: getattr(self, name) for name in Step.model_fields})


class Campaign(Schema):
    """The content of a ``campaign.toml``. Its paths are relative to that file's folder."""

    version: Literal[1] = Field(1, description="The version of this file's layout.")
    method: MethodName = Field(description="The calibration method.")
    name: str = Field("", max_length=200, description="A label for the calibration.")
    radar: str | None = Field(
        None,
        description="The radar.toml. It is not needed for matrices, or for recordings that "
        "describe their radar.",
    )
    measured: datetime | None = Field(
        None,
        description="When the targets were measured, for files whose frames have no date. A time "
        "without a zone is in UTC.",
    )
    previous: str | None = Field(None, description="The calibration file that a refresh renews.")
    transmit_phase_deg: float | None = Field(
        None,
        description="The phase of T_vv/T_hh at mid band, to within 90°. It settles the sign of "
        "cross-pol.",
    )
    model: DistortionModel | None = Field(
        None,
        description="The distortions that the general method considers. The default suits the "
        "radar.",
    )
    simulated: bool = Field(False, description="True marks the calibration as simulated.")
    frequency_hz: Hertz | tuple[Hertz, Hertz] | None = Field(
        None,
        description="The frequency of matrices that do not state one, or the first and the last "
        "of an array's frequency axis.",
    )
    range_law: Literal["off", "inverse", "inverse_square"] | None = Field(
        None,
        description="How an echo's amplitude falls with range. The default is the radar's law.",
    )
    states: tuple[str, ...] | None = Field(
        None,
        description="The transmit states of fields in a table or an array. The default is the "
        "radar's.",
    )
    tolerance: Tolerance = Field(
        Tolerance(), description="The limits that the calibration and its tests have to meet."
    )
    step: tuple[FileStep, ...] = Field(
        min_length=1,
        max_length=1000,
        description="The measurements, each in a table headed [[step]].",
    )

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        names = [step.name for step in self.step]
        repeated = [name for name in names if names.count(name) > 1]
        if repeated:
            raise InputError(f"two steps are named {repeated[0]!r}")
        for step in self.step:
            self.background_of(step)  # refuses a background that does not exist
        if self.model is not None and self.method != "general":
            raise InputError("model applies only to the general method")
        if (self.previous is None) == METHODS[self.method].renews:
            raise InputError("previous, the calibration to renew, goes with a refresh and no other")
        if isinstance(self.frequency_hz, tuple) and self.frequency_hz[0] >= self.frequency_hz[1]:
            raise InputError("frequency_hz must go from low to high")
        return self

    def background_of(self, step: FileStep) -> FileStep | None:
        """Return the background to subtract from a step, if any.

        That is the one which the step names, or else the last one above it, or else the first.
        """
        backgrounds = [other for other in self.step if isinstance(other.target, Background)]
        if step.background is not None:
            if step.background.lower() == "none":
                return None
            for background in backgrounds:
                if background.name == step.background:
                    return background
            raise InputError(f"step {step.name}: no background is named {step.background!r}")
        if step in backgrounds or not backgrounds:
            return None
        above = [other for other in backgrounds if self.step.index(other) < self.step.index(step)]
        return above[-1] if above else backgrounds[0]


def load_campaign(path: Path) -> Campaign:
    """Read and check a campaign file. The files that it names are not opened."""
    table = read_toml(path)
    version = table.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise InputError(f"{path} has version {version}, which is newer: upgrade Sinclair")
    defaults = {key: table.pop(key) for key in _STEP_DEFAULTS if key in table}
    if isinstance(steps := table.get("step"), list):
        table["step"] = [_read_step(path, number, s, defaults) for number, s in enumerate(steps, 1)]
    return validate(Campaign, table, str(path), also=_STEP_DEFAULTS)


def _read_step(path: Path, number: int, table: Any, defaults: dict[str, Any]) -> FileStep:
    """Return the ``number``-th step, with its short forms spelt out and the defaults filled in."""
    if not isinstance(table, dict):
        raise InputError(f"{path}: each step must be a table, headed [[step]]")
    table = {"name": f"step-{number}", **table}
    if isinstance(table.get("recording"), str):
        table["recording"] = [table["recording"]]
    if isinstance(table.get("target"), str):
        table["target"] = {"kind": table["target"].strip().lower()}
    if isinstance(table.get("target"), dict) and table["target"].get("kind") == "reference":
        defaults = {**defaults, "range_m": None}  # the reflector does not stand on the stand
    step = validate(FileStep, {**defaults, **table}, f"{path}, step {table['name']}")
    # The default range is that of the stand, where neither a scene nor a surface is.
    if step.target.kind in ("scene", "surface", "mueller") and "range_m" not in table:
        return step.model_copy(update={"range_m": None})
    return step
