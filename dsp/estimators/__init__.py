"""Compiled statistics of many looks: second moments, noise, bursts and motion.

Looks are ``[look, element, cell]`` of complex64, which the kernels see as pairs of floats.
"""
