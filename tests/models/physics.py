"""What the forward models share: the phase of a path, complex noise, and 2 by 2 matrices.

Tests are seeded, so the order in which a function draws its random numbers is part of its result.
That is why there are two functions for complex Gaussian noise.
"""

import numpy as np

LIGHT_M_S = 299_792_458.0  # exact, by the definition of the metre
INDEX = {"hh": (0, 0), "hv": (0, 1), "vh": (1, 0), "vv": (1, 1)}
"""Where each element lies in a scattering matrix."""


def unbalanced(samples, gain_db, phase_deg):
    """Return I/Q samples through a mixer whose Q channel is off. The errors broadcast to them."""
    gain, phase = 10 ** (np.asarray(gain_db) / 20), np.radians(phase_deg)
    q = gain * (samples.imag * np.cos(phase) + samples.real * np.sin(phase))
    return (samples.real + 1j * q).astype(np.complex64)


def round_trip(frequency_hz, range_m):
    """Return ``exp(-4πi f r / c)``, the phase factor of the path to ``range_m`` and back."""
    return np.exp(-4j * np.pi * frequency_hz * range_m / LIGHT_M_S)


def stepped_cell_m(steps, bandwidth_hz):
    """Return the range cell ``c / (2 N Δf)`` of N frequencies that include both ends of a band."""
    return LIGHT_M_S * (steps - 1) / (2 * steps * bandwidth_hz)


def through_cables(receive, transmit, frequency_hz, cables_ns):
    """Return R and T as ``[frequency, 2, 2]``, with a cable's delay in each of the four paths.

    ``cables_ns`` lists receive h and v, and then transmit h and v.
    """
    delay = np.exp(-2e-9j * np.pi * np.outer(frequency_hz, cables_ns))
    return delay[:, :2, None] * receive, transmit * delay[:, None, 2:]


def phasor(db, deg):
    """Return the complex amplitude that has this level and phase."""
    return 10 ** (np.asarray(db) / 20) * np.exp(1j * np.radians(deg))


def gaussian(rng, *shape):
    """Return complex Gaussian noise of unit power. All the real parts are drawn first."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def gaussian_iq(rng, *shape):
    """Return complex Gaussian noise of unit power, drawn one I/Q pair at a time."""
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def two_by_two(hh, hv, vh, vv):
    """Return complex ``[..., 2, 2]`` matrices from four elements that broadcast together."""
    values = np.stack(np.broadcast_arrays(hh, hv, vh, vv), -1).astype(complex)
    return values.reshape(*values.shape[:-1], 2, 2)


def rotation(angle_rad):
    """Return the matrix that turns a field from h toward v."""
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    return np.array([[cos, -sin], [sin, cos]])


def rolled(matrix, roll_deg):
    """Return the scattering matrix of a target after a roll from h toward v."""
    turn = rotation(np.radians(roll_deg))
    return turn @ matrix @ turn.T


def error_db(found, truth):
    """Return the largest error, relative to the largest true value. NaN has to match NaN."""
    np.testing.assert_array_equal(np.isnan(found), np.isnan(np.broadcast_to(truth, found.shape)))
    return 20 * np.log10(np.nanmax(np.abs(found - truth)) / np.nanmax(np.abs(truth)) + 1e-30)


def shape_error_db(found, matrix):
    """Return the relative error that is left after the best common phase. The level counts."""
    known = np.isfinite(found)
    found, matrix = found[known], np.asarray(matrix)[known]
    aligned = found * np.exp(1j * np.angle(np.vdot(found, matrix)))
    return 20 * np.log10(np.linalg.norm(aligned - matrix) / np.linalg.norm(matrix) + 1e-30)
