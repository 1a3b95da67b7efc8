"""What a positioner's programme gives: a row for each run, with a value at each of its angles."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ...core.errors import InputError
from ...core.frames import RawBlock, join
from .. import Axis, Batch, Chain, Output, Pipeline, Stamp
from ..output import FAULTS
from .base import POLARIZATIONS, SPAN, Form, Product, decibels, require_scale
from .point_target import Rcs
from .sigma0 import SigmaNoughtProduct

_MOST_HELD_SAMPLES = 1 << 25
_BATCH_FRAMES = 64
_MOST_UNDER = 0.1
_ENDLESS = 1 << 62
_MISSED = "The run did not reach every pointing, and those that it missed are NaN"


class PointingProduct(Product):
    """It feeds another product with the last ``frames`` frames of each pointing.

    The last, since an antenna may have stood at the first pointing long before the run began.
    A run ends at its last pointing, or when the antenna goes back or elsewhere.
    """

    framewise = False
    _dry = False

    def _prepare(self) -> Form:
        name, description = self.request.product, self.chain.description
        if (programme := description.programme) is None:
            raise InputError(f"{name} needs the pointings of a positioner: add a programme")
        require_scale(name, self.scale, "target")
        most = max(1, _MOST_HELD_SAMPLES // math.prod(description.radar.frame_shape))
        if programme.frames > most:
            raise InputError(f"{name} takes at most {most} of this radar's frames at a pointing")
        self._programme, self._steps = programme, len(programme.pointings_deg)
        self._held: deque[RawBlock] = deque()
        self._count, self._step = 0, -1
        self._first: RawBlock | None = None
        return self._prepare_steps()

    @abstractmethod
    def _prepare_steps(self) -> Form: ...

    @abstractmethod
    def _visit(self, step: int, blocks: list[RawBlock]) -> None:
        """Put a pointing's results in ``self._data`` and ``self._beside``."""

    def _close_run(self) -> None:
        """No more pointings come."""

    def row_end(self, first: int) -> int:
        return first + _ENDLESS

    def feed(self, batch: Batch) -> list[Output]:
        return self._take(batch.raw)

    def count_rows(self, blocks: Iterable[RawBlock]) -> int:
        """How many these frames make, from their pointings alone."""
        dry = copy.copy(self)
        dry._held, dry._dry = deque(), True
        return sum(len(dry._take(block)) for block in blocks) + len(dry.flush())

    def _take(self, raw: RawBlock) -> list[Output]:
        outputs, frames = [], self._programme.frames
        for start, stop, step in self.chain.description.pointings(raw):
            step = -1 if raw.pointing_rad is None else step
            if step != self._step:
                if step > self._step:
                    self._leave()
                else:
                    outputs += self.flush()
                self._step = step
            while step >= 0 and start < stop:
                ends_run = step == self._steps - 1 and (self._first is not None or not step)
                end = min(stop, start + frames - self._count) if ends_run else stop
                self._hold(raw.cut(start, end))
                start = end
                if ends_run and self._count == frames:
                    outputs += self.flush()
        return outputs

    def flush(self) -> list[Output]:
        # One pointing alone is where the antenna stood between runs.
        if self._first is not None or self._steps == 1:
            self._leave()
        self._held.clear()
        self._count, first, self._first = 0, self._first, None
        if first is None:
            return []
        self._close_run()
        missed = self._visited < self._steps
        stamp = Stamp(
            sequence=np.array([first.sequence]),
            end=self._end,
            time_ns=first.time_ns,
            flags=np.array([self._flags | Quality.INCOMPLETE * missed], np.uint8),
            calibration_id=self.chain.calibration_id(self._calibrated),
            settings_id=self.chain.setup.settings_id,
            scale=self.scale,
            pointing_rad=first.pointing_rad,
            bursts=np.array([self._bursts], np.int32),
        )
        extras = {name: values[None] for name, values in self._beside.items() if name != "bursts"}
        warnings = [*self._warnings, *[_MISSED] * missed]
        return [self._output(self._data[None], stamp, extras=extras, warnings=warnings)]

    def _hold(self, block: RawBlock) -> None:
        self._held.append(block)
        self._count += len(block)
        while (surplus := self._count - self._programme.frames) > 0:
            oldest = self._held.popleft()
            self._count -= min(surplus, len(oldest))
            if surplus < len(oldest):
                self._held.appendleft(oldest.cut(surplus))

    def _leave(self) -> None:
        if not (blocks := list(self._held)):
            return
        if self._first is None:
            self._first = dataclasses.replace(blocks[0].cut(0, 1), samples=np.empty(1))
            self._data = np.full(self.form.shape, np.nan)
            self._beside = {n: np.full(own.shape, np.nan) for n, own in self.form.extras.items()}
            self._warnings: dict[str, None] = {}
            self._flags = self._visited = self._bursts = self._number = 0
        self._flags |= Quality.INCOMPLETE * (self._count < self._programme.frames)
        self._visited, self._end = self._visited + 1, blocks[-1].end
        self._held.clear()
        self._count = 0
        if not self._dry:
            self._visit(self._step, blocks)

    def _plain_chain(self, **changes: Any) -> Chain:
        """The same processors, for a radar that has no positioner."""
        chain = copy.copy(self.chain)
        chain.description = chain.description.model_copy(update={"programme": None, **changes})
        return chain

    def _batches(self, chain: Chain, blocks: list[RawBlock]) -> Iterator[Batch]:
        """Numbered without gaps: the programme has made up for any frame that was lost."""
        pipeline = Pipeline(chain.description, chain)
        breaks = [
            at
            for at, block in enumerate(blocks)
            if not at or block.after_pause or blocks[at - 1].end != block.sequence
        ]
        for start, stop in itertools.pairwise([*breaks, len(blocks)]):
            run = dataclasses.replace(
                join(blocks[start:stop]), sequence=self._number, after_pause=True
            )
            self._number = run.end
            for at in range(0, len(run), _BATCH_FRAMES):
                yield from pipeline.push(run.cut(at, at + _BATCH_FRAMES))
        yield from pipeline.flush()

    def _note(self, output: Output) -> None:
        self._flags |= int(np.bitwise_or.reduce(output.stamp.flags))
        self._warnings |= dict.fromkeys(output.warnings)
        self._bursts += 0 if output.stamp.bursts is None else int(output.stamp.bursts.sum())


