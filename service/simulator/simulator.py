"""The simulator itself: a radar that makes raw samples of a scene, frame by frame.

A :class:`Simulator` joins a scene's echoes (``echoes.py``) to a radar's front end
(``frontends.py``), and numbers and times the frames. The live simulator source,
``sinclair simulate`` and rehearsed calibrations all read their frames from one. Each frame has a
random generator of its own, made from the seed and the frame's number, so results can be repeated.
"""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...calib import Calibration, Distortion
from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from .echoes import SceneEchoes
from .presets import PRESETS, Preset
from .scene import Scene

# A chosen size for the blocks of a long read. With the largest preset, a block is under 1 MB.
_BLOCK_FRAMES = 32
# A twin's seed is moved up by this, past any 64-bit seed that another simulator is likely to have.
_TWIN_SEED_OFFSET = 1 << 64


class Simulator:
    """A simulated radar. Use :func:`make_simulator` to make one.

    A frame depends only on the seed, its number, the scene and the pointing. So the samples are the
    same however many frames are read at a time.

    Parameters
    ----------
    name : str
        The name that the true calibration gives for this simulator.
    preset : Preset
        The radar, its hardware and its first scene, such as a value of :data:`PRESETS`.
    seed : int
        The seed of the noise and of the random scatterers.
    sequence : int
        The number of the first frame.

    Attributes
    ----------
    description : Description
        The radar as its ``radar.toml`` describes it.
    hardware : Hardware
        How the radar really behaves.
    sequence : int
        The number of the next frame.

    Raises
    ------
    InputError
        If a fault or a target does not suit the radar.
    """

    def __init__(self, name: str, preset: Preset, seed: int, sequence: int = 0) -> None:
        self.name = name
        self.description = preset.description
        self.hardware = preset.hardware
        self.sequence = sequence
        """The number of the next frame, which is the first that a change of scene affects."""
        self._preset = preset
        self._seed = seed
        preset.hardware.faults.check(self.description.radar)
        if (interval_s := preset.hardware.faults.pulse_interval_s) is not None:
            table = self.description.to_table() | {"pulse_interval_s": interval_s}
            self.description = Description.from_table(table, "the fault pulse_interval_s")
        self._frontend = preset.frontend(preset.hardware)
        # Reading takes only the first lock, so it does not wait while a new scene is prepared.
        self._state_lock = threading.Lock()
        self._change_lock = threading.Lock()
        self._aim_rad: tuple[float, float] | None = None
        self.scene = preset.scene

    @property
    def distortion(self) -> Distortion:
        """The radar's true distortion, with its gain and any extra cable delays in it."""
        return self.hardware.cabled()

    @property
    def scene(self) -> Scene:
        """The scene that the radar looks at.

        Any thread may set it, and that thread does the slow work of preparing the echoes. A scene
        that raises ``InputError`` changes nothing.
        """
        return self._echoes.scene

    @scene.setter
    def scene(self, scene: Scene) -> None:
        with self._change_lock:
            self._set_view(scene, self._aim_rad)

    def aim(self, azimuth_rad: float, elevation_rad: float) -> None:
        """Point the antenna, as a positioner does. Level ground is then seen at that angle.

        Parameters
        ----------
        azimuth_rad : float
            The azimuth, in radians.
        elevation_rad : float
            The elevation in radians, which is negative below the horizon.
        """
        with self._change_lock:
            if self._aim_rad != (azimuth_rad, elevation_rad):
                self._set_view(self.scene, (azimuth_rad, elevation_rad))

    def _set_view(self, scene: Scene, aim_rad: tuple[float, float] | None) -> None:
        """Prepare the echoes of a scene at a pointing, and then put them in force."""
        range_exponent = 1 if self.hardware.range_law == "inverse" else 2
        antenna = self.description.antenna
        assert antenna is not None  # every preset has one
        if aim_rad is not None:
            incidence_deg = abs(90 + math.degrees(aim_rad[1]))
            antenna = antenna.model_copy(update={"incidence_deg": incidence_deg})
        schedule = self._frontend.schedule
        faults = self.hardware.faults
        echoes = SceneEchoes(scene, schedule, antenna, range_exponent, self._seed, faults)
        with self._state_lock:
            self._echoes, self._aim_rad = echoes, aim_rad

    def truth(self) -> Calibration:
        """Return the perfect calibration of this radar.

        Returns
        -------
        Calibration
            It is marked as simulated, and lists the seed and the scene under ``inputs``.
        """
        scene = self.scene.model_dump(mode="json", exclude_none=True)
        has_plates = self.description.radar.transmit_states is not None
        return Calibration(
            self.distortion,
            "truth",
            created=None,
            range_law=self.hardware.range_law,
            settings=self.description.settings(),
            inputs=[{"simulator": self.name, "seed": self._seed, "scene": scene}],
            simulated=True,
            reference=self._frontend.delay_line,
            wave_plates=self.hardware.wave_plates if has_plates else None,
            instrument=self.hardware.faults.instrument(self.description.to_table()),
        )

    def twin(self) -> Simulator:
        """Return the same radar at the same frame number, with an empty scene and other noise.

        Returns
        -------
        Simulator
            Reading from the twin leaves this simulator as it is.
        """
        preset = dataclasses.replace(self._preset, scene=Scene())
        return Simulator(self.name, preset, self._seed + _TWIN_SEED_OFFSET, self.sequence)

    def blocks(self, frames: int) -> Iterator[RawBlock]:
        """Make the next frames a few at a time, so that the memory in use stays constant.

        Parameters
        ----------
        frames : int
            The number of frames in all the blocks together.

        Yields
        ------
        RawBlock
            The next block, as from :meth:`read`.
        """
        for done in range(0, frames, _BLOCK_FRAMES):
            yield self.read(min(_BLOCK_FRAMES, frames - done))

    def read(self, frames: int) -> RawBlock:
        """Make the next frames.

        Parameters
        ----------
        frames : int
            The number of frames.

        Returns
        -------
        RawBlock
            Its ``samples`` are ``[frame, *radar.frame_shape]``, and its times count from frame 0.

        Raises
        ------
        InputError
            If ``frames`` is less than 1.
        """
        if frames < 1:
            raise InputError(f"frames must be 1 or more, not {frames}")
        with self._state_lock:
            echoes, aim_rad, first = self._echoes, self._aim_rad, self.sequence
            self.sequence += frames
        numbers = np.arange(first, first + frames)
        times_s = numbers * self.description.frame_period_s
        scan = self.description.scan
        pointing_rad = np.zeros((frames, 2)) if scan is None else scan.pointing_rad(numbers)
        if aim_rad is not None:
            pointing_rad[:] = aim_rad
        samples = []
        for number, time_s, pointing in zip(numbers, times_s, pointing_rad.tolist(), strict=True):
            random = np.random.default_rng([self._seed, int(number)])
            echo = echoes.frame(time_s, pointing, random)
            samples.append(self._frontend.samples(echo, time_s, random))
        time_ns = np.rint(times_s * 1e9).astype(np.int64)
        scan_rad = None if scan is None else pointing_rad
        return RawBlock(np.stack(samples), first, time_ns, scan_rad, simulated=True)


