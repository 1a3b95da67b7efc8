"""Optional dependencies, with an error that says how to get them."""

from __future__ import annotations

import importlib.util

from .errors import InputError


def require(module: str, extra: str, purpose: str) -> None:
    """Call this before importing ``module``."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"{purpose} needs {module}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the Sinclair checkout'
        )
