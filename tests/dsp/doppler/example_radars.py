"""One small radar of each kind that can measure velocity."""

import dataclasses

from sinclair.dsp import ChirpRadar, FmcwRadar, SteppedRadar

CHIRP = ChirpRadar(1e9, 256, (20e6, 270e6), 34.8e9, pulse_interval_s=1e-4)
STEPPED = SteppedRadar((9.9e9, 10.1e9), 64, sweep_s=5e-4)
FMCW = FmcwRadar(1e6, 128, 150e6, 24e9, channels=("hh", "vv", "hv", "vh"))
TRIANGULAR = dataclasses.replace(FMCW, sweep="triangular", sweep_interval_s=1.5e-4)
RADARS = {"chirp": CHIRP, "stepped": STEPPED, "fmcw": FMCW, "triangular": TRIANGULAR}
