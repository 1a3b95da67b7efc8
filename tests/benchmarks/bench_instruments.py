"""What reading an instrument costs, on our socket and on PyVISA's. The instruments are instant."""

import contextlib
import os

import numpy as np

from sinclair.service.simulator import PRESETS
from sinclair.service.sources.instruments.simulated.analyser import SimulatedAnalyser
from sinclair.service.sources.instruments.simulated.oscilloscope import SimulatedOscilloscope
from tests.benchmarks.timing import race, row
from tests.service.sources.instruments.bench import HORNS, reading
from tests.service.sources.reading import take

SEGMENTS = 64


def compare(name, make, kind, radar, **keys):
    with contextlib.ExitStack() as stack:
        rivals = {}
        for rival in ("ours", "visa"):
            address = stack.enter_context(contextlib.closing(make())).address
            if rival == "visa":
                address = f"TCPIP::{address.replace(':', '::')}::SOCKET"
            source = stack.enter_context(reading(kind, radar, address=address, **keys))
            rivals[rival] = lambda source=source: take(source, 1)
        best = race(rivals, seconds=3)
    note = f"{best['ours'] * 1e3:.1f} ms, with the simulated instrument's share"
    row(f"{name}, faster than through PyVISA", best["visa"] / best["ours"], note=note)


def main():
    os.environ["PYVISA_LIBRARY"] = "@py"
    random = np.random.default_rng(0)
    traces = dict.fromkeys(("S11", "S12", "S21", "S22"), random.random(401) + 0j)
    compare(
        "A checked sweep of 4 x 401 points",
        lambda: SimulatedAnalyser("pna", lambda _: traces),
        "analyser",
        HORNS | {"steps": 401},
    )
    volts = dict.fromkeys((1, 2, 3), random.normal(0, 0.1, (SEGMENTS, 8192)).astype("f4"))
    burst = volts, np.arange(SEGMENTS) / 40
    compare(
        f"A burst of {SEGMENTS} frames of the 35 GHz radar",
        lambda: SimulatedOscilloscope("keysight", lambda _: burst, 2e9, 8192),
        "oscilloscope",
        PRESETS["chirp35"].description.to_table(),
        segments=SEGMENTS,
    )


if __name__ == "__main__":
    main()
