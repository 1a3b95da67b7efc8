"""The kernels that use dsp/kernels/simd.py, written as plain loops that numba can vectorise."""

import numpy as np

from sinclair.dsp.estimators.moments import CHANGE, LAG, PAIRS, PLANES
from sinclair.dsp.kernels.jit import kernel, subroutine, summing_subroutine

TILE = 128  # cells whose sums stay in the nearest cache


@subroutine
def _add_look(now, before, first, parts, sums, start):
    count = min(now.shape[1] // 2 - start, TILE)
    lag_re, lag_im = sums[LAG, start:], sums[LAG + 1, start:]
    for e in range(4):
        x, y, re, im = now[e, 2 * start :], before[e, 2 * start :], parts[e, 0], parts[e, 1]
        power, change = sums[e, start:], sums[CHANGE + e, start:]
        for c in range(count):
            re[c], im[c] = x[2 * c], x[2 * c + 1]
        for c in range(count):
            power[c] += re[c] * re[c] + im[c] * im[c]
        for c in range(0 if first else count):
            a, b, p, q = x[2 * c], x[2 * c + 1], y[2 * c], y[2 * c + 1]
            change[c] += np.float32(0.5) * ((a - p) * (a - p) + (b - q) * (b - q))
            lag_re[c] += a * p + b * q
            lag_im[c] += b * p - a * q
    for pair in range(6):
        i, j = PAIRS[pair]
        u, v, re, im = parts[i], parts[j], sums[4 + 2 * pair, start:], sums[5 + 2 * pair, start:]
        for c in range(count):
            re[c] += u[0, c] * v[0, c] + u[1, c] * v[1, c]
            im[c] += u[1, c] * v[0, c] - u[0, c] * v[1, c]


@kernel
def sum_looks(looks):
    sums, parts = np.zeros((PLANES, looks.shape[2] // 2)), np.empty((4, 2, TILE))
    for start in range(0, sums.shape[1], TILE):
        for look in range(len(looks)):
            _add_look(looks[look], looks[max(look - 1, 0)], look == 0, parts, sums, start)
    return sums


@subroutine
def _add_scaled(source, factor, target):
    for i in range(len(target)):
        target[i] += source[i] * factor


@kernel
def combine(weights, sources, planes, out):
    row = np.empty(planes.shape[1])
    for output in range(out.shape[1]):
        row[:] = 0
        for term in range(len(weights)):
            _add_scaled(planes[sources[term, output]], weights[term, output], row)
        for i in range(len(row)):
            out[i, output] = row[i]
    return out


@summing_subroutine
def _weighted_power(values, weights):
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i] * values[i] * weights[i]
    return total


@kernel
def zone_powers(profiles, weights, edges):
    power = np.empty((len(profiles), profiles.shape[1], len(weights)), np.float32)
    for look in range(len(profiles)):
        for e in range(profiles.shape[1]):
            for z in range(len(weights)):
                values = profiles[look, e, 2 * edges[z] : 2 * edges[z + 1]]
                power[look, e, z] = _weighted_power(values, weights[z])
    return power


@summing_subroutine
def _dot(re, im, shape):
    a = b = np.float32(0)
    for i in range(len(re)):
        a, b = a + re[i] * shape[i], b + im[i] * shape[i]
    return a, b


@subroutine
def _add_complex(shape, a, b, re, im):
    for i in range(len(re)):
        re[i] += shape[i] * a
        im[i] += shape[i] * b


@kernel
def project(spectra, before, shapes, outward, noise_gain, scale, noise, rows, out):
    bins = len(noise_gain)
    re, im, back_re, back_im = rows[0, :bins], rows[1, :bins], rows[2, :bins], rows[3, :bins]
    for look in range(len(spectra)):
        for e in range(4):
            row = spectra[look, e]
            for i in range(len(re)):
                re[i] = row[2 * i] * before[0, i] - row[2 * i + 1] * before[1, i]
                im[i] = row[2 * i] * before[1, i] + row[2 * i + 1] * before[0, i]
            for i in range(bins):
                back_re[i] = back_im[i] = 0
            for s in range(len(outward)):
                a, b = _dot(re, im, shapes[s])
                _add_complex(outward[s], a, b, back_re, back_im)
            floor, factor = np.float32(noise[look, e]), np.float32(scale[look, e])
            for i in range(len(re)):
                left = back_re[i] ** 2 + back_im[i] ** 2 - floor * noise_gain[i]
                out[look, i, e] = max(left, np.float32(0)) * factor
    return out


@subroutine
def unpack(up, down, phase, real, imag, count):
    cos, sin = phase.real, phase.imag
    for n in range(count // 2):
        a, b = up[2 * n] + down[2 * n], up[2 * n + 1] - down[2 * n + 1]
        c, d = up[2 * n + 1] + down[2 * n + 1], down[2 * n] - up[2 * n]
        real[2 * n], imag[2 * n] = a * cos - b * sin, a * sin + b * cos
        real[2 * n + 1], imag[2 * n + 1] = c * cos - d * sin, c * sin + d * cos
