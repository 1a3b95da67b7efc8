"""One measured step as the stages pass it on, with a type for each kind of content.

Stage 1 averages the frames into spectra. Stage 2 gates the target's echo out of those, and makes a
:class:`MeasuredStep`. The spectra are kept, since stages 3 and 5 gate the echo again. Outside the
campaign, the same content travels as the flat, public ``Measurement``.

Matrices end in the axes ``[receive, transmit]``. A radar with wave plates measures fields instead,
which end in ``[state, receive]``. An element that the radar does not measure is NaN.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import with_codes
from .step_report import Finding, MeasurementReport, graded_report
from .steps import Background, Reference, Step

Complex = NDArray[np.complex128]
Floats = NDArray[np.float64]
Spectra = NDArray[np.complex64]
"""``[row, frequency, ...]``, at the radar's own frequencies."""


@dataclass(frozen=True, eq=False)
class PointSpectra:
    """The averaged frames of a point target, before the gate."""

    rows: Spectra
    """The mean less the background, and then rows whose powers sum to the mean's variance."""
    background: NDArray[np.complex64] | None = None
    """``[frequency, ...]``: the background that was subtracted."""

    @property
    def mean(self) -> Spectra:
        """The mean, as a single row."""
        return self.rows[:1]

    @property
    def deviations(self) -> Spectra:
        """The rows that give the variance. There are none if the frames were too few."""
        return self.rows[1:]

    def scaled(self, gain: complex) -> Self:
        background = None if self.background is None else self.background * gain
        return replace(self, rows=self.rows * gain, background=background)


@dataclass(frozen=True, eq=False)
class ScattererSpectra:
    """The averaged frames of a scene of unknown scatterers, before the gate."""

    rows: Spectra
    """The mean of each interleaved group of frames."""

    def scaled(self, gain: complex) -> Self:
        return replace(self, rows=self.rows * gain)


@dataclass(frozen=True, eq=False)
class BackgroundSpectra:
    """The site without a target. It is never gated, but is subtracted from point targets."""

    group_means: Complex
    """``[group, frequency, ...]``: the mean of each interleaved group of frames."""

    def scaled(self, gain: complex) -> Self:
        return replace(self, group_means=self.group_means * gain)


@dataclass(frozen=True, eq=False)
class GatedEcho:
    """Matrices or fields with the range's delay and loss taken out, as the solvers take them."""

    matrices: Complex
    noise: Floats | None = None
    """``[frequency]``: the rms error of one element, if it is known."""

    def scaled(self, gain: complex) -> Self:
        noise = None if self.noise is None else self.noise * abs(gain)
        return replace(self, matrices=self.matrices * gain, noise=noise)


class PointEcho(GatedEcho):
    """The echo of one point target, as ``matrices[frequency, ...]``."""

    def divided(self, gain: Floats) -> PointEcho:
        """Return the echo without a ``gain[frequency]`` that the geometry gave it."""
        noise = None if self.noise is None else self.noise / gain
        return PointEcho(self.matrices / gain[:, None, None], noise)


class ScattererEchoes(GatedEcho):
    """The echoes of a scene's scatterers, as ``matrices[sample, frequency, 2, 2]``."""


@dataclass(frozen=True, eq=False)
class SurfaceCovariance:
    """The second moments of a surface's echo."""

    covariance: Complex
    """``[frequency, 4, 4]``, of row-major vec Z."""

    def scaled(self, gain: complex) -> Self:
        return replace(self, covariance=self.covariance * abs(gain) ** 2)


Echo = PointEcho | ScattererEchoes | SurfaceCovariance | BackgroundSpectra


@dataclass(frozen=True, eq=False)
class KeptFrames:
    """A step's first raw frames, from which a radar can fit terms of its own."""

    samples: NDArray[Any]
    background: NDArray[Any] | None = None
    instrument: dict[str, Any] = field(default_factory=dict)
    """The fitted terms under which the step was last measured."""


@dataclass(frozen=True)
class StepOrigin:
    """How a step's data were obtained. Gating the step again changes none of this."""

    range_law: str
    """The loss that is taken out of the echo."""
    states: tuple[str, ...] | None = None
    """The transmit states, if the step holds fields."""
    reference: complex | None = None
    """The mean of the reference channel or the delay line."""
    per_reference: bool = False
    """Whether each frame was divided by its delay line, so that drift cancels between steps."""
    findings: tuple[Finding, ...] = ()
    """What was wrong with the frames."""
    source: str = ""
    """The file that the data came from."""
    simulated: bool = False


@dataclass(frozen=True, eq=False)
class MeasuredStep:
    """What stage 2 gives for one step, and what the later stages take."""

    step: Step
    origin: StepOrigin
    report: MeasurementReport
    frequency_hz: Floats
    """The frequencies of the echo. A single one stands for the whole band."""
    echo: Echo | None = None
    """None if nothing was found, in which case the verdict is bad."""
    spectra: PointSpectra | ScattererSpectra | None = None
    """What the echo was gated from. None for matrices that were measured elsewhere."""
    kept_frames: KeptFrames | None = None

    @property
    def gated_echo(self) -> GatedEcho:
        """The echo of a point or a scene whose verdict is not bad."""
        assert isinstance(self.echo, GatedEcho)
        return self.echo

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The reader's warnings about the step's data."""
        return with_codes(self.report.warnings, self.report.warning_codes)

    @property
    def faults(self) -> tuple[Diagnostic, ...]:
        """The reasons why the step's verdict is weak."""
        return with_codes(self.report.faults, self.report.fault_codes)

    def graded(self, findings: Sequence[Finding], otherwise: str = "", **figures: Any) -> Self:
        """Return the step with a verdict from these findings and from those of its frames."""
        every = [*self.origin.findings, *findings]
        return replace(self, report=graded_report(self.report, every, otherwise, **figures))

    def at_reference(self, reference: complex | None) -> Self:
        """Return the step as it would be while the delay line had that value, or else its own."""
        if not self.origin.per_reference:
            return self
        gain = reference or self.origin.reference or 1
        return replace(
            self,
            origin=replace(self.origin, per_reference=False),
            echo=None if self.echo is None else self.echo.scaled(gain),
            spectra=None if self.spectra is None else self.spectra.scaled(gain),
        )


def solver_steps(steps: Iterable[MeasuredStep]) -> list[MeasuredStep]:
    """Return the steps that the solver is given: no background, reference or test target."""
    aside = Background | Reference
    return [m for m in steps if not m.step.test and not isinstance(m.step.target, aside)]
