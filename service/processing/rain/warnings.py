"""The warnings of the product ``weather``, which say why a quantity is NaN or in doubt.

``weather`` decides where each one holds. Zh is the reflectivity factor, Zdr the differential
reflectivity (hh over vv), and Ldr the linear depolarization ratio (hv over hh).
"""

from __future__ import annotations

from typing import NamedTuple

from ....dsp.diagnostics import Diagnostic

LDR_UNDER_NOISE = Diagnostic(
    "ldr_under_noise",
    "Ldr is NaN since cross-pol lies under the noise: average more looks or cells",
)
LDR_UNDER_LEAKAGE = Diagnostic(
    "ldr_under_leakage",
    "Ldr is NaN where it is no higher than the cross-talk that the calibration may have left: "
    "calibrate with tighter tolerances",
)
LDR_UPPER_LIMIT = Diagnostic(
    "ldr_upper_limit",
    "Ldr includes the antennas' own cross-talk, so it is only an upper limit: removing that takes "
    "all four elements",
)
RATE_ASSUMED = Diagnostic(
    "frame_rate_assumed",
    "Velocities assume that each frame follows the last without a pause: state frame_rate_hz if "
    "it does not",
)
MOTION_UNKNOWN = Diagnostic(
    "motion_unknown",
    "The velocity or the width is NaN where the echo is too weak, or changes too much from one "
    "pulse to the next, to show it: average more looks, or take the frames faster",
)
UNFOLDED = Diagnostic(
    "velocity_unfolded",
    "Some velocities are past the unambiguous one, and were unfolded by the phase between hv and "
    "vh: take the frames faster to be sure of them",
)
FEW_ANGLES = Diagnostic(
    "few_polarizer_angles",
    "The polarizer visits fewer than five angles, so Zh and Zdr hold only for near-spheres such "
    "as rain: use 12 sweeps_per_period or more",
)
RAIN_SUPPRESSED = Diagnostic(
    "rain_suppressed",
    "Cells are NaN where the echo changes so little over the looks that suppress_fixed takes "
    "much of it: turn that off to measure them",
)
ATTENUATED = Diagnostic(
    "rain_attenuation",
    "The differential phase shows that rain along the path attenuates the echo by over 1 dB, so Zh "
    "and Zdr read low: use corrected_zh_dbz and corrected_zdr_db",
)
ATTENUATION_UNKNOWN = Diagnostic(
    "rain_attenuation_unknown",
    "If the echo along the path is rain, it attenuates Zh by over 1 dB. A correction needs the "
    "phase between hh and vv, at 2 to 12 GHz: without that, take Zh as a lower limit",
)


class Decorrelation(NamedTuple):
    """Why a radar's echo changes between the elements, and what its operator can do about that."""

    cause: str
    remedy: str

    @property
    def ldr_lost(self) -> Diagnostic:
        return Diagnostic(
            "ldr_decorrelated",
            f"Ldr is NaN where {self.cause}, so that more may leak into cross-pol than is measured "
            f"there: average more looks or cells, or {self.remedy}",
        )

    @property
    def copol_lost(self) -> Diagnostic:
        return Diagnostic(
            "copol_decorrelated",
            f"The co-pol correlation or phase is NaN where {self.cause}: average more looks or "
            f"cells, or {self.remedy}",
        )


# The cause for each way in which a radar can measure its elements one after another.
POLARIZER_TURNS = Decorrelation(
    "the echo fades, or sinks into the noise, while the polarizer turns",
    "use a radar that switches its polarization",
)
H_AND_V_ALTERNATE = Decorrelation(
    "the echo changes too much between H and V", "take the frames faster"
)
TIMES_UNKNOWN = Decorrelation(
    "the echo moves, and the radar's description does not say when V follows H",
    "state pulse_interval_s (an analyser's sweep_s)",
)
