"""The public :class:`Measurement`: one measured step as a flat record, and its stored form.

Programs and the wizard hold a ``Measurement`` between ``measure`` and ``solve``. The stages work on
the typed ``MeasuredStep``, and :func:`unpack` and :func:`pack` convert at the campaign's border.
"""

from __future__ import annotations

import io
import json
import zipfile
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ....calib.algebra import as_numbers
from ....dsp.ranges import LAW_EXPONENTS
from ...core.diagnostics import with_codes
from ...core.errors import InputError
from ...core.schema import Schema, validate
from .measured import (
    BackgroundSpectra,
    Complex,
    Echo,
    Floats,
    GatedEcho,
    KeptFrames,
    MeasuredStep,
    PointEcho,
    PointSpectra,
    ScattererEchoes,
    ScattererSpectra,
    StepOrigin,
    SurfaceCovariance,
)
from .step_report import Finding, MeasurementReport, Verdict, graded_report
from .steps import Area, Background, Scatterers, Step

_VERSION = 1  # of the stored form: an .npz with a JSON "header" and one entry for each array


@dataclass(frozen=True, eq=False)
class Measurement:
    """What one step of a campaign gave. Its size is bounded, however many frames went in.

    Attributes
    ----------
    step
        The step that was measured.
    report
        The verdict on the measurement, its figures, and the reader's warnings.
    values
        The echo, with the range's delay and loss taken out. A point target gives
        ``[frequency, 2, 2]``, or ``[frequency, state, (h, v)]`` if there are ``states``. A scene
        gives ``[sample, frequency, 2, 2]``, and a surface the covariance ``[1, 4, 4]`` of vec Z. A
        background gives the spectra of its groups of frames. It is empty if no echo was found.
    frequency_hz
        The frequencies of ``values``. A single one stands for the whole band.
    noise
        ``[frequency]``: the rms error of one element.
    states
        The transmit states of a radar with wave plates.
    reference
        The mean of the reference channel or the delay line.
    per_reference
        Whether each frame was divided by its delay line, so that drift cancels between steps.
    range_law
        The loss that was taken out of ``values``.
    source
        The file that the data came from, for the calibration's record.
    instrument
        The radar's fitted terms under which the step was measured.
    raw, raw_background
        The first raw frames of the step and of its background, if the radar has terms of its own
        that they can show.
    spectra
        ``[row, frequency, ...]`` at the radar's own frequencies, before the gate. A point target
        has its mean less the background, and then rows whose powers sum to the mean's variance. A
        scene has the means of its groups of frames.
    empty
        The background that was subtracted from a point target's spectra.
    findings
        What was wrong with the frames, as pairs of a verdict and a sentence.
    simulated
        Whether any of the frames were simulated. A calibration made from them says so too.
    """

    step: Step
    report: MeasurementReport
    values: Complex
    frequency_hz: Floats
    noise: Floats | None = None
    states: tuple[str, ...] | None = None
    reference: complex | None = None
    per_reference: bool = False
    range_law: str = "off"
    source: str = ""
    instrument: dict[str, Any] = field(default_factory=dict)
    raw: NDArray[Any] | None = None
    raw_background: NDArray[Any] | None = None
    spectra: NDArray[np.complex64] | None = None
    empty: NDArray[np.complex64] | None = None
    findings: tuple[tuple[Verdict, str], ...] = ()
    simulated: bool = field(default=False, kw_only=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reader's warnings about the frames. A calibration made from them keeps these."""
        return self.report.warnings

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable code of each of :attr:`warnings`, in the same order."""
        return self.report.warning_codes

    def graded(
        self, findings: list[tuple[Verdict, str]], otherwise: str = "", **figures: Any
    ) -> Measurement:
        """Return a copy whose report has the worst verdict of these findings and its own.

        Parameters
        ----------
        findings
            Pairs of a verdict and a sentence. The report's detail lists the sentences.
        otherwise
            The sentence with which the detail begins if the verdict is good.
        **figures
            Fields of the report to replace.

        Returns
        -------
        Measurement
            The same data with the new report.
        """
        every = [*_coded_findings(self), *findings]
        return replace(self, report=graded_report(self.report, every, otherwise, **figures))

    def at_reference(self, reference: complex | None) -> Measurement:
        """Scale the measurement to another value of the radar's delay line.

        Parameters
        ----------
        reference
            The delay line's value. None stands for the value during this measurement.

        Returns
        -------
        Measurement
            The measurement as it would have been then. Without ``per_reference``, it is unchanged.
        """
        return pack(unpack(self).at_reference(reference)) if self.per_reference else self

    def to_bytes(self) -> bytes:
        """Serialise the measurement, so that a campaign can be continued later.

        Returns
        -------
        bytes
            An ``.npz`` file, with a version and without any pickle.
        """
        header = _Header(**{name: getattr(self, name) for name in _HEADER_FIELDS}).model_dump_json()
        arrays = {
            name: value for name in _ARRAY_FIELDS if (value := getattr(self, name)) is not None
        }
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(header.encode(), np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Measurement:
        """Read a stored measurement.

        Parameters
        ----------
        stored
            What :meth:`to_bytes` returned.

        Returns
        -------
        Measurement
            The measurement as it was stored.

        Raises
        ------
        InputError
            If the bytes are damaged, or come from a newer release.
        """
        table, arrays = _read_npz(stored)
        version = table.get("version") if isinstance(table, dict) else None
        if isinstance(version, int) and version > _VERSION:
            raise InputError("the stored measurement is from a newer release: upgrade Sinclair")
        header = validate(_Header, table, "the stored measurement")
        if missing := {"values", "frequency_hz"} - arrays.keys():
            raise InputError(f"the stored measurement lacks {min(missing)}: measure it again")
        return cls(**{name: getattr(header, name) for name in _HEADER_FIELDS}, **arrays)


class _Header(Schema):
    """The fields of a stored measurement that are not arrays."""

    version: int = _VERSION
    step: Step
    report: MeasurementReport
    states: tuple[str, ...] | None
    instrument: dict[str, Any] = Field(default_factory=dict)
    per_reference: bool
    range_law: str
    source: str
    findings: tuple[tuple[Verdict, str], ...] = ()
    simulated: bool = False


_HEADER_FIELDS = tuple(name for name in _Header.model_fields if name != "version")
_ARRAY_FIELDS = tuple(each.name for each in fields(Measurement) if each.name not in _HEADER_FIELDS)


def _read_npz(stored: bytes) -> tuple[Any, dict[str, Any]]:
    """Return a stored measurement's JSON header and its arrays."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(stored), allow_pickle=False) as content:
            arrays = {name: content[name][()] for name in _ARRAY_FIELDS if name in content}
            return json.loads(content["header"].tobytes()), arrays
    except (ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"the stored measurement is damaged ({error}): measure it again") from None


def pack(measured: MeasuredStep) -> Measurement:
    """Return a measured step as the public record."""
    origin, spectra, kept = measured.origin, measured.spectra, measured.kept_frames
    return Measurement(
        measured.step,
        measured.report,
        _values(measured.echo),
        measured.frequency_hz,
        noise=measured.echo.noise if isinstance(measured.echo, GatedEcho) else None,
        states=origin.states,
        reference=origin.reference,
        per_reference=origin.per_reference,
        range_law=origin.range_law,
        source=origin.source,
        instrument={} if kept is None else kept.instrument,
        raw=None if kept is None else kept.samples,
        raw_background=None if kept is None else kept.background,
        spectra=None if spectra is None else spectra.rows,
        empty=spectra.background if isinstance(spectra, PointSpectra) else None,
        findings=origin.findings,
        simulated=origin.simulated,
    )


def unpack(record: Measurement) -> MeasuredStep:
    """Return the public record as typed values, refusing arrays that do not suit its target."""
    if record.range_law not in LAW_EXPONENTS:
        raise InputError(
            f"step {record.step.name}: range_law must be one of {', '.join(LAW_EXPONENTS)}"
        )
    findings = _coded_findings(record)
    origin = StepOrigin(
        record.range_law,
        record.states,
        record.reference,
        record.per_reference,
        findings,
        record.source,
        record.simulated,
    )
    spectra: PointSpectra | ScattererSpectra | None = None
    if record.spectra is not None:
        is_scene = isinstance(record.step.target, Scatterers)
        spectra = (
            ScattererSpectra(record.spectra)
            if is_scene
            else PointSpectra(record.spectra, record.empty)
        )
    kept = (
        None
        if record.raw is None
        else KeptFrames(record.raw, record.raw_background, record.instrument)
    )
    return MeasuredStep(
        record.step, origin, record.report, record.frequency_hz, _echo(record), spectra, kept
    )


def _coded_findings(record: Measurement) -> tuple[Finding, ...]:
    """Return a record's findings with their codes, which only its report stores."""
    coded = {
        str(each): each for each in with_codes(record.report.faults, record.report.fault_codes)
    }
    return tuple(Finding(verdict, coded.get(text, text)) for verdict, text in record.findings)


def _values(echo: Echo | None) -> Complex:
    """Return the array that ``Measurement.values`` holds for an echo. It is empty for None."""
    match echo:
        case GatedEcho():
            return echo.matrices
        case SurfaceCovariance():
            return echo.covariance
        case BackgroundSpectra():
            return echo.group_means
    return np.zeros(0, complex)


def _echo(record: Measurement) -> Echo | None:
    """Return ``Measurement.values`` as the kind of echo that the step's target gives."""
    values = as_numbers(record.values, f"the values of step {record.step.name}")
    if record.report.verdict == "bad" and not values.size:
        return None
    if isinstance(record.step.target, Background):
        return BackgroundSpectra(values)
    _check_shapes(record, values.shape)
    if isinstance(record.step.target, Area):
        return SurfaceCovariance(values)
    return (ScattererEchoes if isinstance(record.step.target, Scatterers) else PointEcho)(
        values, record.noise
    )


def _check_shapes(record: Measurement, shape: tuple[int, ...]) -> None:
    count = np.size(record.frequency_hz)
    wanted = (
        (count, 4, 4)
        if isinstance(record.step.target, Area)
        else (count, len(record.states or "hv"), 2)
    )
    samples = shape[:1] if isinstance(record.step.target, Scatterers) else ()
    if shape != (*samples, *wanted) or 0 in shape or np.ndim(record.frequency_hz) != 1:
        raise InputError(
            f"step {record.step.name}: at {count} frequencies, the values of a "
            f"{record.step.target.kind} must have shape {(*samples, *wanted)} and not be empty, "
            f"but theirs is {shape}"
        )
    if record.noise is not None and np.shape(record.noise) not in ((1,), (count,)):
        raise InputError(f"step {record.step.name}: noise must have one value for each frequency")
