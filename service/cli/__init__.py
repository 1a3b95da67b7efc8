"""The ``sinclair`` command, which hands its arguments to one module for each subcommand.

Each of those modules has ``register(commands)``. That adds the subcommand's parser, and sets its
``run`` default to a function that takes the parsed arguments and returns an exit status or None.
The modules import numba, FastAPI and the like only inside that function, so that help is quick.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib
import io
import sys
from collections.abc import Sequence
from typing import Any

from .failures import report_failure
from .shell import SafeTerminal, expand_wildcards

__all__ = ["main"]

# The help lists the commands in this order.
_MODULES = (
    "serve",
    "process",
    "reprocess",
    "calibrate",
    "inspect",
    "verify",
    "simulate",
    "instrument",
    "remote",
    "token",
    "relay",
)
# Shells report a program that Ctrl-C ended as 128 plus the number of SIGINT, which is 2.
_INTERRUPTED_STATUS = 130


class _VersionAction(argparse.Action):
    """Prints the version. Unlike argparse's own action, it looks the version up only if asked."""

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
        action=_VersionAction,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show the version and exit",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _MODULES:
        importlib.import_module(f".{name}", __name__).register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one ``sinclair`` command, as the shell would.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. The default is those of this process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 if a check failed, 2 for input that the user can correct,
        70 for a bug in Sinclair, and 130 after Ctrl-C.

    Raises
    ------
    SystemExit
        After ``--help`` or ``--version``, or if the arguments cannot be parsed.

    Examples
    --------
    >>> from sinclair.service.cli import main
    >>> main(["simulate", "chirp35", "--frames", "4", "-o", "run.npy"])
    Wrote 4 simulated frames to run.npy. To process them:
      sinclair process run.npy --radar run.radar.toml --calibration run.truth.json -o run.npz
    0
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a "°" must not fail on an old console
    with (
        contextlib.redirect_stdout(SafeTerminal(sys.stdout)),
        contextlib.redirect_stderr(SafeTerminal(sys.stderr)),
    ):
        return _run(_parser().parse_args(argv))


def _run(arguments: argparse.Namespace) -> int:
    try:
        expand_wildcards(arguments)
        return int(arguments.run(arguments) or 0)
    except Exception as error:
        return report_failure(error)
    except KeyboardInterrupt:
        return _INTERRUPTED_STATUS
