"""What every product is, and how its rows become a :class:`Result`.

A product is made for one request and one chain. It declares the stages that it needs, turns each
batch into rows, and returns them through :meth:`Product._result`. That method adds the provenance
and the warnings, so no subclass and no destination has to.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.ranges import LAW_EXPONENTS
from ...core.diagnostics import distinct
from ...core.errors import InputError
from ...core.frames import CALIBRATION_UNDER_WAY
from ...core.provenance import MATRIX_UNITS
from ...core.request import ProductRequest
from ...core.result import CALIBRATING, Form, Result, Stamps
from ..batch import Batch, Stage
from ..beam import OverlapRemover, beam_of_two_antennas
from ..chain import Chain, chain_for
from ..drift.rows import DRIFT_FORMS, RowDrift
from ..flags.motion import MotionFlagger, moving_warning
from ..flags.rfi import RFI_IN_ROW, RfiFlagger
from ..forms import RFI_FRAMES, form_in_medium, quantities_in_medium
from ..monitoring.coherence_history import CoherenceHistory
from ..monitoring.housekeeping import RowHousekeeping
from ..monitoring.reciprocity import ReciprocityCheck
from ..planner import following, plan_stages
from ..stages import frame_warnings, rfi_mask

SPAN = ("start_m", "stop_m")
"""The options that choose a span of range."""

ENDLESS_ROW = 1 << 62
"""The frames in a row that has no fixed length. Frame numbers never reach it."""

_RFI_LEFT_OUT = Diagnostic(
    "rfi_left_out",
    "Bursts of interference were left out, and are counted in bursts. A real target that is long "
    "and passes quickly looks the same: to keep them, turn drop_bursts off",
)
_DAMAGED = Diagnostic(
    "damaged_frames",
    "Some frames failed their recording's checksum. An average leaves them out, and a row of "
    "nothing else is flagged damaged: run `sinclair verify` on the recording",
)
# The most numbers that a product may hold for one row: 16 MB of complex values for a stream, which
# any viewer may open, and 1 GB for a file.
_MOST_STREAM_VALUES = 1 << 21
_MOST_FILE_VALUES = 1 << 27


def require_scale(name: str, scale: str, *allowed: str) -> None:
    """Refuse the product ``name`` unless the calibration's ``scale`` is one of ``allowed``."""
    if scale in allowed:
        return
    have = {
        "raw": "this is uncalibrated",
        "relative": "this one only balances the channels, or was found under another range law",
        "area": "this one is per unit area",
        "target": "this one is per target",
    }[scale]
    kinds = " or ".join(f"per-{kind}" for kind in allowed)
    raise InputError(f"{name} needs an absolute {kinds} calibration: {have}")


