"""The theme, as colour-blind users see it."""

import itertools
import re
from importlib.resources import files

import numpy as np
import pytest

CSS = (files("sinclair.clients") / "display/style/theme.css").read_text()
LIGHT, DARK = (dict(re.findall(r"--([\w-]+): #(\w{6});", part)) for part in CSS.split(":root")[1:])
themes = pytest.mark.parametrize("theme", [LIGHT, DARK], ids=["light", "dark"])

# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISION = {
    "usual": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def linear(colour):
    srgb = np.frombuffer(bytes.fromhex(colour), np.uint8) / 255
    return np.where(srgb < 0.04045, srgb / 12.92, ((srgb + 0.055) / 1.055) ** 2.4)


def lab(rgb):
    x, y, z = np.cbrt(TO_XYZ @ np.clip(rgb, 0, 1) / TO_XYZ.sum(axis=1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@themes
def test_the_elements_can_be_told_apart_with_any_colour_vision(theme):
    for vision, matrix in VISION.items():
        seen = {name: lab(matrix @ linear(theme[name])) for name in ("hh", "hv", "vh", "vv")}
        for a, b in itertools.combinations(seen, 2):
            assert np.linalg.norm(seen[a] - seen[b]) > 25, (vision, a, b)


@themes
def test_text_and_traces_stand_out_from_their_ground(theme):
    def contrast(*names):
        low, high = sorted(TO_XYZ[1] @ linear(theme[name]) + 0.05 for name in names)
        return high / low

    texts = ["muted raised", "accent chosen", "good good-back", "warn warn-back", "on-alarm alarm"]
    for pair in texts:
        assert contrast(*pair.split()) >= 4.5, pair
    for name in ("hh", "hv", "vh", "vv"):
        assert contrast(name, "panel") >= 3, name
