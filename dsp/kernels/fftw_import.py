"""Imports pyFFTW without ``pyfftw.interfaces``, which loads SciPy's FFTs and Dask's arrays.

Of about 2 s of CPU time to a first profile, this saves 0.5 s if Dask is installed, and up to 0.2 s
if it is not (``make bench ARGS=kernels``). There is no plainer way to save that time: importing
``pyfftw.pyfftw`` runs the package's ``__init__`` too, and a first profile needs FFTW however late
it is imported.

An empty module stands in for ``pyfftw.interfaces`` only while ``pyfftw`` is being imported, and is
then removed. Other code in the process gets the real one, on first use.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

_INTERFACES = "pyfftw.interfaces"


def _on_demand(name: str) -> ModuleType:
    """Import the real ``pyfftw.interfaces`` when it is first asked for as an attribute."""
    if name != "interfaces":
        raise AttributeError(f"module 'pyfftw' has no attribute {name!r}")
    return importlib.import_module(_INTERFACES)


def _import() -> Any:
    """Import ``pyfftw`` without its interfaces, unless other code has imported it already."""
    if "pyfftw" in sys.modules:
        return importlib.import_module("pyfftw")
    sys.modules[_INTERFACES] = ModuleType(_INTERFACES)
    try:
        module = importlib.import_module("pyfftw")
    finally:
        del sys.modules[_INTERFACES]
    vars(module).pop("interfaces", None)
    vars(module).setdefault("__getattr__", _on_demand)
    return module


pyfftw = _import()
