"""Results as wire messages, encoded once for all their subscribers."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic_core

from ....clients import wire
from ...processing import FLAG_NAMES, Axis, Extra, Output

# Under the 1 MiB that websocket clients and NATS accept by default, unless one row is larger.
PAYLOAD_BYTES = 900 << 10
MOST_ROWS = 1024
_TEXT_BYTES = 8
"""Of one number of an extra array, which travels in the header. Decibels are rounded to fit."""
_TOO_MANY = "the arrays that go beside this product are left out: narrow it with start_m and stop_m"

_PER_ROW = ("time_offsets_ns", "flags", "pointing_rad")


@dataclass(frozen=True, eq=False, slots=True)
class EncodedMessage:
    sequence: int
    end: int
    dropped: int
    """As written in the header: right for a client that had the message before."""
    binary: bytes

    @classmethod
    def parse(cls, binary: bytes) -> tuple[EncodedMessage, str]:
        """An encoded message, and the run that it is from."""
        header, _ = wire.split(binary)
        sequence = header["sequence"]
        return cls(sequence, sequence + header["frames"], header["dropped"], binary), header["run"]

    def with_dropped(self, dropped: int) -> EncodedMessage:
        if dropped == self.dropped:
            return self
        header, payload = wire.split(self.binary)
        binary = wire.frame(header | {"dropped": dropped}, payload)
        return EncodedMessage(self.sequence, self.end, dropped, binary)

    def starting_at(self, sequence: int) -> EncodedMessage:
        """Without the rows that end at or before ``sequence``."""
        header, data = wire.decode(self.binary)
        row = min((sequence - self.sequence) // header["step"], len(data) - 1)
        first = self.sequence + row * header["step"]
        header |= {key: header[key][row:] for key in _PER_ROW if key in header}
        for extra in header.get("extras", {}).values():
            extra["values"] = extra["values"][row:]
        offsets = header["time_offsets_ns"]
        header["time_ns"] += offsets[0]
        header["time_offsets_ns"] = [offset - offsets[0] for offset in offsets]
        header |= {"sequence": first, "frames": self.end - first}
        return EncodedMessage(first, self.end, self.dropped, wire.encode(header, data[row:]))


@functools.lru_cache(maxsize=8)
def as_json(message: EncodedMessage) -> str:
    """The message as text: complex numbers as pairs, NaN as null. Slow; keep it off the loop."""
    header, data = wire.decode(message.binary)
    if data.dtype.kind == "c":
        data = np.stack([data.real, data.imag], axis=-1)
    document = {"type": "data", **header, "data": data.tolist()}
    return pydantic_core.to_json(document, inf_nan_mode="null").decode()


def describe_axes(axes: Mapping[str, Axis]) -> dict[str, Any]:
    return {name: _describe(axis) for name, axis in axes.items()}


def _describe(axis: Axis) -> dict[str, Any]:
    if isinstance(axis.values, tuple):
        return {"labels": axis.values, "units": axis.units}
    values = axis.values.astype(float)
    if len(values) > 1:
        step = (values[-1] - values[0]) / (len(values) - 1)
        if np.abs(np.diff(values) - step).max() <= 1e-7 * abs(step):
            return {"start": float(values[0]), "step": float(step), "units": axis.units}
    return {"values": values.tolist(), "units": axis.units}


def _rows_of(extra: Extra, rows: slice, output: Output) -> dict[str, Any]:
    values = extra.data[rows]
    if values.dtype.kind == "c":
        values = np.stack([values.real, values.imag], axis=-1)
    elif extra.units == "dB":
        values = values.astype(float).round(2)
    return {
        "dims": extra.dims,
        "units": extra.units,
        "axes": describe_axes({k: axis for k, axis in extra.axes.items() if k not in output.axes}),
        "complex": extra.data.dtype.kind == "c",
        "values": values.tolist(),
    }


def encode(
    output: Output, common: Mapping[str, Any], previous_end: int | None
) -> Iterator[EncodedMessage]:
    """``common`` holds the header's fields that the output does not, and its described axes."""
    stamp, rows = output.stamp, len(output.data)
    edges = [*stamp.sequence.tolist(), stamp.end]
    extras, warnings = output.extras, (*output.warnings, *common.get("warnings", ()))
    text_bytes = sum(
        extra.data[0].size * _TEXT_BYTES * (1 if extra.units == "dB" else 3)
        for extra in extras.values()
    )
    if text_bytes > PAYLOAD_BYTES:
        extras, warnings, text_bytes = {}, (*warnings, _TOO_MANY), 0
    most = min(MOST_ROWS, max(1, PAYLOAD_BYTES // max(1, output.data[0].nbytes + text_bytes)))
    for start in range(0, rows, most):
        stop = min(start + most, rows)
        time_ns = stamp.time_ns[start:stop]
        dropped = 0 if previous_end is None else max(0, edges[start] - previous_end)
        header = {
            "version": wire.VERSION,
            "product": output.product,
            "dims": output.dims,
            "units": output.units,
            "scale": stamp.scale,
            "sequence": edges[start],
            "frames": edges[stop] - edges[start],
            "step": edges[start + 1] - edges[start],
            "dropped": dropped,
            "time_ns": int(time_ns[0]),
            "time_offsets_ns": (time_ns - time_ns[0]).tolist(),
            "flags": stamp.flags[start:stop].tolist(),
            "flag_names": FLAG_NAMES,
            "calibration_id": stamp.calibration_id,
            "settings_id": stamp.settings_id,
            "attributes": output.attributes,
            **common,
            "warnings": warnings,
            "uncertainty": output.uncertainty,
        }
        if extras:
            header["extras"] = {
                name: _rows_of(extra, slice(start, stop), output) for name, extra in extras.items()
            }
        if stamp.pointing_rad is not None:
            header["pointing_rad"] = stamp.pointing_rad[start:stop].tolist()
        previous_end = edges[stop]
        binary = wire.encode(header, output.data[start:stop])
        yield EncodedMessage(edges[start], edges[stop], dropped, binary)
