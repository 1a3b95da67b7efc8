"""Encodes a product's results as wire messages, once for all the clients of a stream.

A feed calls :class:`MessageEncoder` on the radar's processing thread, and puts the messages in its
ring. A message is a JSON header and one array, framed by ``clients/wire.py``. docs/api.md describes
the header's fields. A client's own copy of a message is made only if that client has missed frames,
resumes within the message, or wants JSON.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic_core

from ....clients import wire
from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of
from ...core.result import FLAG_NAMES, Axis, Form, Result
from ...processing.intervals import Interval

# Websocket clients and NATS accept 1 MiB by default. A message's array and extras keep to this
# size, unless one row is larger, which leaves 124 KiB for the rest of the header.
PAYLOAD_BYTES = 900 << 10
# Each row adds a time, flags and a pointing to the header. At about 70 bytes a row, this many fit.
MOST_ROWS = 1024
# Extras travel in the header as text. A value in dB is rounded to hundredths, as in "-123.45,", and
# any other number takes up to 17 digits, with its sign, point, exponent and comma.
_DECIBEL_BYTES, _NUMBER_BYTES = 8, 24
# An axis is sent as a start and a step if its steps agree to this share. The value is chosen, far
# above the rounding of float64 and far below any real unevenness.
_EVEN_STEP_TOLERANCE = 1e-7
# The clients of a stream share the latest conversions to JSON. This many is a chosen number, which
# equals the lag that a ``latest`` client is allowed.
_CACHED_JSON_MESSAGES = 8
_EXTRAS_LEFT_OUT = Diagnostic(
    "extras_left_out",
    "the arrays that go beside this product are left out, or its interval is: narrow it with "
    "start_m and stop_m",
)
_PER_ROW_FIELDS = ("time_offsets_ns", "flags", "more_flags", "pointing_rad")
# Released clients read ``flags`` as bytes, so any higher bits go in ``more_flags``.
_LOW_FLAGS = 0xFF


@dataclass(frozen=True, eq=False, slots=True)
class EncodedMessage:
    """One message as it goes on the wire, with the header fields that a ring needs."""

    sequence: int
    """The number of the first frame that the message covers."""
    end: int
    """One past the number of its last frame."""
    dropped: int
    """The header's count of frames missed, which is right for a client that had the last
    message."""
    binary: bytes

    @classmethod
    def parse(cls, binary: bytes) -> tuple[EncodedMessage, str]:
        """Return the message that a relay has received, and the run that it comes from."""
        header, _ = wire.split(binary)
        sequence = header["sequence"]
        return cls(sequence, sequence + header["frames"], header["dropped"], binary), header["run"]

    def with_dropped(self, dropped: int) -> EncodedMessage:
        """Return the message with this count of dropped frames, as a copy only if it differs."""
        if dropped == self.dropped:
            return self
        header, payload = wire.split(self.binary)
        binary = wire.frame(header | {"dropped": dropped}, payload)
        return EncodedMessage(self.sequence, self.end, dropped, binary)

    def starting_at(self, sequence: int) -> EncodedMessage:
        """Return the message without the rows that end at or before frame ``sequence``."""
        header, data = wire.decode(self.binary)
        row = min((sequence - self.sequence) // header["step"], len(data) - 1)
        first = self.sequence + row * header["step"]
        header |= {key: header[key][row:] for key in _PER_ROW_FIELDS if key in header}
        for extra in header.get("extras", {}).values():
            extra["values"] = extra["values"][row:]
        offsets = header["time_offsets_ns"]
        header["time_ns"] += offsets[0]
        header["time_offsets_ns"] = [offset - offsets[0] for offset in offsets]
        header |= {"sequence": first, "frames": self.end - first}
        return EncodedMessage(first, self.end, self.dropped, wire.encode(header, data[row:]))


@functools.lru_cache(maxsize=_CACHED_JSON_MESSAGES)
def as_json(message: EncodedMessage) -> str:
    """Return the message as JSON, with complex numbers as pairs and NaN as null.

    This is slow, so call it off the event loop.
    """
    header, data = wire.decode(message.binary)
    if data.dtype.kind == "c":
        data = np.stack([data.real, data.imag], axis=-1)
    document = {"type": "data", **header, "data": data.tolist()}
    return pydantic_core.to_json(document, inf_nan_mode="null").decode()


def describe_axes(axes: Mapping[str, Axis]) -> dict[str, Any]:
    """Return the header's ``axes``: each one's labels, or start and step, or list of values."""
    return {name: _describe_axis(axis) for name, axis in axes.items()}


def _describe_axis(axis: Axis) -> dict[str, Any]:
    if isinstance(axis.values, tuple):
        return {"labels": axis.values, "units": axis.units}
    values = axis.values.astype(float)
    if len(values) > 1:
        step = (values[-1] - values[0]) / (len(values) - 1)
        if np.abs(np.diff(values) - step).max() <= _EVEN_STEP_TOLERANCE * abs(step):
            return {"start": float(values[0]), "step": float(step), "units": axis.units}
    return {"values": values.tolist(), "units": axis.units}


class MessageEncoder:
    """Turns one feed's results into messages, on the radar's processing thread.

    ``sender`` holds the header fields that name the radar, its run and its source.
    """

    def __init__(self, sender: Mapping[str, str]) -> None:
        self._sender = sender
        self._previous_end: int | None = None
        self._axes: tuple[Form | None, dict[str, Any]] = (None, {})
        """The last form, and the description of its axes, which is slow to make."""

    def encode(self, result: Result) -> Iterator[EncodedMessage]:
        """Yield the result's rows in as few messages as the limits on their size allow."""
        text_bytes = _extras_text_bytes(result) if result.extras else 0
        if text_bytes > PAYLOAD_BYTES:
            result = _with_fewer_extras(result)
            text_bytes = _extras_text_bytes(result)
        most_rows = min(
            MOST_ROWS, max(1, PAYLOAD_BYTES // max(1, result.data[0].nbytes + text_bytes))
        )
        for start in range(0, len(result), most_rows):
            rows = slice(start, start + most_rows)
            header = self._header(result, rows)
            first, end = header["sequence"], header["sequence"] + header["frames"]
            self._previous_end = end
            binary = wire.encode(header, result.data[rows])
            yield EncodedMessage(first, end, header["dropped"], binary)

    def _header(self, result: Result, rows: slice) -> dict[str, Any]:
        """Return the header of the message that holds these rows of the result."""
        form, stamps, provenance = result.form, result.stamps, result.provenance
        if self._axes[0] is not form:
            self._axes = form, describe_axes(form.axes)
        sequence, frames = stamps.sequence[rows].tolist(), stamps.frames[rows].tolist()
        time_ns, attributes = stamps.time_ns[rows].tolist(), result.attributes
        if stamps.looks is not None:
            attributes = {**attributes, "looks": int(stamps.looks[rows.start])}
        flags = stamps.flags[rows].tolist()
        previous_end = sequence[0] if self._previous_end is None else self._previous_end
        header = {
            "version": wire.VERSION,
            "product": result.product,
            "dims": ("frame", *form.axes),
            "units": form.units,
            "scale": provenance.scale,
            "sequence": sequence[0],
            "frames": sequence[-1] + frames[-1] - sequence[0],
            "step": frames[0],
            "dropped": max(0, sequence[0] - previous_end),
            "time_ns": time_ns[0],
            "time_offsets_ns": [at_ns - time_ns[0] for at_ns in time_ns],
            "flags": [bits & _LOW_FLAGS for bits in flags],
            "flag_names": FLAG_NAMES,
            "calibration_id": provenance.setup.calibration_id,
            "settings_id": provenance.setup.settings_id,
            "attributes": attributes,
            **self._sender,
            "simulated": provenance.simulated,
            "request": provenance.request_fields,
            "axes": self._axes[1],
            "warnings": result.warnings,
            "warning_codes": codes_of(result.warnings),
            "uncertainty": provenance.uncertainty,
        }
        if max(flags) > _LOW_FLAGS:
            header["more_flags"] = [bits & ~_LOW_FLAGS for bits in flags]
        if result.extras:
            header["extras"] = {name: _describe_extra(result, name, rows) for name in result.extras}
        if stamps.pointing_rad is not None:
            header["pointing_rad"] = stamps.pointing_rad[rows].tolist()
        return header


def _with_fewer_extras(result: Result) -> Result:
    """Return a result that is too wide without its interval, or failing that without any extras.

    The result warns of the loss, unless all that it lost is an interval that was not known.
    """
    kept = {name: values for name, values in result.extras.items() if name not in Interval._fields}
    narrower = dataclasses.replace(result, extras=kept)
    if _extras_text_bytes(narrower) > PAYLOAD_BYTES:
        narrower = dataclasses.replace(result, extras={})
    elif np.isnan(result.extras["high_db"]).all():
        return narrower
    return dataclasses.replace(narrower, warnings=(*result.warnings, _EXTRAS_LEFT_OUT))


def _extras_text_bytes(result: Result) -> int:
    """Return about how much of a header one row's extras take."""
    forms = (result.form.extras[name] for name in result.extras)
    return sum(
        math.prod(form.shape) * (_DECIBEL_BYTES if form.units == "dB" else _NUMBER_BYTES)
        for form in forms
    )


def _describe_extra(result: Result, name: str, rows: slice) -> dict[str, Any]:
    """Return the header's entry for these rows of one extra array."""
    form, values = result.form.extras[name], result.extras[name][rows]
    if form.complex:
        values = np.stack([values.real, values.imag], axis=-1)
    elif form.units == "dB":
        values = values.astype(float).round(2)
    further_axes = {dim: axis for dim, axis in form.axes.items() if dim not in result.form.axes}
    return {
        "dims": ("frame", *form.axes),
        "units": form.units,
        "axes": describe_axes(further_axes),
        "complex": form.complex,
        "values": values.tolist(),
    }
