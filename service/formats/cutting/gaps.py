"""A record that is dated, or that has gaps where the receiver lost samples."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...frames import RawBlock
from ..plan import Plan
from ..recording import Recording
from ..waveform import Channel, Waveform
from .records import cut_record


def cut_runs(waveform: Waveform, plan: Plan) -> Recording:
    """The frames that lie within the record's unbroken runs."""
    found, date_ns = list(waveform.runs), waveform.start_ns
    lengths = np.diff([*(start for start, _ in found), waveform.channels[0].samples]).tolist()
    if len(found) > 1 and len(set(lengths)) == 1:
        # Captures of one length were triggered: each starts afresh, whatever lies between.
        rate = waveform.sample_rate_hz
        times = None if rate is None else np.array([index for _, index in found]) / rate
        waveform = dataclasses.replace(waveform, segments=len(found), segment_time_s=times)
    elif len(found) > 1:
        return _with_gaps(waveform, plan, found, lengths, date_ns)
    framed = cut_record(waveform, plan)
    return _Spans(framed, [range(framed.frames)], date_ns)


def _with_gaps(
    waveform: Waveform,
    plan: Plan,
    found: list[tuple[int, int]],
    lengths: list[int],
    date_ns: int,
) -> Recording:
    """The receiver lost samples. Frames keep their places in its count, so H stays H."""
    layout, shape = plan.layout, plan.shape
    if plan.searched:
        raise InputError(
            f"{waveform.name} has gaps (core:global_index jumps at sample {found[1][0]}), across "
            "which pulses cannot be searched for. Split it there"
        )
    ends = [index + length for (_, index), length in zip(found, lengths, strict=True)]
    if any(index < end for (_, index), end in zip(found[1:], ends, strict=False)):
        raise InputError(f"{waveform.name}: core:global_index goes back, so its captures overlap")
    channels = [
        dataclasses.replace(c, samples=ends[-1], read=functools.partial(_read, c, found))
        for c in waveform.channels
    ]
    framed = cut_record(dataclasses.replace(waveform, channels=channels), plan)
    lanes = len(layout.channels or channels) // (1 + layout.iq)
    pulses, period = math.prod(shape[:-1]) // lanes, layout.period_samples or shape[-1]
    stride, needed = pulses * period, (pulses - 1) * period + shape[-1]
    spans = [
        range(
            max(0, -((layout.skip_samples - index) // stride)),
            (end - layout.skip_samples - needed) // stride + 1,
        )
        for (_, index), end in zip(found, ends, strict=True)
    ]
    recording = _Spans(framed, [span for span in spans if span], date_ns)
    lost = framed.frames - recording.frames
    recording.warnings += (f"{waveform.name}: {lost} frame(s) fall in its gaps and are left out",)
    return recording


def _read(channel: Channel, found: list[tuple[int, int]], start: int, stop: int) -> NDArray[Any]:
    """Samples within one run, by the receiver's count."""
    stored, index = found[bisect.bisect_right(found, start, key=lambda run: run[1]) - 1]
    return channel.read(start - index + stored, stop - index + stored)


class _Spans(Recording):
    """Some of another recording's frames, dated."""

    def __init__(self, whole: Recording, spans: list[range], date_ns: int) -> None:
        self._whole, self._spans, self._date_ns = whole, spans, date_ns
        self._firsts = [0, *itertools.accumulate(map(len, spans))]
        self.frames, self.frame_bytes = self._firsts[-1], whole.frame_bytes
        self.paths, self.simulated, self.warnings = whole.paths, whole.simulated, whole.warnings

    def read(self, start: int, stop: int) -> RawBlock:
        which = bisect.bisect_right(self._firsts, start) - 1
        span = self._spans[which][start - self._firsts[which] : stop - self._firsts[which]]
        block = self._whole.read(span.start, span.stop)
        return dataclasses.replace(block, time_ns=block.time_ns + self._date_ns)
