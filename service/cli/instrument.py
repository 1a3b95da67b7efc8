"""``sinclair instrument``: a simulated analyser or oscilloscope, for any SCPI client."""

from __future__ import annotations

import argparse
import contextlib
import time
from pathlib import Path
from typing import Any

_MODELS = """models:
  network analysers   pna, rohde_schwarz, copper_mountain
  oscilloscopes       lecroy, keysight, tektronix

examples:
  sinclair instrument pna --radar radar.toml --port 5025
  sinclair instrument tektronix"""


def register(commands: Any) -> None:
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
    from ..core.schema import validate
    from ..core.support.text import read_json, read_toml
    from ..simulator import PRESETS, Scene
    from ..sources.instruments.simulated import analyser, oscilloscope
    from ..sources.instruments.simulated.bench import analyser_bench, oscilloscope_bench

    model, scene, radar = arguments.model.lower(), None, PRESETS["chirp35"].description
    if model not in (models := [*analyser.IDENTITIES, *oscilloscope.IDENTITIES]):
        raise InputError(f"there is no simulated {model!r:.40}: choose from {', '.join(models)}")
    sweeps = model in analyser.IDENTITIES
    if arguments.radar is not None:
        radar = load_description(arguments.radar)
    elif sweeps:
        raise InputError("an analyser needs --radar radar.toml, for its band and its ports")
    if (path := arguments.scene) is not None:
        read = read_json if path.suffix.lower() == ".json" else read_toml
        scene = validate(Scene, read(path), str(path))
    address = f"127.0.0.1:{arguments.port}" if arguments.port else None
    bench = analyser_bench if sweeps else oscilloscope_bench
    _, server = bench(model, radar, scene, arguments.seed, address)
    kind = "analyser" if sweeps else "oscilloscope"
    keys = f'kind = "{kind}", address = "{server.address}"' + ", vicp = true" * server.vicp
    print(f"{server.identity} is at {server.address}. In service.toml:")
    print(f"  source = {{ {keys} }}", flush=True)
    with contextlib.closing(server):
        while True:
            time.sleep(3600)
