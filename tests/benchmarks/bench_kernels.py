"""What each unusual technique in dsp/kernels gains over the plain way of doing the same work."""

import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from statistics import median
from unittest import mock

import numba
import numpy as np

from sinclair.dsp import ChirpProcessor, Spectra
from sinclair.dsp.doppler.kernels import _unpack
from sinclair.dsp.doppler.pulse_pair_phase import steady_doppler_rad
from sinclair.dsp.estimators import moments
from sinclair.dsp.estimators.gated_power import GatedPower
from sinclair.dsp.kernels import fft, jit
from sinclair.dsp.kernels.history import HISTORY_FRAMES
from sinclair.dsp.kernels.zone_power import zone_powers, zone_weights
from tests.benchmarks import plain_kernels as plain
from tests.benchmarks.bench_chirp import RADAR, workload
from tests.benchmarks.timing import race, row

CELLS, LOOKS = 1024, 16
RNG = np.random.default_rng(0)
FIRST_PROFILE = """
import numpy as np
from sinclair.dsp import SteppedRadar
radar = SteppedRadar((1e9, 2e9), 401)
radar.processor().profiles(np.ones((1, *radar.frame_shape), "c8"))
"""


def compare(name, ours, theirs, rtol=1e-4):
    """Check that the two give the same numbers, and print how much faster ``ours`` is."""
    truth = np.array(theirs())
    np.testing.assert_allclose(ours(), truth, atol=rtol * np.nanmax(np.abs(truth)))
    best = race({"ours": ours, "plain": theirs}, seconds=2)
    note = f"{best['ours'] * 1e6:.1f} us against {best['plain'] * 1e6:.1f}"
    row(name, best["plain"] / best["ours"], note=note)


def unpacking(unpack):
    @numba.njit
    def run(cube, out):
        for i in range(len(cube) - 1):
            unpack(cube[i], cube[i + 1], np.complex64(0.6 + 0.8j), out[0], out[1], CELLS)
        return out

    return run


def vectors():
    looks = fft.aligned((LOOKS, 4, 2 * CELLS), "f4")
    looks[...] = RNG.standard_normal(looks.shape)
    used, known = np.ones(LOOKS, bool), np.ones(4, bool)
    compare(
        "SIMD: moments of 16 looks",
        lambda: moments.sum_looks(looks, used, known),
        lambda: plain.sum_looks(looks),
    )

    planes = RNG.random((16, CELLS))
    terms = moments.sparse_weights(np.tile(np.eye(4), (4, 4)))  # four planes in each of 16 outputs
    combined = np.empty((CELLS, 16), "f4")
    compare(
        "SIMD: a Mueller matrix from the moments",
        lambda: moments.combine_planes(*terms, planes, combined) or combined,
        lambda: plain.combine(*terms, planes, combined),
    )

    edges = np.arange(0, CELLS + 1, 16)
    zones = looks, zone_weights(planes[0], edges), edges
    compare("SIMD: zone powers", lambda: zone_powers(*zones), lambda: plain.zone_powers(*zones))

    gated = GatedPower(Spectra(RADAR.frequency_hz[:CELLS], np.zeros((0, CELLS, 2, 2))), 9, 11)
    rows = fft.aligned((4, fft.pitch(CELLS)), "f4")
    ones, power = np.ones((LOOKS, 4)), np.empty((LOOKS, CELLS, 4), "f4")
    compare(
        "SIMD: power behind a 2 m gate",
        lambda: gated(looks.view("c8"), ones, 0.1 * ones),
        lambda: plain.project(looks, *gated._projection, ones, 0.1 * ones, rows, power),
    )

    cube, out = looks.reshape(-1, CELLS), fft.aligned((2, CELLS), "f4")
    ours, theirs = unpacking(_unpack), unpacking(plain.unpack)
    compare("SIMD: unpacking Doppler bins", lambda: ours(cube, out), lambda: theirs(cube, out))


def beside_a_busy_thread(rivals):
    """The mean seconds for a call of each rival, while another thread runs Python code."""
    seconds, done = {name: [] for name in rivals}, threading.Event()
    for rival in rivals.values():
        rival()

    def run_python():
        while not done.is_set():
            pass

    (busy := threading.Thread(target=run_python)).start()
    try:
        for _ in range(7):
            for name, rival in rivals.items():
                start, calls = time.perf_counter(), 0
                while (elapsed := time.perf_counter() - start) < 0.2:
                    rival()
                    calls += 1
                seconds[name].append(elapsed / calls)
    finally:
        done.set()
        busy.join()
    return [median(times) for times in seconds.values()]


def direct_call():
    raw, correction = workload(RADAR, 32)
    processor = ChirpProcessor(RADAR, correction=correction)

    def profiles(releases):
        idle = []  # each variant keeps its own plans

        def run():
            with mock.patch.multiple(fft, _KNOWN_RELEASES=releases, _idle=idle):
                return processor.profiles(raw).matrices

        return run

    rivals = {"direct": profiles(fft._KNOWN_RELEASES), "through Python": profiles(())}
    compare("FFTW called directly: 32 chirp profiles", *rivals.values())
    ours, theirs = beside_a_busy_thread(rivals)
    note = f"{ours * 1e3:.1f} ms against {theirs * 1e3:.1f}"
    row("FFTW called directly, beside a busy thread", theirs / ours, note=note)


def keeping_the_gil():
    frames, held = (
        RNG.random((1, 4, 2 * CELLS), "f4"),
        np.zeros((HISTORY_FRAMES, 4, 2 * CELLS), "f4"),
    )
    arguments = held, HISTORY_FRAMES, frames, np.ones(4, bool)
    releasing = numba.jit(**steady_doppler_rad.targetoptions | {"nogil": True})(
        steady_doppler_rad.py_func
    )
    rivals = {
        "keeping": lambda: steady_doppler_rad(*arguments),
        "releasing": lambda: releasing(*arguments),
    }
    ours, theirs = beside_a_busy_thread(rivals)
    note = f"{ours * 1e6:.0f} us against {theirs * 1e6:.0f}"
    row("Keeping the GIL in a motion test, beside a busy thread", theirs / ours, note=note)


def cpu_s(code, **environment):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def start_up():
    imports = {
        "as it is": "",
        "with all of pyFFTW": "import pyfftw",
        "with all of pyFFTW but no Dask": "import sys; sys.modules['dask'] = None; import pyfftw",
    }
    rounds = [[cpu_s(code + FIRST_PROFILE) for code in imports.values()] for _ in range(8)]
    for name, seconds in zip(imports, np.median(rounds[1:], axis=0), strict=True):
        row(f"CPU time to a first profile, {name}", seconds, "s")
    with tempfile.TemporaryDirectory() as empty:
        seconds = cpu_s(FIRST_PROFILE, NUMBA_CACHE_DIR=empty)
    row("CPU time to a first profile, with no cached kernels", seconds, "s")

    def keys():
        jit._cache_key.cache_clear()
        jit._read_module.cache_clear()
        return [jit._cache_key(path) for path in files]

    sources = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    files = [path for path in map(Path, filter(None, sources)) if has_kernels(path)]
    row(f"The cache keys of {len(files)} modules", race({"keys": keys})["keys"] * 1e3, "ms")


def has_kernels(path):
    return "dsp" in path.parts and "kernel\ndef " in path.read_text()


if __name__ == "__main__":
    vectors()
    direct_call()
    keeping_the_gil()
    start_up()
