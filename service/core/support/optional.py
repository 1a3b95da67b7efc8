"""Optional dependencies, with an error that says how to get them."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import re
import sys

from ..errors import InputError


def require(module: str, extra: str, purpose: str) -> None:
    """Call this before importing ``module``."""
    if importlib.util.find_spec(module) is None:
        # The packages by their own names: the name "sinclair" on an index may be somebody else's.
        wanted = " ".join(f'"{package}"' for package in _packages(extra) or [module])
        python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
        raise InputError(
            f"{purpose} needs {module}, which comes with the '{extra}' extra: "
            f"run {python} -m pip install {wanted}"
        )


def _packages(extra: str) -> list[str]:
    listed = (line.partition(";") for line in importlib.metadata.requires("sinclair") or ())
    return [name.strip() for name, _, when in listed if re.search(f"extra == .{extra}.$", when)]