class Product(ABC):
    """Turns batches into results. A change of setup needs a new product, with new averages.

    An ``offline`` product works on a file. It may use more memory than a stream's, and it judges
    its first frames by the frames before them, so that a file gives the same rows in any parts.
    """

    summary: str
    """One sentence for the catalogue of products."""
    options: tuple[str, ...] = SPAN
    """The fields of the request that it takes."""
    required: tuple[str, ...] = ()
    """The options that a request must give."""
    framewise: bool = True
    """True if each row comes from one average alone, so that a stream may skip frames."""
    one_pointing: bool = False
    """True if a row of many looks ends when a positioner moves to its next pointing."""
    earlier_rows: int = 0
    """How many whole rows before it each row is judged by, which a part of a file must read too."""
    sequential: bool = False
    """True if each row depends on the rows before it, so that a file cannot be cut into parts."""
    _fills_beam = False
    """True if the product's levels are those of a volume, and not those of a point."""

    def __init__(self, request: ProductRequest, chain: Chain, offline: bool) -> None:
        self.request, self._offline = request, offline
        self.made_for = chain
        """The chain of the batches that it can be fed."""
        self.chain = chain_for(
            request, chain, gates_coupling="start_m" in self.options or not self.framewise
        )
        self.look_frames = chain.setup.processing.average
        """The raw frames behind each look at the scene."""
        self.scale = self.chain.scale
        # The request's ranges are in the medium, but processors work in air.
        self._start_m, self._stop_m = (
            None if range_m is None else chain.medium.to_air(range_m)
            for range_m in (request.start_m, request.stop_m)
        )
        self._cells = self.chain.cells(self._start_m, self._stop_m)
        self._motion: MotionFlagger | None = None
        self._rfi: RfiFlagger | None = None
        self._housekeeping = RowHousekeeping()
        tracker = chain.drift if request.calibrated else None
        self._drift = None if tracker is None else RowDrift(tracker.measured)
        self._two_antennas = beam_of_two_antennas(self.chain)

        self.form = self._with_common_parts(self._prepare())
        self._overlap: OverlapRemover | None = None
        if (beam := self._two_antennas) is not None and OverlapRemover.serves(self.form):
            self._overlap = OverlapRemover(
                beam, self.form, self._range_m, self._fills_beam, self._start_m
            )
        self._refuse_over_limit(math.prod(self.form.shape))
        self._reciprocity = self._reciprocity_check()
        self._in_file = False
        self.provenance = self.chain.provenance(request, self.scale)
        self.plan = plan_stages([*self._stages(), *self._flagger_stages()])
        """The pass over the samples that gives what this product needs."""

    def feed(self, batch: Batch) -> Iterable[Result]:
        """Return the results that a batch completes. Batches come in order, perhaps with gaps."""
        return self._feed(self._admit(batch))

    def feed_file(self, batch: Batch) -> Iterable[Result]:
        """As :meth:`feed`, but many rows may share one result, and with it their warnings."""
        self._in_file = True
        return self.feed(batch)

    def flush(self) -> list[Result]:
        """Return the row that is still open, at the end of the input or before a change."""
        return []

    def discard(self) -> None:
        """Drop the row that is still open, as if its frames had never come."""
        self.flush()

    def use_history(self, history: CoherenceHistory) -> None:  # noqa: B027 (most have no history)
        """Have a sequential product carry on from the rows of the products before it."""

    def row_end(self, first: int) -> int:
        """Return the number of the frame after a whole row that starts at frame ``first``."""
        return first + self.chain.setup.processing.average

    @abstractmethod
    def _prepare(self) -> Form:
        """Refuse what this radar and setup cannot give, get ready, and return a row's form.

        A product may narrow ``_cells`` here, lower its ``scale``, and set its two flaggers.
        """

    def _admit(self, batch: Batch) -> Batch:
        """Return the next batch as this product needs it, and note the facts about its frames."""
        self._housekeeping.add(batch.raw)
        if self._drift is not None:
            self._note_drift(self._drift, batch)
        return following(batch if self.request.calibrated else batch.uncorrected, self.plan)

    def _note_drift(self, drift: RowDrift, batch: Batch) -> None:
        """Count all the batch's frames towards the rows. Override this if some are skipped."""
        drift.note(batch.raw)

    def _stages(self) -> Iterable[Stage[Any]]:
        """Declare the profiles and zone powers that :meth:`_feed` asks a batch for."""
        return ()

    def _reciprocity_check(self) -> ReciprocityCheck | None:
        """Return the check of the span's reciprocity, or None if it would mean nothing here."""
        # A dwell's matrices are fitted for one span, which a check would have to do again.
        if self.framewise and self.chain.setup.processing.doppler:
            return None
        if self.request.gate_mode == "stop" or self.request.product == "faraday":
            return None
        return ReciprocityCheck.if_possible(self.chain, self._cells)

    def _flagger_stages(self) -> list[Stage[Any]]:
        return [flagger.stage for flagger in (self._motion, self._rfi) if flagger is not None]

    @abstractmethod
    def _feed(self, batch: Batch) -> Iterable[Result]:
        """As :meth:`feed`, with a batch whose plan covers this product's stages."""

    @property
    def _range_m(self) -> NDArray[np.float64]:
        """``[cell]``: the range in air of each cell of the span."""
        return self.chain.processor.range_m[self._cells]

    @property
    def _units(self) -> str:
        """The units of a scattering matrix."""
        return MATRIX_UNITS[self.scale]

    @property
    def _exponent(self) -> int:
        """The power of range that the profiles' amplitudes have been multiplied by."""
        return LAW_EXPONENTS[self.chain.range_law]

    def _with_common_parts(self, form: Form) -> Form:
        """Put the form's ranges in the medium, and add the drift and the frames lost to RFI."""
        if self.chain.medium.permittivity != 1:
            form = form_in_medium(form, self.chain.medium)
        if self._drift is not None:
            form = dataclasses.replace(form, extras={**form.extras, **DRIFT_FORMS})
        if self.framewise and not self.made_for.screens_averages:
            return form
        return dataclasses.replace(form, extras={**form.extras, "bursts": RFI_FRAMES})

    def _refuse_over_limit(self, values: int) -> None:
        """Refuse a request for which the product would hold so many ``values`` for one row."""
        most = _MOST_FILE_VALUES if self._offline else _MOST_STREAM_VALUES
        if values > most:
            also = ", or raise range_looks" if "range_looks" in self.options else ""
            raise InputError(
                f"{self.request.product} would hold {values:,} numbers a row, and the limit is "
                f"{most:,}: narrow the span with start_m and stop_m{also}"
            )

    def _batch_result(
        self,
        batch: Batch,
        data: NDArray[Any],
        flags: NDArray[np.uint8],
        *,
        extras: Mapping[str, NDArray[Any]] | None = None,
        warnings: Iterable[Diagnostic] = (),
        attributes: Mapping[str, Any] | None = None,
    ) -> Result:
        """Return the result of a framewise product, whose ``data`` has a row for each average."""
        raw, rows = batch.raw, slice(None, None, batch.average)
        sequence = np.arange(raw.sequence, raw.end, batch.average)
        if self._motion is not None and (moving := self._motion.moving(batch)) is not None:
            flags = flags | moving * np.uint8(Quality.MOVING)
        if self._rfi is not None and (has_rfi := self._rfi.rows_with_rfi(batch)) is not None:
            flags = flags | has_rfi * np.uint8(Quality.INTERFERENCE)
        if batch.chain.screens_averages:
            left_out = np.zeros(len(batch), np.int32)
            if (mask := rfi_mask(batch)) is not None:
                left_out = np.add.reduceat(mask, sequence - raw.sequence, dtype=np.int32)
                flags = flags | (left_out > 0) * np.uint8(Quality.INTERFERENCE)
            extras = {**(extras or {}), "bursts": left_out}
        frames = np.empty_like(sequence)
        frames[:] = batch.average
        frames[-1] = (len(raw) - 1) % batch.average + 1  # the last average may be cut short
        pointing_rad = None if raw.pointing_rad is None else raw.pointing_rad[rows]
        stamps = Stamps(sequence, frames, raw.time_ns[rows], flags, pointing_rad)
        warnings = (*frame_warnings(batch, self.chain), *warnings)
        if self._reciprocity is not None:
            warnings += self._reciprocity.of_some_rows(batch, flags, self._in_file)
        return self._result(stamps, data, extras or {}, warnings, raw.simulated, attributes)

    def _result(
        self,
        stamps: Stamps,
        data: NDArray[Any],
        extras: Mapping[str, NDArray[Any]],
        warnings: Iterable[Diagnostic],
        simulated_frames: bool,
        attributes: Mapping[str, Any] | None = None,
        overlap_by_bin: NDArray[np.float64] | None = None,
    ) -> Result:
        """Return these rows with their provenance, housekeeping and all their warnings."""
        form, medium = self.form, self.chain.medium
        if self._overlap is not None:
            data, extras, too_near = self._overlap.apply(data, extras, overlap_by_bin)
            warnings = (*warnings, *too_near)
        if medium.permittivity != 1 and "quantity" in form.axes:
            data = quantities_in_medium(data, form, medium)
        warnings = distinct(self.provenance.warnings, warnings, self._explain(stamps.flags))
        if CALIBRATION_UNDER_WAY in warnings:
            stamps = dataclasses.replace(stamps, flags=stamps.flags | np.uint16(CALIBRATING))
        if self._drift is not None:
            extras = {**extras, **dict.fromkeys(DRIFT_FORMS, np.zeros(0))}  # filled in below
        result = Result(
            form,
            self.provenance.of_frames(simulated_frames),
            stamps,
            data.astype(form.dtype, copy=False),
            {name: extras[name].astype(f.dtype, copy=False) for name, f in form.extras.items()},
            warnings,
            attributes or {},
        )
        if self._drift is not None:
            result = self._drift.added_to(result)
        return self._housekeeping.attach(result)

    def _explain(self, flags: NDArray[Any]) -> list[Diagnostic]:
        """Return a warning for each flag whose cause and remedy its name does not give."""
        found = int(flags[0] if len(flags) == 1 else np.bitwise_or.reduce(flags))
        warnings: list[Diagnostic] = []
        if not found:
            return warnings
        if found & Quality.INTERFERENCE.value:
            warnings.append(_RFI_LEFT_OUT if self._rfi is None else RFI_IN_ROW)
        if found & Quality.DAMAGED.value:
            warnings.append(_DAMAGED)
        if found & Quality.MOVING.value:
            warnings.append(moving_warning(self.chain, flagged_here=self._motion is not None))
        return warnings
