"""The command ``sinclair calibrate``, which turns recorded targets into a calibration.

It runs a ``campaign.toml`` through ``campaign/files/run.py``, saves the calibration as JSON, and
prints a summary. The outputs are checked first, so that a mistake in their names does not waste a
long campaign.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from .subcommands import Subcommands


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "calibrate",
        help="turn recorded reference targets into a calibration",
        description="Measure the steps of a campaign.toml, solve, and print a summary. "
        "The exit status is 1 if a test target fails; the calibration is still written.",
        epilog="Try: sinclair simulate chirp35 --campaign docs/examples/general.toml -o demo",
    )
    add = parser.add_argument
    add("campaign", type=Path, metavar="CAMPAIGN", help="a campaign.toml")
    add("-o", "--output", required=True, type=Path, metavar="FILE", help="the calibration, as JSON")
    add("--plots", type=Path, metavar="FILE", help="a page of plots: .png, .svg or .pdf")
    add("-q", "--quiet", dest="progress", action="store_false", help="show no progress bar")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    """Run the campaign, and return 1 if a test target failed. The calibration is saved anyway."""
    from ..campaign.files.run import run_campaign
    from ..core.errors import InputError
    from ..core.support.atomic import check_output
    from ..core.support.optional import require
    from ..io.calibration_file import save_calibration

    output, plots = arguments.output, arguments.plots
    check_output(output, [arguments.campaign])
    if plots is not None:
        require("matplotlib", "plot", "--plots")
        if plots.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"{plots}: the page of plots must be a .png, .svg or .pdf file")
        check_output(plots, [arguments.campaign, output])
    outcome = run_campaign(arguments.campaign, arguments.progress)
    save_calibration(outcome.calibration, output, outcome.paths)
    print(outcome.summary(), f"Wrote {output}", sep="\n")
    if plots is not None:
        from ..campaign.files.plots import write_plots

        write_plots(outcome.calibration, plots, [*outcome.paths, output])
        print(f"Wrote {plots}")
    if not outcome.passed:
        print("sinclair: a test target failed: do not rely on this calibration", file=sys.stderr)
    return 0 if outcome.passed else 1
