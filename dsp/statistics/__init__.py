"""Compiled statistics of many looks: second moments, noise, bursts and motion.

Looks are ``[look, element, cell]`` of complex64, which the kernels see as pairs of floats.
numba's cache notices changes only in a kernel's own file, so each file stands alone.
"""
