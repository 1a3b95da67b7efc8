"""One message of a stream."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .labelled import Array, dataset
from .wire import axis_values, warning_codes

if TYPE_CHECKING:
    import xarray

_ATTRIBUTES = ("radar", "product", "run", "dropped", "simulated", "flag_names")


@dataclass(frozen=True, eq=False)
class Message:
    """One or more rows of a product. ``np.asarray(message)`` is its ``data``."""

    data: NDArray[Any] = field(repr=False)
    """Read-only. For ``matrices``: ``[frame, cell, receive, transmit]``."""
    header: dict[str, Any] = field(repr=False)
    """Everything that the service said about it."""
    restarted: bool = False
    """The service restarted before this message: what was missed cannot be counted."""

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.header["dims"])

    @property
    def units(self) -> str:
        return str(self.header["units"])

    @property
    def sequence(self) -> int:
        """The number of its first raw frame."""
        return int(self.header["sequence"])

    @property
    def frames(self) -> int:
        """How many raw frames it covers: more than its rows, if they are averages."""
        return int(self.header["frames"])

    @property
    def dropped(self) -> int:
        """Frames that this client missed since its last message, across a reconnection too."""
        return int(self.header["dropped"])

    @property
    def time_ns(self) -> NDArray[np.int64]:
        """``[row]``, since the Unix epoch."""
        return np.array(self.header["time_offsets_ns"], np.int64) + int(self.header["time_ns"])

    @property
    def flags(self) -> NDArray[np.uint8]:
        """``[row]`` of the bits in ``header["flag_names"]``; 0 is clean."""
        return np.array(self.header["flags"], np.uint8)

    @property
    def calibration_id(self) -> str | None:
        """None if it is uncalibrated."""
        calibration_id: str | None = self.header["calibration_id"]
        return calibration_id

    @property
    def simulated(self) -> bool:
        return bool(self.header["simulated"])

    @property
    def warnings(self) -> list[str]:
        """Sentences that cast doubt on the numbers; empty when there is nothing to say."""
        return list(self.header.get("warnings", ()))

    @property
    def warning_codes(self) -> list[str]:
        """The stable code of each of the :attr:`warnings`, in the same order."""
        return warning_codes(self.header)

    @property
    def uncertainty(self) -> dict[str, Any] | None:
        """The calibration's: ``interval_db`` is the 95 % half-width on each element's power."""
        budget: dict[str, Any] | None = self.header.get("uncertainty")
        return budget

    @property
    def extras(self) -> dict[str, NDArray[Any]]:
        """The arrays beside ``data``, such as ``snr_db``, each as ``[row, ...]``."""
        return {name: _values(extra) for name, extra in self.header.get("extras", {}).items()}

    @property
    def range_m(self) -> NDArray[np.float64]:
        """``[cell]``, for a product that has a range axis."""
        return self.axis("range_m")

    def axis(self, dim: str) -> NDArray[Any]:
        """The values or labels along one of ``dims``, in ``header["axes"][dim]["units"]``."""
        axes = self.header["axes"]
        if dim not in axes or dim not in self.dims:
            raise KeyError(f"there is no axis {dim!r}; this product has {', '.join(axes)}")
        return axis_values(axes[dim], self.data.shape[self.dims.index(dim)])

    def to_xarray(self) -> xarray.DataArray:
        """``data`` with its axes, times, flags and warnings, and the extras that share its axes."""
        whole, product = self.to_dataset(), self.header["product"]
        array: xarray.DataArray = whole.set_coords(list(self.header.get("extras", ())))[product]
        return array.assign_attrs(whole.attrs)

    def to_dataset(self) -> xarray.Dataset:
        """The same with every extra, laid out as ``sinclair.service.open_dataset`` does a file."""
        header, rows = self.header, len(self.data)
        arrays, axes = {header["product"]: Array(self.data, self.dims, self.units)}, header["axes"]
        for name, extra in header.get("extras", {}).items():
            arrays[name] = Array(_values(extra), tuple(extra["dims"]), extra["units"])
            axes = extra.get("axes", {}) | axes
        sequence = self.sequence + header["step"] * np.arange(rows)
        columns = {
            "sequence": sequence,
            "frames": np.diff(sequence, append=self.sequence + self.frames),
            "time_ns": self.time_ns,
            "flags": self.flags,
            **{
                k: np.full(rows, header[k] or "")
                for k in ("calibration_id", "settings_id", "scale")
            },
        }
        if "pointing_rad" in header:
            columns["azimuth_rad"], columns["elevation_rad"] = np.array(
                header["pointing_rad"], float
            ).T
        attributes = header["attributes"] | {
            key: header[key] for key in _ATTRIBUTES if key in header
        }
        attributes |= {"warnings": self.warnings, "warning_codes": self.warning_codes}
        attributes |= {"uncertainty": self.uncertainty}
        return dataset(arrays, axes, columns, attributes)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype, copy=copy)

    def __repr__(self) -> str:
        shape = ", ".join(f"{d}: {n}" for d, n in zip(self.dims, self.data.shape, strict=True))
        marks = ["simulated"] * self.simulated + ["uncalibrated"] * (self.calibration_id is None)
        marks += [f"{len(self.warnings)} warnings"] * bool(self.warnings)
        parts = [f"frame {self.sequence}", f"dropped {self.dropped}", *marks]
        return f"<Message {self.header['product']} ({shape}), {', '.join(parts)}>"


def _values(extra: dict[str, Any]) -> NDArray[Any]:
    values = np.array(extra["values"], np.float32)  # null becomes NaN
    return values.view(np.complex64)[..., 0] if extra.get("complex") else values
