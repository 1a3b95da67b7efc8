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
from tests.models import moving_points
from tests.models.chirp import TARGET

FRAMES, SAMPLES = 128, 1024
FMCW = FmcwRadar(10e6, SAMPLES, 500e6, 24e9, channels=("hh", "vv", "hv", "vh"))
CHIRP = ChirpRadar(1e9, SAMPLES, (0.9e6, 500e6), 34.8e9, pulse_interval_s=5e-5)
DWELLS = 4
BLOCKS = (4, 32)


def dwells(radar, level):
    step_m, top = moving_points.cell_m(radar), moving_points.fastest(radar)
    scene = [(60 * step_m, 0, 10 * np.eye(2))]
    scene += [(cell * step_m, v * top, TARGET) for cell, v in ((90.3, 0.4), (200.6, -0.7))]
    mixing = moving_points.distortion(radar)
    raw = level * moving_points.record(radar, scene, FRAMES, mixing=mixing, noise=0.3)
    return np.concatenate([np.rint(raw).astype(np.int16)] * DWELLS), np.linalg.inv(mixing)


def repeated(count, length, kind, block):
    """``count`` transforms, ``block`` at a time and on data that stay in cache."""
    out = pyfftw.zeros_aligned((block, length // 2 + 1 if kind == "f4" else length), "c8")
    plan = pyfftw.FFTW(pyfftw.zeros_aligned((block, length), kind), out)

    def run():
        for _ in range(count // block):
            plan.execute()

    return run


def against_fftw(run, *stages):
    """Its time for a dwell, and the sum of the best for each stage's count, length and type."""
    plans = {(stage, block): repeated(*stage, block) for stage in stages for block in BLOCKS}
    times = race({"ours": run} | plans, 1.5)
    alone = sum(min(times[stage, block] for block in BLOCKS) for stage in stages)
    return times["ours"] / DWELLS, alone


def whole_dwell():
    """The same transforms as they would be used: over a whole dwell, along each axis in turn."""
    shape, zeros = (FRAMES, 4, SAMPLES // 2 + 1), pyfftw.zeros_aligned
    to_range = pyfftw.FFTW(zeros((FRAMES, 4, SAMPLES), "f4"), zeros(shape, "c8"))
    to_velocity = pyfftw.FFTW(to_range.output_array, zeros(shape, "c8"), axes=(0,))
    return lambda: (to_range.execute(), to_velocity.execute())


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
    stages = (4 * FRAMES, SAMPLES, "f4"), (2 * SAMPLES, FRAMES, "c8")
    seconds, alone = against_fftw(lambda: ours.range_doppler(raw), *stages)
    note = f"{seconds * 1e3:.2f} ms against {alone * 1e3:.2f} ms"
    row("Range-Doppler spectra, of FFTW's time", seconds / alone, at_most=2.5, note=note)
    times = race({"ours": lambda: ours.range_doppler(raw[:FRAMES]), "FFTW": whole_dwell()})
    row("  of FFTW's over a whole dwell, which leaves the cache", times["ours"] / times["FFTW"])
    seconds, again = against_fftw(lambda: moving.range_doppler(raw), *stages)
    row("  with fixed echoes out", seconds / again, at_most=2.5)
    for name, run in xwr_rival(raw).items():
        seconds, again = against_fftw(run, *stages)
        row(f"  {name}, uncorrected", seconds / again, note=f"{seconds * 1e3:.2f} ms")
    rivals = {
        "velocities and matrices": lambda: ours.profiles(raw),
        "three targets": lambda: ours.targets(raw),
    }
    for name, seconds in race(rivals).items():
        row(f"  {name}, for a dwell", seconds / DWELLS * 1e3, "ms")

    raw, correction = dwells(CHIRP, 100)
    chirp, bins = CHIRP.processor(correction=correction, **options), len(CHIRP.bins)
    stages = (6 * FRAMES, SAMPLES, "f4"), (4 * FRAMES, bins, "c8"), (4 * bins, FRAMES, "c8")
    seconds, alone = against_fftw(lambda: chirp.range_doppler(raw), *stages)
    row("Range-Doppler spectra of a chirp radar, of FFTW's time", seconds / alone, at_most=2.5)


if __name__ == "__main__":
    main()