def make_simulator(
    name: str, seed: int = 0, *, scene: Scene | None = None, **hardware: Any
) -> Simulator:
    """Make one of the simulated radars.

    Parameters
    ----------
    name : {"chirp35", "chirp95", "fmcw", "cor"}
        The radar: a chirped-pulse radar at 35 or 95 GHz, an FM-CW radar with a polarizer, or a
        coherent-on-receive radar.
    seed : int
        The seed of the noise and of the random scatterers.
    scene : Scene, optional
        What the radar looks at, in place of its default scene.
    **hardware
        New values for fields of the radar's :class:`Hardware`, such as ``noise=0`` or
        ``faults=Faults(sway_m=0.001)``.

    Returns
    -------
    Simulator

    Raises
    ------
    InputError
        If the name is unknown, the seed is negative, or a fault or a target does not suit the
        radar.

    Examples
    --------
    With the true calibration, a sphere of 0.3 m shows its cross section of 0.07 m²:

    >>> from sinclair.dsp import point_quality
    >>> from sinclair.service.simulator import Scene, Sphere, make_simulator
    >>> scene = Scene(targets=[Sphere(diameter_m=0.3, range_m=10)])
    >>> simulator = make_simulator("chirp35", seed=1, scene=scene)
    >>> radar = simulator.description.radar
    >>> correction = simulator.distortion.correction(radar.frequency_hz)
    >>> processor = radar.processor(correction=correction, average=16, range_law="inverse_square")
    >>> peak = point_quality(processor.profiles(simulator.read(16).samples), 9, 11)
    >>> print(f"{peak.rcs_m2[0, 0]:.2f} m²")
    0.07 m²
    """
    if name not in PRESETS:
        raise InputError(f"no simulated radar is called {name!r}: choose from {', '.join(PRESETS)}")
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}")
    preset = PRESETS[name]
    changed = dataclasses.replace(preset.hardware, **hardware)
    scene = preset.scene if scene is None else scene
    return Simulator(name, dataclasses.replace(preset, hardware=changed, scene=scene), seed)
