"""The binary message that carries one array, for streams, ingest and the archive's answers.

The service and the Python clients both use this module, and ``display/wire.js`` is the browser's
decoder. The layout is::

    uint32   n, little-endian
    n bytes  the header: a JSON object in UTF-8, padded with spaces so that 4 + n divides by 8
    the rest one little-endian array in C order, of the header's ``dtype`` and ``shape``

The padding aligns the array, so that a reader can view it in place. docs/api.md lists the header's
other fields.
"""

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
"""The version of the format, which a stream's header states."""
MAX_HEADER_BYTES = 1 << 20
"""A chosen bound on the JSON that one message can make its reader parse."""
DTYPES = frozenset(["|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<f4", "<f8", "<c8", "<c16"])
"""The types that an array may have, as NumPy spells them."""
LENGTH_BYTES = 4
"""The size of the ``uint32`` that starts a message."""
ALIGNMENT_BYTES = 8
"""The size of the widest real number in ``DTYPES``. Every array starts at a multiple of it."""

# A shape from outside is bounded before its product is taken. No product has as many as 8 axes.
_MAX_AXES = 8
_MAX_AXIS_SIZE = (1 << 31) - 1  # A chosen limit, which lets a client hold a size in an int32.


class WireError(ValueError):
    """A message does not follow the wire format, or an array cannot be sent in it."""


def _as_json_type(value: Any) -> Any:
    """Turn a NumPy value or a mapping, which the JSON encoder does not know, into plain Python."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else dict(value)


def little_endian(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array in C order and little-endian. It is copied only if it has to be."""
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def frame(header: Mapping[str, Any], payload: bytes | memoryview) -> bytes:
    """Return a message made of a complete header and an array's bytes."""
    # A browser's JSON parser refuses NaN, so NaN is written as null.
    text = pydantic_core.to_json(header, inf_nan_mode="null", fallback=_as_json_type)
    text += b" " * (-(LENGTH_BYTES + len(text)) % ALIGNMENT_BYTES)
    return b"".join((struct.pack("<I", len(text)), text, payload))


def encode(header: Mapping[str, Any], array: NDArray[Any]) -> bytes:
    """Pack a header and an array into one binary message.

    Parameters
    ----------
    header : mapping
        Fields that JSON can hold, such as ``sequence``. ``dtype`` and ``shape`` are added from the
        array. NaN becomes null.
    array : ndarray
        Integers of up to 32 bits, or real or complex floats of single or double precision. For
        ingest, the shape is ``[frame, *frame_shape]``.

    Returns
    -------
    bytes
        The message, to be sent as one binary websocket message.

    Raises
    ------
    WireError
        If the format cannot carry the array's type.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.clients import wire
    >>> message = wire.encode({"sequence": 7}, np.array([[1, 2]], np.int16))
    >>> message[4:-4].rstrip()
    b'{"sequence":7,"dtype":"<i2","shape":[1,2]}'
    >>> list(message[-4:])
    [1, 0, 2, 0]
    """
    array = little_endian(array)
    if array.dtype.str not in DTYPES:
        raise WireError(f"cannot send {array.dtype}; the types are {', '.join(sorted(DTYPES))}")
    described = {**header, "dtype": array.dtype.str, "shape": array.shape}
    return frame(described, array.reshape(-1).view(np.uint8).data)


def split(message: bytes | memoryview) -> tuple[dict[str, Any], memoryview]:
    """Return a message's header, and its array's bytes without checking them."""
    if len(message) < LENGTH_BYTES:
        raise WireError(f"a message of {len(message)} bytes is too short to hold a header")
    (length,) = struct.unpack_from("<I", message)
    if length > min(MAX_HEADER_BYTES, len(message) - LENGTH_BYTES):
        raise WireError(
            f"the header claims {length} bytes of a message of {len(message)}; "
            f"the limit is {MAX_HEADER_BYTES}"
        )
    try:
        header = json.loads(bytes(message[LENGTH_BYTES : LENGTH_BYTES + length]))
    except (ValueError, RecursionError) as error:
        raise WireError(f"the header is not JSON: {error}") from None
    if not isinstance(header, dict):
        raise WireError("the header is not a JSON object")
    return header, memoryview(message)[LENGTH_BYTES + length :]


def decode(message: bytes | memoryview) -> tuple[dict[str, Any], NDArray[Any]]:
    """Unpack a binary message into its header and its array.

    Parameters
    ----------
    message : bytes or memoryview
        One whole message, from a stream or from :func:`encode`.

    Returns
    -------
    tuple of (dict, ndarray)
        The header, and a read-only view of the array. The array is a copy if the sender did not pad
        the header.

    Raises
    ------
    WireError
        If the message is cut short, its header is not a JSON object, or the array does not fit the
        header's ``dtype`` and ``shape``.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.clients import wire
    >>> header, array = wire.decode(wire.encode({"sequence": 7}, np.array([1 + 2j], np.complex64)))
    >>> header
    {'sequence': 7, 'dtype': '<c8', 'shape': [1]}
    >>> array
    array([1.+2.j], dtype=complex64)
    """
    header, payload = split(message)
    dtype, shape = header.get("dtype"), header.get("shape")
    if dtype in ("<i1", "<u1"):  # a single byte has no byte order, so both spellings are accepted
        dtype = "|" + dtype[1:]
    if not isinstance(dtype, str) or dtype not in DTYPES:
        raise WireError(f"dtype is {dtype!r:.40}, not one of {', '.join(sorted(DTYPES))}")
    if not (
        isinstance(shape, list)
        and len(shape) <= _MAX_AXES
        and all(type(size) is int and 0 <= size <= _MAX_AXIS_SIZE for size in shape)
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
    """Return the coordinates along one axis that a header describes.

    Parameters
    ----------
    axis : mapping
        One entry of the header's ``axes``. It has ``start`` and ``step``, or ``values``, or
        ``labels``.
    size : int
        The array's length along the axis. Only an axis with a ``step`` needs it.

    Returns
    -------
    ndarray
        ``[size]`` numbers in the axis's ``units``, or its labels.
    """
    if "step" in axis:
        return np.asarray(axis["start"] + axis["step"] * np.arange(size))
    return np.asarray(axis["values"] if "values" in axis else axis["labels"])
