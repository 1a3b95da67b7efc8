"""Imports pyFFTW without its ``interfaces``, which load SciPy and Dask and take most of a second.

Other code in the process still gets them, on first use.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

_INTERFACES = "pyfftw.interfaces"


def _on_demand(name: str) -> ModuleType:
    if name != "interfaces":
        raise AttributeError(f"module 'pyfftw' has no attribute {name!r}")
    return importlib.import_module(_INTERFACES)


def _import() -> Any:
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
