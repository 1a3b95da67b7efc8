"""The command ``sinclair serve``, which runs the service.

This module makes the configuration from a file, from recordings to replay, or from the defaults,
and lets the command line override it. ``serving.py`` then runs the server. ``sinclair relay``
shares the server's options.
"""

from __future__ import annotations

import argparse
import gc
import os
from pathlib import Path
from typing import TYPE_CHECKING

from .subcommands import Subcommands

if TYPE_CHECKING:
    from ..live.config import Config


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "serve",
        help="run the service",
        description="Run the service. With no configuration it runs simulated radars.",
    )
    parser.add_argument("config", nargs="?", type=Path, help="the service's TOML file")
    parser.add_argument(
        "--replay",
        nargs="+",
        type=Path,
        metavar="RECORDING",
        help="replay a recording (or one file per channel); the TOML file is then its radar.toml",
    )
    parser.add_argument("--calibration", type=Path, metavar="FILE", help="with --replay")
    parser.add_argument(
        "--data-dir", type=Path, metavar="DIR", help="for calibrations, tokens and recordings"
    )
    add_server_options(parser)
    parser.set_defaults(run=_run)


def add_server_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that ``serve`` and ``relay`` have in common."""
    parser.add_argument("--host", help="default 127.0.0.1; any other address needs tokens")
    parser.add_argument("--port", type=int, metavar="N", help="default 8000; 0 picks a free one")
    parser.add_argument("--tls-certificate", type=Path, metavar="FILE", help="PEM")
    parser.add_argument("--tls-key", type=Path, metavar="FILE", help="PEM, not encrypted")
    parser.add_argument(
        "--nats",
        metavar="URL",
        default=os.environ.get("SINCLAIR_NATS"),
        help="the broker between radars and relays; default $SINCLAIR_NATS",
    )
    parser.add_argument("--log-level", choices=("debug", "info", "warning"), default="info")


def with_server_options(config: Config, arguments: argparse.Namespace) -> Config:
    """Return ``config`` with the command line's options in place of the file's."""
    from ..core.schema import validate
    from ..live.config import NatsConfig, ServerConfig

    given = {name: getattr(arguments, name, None) for name in ServerConfig.model_fields}
    merged = config.server.model_dump() | {k: v for k, v in given.items() if v is not None}
    changes: dict[str, object] = {"server": validate(ServerConfig, merged, "the options")}
    if arguments.nats:
        nats = dict(config.nats or {}) | {"url": arguments.nats}
        changes["nats"] = validate(NatsConfig, nats, "the options")
    return config.model_copy(update=changes)


def _run(arguments: argparse.Namespace) -> None:
    # Starting up makes many objects and little garbage, so collecting would only slow it down. The
    # server turns the collector on again once it has started.
    gc.disable()
    from ..core.errors import InputError
    from ..http.logs import configure_logs
    from ..live.config import Config, load_config, replay_config
    from ..store.database import storage_errors
    from .serving import serve

    folder = Path()
    if arguments.replay:
        config = replay_config(arguments.replay, arguments.config, arguments.calibration)
    elif arguments.calibration:
        raise InputError("--calibration goes with --replay; else name it in the [[radars]] table")
    elif arguments.config:
        config, folder = load_config(arguments.config), arguments.config.parent
    else:
        config = Config()
    configure_logs(arguments.log_level)
    config = with_server_options(config, arguments)
    with storage_errors(config.server.data_dir):
        serve(config, folder)