class SigmaNoughtByIncidence(PointingProduct):
    summary = "Sigma-nought at each incidence of the positioner's programme, over its azimuths."
    options = tuple(name for name in SigmaNoughtProduct.options if name not in (*SPAN, "looks"))

    def _prepare_steps(self) -> Form:
        antenna = self.chain.description.antenna
        if antenna is None or antenna.height_m is None:
            raise InputError("sigma0_incidence needs beamwidth_deg and height_m in [antenna]")
        incidence_deg = self._programme.elevations_deg + 90
        if (steepest := np.abs(incidence_deg).max()) >= 90:
            raise InputError("sigma0_incidence needs pointings below the horizon")
        self._antenna, self._azimuths = antenna, len(self._programme.azimuths_deg)
        self._open: tuple[int, Product] | None = None
        form, axis = self._at(steepest).form, {"incidence_deg": Axis(incidence_deg, "deg")}
        extras = _extras_along(axis, form)
        extras["measured_incidence_deg"] = Form(axis, "deg")
        return dataclasses.replace(form, axes=axis | {**form.axes}, extras=extras)

    def _at(self, incidence_deg: float) -> Product:
        antenna = self._antenna.model_copy(update={"incidence_deg": abs(float(incidence_deg))})
        request = self.request.model_copy(update={"start_m": None, "stop_m": None, "looks": None})
        return SigmaNoughtProduct(request, self._plain_chain(antenna=antenna), offline=True)

    def _visit(self, step: int, blocks: list[RawBlock]) -> None:
        row = step // self._azimuths
        if self._open is None or self._open[0] != row:
            self._close_run()
            incidence_deg = 90 + _mean_pointing_deg(blocks)[1]
            self._beside["measured_incidence_deg"][row] = incidence_deg
            try:
                self._open = row, self._at(incidence_deg)
            except ValueError as error:
                self._flags |= Quality.INCOMPLETE
                self._warnings[f"An incidence is NaN, since {error}"] = None
                return
        for batch in self._batches(self._open[1].chain, blocks):
            self._open[1].feed(batch)

    def _close_run(self) -> None:
        opened, self._open = self._open, None
        if opened is not None:
            for output in opened[1].flush():
                self._note(output)
                self._data[opened[0]] = output.data[0]
                for name in output.extras.keys() - {"bursts"}:
                    self._beside[name][opened[0]] = output.extras[name].data[0]


