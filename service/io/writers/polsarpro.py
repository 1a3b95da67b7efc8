"""Writes a folder of images that PolSARpro, and other readers of ENVI files, can open.

``formats`` calls this writer for ``--format polsarpro``. ``matrices`` gives an S2 folder
(``s11.bin`` to ``s22.bin``), ``coherency`` gives T3 and ``covariance`` gives C4. Any other product
gives one image for each component. Each is a raw little-endian ``NAME.bin`` with an ENVI header,
``NAME.bin.hdr``. ``config.txt`` gives PolSARpro the size, and ``sinclair.json`` holds the
provenance and the warnings.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.result import Result
from .header import FileHeader

PROVENANCE_FILE = "sinclair.json"
# PolSARpro's letter for each Hermitian matrix, as in T11.bin.
_LETTERS = {"coherency": "T", "covariance": "C"}
# ENVI's codes for float32 and complex64, by the kind of the NumPy type.
_ENVI_TYPES = {"f": 4, "c": 6}


def check_polsarpro(head: FileHeader) -> None:
    """Raise ``InputError`` unless the product's rows make an image in range."""
    if list(head.numeric_axes()) not in (["range_m"], ["column"]):
        raise InputError(f"a PolSARpro folder holds images in range, which {head.product} is not")


def write_polsarpro(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Make the folder ``path``, and append each block's rows to every image in it."""
    path.mkdir()
    rows, columns = head.shape[:2]
    flagged = 0
    with contextlib.ExitStack() as stack:
        files = {}
        for block in blocks:
            for name, image in _images(head, block).items():
                if name not in files:
                    files[name] = stack.enter_context((path / f"{name}.bin").open("wb"))
                    header = _envi_header(name, head, image.dtype)
                    (path / f"{name}.bin.hdr").write_text(header, encoding="ascii")
                files[name].write(image.astype(image.dtype.newbyteorder("<")).tobytes())
            flagged += int(np.count_nonzero(block.stamps.flags))
    # PolSARpro reads a 4×4 covariance only if told not to assume reciprocity.
    case = "bistatic" if head.product == "covariance" else "monostatic"
    settings = {"Nrow": rows, "Ncol": columns, "PolarCase": case, "PolarType": "full"}
    config = "---------\n".join(f"{key}\n{value}\n" for key, value in settings.items())
    (path / "config.txt").write_text(config, encoding="ascii")
    axes = {name: np.asarray(axis.values).tolist() for name, axis in head.numeric_axes().items()}
    document = json.loads(head.document()) | {"flagged_rows": flagged} | axes
    (path / PROVENANCE_FILE).write_text(json.dumps(document, indent=1), encoding="ascii")


def _images(head: FileHeader, block: Result) -> dict[str, NDArray[Any]]:
    """Return the block's part of each image, by the image's name.

    A Hermitian matrix gives only its upper triangle, with real and imaginary parts apart.
    """
    data = block.data
    flags = np.broadcast_to(block.stamps.flags[:, None], data.shape[:2]).astype(np.float32)
    images = {"flags": flags} if head.first_dim == "frame" else {}
    images |= {name: extra.astype(np.float32) for name, extra in head.flat_extras(block).items()}
    if head.product == "matrices":
        return images | {f"s{i + 1}{j + 1}": data[..., i, j] for i in range(2) for j in range(2)}
    if head.product not in _LETTERS:
        layers = np.moveaxis(head.by_component(data), -1, 0)
        return images | {
            name: image for (name, _), image in zip(head.components(), layers, strict=True)
        }
    for i, j in zip(*np.triu_indices(data.shape[-1]), strict=True):
        name = f"{_LETTERS[head.product]}{i + 1}{j + 1}"
        entry = data[..., i, j]
        if i == j:
            images[name] = entry.real
        else:
            images |= {f"{name}_real": entry.real, f"{name}_imag": entry.imag}
    return images


def _envi_header(name: str, head: FileHeader, dtype: np.dtype[Any]) -> str:
    fields = {
        "description": "{" + ", ".join([f"Sinclair {head.product}", *head.marks()]) + "}",
        "samples": head.shape[1],
        "lines": head.shape[0],
        "bands": 1,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": _ENVI_TYPES[dtype.kind],
        "interleave": "bsq",
        "byte order": 0,  # Zero means little-endian.
        "band names": f"{{ {name}.bin }}",
    }
    return "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items())
