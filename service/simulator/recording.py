"""Simulated recordings on disk, with what it takes to process them and to check the result."""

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
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a recording's name must end in one of {', '.join(_FORMATS)}")
    return _FORMATS[path.suffix.lower()]


def simulate(
    simulator: Simulator, path: Path, frames: int, progress: bool, inputs: Sequence[Path] = ()
) -> tuple[Path, Path]:
    """Write a recording in constant memory. Returns its ``radar.toml`` and its true calibration."""
    binary = format_of(path) == "binary"
    radar, truth = (path.with_suffix(suffix) for suffix in (".radar.toml", ".truth.json"))
    for output in (path, radar, truth):
        check_output(output, inputs)
    write_recording(simulator, path, frames, progress)
    write_description(simulator, radar, binary=binary)
    save_calibration(simulator.truth(), truth)
    return radar, truth


def write_recording(simulator: Simulator, path: Path, frames: int, progress: bool = False) -> None:
    """The format follows from the name."""
    kind = format_of(path)
    if frames < 1:
        raise InputError(f"a recording needs 1 frame or more, not {frames}")
    needed, free = frames * _frame(simulator).nbytes, shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise InputError(f"{path} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} are free")
    blocks = _counted(simulator.blocks(frames), frames, path.name, progress)
    if kind == "sigmf":
        with SigmfWriter(path, _marked(simulator, binary=False), simulated=True) as writer:
            for block in blocks:
                writer.write(block)
        return
    with atomic_output(path) as temporary, temporary.open("wb") as file:
        if kind == "npy":
            header = np.lib.format.header_data_from_array_1_0(frame := _frame(simulator))
            np.lib.format.write_array_header_1_0(file, {**header, "shape": (frames, *frame.shape)})
        for block in blocks:
            file.write(block.samples.data)


def write_description(simulator: Simulator, path: Path, binary: bool) -> None:
    table = _marked(simulator, binary).to_table()
    table["input"] = {"simulated": True}
    with atomic_output(path) as temporary:
        temporary.write_text(tomli_w.dumps(table), encoding="utf-8")


def _frame(simulator: Simulator) -> NDArray[Any]:
    return np.asarray(simulator.twin().read(1).samples[0])


def _marked(simulator: Simulator, binary: bool) -> Description:
    layout = BinaryLayout(dtype=_frame(simulator).dtype.str) if binary else None
    marks = {"input": InputLayout(simulated=True), "binary": layout}
    return simulator.description.model_copy(update=marks)


def _counted(blocks: Iterable[RawBlock], frames: int, name: str, show: bool) -> Iterator[RawBlock]:
    with tqdm(total=frames, desc=name, unit=" frames", delay=1, disable=not show) as bar:
        for block in blocks:
            yield block
            bar.update(len(block))
