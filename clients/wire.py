"""The binary message: a ``uint32`` length, a JSON header, then one little-endian C array."""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic_core
from numpy.typing import NDArray

__all__ = ["WireError", "axis_values", "decode", "encode"]

VERSION = 1
MAX_HEADER_BYTES = 1 << 20
DTYPES = frozenset(["|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<f4", "<f8", "<c8", "<c16"])


class WireError(ValueError):
    """A message does not follow the format."""


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else dict(value)


def little_endian(array: NDArray[Any]) -> NDArray[Any]:
    """The array as it goes on the wire; a copy only where that needs one."""
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def frame(header: Mapping[str, Any], payload: bytes | memoryview) -> bytes:
    """A message from a finished header and the array's bytes."""
    # A browser's parser refuses NaN, so it goes as null.
    text = pydantic_core.to_json(header, inf_nan_mode="null", fallback=_plain)
    text += b" " * (-(4 + len(text)) % 8)
    return b"".join((struct.pack("<I", len(text)), text, payload))


def encode(header: Mapping[str, Any], array: NDArray[Any]) -> bytes:
    """A message. ``dtype`` and ``shape`` are taken from the array."""
    array = little_endian(array)
    if array.dtype.str not in DTYPES:
        raise WireError(f"cannot send {array.dtype}; the types are {', '.join(sorted(DTYPES))}")
    described = {**header, "dtype": array.dtype.str, "shape": array.shape}
    return frame(described, array.reshape(-1).view(np.uint8).data)


def split(message: bytes | memoryview) -> tuple[dict[str, Any], memoryview]:
    """A message's header, and its array's bytes unread."""
    if len(message) < 4:
        raise WireError(f"a message of {len(message)} bytes is too short to hold a header")
    (length,) = struct.unpack_from("<I", message)
    if length > min(MAX_HEADER_BYTES, len(message) - 4):
        raise WireError(
            f"the header claims {length} bytes of a message of {len(message)}; "
            f"the limit is {MAX_HEADER_BYTES}"
        )
    try:
        header = json.loads(bytes(message[4 : 4 + length]))
    except (ValueError, RecursionError) as error:
        raise WireError(f"the header is not JSON: {error}") from None
    if not isinstance(header, dict):
        raise WireError("the header is not a JSON object")
    return header, memoryview(message)[4 + length :]


def decode(message: bytes | memoryview) -> tuple[dict[str, Any], NDArray[Any]]:
    """A message's header, and a read-only view of its array."""
    header, payload = split(message)
    dtype, shape = header.get("dtype"), header.get("shape")
    if dtype in ("<i1", "<u1"):  # one byte has no order, and senders spell that both ways
        dtype = "|" + dtype[1:]
    if not isinstance(dtype, str) or dtype not in DTYPES:
        raise WireError(f"dtype is {dtype!r:.40}, not one of {', '.join(sorted(DTYPES))}")
    if not (
        isinstance(shape, list)
        and len(shape) <= 8
        and all(type(size) is int and 0 <= size < 1 << 31 for size in shape)
    ):
        raise WireError(f"shape is {shape!r:.80}, not a short list of sizes")
    needed = math.prod(shape) * np.dtype(dtype).itemsize
    if needed != len(payload):
        raise WireError(f"shape {shape} of {dtype} needs {needed} bytes, but {len(payload)} came")
    try:
        array = np.frombuffer(payload, dtype).reshape(shape)
    except ValueError as error:
        raise WireError(f"shape {shape}: {error}") from None
    return header, array if array.flags.aligned else array.copy()


def warning_codes(header: Mapping[str, Any]) -> list[str]:
    """Return a header's ``warning_codes``. An older service sends none: all are "unclassified"."""
    return list(header.get("warning_codes") or ["unclassified"] * len(header.get("warnings", ())))


def axis_values(axis: Mapping[str, Any], size: int) -> NDArray[Any]:
    """The numbers or labels of one entry of a header's ``axes``."""
    if "step" in axis:
        return np.asarray(axis["start"] + axis["step"] * np.arange(size))
    return np.asarray(axis["values"] if "values" in axis else axis["labels"])
