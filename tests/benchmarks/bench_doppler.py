"""Range-Doppler spectra against FFTW's transforms alone and xwr, on one thread.

The dwell is 128 frames of 4 elements of 1,024 real int16 samples. Sinclair looks for clipping,
windows both axes, takes out the time between the elements and applies a correction for each
frequency. xwr (``pip install '.[bench]'``) only windows and transforms. Each call takes four
dwells, and its time includes allocating the result.
"""

import numpy as np
import pyfftw

from sinclair.dsp import ChirpRadar, FmcwRadar
from tests.benchmarks.timing import race, row
from tests.dsp.doppler import model

FRAMES, SAMPLES = 128, 1024
FMCW = FmcwRadar(10e6, SAMPLES, 500e6, 24e9, channels=("hh", "vv", "hv", "vh"))
CHIRP = ChirpRadar(1e9, SAMPLES, (0.9e6, 500e6), 34.8e9, pulse_interval_s=5e-5)
DWELLS = 4
BLOCKS = (4, 32)


def dwells(radar, level):
    step_m, top = model.cell_m(radar), model.fastest(radar)
    scene = [(60 * step_m, 0, 10 * np.eye(2))]
    scene += [(cell * step_m, v * top, model.TARGET) for cell, v in ((90.3, 0.4), (200.6, -0.7))]
    mixing = model.distortion(radar)
    raw = level * model.record(radar, scene, FRAMES, mixing=mixing, noise=0.3)
    return np.concatenate([np.rint(raw).astype(np.int16)] * DWELLS), np.linalg.inv(mixing)


def repeated(count, length, kind, block):
    """``count`` transforms, ``block`` at a time and on data that stay in cache."""
    out = pyfftw.zeros_aligned((block, length // 2 + 1 if kind == "f4" else length), "c8")
    plan = pyfftw.FFTW(pyfftw.zeros_aligned((block, length), kind), out)

    def run():
        for _ in range(count // block):
            plan.execute()

    return run


def fftw_alone(*stages):
    """The sum of each stage's best time, given its count, length and type."""
    return sum(
        min(race({block: repeated(*stage, block) for block in BLOCKS}, 0.2).values())
        for stage in stages
    )


def xwr_rival(raw):
    try:
        from xwr.rsp.numpy import AWR2944EVM
    except ImportError:
        print("xwr is not installed, so its time is left out")
        return {}
    peer, cube = AWR2944EVM(window=True), raw.reshape(-1, 1, FRAMES, 2, 2, SAMPLES)
    return {"xwr": lambda: [peer.doppler_range(one.astype(np.float32)) for one in cube]}


def main():
    options = {"doppler": True, "average": FRAMES}
    raw, correction = dwells(FMCW, 100)
    ours = FMCW.processor(correction=correction, **options)
    moving = FMCW.processor(correction=correction, suppress_fixed=True, **options)
    rivals = {
        "spectra": lambda: ours.range_doppler(raw),
        "fixed echoes out": lambda: moving.range_doppler(raw),
        "velocities and matrices": lambda: ours.profiles(raw),
        "three targets": lambda: ours.targets(raw),
    }
    times = {name: took / DWELLS for name, took in race(rivals | xwr_rival(raw), 3.0).items()}
    alone = fftw_alone((4 * FRAMES, SAMPLES, "f4"), (2 * SAMPLES, FRAMES, "c8"))
    note = f"{times['spectra'] * 1e3:.2f} ms against {alone * 1e3:.2f} ms"
    row("Range-Doppler spectra, of FFTW's time", times["spectra"] / alone, at_most=2.5, note=note)
    row("  with fixed echoes out", times["fixed echoes out"] / alone, at_most=2.5)
    if "xwr" in times:
        row("  xwr, uncorrected", times["xwr"] / alone, note=f"{times['xwr'] * 1e3:.2f} ms")
    for name in ("velocities and matrices", "three targets"):
        row(f"  {name}, for a dwell", times[name] * 1e3, "ms")

    raw, correction = dwells(CHIRP, 100)
    chirp, bins = CHIRP.processor(correction=correction, **options), len(CHIRP.bins)
    seconds = race({"chirp": lambda: chirp.range_doppler(raw)})["chirp"] / DWELLS
    alone = fftw_alone(
        (6 * FRAMES, SAMPLES, "f4"), (4 * FRAMES, bins, "c8"), (4 * bins, FRAMES, "c8")
    )
    row("Range-Doppler spectra of a chirp radar, of FFTW's time", seconds / alone, at_most=2.5)


if __name__ == "__main__":
    main()
