"""Rows of a radar's archive."""

from __future__ import annotations

import json
import math
import struct
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pydantic_core
from numpy.typing import DTypeLike, NDArray

from . import wire
from .labelled import Array, dataset

if TYPE_CHECKING:
    import xarray

VERSION = 1
_OF_SETUP = ("calibration_id", "settings_id", "scale")


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """In order of time. ``np.asarray(history)`` is its ``data``."""

    header: dict[str, Any]
    arrays: dict[str, Array]
    """The product, its extras, and the columns that have a value for each row."""

    def __len__(self) -> int:
        return len(self.arrays["time_s"].data)

    @property
    def data(self) -> NDArray[Any]:
        """``[time, ...]``, with the product's axes."""
        product = self.arrays.get(self.header["product"])
        return np.empty(0, np.float32) if product is None else product.data

    @property
    def time(self) -> NDArray[np.datetime64]:
        """Of each row's first frame, in UTC, to a microsecond."""
        microseconds = np.round(self.arrays["time_s"].data * 1e6).astype(np.int64)
        return microseconds.astype("datetime64[us]").astype("datetime64[ns]")

    @property
    def flags(self) -> NDArray[np.uint8]:
        return self.arrays["flags"].data

    @property
    def warnings(self) -> list[str]:
        """All that bear on the span. :meth:`warnings_of` gives one row's."""
        return list(self.header["warnings"])

    @property
    def warning_codes(self) -> list[str]:
        """The stable code of each of the :attr:`warnings`, in the same order."""
        return wire.warning_codes(self.header)

    @property
    def simulated(self) -> bool:
        """Whether any row is."""
        return any(setup["simulated"] for setup in self.header["setups"])

    @property
    def events(self) -> list[dict[str, Any]]:
        """Gaps with their causes, alarms, restarts, and changes of calibration or settings."""
        return list(self.header["events"])

    def warnings_of(self, row: int) -> list[str]:
        return list(self.header["warning_sets"].get(str(self.arrays["warning_set"].data[row]), ()))

    def warning_codes_of(self, row: int) -> list[str]:
        """Return the code of each warning that :meth:`warnings_of` gives for this row."""
        key = str(self.arrays["warning_set"].data[row])
        codes = self.header.get("warning_code_sets", {}).get(key)
        return wire.warning_codes({"warnings": self.warnings_of(row), "warning_codes": codes})

    def setup_of(self, row: int) -> dict[str, Any]:
        """Its ``calibration_id``, ``uncertainty``, ``settings_id``, ``scale`` and ``units``."""
        return dict(self.header["setups"][self.arrays["setup"].data[row]])

    def axis(self, dim: str) -> NDArray[Any]:
        return wire.axis_values(self.header["axes"][dim], 0)

    def to_xarray(self) -> xarray.Dataset:
        header, setups = self.header, self.header["setups"]
        columns = {n: a.data for n, a in self.arrays.items() if n in header["columns"]}
        del columns["time_s"]
        for key in _OF_SETUP:
            columns[key] = np.array([setup[key] or "" for setup in setups], str)[columns["setup"]]
        arrays = {n: a for n, a in self.arrays.items() if n not in header["columns"]}
        attributes = {key: header[key] for key in header if key not in ("axes", "columns")}
        attributes["simulated"] = self.simulated
        return dataset(arrays, header["axes"], {"time": self.time, **columns}, attributes)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype, copy=copy)

    def __repr__(self) -> str:
        counts = f"{len(self)} of {self.header['rows']} rows, {len(self.warnings)} warnings"
        setups = self.header["setups"]
        marks = ", simulated" * self.simulated
        marks += ", with uncalibrated rows" * any(one["scale"] == "raw" for one in setups)
        return f"<History {self.header['name']}: {counts}{marks}>"

    def encode(self) -> bytes:
        """As a stream's message, but with several arrays, each at a multiple of eight bytes."""
        described, parts, offset = {}, [], 0
        for name, (data, dims, units) in self.arrays.items():
            data = wire.little_endian(data)
            place = {"dtype": data.dtype.str, "shape": data.shape, "offset": offset}
            described[name] = {"dims": dims, "units": units, **place}
            parts.append(data.tobytes() + bytes(-data.nbytes % 8))
            offset += len(parts[-1])
        return wire.frame({"version": VERSION, **self.header, "arrays": described}, b"".join(parts))

    @classmethod
    def decode(cls, content: bytes) -> History:
        try:
            (length,) = struct.unpack_from("<I", content)
            header, arrays = json.loads(content[4 : 4 + length]), {}
            if (version := header.pop("version")) != VERSION:
                raise ValueError(f"it is version {version}, and this client reads {VERSION}")
            for name, one in header.pop("arrays").items():
                start = 4 + length + one["offset"]
                data = np.frombuffer(content, one["dtype"], math.prod(one["shape"]), start)
                arrays[name] = Array(data.reshape(one["shape"]), tuple(one["dims"]), one["units"])
        except (ValueError, TypeError, LookupError, AttributeError, struct.error) as error:
            raise wire.WireError(f"the answer is not an archive's rows: {error}") from None
        return cls(header, arrays)

    def to_json(self) -> bytes:
        """Complex numbers as pairs, and NaN as null."""
        arrays = {}
        for name, (data, dims, units) in self.arrays.items():
            pairs = data.dtype.kind == "c"
            values = (np.stack([data.real, data.imag], axis=-1) if pairs else data).tolist()
            arrays[name] = {"dims": dims, "units": units, "complex": pairs, "values": values}
        document = {"version": VERSION, **self.header, "arrays": arrays}
        return pydantic_core.to_json(document, inf_nan_mode="null")
