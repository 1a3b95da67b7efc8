"""``sinclair simulate``: a recording with known truth."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import Any

_EXAMPLES = """radars:
  chirp35   35 GHz chirped pulse        fmcw   3.315 GHz FM-CW with a polarizer
  chirp95   95 GHz chirp, scanning      cor    34.5 GHz coherent on receive

examples:
  sinclair simulate chirp35 -o run.npy
  sinclair simulate fmcw --frames 500 --scene rain.toml -o rain.sigmf-meta
  sinclair simulate chirp95 --campaign docs/examples/isolated_antenna.toml -o demo
  sinclair simulate chirp35 --fault sway_m=0.001 --fault ground_m=0.2 -o windy.npy"""
_FRAMES = 100


def register(commands: Any) -> None:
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
    add("--frames", type=int, metavar="N", help=f"default: {_FRAMES}")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    what = parser.add_mutually_exclusive_group().add_argument
    what("--scene", type=Path, metavar="FILE", help="TOML or JSON, in place of the radar's own")
    what("--campaign", type=Path, metavar="FILE", help="record each step of this campaign.toml")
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
    from ..core.support.text import parse_toml, read_json, read_toml
    from ..simulator import Faults, Scene, make_simulator
    from ..simulator.recording import simulate

    scene, output = None, arguments.output
    if (path := arguments.scene) is not None:
        read = read_json if path.suffix.lower() == ".json" else read_toml
        scene = validate(Scene, read(path), str(path))
        if "targets" not in scene.model_fields_set:
            raise InputError(f"{path} has no [[targets]]; for an empty scene, write targets = []")
    faults = validate(Faults, parse_toml("\n".join(arguments.fault), "--fault"), "--fault")
    simulator = make_simulator(arguments.radar.lower(), arguments.seed, scene=scene, faults=faults)
    if arguments.campaign is not None:
        from ..campaign.files.simulated_recordings import simulate_campaign

        if arguments.frames is not None:
            raise InputError("with --campaign, give frames in each of its steps")
        copy = simulate_campaign(simulator, arguments.campaign, output, arguments.progress)
        command = ["calibrate", copy, "-o", output / "calibration.json"]
        print(f"Wrote a simulated campaign to {output}. To solve it:")
    else:
        frames = _FRAMES if arguments.frames is None else arguments.frames
        radar, truth = simulate(
            simulator, output, frames, arguments.progress, [path] if path else []
        )
        result = output.with_suffix(".npz")
        command = ["process", output, "--radar", radar, "--calibration", truth, "-o", result]
        print(f"Wrote {frames} simulated frames to {output}. To process them:")
    print("  sinclair", shlex.join(map(str, command)))
