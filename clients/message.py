"""One message of a stream, as the user gets it: an array, and properties that read its header.

``stream.py`` makes a Message from each binary message that ``wire.decode`` unpacks. docs/api.md
lists the header's fields.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .labelled import SETUP_KEYS, Array, dataset
from .wire import axis_values, warning_codes

if TYPE_CHECKING:
    import xarray

_ATTRIBUTES = ("radar", "product", "run", "dropped", "simulated", "flag_names")
"""The header's fields that become attributes of a Dataset."""


@dataclass(frozen=True, eq=False)
class Message:
    """One or more rows of a product, with their axes, times, flags and warnings.

    A stream yields these. ``np.asarray(message)`` is the same as ``message.data``.

    Examples
    --------
    >>> from sinclair.clients import Client
    >>> with Client(url) as client, client.stream("chirp35", start_m=9, stop_m=11) as stream:
    ...     message = stream.receive()
    >>> message.dims
    ('frame', 'range_m', 'receive', 'transmit')
    >>> message.axis("receive").tolist()
    ['h', 'v']
    >>> message.range_m.round(1).tolist()
    [9.3, 9.6, 9.9, 10.2, 10.5, 10.8]
    >>> message.simulated
    True
    """

    data: NDArray[Any] = field(repr=False)
    """The rows, read-only. For ``matrices`` the shape is ``[frame, cell, receive, transmit]``."""
    header: dict[str, Any] = field(repr=False)
    """The message's whole JSON header."""
    restarted: bool = False
    """Whether the service restarted before this message, so that missed frames are not counted."""

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes of ``data``."""
        return tuple(self.header["dims"])

    @property
    def units(self) -> str:
        """The unit of the values in ``data``."""
        return str(self.header["units"])

    @property
    def sequence(self) -> int:
        """The number of the message's first raw frame."""
        return int(self.header["sequence"])

    @property
    def frames(self) -> int:
        """How many raw frames the message covers. It exceeds the rows if each is an average."""
        return int(self.header["frames"])

    @property
    def dropped(self) -> int:
        """How many frames this client missed since its last message, even across a reconnection."""
        return int(self.header["dropped"])

    @property
    def time_ns(self) -> NDArray[np.int64]:
        """Each row's time, in nanoseconds since the Unix epoch."""
        return np.array(self.header["time_offsets_ns"], np.int64) + int(self.header["time_ns"])

    @property
    def flags(self) -> NDArray[np.uint16]:
        """Each row's quality bits, which ``header["flag_names"]`` names. A clean row has 0."""
        higher_bits = np.array(self.header.get("more_flags", 0), np.uint16)
        return np.array(self.header["flags"], np.uint16) | higher_bits

    @property
    def calibration_id(self) -> str | None:
        """The id of the calibration that was applied, or None if the rows are uncalibrated."""
        calibration_id: str | None = self.header["calibration_id"]
        return calibration_id

    @property
    def simulated(self) -> bool:
        """Whether the samples, or the calibration that was applied, come from a simulator."""
        return bool(self.header["simulated"])

    @property
    def warnings(self) -> list[str]:
        """Sentences that cast doubt on the numbers. The list is empty if there are none."""
        return list(self.header.get("warnings", ()))

    @property
    def warning_codes(self) -> list[str]:
        """The stable code of each of the :attr:`warnings`, in the same order."""
        return warning_codes(self.header)

    @property
    def uncertainty(self) -> dict[str, Any] | None:
        """The calibration's uncertainty budget, or None if there is none.

        Its ``interval_db`` is the 95 % half-width on each element's power.
        """
        budget: dict[str, Any] | None = self.header.get("uncertainty")
        return budget

    @property
    def extras(self) -> dict[str, NDArray[Any]]:
        """The arrays beside ``data``, such as ``snr_db``, each as ``[row, ...]``."""
        extras = self.header.get("extras", {})
        return {name: _extra_values(extra) for name, extra in extras.items()}

    @property
    def range_m(self) -> NDArray[np.float64]:
        """Each cell's range in metres. A product without a range axis raises ``KeyError``."""
        return self.axis("range_m")

    def axis(self, dim: str) -> NDArray[Any]:
        """Return the coordinates along one axis of ``data``.

        Parameters
        ----------
        dim : str
            One of ``dims``, other than the first, which counts the rows.

        Returns
        -------
        ndarray
            Numbers in ``header["axes"][dim]["units"]``, or labels.

        Raises
        ------
        KeyError
            If the product has no such axis.
        """
        axes = self.header["axes"]
        if dim not in axes or dim not in self.dims:
            raise KeyError(f"there is no axis {dim!r}; this product has {', '.join(axes)}")
        return axis_values(axes[dim], self.data.shape[self.dims.index(dim)])

    def to_xarray(self) -> xarray.DataArray:
        """Return the product as a labelled array.

        Returns
        -------
        xarray.DataArray
            ``data`` with its axes, times, flags and warnings. Extras that share its axes are
            coordinates.

        Raises
        ------
        ImportError
            If xarray is not installed.
        """
        whole = self.to_dataset()
        product = self.header["product"]
        array: xarray.DataArray = whole.set_coords(list(self.header.get("extras", ())))[product]
        return array.assign_attrs(whole.attrs)

    def to_dataset(self) -> xarray.Dataset:
        """Return the product and all its extras as a dataset.

        Returns
        -------
        xarray.Dataset
            It has the layout that ``sinclair.service.open_dataset`` gives a file.

        Raises
        ------
        ImportError
            If xarray is not installed.
        """
        header = self.header
        arrays = {header["product"]: Array(self.data, self.dims, self.units)}
        axes = header["axes"]
        for name, extra in header.get("extras", {}).items():
            arrays[name] = Array(_extra_values(extra), tuple(extra["dims"]), extra["units"])
            axes = extra.get("axes", {}) | axes
        attributes = {
            **header["attributes"],
            **{key: header[key] for key in _ATTRIBUTES if key in header},
            "warnings": self.warnings,
            "warning_codes": self.warning_codes,
            "uncertainty": self.uncertainty,
        }
        return dataset(arrays, axes, self._columns(), attributes)

    def _columns(self) -> dict[str, NDArray[Any]]:
        """Return the coordinates that have one value for each row."""
        header, rows = self.header, len(self.data)
        sequence = self.sequence + header["step"] * np.arange(rows)
        columns = {
            "sequence": sequence,
            "frames": np.diff(sequence, append=self.sequence + self.frames),
            "time_ns": self.time_ns,
            "flags": self.flags,
        }
        for key in SETUP_KEYS:
            columns[key] = np.full(rows, header[key] or "")
        if "pointing_rad" in header:
            pointing_rad = np.array(header["pointing_rad"], float)
            columns["azimuth_rad"], columns["elevation_rad"] = pointing_rad.T
        return columns

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype, copy=copy)

    def __repr__(self) -> str:
        shape = ", ".join(f"{d}: {n}" for d, n in zip(self.dims, self.data.shape, strict=True))
        parts = [f"frame {self.sequence}", f"dropped {self.dropped}"]
        if self.simulated:
            parts.append("simulated")
        if self.calibration_id is None:
            parts.append("uncalibrated")
        if self.warnings:
            parts.append(f"{len(self.warnings)} warnings")
        return f"<Message {self.header['product']} ({shape}), {', '.join(parts)}>"


def _extra_values(extra: dict[str, Any]) -> NDArray[Any]:
    """Return an extra's nested lists as an array. Complex values come as pairs."""
    values = np.array(extra["values"], np.float32)  # null becomes NaN
    return values.view(np.complex64)[..., 0] if extra.get("complex") else values
