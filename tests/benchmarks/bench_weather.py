"""Weather moments against pyart-mch's I/Q functions, on one dwell and one thread.

pyart-mch installs as ``pyart``, as Py-ART itself does, so it lives in a folder of its own:

    pip install --no-deps --target .venv/pyart-mch pyart-mch==2.4.1

``SINCLAIR_PYART_MCH`` names another folder. Its imports are those of Py-ART.
"""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from sinclair.dsp.doppler.lag_sums import LagSums
from sinclair.dsp.doppler.pulse_pair import SwitchedPulsePair
from tests.benchmarks.timing import race, row

PULSES, GATES, PRT_S, CARRIER_HZ, NOISE = 128, 1024, 1e-3, 5.6e9, 1e-3
M_S_PER_RAD = 299_792_458 / CARRIER_HZ / (4 * np.pi * PRT_S)
MODEL = SwitchedPulsePair([0, 3], np.zeros(2))
H, V = "IQ_hh_ADU", "IQ_vv_ADU"


def dwell():
    """``[pulse, (h, v), gate]`` of rain at 4 m/s with a width of 1.5 m/s, 30 dB over the noise."""
    random = np.random.default_rng(0)
    white = random.standard_normal((4, GATES, 4 * PULSES, 2)) @ [1, 1j] / 2**0.5
    shape = np.exp(-((2 * np.pi * np.fft.fftfreq(4 * PULSES) * M_S_PER_RAD / 1.5) ** 2) / 4)
    rain = np.fft.ifft(np.fft.fft(white[:2]) * shape / np.sqrt(np.mean(shape**2)))[..., :PULSES]
    rain *= np.exp(-4j / M_S_PER_RAD * np.arange(PULSES))
    rain[1] = 0.85 * np.exp(-0.5j) * (0.98 * rain[0] + 0.199 * rain[1])
    both = rain + NOISE**0.5 * white[2:, :, :PULSES]
    return np.ascontiguousarray(both.transpose(2, 0, 1), np.complex64)


def ours(samples):
    sums = LagSums(MODEL.pairs, 2, GATES)
    sums.add(samples)
    lags = sums.means()
    noise, looks = np.full((2, GATES), NOISE), np.full(GATES, float(PULSES))
    rain = MODEL.moments(lags.products, lags.powers, noise, looks)
    return {
        "Zh": 10 * np.log10(rain.hh),
        "Zdr": 10 * np.log10(rain.hh / rain.vv),
        "co-pol correlation": rain.correlation,
        "differential phase": np.degrees(rain.phase_rad),
        "velocity": rain.motion.doppler_rad * M_S_PER_RAD,
        "width": rain.motion.width_rad * M_S_PER_RAD,
    }


def peer(iq, samples):
    """Their functions, on the dwell as they want it: masked ``[ray, gate, pulse]``."""

    def held(values):
        return {"data": np.asarray(values)}

    h, v = (np.ma.array(np.ascontiguousarray(samples[:, k].T)[None]) for k in (0, 1))
    noise = {"data": np.ma.array(np.full((1, GATES, 1), NOISE, np.float32))}
    constants = ["dBADU_to_dBm_hh", "dBADU_to_dBm_vv", "path_attenuation", "matched_filter_loss_h"]
    constants += ["calibration_constant_hh", "calibration_constant_vv"]
    radar = SimpleNamespace(
        fields={H: {"data": h}, V: {"data": v}, "noise": noise},
        radar_calibration={name: held([0.0]) for name in constants},
        instrument_parameters={"prt": held([PRT_S]), "frequency": held([CARRIER_HZ])},
        range=held(np.full(GATES, 1000.0)),
        npulses=held([PULSES]),
        nrays=1,
        ngates=GATES,
    )
    one = {"signal_field": H, "noise_field": "noise", "subtract_noise": True}
    pair = {"signal_h_field": H, "signal_v_field": V}
    two = pair | {"noise_h_field": "noise", "noise_v_field": "noise", "subtract_noise": True}

    def run():
        found = {
            "Zh": iq.compute_reflectivity_iq(radar, **one),
            "Zdr": iq.compute_differential_reflectivity_iq(radar, lag=0, **two),
            "co-pol correlation": iq.compute_rhohv_iq(radar, lag=0, **two),
            "differential phase": iq.compute_differential_phase_iq(radar, **pair),
            "velocity": iq.compute_Doppler_velocity_iq(radar, H),
            "width": iq.compute_Doppler_width_iq(radar, lag=1, **one),
        }
        return {name: field["data"][0] for name, field in found.items()}

    return run


def main():
    folder = Path(os.environ.get("SINCLAIR_PYART_MCH", Path(sys.prefix) / "pyart-mch"))
    if not (folder / "pyart").is_dir():
        sys.exit(f"pyart-mch is not in {folder}.\n\n{__doc__}")
    sys.path.insert(0, str(folder))
    os.environ["PYART_QUIET"] = "1"
    from pyart.retrieve import iq

    samples = dwell()
    theirs = peer(iq, samples)
    found, right = ours(samples), theirs()
    for name, unit, limit in (
        ("Zh", "dB", 1e-3),
        ("Zdr", "dB", 1e-3),
        ("co-pol correlation", "", 1e-4),
        ("differential phase", "deg", 1e-2),
    ):
        worst = np.abs(found[name] - right[name]).max()
        row(f"Weather, {name} against pyart-mch, worst gate", worst, unit, at_most=limit)
    # These use h and v together here, and h alone there, so only their means can agree.
    for name in ("velocity", "width"):
        apart = abs(np.mean(found[name]) - np.ma.mean(right[name]))
        row(f"Weather, mean {name} against pyart-mch", apart, "m/s", at_most=0.02)
    best = race({"theirs": theirs, "ours": lambda: ours(samples)}, seconds=2.0)
    note = f"baseline {best['theirs'] * 1e3:.1f} ms, ours {best['ours'] * 1e3:.2f} ms"
    title = f"Weather moments, {PULSES} x 2 x {GATES}, against pyart-mch"
    row(title, best["theirs"] / best["ours"], at_least=5, note=note)


if __name__ == "__main__":
    main()
