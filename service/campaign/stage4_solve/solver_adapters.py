"""A campaign's measurements, sorted into each solver's arguments."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .... import calib
from ....calib import Calibration, Solution, UndeterminedError
from ....calib.algebra import DB_PER_NEPER
from ....calib.methods.public_solver import without_python_warnings
from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.errors import InputError
from ...simulator.shapes import DihedralShape, PointShape
from ..model.measurement import Complex, Measurement
from ..model.steps import Area, Symmetric, role, rough_pattern, size_tolerance_db

Model = Literal["full", "diagonal", "reciprocal"]

_WORDS = {
    "isotropic": "sphere or trihedral",
    "depolarizer": "depolarizer",
    "symmetric": "symmetric target",
    "scene": "scene",
    "surface": "surface",
}


def _errors(several: list[Measurement]) -> dict[str, Any]:
    """The worst of these targets' tolerances, as standard errors."""
    return {
        "size_error": max(size_tolerance_db(m.step) for m in several) / DB_PER_NEPER / 1.96,
        "roll_error_rad": np.radians(max(m.step.roll_tolerance_deg for m in several)) / 1.96,
    }


class Arguments:
    """Each method's solver, called on the measurements that can play its parts."""

    def __init__(
        self,
        description: Description | None,
        method: str,
        used: list[Measurement],
        phase_deg: float | None,
    ) -> None:
        self._description, self._method, self._used = description, method, used
        self._frequency_hz = used[0].frequency_hz
        # One frequency is solved without a frequency axis, so that it holds across the band.
        self._flat = len(self._frequency_hz) == 1
        self._axis: dict[str, Any] = {"frequency_hz": None if self._flat else self._frequency_hz}
        phase_rad = None if phase_deg is None else np.radians(phase_deg)
        self._hints: dict[str, Any] = {"transmit_phase_rad": phase_rad, **self._axis}
        self.absolute = True

    def solve(self, previous: Calibration | None, model: Model | None) -> Solution:
        if self._method == "coherent_on_receive_refresh":
            solution = self.refresh(previous)
        elif self._method == "general":
            one_antenna = (
                self._description is not None
                and not capabilities_of(self._description.radar).separate_channels
            )
            solution = self.general(model or ("reciprocal" if one_antenna else "full"))
        else:
            solution = getattr(self, self._method)()
        return solution if self.absolute else replace(solution, units="relative")

    def isolated_antenna(self) -> Solution:
        (sphere,), (other,) = self._cast(isotropic=(1, 1), depolarizer=(1, 1))
        return without_python_warnings(calib.solve_isolated_antenna)(
            self._values(sphere),
            self._amplitude(sphere),
            self._values(other),
            like=rough_pattern(other.step.target, self._frequency_hz),
            noise=self._noise(sphere=[sphere], depolarizer=[other]),
            **self._hints,
        )

    def rotating_dihedral(self) -> Solution:
        angles_deg = []
        for m in self._used:
            if not isinstance(m.step.target, DihedralShape):
                raise InputError(f"step {m.step.name}: {self._method} takes only dihedrals")
            angles_deg.append(0 - m.step.target.roll)
        # Clutter and alignment limit this method, and only its residuals show those.
        measured, amplitude = self._alike(self._used), self._amplitude(self._used[0])
        errors = _errors(self._used)
        try:
            return without_python_warnings(calib.solve_rotating_dihedral)(
                measured, np.radians(angles_deg), amplitude, **errors, **self._hints
            )
        except UndeterminedError as error:
            advice = "If the receivers differ from the transmitters, use the general method."
            raise UndeterminedError(f"{error} {advice}") from None

    def coherent_on_receive(self) -> Solution:
        (sphere,), others = self._cast(isotropic=(1, 1), depolarizer=(0, 1))
        radar = None if self._description is None else self._description.radar
        return without_python_warnings(calib.solve_coherent_on_receive)(
            self._fields(sphere),
            self._amplitude(sphere),
            self._fields(others[0]) if others else None,
            noise=self._noise(sphere=[sphere], depolarizer=others),
            plate_offset_deg=None if radar is None else capabilities_of(radar).plate_offset_deg,
            **self._axis,
        )

    def refresh(self, previous: Calibration | None) -> Solution:
        ((sphere,),) = self._cast(isotropic=(1, 1))
        if previous is None or previous.wave_plates is None:
            raise InputError("a refresh needs an earlier calibration by coherent_on_receive")
        previous.check(None if self._description is None else self._description.settings())
        return without_python_warnings(calib.refresh_coherent_on_receive)(
            previous,
            self._fields(sphere),
            self._amplitude(sphere),
            noise=self._noise(sphere=[sphere]),
            **self._axis,
        )

    def sylvester(self) -> Solution:
        corners, tilted, scenes, symmetric = self._cast(
            isotropic=(1, None), depolarizer=(0, None), scene=(0, None), symmetric=(0, 1)
        )
        if not tilted and not scenes:
            raise InputError("sylvester needs a scene, or depolarizers at two unlike angles")
        tilted.sort(key=lambda m: rough_pattern(m.step.target, self._frequency_hz) is None)
        samples = [*(self._values(m)[None] for m in tilted), *map(self._values, scenes)]
        return without_python_warnings(calib.solve_sylvester)(
            self._alike(corners),
            np.concatenate(samples),
            self._values(symmetric[0]) if symmetric else None,
            amplitude=self._amplitude(corners[0]),
            size_error=_errors(corners)["size_error"],
            like=rough_pattern(tilted[0].step.target, self._frequency_hz) if tilted else None,
            noise=self._noise(trihedrals=corners, scene=tilted + scenes, symmetric=symmetric),
            **self._hints,
        )

    def distributed_target(self) -> Solution:
        ((surface,),) = self._cast(surface=(1, 1))
        assert isinstance(surface.step.target, Area)
        self.absolute = surface.step.known_size
        known, looks = surface.step.target.covariance(), surface.report.looks
        return without_python_warnings(calib.solve_distributed_target)(
            surface.values[0] if self._flat else surface.values, known, looks=looks, **self._hints
        )

    def general(self, model: Model) -> Solution:
        listed = []
        noise = self._noise(**{str(k): [m] for k, m in enumerate(self._used)}) or {}
        self.absolute = False
        for k, m in enumerate(self._used):
            name, target, values = m.step.name, m.step.target, self._values(m)
            if isinstance(target, Area):
                raise InputError(f"step {name}: a surface is for the distributed_target method")
            known = None
            unknown: Literal["phase", "scale"] | None = None
            if isinstance(target, PointShape):
                known = target.matrices(self._frequency_hz)
                known = known[0] if self._flat else known
                # No range is known to a part of a wavelength, so the first target sets the phase.
                unknown = "scale" if not m.step.known_size else "phase" if self.absolute else None
                self.absolute |= m.step.known_size
            elif isinstance(target, Symmetric):
                known = np.array([[np.nan, 0], [0, np.nan]], complex)
            for sample in values if target.kind == "scene" else [values]:
                rms = noise.get(str(k))
                listed.append(
                    calib.Measurement(
                        sample, known, unknown=unknown, name=name, noise=rms, **_errors([m])
                    )
                )
        return without_python_warnings(calib.solve_general)(listed, model=model, **self._hints)

    def _cast(self, **wanted: tuple[int, int | None]) -> list[list[Measurement]]:
        """The measurements for each role, of which there must be between so many."""
        cast: dict[str, list[Measurement]] = {part: [] for part in wanted}
        for m in self._used:
            if (part := role(m.step.target)) not in cast:
                raise InputError(
                    f"step {m.step.name}: {self._method} cannot use a {_WORDS[part]}; it takes: "
                    + ", ".join(_WORDS[part] for part in wanted)
                )
            cast[part].append(m)
        for part, (least, most) in wanted.items():
            if len(cast[part]) < least:
                raise InputError(f"{self._method} needs a {_WORDS[part]}")
            if most is not None and len(cast[part]) > most:
                names = ", ".join(m.step.name for m in cast[part])
                raise InputError(
                    f"{self._method} takes one {_WORDS[part]}, not {names}: mark the rest as tests"
                )
        return list(cast.values())

    def _values(self, m: Measurement) -> Complex:
        return m.values[..., 0, :, :] if self._flat else m.values

    def _fields(self, m: Measurement) -> dict[str, Complex]:
        return {state: self._values(m)[..., k, :] for k, state in enumerate(m.states or ())}

    def _amplitude(self, m: Measurement) -> Complex:
        target = m.step.target
        assert isinstance(target, PointShape)
        self.absolute &= m.step.known_size
        amplitude = target.amplitude(self._frequency_hz)
        if role(target) == "isotropic":
            amplitude = amplitude * target.pattern()[0, 0]
        return np.asarray(amplitude[0] if self._flat else amplitude)

    def _alike(self, several: list[Measurement]) -> Complex:
        """Stacked, as if each had the size of the first."""
        sizes = [self._amplitude(m)[..., None, None] for m in several]
        scaled = zip(several, sizes, strict=True)
        return np.stack([self._values(m) * (sizes[0] / size) for m, size in scaled])

    def _noise(self, **named: list[Measurement]) -> dict[str, Any] | None:
        """The worst for each argument; None unless all are known, for the solver to estimate."""
        worst = {}
        for name, several in named.items():
            levels = [m.noise for m in several if m.noise is not None and m.noise.all()]
            if len(levels) < len(several):
                return None
            if levels:
                worst[name] = np.max(levels, axis=0)[0 if self._flat else slice(None)]
        return worst
