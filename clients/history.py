"""Rows from one series of a radar's archive, and the two encodings in which they travel.

The service's archive route builds a History and encodes it, and ``Client.archive`` decodes it. The
binary form is the message of ``wire.py``, but with several arrays after the header. The header's
``arrays`` gives each one's ``dtype``, ``shape``, ``dims``, ``units`` and ``offset``. An offset
counts bytes from the header's end, and is a multiple of 8.

What many rows share is stated once, in the header. A row's ``setup`` column is an index into the
header's ``setups``, and its ``warning_set`` column is a key of the header's ``warning_sets``.
"""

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
from .labelled import SETUP_KEYS, Array, dataset

if TYPE_CHECKING:
    import xarray

VERSION = 1
"""The version of both encodings. ``decode`` refuses any other."""


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Rows from one series of a radar's archive, in order of time.

    ``Client.archive`` returns one. ``np.asarray(history)`` is the same as ``history.data``.
    """

    header: dict[str, Any]
    """What describes all the rows: the series, its axes, setups, warnings and events."""
    arrays: dict[str, Array]
    """The product, its extras, and the columns that have a value for each row."""

    def __len__(self) -> int:
        return len(self.arrays["time_s"].data)

    @property
    def data(self) -> NDArray[Any]:
        """The product as ``[time, ...]``. It is empty if the period has no rows."""
        product = self.arrays.get(self.header["product"])
        return np.empty(0, np.float32) if product is None else product.data

    @property
    def time(self) -> NDArray[np.datetime64]:
        """The time of each row's first frame, in UTC, to a microsecond."""
        microseconds = np.round(self.arrays["time_s"].data * 1e6).astype(np.int64)
        return microseconds.astype("datetime64[us]").astype("datetime64[ns]")

    @property
    def flags(self) -> NDArray[np.uint16]:
        """Each row's quality bits. A clean row has 0."""
        return self.arrays["flags"].data

    @property
    def warnings(self) -> list[str]:
        """Every warning that bears on the period. :meth:`warnings_of` gives those of one row."""
        return list(self.header["warnings"])

    @property
    def warning_codes(self) -> list[str]:
        """The stable code of each of the :attr:`warnings`, in the same order."""
        return wire.warning_codes(self.header)

    @property
    def simulated(self) -> bool:
        """Whether any row comes from simulated samples or a simulated calibration."""
        return any(setup["simulated"] for setup in self.header["setups"])

    @property
    def events(self) -> list[dict[str, Any]]:
        """The period's gaps, alarms, restarts, and changes of calibration or settings."""
        return list(self.header["events"])

    def warnings_of(self, row: int) -> list[str]:
        """Return the warnings of one row.

        Parameters
        ----------
        row : int
            The row's index.

        Returns
        -------
        list of str
            Sentences that cast doubt on the row's numbers.
        """
        return list(self.header["warning_sets"].get(str(self.arrays["warning_set"].data[row]), ()))

    def warning_codes_of(self, row: int) -> list[str]:
        """Return the stable codes of one row's warnings.

        Parameters
        ----------
        row : int
            The row's index.

        Returns
        -------
        list of str
            One code for each sentence of :meth:`warnings_of`, in the same order.
        """
        key = str(self.arrays["warning_set"].data[row])
        codes = self.header.get("warning_code_sets", {}).get(key)
        return wire.warning_codes({"warnings": self.warnings_of(row), "warning_codes": codes})

    def setup_of(self, row: int) -> dict[str, Any]:
        """Return the setup that made one row.

        Parameters
        ----------
        row : int
            The row's index.

        Returns
        -------
        dict
            The row's ``calibration_id``, ``uncertainty``, ``settings_id``, ``scale``, ``units`` and
            ``simulated``.
        """
        return dict(self.header["setups"][self.arrays["setup"].data[row]])

    def axis(self, dim: str) -> NDArray[Any]:
        """Return the coordinates along one of the product's axes.

        Parameters
        ----------
        dim : str
            The axis's name, such as ``range_m``. For the first axis, use :attr:`time`.

        Returns
        -------
        ndarray
            Numbers in ``header["axes"][dim]["units"]``, or labels.
        """
        return wire.axis_values(self.header["axes"][dim], 0)

    def to_xarray(self) -> xarray.Dataset:
        """Return the product and its extras as a dataset.

        Returns
        -------
        xarray.Dataset
            Each row's time, flags, calibration and settings are coordinates along ``time``.

        Raises
        ------
        ImportError
            If xarray is not installed.
        """
        header, setups = self.header, self.header["setups"]
        columns = {n: a.data for n, a in self.arrays.items() if n in header["columns"]}
        del columns["time_s"]
        for key in SETUP_KEYS:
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
        marks = ", simulated" if self.simulated else ""
        if any(setup["scale"] == "raw" for setup in setups):
            marks += ", with uncalibrated rows"
        return f"<History {self.header['name']}: {counts}{marks}>"

    def encode(self) -> bytes:
        """Pack the rows in the binary form that :meth:`decode` reads.

        Returns
        -------
        bytes
            A message like a stream's, but with several arrays.
        """
        described = {}
        parts = []
        offset = 0
        for name, (data, dims, units) in self.arrays.items():
            data = wire.little_endian(data)
            place = {"dtype": data.dtype.str, "shape": data.shape, "offset": offset}
            described[name] = {"dims": dims, "units": units, **place}
            parts.append(data.tobytes() + bytes(-data.nbytes % wire.ALIGNMENT_BYTES))
            offset += len(parts[-1])
        return wire.frame({"version": VERSION, **self.header, "arrays": described}, b"".join(parts))

    @classmethod
    def decode(cls, content: bytes) -> History:
        """Unpack the archive route's binary answer.

        Parameters
        ----------
        content : bytes
            The body of an answer to a request with ``encoding=binary``.

        Returns
        -------
        History
            Its arrays are read-only views of ``content``.

        Raises
        ------
        WireError
            If the content is damaged, or has another version.
        """
        try:
            (length,) = struct.unpack_from("<I", content)
            header_end = wire.LENGTH_BYTES + length
            header = json.loads(content[wire.LENGTH_BYTES : header_end])
            arrays = {}
            if (version := header.pop("version")) != VERSION:
                raise ValueError(f"it is version {version}, and this client reads {VERSION}")
            for name, entry in header.pop("arrays").items():
                start = header_end + entry["offset"]
                data = np.frombuffer(content, entry["dtype"], math.prod(entry["shape"]), start)
                data = data.reshape(entry["shape"])
                arrays[name] = Array(data, tuple(entry["dims"]), entry["units"])
        except (ValueError, TypeError, LookupError, AttributeError, struct.error) as error:
            raise wire.WireError(f"the answer is not an archive's rows: {error}") from None
        return cls(header, arrays)

    def to_json(self) -> bytes:
        """Write the rows as the archive route's JSON answer.

        Returns
        -------
        bytes
            JSON in UTF-8. A complex number is a pair, and NaN is null.
        """
        arrays = {}
        for name, (data, dims, units) in self.arrays.items():
            pairs = data.dtype.kind == "c"
            values = (np.stack([data.real, data.imag], axis=-1) if pairs else data).tolist()
            arrays[name] = {"dims": dims, "units": units, "complex": pairs, "values": values}
        document = {"version": VERSION, **self.header, "arrays": arrays}
        return pydantic_core.to_json(document, inf_nan_mode="null")
