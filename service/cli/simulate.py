"""The command ``sinclair simulate``, which writes a recording whose true calibration is known.

It makes a simulator with the given scene and faults. It then writes either one recording, or one
for each step of a calibration campaign, and prints the command that would process the result.
"""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from .subcommands import Subcommands

_EXAMPLES = """radars:
  chirp35   35 GHz chirped pulse        fmcw   3.315 GHz FM-CW with a polarizer
  chirp95   95 GHz chirp, scanning      cor    34.5 GHz coherent on receive

examples:
  sinclair simulate chirp35 -o run.npy
  sinclair simulate fmcw --frames 500 --scene rain.toml -o rain.sigmf-meta
  sinclair simulate chirp95 --campaign docs/examples/isolated_antenna.toml -o demo
  sinclair simulate chirp35 --fault sway_m=0.001 --fault ground_m=0.2 -o windy.npy"""

# A chosen default, which is a few seconds of any simulated radar and makes a file of a few MB.
_DEFAULT_FRAMES = 100


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "simulate",
        help="write a recording with known truth",
        description="Write simulated raw samples. NAME.radar.toml and NAME.truth.json, "
        "the perfect calibration, go beside them.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("radar", nargs="?", default="chirp35", metavar="RADAR", help="default: chirp35")
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="OUT",
        help="a .npy, .bin (plain frames), .sigmf-meta or .sigmf file; for --campaign, a folder",
    )
    add("--frames", type=int, metavar="N", help=f"default: {_DEFAULT_FRAMES}")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add_exclusive = parser.add_mutually_exclusive_group().add_argument
    add_exclusive(
        "--scene", type=Path, metavar="FILE", help="TOML or JSON, in place of the radar's own"
    )
    add_exclusive(
        "--campaign", type=Path, metavar="FILE", help="record each step of this campaign.toml"
    )
    add(
        "--fault",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="something that goes wrong in the field, such as sway_m=0.001; may be repeated",
    )
    add("-q", "--quiet", dest="progress", action="store_false", help="show no progress bar")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from ..core.errors import InputError
    from ..core.schema import validate
    from ..core.support.text import parse_toml
    from ..simulator import Faults, make_simulator
    from ..simulator.recording import simulate
    from ..simulator.scene import read_scene

    output = arguments.output
    scene = None
    if (path := arguments.scene) is not None:
        scene = read_scene(path)
        if "targets" not in scene.model_fields_set:
            raise InputError(f"{path} has no [[targets]]; for an empty scene, write targets = []")
    # Each KEY=VALUE is a line of TOML.
    faults = validate(Faults, parse_toml("\n".join(arguments.fault), "--fault"), "--fault")
    simulator = make_simulator(arguments.radar.lower(), arguments.seed, scene=scene, faults=faults)
    if arguments.campaign is not None:
        from ..campaign.files.simulated_recordings import simulate_campaign

        if arguments.frames is not None:
            raise InputError("with --campaign, give frames in each of its steps")
        campaign_copy = simulate_campaign(simulator, arguments.campaign, output, arguments.progress)
        command = ["calibrate", campaign_copy, "-o", output / "calibration.json"]
        print(f"Wrote a simulated campaign to {output}. To solve it:")
    else:
        frames = _DEFAULT_FRAMES if arguments.frames is None else arguments.frames
        radar, truth = simulate(
            simulator, output, frames, arguments.progress, [path] if path else []
        )
        result = output.with_suffix(".npz")
        command = ["process", output, "--radar", radar, "--calibration", truth, "-o", result]
        print(f"Wrote {frames} simulated frames to {output}. To process them:")
    print("  sinclair", shlex.join(map(str, command)))