class RcsByAngle(PointingProduct):
    summary = "The RCS at mid-band of the target in the span, at each pointing of the programme."
    options = Rcs.options

    def _prepare_steps(self) -> Form:
        medium = self.chain.medium
        span = {name: getattr(self.request, name) for name in SPAN}
        asked = {name: m if m is None else float(medium.from_air(m)) for name, m in span.items()}
        self._rcs = Rcs(self.request.model_copy(update=asked), self._plain_chain(), offline=True)
        self.required, form = self._rcs.required, self._rcs.form
        axes = {
            "elevation_deg": Axis(self._programme.elevations_deg, "deg"),
            "azimuth_deg": Axis(self._programme.azimuths_deg, "deg"),
        }
        extras = {f"measured_{name}": Form(axes, "deg") for name in axes}
        extras |= {
            n: dataclasses.replace(f, axes=axes | {**f.axes}) for n, f in form.extras.items()
        }
        return Form(axes | POLARIZATIONS, form.units, form.level, extras=extras)

    def _visit(self, step: int, blocks: list[RawBlock]) -> None:
        place = divmod(step, self.form.shape[1])
        azimuth_deg, elevation_deg = _mean_pointing_deg(blocks)
        self._beside["measured_azimuth_deg"][place] = azimuth_deg
        self._beside["measured_elevation_deg"][place] = elevation_deg
        outputs = [o for b in self._batches(self._rcs.chain, blocks) for o in self._rcs.feed(b)]
        for output in outputs:
            self._note(output)
        clean = np.concatenate([output.stamp.flags for output in outputs]) & FAULTS == 0
        used = clean if clean.any() else ~clean
        middle = self._rcs.form.shape[0] // 2
        self._data[place] = np.concatenate([o.data[:, middle] for o in outputs])[used].mean(axis=0)
        snr, noise = (
            10 ** (np.concatenate([output.extras[name].data for output in outputs])[used] / 10)
            for name in ("snr_db", "noise_db")
        )
        # Frames under the noise give 0, which would pull down the mean of the few above it.
        under = (np.isnan(snr) & np.isfinite(noise)).mean(axis=0) > _MOST_UNDER
        self._data[place] *= ~(under & self.request.subtract_noise)
        self._beside["snr_db"][place] = decibels(np.nan_to_num(snr).mean(axis=0) * ~under)
        self._beside["noise_db"][place] = decibels(noise.mean(axis=0))


def _mean_pointing_deg(blocks: list[RawBlock]) -> NDArray[np.float64]:
    pointings = [block.pointing_rad for block in blocks if block.pointing_rad is not None]
    return np.asarray(np.degrees(np.concatenate(pointings).mean(axis=0)))


def _extras_along(axes: dict[str, Axis], form: Form) -> dict[str, Form]:
    """Those of one pointing's product. Bursts are counted over the whole run."""
    own = {name: extra for name, extra in form.extras.items() if name != "bursts"}
    return {name: dataclasses.replace(f, axes=axes | {**f.axes}) for name, f in own.items()}
