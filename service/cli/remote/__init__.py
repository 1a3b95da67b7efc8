"""The command ``sinclair remote``, for an operator's routine work on a running service.

This module defines the subcommands and connects the client. Each subcommand's ``action`` names the
function that does its work, in ``commands.py``, or in ``guide.py`` for the guided calibration.
``text.py`` formats the service's answers.
"""

from __future__ import annotations

import argparse
import importlib
import math
import os
import re
import sys
from pathlib import Path

from ...core.errors import InputError
from ..failures import BUG_STATUS, MISTAKE_STATUS
from ..subcommands import Subcommands

_EPILOG = """The service's address comes from --url or SINCLAIR_URL, and a token from --token-file
or SINCLAIR_TOKEN: never from the command line, which other users of a machine can read."""

# A chosen limit, far above a token's length, so that a wrong file is not read into memory whole.
_MAX_TOKEN_FILE_BYTES = 1 << 20


def register(commands: Subcommands) -> None:
    parser = commands.add_parser("remote", help="operate a running service", epilog=_EPILOG)
    top = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_command(top, "status", "the state of every radar, or all about one", "radar?")
    events = _add_command(top, "events", "faults, gaps, alarms and thresholds crossed", "radar?")
    events.add_argument("-f", "--follow", action="store_true", help="keep printing new ones")
    events.add_argument("--limit", type=int, default=50, metavar="N", help="default 50")
    _add_command(top, "audit", "who changed what", "radar?")
    _add_calibration_commands(
        _add_group(top, "calibrations", "list, compare, import, export and activate them")
    )
    _add_calibrate_command(top)
    processing = _add_command(
        top, "processing", "show or change how samples are processed", "radar"
    )
    processing.add_argument(
        "changes",
        nargs="*",
        metavar="KEY=VALUE",
        help='as in average=8 window="kaiser 6" gate=9:11',
    )
    background = _add_command(
        top, "background", "measure the empty scene, and subtract it", "radar"
    )
    background.add_argument("--frames", type=int, metavar="N", help="how many to average")
    background.add_argument("--clear", action="store_true", help="forget it instead")
    _add_recording_commands(top)


def _add_calibration_commands(group: Subcommands) -> None:
    def add(name: str, text: str, *positionals: str) -> argparse.ArgumentParser:
        return _add_command(group, name, text, "radar", *positionals, prefix="calibrations_")

    add("list", "the stored calibrations; * marks the active one")
    add("show", "what one found, and how far to trust it (default: the active one)", "id?")
    add("compare", "how results would change from one to another (default: from the active one)",
        "id", "other?")  # fmt: skip
    importing = add("import", "store a calibration file", "file")
    importing.add_argument("--activate", action="store_true", help="and activate it")
    exporting = add("export", "save one as a file (default: the active one)", "id?")
    exporting.add_argument("-o", "--output", type=Path, required=True, metavar="FILE")
    add("history", "the activations and roll-backs")
    for parser in (
        add("activate", 'switch to a calibration, or to "none"', "id"),
        add("rollback", "undo the last activation"),
    ):
        parser.add_argument(
            "--revision", type=int, metavar="N", help="refuse if it has changed since this one"
        )


def _add_calibrate_command(top: Subcommands) -> None:
    guide = _add_command(
        top, "calibrate", "be guided through a calibration, or resume one", "radar"
    )
    guide.add_argument("method", nargs="?", help="without it: resume, or list the methods")
    guide.add_argument("--name", default="", help="for the calibration")
    guide.add_argument("--range-m", type=float, metavar="M", help="the targets' range, as measured")
    guide.add_argument(
        "--reference-range-m",
        type=float,
        metavar="M",
        help="adds a step for a fixed reference reflector",
    )
    guide.add_argument("--targets", type=Path, metavar="FILE", help="TOML: a table for each step")
    guide.add_argument("--frames", type=int, metavar="N", help="in each capture")
    guide.add_argument("--redo", metavar="STEP", help="capture this step again")
    guide.add_argument("--abandon", action="store_true", help="drop the one that is under way")
    guide.add_argument("-y", "--yes", action="store_true", help="ask nothing: to rehearse")


