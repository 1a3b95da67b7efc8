"""The warnings of ``sigma0``. Each names its cause and its remedy.

The footprints and the product add them to a row, and docs/warnings.md lists their codes.
"""

from __future__ import annotations

from collections.abc import Iterable

from ....dsp.diagnostics import Diagnostic

PASSING = Diagnostic(
    "passing_target",
    "A few looks are far stronger than fading explains, as when a target passes through the "
    "footprint or narrow interference falls in it. They were kept, and count as ground: choose "
    "the frames without them",
)
OUTSIDE_SPAN = Diagnostic(
    "echo_outside_footprint",
    "Much of the surface's echo lies outside the span that was summed, so sigma0 holds for only a "
    "part of it. Leave out start_m, stop_m, the gate and footprint=stated, so that the span "
    "follows the echo",
)
OUTSIDE_SEARCH = Diagnostic(
    "echo_outside_footprint",
    "The surface's echo runs on past the ranges that could be searched, so sigma0 holds for only a "
    "part of it. Check height_m and incidence_deg in [antenna], and the radar's reach",
)
SEVERAL_ECHOES = Diagnostic(
    "several_surfaces",
    "Another strong echo, well apart from the one that was summed, could as well be the surface. "
    "Check echo_range_m, and if it is wrong, correct [antenna] or give start_m and stop_m",
)
STEADY_REMOVED = Diagnostic(
    "steady_echo_removed",
    "A steady echo, such as a post, a delay line, a second-trip echo or the sidelobes of the "
    "antennas' coupling, dominates the footprint. It was taken out, but whatever of it sways or "
    "drifts still counts as ground: move it out of the beam, or subtract a background",
)
STEADY_KEPT = Diagnostic(
    "steady_echo_in_footprint",
    "A steady echo, such as a post, a delay line or a second-trip echo, dominates the footprint "
    "and counts as ground, so sigma0 is too high. Move it out of the beam, gate it out, or turn "
    "the antenna during each row so that the surface fades",
)
COUPLING = Diagnostic(
    "coupling_in_footprint",
    "The range sidelobes of the antennas' coupling dominate the footprint in at least one element. "
    "Subtract a background that was taken against the sky, or use a window with lower sidelobes",
)
OTHER_GEOMETRY = Diagnostic(
    "calibration_geometry",
    "The surface's echo is not where the per-area calibration measured its own surface, and that "
    "calibration cannot be converted, so sigma0 is NaN. Calibrate again with beamwidth_deg and "
    "incidence_deg in [antenna], or with point targets",
)


def under_noise(elements: Iterable[str]) -> Diagnostic:
    """Return the warning for these elements, which lie under the noise."""
    return Diagnostic(
        "sigma0_under_noise",
        f"Sigma0 lies under the noise in {', '.join(elements)}, so high_db is only an upper limit "
        "there: average more looks, or come closer",
    )
