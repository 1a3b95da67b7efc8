"""The keys of ``campaign.toml``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ...core.errors import InputError
from ...core.schema import Schema, validate
from ...core.support.text import read_toml
from ..model.methods import METHODS, DistortionModel, MethodName
from ..model.steps import Background, Step
from ..stage5_verify.verification import Tolerance

_SHARED = ("range_m", "gate_m", "frequencies", "range_tolerance_m", "roll_tolerance_deg")

Hertz = Annotated[float, Field(ge=1e3, le=1e15)]
Span = tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]]


class Window(Schema):
    """Part of an image: the first and the last row and column, from 0."""

    rows: Span | None = None
    columns: Span | None = None


class FileStep(Step, Window):
    """A step, and the file that holds it."""

    recording: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    matrices: str | None = None
    skip_frames: int = Field(0, ge=0)
    background: str | None = Field(None, description='A step\'s name, or "none".')
    exclude: Window | None = None
    looks: float | None = Field(None, ge=1)
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.recording is None) == (self.matrices is None):
            raise InputError("give either recording (raw samples) or matrices")
        if self.recording is None:
            foreign: tuple[str, ...] = ("skip_frames", "frames", "start_m", "stop_m")
        else:
            foreign = ("rows", "columns", "exclude", "looks", "decimal")
        if given := [key for key in foreign if key in self.model_fields_set]:
            other = "matrices" if self.recording else "a recording"
            raise InputError(f"{given[0]} applies only to {other}")
        return self

    def bare(self) -> Step:
        return Step(**{name: getattr(self, name) for name in Step.model_fields})


class Campaign(Schema):
    """Paths count from the campaign file's folder."""

    version: Literal[1] = 1
    method: MethodName
    name: str = Field("", max_length=200)
    radar: str | None = None
    previous: str | None = None
    transmit_phase_deg: float | None = None
    model: DistortionModel | None = None
    simulated: bool = False
    frequency_hz: Hertz | tuple[Hertz, Hertz] | None = None
    range_law: Literal["off", "inverse", "inverse_square"] | None = None
    states: tuple[str, ...] | None = None
    tolerance: Tolerance = Tolerance()
    step: tuple[FileStep, ...] = Field(min_length=1, max_length=1000)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        names = [step.name for step in self.step]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two steps are named {twice[0]!r}")
        for step in self.step:
            self.background_of(step)
        if self.model is not None and self.method != "general":
            raise InputError("model applies only to the general method")
        if (self.previous is None) == METHODS[self.method].renews:
            raise InputError("previous, the calibration to renew, goes with a refresh and no other")
        if isinstance(self.frequency_hz, tuple) and self.frequency_hz[0] >= self.frequency_hz[1]:
            raise InputError("frequency_hz must go from low to high")
        return self

    def background_of(self, step: FileStep) -> FileStep | None:
        """The one it names; else the last one above it; else the first below."""
        empty = [other for other in self.step if isinstance(other.target, Background)]
        if step.background is not None and step.background.lower() != "none":
            if not (named := [other for other in empty if other.name == step.background]):
                raise InputError(f"step {step.name}: no background is named {step.background!r}")
            return named[0]
        if step.background is not None or step in empty or not empty:
            return None
        above = [other for other in empty if self.step.index(other) < self.step.index(step)]
        return above[-1] if above else empty[0]


def load_campaign(path: Path) -> Campaign:
    table = read_toml(path)
    if isinstance(version := table.get("version"), int) and version > 1:
        raise InputError(f"{path} has version {version}, which is newer: upgrade Sinclair")
    shared = {key: table.pop(key) for key in _SHARED if key in table}
    if isinstance(steps := table.get("step"), list):
        table["step"] = [_step(path, number, s, shared) for number, s in enumerate(steps, 1)]
    return validate(Campaign, table, str(path), also=_SHARED)


def _step(path: Path, number: int, table: Any, shared: dict[str, Any]) -> FileStep:
    if not isinstance(table, dict):
        raise InputError(f"{path}: each step must be a table, headed [[step]]")
    table = {"name": f"step-{number}", **table}
    if isinstance(table.get("recording"), str):
        table["recording"] = [table["recording"]]
    if isinstance(table.get("target"), str):
        table["target"] = {"kind": table["target"].strip().lower()}
    step = validate(FileStep, {**shared, **table}, f"{path}, step {table['name']}")
    # The shared range is that of the stand, where neither a scene nor a surface is.
    if step.target.kind in ("scene", "surface", "mueller") and "range_m" not in table:
        return step.model_copy(update={"range_m": None})
    return step
