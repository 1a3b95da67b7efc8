"""A million-row oscilloscope CSV, from the file to checked frames, against pandas.read_csv."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas

from sinclair.service.core.description import Description
from sinclair.service.io.opening import open_recording
from tests.benchmarks.timing import race, row

ROWS = 1 << 20
RADAR = {
    "kind": "chirp",
    "sample_rate_hz": 2e9,
    "samples_per_pulse": 4096,
    "band_hz": [1e8, 5e8],
    "carrier_hz": 35e9,
}
HEADER = "Model,MSO64\nSample Interval,5e-10\n\nTIME,CH1,CH2,CH3\n"
PEAK = """
import re, sys
from tests.benchmarks.bench_files import read
read(sys.argv[1])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def read(path):
    with open_recording(path, Description.from_table(RADAR)) as recording:
        return sum(len(block) for block in recording.blocks())


def write(path, rows):
    """As a scope prints it: a time and three channels of 8-bit codes in volts."""
    levels = np.array([f"{code * 0.004:.6e}" for code in range(-128, 128)])
    random = np.random.default_rng(0)
    with path.open("w", newline="\r\n") as file:
        file.write(HEADER)
        for start in range(0, rows, 1 << 16):
            times = (f"{n / 2e9 - 1e-6:.9e}" for n in range(start, start + (1 << 16)))
            cells = levels[random.integers(0, 256, (3, 1 << 16))].tolist()
            file.writelines(",".join(line) + "\n" for line in zip(times, *cells, strict=True))
    return path


def peak_mib(path):
    return int(subprocess.check_output([sys.executable, "-c", PEAK, path])) / 1024


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, "scope.csv"), ROWS)
        assert read(path) == ROWS // 8192
        rivals = {"ours": lambda: read(path), "pandas": lambda: pandas.read_csv(path, skiprows=3)}
        best = race(rivals, rounds=3)
        note = f"{best['ours']:.2f} s for {path.stat().st_size / 1e6:.0f} MB"
        name = "A million-row CSV to frames, against pandas.read_csv"
        met = row(name, best["ours"] / best["pandas"], "x time", at_most=2, note=note)
        if sys.platform == "linux":
            grown = peak_mib(write(Path(folder, "long.csv"), 3 * ROWS)) - peak_mib(path)
            met &= row("Peak memory added by three times the rows", grown, "MiB", at_most=16)
    return met


if __name__ == "__main__":
    sys.exit(not main())