def _add_recording_commands(top: Subcommands) -> None:
    record = _add_group(top, "record", "start and stop recording raw samples")
    start = _add_command(record, "start", "record until stopped", "radar", prefix="record_")
    start.add_argument("--name", default="", help="a label")
    start.add_argument("--seconds", type=float, metavar="S", help="wait so long, then stop")
    _add_command(record, "stop", "stop, once every frame is on disk", "radar", prefix="record_")
    listing = _add_command(top, "recordings", "list the recordings").add_mutually_exclusive_group()
    listing.add_argument("--delete", metavar="ID", help="delete this one for good")
    listing.add_argument("--pin", metavar="ID", help="keep this one from retention and deletion")
    listing.add_argument("--unpin", metavar="ID", help="let this one be removed again")
    download = _add_command(top, "download", "save a recording as a SigMF archive", "id")
    download.add_argument("-o", "--output", type=Path, metavar="FILE", help="default ID.sigmf")
    replay = _add_command(top, "replay", "make a radar that replays a recording", "id")
    replay.add_argument("--speed", type=float, default=1, help="0: as fast as it is read")
    replay.add_argument("--loop", action="store_true", help="start again at its end")
    replay.add_argument("--stop", action="store_true", help="remove that radar instead")


def _add_group(parent: Subcommands, name: str, text: str) -> Subcommands:
    """Add a command that only holds subcommands, and return what those are added to."""
    parser = parent.add_parser(name, help=text, description=text)
    return parser.add_subparsers(title="commands", metavar="COMMAND", required=True)


def _add_command(
    parent: Subcommands, name: str, text: str, *positionals: str, prefix: str = ""
) -> argparse.ArgumentParser:
    """Add a command with the options that reach the service, and return its parser.

    A positional that ends in ``?`` is optional. The command runs the function ``prefix + name``.
    """
    parser: argparse.ArgumentParser = parent.add_parser(
        name, help=text, description=text, epilog=_EPILOG
    )
    for positional in positionals:
        key = positional.rstrip("?")
        nargs = "?" if positional.endswith("?") else None
        parser.add_argument(key, nargs=nargs, metavar=key.upper())
    service = parser.add_argument_group("the service")
    service.add_argument("--url", help="default http://127.0.0.1:8000")
    service.add_argument("--token-file", type=Path, metavar="FILE", help="holds your token")
    service.add_argument("--ca-file", type=Path, metavar="FILE", help="PEM: trust it for https")
    service.add_argument("--json", action="store_true", help="print the service's own answer")
    parser.set_defaults(run=_run, action=prefix + name)
    return parser


def _check_arguments(arguments: argparse.Namespace) -> None:
    """Refuse what cannot be put in JSON, since the service never gets to see it."""
    for key, value in vars(arguments).items():
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"--{key.replace('_', '-')} must be a finite number, not {value}")
        for text in value if isinstance(value, list) else [value]:
            # Python turns undecodable bytes into surrogates. A local file's name may have them.
            if key != "file" and isinstance(text, str) and re.search("[\ud800-\udfff]", text):
                raise InputError(f"{text!r} holds bytes that are no text in this locale")


def _run(arguments: argparse.Namespace) -> int:
    """Connect to the service, run the chosen command, and print its answer."""
    import json

    from ....clients import Client, ServiceError
    from ....clients.connection import DEFAULT_URL, InvalidNameError
    from ...core.support.text import read_text
    from .text import print_safely

    url = arguments.url or os.environ.get("SINCLAIR_URL") or DEFAULT_URL
    token = os.environ.get("SINCLAIR_TOKEN") or None
    if arguments.token_file is not None:
        token = read_text(arguments.token_file, _MAX_TOKEN_FILE_BYTES)
    module = ".guide" if arguments.action == "calibrate" else ".commands"
    action = getattr(importlib.import_module(module, __package__), arguments.action)
    _check_arguments(arguments)
    try:
        client = Client(url, token, verify=arguments.ca_file or True)
    except ValueError as error:  # it only parses the address, the token and the certificates
        raise InputError(str(error)) from None
    try:
        with client:
            answer, text = action(client, arguments)
    except (ServiceError, InvalidNameError) as error:
        print_safely(f"sinclair: error: {error}", sys.stderr)
        return BUG_STATUS if str(error).startswith("an internal error") else MISTAKE_STATUS
    if arguments.json:
        print(json.dumps(answer, indent=2, default=str))
    else:
        print_safely(text)
    return 0
