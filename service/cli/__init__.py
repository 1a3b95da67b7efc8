"""The ``sinclair`` command. Commands import their machinery late, so that help is quick."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import io
import sys
from collections.abc import Sequence
from typing import Any

from .failures import report_failure
from .shell import Terminal, expand_wildcards

__all__ = ["main"]

# Each module has register(commands), which adds parsers whose "run" default takes the arguments.
_MODULES = (
    *("serve", "process", "calibrate", "inspect", "verify"),
    *("simulate", "instrument", "remote", "token", "relay"),
)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from importlib.metadata import version

        print("sinclair", version("sinclair"))
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sinclair", description="Raw radar samples in, calibrated scattering matrices out."
    )
    parser.add_argument(
        "--version",
        action=_Version,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show the version and exit",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _MODULES:
        importlib.import_module(f".{name}", __name__).register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status.

    The status is 2 for input that the user can mend, and 70 for a bug in Sinclair.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a "°" must not fail on an old console
    with (
        contextlib.redirect_stdout(Terminal(sys.stdout)),
        contextlib.redirect_stderr(Terminal(sys.stderr)),
    ):
        return _run(_parser().parse_args(argv))


def _run(arguments: argparse.Namespace) -> int:
    try:
        expand_wildcards(arguments)
        return int(arguments.run(arguments) or 0)
    except Exception as error:
        return report_failure(error)
    except KeyboardInterrupt:
        return 130
