"""The FM-CW chain against NumPy, and Doppler mode against the clock, on one thread."""

import dataclasses

import numpy as np
import scipy.fft

from sinclair.dsp import FmcwProcessor, SinusoidalPolarizer
from tests.benchmarks.timing import race, row
from tests.dsp.example_radars import delft, switched
from tests.models.fmcw import noise, polarization, random_correction
from tests.models.physics import error_db

FRAMES = 256
BLOCK = 16


def baselines(radar, raw, correction):
    """Three ways to write the chain without Sinclair. None looks for clipping."""
    h, v = polarization(radar).T
    design = np.stack([h * h, 2 * h * v, v * v], axis=1)
    count = radar.samples_per_sweep
    window = np.hanning(count) * 2 / np.hanning(count).sum()
    inverse = np.linalg.pinv(design)
    folded = correction @ inverse[[0, 1, 1, 2]]
    single = folded.astype(np.complex64)
    planes, taper = np.concatenate([single.real, single.imag]), window.astype(np.float32)

    def voltages(block):
        return np.fft.rfft(block * window)[..., : count // 2].conj()

    def vectorised():
        fitted = np.linalg.pinv(design) @ voltages(raw)
        return correction @ fitted[:, [0, 1, 1, 2]]

    def pseudo_inverse():
        return folded @ voltages(raw)

    def fit_first():
        out = np.empty((len(raw), 4, count // 2), np.complex64)
        for first in range(0, len(raw), BLOCK):
            sums = planes @ raw[first : first + BLOCK].astype(np.float32) * taper
            profile = scipy.fft.ifft(sums[:, :4] + 1j * sums[:, 4:], norm="forward")
            out[first : first + BLOCK] = profile[..., : count // 2]
        return out

    return {"vectorised": vectorised, "pseudo-inverse": pseudo_inverse, "fit first": fit_first}


def main():
    radar, correction = delft(), random_correction()
    raw = noise(radar, FRAMES)
    processor = FmcwProcessor(radar, correction=correction)
    rivals = baselines(radar, raw, correction)
    ours = processor.profiles(raw).matrices
    errors = [error_db(ours, run().mT.reshape(ours.shape)) for run in rivals.values()]
    row("FM-CW, error against the baselines", max(errors), "dB", at_most=-100)

    best = race(rivals | {"ours": lambda: processor.profiles(raw)}, seconds=2.0)
    for name, title, target in (
        ("vectorised", "vectorised NumPy", 6),
        ("pseudo-inverse", "NumPy with a precomputed pseudo-inverse", 8),
        ("fit first", "blocked float32 SciPy that also fits first", None),
    ):
        note = f"baseline {best[name] / FRAMES * 1e6:.1f} us a frame"
        row(f"FM-CW against {title}", best[name] / best["ours"], at_least=target, note=note)
    row("FM-CW, 32 x 256 int16, corrected", FRAMES / best["ours"], "frames/s")

    wide = switched(samples_per_sweep=1250)
    cases = {
        "triangular": (dataclasses.replace(radar, sweep="triangular"), {}),
        "per-frequency correction": (radar, {"correction": random_correction((256,))}),
        "delay line": (delft(delay_line_m=379.3), {"delay_line_reference": 1}),
        "a bent sweep": (delft(sweep_bend=0.01), {}),
        "a polarizer with a lag": (delft(polarizer=SinusoidalPolarizer(lag_s=3e-4)), {}),
        "averages of 8": (radar, {"average": 8}),
        "switched, 6 x 1250": (wide, {}),
    }
    for name, (other, options) in cases.items():
        run, samples = (
            FmcwProcessor(other, **{"correction": correction} | options),
            noise(other, 64),
        )
        seconds = race({name: lambda run=run, samples=samples: run.profiles(samples)}, 0.2)[name]
        row(f"FM-CW, {name}", len(samples) / seconds, "frames/s")

    periods = raw[:25]
    for name, suppress in (("Doppler mode", False), ("Doppler mode, fixed targets out", True)):
        run = FmcwProcessor(radar, correction=correction, doppler=True, suppress_fixed=suppress)
        seconds = race({name: lambda run=run: run.profiles(periods)}, 0.4)[name]
        ratio = len(periods) * radar.frame_duration_s / seconds
        row(f"FM-CW {name}, against real time", ratio, at_least=20)


if __name__ == "__main__":
    main()
