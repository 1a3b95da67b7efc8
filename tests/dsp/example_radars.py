"""The chirp and FM-CW radars that the tests hand both to Sinclair and to the forward models."""

from sinclair.dsp import ChirpRadar, FmcwRadar, SinusoidalPolarizer

CHIRP = ChirpRadar(2e9, 512, (40e6, 540e6), 34.8e9)


def delft(sweeps=32, **changes):
    """Return the radar of Unal et al. (1994)."""
    fields = {
        "sample_rate_hz": 204.8e3,
        "samples_per_sweep": 256,
        "excursion_hz": 9.88e6,
        "carrier_hz": 3.315e9,
        "polarizer": SinusoidalPolarizer(sweeps_per_period=sweeps, rest_rad=0.785),
    }
    return FmcwRadar(**fields | changes)


def switched(**changes):
    """Return a wide-band scatterometer with one sweep for each element."""
    fields = {
        "sample_rate_hz": 625e3,
        "samples_per_sweep": 256,
        "excursion_hz": 6e9,
        "carrier_hz": 15e9,
        "channels": ["hh", "vv", "hv", "vh", "loop", "unused"],
    }
    return FmcwRadar(**fields | changes)
