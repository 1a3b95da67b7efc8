"""The chirp processor against FFTW's transforms alone, SciPy, NumPy and ducc0.

The workload is int8, 2 pulses x 3 channels x 4096 samples, a 1024-bin band, a correction for
each frequency, a Hann window and whole profiles. Every time includes allocating the result.
"""

import dataclasses
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import ducc0
import numpy as np
import pyfftw
import scipy.fft

from sinclair.dsp import ChirpProcessor, ChirpRadar
from tests.benchmarks.timing import race, row
from tests.models import chirp
from tests.models.distortion import random_correction
from tests.models.physics import error_db

RADAR = ChirpRadar(2e9, 4096, (8e6, 508e6), 34.8e9)
FRAMES = 256
BLOCKS = (1, 4, 16)  # each blocked rival is timed at all of these, and its best counts


def workload(radar, frames):
    some = chirp.record(radar, [(10.0, chirp.TARGET)], 4, level=90, noise=1.0, jitter=0.3)
    raw = np.resize(np.round(some).astype(np.int8), (frames, *radar.frame_shape))
    return raw, random_correction(len(radar.bins))


def fftw_alone(block, radar=RADAR):
    """Six real forward and four complex inverse transforms a frame, always on the same data."""
    length, bins, zeros = radar.samples_per_pulse, len(radar.bins), pyfftw.zeros_aligned
    forward = pyfftw.FFTW(
        zeros((6 * block, length), "f4"), zeros((6 * block, length // 2 + 1), "c8")
    )
    inverse = pyfftw.FFTW(
        zeros((4 * block, bins), "c8"), zeros((4 * block, bins), "c8"), direction="FFTW_BACKWARD"
    )
    forward.input_array[:] = inverse.input_array[:] = 1

    def run():
        for _ in range(FRAMES // block):
            forward.execute()
            inverse.execute()

    return run


def ducc_alone(block):
    length, bins = RADAR.samples_per_pulse, len(RADAR.bins)
    time, frequency = (
        np.ones((6 * block, length), "f4"),
        np.ones((6 * block, length // 2 + 1), "c8"),
    )
    band, profile = np.ones((2, 4 * block, bins), "c8")

    def run():
        for _ in range(FRAMES // block):
            ducc0.fft.r2c(time, axes=[1], out=frequency)
            ducc0.fft.c2c(band, axes=[1], forward=False, out=profile)

    return run


def blocked_scipy(raw, correction, block):
    window = np.hanning(len(correction))
    weights = (correction.transpose(1, 2, 0) * window / window.sum()).astype("c8", order="C")

    def run():
        result = np.empty((len(raw), 4, len(window)), np.complex64)
        for start in range(0, len(raw), block):
            spectrum = scipy.fft.rfft(raw[start : start + block].astype(np.float32))
            band = spectrum[..., RADAR.bins.start : RADAR.bins.stop]
            ratio = band[:, :, :2] * (1 / band[:, :, 2:])
            mixed = weights[:, 0] * ratio[:, 0, 0, None]
            for element in (1, 2, 3):
                mixed += weights[:, element] * ratio[:, element % 2, element // 2, None]
            result[start : start + block] = scipy.fft.ifft(mixed, norm="forward", overwrite_x=True)
        return result.reshape(len(raw), 2, 2, -1).transpose(0, 3, 1, 2)

    return run


def vectorised_numpy(raw, correction):
    window = np.hanning(len(correction))
    weights = correction * (window / window.sum())[:, None, None]

    def run():
        band = np.fft.rfft(raw)[..., RADAR.bins.start : RADAR.bins.stop]
        ratio = (band[:, :, :2] / band[:, :, 2:]).swapaxes(1, 2).reshape(len(raw), 4, -1)
        profiles = np.fft.ifft(np.einsum("kij,fjk->fik", weights, ratio), norm="forward")
        return profiles.reshape(len(raw), 2, 2, -1).transpose(0, 3, 1, 2)

    return run


def memory_beyond_result(processor, raw):
    tracemalloc.start()
    result = processor.profiles(raw).matrices
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - result.nbytes


def rivals():
    raw, correction = workload(RADAR, FRAMES)
    processor = ChirpProcessor(RADAR, "hann", correction)
    averaging = ChirpProcessor(RADAR, "hann", correction, average=8)
    truth = chirp.oracle_profiles(chirp.oracle_spectra(RADAR, raw[:4], correction))
    for rival in (blocked_scipy(raw[:4], correction, 4), vectorised_numpy(raw[:4], correction)):
        assert error_db(rival(), truth) < -100, "a baseline computes something else"
    runs = {
        "ours": lambda: processor.profiles(raw),
        "64 cells": lambda: processor.profiles(raw, slice(40, 104)),
        "average": lambda: averaging.profiles(raw),
        "numpy": vectorised_numpy(raw, correction),
    }
    for block in BLOCKS:
        runs["fftw", block] = fftw_alone(block)
        runs["ducc", block] = ducc_alone(block)
        runs["scipy", block] = blocked_scipy(raw, correction, block)
    best = race(runs, seconds=3)
    for name in ("fftw", "ducc", "scipy"):
        best[name] = min(best[name, block] for block in BLOCKS)
    ours = best["ours"]

    def each(name):
        return f"{best[name] / FRAMES * 1e6:.1f} us a frame"

    worst_db = error_db(processor.profiles(raw[:4]).matrices, truth)
    row("Chirp, error against float64", worst_db, "dB", at_most=-100)
    row("Chirp, one thread", FRAMES / ours, "frames/s", note=each("ours"))
    row("Chirp, time over FFTW's alone", ours / best["fftw"], at_most=1.1, note=each("fftw"))
    row("Chirp, faster than blocked SciPy", best["scipy"] / ours, at_least=2.2, note=each("scipy"))
    row("Chirp, faster than NumPy", best["numpy"] / ours, at_least=5, note=each("numpy"))
    row("ducc0's transforms, time over FFTW's", best["ducc"] / best["fftw"], note=each("ducc"))
    row("Chirp, time for 64 cells over all", best["64 cells"] / ours, at_most=1)
    row("Chirp, time averaging 8 over none", best["average"] / ours)


def two_threads():
    """With FFTW's own gain beside it, as two virtual cores are not always two real ones."""
    raw, correction = workload(RADAR, 2 * FRAMES)
    one, two = (ChirpProcessor(RADAR, "hann", correction, threads) for threads in (1, 2))
    halves = fftw_alone(16), fftw_alone(16)
    with ThreadPoolExecutor(1) as pool:

        def side_by_side():
            other = pool.submit(halves[0])
            halves[1]()
            other.result()

        runs = {
            "one": lambda: one.profiles(raw),
            "two": lambda: two.profiles(raw),
            "fftw one": lambda: [half() for half in halves],
            "fftw two": side_by_side,
        }
        best = race(runs, seconds=4)
    row("Chirp, two threads against one", best["one"] / best["two"], at_least=1.7)
    row("FFTW's transforms alone, two threads against one", best["fftw one"] / best["fftw two"])


def scaling():
    many, correction = workload(RADAR, 10 * FRAMES)
    raw = many[:FRAMES]
    one = ChirpProcessor(RADAR, "hann", correction)
    long_radar = dataclasses.replace(RADAR, samples_per_pulse=10 * RADAR.samples_per_pulse)
    long_raw, long_correction = workload(long_radar, FRAMES)
    long = ChirpProcessor(long_radar, "hann", long_correction)
    best = race(
        {
            "short": lambda: one.profiles(raw),
            "many": lambda: one.profiles(many),
            "long": lambda: long.profiles(long_raw),
            "fftw": fftw_alone(1),
            "long fftw": fftw_alone(1, long_radar),
        },
        seconds=3,
    )
    for name, label, size in (("many", "frames", FRAMES), ("long", "pulse length", 4096)):
        n_log_n = round(10 * math.log(10 * size) / math.log(size), 1)
        row(f"Chirp, time for 10x the {label}", best[name] / best["short"], at_most=n_log_n)
    row("FFTW's transforms alone, time for 10x the pulse length", best["long fftw"] / best["fftw"])
    row("Chirp, time over FFTW's alone at that length", best["long"] / best["long fftw"])
    # Big-endian samples, because they are the ones that have to be copied.
    few, more = (memory_beyond_result(one, frames.astype(">i2")) for frames in (raw, many))
    note = f"{more / 1e6:.2f} MB"
    row("Chirp, memory beside the result for 10x the frames", more / few, at_most=1.1, note=note)


def main():
    rivals()
    two_threads()
    scaling()


if __name__ == "__main__":
    main()
