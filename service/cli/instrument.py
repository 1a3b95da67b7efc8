"""The command ``sinclair instrument``, which runs a simulated VNA or oscilloscope on loopback.

The instrument answers SCPI commands as the real model does, with samples of a simulated scene. So a
configuration, or any other SCPI client, can be tried without the hardware. The instruments
themselves are in ``sources/instruments/simulated``.
"""

from __future__ import annotations

import argparse
import contextlib
import time
from pathlib import Path

from .subcommands import Subcommands

_MODELS = """models:
  network analysers   pna, ena, fieldfox, rohde_schwarz, copper_mountain
  oscilloscopes       lecroy, keysight, infiniivision, tektronix

examples:
  sinclair instrument pna --radar radar.toml --port 5025
  sinclair instrument tektronix"""

# The server has its own threads, so the main thread only sleeps until Ctrl-C. Any time will do.
_SLEEP_S = 3600


def register(commands: Subcommands) -> None:
    parser = commands.add_parser(
        "instrument",
        help="run a simulated instrument on loopback",
        description="Run a simulated network analyser or oscilloscope on 127.0.0.1, until Ctrl-C.",
        epilog=_MODELS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("model", metavar="MODEL")
    add("--radar", type=Path, metavar="FILE", help="its radar.toml; an oscilloscope's: chirp35")
    add("--scene", type=Path, metavar="FILE", help="TOML or JSON, in place of the radar's own")
    add("--port", type=int, default=0, metavar="N", help="default: a free one")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from ..core.description import load_description
    from ..core.errors import InputError
    from ..simulator import PRESETS
    from ..simulator.scene import read_scene
    from ..sources.instruments.simulated import analyser, oscilloscope
    from ..sources.instruments.simulated.bench import analyser_bench, oscilloscope_bench

    model = arguments.model.lower()
    models = [*analyser.IDENTITIES, *oscilloscope.IDENTITIES]
    if model not in models:
        raise InputError(f"there is no simulated {model!r:.40}: choose from {', '.join(models)}")
    is_analyser = model in analyser.IDENTITIES
    radar = PRESETS["chirp35"].description
    if arguments.radar is not None:
        radar = load_description(arguments.radar)
    elif is_analyser:
        raise InputError("an analyser needs --radar radar.toml, for its band and its ports")
    scene = None if arguments.scene is None else read_scene(arguments.scene)
    address = f"127.0.0.1:{arguments.port}" if arguments.port else None
    bench = analyser_bench if is_analyser else oscilloscope_bench
    _, server = bench(model, radar, scene, arguments.seed, address)
    kind = "analyser" if is_analyser else "oscilloscope"
    keys = f'kind = "{kind}", address = "{server.address}"'
    if server.vicp:
        keys += ", vicp = true"
    print(f"{server.identity} is at {server.address}. In service.toml:")
    print(f"  source = {{ {keys} }}", flush=True)
    with contextlib.closing(server):
        while True:
            time.sleep(_SLEEP_S)
