"""Writes a simulator's frames to a file, with what it takes to process them and check the result.

``sinclair simulate`` and simulated campaigns use this module. A recording is a NumPy file, plain
binary frames or SigMF. Beside it go the radar's description and its true calibration. The
description says that the data is simulated, so that no result passes for a measurement.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray
from tqdm import tqdm

from ..core.description import Description
from ..core.errors import InputError
from ..core.file_layout import BinaryLayout, InputLayout
from ..core.frames import RawBlock
from ..core.support.atomic import atomic_output, check_output
from ..io.calibration_file import save_calibration
from ..io.sigmf import SigmfWriter
from .simulator import Simulator

_FORMATS = {
    ".npy": "npy",
    **dict.fromkeys((".bin", ".dat", ".raw"), "binary"),
    **dict.fromkeys((".sigmf", ".sigmf-meta", ".sigmf-data"), "sigmf"),
}


def format_of(path: Path) -> str:
    """Return the format that a recording's name stands for: "npy", "binary" or "sigmf"."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a recording's name must end in one of {', '.join(_FORMATS)}")
    return _FORMATS[path.suffix.lower()]


def simulate(
    simulator: Simulator, path: Path, frames: int, progress: bool, inputs: Sequence[Path] = ()
) -> tuple[Path, Path]:
    """Write a recording, and return the paths of its ``radar.toml`` and its true calibration.

    None of the three files may overwrite one of ``inputs``.
    """
    binary = format_of(path) == "binary"
    radar, truth = (path.with_suffix(suffix) for suffix in (".radar.toml", ".truth.json"))
    for output in (path, radar, truth):
        check_output(output, inputs)
    write_recording(simulator, path, frames, progress)
    write_description(simulator, radar, binary=binary)
    save_calibration(simulator.truth(), truth)
    return radar, truth


def write_recording(simulator: Simulator, path: Path, frames: int, progress: bool = False) -> None:
    """Write the simulator's next ``frames`` in constant memory, in the format that ``path`` has."""
    kind = format_of(path)
    if frames < 1:
        raise InputError(f"a recording needs 1 frame or more, not {frames}")
    example = _example_frame(simulator)
    needed = frames * example.nbytes
    free = shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise InputError(f"{path} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} are free")
    blocks = _with_progress(simulator.blocks(frames), frames, path.name, progress)
    if kind == "sigmf":
        with SigmfWriter(
            path, _simulated_description(simulator, binary=False), simulated=True
        ) as writer:
            for block in blocks:
                writer.write(block)
        return
    with atomic_output(path) as temporary, temporary.open("wb") as file:
        if kind == "npy":
            header = np.lib.format.header_data_from_array_1_0(example)
            header["shape"] = (frames, *example.shape)
            np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            file.write(block.samples.data)


def write_description(simulator: Simulator, path: Path, binary: bool) -> None:
    """Write the simulator's ``radar.toml``. For plain ``binary`` frames it gives their type too."""
    table = _simulated_description(simulator, binary).to_table()
    table["input"] = {"simulated": True}
    with atomic_output(path) as temporary:
        temporary.write_text(tomli_w.dumps(table), encoding="utf-8")


def _example_frame(simulator: Simulator) -> NDArray[Any]:
    """Return a frame of the right shape and type, without using up one of the simulator's."""
    return np.asarray(simulator.twin().read(1).samples[0])


def _simulated_description(simulator: Simulator, binary: bool) -> Description:
    """Return the radar's description, marked as simulated."""
    layout = BinaryLayout(dtype=_example_frame(simulator).dtype.str) if binary else None
    marks = {"input": InputLayout(simulated=True), "binary": layout}
    return simulator.description.model_copy(update=marks)


def _with_progress(
    blocks: Iterable[RawBlock], frames: int, name: str, show: bool
) -> Iterator[RawBlock]:
    """Yield the blocks, with a progress bar if ``show`` is true and they take over a second."""
    with tqdm(total=frames, desc=name, unit=" frames", delay=1, disable=not show) as bar:
        for block in blocks:
            yield block
            bar.update(len(block))
