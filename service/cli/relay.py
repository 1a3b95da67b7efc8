"""The command ``sinclair relay``, which serves other machines' radars from a NATS broker.

A relay is read-only, and takes the load of many viewers off the machine that runs a radar. This
module reads the configuration, and ``serving.py`` runs the server.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from .serve import add_server_options, with_server_options
from .subcommands import Subcommands


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "relay",
        help="serve other machines' radars, read-only, from NATS",
        description="Serve the read-only API, the streams and the display of every radar on a "
        "NATS broker. It takes the radars' own tokens, and stores nothing.",
    )
    parser.add_argument("config", nargs="?", type=Path, help="with [server], [limits] and [nats]")
    add_server_options(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from ..http.logs import configure_logs
    from ..live.config import Config, load_config
    from .serving import relay

    config = load_config(arguments.config) if arguments.config else Config()
    configure_logs(arguments.log_level)
    relay(with_server_options(config, arguments))
