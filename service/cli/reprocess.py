"""The command ``sinclair reprocess``, which makes a season's time series again.

Its input is a service's configuration, some recordings, or a series of the archive. The work is
done in ``offline/season/``. An input that cannot be used is named, and the others go on.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from .failures import report_failure
from .process import add_product_options, given_options
from .subcommands import Subcommands

_EXAMPLES = """examples:
  sinclair reprocess tower.toml --calibration autumn.json spring.json -o redone
  sinclair reprocess recordings/ --calibration autumn.json --product sigma0 --every-s 600 -o redone
  sinclair reprocess archive/tower/sigma0 --previous old.json --calibration new.json -o redone"""


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "reprocess",
        help="make a season's time series again, under later calibrations",
        description="Make a season's time series again, under later calibrations. Each series "
        "becomes a folder in FOLDER, and opens as one of the archive does.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        usage="%(prog)s INPUT... [--calibration FILE...] [options] -o FOLDER",
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="a service.toml; or recordings, and folders of them; or a series of the archive",
    )
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="for the new series")
    add(
        "--calibration",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="several are interpolated between by date (default: each recording's own)",
    )
    add(
        "--previous",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="for a series of the archive: the calibrations that made its rows",
    )
    add("--every-s", metavar="SECONDS", help="the interval of a row (default: 60)")
    add("--radar", metavar="FILE", help="radar.toml; not needed for Sinclair's own recordings")
    add("--radar-id", metavar="ID", help="the radar to take, if the input has several")
    add("--data-dir", type=Path, metavar="DIR", help="in place of the one in service.toml")
    add("-q", "--quiet", dest="progress", action="store_false", help="show no progress bar")
    add_product_options(parser)
    parser.set_defaults(run=_run, progress=True)


def _run(arguments: argparse.Namespace) -> int:
    """Write each series, and return the worst exit status of anything that was left out."""
    from ..offline.season.runner import reprocess

    options = given_options(arguments)
    inputs = options.pop("inputs")
    if inputs[0].suffix.lower() == ".toml":
        inputs = [_take_from_service(inputs, options)]
    elif "data_dir" in options:
        raise InputError("--data-dir goes with a service.toml: name the recordings' folder instead")
    status = 0
    for outcome in reprocess(inputs, options.pop("output"), **options):
        if isinstance(outcome, Exception):
            status = max(status, report_failure(outcome))
        else:
            print(outcome)
    return status


def _take_from_service(inputs: list[Path], options: dict[str, Any]) -> Path:
    """Add a service's radar and series to the options, and return the folder of its recordings."""
    from ..live.config import load_config

    if len(inputs) > 1 or "radar" in options:
        raise InputError("a service.toml names its radar and its recordings itself: give it alone")
    config = load_config(inputs[0])
    radars = [radar for radar in config.radars if options.get("radar_id", radar.id) == radar.id]
    if len(radars) != 1:
        ids = ", ".join(radar.id for radar in config.radars)
        raise InputError(f"choose one of the radars in {inputs[0]} with --radar-id: {ids}")
    (radar,) = radars
    options |= {"radar": radar.description(inputs[0].parent), "radar_id": radar.id}
    if "product" not in options:
        if not radar.archive:
            raise InputError(f"the radar {radar.id} archives no series: choose one with --product")
        options["series"] = radar.archive
    data_dir: Path = options.pop("data_dir", config.server.data_dir)
    return data_dir / "recordings"
