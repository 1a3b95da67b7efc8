"""The command ``sinclair token``, which creates, lists and revokes access tokens.

It opens the database in the service's data folder directly. So it works only on the service's own
machine, needs no token itself, and works whether or not the service is running.
"""

from __future__ import annotations

import argparse
import contextlib
import sys
from pathlib import Path

from .subcommands import Subcommands


def register(commands: Subcommands) -> None:
    parser = commands.add_parser("token", help="create, list and revoke access tokens")
    actions = parser.add_subparsers(dest="action", required=True)
    create = actions.add_parser("create", help="print a new token, which is never shown again")
    listing = actions.add_parser("list", help="list the tokens' names and roles")
    revoke = actions.add_parser("revoke", help="end a token, and the streams that it has open")
    for action in (create, revoke):
        action.add_argument("name", help="whose it is; the audit log shows this")
    create.add_argument("--role", choices=("viewer", "operator"), default="viewer")
    for action in (create, listing, revoke):
        action.add_argument("--data-dir", type=Path, metavar="DIR", help="the service's")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from ..store import Database, Tokens
    from ..store.database import default_folder, storage_errors

    folder = arguments.data_dir or default_folder()
    with storage_errors(folder), contextlib.closing(Database(folder)) as database:
        tokens = Tokens(database)
        if arguments.action == "create":
            print(tokens.create(arguments.name, arguments.role))
            print(f"Keep it safe: only its digest is in {database.path}", file=sys.stderr)
        elif arguments.action == "revoke":
            tokens.revoke(arguments.name)
        else:
            for principal in tokens.by_digest().values():
                print(f"{principal.role:9} {principal.name}")
