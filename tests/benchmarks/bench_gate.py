"""Gating beside scikit-rf: 401 points over 1 GHz, a 2 m gate, an equal neighbour 3 m away."""

import numpy as np
import skrf

from sinclair.dsp import Spectra, gate
from tests.benchmarks.timing import race, row

C = 299_792_458.0
FREQUENCY_HZ = np.linspace(34e9, 35e9, 401)
FRAMES = 16  # each with the neighbour at another phase


def echo(range_m):
    return np.exp(-4j * np.pi * FREQUENCY_HZ * range_m / C)


def main():
    sweeps = echo(10) + echo(13) * np.exp(2j * np.pi * np.arange(FRAMES) / FRAMES)[:, None]
    spectra = Spectra(FREQUENCY_HZ, (sweeps[..., None, None] * np.ones((2, 2))).astype("c8"))
    axis = skrf.Frequency.from_f(FREQUENCY_HZ, unit="Hz")
    networks = [skrf.Network(frequency=axis, s=sweep) for sweep in sweeps]

    def ours():
        return gate(spectra, 9, 11).matrices[..., 0, 0]

    def theirs():
        span = {"start": 2 * 9 / C, "stop": 2 * 11 / C, "t_unit": "s"}
        return np.array([skrf.time.time_gate(n, **span).s[:, 0, 0] for n in networks])

    for name, run, limits in (("Gate", ours, (1, 0.1)), ("scikit-rf's gate", theirs, (None, None))):
        error_db = np.abs(20 * np.log10(np.abs(run() / echo(10))))
        row(f"{name}, worst error over the band", error_db.max(), "dB", at_most=limits[0])
        row(f"{name}, over the central 80 %", error_db[:, 40:-40].max(), "dB", at_most=limits[1])
    best = race({"ours": ours, "theirs": theirs})
    note = f"{best['ours'] / FRAMES * 1e6:.0f} us a matrix"
    row(
        "Gate, faster than scikit-rf for each element", 4 * best["theirs"] / best["ours"], note=note
    )


if __name__ == "__main__":
    main()
