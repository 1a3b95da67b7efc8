"""Checks for an optional dependency, and tells the user how to install it if it is missing.

Features such as NetCDF output and Dask need packages that come only with one of Sinclair's extras.
Their code calls :func:`require` first, so that the user gets a command to run and not a traceback.
"""

from __future__ import annotations

import importlib.metadata
import importlib.util
import re
import sys

from ..errors import InputError


def require(module: str, extra: str, purpose: str) -> None:
    """Raise :class:`InputError` unless ``module`` is installed. Call this before importing it.

    ``extra`` is the extra that brings the module. ``purpose`` starts the message, as in "writing
    NetCDF".
    """
    if importlib.util.find_spec(module) is None:
        # The advice names the packages themselves and not "sinclair[extra]", because the name
        # "sinclair" on a package index may belong to somebody else.
        wanted = " ".join(f'"{package}"' for package in _packages(extra) or [module])
        python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
        raise InputError(
            f"{purpose} needs {module}, which comes with the '{extra}' extra: "
            f"run {python} -m pip install {wanted}"
        )


def _packages(extra: str) -> list[str]:
    """Return the requirements that an extra adds, from Sinclair's installed metadata."""
    listed = (line.partition(";") for line in importlib.metadata.requires("sinclair") or ())
    return [name.strip() for name, _, when in listed if re.search(f"extra == .{extra}.$", when)]
