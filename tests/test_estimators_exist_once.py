"""No private noise floor, RFI screen, peak interpolation or multilook sum grows outside its module.

Each of them has a fingerprint in the source. A function that shows one must either call
``dsp/estimators``, or be listed here with what else it does.
"""

import ast
import re

from tests.test_structure import ROOT

FOLDERS = ("dsp", "service/processing", "service/campaign", "service/live", "service/offline")
FINGERPRINTS = {
    "an order statistic": r"\b(np|statistics)\.(nan)?(median|quantile|percentile|partition)\(",
    "the median of an exponential": r"log\(2(\.0)?\)",
    "a parabola through three samples": r"2 \* (\S+) - (\S+) - (\S+)|\S+ - 2 \* \S+ \+ \S+\)",
    "an outer product of looks": r"(\w+)(\.m?T @ |\[\.\.\., :, None\] \* )\1\S*\.conj\(\)",
}
OTHER_USES = {
    ("dwell.py", "_noise_under_spectra"): "caps a floor that CfarNoise gave",
    ("fit_nonlinearity.py", "_amplitude_ripple"): "the typical ripple among echoes",
    ("clock.py", "_try_stagger"): "the typical time between pulses",
    ("finder.py", "_measure_levels"): "the digitiser's zero",
    ("pixels.py", "strongest_pixel"): "joins the floors of an image's blocks",
    ("tracking.py", "_follow"): "the echo's typical shape in a block",
    ("tracking.py", "_learn_pulses"): "the echo's typical level",
    ("tracking.py", "_disturbed"): "a passer-by in the target's own cell, which is not RFI",
    ("target_extraction.py", "_calm_band_ends"): "the typical variance across the band",
    ("band_fit.py", "fit_band"): "the typical variance across the band",
    ("smoothing.py", "_error_shares"): "the typical variance across the band",
    ("stray_echoes.py", "clutter_share"): "the typical misfit between targets across the gate",
    ("reciprocity.py", "reciprocity_of_profile"): "the covariance over cells of a single profile",
    ("range_offset.py", "_commonest_miss"): "the typical error in range among targets",
    ("correction.py", "reported_leakage"): "the typical isolation across the band",
    ("uncertainty.py", "_fit_terms"): "the typical isolation across the band",
}


def fingerprints(source):
    """Yield the name of each function that shows a fingerprint, with that fingerprint."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef):
            code = ast.unparse(node)
            yield from ((node.name, name) for name, x in FINGERPRINTS.items() if re.search(x, code))


def test_estimators_live_only_in_their_own_package():
    found = {
        (path.name, function): kind
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*.py")
        if path.parent.name != "estimators"
        for function, kind in fingerprints(path.read_text())
    }
    assert {place: kind for place, kind in found.items() if place not in OTHER_USES} == {}
    assert set(OTHER_USES) <= set(found)


def test_each_fingerprint_is_recognised():
    source = (
        "def floor(power): return np.median(power) / np.log(2)\n"
        "def peak(a, b, c): return (c - a) / (2 * (2 * b - a - c))\n"
        "def covariance(vectors): return vectors.T @ vectors.conj()\n"
    )
    assert {kind for _, kind in fingerprints(source)} == set(FINGERPRINTS)
