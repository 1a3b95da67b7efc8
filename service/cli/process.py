"""The command ``sinclair process``, which turns recordings and images into products.

The work is done by ``process`` and ``process_many`` in ``offline/``. Each option becomes their
keyword of the same name. An option that the user leaves out is not passed at all, so its default
comes from the recording or from ``radar.toml``.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from .failures import report_failure
from .subcommands import Subcommands

_PRODUCTS = """products:
  for each frame   matrices, spectra, response, rcs, point, targets
  for each dwell   velocity, residual, doppler_spectrum, range_doppler, doppler_moments
  averaged         power, pauli, covariance, coherency, mueller, decomposition, phase, faraday,
                   rotation, synthesis, signature, sigma0, weather, row_loss, scan
  row against row  coherence
  for each run     sigma0_incidence, rcs_angle, of a positioner's programme

examples:
  sinclair process run.npy --radar radar.toml --calibration cal.json -o run.nc
  sinclair process run.sigmf-meta --start-m 9 --stop-m 11 --product response -o target.s2p
  sinclair process h.csv v.csv ref.csv --radar radar.toml -o capture.npz
  sinclair process day*/*.sigmf-meta --calibration new.json --scheduler tcp://HOST:8786 -o out/"""

# These four tables give the help for each option of the product and of the processing. Values are
# passed on as text, so that the same models check them as check a request to the service.
_REQUEST = {
    "product": "what to make (default: matrices)",
    "start-m": "the nearest range wanted; for response and rcs, the gate's start",
    "stop-m": "the farthest range wanted; for response and rcs, the gate's end",
    "looks": "frames in each incoherent average (default: all); for an image, rows (default: 4)",
    "stack": "frames added coherently to make each look, under a still scene (default: 1)",
    "range-looks": "range cells merged into each (default: 1); for an image, columns (default: 4)",
    "gate-mode": "pass keeps the span, and stop removes it",
    "fit": "coherent on receive: rows, nine or coherent",
    "footprint": "of sigma0: echo finds it in the data (the default), and stated in [antenna]",
    "confidence": "of the interval of sigma0 or coherence (default: 0.95)",
    "turn-deg": "turn the basis about the line of sight, from h towards v",
    "false-alarm-rate": "of targets, for each resolution cell (default: 1e-6)",
    "max-targets": "the rows of targets (default: 16)",
    "against": "for coherence, previous or pinned: the row to compare with (default: previous)",
    "pin-time": "for coherence, the time of the pinned row (default: the first row)",
    "row-spacing-m": "of the crop, for row_loss (default: found from the peaks)",
    "spreading": "area, line or point: how a crop row fills the beam",
    "transmit-orientation-deg": "for synthesis, from h",
    "transmit-ellipticity-deg": "for synthesis",
    "receive-orientation-deg": "for synthesis (default: as transmitted)",
    "receive-ellipticity-deg": "for synthesis (default: as transmitted)",
}
_PROCESSING = {
    "window": 'such as hann or "kaiser 6"',
    "padding": "range cells for each resolution cell",
    "average": "frames in each coherent average",
    "compression": "division or matched",
    "range-law": "off, inverse or inverse_square",
    "permittivity": "of the ice or snow that ranges are measured in (default: 1)",
    "surface-m": "the range at which that medium begins (default: 0)",
    "drift-limit-db": "the change in a reference reflector that warns (default: 3)",
}
_REQUEST_SWITCHES = {
    "subtract-noise": "and hide what lies under it (default: on)",
    "snr": "for matrices, give each cell's noise too",
    "interval": "for matrices, give each level's 95 percent interval too",
}
_SWITCHES = {
    "doppler": "Doppler mode: each --average frames are a dwell",
    "suppress-fixed": "in Doppler mode, remove what stands still",
    "subtract-background": "if there is one",
    "correct-drift": "correct the drift that a reference reflector shows (default: on)",
    "drop-bursts": "leave frames with interference out of averages (default: on)",
}


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "process",
        help="turn recordings or images into matrices and other products",
        description="Turn recordings or images into matrices and other products.",
        epilog=_PRODUCTS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        usage="%(prog)s INPUT... [--radar FILE] [--calibration FILE] [options] -o OUT",
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a recording, its channels' files, or an image")
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a .npz, .nc, .mat, .csv, .s2p, .png, .svg or .pdf file; or a folder, as in out/, to "
        "treat each INPUT as a recording of its own",
    )
    add("--radar", metavar="FILE", help="radar.toml; not needed for Sinclair's SigMF or an image")
    add("--calibration", metavar="FILE", help="in place of any that the recording holds")
    add(
        "--uncalibrated",
        dest="calibrated",
        action="store_false",
        help="leave the recording's calibrations out",
    )
    add("--background", nargs="+", metavar="FILE", help="a recording of the empty scene")
    add("--frames", type=_frame_range, metavar="START:STOP", help="only these, counted from 0")
    add(
        "--ignore-recorded",
        dest="recorded",
        action="store_false",
        help="leave out the recording's own settings, background and calibrations",
    )
    add("--format", help="npz, nc, mat, csv, s2p, cfradial, polsarpro, png, svg or pdf")
    add("--band", metavar="NAME", help="of an image that has several, such as frequencyB")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers do the work")
    add("--threads", type=int, metavar="N", help="without a scheduler (default: the cores, to 8)")
    add("-q", "--quiet", dest="progress", action="store_false", help="show no progress bar")
    add_product_options(parser)
    parser.set_defaults(run=_run, progress=True)


def add_product_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose a product and the processing. ``reprocess`` has them too."""
    product = parser.add_argument_group("product")
    processing = parser.add_argument_group("processing, in place of radar.toml's or the recorded")
    for group, options in ((product, _REQUEST), (processing, _PROCESSING)):
        for name, text in options.items():
            group.add_argument(f"--{name}", metavar="X", help=text)
    for group, options in ((product, _REQUEST_SWITCHES), (processing, _SWITCHES)):
        for name, text in options.items():
            group.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=text)
    product.add_argument(
        "--band-hz", nargs=2, metavar=("LOW", "HIGH"), help="use only this part of the radar's band"
    )
    processing.add_argument("--gate", nargs=2, metavar=("START_M", "STOP_M"), help="keep only this")


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that the user gave, as the keywords of ``process``."""
    options = {key: value for key, value in vars(arguments).items() if key != "run"}
    if "gate" in options:
        options["gate"] = dict(zip(("start_m", "stop_m"), options["gate"], strict=True))
    return options


def _frame_range(text: str) -> tuple[int, int | None]:
    """Parse ``START:STOP``, where either number may be left out."""
    try:
        start, stop = text.split(":")
        return int(start or 0), int(stop) if stop else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP, such as 100:200") from None


def _run(arguments: argparse.Namespace) -> int:
    """Process the inputs. If several recordings are processed, return the worst exit status."""
    from ..offline import process, process_many

    options = given_options(arguments)
    inputs, output = options.pop("inputs"), options.pop("output")
    if not _has_output_for_each_input(len(inputs), output, options.get("format")):
        print(process(inputs, output, **options))
        return 0
    outcomes = process_many(inputs, output, **options)
    failures = []
    for path, outcome in outcomes.items():
        if isinstance(outcome, Exception):
            failures.append(report_failure(outcome, f"no {path}: "))
        else:
            print(outcome)
    if failures:
        print(f"sinclair: {len(failures)} of {len(outcomes)} recordings failed", file=sys.stderr)
    return max(failures, default=0)


def _has_output_for_each_input(inputs: int, output: str, format: str | None) -> bool:
    """Return whether each input is a recording of its own, with its own file in ``output``.

    Otherwise the inputs are the channels of one recording. A PolSARpro result is itself a folder,
    so there only the number of inputs can tell.
    """
    if (format or "").lower() == "polsarpro":
        return inputs > 1
    folder = output.endswith(("/", os.sep)) or Path(output).is_dir()
    return folder or (inputs > 1 and not Path(output).suffix)
