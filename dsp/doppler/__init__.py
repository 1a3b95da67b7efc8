"""Velocity: Doppler spectra, the polarizer's velocity search, pulse pair and range walk."""
