"""The ``sinclair`` command. Commands import their machinery late, so that help is quick."""

from __future__ import annotations

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

__all__ = ["main"]

# Each module has register(commands), which adds parsers whose "run" default takes the arguments.
_MODULES = ("serve", "process", "calibrate", "inspect", "simulate", "remote", "token", "relay")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sinclair", description="Raw radar samples in, calibrated scattering matrices out."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _MODULES:
        importlib.import_module(f".{name}", __name__).register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 2 for input that the user can mend."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a "°" must not fail on an old console
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.run(arguments) or 0)
    except (ValueError, OSError) as error:
        cause = str(error)
        if isinstance(error, OSError) and error.filename and error.strerror:
            cause = f"{error.filename}: {error.strerror}"
        print(f"sinclair: error: {cause}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
