"""What one step of a campaign gave, in the form that the solvers take."""

from __future__ import annotations

import io
import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...core.errors import InputError
from ...core.schema import Schema, validate
from .steps import Area, Step

Complex = NDArray[np.complex128]
Floats = NDArray[np.float64]
Verdict = Literal["good", "weak", "bad"]
Finding = tuple[Verdict, str]

_VERSION = 1
_FLOOR_DB = -300.0


def decibels(power: Any) -> float:
    """Always finite, so that it fits in JSON."""
    return float(np.clip(10 * np.log10(max(float(power), 1e-300)), _FLOOR_DB, -_FLOOR_DB))


class MeasurementReport(Schema):
    """For the operator. A weak measurement can be used; a bad one has to be taken again."""

    verdict: Verdict
    detail: str
    frames: int = Field(description="Those used.")
    rejected: int = Field(0, description="Frames left out: clipped, broken or interfered.")
    snr_db: float | None = Field(None, description="Signal to noise, after averaging.")
    scr_db: float | None = Field(None, description="Signal to the clutter in the cells around.")
    range_m: float | None = None
    span_m: tuple[float, float] | None = Field(None, description="A surface's first and last cell.")
    window: str | None = Field(None, description="A surface's level holds for this window alone.")
    looks: float | None = Field(None, description="A surface's independent samples.")
    motion_db: float | None = Field(None, description="What its sway or creep would have cost.")
    background_db: float | None = Field(None, description="In the target's cell, relative to it.")
    delays_ns: tuple[float, float] | None = Field(
        None, description="Of v behind h, on receive and on transmit, as far as this step shows."
    )
    level_db: list[list[float | None]] | None = Field(
        None, description="Uncalibrated, as [receive][transmit], relative to the strongest."
    )


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of bounded size, however many frames went in. Its values are free of range."""

    step: Step
    report: MeasurementReport
    values: Complex
    """A point: ``[frequency, 2, 2]``, or ``[frequency, state, (h, v)]`` if it has ``states``.
    A scene: ``[sample, frequency, 2, 2]``. A surface: ``[1, 4, 4]``, the covariance of vec Z.
    A background: the spectra of its groups of frames."""
    frequency_hz: Floats
    """A single one stands for the whole band."""
    noise: Floats | None = None
    """``[frequency]``: the rms error of one element."""
    states: tuple[str, ...] | None = None
    reference: complex | None = None
    """The mean of the reference channel or the delay line."""
    per_reference: bool = False
    """Each frame was divided by its delay line, so that drift cancels between measurements."""
    range_law: str = "off"
    source: str = ""
    """The file that it came from, for the calibration's record."""
    instrument: dict[str, Any] = field(default_factory=dict)
    """The radar's fitted terms that it was measured under."""
    raw: NDArray[Any] | None = None
    """Its first raw frames, if the radar has terms of its own that they can show."""
    raw_background: NDArray[Any] | None = None
    spectra: NDArray[np.complex64] | None = None
    """``[row, frequency, ...]`` over the radar's own frequencies, before the gate. A point: its
    mean less the background, then rows whose powers sum to its variance. A scene: its groups."""
    empty: NDArray[np.complex64] | None = None
    """The background that was taken from a point's spectra."""
    findings: tuple[Finding, ...] = ()
    """What was wrong with its frames."""

    def graded(self, findings: list[Finding], otherwise: str = "", **figures: Any) -> Measurement:
        """With the worst verdict of these findings and its own, and the reasons."""
        every = [*self.findings, *findings]
        verdicts = {verdict for verdict, _ in every}
        worst = next((verdict for verdict in ("bad", "weak") if verdict in verdicts), "good")
        detail = " ".join([otherwise] * (worst == "good") + [text for _, text in every]).strip()
        changes = {"verdict": worst, "detail": detail, **figures}
        return replace(self, report=self.report.model_copy(update=changes))

    def at_reference(self, reference: complex | None) -> Measurement:
        """As it would have been while the delay line had that value; None is its own."""
        if not self.per_reference:
            return self
        gain = reference or self.reference or 1
        factor = abs(gain) ** 2 if isinstance(self.step.target, Area) else gain
        noise = None if self.noise is None else self.noise * abs(gain)
        spectra, empty = (None if a is None else a * gain for a in (self.spectra, self.empty))
        scaled: dict[str, Any] = {"noise": noise, "spectra": spectra, "empty": empty}
        return replace(self, values=self.values * factor, per_reference=False, **scaled)

    def to_bytes(self) -> bytes:
        """An ``.npz`` with a version, and no pickle."""
        header = _Header(**{name: getattr(self, name) for name in _DESCRIBED}).model_dump_json()
        arrays = {name: value for name in _ARRAYS if (value := getattr(self, name)) is not None}
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(header.encode(), np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Measurement:
        with np.load(io.BytesIO(stored), allow_pickle=False) as content:
            table = json.loads(content["header"].tobytes())
            arrays = {name: content[name][()] for name in _ARRAYS if name in content}
        if table["version"] > _VERSION:
            raise InputError("the stored measurement is from a newer release: upgrade Sinclair")
        header = validate(_Header, table, "the stored measurement")
        return cls(**{name: getattr(header, name) for name in _DESCRIBED}, **arrays)


class _Header(Schema):
    version: int = _VERSION
    step: Step
    report: MeasurementReport
    states: tuple[str, ...] | None
    instrument: dict[str, Any] = Field(default_factory=dict)
    per_reference: bool
    range_law: str
    source: str
    findings: tuple[Finding, ...] = ()


_DESCRIBED = tuple(name for name in _Header.model_fields if name != "version")
_ARRAYS = tuple(each.name for each in fields(Measurement) if each.name not in _DESCRIBED)


def relative_levels(power: NDArray[Any]) -> list[list[float | None]]:
    """``[2, 2]`` of powers in dB below the strongest; None where nothing was measured."""
    top = np.nanmax(power) or 1.0
    return [[None if np.isnan(p) else round(decibels(p / top), 2) for p in row] for row in power]
